"""Lay some or all of a network's nodes out in arrays, and evaluate them together.

The simulator takes all nodes as one batch, an MPI rank takes its share, and a block or a live node
is a batch of one. A batch's state is a flat vector: a row for each of its nodes, a row for each
outside node that they hear, then a row for each identifier.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._checks import Array
from .delivery import Conditions, PrivateRows, Wiring
from .equations import Equations
from .kernels import Program, pin, program, standard
from .stepping import Frame, Part, RecordBuffer, Tables, Tape, steps

#: Code that is compiled for the law's dimensions is about twice as fast. So it repays once the code
#: for all sizes has taken, or is about to take, this many times as long as that took to compile.
SPECIALISE_AFTER = 2.0
#: A state of this many numbers is compiled at once, since one uncompiled step would take seconds.
COMPILE_FROM = 1_000_000
#: A law's scratch may take this many times its largest array: a field, or the covariance of a
#: reading. A test measures each law against this, and `Equations.scratch` adds to it.
SCRATCH = 40
#: Bytes of stack for what is not scratch: spilled registers, and the conversion of the arguments.
CALL_STACK = 64 * 1024

_NO_COLUMNS = np.zeros(0, np.uint32)
_NO_RECORD = RecordBuffer(
    np.full(1, -1, np.int64), _NO_COLUMNS, _NO_COLUMNS, _NO_COLUMNS, np.zeros((0, 0, 0))
)


@dataclass(frozen=True)
class Batch:
    """Nodes that are evaluated together, with all that they need to know."""

    equations: Equations
    frame: Frame
    inputs: int  # the lengths of u
    readings: int  # and of y
    outsiders: NDArray[Any]  # positions in the graph of the nodes whose rows follow the batch's

    @property
    def count(self) -> int:
        """The number of its own nodes."""
        return len(self.frame.wiring.slot)

    @cached_property
    def size(self) -> int:
        """The length of the state."""
        return self.frame.tables.size

    @cached_property
    def stack(self) -> int:
        """The most bytes of stack that its kernels take."""
        channels = len(self.frame.conditions.nothing)
        largest = max(self.equations.largest_field, channels**2)
        return CALL_STACK + 8 * (SCRATCH * largest + self.equations.scratch)

    def program(self, function: Callable[..., Any], size: Any = None) -> Program:
        """Return the program of a kernel that takes this batch's frame, for one `size` or all."""
        variant = (size and tuple(size), self.equations.parts)
        return program(function, self.frame.law.__class__, variant, self.equations.compilable)

    def run(
        self,
        function: Callable[..., Any],
        frame: Frame,
        *arguments: Any,
        ahead: float = 0,
        changes: tuple[Array, ...] = (),
    ) -> Any:
        """Call a kernel as `Program` does, with code for this size once that repays."""
        general = self.program(function)
        special = self.program(function, frame.size)
        pinned = (frame._replace(size=self._pinned_size), *arguments)
        if special.load(pinned):
            return special(*pinned, stack=self.stack)
        was_compiled = general.compiled
        began = time.perf_counter()
        at_once = math.inf if self.size >= COMPILE_FROM else 0.0
        result = general(
            frame, *arguments, ahead=ahead + at_once, stack=self.stack, changes=changes
        )
        patience = SPECIALISE_AFTER * general.compile_seconds
        if was_compiled and special.repays(time.perf_counter() - began, ahead, patience):
            special.compile(pinned)
        return result

    @cached_property
    def _pinned_size(self) -> Any:
        return pin(self.equations.size)

    def tables(self, state: Array) -> tuple[Array, Array]:
        """View `state` as the rows of the nodes and those of the identifiers."""
        return self.frame.tables.split(state)

    def initial_state(self, start: Mapping[str, Array]) -> Array:
        """Return a state from the values that fields start with, for all nodes or for each."""
        state = np.zeros(self.size)
        rows, identifiers = self.tables(state)
        self.begin(start, rows[:, : self.frame.sent], rows[:, self.frame.sent :], identifiers)
        return state

    def begin(
        self, start: Mapping[str, Array], messages: Array, private: Array, identifiers: Array
    ) -> None:
        """Write the values that fields `start` with into three tables of zeros."""
        self.equations.sent.begin(messages[: self.count], start)
        self.equations.row.begin(private[: self.count], start, offset=self.frame.sent)
        if len(identifiers):
            leaders = self.frame.wiring.leader
            self.equations.identifier_row.begin(identifiers, rows_of(start, leaders))

    def evaluate(
        self,
        state: Array,
        u: Array,
        y: Array,
        part: Part | None = None,
        wait: bool = True,
        sample: int = 0,
        past: Sequence[Array] = (),
    ) -> Array:
        """Return the derivative or next state of all of the batch, or of a `part`.

        The `sample` decides which packets are lost. Slow links need the `past` tables of all
        messages, from the newest on.
        """
        arguments, new = self._arguments(state, u, y, part, sample, past)
        if wait:
            self.run(steps, *arguments, changes=(new,))
        else:
            self.program(steps)(*arguments, stack=self.stack, changes=(new,), wait=False)
        return new

    def compile(self) -> None:
        """Compile the batch's step now, rather than when that has come to pay."""
        state, u, y = (np.zeros(length) for length in (self.size, self.inputs, self.readings))
        self.program(steps).compile(self._arguments(state, u, y, None, 0, ())[0])

    def _arguments(
        self, state: Array, u: Array, y: Array, part: Part | None, k: int, past: Sequence[Array]
    ) -> tuple[Any, Array]:
        """Return the arguments with which `steps` takes the sample k, and its result's place."""
        shapes = (state.shape, u.shape, y.shape)
        if shapes != (wanted := ((self.size,), (self.inputs,), (self.readings,))):
            raise ValueError(f"the state, u and y have the shapes {shapes}, but need {wanted}")
        states = np.empty((2 + len(past), self.size))
        new = states[(k + 1) % len(states)]
        new[:] = states[k % len(states)] = state  # private fields change in `new`
        for age, messages in enumerate(past, 1):
            self.tables(states[(k - age) % len(states)])[0][:, : self.frame.sent] = messages
        width = self.frame.tables.width
        private = PrivateRows(new, width, width)
        tape = Tape(k, np.array([u], float), np.array([y], float), states, private)
        part = part or Part(True, 0, self.count)
        return (self.frame, tape, _NO_RECORD, (k, k + 1), part, (0, 0), math.inf), new

    def under(self, **conditions: NDArray[Any]) -> Batch:
        """Return the batch with the given fields of its `Conditions` replaced."""
        changed = standard(self.frame.conditions._replace(**conditions))
        return replace(self, frame=self.frame._replace(conditions=changed))


