"""Integrate with one of SciPy's solvers: for a nonlinear source, or for a stiff network."""

from collections.abc import Callable

import numpy as np
from scipy import integrate

from .._checks import Array
from .run import CEILING, Failure, Record, Run, diverged, runaway_limit
from .stepping import IMPLICIT, SPAN, Solver, corners, owner, stiff

#: The most states for an implicit solver, which factors a dense Jacobian again and again.
MAX_IMPLICIT = 3000
#: What one step in Python costs, in the units of `Solver.exhausted`.
STEP_COST = 20_000


def simulate_general(
    run: Run, solver: Solver, record: Record, report: Callable[[int], object]
) -> tuple[Array, Failure | None]:
    """Fill `record`; return the source's trajectory, and the reason if the run stopped early."""
    batch, x = run.batch()
    time, source, size = run.time, run.source, batch.size
    n, p = run.net.model.nstates, run.net.model.ninputs
    if solver.method in IMPLICIT and size > MAX_IMPLICIT:
        raise ValueError(
            f"method={solver.method!r} needs a dense Jacobian of {size:,} × {size:,}, and the "
            f"limit is {MAX_IMPLICIT:,} states; leave method out, or simulate fewer nodes"
        )
    y = np.zeros((len(time), n)) if run.y is None else run.y
    drive = np.hstack([run.u, y if source is None else run.d])
    if source is not None:
        x = np.append(x, run.initial_source)

    def derivative(t: float, x: Array) -> Array:
        k = min(max(int(np.searchsorted(time, t)), 1), len(time) - 1)
        now = drive[k - 1] + (t - time[k - 1]) / (time[k] - time[k - 1]) * (drive[k] - drive[k - 1])
        x = np.array(x)
        slope = batch.evaluate(x, now[:p], now[p:] if source is None else x[size:])
        if source is not None:
            own = source.ninputs or 0
            slope[size:] = source.dynamics(t, x[size:], now[:own])
            slope[size:] += now[own:] if own < len(now) else 0
        return slope

    def store(sample: int, x: Array) -> None:
        if source is not None:
            y[sample] = x[size:]
        if record.slot[sample] >= 0:
            rows = batch.tables(x[:size])[0]
            record.data[record.slot[sample]] = rows[record.nodes, : record.data.shape[2]]

    store(0, x)
    sample, steps, step = 1, 0, None
    limit = runaway_limit(drive, run.estimates)
    for corner in corners(time, drive, solver.rtol) if len(time) > 1 else ():
        start, stop = time[sample - 1], time[corner]
        if not np.isfinite(slope := derivative(start, x)).all():
            return y, diverged(sample, start, owner(batch, int(np.isfinite(slope).argmin())))
        longest = min(SPAN * np.diff(time[sample - 1 : corner + 1]).max(), batch.equations.max_step)
        options = {"rtol": solver.rtol, "atol": solver.atol, "max_step": longest}
        options["first_step"] = step and min(2 * step, stop - start)
        if solver.method == "LSODA":  # it starts explicitly, and gives up if that step is too long
            options["first_step"] = min(1e-6 * longest, 1 / np.abs(batch.nodes.H).max())
        ode = getattr(integrate, solver.method or "RK45")(derivative, start, x, stop, **options)
        while ode.status == "running":
            before = x
            with np.errstate(all="ignore"):
                ode.step()
            x, steps, step = ode.y.copy(), steps + 1, ode.step_size
            if not np.abs(x[size:]).max(initial=0) < CEILING:
                return y, diverged(sample, ode.t, None)
            limit = max(limit, runaway_limit(x[size:]))
            wild = ~(np.abs(batch.tables(x[:size])[0][:, :n]).max(axis=1) <= limit)
            if wild.any():
                return y, diverged(sample, ode.t, int(wild.argmax()))
            done, cost = (ode.t - time[0]) / np.ptp(time), STEP_COST + size
            if ode.status == "failed" or solver.exhausted(steps, done, batch, time, cost):
                rate = np.abs(derivative(ode.t, x)) / (solver.atol + np.abs(before))
                return y, stiff(sample, ode.t, owner(batch, int(rate.argmax())), step or 0.0)
            while sample <= corner and time[sample] <= ode.t:
                store(sample, x if time[sample] == ode.t else ode.dense_output()(time[sample]))
                sample += 1
            report(sample)
    return y, None
