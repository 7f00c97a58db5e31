"""Step a network through discrete time, on one thread or several."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._checks import CEILING, Array
from ...description.model import nonlinear_of
from ...engine.batch import Batch
from ...engine.delivery import PrivateRows
from ...engine.kernels import standard, thread_count
from ...engine.stepping import Part, RecordBuffer, Tables, Tape, steps
from ...errors import GUARD_PLANT, PLANT_FAILS
from ..experiment import Experiment, Outcome
from ..failure import absurd_limit, diverged, runaway_limit, warn_absurd
from ..faults import Faults

#: A thread needs this many numbers of state, and this many nodes, to outweigh the cost of handing
#: it work at every step. Both are empirical; the second is for long rows that are mostly idle.
PER_THREAD = 100_000
NODES_PER_THREAD = 8
#: The final state is kept, which can spare a second run, if it has at most this many numbers
#: (8 MiB) or is a tenth of the record.
SMALL_STATE = 2**20


class Limits(NamedTuple):
    """The sizes at which an estimate is absurd, and at which it has diverged."""

    absurd: float
    runaway: float

    @classmethod
    def of(cls, experiment: Experiment) -> Limits:
        """Return the limits that suit the signals of `experiment`."""
        if experiment.references is not None:  # the signals of a loop are not known beforehand
            return cls(CEILING, CEILING)
        states = [experiment.y, experiment.start["estimates"]]
        if experiment.truth is not None and experiment.truth is not experiment.y:
            states.append(experiment.truth)
        if nonlinear_of(experiment.net.model):  # which may move although all its signals are zero
            states.append(np.ones(1))
        runaway = runaway_limit(experiment.u, *states)
        absurd = absurd_limit(experiment.net, experiment.u, *states)
        return cls(min(absurd, runaway), runaway)


@dataclass
class Stepper:
    """A batch on its way through a run, for the simulator and for an MPI rank alike."""

    batch: Batch
    faults: Faults | None
    tape: Tape
    record: RecordBuffer
    limits: Limits
    pool: ThreadPoolExecutor | None = None
    threads: int = 1
    keeps_final: bool = False
    absurd: tuple[int, int] | None = None  # the first sample and node to pass each limit
    runaway: tuple[int, int] | None = None
    final: Array | None = None  # the kept nodes' whole rows at the last sample

    def spans(self, longest: float) -> Iterator[tuple[Batch, int, int]]:
        """Cut the samples into spans, each with the batch as its faults then make it."""
        length = len(self.tape.y)
        cuts = {0, max(length - self.keeps_final, 0), length}
        if self.faults:
            cuts |= {k for k in self.faults.changes() if k < length}
        for start, end in pairwise(sorted(cuts)):
            batch = self.faults.apply(self.batch, start) if self.faults else self.batch
            while start < end:
                most = min(max(batch.equations.pace.units // batch.count, 1), longest)
                stop = int(min(start + most, end))
                yield batch, start, stop
                start = stop

    def advance(self, batch: Batch, start: int, stop: int) -> None:
        """Record and step the samples from `start` to `stop`, or until the batch diverges."""
        last = len(self.tape.y) - 1
        if start == last and self.keeps_final:
            self._keep_final(last)
        while self.runaway is None and start < stop:
            limit = self.limits.runaway if self.absurd else self.limits.absurd
            sample, node = self._sweep(batch, start, stop, limit)
            start = sample + 1
            if node >= 0 and sample < last:
                if limit < self.limits.runaway:
                    self.absurd = (start, node)
                estimates = self.messages(start)[: batch.count, : batch.equations.size.n]
                within = np.abs(estimates).max(axis=1) <= self.limits.runaway
                if not within.all():
                    self.runaway = (start, int(within.argmin()))

    def messages(self, sample: int) -> Array:
        """View the messages of one of the latest samples, a row for each node."""
        states = self.tape.states
        return _message_tables(self.batch).split(states[sample % len(states)])[0]

    def _keep_final(self, last: int) -> None:
        kept = self.record.nodes
        private = self.tape.private
        if len(kept) * private.length <= max(SMALL_STATE, self.record.data.size // 10):
            fields = private.vector[self.batch.frame.sent :].reshape(self.batch.count, -1)
            self.final = np.hstack([self.messages(last)[kept], fields[kept]])

    def _sweep(self, batch: Batch, start: int, stop: int, limit: float) -> tuple[int, int]:
        """Call `steps`, on each thread, and for a few nodes at a time if one sample takes long.

        Each node's arithmetic is the same however the nodes are shared out.
        """
        tape = self.tape
        frame = batch.frame._replace(tables=_message_tables(batch))
        pace = batch.equations.pace
        changes = (tape.states, tape.private.vector)

        def step(part: Part) -> tuple[int, int]:
            bounds = np.array([part.start, part.stop], dtype=np.uint32)
            kept = tuple(self.record.nodes.searchsorted(bounds).tolist())
            arguments = (frame, tape, self.record, (start, stop), part, kept, limit)
            units = (stop - start) * (part.stop - part.start)
            left = (len(tape.y) - stop) * batch.count + batch.count - part.stop
            with pace.timing(units) if units else nullcontext():
                ahead = left / (units * self.threads) if units else 0
                return batch.run(steps, *arguments, ahead=ahead, changes=changes)

        if self.pool is None and (stop > start + 1 or pace.units >= batch.count):
            return step(Part(True, 0, batch.count))
        if frame.tables.identifiers or batch.equations.coupling:
            step(Part(True, 0, 0))
        results = []
        done = 0
        while done < batch.count:
            share = min(pace.units, -(-batch.count // self.threads))
            cuts = range(done, batch.count, share)[: self.threads]
            first, *rest = (Part(False, cut, min(cut + share, batch.count)) for cut in cuts)
            others = [self.pool.submit(step, part) for part in rest] if self.pool else []
            results += [step(first), *(other.result() for other in others)]
            done += share * self.threads
        return next((result for result in results if result[1] >= 0), results[0])


def _message_tables(batch: Batch) -> Tables:
    """Return the shapes in a row of `Tape.states`, which holds no private fields."""
    return batch.frame.tables._replace(width=batch.frame.sent)


def make_tape(batch: Batch, start: Mapping[str, Array], u: Array, y: Array, depth: int) -> Tape:
    """Return a tape at sample 0, where the batch's fields have their `start` values."""
    sent = batch.frame.sent
    length = batch.equations.row.length
    tables = _message_tables(batch)
    states = np.zeros((depth, tables.size))
    # The rows overlap: where each would have its message lie the private fields of those before.
    private = PrivateRows(np.zeros(sent + batch.count * (length - sent)), length - sent, length)
    messages, identifiers = tables.split(states[0])
    batch.begin(start, messages, private.vector[sent:].reshape(batch.count, -1), identifiers)
    return Tape(0, standard(u), standard(y), states, private)


