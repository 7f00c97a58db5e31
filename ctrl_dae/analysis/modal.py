"""The modal test, for nodes with equal observer matrices.

The spectrum of C is the union, over the eigenvalues λ of Am, of that of ``H + λ (A − H) + λ ΔA``.
Each mode is stable if ``|λ| a`` is below its complex stability radius, the inverse of an L∞ norm.

If a diagonal scaling makes Am symmetric, as for any undirected graph, its modes are orthogonal.
Their dissipation inequalities then add up, which also covers per-node, time-varying ΔA.
"""

from typing import Any

import control as ct
import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph

from .._checks import Array
from ..coupling import stability_margin
from .problem import Problem, Undecided, Witness, dissipation_margin

#: The most nodes of a strong component whose dense eigenvalues are computed.
MAX_NODES = 2000


def symmetrised(adjacency: sparse.csr_array) -> Array | None:
    """Return the symmetric matrix that is diagonally similar to a connected Am, if there is one."""
    W = adjacency.toarray()
    if ((W > 0) != (W.T > 0)).any():
        return None
    order, parent = csgraph.breadth_first_order(adjacency, 0)
    level = np.zeros(len(W))  # logarithm of the scaling that the spanning tree calls for
    for i in order[1:]:
        level[i] = level[parent[i]] + np.log(W[parent[i], i] / W[i, parent[i]])
    i, j = np.nonzero(W)
    fits = np.abs(level[i] - level[j] + np.log(W[i, j] / W[j, i])).max() < 1e-11
    return np.sqrt(W * W.T) if fits else None


def spectrum(problem: Problem) -> tuple[NDArray[Any], Array, bool]:
    """Return Am's distinct eigenvalues up to conjugation, their errors, and if Am is symmetric."""
    m = len(problem.nodes)
    if len(problem.H) > 1:
        raise Undecided("the modal test needs equal observer matrices along each loop")
    if m > MAX_NODES:
        raise Undecided(f"the modal test is limited to loops of {MAX_NODES:,} nodes, not {m:,}")
    symmetric = symmetrised(problem.adjacency)
    if symmetric is not None:
        values, error = np.linalg.eigvalsh(symmetric), np.full(m, 1e-11)
    else:
        values, error = uncertain_eigenvalues(problem.adjacency.toarray())
    order = np.argsort(-error, kind="stable")
    order = order[values[order].imag >= 0]
    distinct = order[np.unique(values[order].round(12), return_index=True)[1]]
    return values[distinct], error[distinct] + 2e-12, symmetric is not None


def uncertain_eigenvalues(M: NDArray[Any]) -> tuple[NDArray[Any], Array]:
    """Return the eigenvalues of `M`, with estimates of their errors from their conditioning."""
    M = linalg.matrix_balance(M)[0]
    values, left, right = linalg.eig(M, left=True)
    alignment = np.maximum(np.abs(np.sum(left.conj() * right, axis=0)), 1e-300)
    rounding = 10 * len(M) * np.finfo(float).eps
    defective = rounding ** (1 / max(1, int(np.sum(alignment < 1e-6))))
    error = np.where(
        alignment < 1e-6, np.minimum(rounding / alignment, defective), rounding / alignment
    )
    return values, error * np.abs(M).sum(axis=1).max()


def modes(problem: Problem, values: NDArray[Any], error: Array) -> tuple[NDArray[Any], Array]:
    """Return each mode's matrix, and the perturbation that it must bear."""
    difference = problem.A - problem.H[0]
    load = np.abs(values) * problem.a + error * (np.linalg.norm(difference, 2) + problem.a)
    return problem.H + values[:, None, None] * difference, load


def stability_radius(M: NDArray[Any], dt: float) -> float:
    """Return the norm of the smallest complex perturbation that makes `M` unstable."""
    if stability_margin(np.linalg.eigvals(M), dt) <= 0:
        return 0.0
    real = np.block([[M.real, -M.imag], [M.imag, M.real]]) if M.imag.any() else M.real
    eye = np.eye(len(real))
    try:
        return 1 / ct.linfnorm(ct.ss(real, eye, eye, 0 * eye, dt, name="mode"))[0]
    except ArithmeticError as failure:  # slycot's
        raise Undecided(f"the L∞ norm of a mode could not be computed: {failure}") from None


def prove(problem: Problem) -> Witness:
    """Return a matrix P for each mode, from its Riccati equation."""
    values, error, symmetric = spectrum(problem)
    if problem.varying and not symmetric:
        raise Undecided("on a directed loop the modal test covers only a constant ΔA")
    solve = linalg.solve_discrete_are if problem.dt else linalg.solve_continuous_are
    eye, matrices = np.eye(len(problem.A)), []
    for value, M, load in zip(values, *modes(problem, values, error), strict=True):
        radius = stability_radius(M, problem.dt)
        if not load < radius:
            reach = (
                f"is certain only up to a = {radius / abs(value):.4g}" if radius else "is unstable"
            )
            raise Undecided(f"the mode of Am's eigenvalue {np.real_if_close(value):.3g} {reach}")
        middle = (load + radius) / 2
        try:
            matrices.append(solve(M, eye, middle * eye, -eye / middle))
        except (np.linalg.LinAlgError, ValueError) as failure:
            raise Undecided(f"a mode's Riccati equation could not be solved: {failure}") from None
    return {
        "method": "modal",
        "nodes": problem.nodes,
        "eigenvalues": values,
        "P": np.array(matrices),
    }


def margin(problem: Problem, witness: Witness) -> float:
    """Check a witness: return the least margin of the modes' dissipation inequalities."""
    values, error, symmetric = spectrum(problem)
    if (problem.varying and not symmetric) or len(values) != len(witness["P"]):
        return -1.0
    eye = np.eye(len(problem.A))
    return min(
        dissipation_margin(M, eye, P, eye, load, problem.dt)
        for P, M, load in zip(witness["P"], *modes(problem, values, error), strict=True)
    )
