"""The comparison test, which covers per-node, time-varying estimates in time linear in the edges.

In a norm ‖T x‖, node i's error obeys ``vi⁺ ≤ (1 − decay) vi + (‖A − Hi‖ + a) Σj wij vj + ρi``
(without the 1 in continuous time). That positive system is stable if some v > 0 has
``diag(g) Am v < v``, where ``gi = (‖A − Hi‖ + a) / decay`` is the per-hop gain.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._checks import Array
from ..coupling import stability_margin
from .problem import ROUNDING, Problem, Witness

#: Sparse products to try before a factorisation, which can fill in on a well-connected graph.
SWEEPS = 300
#: Stands for a gain that is infinite, so that products with zero weights stay numbers.
HUGE = 1e100


def hop_gains(A: Array, H: Array, a: float, dt: float, T: Array) -> tuple[Array, Array]:
    """Return the per-hop gain and the decay of each of the matrices `H`, in the norm ‖T x‖."""
    inverse = np.linalg.inv(T)
    A, H = T @ A @ inverse, T @ H @ inverse
    if dt:
        decay = 1 - np.linalg.norm(H, 2, axis=(1, 2))
    else:
        decay = -np.linalg.eigvalsh(H + H.swapaxes(1, 2))[:, -1] / 2
    spread = np.linalg.norm(A - H, 2, axis=(1, 2)) + a * np.linalg.cond(T)
    gain = np.divide(spread, decay, out=np.full(len(H), HUGE), where=decay > 0)
    return np.minimum(gain, HUGE), decay


def norms(problem: Problem) -> Iterator[Array]:
    """Yield the Euclidean norm's T, and then one chosen to lower the largest per-hop gain."""
    A, dt, n = problem.A, problem.dt, len(problem.A)
    yield np.eye(n)
    if n == 1:
        return
    H, upper = problem.H[:: -(-len(problem.H) // 20)], np.triu_indices(n)
    a = problem.a if problem.a < np.inf else 0.0

    def matrix(entries: Array) -> Array:
        T = np.zeros((n, n))
        T[upper] = entries
        return T

    def cost(entries: Array) -> float:
        T = matrix(entries)
        return hop_gains(A, H, a, dt, T)[0].max() if np.linalg.cond(T) < 1e8 else 2 * HUGE

    starts = [np.eye(n), np.diag(1 / linalg.matrix_balance(A, permute=False, separate=True)[1][0])]
    for M in (H.mean(axis=0), A):
        if stability_margin(np.linalg.eigvals(M), dt) > 1e-9:
            solve = linalg.solve_discrete_lyapunov if dt else linalg.solve_continuous_lyapunov
            with suppress(np.linalg.LinAlgError):
                starts.append(linalg.cholesky(solve(M.T, np.eye(n) if dt else -np.eye(n))))
    best = min((T[upper] / np.abs(T).max() for T in starts), key=cost)
    simplex = best + 0.1 * np.eye(len(best) + 1, len(best)) * np.diag(matrix(best))[upper[1]]
    options = {"maxfev": 150, "initial_simplex": simplex}
    yield matrix(optimize.minimize(cost, best, method="Nelder-Mead", options=options).x)


def loop_gain(problem: Problem, T: Array) -> tuple[sparse.csr_array, NDArray[Any]]:
    """Return diag(g) Am with only the links that lie on loops, and each node's strong component."""
    labels = csgraph.connected_components(problem.adjacency, connection="strong")[1]
    links = problem.adjacency.tocoo()
    on_loop = labels[links.row] == labels[links.col]
    row, column = links.row[on_loop], links.col[on_loop]
    gain = hop_gains(problem.A, problem.H, problem.a, problem.dt, T)[0]
    values = np.broadcast_to(gain, len(labels))[row] * links.data[on_loop]
    return sparse.csr_array((values, (row, column)), shape=links.shape), labels


def contraction(problem: Problem, T: Array) -> tuple[Array, NDArray[np.bool_]]:
    """Return a vector v, and mark the nodes of the components in which it has diag(g) Am v < v."""
    N, labels = loop_gain(problem, T)
    v = np.ones(len(labels))

    def everywhere(holds: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return (np.bincount(labels, ~holds) == 0)[labels]

    for _ in range(SWEEPS):  # the power method brackets each component's spectral radius
        image = N @ v
        passed = everywhere(image < v * (1 - 2 * ROUNDING))
        unsettled = ~passed & ~everywhere(image >= v) & everywhere(v > 1e-200)
        if not unsettled.any():
            return v, passed
        grown = v + image
        v = np.where(unsettled, grown / np.bincount(labels, grown)[labels], v)
    v[unsettled] = factor_solve(N[unsettled][:, unsettled], np.ones(unsettled.sum()))
    v[~((v > 0) & (v < HUGE))] = 1.0
    return v, everywhere(N @ v < v * (1 - 2 * ROUNDING))


def factor_solve(N: sparse.csr_array, b: Array) -> Array:
    """Solve v = N v + b, with NaN if it is singular. An M-matrix needs no pivoting."""
    matrix = sparse.csc_matrix(sparse.eye_array(len(b)) - N)
    try:
        options = {"SymmetricMode": True}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(b)
    except RuntimeError:
        return np.full(len(b), np.nan)


def prove(problem: Problem) -> list[Witness]:
    """Return witnesses for as many of the strong components as pass."""
    witnesses, left = [], np.ones(len(problem.nodes), dtype=bool)
    for T in norms(problem):
        v, passed = contraction(problem, T)
        if (new := passed & left).any():
            witnesses.append(
                {"method": "comparison", "nodes": problem.nodes[new], "T": T, "v": v[new]}
            )
        left &= ~passed
        if not left.any():
            break
    return witnesses


def lyapunov_matrix(problem: Problem) -> Array | None:
    """Return a dense P for the coupling operator, if the whole network passes in one norm.

    A stable positive system has the diagonal Lyapunov matrix diag(l / v), where v and l are its
    right and left equilibria. L⁻¹ carries that over from tracking errors to local ones.
    """
    W, eye = problem.adjacency.toarray(), np.eye(len(problem.nodes))
    for T in norms(problem):
        gain, decay = hop_gains(problem.A, problem.H, problem.a, problem.dt, T)
        if decay.min() > 0 and contraction(problem, T)[1].all():
            K, L_inverse = decay[:, None] * (eye - gain[:, None] * W), np.linalg.inv(eye - W)
            v, left = (np.linalg.solve(M, eye.diagonal()) for M in (K, K.T))
            P_L = L_inverse.T * (left / v) @ L_inverse
            if min((K @ v).min(), (left @ K).min()) > 0.5 and np.linalg.cond(P_L) < 1e10:
                P = np.kron((P_L + P_L.T) / 2, T.T @ T)
                return P / P.diagonal().mean()
    return None


def margin(problem: Problem, witness: Witness) -> float:
    """Check a witness: return one minus the bound that it gives on the loop gain."""
    v = witness["v"]
    return float(1 - (loop_gain(problem, witness["T"])[0] @ v / v).max()) if v.min() > 0 else -1.0
