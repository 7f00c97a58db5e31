"""Search for a real ΔA within the bound that makes the coupling operator unstable.

The operator is ``K + W ⊗ ΔA``: a whole strong component, or one mode if the observer matrices are
equal. From many starts, a conditional-gradient ascent pushes an eigenvalue outwards: its gradient
comes from its left and right eigenvectors, and the best point of the ball along a gradient is that
gradient's polar factor.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..coupling import stability_margin
from . import modal
from .problem import Problem, Undecided

#: The largest component with unequal observer matrices that is searched, in rows.
MAX_ROWS = 600
STEPS, MODES = 25, 12


def destabilise(problem: Problem) -> Array | None:
    """Return a destabilising ΔA for one strong component, if one is found."""
    try:
        families = _families(problem)
    except Undecided:
        return None
    radii = [problem.a]
    if np.isinf(problem.a):  # some multiple of the identity will do
        size = np.linalg.norm(problem.A, 2) + np.abs(problem.H).sum(axis=2).max() + 1
        radii = [size * 4.0**k for k in range(20)]
    for radius in radii:
        for K, W, doubt in families:
            delta = _ascend(K, W, radius * (1 - 1e-12), problem.dt, doubt(radius))
            if delta is not None:
                return delta
    return None


def instability(problem: Problem, delta: Array) -> float:
    """Check a ΔA: return by how much, beyond rounding, it makes the component unstable."""
    radius = float(np.linalg.norm(delta, 2))
    return max(
        _excess(K + np.kron(W, delta), problem.dt, doubt(radius))
        for K, W, doubt in _families(problem)
    )


def _families(problem: Problem) -> list[tuple[NDArray[Any], NDArray[Any], Any]]:
    """List (K, W, how far K's error may move an eigenvalue), the most promising first."""
    if len(problem.H) > 1:
        if len(problem.nodes) * len(problem.A) > MAX_ROWS:
            raise Undecided
        return [(problem.operator(), problem.adjacency.toarray(), lambda radius: 0.0)]
    values, error, _ = modal.spectrum(problem)
    matrices, size = (
        modal.modes(problem, values, error)[0],
        np.linalg.norm(problem.A - problem.H[0], 2),
    )
    reach = [modal.stability_radius(M, problem.dt) for M in matrices] / (np.abs(values) + 1e-300)
    return [
        (matrices[k], values[k].reshape(1, 1), lambda radius, k=k: error[k] * (size + radius))
        for k in np.lexsort((error, reach))[:MODES]
    ]


def _excess(M: NDArray[Any], dt: float, doubt: float) -> float:
    values, error = modal.uncertain_eigenvalues(M)
    return float((-stability_margin(values[:, None], dt) - error).max() - doubt)


def _ascend(
    K: NDArray[Any], W: NDArray[Any], radius: float, dt: float, doubt: float
) -> Array | None:
    m, n = len(W), len(K) // len(W)
    count = int(np.clip(2e6 / len(K) ** 3, 2, 24))
    random = np.linalg.qr(np.random.default_rng(0).normal(size=(count // 2, n, n)))[0]
    random[0] = np.eye(n)
    delta = radius * np.concatenate([random, -random])
    rows = np.arange(len(delta))
    best, step = np.full(len(delta), -np.inf), np.ones((len(delta), 1, 1))
    kept, target = delta, delta
    for _ in range(STEPS):
        M = K + np.einsum("ij,skl->sikjl", W, delta).reshape(-1, m * n, m * n)
        values, right = np.linalg.eig(M)
        outwards = -stability_margin(values[..., None], dt)
        top, height = outwards.argmax(axis=1), outwards.max(axis=1)
        if height.max() > 0 and _excess(M[height.argmax()], dt, doubt) > 0:
            return delta[height.argmax()]
        x = right[rows, :, top].reshape(-1, m, n)
        y = np.linalg.pinv(right)[rows, top].reshape(-1, m, n)
        direction = values[rows, top].conj() if dt else np.ones(len(rows))
        gradient = np.einsum("s,sik,sil->skl", direction, y, W @ x).real
        U, _, Vt = np.linalg.svd(gradient)
        better = (height > best)[:, None, None]
        kept, target = np.where(better, delta, kept), np.where(better, radius * U @ Vt, target)
        best, step = np.maximum(best, height), np.where(better, np.minimum(2 * step, 1), step / 4)
        delta = kept + step * (target - kept)
        if np.abs(delta - kept).max() <= 1e-6 * radius:
            break
    return None
