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
from ..kernels import dot, each, field, kernel, like, scratch
from .matrices import (
    add_outer,
    clip_singular_values,
    combine,
    copy,
    scale,
    solve_symmetric,
    subtract,
)

#: The spread remembers this many times longer than the covariance does.
LONG_RUN = 1000.0
#: A regressor that varies less than this, relative to its size, holds only rounding.
RESOLUTION = 1e-11
#: Data are at rest when they move less than this, relative to their variance.
REST = 1e-6


class Regression(NamedTuple):
    """The state of the regression, which starts an identifier's row."""

    theta: Array = field("n", "q", start="parameters")
    anchor: Array = field("n", "q", start="parameters")
    mean: Array = field("s")
    covariance: Array = field("s", "s")
    spread: Array = field("s")


class Rules(NamedTuple):
    """The constants of a regression."""

    discrete: bool  # whether d has the units of y, and results are next values, not derivatives
    memory: float
    fade: float  # the share of θ and of the anchor that a sample at rest forgets
    a_bound: float
    b_bound: float


@kernel
def absorb(
    rules: Rules, now: Regression, v: Array, gain: float, long_gain: float, new: Regression
) -> None:
    """Give the sample `v` the weight `gain` in mean and covariance, `long_gain` in the spread."""
    keep, fresh = (1.0, 1 - gain) if rules.discrete else (0.0, 1.0)
    deviation = like(v)
    subtract(v, now.mean, deviation)
    combine(keep, now.mean, gain, deviation, new.mean)
    scale(keep - gain, now.covariance, new.covariance)
    add_outer(gain * fresh, deviation, deviation, new.covariance)
    for a in each(len(v)):
        variance = fresh * deviation[a] * deviation[a]
        new.spread[a] = keep * now.spread[a] + long_gain * (variance - now.spread[a])


@kernel
def fit(
    rules: Rules, data: Regression, v: Array, last: Array, samples: float, new: Regression
) -> None:
    """Write θ and the anchor for one sample later to `new`; the `last` θ gives the residual."""
    (n, q), news, anchor = last.shape, like(v), like(last)
    moving = weigh_news(data, v, samples, news)
    for r in range(n):
        release_anchor(data, r, anchor[r])
        solve_row(rules, data, r, anchor[r], news, prior(data, last, r, samples), new.theta[r])
    clip_singular_values(new.theta, 0, n, rules.a_bound)
    clip_singular_values(new.theta, n, q, rules.b_bound)
    follow(new.theta, news, anchor)
    held = (1 - moving) * (1 - rules.fade)
    combine(moving, new.theta, held, last, new.theta)
    combine(moving, anchor, held, data.anchor, new.anchor)


@kernel
def weigh_news(data: Regression, v: Array, samples: float, news: Array) -> float:
    """Write the latest sample's share in each variance, or −1 where that holds only rounding.

    Return how far the regressors are moving, from 0 at rest to 1.
    """
    q, moving, onset = data.theta.shape[1], 0.0, 0.0
    for a in range(len(v)):
        rounding = (RESOLUTION * data.mean[a]) ** 2 + 1e-300
        variance = max(data.covariance[a, a], data.spread[a], rounding)
        news[a] = (v[a] - data.mean[a]) ** 2 / (samples * variance)
        onset = max(onset, news[a])
        if data.spread[a] <= rounding:
            news[a] = -1.0
        elif a < q:
            moving = max(moving, min(samples * news[a] / REST - 1, 1.0))
    # In continuous time a signal can outgrow the filters, as any does that has just begun to move.
    # Its scale is then unknown, so wait.
    return moving * math.exp(min(1 - onset, 0.0))


@kernel
def release_anchor(data: Regression, r: int, anchor: Array) -> None:
    """Shrink row r of an anchor that explains the data worse than the nominal model does."""
    d = len(anchor) + r
    misfit = unexplained(data.covariance, data.anchor[r], d)
    variance = max(data.covariance[d, d], data.spread[d])
    scale(variance / misfit if misfit > variance >= 0 else 1.0, data.anchor[r], anchor)


@kernel
def prior(data: Regression, theta: Array, r: int, samples: float) -> float:
    """Return (variance that θ leaves of d) / (spread of d) / samples, for row r."""
    d = theta.shape[1] + r
    residual, spread = unexplained(data.covariance, theta[r], d), data.spread[d]
    return max((residual / spread if residual < spread else 1.0) / samples, 1e-14)


@kernel
def solve_row(
    rules: Rules, data: Regression, r: int, anchor: Array, news: Array, prior: float, theta: Array
) -> None:
    """θ = anchor + (Sdφ − anchor Sφφ) (Sφφ + ridge)⁻¹, for row r."""
    (n, q), S = data.theta.shape, data.covariance
    normal, change = scratch(q, q), scratch(q)
    for a in range(q):
        copy(S[a], normal[a])
        change[a] = S[a, q + r] - dot(anchor, S[a])
        # The model will be applied to the next y, which may have left the scale of the past.
        reach = max(data.spread[a], data.spread[q + a] if rules.discrete and a < n else 0.0)
        ridge = prior * reach + 1e-10 * S[a, a]
        normal[a, a] = S[a, a] + ridge if news[a] >= 0 else 0.0
    solve_symmetric(normal, change)
    combine(1.0, anchor, 1.0, change, theta)


@kernel
def follow(theta: Array, news: Array, anchor: Array) -> None:
    """Move each column of the anchor towards θ, by its regressor's share of news."""
    for a in range(theta.shape[1]):
        share = min(max(news[a], 0.0), 1.0)
        for r in each(len(theta)):
            anchor[r, a] += share * (theta[r, a] - anchor[r, a])


@kernel
def unexplained(S: Array, theta: Array, d: int) -> float:
    """Return the variance of entry d of the samples, less the row `theta` times φ."""
    total = S[d, d]
    for a in range(len(theta)):
        total += theta[a] * (dot(theta, S[a]) - 2 * S[a, d])
    return max(total, 0.0)
