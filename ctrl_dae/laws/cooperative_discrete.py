"""The cooperative law in discrete time.

A node that hears the source fits Θ and an offset b to the last transition, and sends itself the
message that the source would send if it were a node:

    y,   Θ,   c = y − Θ [y⁻; u⁻],   r = c − b,   ρ = lag-one correlation of r, by channel.

Every node averages the messages that it hears (a bar) and moves the residual one step ahead:

    Θi = Θ̄,   ρi = ρ̄,   ri = ρ̄ r̄,   ci = c̄ − r̄ + ri,   xi⁺ = Hi (xi − zi) + Θi ηi + ci.

A slow disturbance has ρ near 1 and is carried along; a white one has ρ near 0 and is dropped.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._jit import kernel, large_kernel, matrix, scratch
from .base import Equations
from .observer import Nodes, average, is_lost, observe, predict, sizes, stack
from .regression import LONG_RUN, RESOLUTION, REST, absorb, fit, regression, regression_size

#: Forgotten in a sample at rest: as little as a root finder can still see.
FADE = 1e-11


def equations(n: int, p: int, memory: float, a_bound: float, b_bound: float) -> Equations:
    """Describe the law's states."""
    return Equations(
        DiscreteKernels(memory, a_bound, b_bound),
        extras={"offset": n, "residual": n, "correlation": n},
        shares_model=True,
        identifier=regression_size(n, n + p) + 1 + (n + p) + 4 * n,
    )


class History(NamedTuple):
    """Views of what an identifier keeps beside its regression."""

    age: Array  # (1,) transitions seen, saturating
    phi: Array  # the last [y; u], with predictions for missing channels
    missing: Array  # 1 where the last y was missing
    residual: Array  # the last r
    product: Array  # running mean of r r⁻
    power: Array  # running mean of (r² + r⁻²) / 2, which keeps |ρ| ≤ 1


@kernel
def history(rest: Array, n: int, q: int) -> History:
    at = 1 + q
    missing, residual = rest[at : at + n], rest[at + n : at + 2 * n]
    return History(rest, rest[1:at], missing, residual, rest[at + 2 * n :], rest[at + 3 * n :])


class DiscreteKernels(NamedTuple):
    memory: float
    a_bound: float
    b_bound: float

    def prepare(
        self, nodes: Nodes, X: Array, Z: Array, u: Array, y: Array, step: int, new: Array
    ) -> None:
        """Leave in `nodes.signals` each identifier's message, then whether it heard anything."""
        n = len(nodes.states)
        for g in range(len(Z)):
            lossy, message = len(nodes.source_loss) > 0, nodes.signals[g]
            lost = lossy and is_lost(nodes.source_loss[g], nodes.source_stream[g], step)
            for r in range(n):
                message[r] = np.nan if lost else y[r]
            identify(self, nodes, Z[g], u, message, new[g])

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


@large_kernel
def identify(
    law: DiscreteKernels, nodes: Nodes, row: Array, u: Array, message: Array, new_row: Array
) -> None:
    """Learn from the y that starts `message`, NaN where it is missing, and fill in the rest."""
    n, q = sizes(nodes)
    for k in range(len(row)):
        new_row[k] = row[k]
    now, new = regression(row, n, q), regression(new_row, n, q)
    past, present = history(now.rest, n, q), history(new.rest, n, q)

    v, complete = scratch(q + n), True
    for k in range(q):
        v[k] = past.phi[k]
    for r in range(n):
        complete = complete and past.missing[r] < 0.5 and not np.isnan(message[r])
        v[q + r] = message[r]
        for k in range(q):
            v[q + r] -= nodes.nominal[r, k] * past.phi[k]
    # The first step has no past. What it absorbs is unused, and the next sample replaces it.
    age, started = max(1.0, past.age[0]), past.age[0] > 0.5
    samples = min(age, law.memory)
    present.age[0] += (1 - past.age[0] / (LONG_RUN * law.memory)) * (complete or not started)
    if complete:
        absorb(now, v, 1 / samples, 1 / age, True, new)
        fit(new, v, now.theta, samples, FADE, law.a_bound, law.b_bound, new)

    c, theta, heard = n + n * q, matrix(message, n, n, q), 0.0
    for r in range(n):
        offset = new.mean[q + r]
        for k in range(q):
            theta[r, k] = new.theta[r, k]
            offset -= theta[r, k] * new.mean[k]
        offset *= present.age[0] > 1.5
        expected = predict(nodes, theta, past.phi, r) + offset
        measured, before = not np.isnan(message[r]), past.residual[r]
        observed = measured and past.missing[r] < 0.5
        residual = (message[r] - expected) * started
        power = (residual**2 + before**2) / 2
        if observed:
            present.product[r] += (residual * before - past.product[r]) / samples
            present.power[r] += (power - past.power[r]) / samples
        rho = 0.0
        if present.power[r] > (RESOLUTION * expected) ** 2:
            rho = present.product[r] / present.power[r]
            rho *= min(power / present.power[r] / REST, 1.0) if observed else 1.0
        residual = residual if observed else rho * before
        message[c + r], message[c + n + r], message[c + 2 * n + r] = (
            offset + residual,
            residual,
            rho,
        )
        present.phi[r] = message[r] if measured else expected + residual
        present.missing[r], present.residual[r] = not measured, residual
        heard += measured
    for k in range(n, q):
        present.phi[k] = u[k - n]
    message[c + 3 * n] = heard
