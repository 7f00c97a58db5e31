"""The cooperative law in discrete time.

A node that hears the source fits Θ and an offset b to the last transition. It splits the error
e = y − Θ [y⁻; u⁻] − b, channel by channel, into a slow level and a remainder r, and sends itself
the message that the source would send if it were a node:

    y,   Θ,   c = b + e,   r = e − level,   ρ = lag-one correlation of r.

Every node averages the messages that it hears (a bar) and moves the residual one step ahead:

    Θi = Θ̄,   ρi = ρ̄,   ri = ρ̄ r̄,   ci = c̄ − r̄ + ri,   xi⁺ = Hi (xi − zi) + Θi ηi + ci.

So a slow disturbance is carried along, and a white one, with no level and ρ near 0, is dropped.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._jit import kernel, matrix, scratch
from .base import Equations
from .observer import Nodes, average, is_lost, observe, predict, sizes, stack
from .regression import LONG_RUN, RESOLUTION, REST, absorb, fit, regression, regression_size

#: Forgotten in a sample at rest: as little as a root finder can still see.
FADE = 1e-11
#: The level is smoothed over this many samples: enough to average noise, too few to lag much.
SMOOTHING = 4.0


def equations(n: int, p: int, memory: float, a_bound: float, b_bound: float) -> Equations:
    """Describe the law's states."""
    return Equations(
        DiscreteKernels(memory, a_bound, b_bound),
        extras={"offset": n, "residual": n, "correlation": n},
        shares_model=True,
        identifier=regression_size(n, n + p) + 2 + (n + p) + 7 * n,
    )


class History(NamedTuple):
    """Views of what an identifier keeps beside its regression."""

    age: Array  # (1,) transitions seen, saturating
    gap: Array  # (1,) 1 if a channel of the last y was missing
    phi: Array  # the last [y; u]
    trend: Array  # (n, 4): the smoothed e, that of a sample before, and two moments for β
    remainder: Array  # (n, 3): r, and two moments for ρ


@kernel
def history(rest: Array, n: int, q: int) -> History:
    trend, remainder = matrix(rest, 2 + q, n, 4), matrix(rest, 2 + q + 4 * n, n, 3)
    return History(rest, rest[1:], rest[2 : 2 + q], trend, remainder)


class DiscreteKernels(NamedTuple):
    memory: float
    a_bound: float
    b_bound: float

    def prepare(
        self, nodes: Nodes, g: int, X: Array, Z: Array, u: Array, y: Array, step: int, new_Z: Array
    ) -> None:
        """Learn from y, NaN where it is missing; leave the message, then whether y was heard."""
        (n, q), row, new_row, message = sizes(nodes), Z[g], new_Z[g], nodes.signals[g]
        lossy = len(nodes.source_loss) > 0
        lost = lossy and is_lost(nodes.source_loss[g], nodes.source_stream[g], step)
        for r in range(n):
            message[r] = np.nan if lost else y[r]
        for k in range(len(row)):
            new_row[k] = row[k]
        now, new = regression(row, n, q), regression(new_row, n, q)
        past, present = history(now.rest, n, q), history(new.rest, n, q)

        # Errors are taken only after a whole reading: predictions in its place would feed back.
        v, heard, whole = scratch(q + n), 0, past.gap[0] < 0.5
        for k in range(q):
            v[k] = past.phi[k]
        for r in range(n):
            heard += not np.isnan(message[r])
            v[q + r] = message[r]
            for k in range(q):
                v[q + r] -= nodes.nominal[r, k] * past.phi[k]
        # The first step has no past. What it absorbs is unused, and the next sample replaces it.
        age, started = max(1.0, past.age[0]), past.age[0] > 0.5
        samples, complete = min(age, self.memory), whole and heard == n
        present.age[0] += (1 - past.age[0] / (LONG_RUN * self.memory)) * (complete or not started)
        if complete:
            absorb(now, v, 1 / samples, 1 / age, True, new)
            fit(new, v, now.theta, samples, FADE, True, self.a_bound, self.b_bound, new)

        c, theta = n + n * q, matrix(message, n, n, q)
        for r in range(n):
            offset = new.mean[q + r]
            for k in range(q):
                theta[r, k] = new.theta[r, k]
                offset -= theta[r, k] * new.mean[k]
            offset *= present.age[0] > 1.5
            expected = predict(nodes, theta, past.phi, r) + offset
            measured = not np.isnan(message[r])
            error = (message[r] - expected) * started
            gain = 1 / samples if measured and whole else 0.0
            rounding = (RESOLUTION * expected) ** 2
            level = slow_level(present.trend[r], error, gain, rounding)
            rho = correlation(present.remainder[r], error - level, gain, rounding)
            remainder = present.remainder[r, 0]
            message[c + r] = offset + level + remainder
            message[c + n + r], message[c + 2 * n + r] = remainder, rho
            present.phi[r] = message[r] if measured else past.phi[r]
        for k in range(n, q):
            present.phi[k] = u[k - n]
        message[c + 3 * n], present.gap[0] = heard, heard < n

    def update(
        self, nodes: Nodes, i: int, X: Array, u: Array, y: Array, step: int, new: Array
    ) -> None:
        n, q = sizes(nodes)
        c = n + n * q
        r, rho, end = c + n, c + 2 * n, c + 3 * n
        mean, eta, source = scratch(end), scratch(q), nodes.signals[nodes.slot[i]]
        average(nodes, i, X, source, source[end] > 0, step, mean)
        stack(nodes, mean, u, eta)
        observe(nodes, i, X[i], matrix(mean, n, n, q), eta, new)
        for k in range(n):
            mean[c + k] -= (1 - mean[rho + k]) * mean[r + k]
            mean[r + k] *= mean[rho + k]
            new[k] += mean[c + k]
        for k in range(n, end):
            new[k] = mean[k]


@kernel
def slow_level(state: Array, error: float, gain: float, rounding: float) -> float:
    """Return the smoothed error s, shrunk by how well s foretold the error two samples later.

    Two samples, because measurement noise enters two successive errors. A `gain` of 0 means that
    no error was observed.
    """
    last, earlier = state[0], state[1]
    if gain > 0:
        state[0] += (error - last) / SMOOTHING
        state[2] += gain * (error * earlier - state[2])
        state[3] += gain * (earlier**2 - state[3])
    state[1] = last
    beta = min(max(state[2] / state[3], 0.0), 1.0) if state[3] > rounding else 0.0
    return beta**2 * (state[0] + last) / 2


@kernel
def correlation(state: Array, remainder: float, gain: float, rounding: float) -> float:
    """Return ρ, and keep the `remainder`, or its prediction if `gain` is 0, in ``state[0]``."""
    last, moving = state[0], 1.0
    if gain > 0:
        power = (remainder**2 + last**2) / 2  # which keeps |ρ| ≤ 1
        state[1] += gain * (remainder * last - state[1])
        state[2] += gain * (power - state[2])
        moving = min(power / state[2] / REST, 1.0) if state[2] > rounding else 0.0
    rho = moving * state[1] / state[2] if state[2] > rounding else 0.0
    state[0] = remainder if gain > 0 else rho * last
    return rho
