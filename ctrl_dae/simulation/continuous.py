"""Integrate a network with a compiled Dormand-Prince 5(4) method, using SciPy's coefficients.

The state is the batch's, followed by that of the source if it is simulated. Every entry must meet
the tolerance, not only their mean. For estimates it is relative to their present size. For a law's
own states, many of which fade to zero, it is relative to the largest size that they have had,
and never finer than the rounding that they inherit from the signals.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import RK45

from .._checks import Array
from .._jit import compiled, kernel, large_kernel, scratch, summing_kernel, thin_kernel
from ..batch import Layout, evaluate
from ..laws.observer import Nodes
from ..source import linear_source
from .run import CEILING, RUNAWAY, Failure, Record, Run, diverged
from .stepping import SPAN, Solver, corners, owner, stiff

_STAGES = np.vstack([np.pad(RK45.A, ((0, 0), (0, 2))), np.append(RK45.B, 0)])
_TIMES, _ERROR, _DENSE = np.append(RK45.C, 1), np.array(RK45.E), np.array(RK45.P)
#: Numbers of state stepped between two returns to Python, where Ctrl-C is seen: about 50 ms.
CHUNK = 3_000_000


class Problem(NamedTuple):
    time: Array  # (T,), from 0
    drive: Array  # (T, ·): [u, d] if the source is simulated, else [u, y]
    source: Array  # its matrix M, or an empty one
    corners: NDArray[np.int64]
    rtol: float
    atol: float
    max_step: float
    floors: Array  # the least `size` of the last extras, relative to the estimate


class Work(NamedTuple):
    x: Array
    trial: Array
    slopes: Array  # (7, size)
    error: Array
    size: Array  # what each entry's tolerance is relative to
    lasting: Array  # 1 where `size` is kept, and 0 where it follows the entry
    y: Array  # (T, n), filled if the source is simulated


class Clock(NamedTuple):
    t: float
    step: float  # the length to try next
    sample: int  # the first that is not yet recorded
    corner: int  # the first that is not yet passed
    peak: float  # the largest signal so far
    runaway: int  # the entry that diverged, or −1


def simulate_continuous(
    run: Run, solver: Solver, record: Record, report: Callable[[int], object]
) -> tuple[Array, Failure | None]:
    """Fill `record` for measurements or a linear source; return y, and any failure."""
    batch, x = run.batch()
    time, n = run.time - run.time[0], run.net.model.nstates
    y = np.zeros((len(time), n)) if run.y is None else run.y
    if run.y is None:
        x = np.append(x, run.initial_source)
    drive = np.hstack([run.u, run.d if run.y is None else y])
    source = np.zeros((0, 0)) if run.matrix is None else run.matrix
    tolerances = (float(solver.rtol), float(solver.atol), batch.equations.max_step)
    floors = 1e-13 / solver.rtol * np.array(batch.equations.magnification)
    problem = Problem(time, drive, source, corners(time, drive, solver.rtol), *tolerances, floors)
    lasting = np.zeros(len(x))
    lasting[: batch.size] = 1
    batch.tables(lasting[: batch.size])[0][:, :n] = 0
    work = Work(x, x.copy(), np.zeros((7, len(x))), np.zeros(len(x)), np.abs(x), lasting, y)
    peak = max(np.abs(part).max(initial=0) for part in (drive, run.estimates, run.initial_source))
    clock = Clock(0.0, 1e-6 * time[-1], 0, 0, float(peak), -1)
    arguments = (batch.equations.kernels, batch.nodes, batch.layout, problem, work, record)
    cost = len(x) + batch.equations.shared_cost
    chunk, steps = min(max(1, CHUNK // (cost + 100)), solver.max_steps or CHUNK), 0
    while True:
        clock, steps = Clock(*compiled(_integrate)(*arguments, clock, chunk)), steps + chunk
        t = run.time[0] + clock.t
        if clock.runaway >= 0:
            return y, diverged(clock.sample, t, owner(batch, clock.runaway))
        if clock.sample == len(time):
            return y, None
        stalled = clock.t + clock.step == clock.t
        if stalled or solver.exhausted(steps, clock.t / time[-1], batch, time, cost):
            return y, stiff(clock.sample, t, owner(batch, int(work.error.argmax())), clock.step)
        report(clock.sample)


@kernel
def _integrate(
    law: Any,
    nodes: Nodes,
    layout: Layout,
    problem: Problem,
    work: Work,
    record: Record,
    clock: Clock,
    attempts: int,
) -> tuple[float, float, int, int, float, int]:
    """Return the clock as a plain tuple: numba crashes if Ctrl-C comes as it builds a named one."""
    t, step, sample, corner, peak, _ = clock
    time, x, trial, slopes = problem.time, work.x, work.trial, work.slopes
    n, simulated, drive = len(nodes.states), len(problem.source), scratch(problem.drive.shape[1])
    if sample == 0:
        _store(layout, problem, work, record, 0, 0.0, 0.0)
        sample = 1
    for attempt in range(attempts):
        if sample == len(time):
            break
        remaining = time[problem.corners[corner]] - t
        reach = min(step, problem.max_step, time[min(sample + SPAN, len(time)) - 1] - t)
        pieces = np.ceil(remaining / reach * (1 - 1e-12))
        h = remaining / pieces
        for s in range(1 if attempt else 0, 7):
            _combine(x, 1.0, h, _STAGES[s], slopes, trial)
            _derivative(
                law, nodes, layout, problem, t + _TIMES[s] * h, sample, drive, trial, slopes[s]
            )
        _combine(x, 0.0, h, _ERROR, slopes, work.error)
        error = _relative_error(problem, work)
        factor = min(5.0, max(0.2, 0.9 * error**-0.2))
        if error > 1:
            step = h * factor
            continue
        step = max(h * factor, step if factor > 1 else 0.0)
        end = time[problem.corners[corner]] if pieces == 1 else t + h
        for k in range(len(x) - simulated, len(x)):
            peak = max(peak, abs(trial[k]))
            if peak > CEILING:
                return end, step, sample, corner, peak, k
        for i in range(layout.rows):
            for k in range(i * layout.width, i * layout.width + n):
                if abs(trial[k]) > RUNAWAY * peak:
                    return end, step, sample, corner, peak, k
                for j in range(len(problem.floors)):
                    extra = np.uint64(k + layout.width - n * (len(problem.floors) - j))
                    work.size[extra] = max(work.size[extra], problem.floors[j] * abs(trial[k]))
        while sample < len(time) and time[sample] <= end:
            _store(layout, problem, work, record, sample, h, (time[sample] - t) / h)
            sample += 1
        t, corner = end, corner + (pieces == 1)
        for k in range(len(x)):
            x[k], slopes[0, k] = trial[k], slopes[6, k]
            work.size[k] = max(work.lasting[k] * work.size[k], abs(trial[k]))
    return t, step, sample, corner, peak, -1


@thin_kernel
def _derivative(
    law: Any,
    nodes: Nodes,
    layout: Layout,
    problem: Problem,
    t: float,
    sample: int,
    drive: Array,
    x: Array,
    slope: Array,
) -> None:
    """Evaluate at time `t`, which lies no earlier than the interval that ends at `sample`.

    `drive` receives the interpolated signals.
    """
    time, samples = problem.time, problem.drive
    while sample < len(time) - 1 and time[sample] < t:
        sample += 1
    fraction = (t - time[sample - 1]) / (time[sample] - time[sample - 1])
    for k in range(len(drive)):
        drive[k] = samples[sample - 1, k] + fraction * (samples[sample, k] - samples[sample - 1, k])
    n, at = len(nodes.states), len(x) - len(problem.source)
    y = x[at:] if len(problem.source) else drive[len(drive) - n :]
    linear_source(problem.source, y, drive, slope[at:])
    evaluate(law, nodes, layout, x, drive, y, 0, True, 0, layout.rows, slope)


@summing_kernel
def _combine(x: Array, keep: float, h: float, weights: Array, slopes: Array, out: Array) -> None:
    """out = keep x + h Σ weights slopes, three slopes at a pass."""
    for s in range(0, 7, 3):
        i, j = min(s + 1, 6), min(s + 2, 6)
        a, b, c = h * weights[s], h * weights[i] * (i > s), h * weights[j] * (j > i)
        first, second, third = slopes[s], slopes[i if b else s], slopes[j if c else s]
        if s == 0:
            for k in range(len(x)):
                out[k] = keep * x[k] + a * first[k] + b * second[k] + c * third[k]
        elif a:
            for k in range(len(x)):
                out[k] += a * first[k] + b * second[k] + c * third[k]


@large_kernel
def _relative_error(problem: Problem, work: Work) -> float:
    """Scale `work.error` by the tolerances and return its largest entry; NaN counts as huge."""
    error = work.error
    for k in range(len(error)):
        size = max(work.size[k], abs(work.trial[k]))
        ratio = abs(error[k]) / (problem.atol + problem.rtol * size)
        error[k] = ratio if ratio < CEILING else CEILING
    largest = 0
    for bits in error.view(np.int64):  # positive floats sort as their bits do, and faster
        largest = max(largest, bits)
    return np.int64(largest).view(np.float64)


@large_kernel
def _store(
    layout: Layout, problem: Problem, work: Work, record: Record, sample: int, h: float, at: float
) -> None:
    """Record `sample`, which lies the fraction `at` into a step of length `h`."""
    weights = scratch(7)
    for s in range(7):
        a, b, c, d = _DENSE[s, 0], _DENSE[s, 1], _DENSE[s, 2], _DENSE[s, 3]
        weights[s] = h * at * (a + at * (b + at * (c + at * d)))
    simulated = len(problem.source)
    for c in range(simulated):
        work.y[sample, c] = _interpolate(work, weights, len(work.x) - simulated + c)
    if record.slot[sample] >= 0:
        data = record.data[record.slot[sample]]
        for r in range(len(data)):
            for c in range(data.shape[1]):
                data[r, c] = _interpolate(work, weights, record.nodes[r] * layout.width + c)


@kernel
def _interpolate(work: Work, weights: Array, k: int) -> float:
    change, index = 0.0, np.uint64(k)
    for s in range(7):
        change += weights[s] * work.slopes[s, index]
    return work.x[index] + change
