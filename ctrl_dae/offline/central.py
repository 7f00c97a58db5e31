"""One filter over all the readings of a log: a node of `KalmanLaw` whose slots are all channels."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._checks import Array
from ..description.model import nonlinear_of, signals_of
from ..engine.batch import CALL_STACK, SCRATCH
from ..engine.kernels import Layout, Pace, length, padded, program, standard, view
from ..laws.kalman.build import completed
from ..laws.kalman.fusion import epoch_of
from ..laws.kalman.innovations import Innovations
from ..laws.kalman.inputs import earlier_effect
from ..laws.kalman.layout import GUESS, INFORMED, Belief, Message
from ..laws.kalman.local import ChannelTable, Local, Slots, fill_slots
from ..laws.kalman.predict import start_root
from ..network import ObserverNetwork, setting_of
from .log import CheckedLog, Verdicts
from .passes import BACKWARD, FORWARD, JUDGE, Record, Stretch, run_pass

#: The beliefs of one stretch hold at most so many numbers, 32 MB.
STRETCH = 2**22
#: The score of one stretch works on about so many numbers, 256 MB.
SCORED = 2**25
#: A start that is not stated has this many times the deviation of the default prior. That is ten
#: times what the true noises would give, if the guesses are 10,000 times too small.
DIFFUSE = 1e3
#: The passes of the filter that a fit is likely to take. It decides when to compile.
FIT_PASSES = 30
FILTER_FAILED = (
    "the filter overflowed, or the model gave NaN; check the units of the measurements and the "
    "inputs, and that initial_state and initial_std keep the model within its domain"
)


@dataclass
class SampleCount:
    """Tells `report` how many samples all passes have filtered, at a pace that Ctrl-C can stop."""

    report: Callable[[int], object]
    done: int = 0
    paces: defaultdict[int, Pace] = field(default_factory=lambda: defaultdict(Pace))  # by kind


def central_filter(net: ObserverNetwork, log: CheckedLog, progress: SampleCount) -> CentralFilter:
    """Return the filter with the network's own noises and prior."""
    equations = setting_of(net).equations
    kernels = equations.constants
    model = kernels.model
    size = completed(equations.size._replace(slots=log.y.shape[1]))
    if model.start_epoch == GUESS:  # as a node does, allow for what the first inputs may have done
        added = np.empty(size.states)
        with np.errstate(over="ignore"):
            earlier_effect(model.input_reach, model.vague, log.u[0], added)
        model = model._replace(start_std=np.sqrt(model.start_std**2 + added))
    return CentralFilter(net, Local(size, model, kernels.gate), kernels.channels, log, progress)


