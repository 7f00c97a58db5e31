"""A Gaussian belief in square-root form, and what can be done to one.

A covariance is held as its lower-triangular root L, with P = Lᵀ L. No covariance is ever formed or
subtracted, so P stays positive, and a belief can be vague in one direction and sharp in the next.

Rows of scratch have a `padded` length, for speed. What lies past their true end is never used.
"""

import math

import numpy as np

from ..._checks import Array
from ...engine.kernels import (
    between,
    kernel,
    large_kernel,
    like,
    multiply_add,
    padded,
    scratch,
    sqrt,
    sum_products,
)
from ...engine.linalg import add, add_scaled, copy, fill, multiply_rows, padded_dot, scale
from .layout import Belief

#: A fusion weight below this is rounding.
LEAST_WEIGHT = 1e-9
#: A matrix is factorised only if its determinant is this share of its diagonal's product, which is
#: Hadamard's ratio. That bounds its scaled condition number, so that about four digits are lost.
LEAST_INDEPENDENCE = 1e-4
#: A square below this is taken for zero, as its reciprocal could overflow.
TINY = 1e-300


@kernel
def variances(rows: Array, out: Array) -> None:
    """out = the diagonal of rowsᵀ rows"""
    sum_products(rows, rows, None, out)


@kernel
def project(root: Array, H: Array, out: Array) -> None:
    """out = L H. The square of a column L h is hᵀ P h."""
    for r in range(len(root)):
        multiply_rows(root[r, : r + 1], H, out[r])


@kernel
def variances_of(H: Array, root: Array, out: Array) -> None:
    """out = hᵀ P h, for each column h"""
    spread = like(H)
    project(root, H, spread)
    variances(spread, out)


@kernel
def transpose(root: Array, out: Array) -> None:
    """out = Lᵀ, in rows that end in zeros"""
    fill(0.0, out)
    for j in range(len(root)):
        for k in between(j, len(root)):
            out[j, k] = root[k, j]


@kernel
def condition(belief: Belief, readings: Array, weights: Array) -> None:
    """Learn from independent readings y = hᵀ s + v, where v has the variance 1 / weight.

    Each row of `readings` is [L h,  y − hᵀ s]. With H and W for all of them,

        Ω⁺ = Ω + Hᵀ W H,   s⁺ = s + P⁺ Hᵀ W (y − H s).

    This is the square-root information update (Bierman, 1977), for a in s + Lᵀ a. It leaves in each
    row's entry d the innovation given the earlier rows, and in its weight the inverse variance.
    """
    d = len(belief.mean)
    alpha = scratch(d)
    T = scratch(d, padded(d + 1))
    for j in range(d):
        alpha[j] = eliminate(readings, weights, range(len(readings)), j, 1.0, T[j])
    _solve(belief, T, alpha)


@kernel
def condition_summed(belief: Belief, spread: Array, errors: Array, weights: Array) -> bool:
    """`condition` on many readings at once: columns L h of `spread`, and their `errors`.

    Their information on a is summed, and factorised by Cholesky's method, which is several times
    quicker than rotations. But it loses digits where the readings are both sharp and nearly alike.
    The belief is then left as it is, and the result is False.
    """
    d = len(belief.mean)
    alpha = scratch(d)
    T = scratch(d, padded(d + 1))
    weighted = like(weights)
    fill(0.0, T)
    for j in range(d):  # T = [I + L H W Hᵀ Lᵀ,  L H W e], from the diagonal on
        multiply_add(weights, spread[j], None, weighted)
        alpha[j] = T[j, j] = 1 + padded_dot(weighted, spread[j])
        for k in range(j + 1, d):
            T[j, k] = padded_dot(weighted, spread[k])
        T[j, d] = padded_dot(weighted, errors)
    independence = 1.0
    for j in range(d):
        for k in range(j):
            add_scaled(-alpha[k] * T[k, j], T[k], T[j])
        independence *= max(T[j, j], 0.0) / alpha[j]
        alpha[j] = T[j, j]
        scale(1 / alpha[j], T[j], T[j])
    if not independence > LEAST_INDEPENDENCE:
        return False
    _solve(belief, T, alpha)
    return True


@kernel
def _solve(belief: Belief, T: Array, alpha: Array) -> None:
    """Apply the information Tᵀ α [T t] on a in s + Lᵀ a, where T is a unit upper triangle.

    With X = T⁻ᵀ L, then L⁺ = X / √α and s⁺ = s + Xᵀ t.
    """
    d = len(belief.mean)
    X = scratch(d, padded(d))
    shift = scratch(padded(d))
    fill(0.0, X)
    fill(0.0, shift)
    for j in range(d):
        copy(belief.root[j], X[j, :d])
    for j in range(d):
        for k in range(j):
            add_scaled(-T[k, j], X[k], X[j])
        scale(1 / sqrt(alpha[j]), X[j], belief.root[j])
        add_scaled(T[j, d], X[j], shift)
    add(shift, belief.mean)


@kernel
def eliminate(
    rows: Array, weights: Array, order: range, j: int, total: float, pivot: Array
) -> float:
    """Take column j out of weighted rows, by the rotations of Gentleman (1973), without roots.

    With e the jth unit vector, this changes `rows` and `weights`, and finds `pivot` and α, so that

        Σ weight row rowᵀ + total e eᵀ   before   =   Σ weight row rowᵀ + α pivot pivotᵀ   after.

    It returns α, and turns the rows that `order` lists. Entry j is then 0 in each of those and 1 in
    `pivot`, but is not written as such. Unlike a reflection, a rotation does not leave the rounding
    of a large row in a small one.
    """
    row = like(pivot)
    fill(0.0, pivot)
    for r in order:
        f = rows[r, j]
        square = weights[r] * f * f
        if square > TINY:
            unit = 1 / (total + square)
            keep = total * unit
            mix = weights[r] * f * unit
            scale(mix, rows[r], row)
            add_scaled(-f, pivot, rows[r])
            multiply_add(keep, pivot, row, pivot)
            weights[r] *= keep
            total += square
    return total


