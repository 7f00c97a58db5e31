"""Sharp bounds on the errors, from the nominal network's response to an impulse.

The largest error that bounded residuals can cause in one state of one node is the sum, over all
nodes and all time, of the size of that response. Sizes are as in `majorants`.
"""

import math

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from .._checks import Array
from ..coupling import coupling_matrix, stability_margin
from .majorants import tightened
from .problem import Problem

#: A response is followed until it has fallen to this; what is left is then bounded as a whole.
TAIL = 1e-3
#: The share of the total that a stride may add to it, in each doubling of the time.
STRIDE_ERROR = 0.005
#: Operations allowed for the series over hops, and for each doubling of the time in `kernel`.
SERIES_WORK, OCTAVE_WORK = 1e9, 1e10


def by_hops(problem: Problem, residual: Array) -> Array | None:
    """Bound an exact model's errors by what arrives over each number of hops, at any scale.

    It needs one observer matrix, a multiple of the identity. It is exact if that is zero.
    """
    W, H, units = problem.adjacency, problem.H[0], problem.spread.units
    eye = np.eye(len(H))
    if len(problem.H) > 1 or (H[0, 0] * eye != H).any() or not problem.spread.exact:
        return None
    decay = stability_margin(H[:1, 0], problem.dt)
    hop, power, total = (problem.A - H) / decay, eye, np.zeros((W.shape[0], len(H)))
    heard = np.column_stack([residual / decay, np.ones(W.shape[0])])
    for _ in range(int(SERIES_WORK / ((W.nnz + heard.size) * heard.shape[1] + 2e4))):
        by_norm = heard[:, -2:-1] * np.linalg.norm(power, axis=1)
        total += np.minimum(heard[:, :-2] @ np.abs(power).T, by_norm)
        heard, power = W @ heard, hop @ power
        rest = units[:, None] * np.abs(power) / units
        left = heard[:, -1].max() * rest.sum(axis=1).max()
        if not TAIL < left < math.inf:
            break
    else:
        left = math.inf if left >= 0.5 else left
    if not left < math.inf:
        return None
    worst = np.linalg.solve(eye - heard[:, -1].max() * rest, units * total.max(axis=0))
    return _sized(total + np.outer(heard[:, -1], rest @ worst / units))


def kernel(problem: Problem) -> Array | None:
    """Return the matrix that takes the residuals' entries, and then their norms, to the errors.

    Time runs in octaves, each in the longest strides over which the response is nearly straight.
    """
    m, n, dt = len(problem.nodes), len(problem.A), problem.dt
    units, eye = np.tile(problem.spread.units, m), np.eye(m * n)
    M = units[:, None] * problem.operator(tracking=True) / units

    def size(g: Array) -> Array:
        g = g * units
        return np.hstack([np.abs(g), np.sqrt(np.square(g).reshape(-1, m, n).sum(axis=2))])

    # Over a stride of first * 2**k, the response moves by steps[k] and sums to at most spans[k].
    if dt:
        first, steps, spans, bend = 1.0, [M], [eye], (M - eye) @ (M - eye)
    else:
        first = 0.01 / np.abs(M).sum(axis=1).max()
        steps, spans, bend = (
            [linalg.expm(first * M)],
            [first * linalg.expm(first * np.abs(M))],
            M @ M,
        )
    total, most = spans[0] @ size(eye), int(np.clip(np.log2(OCTAVE_WORK / len(M) ** 3), 2, 11))
    for octave in range(60):
        g = steps[-1]
        height, curve = np.abs(g).sum(axis=1), np.abs(bend @ g).sum(axis=1)
        if not TAIL < height.max() < math.inf:
            break
        allowed, k = STRIDE_ERROR * (spans[-1].sum(axis=1) / (first * 2**octave) + height), octave
        while k > max(0, octave - most) and (first * 2**k / 8 * spans[k] @ curve > allowed).any():
            k -= 1
        stride, start = first * 2**k, size(g)
        values = curves = np.zeros_like(start)
        for _ in range(2 ** (octave - k)):
            values, curves = values + size(g), curves + (size(bend @ g) if k or not dt else start)
            g = steps[k] @ g
        trapezoid = stride * values + (stride - bool(dt)) / 2 * (size(g) - start)
        total = total + np.minimum(spans[k] @ values, trapezoid + stride**2 / 8 * spans[k] @ curves)
        steps, spans = [*steps, g], [*spans, total[:, : m * n] / units]
        if octave >= most:
            steps[octave - most] = spans[octave - most] = eye  # never needed again
    if not height.max() <= TAIL:
        return None
    return np.linalg.solve(eye - np.abs(steps[-1]), total) / units[:, None]


def refined(problem: Problem, gains: Array, residual: Array, errors: Array) -> Array:
    """Improve a bound on the `errors` with a `kernel`, counting ΔA's effect as more residual."""
    (m, n), spread = (len(problem.nodes), len(problem.A)), problem.spread
    by_entries, by_norms = gains[:, : m * n], gains[:, m * n :]
    direct = np.minimum(by_entries @ residual[:, :-1].ravel(), by_norms @ residual[:, -1])
    if spread.exact:
        return _sized(direct.reshape(m, n))
    for _ in range(300):
        heard = problem.adjacency @ errors
        added = by_entries @ (heard[:, :-1] @ spread.entrywise.T).ravel()
        added += by_norms @ (spread.ball * heard[:, -1])
        errors, before = np.fmin(errors, _sized((direct + added).reshape(m, n))), errors
        if (errors >= before * (1 - 1e-5)).all():
            break
    return errors


def steady_gain(problem: Problem) -> Array:
    """Return each node's nominal error under a constant residual, which no bound is below."""
    m, n = len(problem.nodes), len(problem.A)
    H = np.broadcast_to(problem.H, (m, n, n))
    M = coupling_matrix(problem.adjacency.T, H.swapaxes(1, 2), problem.A.T).T
    try:
        solver = splu(sparse.csc_matrix(bool(problem.dt) * sparse.eye_array(m * n) - M))
    except RuntimeError:  # singular
        return np.zeros(m)
    return np.linalg.norm(solver.solve(np.tile(np.eye(n), (m, 1))).reshape(m, n, n), axis=2).max(1)


def _sized(entries: Array) -> Array:
    return tightened(np.column_stack([entries, np.full(len(entries), math.inf)]))
