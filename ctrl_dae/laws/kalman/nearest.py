"""Choose the channels that each node holds: its nearest, by hops, and among equals the first.

If a channel is among a node's nearest, it is among those of the neighbour on the shortest path to
it. So it is enough that each node passes on what it holds.

The folder's `__init__` defines the terms and letters.
"""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


def nearest_channels(
    adjacency: sparse.csr_array, owner: NDArray[np.intp], most: int, reach: Callable[[int], int]
) -> NDArray[np.int32]:
    """Return each node's `most` nearest channels, ascending and then −1.

    `owner` gives each channel's node, and `reach` the most links to one if a node holds so many.
    This is a breadth-first search from all channels at once.
    """
    shape = (adjacency.shape[0], len(owner))
    links = adjacency.astype(bool)
    offered = sparse.csr_array((np.ones(len(owner), bool), (owner, np.arange(len(owner)))), shape)
    held = sparse.csr_array(shape, dtype=bool)
    for distance in itertools.count():
        taken = offered > held
        taken.sort_indices()
        row, rank = _places(taken)
        taken.data = rank < (most - np.diff(held.indptr))[row]
        taken.eliminate_zeros()
        if not taken.nnz or distance > reach(np.diff(held.indptr + taken.indptr).max()):
            break
        held = held + taken
        has_room = np.diff(held.indptr) < most
        offered = sparse.csr_array(links.multiply(has_room[:, None])) @ taken
    held.sort_indices()
    channels = np.full((shape[0], np.diff(held.indptr).max()), -1, dtype=np.int32)
    channels[_places(held)] = held.indices
    return channels


def _places(matrix: sparse.csr_array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the row of each stored entry, and its rank within that row."""
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return row, np.arange(matrix.nnz) - matrix.indptr[row]
