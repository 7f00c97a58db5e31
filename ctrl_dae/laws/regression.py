"""Least squares with forgetting, for the cooperative law in both timebases.

A sample is v = [φ; d]: the regressors φ = [y; u], and d = y⁺ − [A* B*] φ, which the nominal model
leaves unexplained. From the running mean and covariance S of the samples, each row of θ is

    θ = anchor + (Sdφ − anchor Sφφ) (Sφφ + ridge)⁻¹,
    ridge = diag(spread of φ) · (variance that θ leaves of d) / (spread of d) / samples,

projected onto the model's bounds. In discrete time, a state's spread counts there as at least that
of its d.

Centring removes offsets, and the ridge carries the units, so neither matters. The ridge is a prior
worth at most one sample, and vanishes with the residual, so clean data are fitted exactly. The
spread is a long-run variance, and each column of the anchor follows θ as fast as its regressor
brings news. When the excitation stops and S fades, these two keep what was learnt. With all data at
rest, θ holds, but for an imperceptible fade that makes the equilibrium for a constant input unique
and regular, so root finders reach it.
"""

import math
from typing import NamedTuple

from .._checks import Array
from .._jit import kernel, matrix, scratch
from .small_matrices import clip_singular_values, solve_symmetric

#: The spread remembers this many times longer than the covariance does.
LONG_RUN = 1000.0
#: A regressor that varies less than this, relative to its size, holds only rounding.
RESOLUTION = 1e-11
#: Data are at rest when they move less than this, relative to their variance.
REST = 1e-6


class Regression(NamedTuple):
    """Views of the state of the regression, which starts an identifier's row."""

    theta: Array  # (n, q)
    anchor: Array  # (n, q)
    mean: Array  # (q + n,)
    covariance: Array  # (q + n, q + n)
    spread: Array  # (q + n,)
    rest: Array  # what else the identifier keeps


@kernel
def regression_size(n: int, q: int) -> int:
    """Return how much of an identifier's row the regression takes."""
    return 2 * n * q + (q + n) * (q + n + 2)


@kernel
def regression(row: Array, n: int, q: int) -> Regression:
    """View an identifier's row."""
    s, at, end = q + n, 2 * n * q, regression_size(n, q)
    theta, anchor = matrix(row, 0, n, q), matrix(row, n * q, n, q)
    covariance = matrix(row, at + s, s, s)
    return Regression(theta, anchor, row[at : at + s], covariance, row[end - s : end], row[end:])


@kernel
def absorb(
    now: Regression, v: Array, gain: float, long_gain: float, discrete: bool, new: Regression
) -> None:
    """Give the sample `v` the weight `gain`: write next values if `discrete`, else derivatives."""
    keep, fresh = (1.0, 1 - gain) if discrete else (0.0, 1.0)
    for a in range(len(v)):
        deviation = v[a] - now.mean[a]
        new.mean[a] = keep * now.mean[a] + gain * deviation
        new.spread[a] = keep * now.spread[a] + long_gain * (fresh * deviation**2 - now.spread[a])
        for b in range(len(v)):
            product, S = fresh * deviation * (v[b] - now.mean[b]), now.covariance[a, b]
            new.covariance[a, b] = keep * S + gain * (product - S)


@kernel
def fit(
    data: Regression,
    v: Array,
    last: Array,
    samples: float,
    fade: float,
    discrete: bool,
    a_bound: float,
    b_bound: float,
    new: Regression,
) -> None:
    """Write θ and the anchor for one sample later to `new`; the `last` θ gives the residual.

    `fade` is the share of them that a sample at rest forgets. If `discrete`, d has the units of y.
    """
    (n, q), S = last.shape, data.covariance
    normal, anchor = matrix(scratch(q * q), 0, q, q), matrix(scratch(n * q), 0, n, q)
    change, news, moving, onset = scratch(q), scratch(q + n), 0.0, 0.0
    for a in range(q + n):
        rounding = (RESOLUTION * data.mean[a]) ** 2 + 1e-300
        variance = max(S[a, a], data.spread[a], rounding)
        news[a] = (v[a] - data.mean[a]) ** 2 / (samples * variance)  # the latest sample's share
        onset = max(onset, news[a])
        if data.spread[a] <= rounding:
            news[a] = -1.0
        elif a < q:
            moving = max(moving, min(samples * news[a] / REST - 1, 1.0))
    # In continuous time a signal can outgrow the filters, as any does that has just begun to move.
    # Its scale is then unknown, so wait.
    moving *= math.exp(min(1 - onset, 0.0))
    for r in range(n):
        # Let go of an anchor that explains the data worse than the nominal model does.
        misfit, scale = _residual(S, data.anchor, r), max(S[q + r, q + r], data.spread[q + r])
        for a in range(q):
            anchor[r, a] = data.anchor[r, a] * (scale / misfit if misfit > scale >= 0 else 1.0)
        residual, spread = _residual(S, last, r), data.spread[q + r]
        prior = max((residual / spread if residual < spread else 1.0) / samples, 1e-14)
        for a in range(q):
            change[a] = S[a, q + r]
            for b in range(q):
                normal[a, b] = S[a, b]
                change[a] -= S[a, b] * anchor[r, b]
            # The model will be applied to the next y, which may have left the scale of the past.
            reach = max(data.spread[a], data.spread[q + a] if discrete and a < n else 0.0)
            ridge = prior * reach + 1e-10 * S[a, a]
            normal[a, a] = S[a, a] + ridge if news[a] >= 0 else 0.0
        solve_symmetric(normal, change)
        for a in range(q):
            new.theta[r, a] = anchor[r, a] + change[a]
    clip_singular_values(new.theta, 0, n, a_bound)
    clip_singular_values(new.theta, n, q, b_bound)
    for r in range(n):
        for a in range(q):
            theta = new.theta[r, a]
            anchor[r, a] += min(max(news[a], 0.0), 1.0) * (theta - anchor[r, a])
            new.theta[r, a] = moving * theta + (1 - moving) * (1 - fade) * last[r, a]
            new.anchor[r, a] = moving * anchor[r, a] + (1 - moving) * (1 - fade) * data.anchor[r, a]


@kernel
def _residual(S: Array, theta: Array, r: int) -> float:
    """Return the variance of d − θ φ in row r."""
    q = theta.shape[1]
    total = S[q + r, q + r]
    for a in range(q):
        total -= 2 * theta[r, a] * S[a, q + r]
        for b in range(q):
            total += theta[r, a] * S[a, b] * theta[r, b]
    return max(total, 0.0)
