"""Integrate a network with a compiled Runge-Kutta 5(4) pair (Dormand and Prince, 1980).

The coefficients are SciPy's, whose dense output is that of Shampine (1986). The step size is
controlled as in Hairer, Nørsett and Wanner (1993), section II.4.

The state is the batch's, followed by that of the source if it is simulated. Every entry must meet
the tolerance, not only their mean. For estimates it is relative to their present size. For a law's
own states, many of which decay to zero, it is relative to the largest size that they have had,
and never finer than the rounding that they inherit from the signals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import RK45

from ..._checks import CEILING, Array
from ...engine.batch import Batch
from ...engine.delivery import PrivateRows
from ...engine.kernels import kernel, large_kernel, scratch, standard, summing_kernel, unpin
from ...engine.stepping import Frame, Part, RecordBuffer, evaluate
from ..experiment import Experiment, Outcome
from ..failure import ABSURD, RUNAWAY, absurd_limit, diverged, peak, stiff, warn_absurd
from ..plant import linear_source
from .step_control import (
    FIRST_STEP,
    MAX_SAMPLES_PER_STEP,
    ROUNDOFF,
    STEP_OVERHEAD,
    IntegratorOptions,
    corners,
    longest_step,
    owner,
)

#: The method's stages. The last is evaluated at the new state, and is the first of the next step.
STAGES = 7
_WEIGHTS = np.vstack([np.pad(RK45.A, ((0, 0), (0, 2))), np.append(RK45.B, 0)])
_NODES = np.append(RK45.C, 1)
_ERROR_WEIGHTS = np.array(RK45.E)
_DENSE_OUTPUT = np.array(RK45.P)
#: The step-size controller's safety factor, and its limits on one change, within the usual ranges.
SAFETY = 0.9
MIN_FACTOR = 0.2
MAX_FACTOR = 5.0
#: Numbers of state stepped between two returns to Python, where Ctrl-C is seen: about 50 ms.
STEPPED_PER_CALL = 3_000_000


class Ode(NamedTuple):
    """The signals and the source that drive the network, and the tolerances."""

    time: Array  # (T,), from 0
    drive: Array  # (T, ·): [u, d] if the source is simulated, else [u, y]
    inputs: int  # the length of u
    source: Array  # its matrix M, or an empty one
    corners: NDArray[np.int64]
    rtol: float
    atol: float
    max_step: float
    noisy: NDArray[np.int64]  # where the fields that magnify rounding start in a row
    floors: Array  # their least `Workspace.size`, relative to the estimate


class Workspace(NamedTuple):
    """The arrays that the integration changes."""

    x: Array
    trial: Array
    slopes: Array  # (STAGES, size)
    error: Array
    size: Array  # what each entry's tolerance is relative to
    keeps_peak: Array  # 1 where `size` is the largest so far, and 0 where it follows the entry
    y: Array  # (T, n), filled if the source is simulated


class Progress(NamedTuple):
    """How far the integration has come."""

    t: float
    step: float  # the length to try next
    sample: int  # the first that is not yet recorded
    corner: int  # the first that is not yet passed
    peak: float  # the largest signal so far
    offender: int  # the entry that the next step would take past its limit, or −1


def integrate(
    experiment: Experiment,
    options: IntegratorOptions,
    record: RecordBuffer,
    report: Callable[[int], object],
    warn: bool,
) -> Outcome:
    """Fill `record` for measurements or a linear source, and `report` the samples done."""
    batch = experiment.batch()
    ode, work = _set_up(experiment, options, batch)
    duration = ode.time[-1]
    states = (experiment.start["estimates"], work.x[batch.size :], work.y)
    largest = max(peak(ode.drive), absurd_limit(experiment.net, experiment.u, *states) / ABSURD)
    progress = Progress(0.0, FIRST_STEP * duration, 0, 0, largest, -1)
    ratio = ABSURD if warn else RUNAWAY
    coupling = batch.equations.coupling
    cost = len(work.x) + (coupling.cost if coupling else 0)
    chunk = min(
        max(1, STEPPED_PER_CALL // (cost + STEP_OVERHEAD)), options.max_steps or STEPPED_PER_CALL
    )
    steps = 0
    while True:
        arguments = (batch.frame, ode, work, record, progress, ratio, chunk)
        batch.program(_advance).compile(arguments)
        ahead = steps / chunk * (duration / progress.t - 1) if progress.t else 0
        progress = Progress(*batch.run(_advance, *arguments, ahead=ahead))
        t = experiment.time[0] + progress.t
        if progress.offender < 0:
            steps += chunk
        else:
            node = owner(batch, progress.offender)
            if ratio == RUNAWAY or node is None:
                return Outcome(work.y, diverged(progress.sample, t + progress.step, node))
            warn_absurd(experiment.net, t + progress.step, node)
            ratio = RUNAWAY
        if progress.sample == len(ode.time):
            return Outcome(work.y)
        stalled = progress.t + progress.step == progress.t
        if stalled or options.exhausted(steps, progress.t / duration, batch, ode.time, cost):
            node = owner(batch, int(work.error.argmax()))
            return Outcome(work.y, stiff(progress.sample, t, node, progress.step))
        report(progress.sample)


def _set_up(
    experiment: Experiment, options: IntegratorOptions, batch: Batch
) -> tuple[Ode, Workspace]:
    time = experiment.time - experiment.time[0]
    n = experiment.net.model.nstates
    x = batch.initial_state(experiment.start)
    if experiment.plant is None:
        y = experiment.y
        drive = np.hstack([experiment.u, y])
        source: Array = np.zeros((0, 0))
    else:
        y = np.zeros((len(time), n))
        drive = experiment.plant.drive
        source = experiment.plant.matrix
        x = np.append(x, experiment.plant.initial)
    row = batch.equations.row
    orders = {name: spec.derivative for name, spec in row.fields.items() if spec.derivative}
    magnification = batch.equations.rate ** np.array([*orders.values()], float)
    ode = Ode(
        time,
        drive,
        batch.inputs,
        source,
        corners(time, drive, options.rtol),
        float(options.rtol),
        float(options.atol),
        longest_step(batch),
        noisy=np.array([row.slices[name].start for name in orders], dtype=np.int64),
        floors=ROUNDOFF / options.rtol * magnification,
    )
    keeps_peak = np.zeros(len(x))
    keeps_peak[: batch.size] = 1
    batch.tables(keeps_peak[: batch.size])[0][:, :n] = 0
    slopes = np.zeros((STAGES, len(x)))
    work = Workspace(x, x.copy(), slopes, np.zeros(len(x)), np.abs(x), keeps_peak, y)
    return standard(ode), standard(work)


@kernel
def _advance(
    frame: Frame,
    ode: Ode,
    work: Workspace,
    record: RecordBuffer,
    progress: Progress,
    ratio: float,
    attempts: int,
) -> tuple[float, float, int, int, float, int]:
    """Step until an estimate would be `ratio` times the largest signal, or `attempts` are used.

    Return the progress as a plain tuple: numba crashes if Ctrl-C comes as it builds a named one.
    """
    t, step, sample, corner, largest, _ = progress
    time = ode.time
    x = work.x
    trial = work.trial
    slopes = work.slopes
    n = unpin(frame.size).n
    width = frame.tables.width
    drive = scratch(ode.drive.shape[1])
    if sample == 0:
        _store(width, ode, work, record, sample, 0.0, 0.0)
        sample += 1
    for attempt in range(attempts):
        if sample == len(time):
            break
        # Divide the time up to the next corner into equal steps, with no extra one for rounding.
        remaining = time[ode.corners[corner]] - t
        horizon = time[min(sample + MAX_SAMPLES_PER_STEP, len(time)) - 1] - t
        pieces = np.ceil(remaining / min(step, ode.max_step, horizon) * (1 - 1e-12))
        h = remaining / pieces
        for s in range(1 if attempt else 0, STAGES):
            _combine(x, 1.0, h, _WEIGHTS[s], slopes, trial)
            _interpolate_drive(ode, t + _NODES[s] * h, sample, drive)
            _derivative(frame, ode, work, drive, slopes[s])
        _combine(x, 0.0, h, _ERROR_WEIGHTS, slopes, work.error)
        error = _relative_error(ode, work)
        factor = min(MAX_FACTOR, max(MIN_FACTOR, SAFETY * error ** (-1 / 5)))
        if error > 1:
            step = h * factor
            continue
        step = max(h * factor, step if factor > 1 else 0.0)
        end = time[ode.corners[corner]] if pieces == 1 else t + h
        for k in range(len(x) - len(ode.source), len(x)):
            largest = max(largest, abs(trial[k]))
            if largest > CEILING:
                return t, h, sample, corner, largest, k
        for i in range(frame.tables.rows):
            for k in range(i * width, i * width + n):
                if abs(trial[k]) > ratio * largest:
                    return t, h, sample, corner, largest, k
                for j in range(len(ode.floors)):
                    entry = np.uint64(k + ode.noisy[j])
                    work.size[entry] = max(work.size[entry], ode.floors[j] * abs(trial[k]))
        while sample < len(time) and time[sample] <= end:
            _store(width, ode, work, record, sample, h, (time[sample] - t) / h)
            sample += 1
        t = end
        corner += pieces == 1
        for k in range(len(x)):
            x[k] = trial[k]
            slopes[0, k] = slopes[STAGES - 1, k]
            work.size[k] = max(work.keeps_peak[k] * work.size[k], abs(trial[k]))
    return t, step, sample, corner, largest, -1


@kernel
def _interpolate_drive(ode: Ode, t: float, sample: int, drive: Array) -> None:
    """Write the signals at time `t`, no earlier than the interval that ends at `sample`."""
    time = ode.time
    while sample < len(time) - 1 and time[sample] < t:
        sample += 1
    fraction = (t - time[sample - 1]) / (time[sample] - time[sample - 1])
    for k in range(len(drive)):
        before = ode.drive[sample - 1, k]
        drive[k] = before + fraction * (ode.drive[sample, k] - before)


@kernel
def _derivative(frame: Frame, ode: Ode, work: Workspace, drive: Array, slope: Array) -> None:
    """Evaluate the source, if it is simulated, and the network, at `work.trial`."""
    x = work.trial
    u = drive[: ode.inputs]
    source_start = len(slope) - len(ode.source)
    y = x[source_start:] if len(ode.source) else drive[ode.inputs :]
    linear_source(ode.source, y, drive, slope[source_start:])
    private = PrivateRows(x, frame.tables.width, frame.tables.width)
    everything = Part(True, 0, frame.tables.rows)
    evaluate(frame, work.slopes, private, x, u, y, 0, everything, np.inf, slope)


@summing_kernel
def _combine(x: Array, keep: float, h: float, weights: Array, slopes: Array, out: Array) -> None:
    """out = keep x + h Σ weights slopes, three slopes at a pass. Unweighted slopes are not read."""
    for s in range(0, STAGES, 3):
        i = min(s + 1, STAGES - 1)
        j = min(s + 2, STAGES - 1)
        a = h * weights[s]
        b = h * weights[i] * (i > s)
        c = h * weights[j] * (j > i)
        first = slopes[s]
        second = slopes[i if b else s]
        third = slopes[j if c else s]
        if s == 0:
            for k in range(len(x)):
                out[k] = keep * x[k] + a * first[k] + b * second[k] + c * third[k]
        elif a:
            for k in range(len(x)):
                out[k] += a * first[k] + b * second[k] + c * third[k]


@large_kernel
def _relative_error(ode: Ode, work: Workspace) -> float:
    """Scale `work.error` by the tolerances and return its largest entry; NaN counts as huge."""
    error = work.error
    for k in range(len(error)):
        size = max(work.size[k], abs(work.trial[k]))
        ratio = abs(error[k]) / (ode.atol + ode.rtol * size)
        error[k] = ratio if ratio < CEILING else CEILING
    largest = 0
    for bits in error.view(np.int64):  # positive floats sort as their bits do, and faster
        largest = max(largest, bits)
    return np.int64(largest).view(np.float64)


@large_kernel
def _store(
    width: int, ode: Ode, work: Workspace, record: RecordBuffer, sample: int, h: float, at: float
) -> None:
    """Record `sample`, which lies the fraction `at` into a step of length `h`."""
    weights = scratch(STAGES)
    for s in range(STAGES):
        P = _DENSE_OUTPUT[s]
        weights[s] = h * at * (P[0] + at * (P[1] + at * (P[2] + at * P[3])))
    simulated = len(ode.source)
    for c in range(simulated):
        work.y[sample, c] = _interpolate(work, weights, len(work.x) - simulated + c)
    if record.slot[sample] >= 0:
        data = record.data[record.slot[sample]]
        for r in range(len(data)):
            for c in range(data.shape[1]):
                entry = record.nodes[r] * width + record.columns[c]
                data[r, c] = _interpolate(work, weights, entry)


@kernel
def _interpolate(work: Workspace, weights: Array, k: int) -> float:
    index = np.uint64(k)  # unsigned, so that numba does not test it for wrapping around
    change = 0.0
    for s in range(STAGES):
        change += weights[s] * work.slopes[s, index]
    return work.x[index] + change
