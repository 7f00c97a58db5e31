"""One sensing node, as it runs on a device."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, instance, real_array, shaped
from .._files import PathLike
from ..batch import assemble
from ..errors import overflow
from ..laws import cooperative_discrete
from ..network import ObserverNetwork
from ..simulation.run import CEILING
from .storage import NodeDescription, read_node, write_node


class SensorNode:
    """One node of a discrete-time network under `CooperativeLaw`, stepped once a sample.

    It keeps only its own weights and state, in constant memory, and not the network.

    Parameters
    ----------
    net : ObserverNetwork
    label : hashable
        The node's label in the graph.
    initial_estimate : array_like, shape (n,), optional
    initial_parameters : array_like, shape (n, n + p), optional
        Zero and nominal by default.

    Attributes
    ----------
    label : hashable
    neighbors : tuple
        Labels of the sensing nodes that it hears.
    hears_source : bool
    steps : int
        Samples stepped so far.
    lost : int
        Messages, and whole readings of the source, that were due and absent or malformed.
    malformed : int
        Those of the lost messages that did arrive, but were unusable.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(0.5, dt=1))
    >>> near, far = dae.SensorNode(net, 1), dae.SensorNode(net, 2)
    >>> near.step({}, y=[8.0])
    >>> far.step({1: near.message})
    >>> near.estimate, far.estimate
    (array([4.]), array([2.]))
    """

    def __init__(
        self,
        net: ObserverNetwork,
        label: Hashable,
        initial_estimate: ArrayLike | None = None,
        initial_parameters: ArrayLike | None = None,
    ) -> None:
        instance("net", net, ObserverNetwork)
        if net.law.why_not_local:
            raise ValueError(
                f"{type(net.law).__name__} cannot run on a device, as it is not local: "
                f"{net.law.why_not_local}; build the network with CooperativeLaw"
            )
        if not net.model.dt:
            raise ValueError(
                "a live node steps in discrete time, but the model is continuous; "
                "build the network on model.sample(dt)"
            )
        graph, i = net.graph, net.graph.index(label)
        links = slice(*graph.adjacency.indptr[i : i + 2])
        description = NodeDescription(
            label=graph.nodes[i],
            neighbors=tuple(graph.nodes[j] for j in graph.adjacency.indices[links]),
            weights=graph.adjacency.data[links].copy(),
            source_weight=float(graph.source_weights[i]),
            model=net.model,
            observer_matrix=net.observer_matrix[i].copy(),
            memory=net.law.window(net.model),
        )
        self._set_up(description)
        x, theta = net._initial_state(initial_estimate, initial_parameters, "initial_")
        self._state = self._batch.initial_state(x[[i % len(x)]], theta[[i % len(theta)]])

    def _set_up(self, node: NodeDescription) -> None:
        model, heard = node.model, np.arange(len(node.neighbors))
        self._description, self.label, self.neighbors = node, node.label, node.neighbors
        self.hears_source, self.steps, self.lost, self.malformed = node.source_weight > 0, 0, 0, 0
        settings = (model.nstates, model.ninputs, node.memory, model.a_bound, model.b_bound)
        links = (np.array([0, len(heard)]), heard + 1, node.weights, np.array([node.source_weight]))
        arrays = (np.hstack([model.A, model.B]), node.observer_matrix[None], *links)
        self._batch = assemble(
            cooperative_discrete.equations(*settings), arrays, heard
        ).with_losses(loss=np.zeros(len(heard)), stream=np.zeros(len(heard), dtype=np.uint64))

    @property
    def message(self) -> Array:
        """What to send to the nodes that hear this one: ``n (n + p + 4)`` floats."""
        return self._state[: self._batch.layout.width].copy()

    @property
    def estimate(self) -> Array:
        """The estimate of the source's state at the coming sample, shape (n,)."""
        return self._state[: self._description.model.nstates].copy()

    @property
    def parameters(self) -> Array:
        """The node's ``[Â B̂]``, shape (n, n + p)."""
        return self._batch.nodes.nominal + self._theta(self._state)

    def step(
        self,
        messages: Mapping[Hashable, ArrayLike | None],
        u: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> None:
        """Advance one sample. If it raises an error, the node is as it was.

        Parameters
        ----------
        messages : dict
            Each neighbour's `message` from before its own step of this sample, by label. One that
            is absent, None or malformed is lost. Those of other nodes are ignored.
        u : array_like, shape (p,)
            The source's input.
        y : array_like, shape (n,), optional
            The source's state, or None if it was not heard. A channel that is not finite is
            missing. A node that does not hear the source ignores it.
        """
        if not isinstance(messages, Mapping):
            raise TypeError("messages must be a dict {neighbour's label: its message}, or {}")
        n, p = self._description.model.B.shape
        u = np.atleast_1d(real_array("u", () if u is None else u))
        shaped("u", u, (p,), (p, 1), meaning="a value for each input")
        reading = np.full(n, np.nan)
        if self.hears_source and y is not None:
            given = np.atleast_1d(real_array("y", y, finite=False))
            reading[:] = shaped("y", given, (n,), (n, 1), meaning="a value for each state").flat
            reading[~(np.abs(reading) < CEILING)] = np.nan
        X, loss, malformed = self._batch.tables(self._state)[0], self._batch.nodes.loss, 0
        for k, neighbor in enumerate(self.neighbors):
            message = self._decode(messages.get(neighbor))
            X[1 + k], loss[k] = (0.0, 1.0) if message is None else (message, 0.0)
            malformed += message is None and messages.get(neighbor) is not None
        new = self._batch.evaluate(self._state, u.ravel(), reading)
        if not np.isfinite(new).all():
            raise overflow(self.label, (self.steps + 1) * self._description.model.dt)
        self._state, self.steps, self.malformed = new, self.steps + 1, self.malformed + malformed
        self.lost += int(loss.sum()) + bool(self.hears_source and np.isnan(reading).all())

    def _decode(self, message: Any) -> Array | None:
        """Return `message` if a node of this network could have sent it."""
        try:
            values = np.asarray(message)
        except (TypeError, ValueError):
            return None
        if values.dtype.kind not in "fiu" or values.shape != (self._batch.layout.width,):
            return None
        values, model = values.astype(float), self._description.model
        n, slack = model.nstates, 1 + 1e-6  # lets single precision through
        if not (np.abs(values) < CEILING).all() or np.abs(values[-n:]).max() > slack:
            return None
        theta = self._theta(values)
        for part, bound in ((theta[:, :n], model.a_bound), (theta[:, n:], model.b_bound)):
            if np.linalg.norm(part) > bound and np.linalg.norm(part, 2) > bound * slack:
                return None
        return values

    def _theta(self, row: Array) -> Array:
        n, q = self._batch.nodes.nominal.shape
        return row[n : n + n * q].reshape(n, q)

    def save(self, path: PathLike) -> None:
        """Write the node, with its state and counts, as versioned JSON."""
        row, identifier = self.message, self._batch.tables(self._state)[1].ravel()
        counts = {"steps": self.steps, "lost": self.lost, "malformed": self.malformed}
        write_node(path, self._description, row, identifier, counts)

    @classmethod
    def load(cls, path: PathLike) -> SensorNode:
        """Read a node that `save` wrote. It goes on exactly as the saved one would have."""
        description, row, identifier, counts = read_node(path)
        node = cls.__new__(cls)
        node._set_up(description)
        node._state = np.zeros(node._batch.size)
        X, Z = node._batch.tables(node._state)
        X[0], Z[:] = row, identifier.reshape(Z.shape)
        vars(node).update(counts)
        return node

    def __repr__(self) -> str:
        heard = [*["the source"] * self.hears_source, *map(repr, self.neighbors)]
        return f"<SensorNode {self.label!r}: hears {', '.join(heard)}; {self.steps} steps>"
