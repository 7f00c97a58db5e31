"""Choose sensors among candidates, for the least causal limit at the nodes that matter.

The best candidate is added until there are enough. Then one chosen sensor at a time is exchanged
for another, until no exchange helps, as in the design of experiments (Fedorov, 1972).

That tries about a thousand choices, so each is scored with plain covariances in scaled states. This
is many times quicker than the square roots of `causal_limit`, and precise enough to rank them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import Array, count, listing, real_array, shaped
from ..._draw import draw
from ..._matrices import covariance_root
from ..._progress import progress_bar
from ...description.graph import SensorGraph, node_indices
from ...description.model import SourceModel
from ...description.names import by_name
from ...description.sensor import Sensor
from ...laws import KalmanLaw
from ...network import ObserverNetwork
from ..numerics.failure import quietly
from .causal_limit import ages_of, causal_limit, whitened_sensors
from .certificate import unseen_in_words
from .modes import Modes
from .plant import ExtendedPlant

if TYPE_CHECKING:
    import networkx as nx

#: In scaled states, whitened rows are at most this long, so that plain covariances keep six digits.
SHARPEST = 1e5
#: The doubling algorithm stops when no variance changes by this share, or after so many steps.
SETTLED_CHANGE = 1e-7
MOST_DOUBLINGS = 40
#: Choices that leave a lasting mode unseen are ranked on a plant whose modes decay at this rate.
DAMPED = 0.99

Choice = frozenset[int]  # places in the list of candidates


@dataclass(frozen=True, repr=False, eq=False)
class SensorPlacement:
    """The sensors that `place_sensors` chose.

    Attributes
    ----------
    sensors : dict
        ``{node: Sensor}``, ready for `SensorGraph.from_sensors`.
    graph : SensorGraph
        The radio graph with those sensors.
    errors : ndarray, shape (count,)
        With one sensor, two and so on, the root of the weighted sum of the states' variances,
        averaged over the nodes that count. It is infinite while a lasting mode is unseen. The last
        entry is that of `sensors`; the others are those of adding the best sensor in turn.
    """

    sensors: dict[Hashable, Sensor]
    graph: SensorGraph
    errors: Array

    def plot(
        self, *, pos: Mapping[Hashable, ArrayLike] | None = None, ax: Any = None
    ) -> ct.ControlPlot:
        """Draw the choice on the graph, and the error against the number of sensors."""
        return draw(self, pos=pos, ax=ax)

    def __repr__(self) -> str:
        return f"<SensorPlacement: at {listing(list(self.sensors))}; error {self.errors[-1]:.3g}>"


class Cost(NamedTuple):
    """How bad a choice is. An earlier field outweighs all later ones."""

    unreached: int  # the nodes that hear no sensor
    unseen: int  # the lasting modes that the nodes which count cannot see
    variance: float


def place_sensors(
    radios: nx.Graph,
    model: SourceModel,
    candidates: Mapping[Hashable, Sensor],
    count: int,
    *,
    at: Iterable[Hashable] | None = None,
    weights: ArrayLike | Mapping[str, float] | None = None,
    progress: bool | None = None,
) -> SensorPlacement:
    """Choose so many sensors, for the least error at the nodes that matter.

    The error is that of `causal_limit`, so it counts the links between a sensor and those nodes.
    The search is local: no exchange of one sensor improves the result.

    Parameters
    ----------
    radios : networkx graph
        As for `SensorGraph.from_sensors`.
    model : SourceModel
        Linear and sampled, with its `process_noise`.
    candidates : dict
        ``{node: Sensor}``: the sensor that each of these nodes could have.
    count : int
    at : list, optional
        The nodes whose errors count; by default all.
    weights : float, array_like or dict, optional
        The weight of each state's variance, or a matrix W for ``trace(W P)``. A state that a dict
        leaves out has none. By default each variance is divided by its value with all the
        candidates, which has no units; an error of 1 is then the least possible.
    progress : bool, optional
        By default a count of the choices tried appears after one second.

    Examples
    --------
    A noisier sensor is better if it is much nearer:

    >>> import ctrl_dae as dae, networkx as nx
    >>> model = dae.SourceModel(1, dt=1, uncertainty={}, process_noise=1)
    >>> candidates = {0: dae.Sensor(1, noise=0.1), 3: dae.Sensor(1, noise=2)}
    >>> dae.place_sensors(nx.path_graph(4), model, candidates, 1, at=[3], weights=1)
    <SensorPlacement: at 3; error 1.41>
    """
    _check_count(count, candidates)
    net = ObserverNetwork(
        SensorGraph.from_sensors(radios, candidates), model, KalmanLaw(channels=0)
    )
    nodes = np.arange(len(net.graph.nodes))
    if at is not None and not len(nodes := np.array(node_indices(net.graph, "at", at), int)):
        raise ValueError("at is empty; name the nodes whose errors count, or leave it out")
    least = causal_limit(net)[nodes]
    labels = list(candidates)
    places = np.array(node_indices(net.graph, "candidates", labels))
    with quietly(), progress_bar(None, " choices", progress) as report:
        scorer = _Scorer(net, places, nodes, least, _weights(weights, model, least), report)
        scorer.require_sight(frozenset(range(len(labels))), "even with all the candidates")
        choice, costs = _search(scorer.cost, len(labels), count)
    if costs[-1].unreached:
        raise ValueError(
            f"no {count} of the candidates reach every node; raise count, or add links"
        )
    scorer.require_sight(choice, f"with the best {count} of the candidates that were found")
    sensors = {labels[k]: candidates[labels[k]] for k in sorted(choice)}
    errors = np.sqrt([np.inf if cost.unseen else cost.variance for cost in costs])
    return SensorPlacement(sensors, SensorGraph.from_sensors(radios, sensors), errors)


def _check_count(wanted: Any, candidates: Any) -> None:
    if not isinstance(candidates, Mapping):
        raise TypeError("candidates must be a dict {node: Sensor}")
    if count("count", wanted) > len(candidates):
        raise ValueError(f"count is {wanted}, but there are only {len(candidates)} candidates")


def _weights(given: Any, model: SourceModel, least: Array) -> Array:
    """Return the matrix W of ``trace(W P)``."""
    n = model.nstates
    if given is None:
        variances = np.mean(np.square(least), axis=0)
        return np.diag(1 / np.where(variances > 0, n * variances, np.inf))
    if isinstance(given, Mapping):
        given = by_name("weights", given, model.state_labels, "states", default=0.0)
    W = shaped("weights", real_array("weights", given), (), (n,), (n, n), meaning="for the states")
    W = W if W.ndim == 2 else W * np.eye(n)
    if not W.any() or np.linalg.eigvalsh(W + W.T)[0] < -1e-12 * abs(W).max():
        raise ValueError("weights must be positive semidefinite, and not all zero")
    return W


def _search(cost: Callable[[Choice], Cost], total: int, wanted: int) -> tuple[Choice, list[Cost]]:
    """Return the choice, and the cost at each number of sensors."""

    def extended(choice: Choice) -> Choice:
        return min((choice | {k} for k in range(total) if k not in choice), key=cost)

    choice: Choice = frozenset()
    costs = []
    for _ in range(wanted):
        choice = extended(choice)
        costs.append(cost(choice))
    before = None
    while choice != before:
        before = choice
        for k in sorted(before):
            choice = min(choice, extended(choice - {k}), key=cost)
    return choice, [*costs[:-1], cost(choice)]


class _Scorer:
    """Works out the `Cost` of a choice, in states that are scaled by their least errors."""

    def __init__(
        self,
        net: ObserverNetwork,
        candidates: NDArray[Any],
        nodes: NDArray[Any],
        least: Array,
        weights: Array,
        report: Callable[[int], object],
    ) -> None:
        self._plant = plant = ExtendedPlant.of(net)
        self._modes = modes = Modes(plant.A)
        self._kinds = plant.kind[candidates]
        self._ages = ages_of(net.graph, candidates, 0)
        self._nodes = nodes
        self._labels = net.graph.nodes
        self._report = report
        scales = np.pad(least.min(axis=0), (0, len(plant.A) - least.shape[1]))
        scales = np.where(np.isfinite(scales), scales, 0) + np.sqrt(np.diag(plant.Q))
        scales = np.where(scales > 0, scales, 1.0)
        self._A = plant.A * scales / scales[:, None]
        self._Q = plant.Q / np.outer(scales, scales)
        if abs(modes.values).max() > 1:  # without noise, doubling would miss a growing mode
            self._Q += np.eye(len(scales)) / SHARPEST**2
        rows = (
            whitened_sensors(plant.sensors, modes, covariance_root(plant.Q))[self._kinds] * scales
        )
        self._rows = rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True) / SHARPEST, 1)
        self._weights = np.pad(weights, (0, len(scales) - len(weights))) * np.outer(scales, scales)
        self.cost = cache(self._cost)

    def require_sight(self, choice: Choice, when: str) -> None:
        """Refuse a choice that leaves a lasting mode unseen at a node that counts."""
        for heard, nodes in self._groups(choice):
            if unseen := unseen_in_words(self._plant, self._modes, self._stacked(heard)):
                raise ValueError(
                    f"{when}, no sensor upstream of node {self._labels[nodes[0]]!r} {unseen}; "
                    "add a candidate that does, or raise count"
                )

    def _groups(self, choice: Choice) -> list[tuple[NDArray[Any], NDArray[Any]]]:
        """Group the nodes that count by which of the chosen sensors reach them."""
        chosen = np.array(sorted(choice))
        reach = self._ages[np.ix_(self._nodes, chosen)] >= 0
        patterns, which = np.unique(reach, axis=0, return_inverse=True)
        return [(chosen[row], self._nodes[which.ravel() == k]) for k, row in enumerate(patterns)]

    def _stacked(self, heard: NDArray[Any]) -> Array:
        return self._plant.stacked(tuple(self._kinds[heard]))

    def _cost(self, choice: Choice) -> Cost:
        self._report(self.cost.cache_info().currsize)
        unreached = int((self._ages[:, sorted(choice)] < 0).all(axis=1).sum())
        unseen = 0
        variance = 0.0
        for heard, nodes in self._groups(choice):
            lacking = self._modes.undetectable(self._stacked(heard)).shape[1] if len(heard) else 1
            unseen += lacking * len(nodes)
            A = self._A * (DAMPED / max(abs(self._modes.values).max(), 1) if lacking else 1)
            if len(heard):
                P = _covariances(A, self._Q, self._rows[heard], self._ages[np.ix_(nodes, heard)])
                variance += np.sum(self._weights * P) / len(self._nodes)
        return Cost(unreached, unseen, variance if variance >= 0 else np.inf)


def _covariances(A: Array, Q: Array, rows: Array, ages: NDArray[Any]) -> Array:
    """Return each node's covariance, for sensors with these whitened `rows`, and these `ages`."""
    ages = np.repeat(ages, rows.shape[1], axis=1)
    W = rows.reshape(-1, len(A))
    P = np.tile(_steady(A, Q, W.T @ W), (len(ages), 1, 1))
    for back in range(ages.max(), 0, -1):  # the sample that lies so far back
        nodes = ages.max(axis=1) >= back  # the others still have every reading
        used = W * (ages[nodes, :, None] < back)
        spread = used @ P[nodes]
        gain = np.linalg.solve(spread @ used.mT + np.eye(len(W)), spread)
        P[nodes] = A @ (P[nodes] - spread.mT @ gain) @ A.T + Q
    return P


def _steady(F: Array, P: Array, G: Array) -> Array:
    """Solve the Riccati equation by doubling, from one sample's noise P and information G."""
    for _ in range(MOST_DOUBLINGS):
        kept = np.linalg.inv(np.eye(len(F)) + P @ G)
        added = F @ kept @ P @ F.T
        F, P, G = F @ kept @ F, P + added, G + F.T @ G @ kept @ F
        if not (np.diag(added) > SETTLED_CHANGE * np.diag(P)).any():
            break
    return P
