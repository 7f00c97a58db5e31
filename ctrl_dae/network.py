"""The one description that the blocks, the simulator, the analysis and the live node share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ._checks import Array, frozen, instance, real_array, shaped
from .coupling import stability_margin
from .graph import SensorGraph
from .laws import CooperativeLaw, Equations, Law
from .model import SourceModel


@dataclass(frozen=True, init=False, repr=False, eq=False)
class ObserverNetwork:
    """An immutable network of adaptive observers, ``xi⁺ = Hi (xi - zi) + Âi zi + B̂i u + ci``.

    ``zi`` is the weighted average of the estimates that node i hears, and of the source's state
    if it hears that. The law supplies ``Âi``, ``B̂i`` and ``ci``.

    Parameters
    ----------
    graph : SensorGraph
    model : SourceModel
    law : CooperativeLaw, LyapunovLaw or NormalizedGradientLaw, optional
        ``CooperativeLaw()`` by default.
    observer_matrix : array_like, shape (n, n) or (m, n, n), optional
        The stable matrix ``Hi``, for all nodes or for each. In discrete time the default is zero,
        which makes a node h hops away an h-step predictor. In continuous time it is ``-rate * I``,
        with `rate` as described for `CooperativeLaw`. The attribute always has shape (m, n, n).

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> net = dae.ObserverNetwork(dae.path_graph(4), dae.SourceModel.unknown(2, 1))
    >>> net
    <ObserverNetwork: 4 nodes, 2 states, 1 inputs, dt=1, CooperativeLaw>
    """

    graph: SensorGraph
    model: SourceModel
    law: Law
    _observers: Array  # (1, n, n) where all nodes have the same, else (m, n, n)

    def __init__(
        self,
        graph: SensorGraph,
        model: SourceModel,
        law: Law | None = None,
        observer_matrix: ArrayLike | None = None,
    ) -> None:
        instance("graph", graph, SensorGraph)
        instance("model", model, SourceModel)
        law = CooperativeLaw() if law is None else law
        if not isinstance(law, Law):
            raise TypeError(f"law must be a law such as ctrl_dae.CooperativeLaw(), not {law!r}")
        law.check(graph, model)
        if observer_matrix is None:
            observer_matrix = np.diag([0.0 if model.dt else -law.bandwidth(model)] * model.nstates)
        observers = _observers(observer_matrix, graph, model)
        vars(self).update(graph=graph, model=model, law=law, _observers=observers)

    @property
    def observer_matrix(self) -> Array:
        """Every node's observer matrix, shape (m, n, n)."""
        return np.broadcast_to(self._observers, (len(self.graph.nodes), *self.model.A.shape))

    @cached_property
    def _equations(self) -> Equations:
        """The law's equations for this network, worked out once, when they are first run."""
        return self.law.equations(self.graph, self.model, self._observers)

    def _initial_state(
        self, estimates: ArrayLike | None, parameters: ArrayLike | None, prefix: str = ""
    ) -> tuple[Array, Array]:
        """Check initial values; return them as (1 or m, n) and as (1 or m, n, n + p) deviations."""
        m, n, p = len(self.graph.nodes), self.model.nstates, self.model.ninputs
        nominal = np.hstack([self.model.A, self.model.B])
        x = _per_node(prefix + "estimates", 0.0 if estimates is None else estimates, m, (n,))
        given = nominal if parameters is None else parameters
        theta = _per_node(prefix + "parameters", given, m, (n, n + p)) - nominal
        return x, self.law.admissible(self.model, theta)

    def __repr__(self) -> str:
        return (
            f"<ObserverNetwork: {len(self.graph.nodes)} nodes, {self.model.nstates} states, "
            f"{self.model.ninputs} inputs, dt={self.model.dt}, {type(self.law).__name__}>"
        )


def _per_node(name: str, value: ArrayLike, m: int, shape: tuple[int, ...]) -> Array:
    """Return a value for all nodes with a first axis of length 1, or one for each of length m."""
    array = real_array(name, value)
    if array.ndim == 0 and (array == 0 or shape in ((1,), (1, 1))):
        array = np.full(shape, array)
    shaped(name, array, shape, (m, *shape), meaning="one for all nodes, or one a node")
    array = array.reshape(-1, *shape)
    return array[:1].copy() if (array == array[0]).all() else array


def _observers(value: ArrayLike, graph: SensorGraph, model: SourceModel) -> Array:
    H = _per_node("observer_matrix", value, len(graph.nodes), model.A.shape)
    unstable = np.flatnonzero(stability_margin(np.linalg.eigvals(H), model.dt) <= 0)
    if len(unstable):
        whose = f" of node {graph.nodes[unstable[0]]!r}" if len(H) > 1 else ""
        kind, region = "Hurwitz", "negative real parts"
        if model.dt:
            kind, region = "Schur", "magnitudes below 1"
        raise ValueError(
            f"observer_matrix{whose} is unstable (not {kind}), with eigenvalues "
            f"{np.linalg.eigvals(H[unstable[0]]).round(4)}; they must have {region}"
        )
    return frozen(H)
