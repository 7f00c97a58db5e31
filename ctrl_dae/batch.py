"""Lay some or all of a network's nodes out in arrays, and evaluate them together.

The simulator takes all nodes as one batch, an MPI rank takes its share, and a block or a live node
is a batch of one. A batch's state is a flat vector: a row for each of its nodes, a row for each
outside node that they hear, then a row for each identifier.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._checks import Array
from ._jit import compiled, matrix, thin_kernel
from .laws import Equations
from .laws.observer import Nodes, prepare, update
from .network import ObserverNetwork

#: From this many nodes on, kernels are compiled for the model's dimensions. That makes them several
#: times faster, at a few seconds for each new (n, p); smaller networks share one compilation.
SPECIALISE_FROM = 100


class Layout(NamedTuple):
    """The shapes of the two tables in a batch's state."""

    rows: int
    width: int
    identifiers: int
    identifier_width: int


@dataclass(frozen=True)
class Batch:
    """Nodes that are evaluated together, with all that they need to know."""

    equations: Equations
    nodes: Nodes
    layout: Layout
    outsiders: NDArray[Any]  # positions in the graph of the nodes whose rows follow the batch's

    @property
    def size(self) -> int:
        """The length of the state."""
        rows, width, identifiers, identifier_width = self.layout
        return rows * width + identifiers * identifier_width

    @property
    def message_size(self) -> int:
        """How many leading entries of a node's row its neighbours hear."""
        return self.layout.width if self.equations.shares_model else len(self.nodes.states)

    def tables(self, state: Array) -> tuple[Array, Array]:
        """View `state` as the rows of the nodes and those of the identifiers."""
        split = self.layout.rows * self.layout.width
        return state[:split].reshape(self.layout[:2]), state[split:].reshape(self.layout[2:])

    def initial_state(self, estimates: Array, theta: Array) -> Array:
        """Return a state from estimates and deviations, each for all of the nodes or for each."""
        state, m = np.zeros(self.size), len(self.nodes.slot)
        X, Z = self.tables(state)
        n, theta = estimates.shape[1], theta.reshape(len(theta), -1)
        X[:m, :n], X[:m, n : n + theta.shape[1]] = estimates, theta
        if len(Z) and theta.any():
            listeners = np.flatnonzero(self.nodes.source_weight)
            own = theta[listeners] if len(theta) > 1 else theta
            Z[self.nodes.slot[listeners], : 2 * theta.shape[1]] = np.tile(own, 2)
        return state

    def evaluate(
        self, state: Array, u: Array, y: Array, *, shared: bool = True, own: bool = True
    ) -> Array:
        """Return the derivative or next state, from the law's `shared` part and the nodes' `own`.

        The shared part leaves `nodes.signals`, which the nodes read. Entries of `u` past the
        model's inputs are ignored.
        """
        new, m = np.zeros(len(state)), len(self.nodes.slot)
        arguments = (self.equations.kernels, self.nodes, self.layout)
        compiled(evaluate)(*arguments, state, u, y, 0, shared, 0, m * own, new)
        return new

    def with_losses(self, **fields: NDArray[Any]) -> Batch:
        """Return the batch with the given fields of `Nodes` replaced."""
        return replace(self, nodes=self.nodes._replace(**fields))


def make_batch(
    net: ObserverNetwork,
    members: NDArray[Any] | None = None,
    *,
    own_identifier: NDArray[np.bool_] | bool = True,
) -> Batch:
    """Lay out the nodes at the ascending positions `members`, by default all of them.

    Identifiers that start alike and hear alike stay alike, so the nodes that hear the source share
    one, except those marked in `own_identifier`.
    """
    equations, graph = net._equations, net.graph
    links, source_weight, H = graph.adjacency, graph.source_weights, net._observers
    sender, outsiders = links.indices, np.zeros(0, dtype=int)
    if members is not None:
        links, source_weight = links[members], source_weight[members]
        H = H[members] if len(H) > 1 else H
        place = np.searchsorted(members, links.indices)
        inside = members[np.minimum(place, len(members) - 1)] == links.indices
        outsiders, outside_place = np.unique(links.indices[~inside], return_inverse=True)
        place[~inside] = len(members) + outside_place
        sender = place
    nominal = np.hstack([net.model.A, net.model.B])
    specialise = len(source_weight) >= SPECIALISE_FROM
    return assemble(
        equations,
        (nominal, H, links.indptr, sender, links.data, source_weight),
        outsiders,
        own_identifier=own_identifier,
        specialise=specialise,
    )


def assemble(
    equations: Equations,
    arrays: tuple[Array, Array, NDArray[Any], NDArray[Any], Array, Array],
    outsiders: NDArray[Any],
    *,
    own_identifier: NDArray[np.bool_] | bool = True,
    specialise: bool = False,
) -> Batch:
    """Build a batch from `arrays`, the fields of `Nodes` from `nominal` to `source_weight`."""
    nominal, H, first, sender, weight, source_weight = arrays
    (n, q), m = nominal.shape, len(source_weight)
    width = equations.width(n, q - n)
    slot, identifiers = np.zeros(m, dtype=np.uint32), 0
    if equations.identifier:
        listens = source_weight > 0
        own = listens & own_identifier
        shared = int((listens & ~own).any())
        identifiers = shared + int(own.sum())
        slot[own] = np.arange(shared, identifiers)
    signals = np.zeros((m, n) if equations.central else (max(identifiers, 1), width + 1))
    no_loss, no_streams = np.zeros(0), np.zeros(0, dtype=np.uint64)
    nodes = Nodes(
        states=(0,) * n if specialise else np.zeros(n),
        regressors=(0,) * q if specialise else np.zeros(q),
        nominal=np.array(nominal, dtype=float, order="C"),
        H=np.array(H, dtype=float, order="C"),
        first=first.astype(np.uint32),
        sender=sender.astype(np.uint32),
        weight=np.array(weight, dtype=float),
        source_weight=np.array(source_weight, dtype=float),
        slot=slot,
        signals=signals,
        work=np.zeros((2, (2 * m * n + 8) * equations.central)),
        loss=no_loss,
        stream=no_streams,
        source_loss=no_loss,
        source_stream=no_streams,
    )
    layout = Layout(m + len(outsiders), width, identifiers, equations.identifier)
    return Batch(equations, nodes, layout, outsiders)


@thin_kernel
def evaluate(
    law: Any,
    nodes: Nodes,
    layout: Layout,
    state: Array,
    u: Array,
    y: Array,
    step: int,
    shared: bool,
    start: int,
    stop: int,
    new: Array,
) -> float:
    """Evaluate the law's `shared` part, if asked, and then the nodes from `start` to `stop`.

    Return the summed magnitude of their new estimates, by which callers notice divergence.
    """
    rows, width, identifiers, identifier_width = layout
    X = matrix(state, 0, rows, width)
    if shared:
        Z = matrix(state, rows * width, identifiers, identifier_width)
        new_Z = matrix(new, rows * width, identifiers, identifier_width)
        for g in range(identifiers if identifier_width else 1):
            prepare(law, nodes, g, X, Z, u, y, step, new_Z)
    new_X, size = matrix(new, 0, rows, width), 0.0
    for i in range(start, stop):
        update(law, nodes, i, X, u, y, step, new_X[i])
        for k in range(len(nodes.states)):
            size += abs(new_X[i, k])
    return size
