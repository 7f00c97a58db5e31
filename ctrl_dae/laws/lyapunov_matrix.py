"""Solve for the matrix P of the paper's continuous law, and multiply by it quickly."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from .._checks import Array
from .._jit import summing_kernel
from ..coupling import components, coupling_matrix, stability_margin
from ..graph import SensorGraph

#: The largest dense block of P, in rows. Solving for it takes about a minute.
MAX_ROWS = 2500
#: Entries below this, relative to the diagonal, are the solver's rounding and are dropped.
NEGLIGIBLE = 1e-14


class Band(NamedTuple):
    """A matrix whose every row is zero outside one run of columns, which may wrap around."""

    first: NDArray[np.uint32]  # row r holds values[first[r]:first[r + 1]]
    column: NDArray[np.uint32]  # starting in this column
    values: Array


def solve_coupling(graph: SensorGraph, H: Array, A: Array) -> sparse.csr_array:
    """Solve C(A)ᵀ P + P C(A) = −I, one connected group of sensing nodes at a time."""
    m, n = len(graph.nodes), len(A)
    groups = list(components(graph.adjacency, "weak"))
    rows = n * max(map(len, groups), default=1)
    if rows > MAX_ROWS:
        raise ValueError(
            f"LyapunovLaw needs a dense P of {rows:,} × {rows:,} ({8 * rows**2 / 1e9:,.2f} GB) "
            f"for this graph, and the limit is {MAX_ROWS:,} rows; use CooperativeLaw, whose cost "
            "is linear in the size of the graph"
        )
    alone = np.ones(m, dtype=bool)
    pieces = []
    for group in groups:
        alone[group] = False
        P = _solve_group(graph.adjacency[group][:, group], H[group] if len(H) > 1 else H, A)
        pieces.append(_entries(P[None], group[None]))
    single = np.flatnonzero(alone)
    if len(single):
        P = _solve_small(H[single] if len(H) > 1 else H)
        pieces.append(_entries(np.broadcast_to(P, (len(single), n, n)), single[:, None]))
    values, row, column = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_array((values, (row, column)), shape=(m * n, m * n))


def _solve_group(adjacency: sparse.csr_array, H: Array, A: Array) -> Array:
    m, n = adjacency.shape[0], len(A)
    H_all = np.broadcast_to(H, (m, n, n))
    if len(H) == 1 and (adjacency != adjacency.T).nnz == 0:
        # Orthogonal modes: one n × n equation for each eigenvalue of the adjacency.
        eigenvalues, V = np.linalg.eigh(adjacency.toarray())
        modes = H + eigenvalues[:, None, None] * (A - H)
        _require_hurwitz(modes)
        blocks = (V * _solve_small(modes).transpose(1, 2, 0)[:, :, None, :]) @ V.T
        return blocks.transpose(2, 0, 3, 1).reshape(m * n, m * n)
    for loop in components(adjacency):
        _require_hurwitz(coupling_matrix(adjacency[loop][:, loop], H_all[loop], A).toarray())
    C = coupling_matrix(adjacency, H_all, A)
    with np.errstate(all="ignore"):
        P = linalg.solve_continuous_lyapunov(C.T.toarray(), -np.eye(m * n))
        P = (P + P.T) / 2
        residual = np.abs(C.T @ P + P @ C + np.eye(m * n)).sum(axis=1).max()
    if not residual < 1e-3:
        raise ValueError(
            "the coupling operator is Hurwitz, but amplifies errors so much from hop to hop that "
            f"LyapunovLaw's P cannot be computed (its entries reach {np.abs(P).max():.0e}); take "
            "a faster observer_matrix, such as design_observer's, shorten the paths, or use "
            "CooperativeLaw"
        )
    return P


def _solve_small(matrices: Array) -> Array:
    eye = np.eye(matrices.shape[-1])
    return np.array([linalg.solve_continuous_lyapunov(C.T, -eye) for C in matrices])


def _require_hurwitz(matrices: Array) -> None:
    margin = stability_margin(np.linalg.eigvals(matrices), dt=0).min()
    if margin <= 0:
        raise ValueError(
            f"the coupling operator is not Hurwitz (an eigenvalue has real part {-margin:.3g}), so "
            "LyapunovLaw has no P; take a faster observer_matrix, such as design_observer's, give "
            "the source more weight in the graph, or correct assumed_A"
        )


def _entries(blocks: Array, members: NDArray[Any]) -> tuple[Array, NDArray[Any], NDArray[Any]]:
    """List the significant entries of diagonal blocks of P, each over one row of `members`."""
    n = blocks.shape[1] // members.shape[1]
    index = (members[:, :, None] * n + np.arange(n)).reshape(len(members), -1)
    scale = np.sqrt(np.einsum("bii->bi", blocks))
    b, i, j = np.nonzero(np.abs(blocks) > NEGLIGIBLE * scale[:, :, None] * scale[:, None, :])
    return blocks[b, i, j], index[b, i], index[b, j]


def band(P: Array | sparse.csr_array) -> Band:
    """Store each row of `P` from the end of its longest gap, all the way round."""
    rows = sparse.csr_array(P).sorted_indices()
    size, starts = rows.shape[0], rows.indptr[:-1]
    row, column = np.repeat(np.arange(size), np.diff(rows.indptr)), rows.indices
    gap = np.diff(column, prepend=0)
    gap[starts] = column[starts] + size - column[rows.indptr[1:] - 1]
    longest = np.lexsort((-gap, row))[starts]
    first = np.concatenate([[0], np.cumsum(size + 1 - gap[longest])])
    values = np.zeros(first[-1])
    values[first[row] + (column - column[longest][row]) % size] = rows.data
    return Band(first.astype(np.uint32), column[longest].astype(np.uint32), values)


@summing_kernel
def multiply(P: Band, vector: Array, product: Array) -> None:
    """Multiply the first half of `vector` by P; the second half is space for wrapping around."""
    size = len(P.column)
    for k in range(size):
        vector[size + k] = vector[k]
    for r in range(size):
        values, part = P.values[P.first[r] : P.first[r + 1]], vector[P.column[r] :]
        total = 0.0
        for k in range(len(values)):
            total += values[k] * part[k]
        product[r] = total
