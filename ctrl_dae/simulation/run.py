"""A checked request to simulate, and the record that carrying it out fills."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array, require_memory
from ..batch import Batch, make_batch
from ..network import ObserverNetwork
from .faults import Faults
from .signals import sample_indices

#: An estimate this many times larger than any signal has lost them in its rounding: it diverged.
RUNAWAY = 1e15
#: Nothing may pass this, so that squares stay finite.
CEILING = 1e150


class Record(NamedTuple):
    """Where a run writes the leading columns of some nodes' rows, at some samples."""

    slot: NDArray[np.int64]  # each sample's place in `data`, or −1
    nodes: NDArray[np.uint32]  # ascending positions in the batch
    data: Array  # (times, nodes, columns)


class Failure(NamedTuple):
    """Why a run stopped early."""

    samples: int  # how many samples are good
    time: float
    node: int | None  # position in the graph; None is the source
    what: str  # a predicate, whose subject is the node
    remedy: str


@dataclass(frozen=True)
class Selection:
    """Which samples and nodes a response shows."""

    samples: NDArray[Any]
    shown: NDArray[Any] | None  # positions in the user's order; None is all
    kept: NDArray[Any]  # those and their in-neighbours, which the local error needs; ascending


def select(
    net: ObserverNetwork, time: Array, times: ArrayLike | None, nodes: Iterable[Hashable] | None
) -> Selection:
    """Check `record_times` and `record_nodes`."""
    samples = np.arange(len(time))
    if times is not None:
        samples = np.unique(sample_indices("record_times", time, times))
    shown, kept = None, np.arange(len(net.graph.nodes))
    if nodes is not None:
        shown = np.array(net.graph._indices("record_nodes", nodes), dtype=int)
        kept = np.union1d(shown, net.graph.adjacency[shown].indices)
    if not len(samples) or not len(kept):
        raise ValueError("record_times and record_nodes may not be empty; None records all")
    return Selection(samples, shown, kept)


@dataclass(frozen=True)
class Run:
    """Everything that determines a simulation. Signals have time as their first axis."""

    net: ObserverNetwork
    time: Array
    u: Array
    y: Array | None  # measurements, or else the next four
    source: ct.NonlinearIOSystem | None
    matrix: Array | None  # the source's, if it is linear
    d: Array
    initial_source: Array
    estimates: Array  # initial, (1 or m, n)
    theta: Array  # initial deviations from nominal, (1 or m, n, n + p)
    faults: Faults | None
    selection: Selection

    def batch(self, members: NDArray[Any] | None = None) -> tuple[Batch, Array]:
        """Lay out all nodes, or the given ones, with their initial state."""
        m = len(self.net.graph.nodes)
        own = np.full(m, len(self.theta) > 1)
        if self.faults is not None:
            own |= self.faults.unreliable()[-m:]
        rows = slice(None) if members is None else members
        batch = make_batch(self.net, members, own_identifier=own[rows])
        require_memory(
            f"the state of {m:,} nodes",
            8 * batch.size * (2 if self.net.model.dt else 11),
            "simulate fewer nodes, or spread them over machines with mpi_response",
        )
        initial = (part[rows] if len(part) > 1 else part for part in (self.estimates, self.theta))
        return batch, batch.initial_state(*initial)

    def columns(self, parameters: bool) -> int:
        """Return how much of a node's row is recorded: the estimate, then theta and any offset."""
        n, q = self.theta.shape[1:]
        return n + parameters * (n * q + self.net._equations.extras.get("offset", 0))

    def record_bytes(self, parameters: bool) -> int:
        """Return the size of the record."""
        return 8 * len(self.selection.samples) * len(self.selection.kept) * self.columns(parameters)

    def require_room(self, parameters: bool) -> None:
        """Refuse a record that cannot fit."""
        require_memory(
            f"recording {len(self.selection.kept):,} nodes at {len(self.selection.samples):,} times"
            + " with their parameters" * parameters,
            self.record_bytes(parameters),
            "choose fewer with record_times= or record_nodes=",
        )


def empty_record(length: int, samples: NDArray[Any], nodes: NDArray[Any], columns: int) -> Record:
    """Allocate the record of a run of `length` samples."""
    slot = np.full(length, -1, dtype=np.int64)
    slot[samples] = np.arange(len(samples))
    return Record(slot, nodes.astype(np.uint32), np.empty((len(samples), len(nodes), columns)))


def runaway_limit(*signals: Array) -> float:
    """Return the size beyond which an estimate of these signals has diverged."""
    peak = max(np.fmax.reduce(np.abs(signal), axis=None, initial=0.0) for signal in signals)
    return min(RUNAWAY * float(peak), CEILING)


def diverged(samples: int, time: float, node: int | None) -> Failure:
    """Describe a run in which a node, or the source, grew without bound."""
    remedy = "check the network with certify(net) and tracking_bounds(net)"
    if node is None:
        remedy = "stabilise it or shorten the run"
    return Failure(samples, time, node, "diverged", remedy)