def integrate(
    experiment: Experiment, record: RecordBuffer, report: Callable[[int], object], warn: bool
) -> Outcome:
    """Fill `record`, and `report` how many samples are done."""
    feedback = experiment.feedback  # it writes to u and y, which the tape shares
    batch = experiment.batch()
    tape = make_tape(batch, experiment.start, experiment.u, experiment.y, experiment.depth)
    threads = min(batch.size // PER_THREAD, batch.count // NODES_PER_THREAD)
    threads = min(threads, thread_count()) if threads > 1 else 1
    with ThreadPoolExecutor(threads - 1) if threads > 1 else nullcontext() as pool:
        limits = Limits.of(experiment)
        stepper = Stepper(batch, experiment.faults, tape, record, limits, pool, threads)
        stepper.keeps_final = not experiment.net.law.is_observer  # which needs only `parameters`
        for conditioned, start, stop in stepper.spans(1 if pool or feedback else np.inf):
            if feedback and not feedback(start, stepper.messages(start)):
                return make_outcome(replace(experiment, y=experiment.y[:start]), None, None)
            stepper.advance(conditioned, start, stop)
            if warn and stepper.absurd:
                sample, node = stepper.absurd
                warn_absurd(experiment.net, experiment.time[sample], node)
                warn = False
            if stepper.runaway:
                break
            report(stop)
    return make_outcome(experiment, stepper.runaway, stepper.final)


def make_outcome(
    experiment: Experiment, runaway: tuple[int, int] | None, final: Array | None
) -> Outcome:
    """Return the outcome of a run in which a node diverged, or the source did, or neither."""
    y = experiment.y
    if runaway:
        sample, node = runaway
        failure = diverged(sample, experiment.time[sample], node)
        if nonlinear_of(experiment.net.model):
            failure = failure._replace(what=PLANT_FAILS, remedy=GUARD_PLANT)
        return Outcome(y, failure)
    if len(y) < len(experiment.time):
        return Outcome(y, diverged(len(y), experiment.time[len(y)], None))
    return Outcome(y, None, final)
