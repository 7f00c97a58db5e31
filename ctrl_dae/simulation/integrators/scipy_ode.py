"""Integrate with one of SciPy's solvers: for a nonlinear source, or for a stiff network.

The state is the batch's, followed by that of the source if it is simulated. The solver is started
again at each corner of the signals, so that no step crosses one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.integrate

from ..._checks import CEILING, Array
from ...engine.stepping import RecordBuffer
from ...network import setting_of
from ..experiment import Experiment, Outcome
from ..failure import ABSURD, absurd_limit, diverged, peak, runaway_limit, stiff, warn_absurd
from .step_control import (
    FIRST_STEP,
    IMPLICIT,
    MAX_SAMPLES_PER_STEP,
    IntegratorOptions,
    corners,
    longest_step,
    owner,
)

#: The most states for an implicit solver. Its dense Jacobian then takes 72 MB, and about a second
#: each time it is factored.
MAX_IMPLICIT = 3000
#: Python's overhead for one step, as a number of states that take as long to step. Empirical.
STEP_COST = 20_000


def integrate(
    experiment: Experiment,
    options: IntegratorOptions,
    record: RecordBuffer,
    report: Callable[[int], object],
    warn: bool,
) -> Outcome:
    """Fill `record`, and `report` how many samples are done."""
    system = _CoupledSystem(experiment, record)
    batch = system.batch
    if options.method in IMPLICIT and batch.size > MAX_IMPLICIT:
        raise ValueError(
            f"method={options.method!r} needs a dense Jacobian of {batch.size:,} × {batch.size:,}, "
            f"and the limit is {MAX_IMPLICIT:,} states; leave method out, or simulate fewer nodes"
        )
    net = experiment.net
    time = experiment.time
    estimates = experiment.start["estimates"]
    runaway = runaway_limit(system.drive, estimates)
    absurd = max(ABSURD * peak(system.drive), absurd_limit(net, experiment.u, estimates))
    x = system.initial
    system.store(0, x)
    sample = 1  # the first that is not yet recorded
    steps = 0
    step = None  # the length of the latest
    for corner in corners(time, system.drive, options.rtol) if len(time) > 1 else ():
        finite = np.isfinite(system.derivative(time[sample - 1], x))
        if not finite.all():
            node = owner(batch, int(finite.argmin()))
            return Outcome(system.y, diverged(sample, time[sample - 1], node))
        solver = system.solver(options, time[sample - 1 : corner + 1], x, step)
        while solver.status == "running":
            before = x
            with np.errstate(all="ignore"):
                solver.step()
            x = solver.y.copy()
            steps += 1
            step = solver.step_size
            source = x[batch.size :]
            if not np.abs(source).max(initial=0) < CEILING:
                return Outcome(system.y, diverged(sample, solver.t, None))
            runaway = max(runaway, runaway_limit(source))
            absurd = max(absurd, ABSURD * peak(source))
            sizes = np.abs(system.rows(x)[:, : net.model.nstates]).max(axis=1)
            within = sizes <= runaway
            if not within.all():
                return Outcome(system.y, diverged(sample, solver.t, int(within.argmin())))
            if warn and sizes.max() > absurd:
                warn_absurd(net, solver.t, int(sizes.argmax()))
                warn = False
            done = (solver.t - time[0]) / np.ptp(time)
            cost = STEP_COST + batch.size
            if solver.status == "failed" or options.exhausted(steps, done, batch, time, cost):
                rate = np.abs(system.derivative(solver.t, x)) / (options.atol + np.abs(before))
                node = owner(batch, int(rate.argmax()))
                return Outcome(system.y, stiff(sample, solver.t, node, step or 0.0))
            while sample <= corner and time[sample] <= solver.t:
                exact = time[sample] == solver.t
                system.store(sample, x if exact else solver.dense_output()(time[sample]))
                sample += 1
            report(sample)
    return Outcome(system.y)


class _CoupledSystem:
    """The network and its source, as one differential equation."""

    def __init__(self, experiment: Experiment, record: RecordBuffer) -> None:
        self.experiment = experiment
        self.record = record
        self.batch = experiment.batch()
        self.initial = self.batch.initial_state(experiment.start)
        self.plant = experiment.plant
        if self.plant is None:
            self.y = experiment.y
            self.drive = np.hstack([experiment.u, experiment.y])
        else:
            self.y = np.zeros((len(experiment.time), experiment.net.model.nstates))
            self.drive = self.plant.drive
            self.initial = np.append(self.initial, self.plant.initial)

    def derivative(self, t: float, x: Array) -> Array:
        """Return ẋ, with the signals interpolated linearly."""
        time = self.experiment.time
        k = min(max(int(np.searchsorted(time, t)), 1), len(time) - 1)
        fraction = (t - time[k - 1]) / (time[k] - time[k - 1])
        drive = self.drive[k - 1] + fraction * (self.drive[k] - self.drive[k - 1])
        u = drive[: self.batch.inputs]
        if self.plant is None:
            return self.batch.evaluate(x, u, drive[self.batch.inputs :])
        source = np.array(x[self.batch.size :])
        network = self.batch.evaluate(x[: self.batch.size], u, source)
        return np.append(network, self.plant.dynamics(t, source, drive))

    def solver(self, options: IntegratorOptions, time: Array, x: Array, step: float | None) -> Any:
        """Return a solver that goes from `x` across `time`, given the latest `step`."""
        longest = min(MAX_SAMPLES_PER_STEP * np.diff(time).max(), longest_step(self.batch))
        first = step and min(2 * step, time[-1] - time[0])
        if options.method == "LSODA":  # it starts explicitly, and gives up if that step is too long
            fastest = np.abs(setting_of(self.experiment.net).observers).max()
            first = min(FIRST_STEP * longest, 1 / fastest)
        return getattr(scipy.integrate, options.method or "RK45")(
            self.derivative,
            time[0],
            x,
            time[-1],
            rtol=options.rtol,
            atol=options.atol,
            max_step=longest,
            first_step=first,
        )

    def rows(self, x: Array) -> Array:
        """View the nodes' rows in `x`."""
        return self.batch.tables(x[: self.batch.size])[0]

    def store(self, sample: int, x: Array) -> None:
        """Record `x` as the state at `sample`."""
        if self.plant is not None:
            self.y[sample] = x[self.batch.size :]
        record = self.record
        if record.slot[sample] >= 0:
            record.data[record.slot[sample]] = self.rows(x)[record.nodes][:, record.columns]
