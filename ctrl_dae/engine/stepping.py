"""The kernel that steps a batch of nodes through some samples, and the arrays that it works on.

The simulator, the blocks and a live node all call `steps`, so a law is compiled once for them all.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .delivery import Conditions, Node, PrivateRows, Wiring, other
from .kernels import kernel, matrix, method, unpin

identify = method("identify")
couple = method("couple")
update = method("update")


class Tables(NamedTuple):
    """The shapes of the two tables in a batch's state."""

    rows: int
    width: int
    identifiers: int
    identifier_width: int

    @property
    def size(self) -> int:
        """The length of a state that holds both."""
        return self.rows * self.width + self.identifiers * self.identifier_width

    def split(self, state: Array) -> tuple[Array, Array]:
        """View `state` as the two tables."""
        cut = self.rows * self.width
        return state[:cut].reshape(self[:2]), state[cut:].reshape(self[2:])


class Frame(NamedTuple):
    """All that the kernels know of a batch."""

    law: Any  # its constants, whose methods are its kernels
    size: Any
    sent: int  # the length of a message
    tables: Tables
    wiring: Wiring
    conditions: Conditions
    signals: Array
    work: Array


class Part(NamedTuple):
    """What of a batch to evaluate: the law's shared stage or not, and then a range of nodes."""

    shared: bool
    start: int
    stop: int


class Tape(NamedTuple):
    """The signals of a run, and what the network holds.

    Messages are needed for as long as the longest delay, so the latest few `states` are kept: that
    of sample k is row k, modulo their number. Private fields change in place, and are held once.
    """

    first: int  # the sample in the first rows of u, y and the record's `slot`
    u: Array  # (T, p)
    y: Array  # (T, ·)
    states: Array  # (depth, size): the nodes' messages, then the identifiers' rows
    private: PrivateRows


class RecordBuffer(NamedTuple):
    """Where a run writes some fields of some nodes' rows, at some samples."""

    slot: NDArray[np.int64]  # each sample's place in `data`, or −1
    nodes: NDArray[np.uint32]  # ascending positions in the batch
    columns: NDArray[np.uint32]  # positions in a row, starting with those of the estimate
    late: NDArray[np.uint32]  # those of the columns that are taken from the next state
    data: Array  # (times, nodes, columns)


@kernel
def evaluate(
    frame: Frame,
    states: Array,
    private: PrivateRows,
    state: Array,
    u: Array,
    y: Array,
    step: int,
    part: Part,
    limit: float,
    new: Array,
) -> int:
    """Evaluate a `part` of the batch at `state`; `states` holds the earlier ones.

    Return the first node whose new estimate is not within `limit`, or −1.
    """
    rows, width, identifiers, identifier_width = frame.tables
    size = unpin(frame.size)
    X = matrix(state, 0, rows, width)
    new_X = matrix(new, 0, rows, width)
    node = Node(0, step, size, frame.wiring, frame.conditions, X, states, private, y, frame.signals)
    if part.shared:
        Z = matrix(state, rows * width, identifiers, identifier_width)
        new_Z = matrix(new, rows * width, identifiers, identifier_width)
        for g in range(identifiers):
            leader = other(node, np.int64(frame.wiring.leader[g]))
            identify(frame.law, leader, Z[g], u, new_Z[g], frame.signals[g])
        couple(frame.law, node, frame.work)
    within = True
    for i in range(part.start, part.stop):
        update(frame.law, other(node, i), X[i], u, new_X[i])
        for k in range(size.n):
            within &= abs(new_X[i, k]) <= limit
    for i in range(part.start, part.start if within else part.stop):
        for k in range(size.n):
            if not abs(new_X[i, k]) <= limit:
                return i
    return -1


@kernel
def steps(
    frame: Frame,
    tape: Tape,
    record: RecordBuffer,
    span: tuple[int, int],
    part: Part,
    kept: tuple[int, int],
    limit: float,
) -> tuple[int, int]:
    """Step and record a `part` of the batch, which holds the range `kept` of the record's nodes.

    Return the last sample stepped, and the first node whose next estimate passed `limit`, or −1.
    """
    states = tape.states
    for k in range(span[0], span[1]):
        state = states[k % len(states)]
        new = states[(k + 1) % len(states)]
        slot = record.slot[k - tape.first]
        if slot >= 0:
            _store(frame, record, kept, state, tape.private, record.data[slot])
        u = tape.u[k - tape.first]
        y = tape.y[k - tape.first]
        offender = evaluate(frame, states, tape.private, state, u, y, k, part, limit, new)
        if slot >= 0 and len(record.late):
            _store_late(record, kept, tape.private, record.data[slot])
        if offender >= 0:
            return k, offender
    return span[1] - 1, -1


@kernel
def _store(
    frame: Frame,
    record: RecordBuffer,
    kept: tuple[int, int],
    state: Array,
    private: PrivateRows,
    data: Array,
) -> None:
    """Write the recorded columns of a sample that is about to be stepped."""
    n = unpin(frame.size).n
    X = matrix(state, 0, frame.tables.rows, frame.sent)
    for r in range(kept[0], kept[1]):
        i = record.nodes[r]
        for c in range(n):
            data[r, c] = X[i, c]
        for c in range(n, data.shape[1]):
            column = record.columns[c]
            if column < frame.sent:
                data[r, c] = X[i, column]
            else:
                data[r, c] = private.vector[i * private.stride + column]


@kernel
def _store_late(
    record: RecordBuffer, kept: tuple[int, int], private: PrivateRows, data: Array
) -> None:
    """Overwrite the columns of private fields that are complete only after their sample's step."""
    for r in range(kept[0], kept[1]):
        for c in record.late:
            data[r, c] = private.vector[record.nodes[r] * private.stride + record.columns[c]]
