"""The coupling operator ``C(A) = (L ⊗ I) diag(Hi) + Am ⊗ A``, which drives the local errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from ._checks import Array


def coupling_matrix(adjacency: sparse.csr_array, H: Array, A: Array) -> sparse.csr_array:
    """Return C(A) for the (m, m) `adjacency` and the (m, n, n) observer matrices `H`."""
    m, n = H.shape[:2]
    observers = sparse.bsr_array((np.array(H), np.arange(m), np.arange(m + 1)), shape=(m * n,) * 2)
    laplacian = sparse.eye_array(m) - adjacency
    return sparse.csr_array(
        sparse.kron(laplacian, np.eye(n), format="csr") @ observers
        + sparse.kron(adjacency, A, format="csr")
    )


def components(adjacency: sparse.csr_array, connection: str = "strong") -> Iterator[NDArray[Any]]:
    """Yield the nodes of each connected component that has more than one.

    C is block triangular over the strong components, and a node on its own adds only its `Hi`.
    """
    _, labels = csgraph.connected_components(adjacency, connection=connection)
    grouped = np.flatnonzero(np.bincount(labels)[labels] > 1)
    grouped = grouped[np.argsort(labels[grouped], kind="stable")]
    if len(grouped):
        yield from np.split(grouped, np.flatnonzero(np.diff(labels[grouped])) + 1)


def on_loops(adjacency: sparse.csr_array) -> NDArray[np.bool_]:
    """Mark the nodes that lie on a loop."""
    _, labels = csgraph.connected_components(adjacency, connection="strong")
    return np.bincount(labels)[labels] > 1


def stability_margin(eigenvalues: NDArray[Any], dt: float) -> Array:
    """Return how far inside the stable region the eigenvalues along the last axis all are."""
    return 1 - np.abs(eigenvalues).max(axis=-1) if dt else -eigenvalues.real.max(axis=-1)
