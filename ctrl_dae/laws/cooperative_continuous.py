"""The cooperative law in continuous time, with κ the law's `rate`.

A node that hears the source passes φ = [y; u] through κ² / (s + κ)², which yields φf and its
derivatives without differentiating y, and fits Θ to yf' ≈ Θ φf. It sends itself the message

    y,   Θ,   c = yf' − Θ φf + 2 s / κ,   s = yf'' − Θ φf',

the residual, advanced by the filter's lag, and its slope. Every node relaxes to the average of the
messages that it hears (a bar):

    Θi' = κ (Θ̄ − Θi),   si' = κ (s̄ − si),   ci' = κ (c̄ − ci) + si,
    xi' = Hi (xi − zi) + Θi ηi + ci.

The slope cancels the lag of every hop, so a disturbance that is a ramp leaves no error.
"""

from typing import NamedTuple

from .._checks import Array
from .._jit import kernel, large_kernel, matrix, scratch
from .base import Equations
from .observer import Nodes, average, observe, predict, sizes, stack
from .regression import LONG_RUN, absorb, fit, regression, regression_size

#: The filters start at zero, wherever y does. The residual is used after the first of these many
#: time constants; the regression, which would remember the transient, when it is below rounding.
RESIDUAL_DELAY, REGRESSION_DELAY = 20.0, 40.0


def equations(
    n: int, p: int, memory: float, a_bound: float, b_bound: float, rate: float
) -> Equations:
    """Describe the law's states."""
    return Equations(
        ContinuousKernels(memory, a_bound, b_bound, rate),
        extras={"offset": n, "slope": n},
        shares_model=True,
        identifier=regression_size(n, n + p) + 1 + 2 * (n + p),
        max_step=2 / rate,
    )


class ContinuousKernels(NamedTuple):
    memory: float
    a_bound: float
    b_bound: float
    rate: float

    def prepare(
        self, nodes: Nodes, X: Array, Z: Array, u: Array, y: Array, step: int, new: Array
    ) -> None:
        """Leave each identifier's message in `nodes.signals`."""
        for g in range(len(Z)):
            identify(self, nodes, Z[g], u, y, nodes.signals[g], new[g])

    def update(
        self, nodes: Nodes, i: int, X: Array, u: Array, y: Array, step: int, new: Array
    ) -> None:
        n, q = sizes(nodes)
        c, row = n + n * q, X[i]
        s, end = c + n, c + 2 * n
        mean, eta = scratch(end), scratch(q)
        average(nodes, i, X, nodes.signals[nodes.slot[i]], True, step, mean)
        stack(nodes, mean, u, eta)
        for k in range(n, end):
            mean[k] = self.rate * (mean[k] - row[k])
        observe(nodes, i, row, matrix(row, n, n, q), eta, mean)
        for k in range(n):
            mean[k] += row[c + k]
            mean[c + k] += row[s + k]
        for k in range(end):
            new[k] = mean[k]


@kernel
def fade_in(time: float) -> float:
    """Rise smoothly from 0 to 1 over four time constants, so that integrators meet no jump."""
    x = min(max(time / 4, 0.0), 1.0)
    return x**3 * (10 - 15 * x + 6 * x**2)


@large_kernel
def identify(
    law: ContinuousKernels,
    nodes: Nodes,
    row: Array,
    u: Array,
    y: Array,
    message: Array,
    change: Array,
) -> None:
    """Write the identifier's `message`, and the derivative of its `row` to `change`."""
    (n, q), rate = sizes(nodes), law.rate
    now, new = regression(row, n, q), regression(change, n, q)
    age, filtered, speed = now.rest[0], now.rest[1 : 1 + q], now.rest[1 + q :]
    new.rest[0] = 1 - age / (LONG_RUN * law.memory)

    phi, v, acceleration = scratch(q), scratch(q + n), new.rest[1 + q :]
    stack(nodes, y, u, phi)
    for k in range(q):
        new.rest[1 + k] = speed[k]
        acceleration[k] = rate * (rate * (phi[k] - filtered[k]) - 2 * speed[k])
        v[k] = filtered[k]
    for r in range(n):
        v[q + r] = speed[r]
        for k in range(q):
            v[q + r] -= nodes.nominal[r, k] * filtered[k]

    learning = fade_in(rate * age - REGRESSION_DELAY)
    span = max(age - REGRESSION_DELAY / rate, 0.0) + 1 / rate
    window = min(span, law.memory)
    absorb(now, v, learning / window, learning / span, False, new)
    for k in range(q + n):  # until then, the mean follows the samples
        new.mean[k] += (1 - learning) * rate * (v[k] - now.mean[k])
    fit(now, v, now.theta, rate * window, law.a_bound, law.b_bound, new)

    c, theta, trust = n + n * q, matrix(message, n, n, q), fade_in(rate * age - RESIDUAL_DELAY)
    for r in range(n):
        for k in range(q):
            theta[r, k] = now.theta[r, k]
            new.theta[r, k] = learning * rate * (new.theta[r, k] - theta[r, k])
            new.anchor[r, k] = learning * rate * (new.anchor[r, k] - now.anchor[r, k])
        slope = acceleration[r] - predict(nodes, theta, speed, r)
        residual = speed[r] - predict(nodes, theta, filtered, r) + 2 * slope / rate
        message[r], message[c + r], message[c + n + r] = y[r], trust * residual, trust * slope
