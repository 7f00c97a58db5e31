"""Least squares with forgetting, for the cooperative law in both timebases.

A sample is v = [φ; d]: the regressors φ = [y; u], and d = y⁺ − [A* B*] φ, which the nominal model
leaves unexplained. From the running mean and covariance S of the samples, each row of θ is

    θ = anchor + (Sdφ − anchor Sφφ) (Sφφ + ridge)⁻¹,
    ridge = diag(spread of φ) · (variance that θ leaves of d) / (spread of d) / samples,

projected onto the model's bounds. Centring removes offsets, and the ridge carries the units, so
neither matters. The ridge is a prior worth at most one sample, and vanishes with the residual, so
clean data are fitted exactly. The anchor is a slow copy of θ and the spread is a long-run variance:
when the excitation stops and S fades, they keep what was learnt.
"""

from typing import NamedTuple

from .._checks import Array
from .._jit import kernel, large_kernel, matrix, scratch
from .small_matrices import clip_singular_values, solve_symmetric

#: The spread remembers this many times longer than the covariance does.
LONG_RUN = 1000.0
#: A regressor that varies less than this, relative to its size, holds only rounding.
RESOLUTION = 1e-11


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


@large_kernel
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


@large_kernel
def fit(
    data: Regression, last: Array, samples: float, a_bound: float, b_bound: float, theta: Array
) -> None:
    """Write the solution to `theta`, taking the residual variance from the `last` one."""
    (n, q), S = theta.shape, data.covariance
    normal, change = matrix(scratch(q * q), 0, q, q), scratch(q)
    for r in range(n):
        residual = S[q + r, q + r]
        for a in range(q):
            change[a] = S[a, q + r]
            residual -= 2 * last[r, a] * S[a, q + r]
            for b in range(q):
                normal[a, b] = S[a, b]
                change[a] -= S[a, b] * data.anchor[r, b]
                residual += last[r, a] * S[a, b] * last[r, b]
        unexplained = residual / data.spread[q + r] if data.spread[q + r] > 0 else 1.0
        prior = max(min(unexplained, 1.0) / samples, 1e-14)
        for a in range(q):
            if data.spread[a] > (RESOLUTION * data.mean[a]) ** 2:
                normal[a, a] += prior * data.spread[a] + 1e-10 * S[a, a]
            else:
                normal[a, a] = 0.0
        solve_symmetric(normal, change)
        for a in range(q):
            theta[r, a] = data.anchor[r, a] + change[a]
    clip_singular_values(theta, 0, n, a_bound)
    clip_singular_values(theta, n, q, b_bound)
