"""A Gaussian belief in square-root form, and what can be done to one.

A covariance is held as its lower-triangular root L, with P = Lᵀ L. No covariance is ever formed or
subtracted, so P stays positive, and a belief can be vague in one direction and sharp in the next.
"""

import math
from typing import NamedTuple

from .._checks import Array
from ..kernels import dot, each, field, kernel, large_kernel, like, scratch
from .matrices import add_scaled, copy, fill, scale

#: A weight below this is rounding.
NEGLIGIBLE = 1e-9


class Belief(NamedTuple):
    """What a node believes of s = [x; c] at one sample."""

    mean: Array = field("d")
    root: Array = field("d", "d")  # L
    alarm: Array = (
        field()
    )  # one more than the sample of the last jump or change; see `kalman_watch`


@kernel
def variances(rows: Array, out: Array) -> None:
    """out = the diagonal of rowsᵀ rows"""
    fill(0.0, out)
    for r in range(len(rows)):
        for k in each(len(out)):
            out[k] += rows[r, k] * rows[r, k]


@kernel
def variance_of(h: Array, root: Array) -> float:
    """hᵀ P h, for an `h` that may stop short of the last entries."""
    total = 0.0
    for r in range(len(root)):
        part = dot(h, root[r])
        total += part * part
    return total


@kernel
def condition(belief: Belief, h: Array, y: float, noise: float, cross: Array) -> None:
    """Learn that y = hᵀ s + v, where v has the variance `noise`, by Carlson's update.

    s⁺ = s + P h (y − hᵀ s) / α,   P⁺ = P − P h hᵀ P / α,   α = hᵀ P h + noise,   cross = P h
    """
    L, total, before = belief.root, noise, math.sqrt(noise)
    fill(0.0, cross)
    for j in range(len(h)):
        f = dot(h, L[j])
        if f != 0:
            after = math.sqrt(total + f * f)
            unit = 1 / (before * after)
            keep, mix = total * unit, f * unit
            for k in each(len(h)):
                gathered = cross[k] + f * L[j, k]
                L[j, k] = keep * L[j, k] - mix * cross[k]
                cross[k] = gathered
            total, before = total + f * f, after
    add_scaled((y - dot(h, belief.mean)) / total, cross, belief.mean)


@kernel
def gather(rows: Array, noise: Array, root: Array) -> None:
    """Make `root` that of rowsᵀ rows + diag(noise), by Householder's reflections of `rows`."""
    top = like(noise)
    for j in range(len(root) - 1, -1, -1):
        fill(0.0, top)
        for r in range(len(rows)):
            add_scaled(rows[r, j], rows[r], top)
        norm = math.sqrt(top[j] + noise[j])
        scale(1 / norm, top, root[j])
        root[j, j], turn = norm, 1 / (norm * (norm + math.sqrt(noise[j])))
        for r in range(len(rows)):
            add_scaled(-turn * rows[r, j], top, rows[r])
            rows[r, j] = 0.0


@large_kernel
def widen(belief: Belief, noise: Array) -> None:
    """P += diag(noise)"""
    rows = like(belief.root)
    copy(belief.root, rows)
    gather(rows, noise, belief.root)


@kernel
def intersect(belief: Belief, other: Belief) -> None:
    """Fuse `other` into `belief` by covariance intersection, whatever errors the two share.

    The weight approximates the one that maximises log det Ω, whose slopes from the two ends are
    tr(P Ωo) − d and tr(Po Ω) − d. Where one is not positive, that end is the maximum. Otherwise
    the weights are as the shares 1 − d / tr: the secant's root for close beliefs, and a half each
    for complementary ones.
    """
    d = len(belief.mean)
    W, V = scratch(d, d), scratch(d, d)
    invert(other.root, W)
    gain = 1 - d / trace(W, belief.root)
    if not gain > NEGLIGIBLE:
        return
    invert(belief.root, V)
    loss = 1 - d / trace(V, other.root)
    if loss > NEGLIGIBLE:
        blend(belief, other.mean, W, gain / (gain + loss))
    else:
        copy(other.mean, belief.mean)
        copy(other.root, belief.root)


@kernel
def blend(belief: Belief, mean: Array, W: Array, weight: float) -> None:
    """Ω⁺ = (1 − ω) Ω + ω Wᵀ W,   Ω⁺ s⁺ = (1 − ω) Ω s + ω Wᵀ W mean"""
    cross = like(mean)
    scale(1 / math.sqrt(1 - weight), belief.root, belief.root)
    for r in range(len(W)):
        condition(belief, W[r], dot(W[r], mean), 1 / weight, cross)


@kernel
def invert(L: Array, W: Array) -> None:
    """W = L⁻ᵀ, whose rows are independent readings of unit variance: Ω = Wᵀ W."""
    for j in range(len(L)):
        fill(0.0, W[j])
        pivot = W[j, j] = 1 / L[j, j]
        for r in range(j):
            W[r, j] = -pivot * dot(W[r], L[j])


@kernel
def trace(W: Array, L: Array) -> float:
    """tr(Wᵀ W Lᵀ L)"""
    total = 0.0
    for j in range(len(L)):
        for r in range(j + 1):
            part = dot(W[r], L[j])
            total += part * part
    return total