@kernel
def gather(rows: Array, noise: Array, root: Array) -> None:
    """Make the triangular `root` that of rowsᵀ rows + diag(noise). This uses up `rows`."""
    d = len(root)
    weights = scratch(len(rows))
    alpha = scratch(d)
    T = like(rows[:d])
    fill(1.0, weights)
    for j in range(d - 1, -1, -1):
        alpha[j] = eliminate(rows, weights, range(len(rows)), j, noise[j], T[j])
    fill(0.0, root)
    for j in range(d):
        root[j, j] = sqrt(alpha[j])
        scale(root[j, j], T[j], root[j, :j])


@large_kernel
def widen(belief: Belief, noise: Array) -> None:
    """P += diag(noise)"""
    rows = like(belief.root)
    copy(belief.root, rows)
    gather(rows, noise, belief.root)


@kernel
def intersect(belief: Belief, other: Belief) -> None:
    """Fuse `other` into `belief` by covariance intersection (Julier and Uhlmann, 1997).

    The result bounds the true covariance, whatever errors the two share. With Ω = P⁻¹, the weight
    approximates the one that maximises log det Ω, whose slopes from the two ends are tr(P Ωo) − d
    and tr(Po Ω) − d. Where one is not positive, that end is the maximum. Otherwise the weights are
    as the shares 1 − d / tr: the secant's root for close beliefs, and a half each for
    complementary ones.
    """
    d = len(belief.mean)
    readings = scratch(d, padded(d + 1))
    reverse = scratch(d, padded(d + 1))
    gain = 1 - d / compare(belief, other, readings)
    if not gain > LEAST_WEIGHT:
        return
    loss = 1 - d / compare(other, belief, reverse)
    if loss > LEAST_WEIGHT:
        blend(belief, readings, gain / (gain + loss))
    else:
        copy(other.mean, belief.mean)
        copy(other.root, belief.root)


@kernel
def compare(belief: Belief, other: Belief, readings: Array) -> float:
    """Write `other` as readings of the error of `belief`, and return tr(P Ωo).

    Let the truth be s + Lᵀ a, so that `belief` gives a the covariance I. Then `other` says that
    z = M a + v, where v has the covariance I too, M is upper triangular, and

        readings = [M z] = Lo⁻ᵀ [Lᵀ  so − s],   tr(P Ωo) = tr(Mᵀ M).
    """
    d = len(belief.mean)
    squares = like(readings[0])
    transpose(belief.root, readings)
    for j in range(d):
        readings[j, d] = other.mean[j] - belief.mean[j]
    for j in range(d - 1, -1, -1):  # back substitution
        scale(1 / other.root[j, j], readings[j], readings[j])
        for r in range(j):
            add_scaled(-other.root[j, r], readings[j], readings[r])
    variances(readings, squares)
    trace = 0.0
    for k in range(d):
        trace += squares[k]
    return trace


@kernel
def blend(belief: Belief, readings: Array, weight: float) -> None:
    """Ω⁺ = (1 − ω) Ω + ω Ωo,   Ω⁺ s⁺ = (1 − ω) Ω s + ω Ωo so,   from the `readings` of `compare`.

    The information on a is then [(1 − ω) I + ω Mᵀ M,  ω Mᵀ z].
    """
    d = len(belief.mean)
    weights = scratch(d)
    alpha = scratch(d)
    T = like(readings)
    fill(weight, weights)
    for j in range(d):  # row j goes first, as it need not wait for the last column's result
        alpha[j] = eliminate(readings, weights, range(j, -1, -1), j, 1 - weight, T[j])
    _solve(belief, T, alpha)


@kernel
def confine(belief: Belief, first: int) -> None:
    """Bring the coefficients, which are the entries from `first` on, back to |c| ≤ 1."""
    s = belief.mean
    for k in range(first, len(s)):
        if abs(s[k]) > 1:
            _move(belief, k, math.copysign(1.0, s[k]))
    for k in between(first, len(s)):
        s[k] = np.minimum(np.maximum(s[k], -1.0), 1.0)


@large_kernel
def confine_states(belief: Belief, limits: Array, first: int) -> None:
    """Bring the leading entries within their `limits`, and keep the coefficients within theirs."""
    s = belief.mean
    for k in range(len(limits)):
        if s[k] < limits[k, 0] or s[k] > limits[k, 1]:
            _move(belief, k, min(max(s[k], limits[k, 0]), limits[k, 1]))
            confine(belief, first)
    for k in range(len(limits)):
        s[k] = np.minimum(np.maximum(s[k], limits[k, 0]), limits[k, 1])


@kernel
def _move(belief: Belief, k: int, value: float) -> None:
    """Move entry k of the mean to `value`, and with it the entries that are correlated with it.

    This is the projection of the estimate onto a constraint (Simon and Chia, 2002). The covariance
    stays as it is, since the truth need not lie on the constraint.
    """
    s = belief.mean
    L = belief.root
    excess = s[k] - value
    variance = 0.0
    for j in range(k, len(s)):
        variance += L[j, k] * L[j, k]
    for j in range(k, len(s)):
        add_scaled(-excess * L[j, k] / variance, L[j], s)  # s −= P e_k excess / P_kk
