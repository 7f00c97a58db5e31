"""Step a network through discrete time."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._jit import compiled, kernel, matrix, thread_count
from ..batch import Batch, Layout, evaluate
from ..laws.observer import Nodes
from ..source import linear_source
from .faults import Faults
from .run import CEILING, Failure, Record, Run, diverged, runaway_limit

#: Numbers of state updated between two returns to Python, where Ctrl-C is seen: about 50 ms.
CHUNK = 20_000_000
#: A thread needs this many numbers of state to outweigh handing it work at every step.
PER_THREAD = 100_000


class Tape(NamedTuple):
    """The signals of a run, and its state at even and at odd samples."""

    u: Array  # (T, p)
    y: Array  # (T, n)
    states: Array  # (2, size)
    limit: float
    late: bool  # whether a sample's parameters are recorded from the next state


def source_trajectory(run: Run) -> tuple[Array, Failure | None]:
    """Return y, (T, n), up to the sample at which the source diverges, if it does."""
    if run.y is not None:
        return run.y, None
    assert run.source is not None
    y = np.empty((len(run.time), len(run.initial_source)))
    y[0], drive = run.initial_source, np.hstack([run.u, run.d])
    if run.matrix is not None:
        compiled(_iterate_linear)(run.matrix, drive, y)
    else:
        own = run.source.ninputs or 0
        for k, t in enumerate(run.time[:-1]):
            y[k + 1] = run.source.dynamics(t, y[k].copy(), drive[k, :own])
            y[k + 1] += drive[k, own:] if own < drive.shape[1] else 0
            if not np.abs(y[k + 1]).max() < CEILING:
                break
    bad = np.flatnonzero(~(np.abs(y) < CEILING).all(axis=1))
    return (y[: bad[0]], diverged(bad[0], run.time[bad[0]], None)) if len(bad) else (y, None)


def simulate_discrete(
    run: Run, record: Record, report: Callable[[int], object]
) -> tuple[Array, Failure | None]:
    """Fill `record`; return the source's trajectory, and the reason if the run stopped early."""
    y, failure = source_trajectory(run)
    batch, state = run.batch()
    tape = make_tape(batch, state, run.u, y, runaway_limit(run.u, y, run.estimates))
    del state
    threads = max(1, min(thread_count(), batch.size // PER_THREAD))
    longest = 1 if threads > 1 else max(1, CHUNK // batch.size)
    with _sweeper(threads, len(batch.nodes.slot), record) as sweep:
        for current, start, stop in spans(batch, run.faults, len(y), longest):
            sample, node = sweep(current, tape, start, stop)
            if node >= 0 and sample + 1 < len(y):
                return y, diverged(sample + 1, run.time[sample + 1], node)
            report(stop)
    return y, failure


def make_tape(batch: Batch, state: Array, u: Array, y: Array, limit: float) -> Tape:
    """Put `state` at sample 0 of a new tape."""
    states = np.zeros((2, len(state)))
    states[0] = state
    return Tape(u, y, states, limit, batch.equations.late_parameters)


def spans(
    batch: Batch, faults: Faults | None, length: int, longest: int
) -> Iterator[tuple[Batch, int, int]]:
    """Cut the samples into spans, each with the batch as its faults then make it."""
    changes = {0, length} | {k for k in (faults.changes() if faults else ()) if k < length}
    for begin, end in pairwise(sorted(changes)):
        current = faults.apply(batch, begin) if faults else batch
        for start in range(begin, end, longest):
            yield current, start, min(start + longest, end)


def advance(
    batch: Batch,
    tape: Tape,
    record: Record,
    start: int,
    stop: int,
    shared: bool = True,
    nodes: tuple[int, int] | None = None,
) -> tuple[int, int]:
    """Record and step the samples from `start` to `stop`, for all nodes or a range of them.

    Return the last sample stepped, and the first node whose next estimate diverged, or −1.
    """
    first, last = nodes or (0, len(batch.nodes.slot))
    kept = np.searchsorted(record.nodes, np.array([first, last], dtype=np.uint32)).tolist()
    arguments = (batch.equations.kernels, batch.nodes, batch.layout, tape, record)
    return compiled(_steps)(*arguments, start, stop, shared, first, last, *kept)


@contextmanager
def _sweeper(threads: int, m: int, record: Record) -> Iterator[Callable[..., tuple[int, int]]]:
    """Yield `advance` spread over threads. Each node's arithmetic is the same on any number."""
    if threads == 1:
        yield lambda batch, tape, start, stop: advance(batch, tape, record, start, stop)
        return
    shares = list(pairwise(m * k // threads for k in range(threads + 1)))

    def sweep(batch: Batch, tape: Tape, start: int, stop: int) -> tuple[int, int]:
        arguments = (batch, tape, record, start, stop)
        advance(*arguments, True, (0, 0))
        others = [pool.submit(advance, *arguments, False, share) for share in shares[1:]]
        results = [advance(*arguments, False, shares[0]), *(other.result() for other in others)]
        return next((result for result in results if result[1] >= 0), results[0])

    with ThreadPoolExecutor(threads - 1) as pool:
        yield sweep


@kernel
def _steps(
    law: Any,
    nodes: Nodes,
    layout: Layout,
    tape: Tape,
    record: Record,
    start: int,
    stop: int,
    shared: bool,
    first: int,
    last: int,
    first_kept: int,
    last_kept: int,
) -> tuple[int, int]:
    n = len(nodes.states)
    for k in range(start, stop):
        state, new = tape.states[k % 2], tape.states[1 - k % 2]
        size = evaluate(
            law, nodes, layout, state, tape.u[k], tape.y[k], k, shared, first, last, new
        )
        X = matrix(state, 0, layout.rows, layout.width)
        new_X = matrix(new, 0, layout.rows, layout.width)
        if record.slot[k] >= 0:
            data, later = record.data[record.slot[k]], new_X if tape.late else X
            for r in range(first_kept, last_kept):
                for c in range(n):
                    data[r, c] = X[record.nodes[r], c]
                for c in range(n, data.shape[1]):
                    data[r, c] = later[record.nodes[r], c]
        if not size <= tape.limit:
            for i in range(first, last):
                for c in range(n):
                    if not abs(new_X[i, c]) <= tape.limit:
                        return k, i
    return stop - 1, -1


@kernel
def _iterate_linear(M: Array, drive: Array, y: Array) -> None:
    for k in range(len(y) - 1):
        linear_source(M, y[k], drive[k], y[k + 1])