def rows_of(start: Mapping[str, Array], rows: Any) -> dict[str, Array]:
    """Return the starting values of some nodes, from those for all or for each."""
    return {name: value[rows] if len(value) > 1 else value for name, value in start.items()}


def wire(links: sparse.csr_array, source_weight: Array, position: Any, channels: Any) -> Wiring:
    """Return the wiring of nodes that hear the rows that `links` gives, with no identifiers yet."""
    first, sender, position, channels, slot, leader = (
        np.array(indices, dtype=np.uint32, order="C")
        for indices in (links.indptr, links.indices, position, channels, 0 * position, ())
    )
    weight = standard(links.data)
    return Wiring(first, sender, weight, standard(source_weight), position, channels, slot, leader)


def assemble(
    equations: Equations,
    wiring: Wiring,
    inputs: int,
    readings: int,
    outsiders: NDArray[Any],
    own_identifier: NDArray[np.bool_] | bool = True,
) -> Batch:
    """Build the batch of the nodes that `wiring` describes."""
    m = len(wiring.slot)
    signals = 1
    if equations.identifier:
        listens = wiring.source_weight > 0
        own = np.flatnonzero(listens & own_identifier)
        leader = np.append(np.flatnonzero(listens & np.logical_not(own_identifier))[:1], own)
        wiring.slot[leader] = np.arange(len(leader))
        wiring = wiring._replace(leader=leader.astype(np.uint32))
        signals = max(len(leader), 1)
    if equations.coupling:
        wiring.slot[:] = np.arange(m)
        signals = m
    widths = (equations.row.length, equations.identifier_row.length)
    nothing = np.full((wiring.channels[:, 1] - wiring.channels[:, 0]).max(), np.nan)
    frame = Frame(
        law=equations.constants,
        size=equations.size,
        sent=equations.sent.length,
        tables=Tables(m + len(outsiders), widths[0], len(wiring.leader), widths[1]),
        wiring=wiring,
        conditions=Conditions(np.zeros(0), np.zeros(0, np.uint64), np.zeros(0, np.uint32), nothing),
        signals=np.zeros((signals, equations.signal.length)),
        work=np.zeros(equations.coupling.work if equations.coupling else 0),
    )
    return Batch(equations, frame, inputs, readings, outsiders)
