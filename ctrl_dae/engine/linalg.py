"""The loops of linear algebra, so that a kernel can have one line an equation.

Each function writes to its last argument, which also sets the size unless it says otherwise.
numba's own linear algebra would allocate, take seconds to compile, and at these sizes cost more in
calling LAPACK than a whole step of the network does.
"""

import math

from .._checks import Array
from .kernels import (
    LANES,
    between,
    dot,
    each,
    flat,
    kernel,
    large_kernel,
    like,
    matrix,
    multiply_add,
    scratch,
    sum_products,
    twin,
)


@kernel
def fill(value: float, out: Array) -> None:
    """out = value"""
    multiply_add(value, 1.0, None, flat(out))


@kernel
def copy(a: Array, out: Array) -> None:
    """out = a"""
    multiply_add(1.0, flat(a), None, flat(out))


@kernel
def scale(factor: float, a: Array, out: Array) -> None:
    """out = factor a"""
    multiply_add(factor, flat(a), None, flat(out))


@kernel
def add(a: Array, out: Array) -> None:
    """out += a"""
    x = flat(a)
    z = flat(out)
    for k in each(len(z)):
        z[k] += x[k]


@kernel
def add_scaled(factor: float, a: Array, out: Array) -> None:
    """out += factor a"""
    multiply_add(factor, flat(a), flat(out), flat(out))


@kernel
def subtract(a: Array, b: Array, out: Array) -> None:
    """out = a − b"""
    multiply_add(-1.0, flat(b), flat(a), flat(out))


@kernel
def combine(alpha: float, a: Array, beta: float, b: Array, out: Array) -> None:
    """out = α a + β b"""
    x = flat(a)
    y = flat(b)
    z = flat(out)
    for k in each(len(z)):
        z[k] = alpha * x[k] + beta * y[k]


@kernel
def approach(rate: float, target: Array, now: Array, out: Array) -> None:
    """out = rate (target − now)"""
    x = flat(target)
    y = flat(now)
    z = flat(out)
    for k in each(len(z)):
        z[k] = rate * (x[k] - y[k])


@kernel
def count_positive(a: Array) -> int:
    """Return how many entries of a vector are above zero."""
    count = 0
    for k in range(len(a)):
        count += a[k] > 0
    return count


@kernel
def stack(a: Array, b: Array, out: Array) -> None:
    """out = [a; b], for vectors"""
    copy(a, out[: len(a)])
    copy(b, out[len(a) :])


def _push(value: float, out: Array) -> None:
    out[1:] = out[:-1]
    out[0] = value


@twin(_push)
def push(value: float, out: Array) -> None:
    """out = [value; out], without its last entry"""
    for k in range(len(out) - 1, 0, -1):
        out[k] = out[k - 1]
    out[0] = value


@kernel
def multiply(M: Array, x: Array, out: Array) -> None:
    """out = M x"""
    for r in range(len(out)):
        out[r] = dot(x, M[r])


@kernel
def add_product(factor: float, M: Array, x: Array, out: Array) -> None:
    """out += factor M x"""
    for r in range(len(out)):
        out[r] += factor * dot(x, M[r])


@kernel
def add_rows(x: Array, M: Array, out: Array) -> None:
    """out += Mᵀ x, over the length of `x`"""
    sum_products(x, M, out, out)


@kernel
def multiply_rows(x: Array, M: Array, out: Array) -> None:
    """out = Mᵀ x, over the length of `x`"""
    sum_products(x, M, None, out)


@kernel
def padded_dot(a: Array, b: Array) -> float:
    """aᵀ b, for vectors of one `padded` length. It is quicker than `dot`, in another order."""
    blocks = len(a) // LANES
    part = scratch(LANES)
    sum_products(matrix(a, 0, blocks, LANES), matrix(b, 0, blocks, LANES), None, part)
    return (part[0] + part[4] + (part[2] + part[6])) + (part[1] + part[5] + (part[3] + part[7]))


@kernel
def add_squares(factor: float, a: Array, out: Array) -> None:
    """out += factor a², entry by entry, for vectors"""
    scaled = like(out)
    multiply_add(factor, a, None, scaled)
    multiply_add(scaled, a, out, out)


@kernel
def add_outer(factor: float, a: Array, b: Array, out: Array) -> None:
    """out += factor a bᵀ"""
    for r in range(len(out)):
        add_scaled(factor * a[r], b, out[r])


@kernel
def solve_symmetric(M: Array, x: Array) -> None:
    """Overwrite `x` with M⁻¹ x, destroying `M`; an unknown without a positive pivot becomes 0."""
    size = len(x)
    for k in range(size):
        if M[k, k] > 0:
            for r in range(k + 1, size):
                factor = M[k, r] / M[k, k]
                x[r] -= factor * x[k]
                for c in between(r, size):
                    M[r, c] -= factor * M[k, c]
    for k in range(size - 1, -1, -1):
        for c in range(k + 1, size):
            x[k] -= M[k, c] * x[c]
        x[k] = x[k] / M[k, k] if M[k, k] > 0 else 0.0


@large_kernel
def clip_singular_values(M: Array, start: int, stop: int, bound: float) -> None:
    """Project columns `start` to `stop` of `M` onto the ball of spectral norm `bound`."""
    rows = len(M)
    size = stop - start
    frobenius = 0.0
    for r in range(rows):
        for c in range(start, stop):
            frobenius += M[r, c] ** 2
    square = bound * bound
    if not frobenius > square:
        return
    # The one-sided Jacobi method (Hestenes, 1958): rotate the columns of [M; I] until those of
    # M V = U Σ are orthogonal to rounding. That takes a few sweeps; the cap only ensures an end.
    W = scratch(size, rows + size)
    for c in range(size):
        for r in range(rows + size):
            W[c, r] = M[r, start + c] if r < rows else 1.0 * (r - rows == c)
    for _ in range(60):
        settled = True
        for a in range(size):
            for b in range(a):
                cross = difference = 0.0
                for r in range(rows):
                    cross += W[a, r] * W[b, r]
                    difference += W[b, r] ** 2 - W[a, r] ** 2
                if abs(cross) > 1e-16 * min(frobenius, square):
                    settled = settled and abs(cross) < 1e-15 * frobenius
                    ratio = difference / (2 * cross)
                    tan = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio**2))
                    cos = 1 / math.sqrt(1 + tan**2)
                    for r in range(rows + size):
                        first, second = W[a, r], W[b, r]
                        W[a, r], W[b, r] = (
                            cos * (first - tan * second),
                            cos * (second + tan * first),
                        )
        if settled:
            break
    for r in range(rows):
        for c in range(start, stop):
            M[r, c] = 0.0
    for a in range(size):
        sigma = 0.0
        for r in range(rows):
            sigma += W[a, r] ** 2
        shrink = bound / math.sqrt(sigma) if sigma > square else 1.0
        for r in range(rows):
            for c in range(size):
                M[r, start + c] += shrink * W[a, r] * W[a, rows + c]