@dataclass(frozen=True)
class CentralFilter:
    """The constants of the filter, and the log that it runs on."""

    net: ObserverNetwork
    local: Local
    channels: ChannelTable
    log: CheckedLog
    progress: SampleCount

    @property
    def nonlinear(self) -> bool:
        return nonlinear_of(self.net.model) is not None

    def starting_at(self, states: Array) -> CentralFilter:
        """Return the filter with another first mean for the plant's states."""
        model = self.local.model
        model = model._replace(start=np.r_[states, model.start[len(states) :]])
        return replace(self, local=self.local._replace(model=model))

    def diffuse(self, width: float = DIFFUSE, added: Array | float = 0.0) -> CentralFilter:
        """Return the filter with a wider prior for the states that have no `initial_std`.

        That is `width` times the default prior, once it has gained the variances `added`.
        """
        model = self.local.model
        stated = signals_of(self.net.model).start_std
        free = model.start_std[: self.local.size.free]
        unstated = True if stated is None else np.isinf(stated)
        std = np.where(unstated, width * np.sqrt(free**2 + added), free)
        start_std = np.r_[std, model.start_std[len(free) :]]
        model = model._replace(start_std=start_std, vague=np.maximum(model.vague, start_std**2))
        return replace(self, local=self.local._replace(model=model))

    def trusting(self) -> Verdicts:
        """Return the verdicts without a gate, which only widen a default prior."""
        return replace(self, local=self.local._replace(gate=math.inf)).judged()

    def judged(self) -> Verdicts:
        """Return the law's verdicts. Its R is at least what a channel's resolution gives."""
        size = self.local.size
        present = self.log.present
        total = len(present)
        verdicts = Verdicts(
            present.astype(float), np.zeros((total, size.estimated)), np.zeros(total, bool)
        )
        if self.local.gate == math.inf and self.local.model.start_epoch != GUESS:
            return verdicts
        noise = self.channels.noise[: size.slots].copy()
        noise[:, 0] = np.maximum(noise[:, 0], self.log.quantisation)
        coarse = replace(self, channels=self.channels._replace(noise=noise))
        state = self._start(size.filter)
        epochs = np.empty(total)
        for part, stretch in self._stretches(verdicts):
            coarse._run(JUDGE, stretch, state, Record(epochs[part]))

        weight, added, jump = verdicts
        for t in np.flatnonzero(np.diff(np.maximum(epochs, INFORMED), prepend=INFORMED) > 0):
            began = int(epochs[t] - epoch_of(self.log.first_sample))
            jump[began] = True
            added[began], added[t] = added[t].copy(), added[began].copy()
            # The readings that were left out while the jump was in doubt were right.
            trusted = present[began:t] & ((weight[t] > 0) | ~present[t])
            weight[began:t][trusted & (weight[began:t] == 0)] = 1.0
        return verdicts

    def innovations(self, verdicts: Verdicts) -> tuple[Array, Array]:
        """Return each reading's innovation given all before it, and its variance, (T, channels).

        They are NaN for a reading that is missing or says nothing. If the filter fails, variances
        are infinite.
        """
        error, variance = np.empty((2, *verdicts.weight.shape))
        state = self._start(self.local.size.belief)
        for part, stretch in self._stretches(verdicts):
            record = Record(error=error[part], variance=variance[part])
            if self._run(FORWARD, stretch, state, record, FIT_PASSES) >= 0:
                variance[part] = math.inf
        return error, variance

    def recorded(self, verdicts: Verdicts, noises: int) -> Iterator[tuple[Stretch, Record]]:
        """Yield each stretch with the `innovations`, and all that the score of the noises needs."""
        size = self.local.size
        state = self._start(size.belief)
        used = size.estimated + np.count_nonzero(verdicts.weight, axis=1).max()
        numbers = length(Innovations, size) + 6 * used * (used + noises)
        for _, stretch in self._stretches(verdicts, SCORED // numbers):
            count = len(stretch.y)
            record = Record(
                error=np.empty((count, size.slots)),
                variance=np.empty((count, size.slots)),
                priors=np.empty((count, size.belief)),
                innovations=np.empty((count, length(Innovations, size))),
                slopes=np.empty((count, size.estimated + size.inputs, padded(size.states))),
            )
            if self._run(FORWARD, stretch, state, record, FIT_PASSES) >= 0:
                record.variance[:] = math.inf
            yield stretch, record

    def smoothed(self, verdicts: Verdicts) -> Iterator[tuple[slice, dict[str, Array]]]:
        """Yield the smoothed beliefs of each stretch, from the last, as fields of a message.

        Only the belief at the start of each stretch is stored, and the stretch is filtered again
        from there. So memory does not grow with the log times the square of the states.
        """
        size = self.local.size
        stretches = self._stretches(verdicts)
        error, variance = np.empty((2, stretches[0][0].stop, size.slots))
        record = Record(error=error, variance=variance)
        starts = [self._start(size.belief)]
        for _, stretch in stretches[:-1]:
            starts.append(starts[-1].copy())
            self._forward(stretch, starts[-1], record)

        layout = Layout(Message, size)
        names = [name for name, place in layout.slices.items() if place.start < size.belief]
        later = np.empty((0, size.belief))
        later_added: Array = np.empty((0, size.estimated))
        for (part, stretch), state in zip(stretches[::-1], starts[::-1], strict=True):
            count = len(stretch.y)
            beliefs = np.vstack([np.empty((count, size.belief)), later])
            added = np.vstack([stretch.added[1:], later_added])
            self._forward(stretch, state, record._replace(beliefs=beliefs))
            self._run(BACKWARD, stretch, state, Record(beliefs=beliefs, later_added=added))
            later = beliefs[:1]
            later_added = stretch.added[:1]
            fields = layout.unpack(beliefs[:count], names)
            fields["epoch"] = np.full((count, 1), INFORMED)
            samples = self.log.first_sample + np.arange(part.start, part.stop, dtype=float)
            fields["sample"] = samples[:, None]
            yield part, fields

    def _forward(self, stretch: Stretch, state: Array, record: Record) -> None:
        if (lost := self._run(FORWARD, stretch, state, record)) >= 0:
            raise ValueError(f"at t = {self.log.time[lost]:g}, {FILTER_FAILED}")

    def _start(self, numbers: int) -> Array:
        """Return a vector of so many `numbers` that starts with the first belief."""
        model = self.local.model
        state = np.zeros(numbers)
        belief = view(Belief, state, self.local.size)
        belief.mean[: self.local.size.states] = model.start
        belief.epoch[0] = model.start_epoch
        start_root(model.start_std, belief.root)
        return state

    def _stretches(self, verdicts: Verdicts, samples: int = 0) -> list[tuple[slice, Stretch]]:
        total = len(verdicts.weight)
        step = max(samples or STRETCH // self.local.size.belief, 1)
        parts = [slice(first, min(first + step, total)) for first in range(0, total, step)]
        rows = [self.log.u, self.log.y, verdicts.weight, verdicts.added]
        offset = self.log.first_sample
        return [
            (part, Stretch(part.start, offset, *(each[part] for each in rows))) for part in parts
        ]

    def _run(self, kind: int, log: Stretch, state: Array, out: Record, repeats: int = 0) -> int:
        """Run a pass, which changes `state` in place, and will be run so many `repeats` more."""
        size = self.local.size
        equations = setting_of(self.net).equations
        largest = max(4 * size.belief, size.padded_slots * size.estimated, equations.largest_field)
        stack = CALL_STACK + 8 * (
            SCRATCH * largest + equations.scratch + size.slots * size.channels
        )
        slots = np.empty(length(Slots, size))
        fill_slots(size, self.channels, np.arange(size.slots, dtype=np.int32), slots)
        run = program(run_pass, compilable=equations.compilable)
        constants = (kind, standard(self.local), slots, standard(log))
        total = len(out.later_added) if kind == BACKWARD else len(log.y)
        pace = self.progress.paces[kind]
        start = 0
        lost = -1
        while start < total:
            stop = min(start + pace.units, total)
            # Even a single use takes three passes: to judge, to filter and to smooth.
            ahead = ((repeats + 3) * len(self.log.y) - stop) / (stop - start)
            changes = (out.beliefs[total - stop : total - start] if kind == BACKWARD else state,)
            with pace.timing(stop - start):
                result = run(
                    *constants, (start, stop), state, out, ahead=ahead, stack=stack, changes=changes
                )
            lost = result if lost < 0 else lost
            self.progress.done += stop - start
            self.progress.report(self.progress.done)
            start = stop
        return lost
