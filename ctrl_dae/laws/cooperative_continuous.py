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

import math
from typing import NamedTuple

from .._checks import Array
from .._jit import kernel, matrix, scratch
from .base import Equations
from .observer import Nodes, average, observe, predict, sizes, stack
from .regression import LONG_RUN, absorb, fit, regression, regression_size

#: The filters start at zero, wherever y does. The residual is used after the first of these many
#: time constants; the regression, which would remember the transient, when it is below rounding.
RESIDUAL_DELAY, REGRESSION_DELAY = 20.0, 40.0
#: Forgotten in a time constant at rest: too little for integrators, and enough for root finders.
FADE = 2e-7


def equations(
    n: int, p: int, memory: float, a_bound: float, b_bound: float, rate: float
) -> Equations:
    """Describe the law's states."""
    return Equations(
        ContinuousKernels(memory, a_bound, b_bound, rate),
        extras={"offset": n, "slope": n},
        shares_model=True,
        identifier=regression_size(n, n + p) + 2 + 2 * (n + p),
        max_step=2 / rate,
        magnification=(rate, rate**2),
    )


class ContinuousKernels(NamedTuple):
    memory: float
    a_bound: float
    b_bound: float
    rate: float

    def prepare(
        self, nodes: Nodes, g: int, X: Array, Z: Array, u: Array, y: Array, step: int, new_Z: Array
    ) -> None:
        """Leave identifier g's message, and the derivative of its row."""
        (n, q), rate, message = sizes(nodes), self.rate, nodes.signals[g]
        now, new = regression(Z[g], n, q), regression(new_Z[g], n, q)
        warmth, age = now.rest[0], now.rest[1]
        filtered, lead = now.rest[2 : 2 + q], now.rest[2 + q :]  # φf and φf' / κ

        # Both clocks saturate, so that the network has equilibria.
        elapsed = -10 * math.log(max(1 - warmth, 1e-9))
        trust, learning = fade_in(elapsed - RESIDUAL_DELAY), fade_in(elapsed - REGRESSION_DELAY)
        new.rest[0], new.rest[1] = rate / 10 * (1 - warmth), 1 - age / (LONG_RUN * self.memory)

        phi, v, speed, lead_change = scratch(q), scratch(q + n), new.rest[2:], new.rest[2 + q :]
        stack(nodes, y, u, phi)
        for k in range(q):
            speed[k] = rate * lead[k]
            lead_change[k] = rate * (phi[k] - filtered[k] - 2 * lead[k])
            v[k] = filtered[k]
        for r in range(n):
            v[q + r] = speed[r]
            for k in range(q):
                v[q + r] -= nodes.nominal[r, k] * filtered[k]

        span = max(age - REGRESSION_DELAY / rate, 0.0) + 1 / rate
        window = min(span, self.memory)
        absorb(now, v, learning / window, learning / span, False, new)
        for k in range(q + n):  # until then, the mean follows the samples and the rest stays zero
            new.mean[k] += (1 - learning) * rate * (v[k] - now.mean[k])
            new.spread[k] -= (1 - learning) * rate * now.spread[k]
            for j in range(q + n):
                new.covariance[k, j] -= (1 - learning) * rate * now.covariance[k, j]
        fit(now, v, now.theta, rate * window, FADE, False, self.a_bound, self.b_bound, new)

        c, theta = n + n * q, matrix(message, n, n, q)
        for r in range(n):
            for k in range(q):
                theta[r, k] = now.theta[r, k]
                new.theta[r, k] = rate * (new.theta[r, k] - theta[r, k])
                new.anchor[r, k] = rate * (new.anchor[r, k] - now.anchor[r, k])
            slope = rate * lead_change[r] - predict(nodes, theta, speed, r)
            residual = speed[r] - predict(nodes, theta, filtered, r) + 2 * slope / rate
            message[r], message[c + r], message[c + n + r] = y[r], trust * residual, trust * slope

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
