"""Log the readings that are passed on, and the inputs, and exchange them with neighbours.

Fusion must assume that two beliefs share all their errors, so it cannot add up what two sensors
have learnt. A filter that has both sensors' readings can. So a message also carries the last few
values of each channel that its sender holds, and of each input.

A zero stands for a value that is absent, since a message holds only finite numbers.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...engine.kernels import kernel

#: Stands for a value of zero. It is the least normal number of single precision.
ZERO = 2.0**-126


class Ring(NamedTuple):
    """The latest values of some signals, a column each. Sample t is in row t, cyclically."""

    stamps: Array  # for each column, the sample after its last
    values: Array


@kernel
def enter(value: float, sample: int, j: int, ring: Ring) -> None:
    """Log the newest value of column j, which is NaN if it is missing."""
    room = len(ring.values)
    for t in range(max(int(ring.stamps[j]), sample + 1 - room), sample):
        ring.values[t % room, j] = 0.0
    ring.values[sample % room, j] = 0.0 if np.isnan(value) else ZERO if value == 0 else value
    ring.stamps[j] = sample + 1


@kernel
def recall(ring: Ring, sample: int, j: int) -> float:
    """Return the value of column j at `sample`, or NaN if the ring does not have it."""
    room = len(ring.values)
    value = ring.values[sample % room, j]
    held = (sample >= 0) & (sample < ring.stamps[j]) & (sample + room >= ring.stamps[j])
    return (0.0 if value == ZERO else value) if held & (value != 0) else np.nan


@kernel
def extend(source: Ring, i: int, j: int, ring: Ring) -> None:
    """Add to column j of `ring` the newer values that column i of `source` has."""
    stop = int(source.stamps[i])
    if stop > ring.stamps[j]:
        room = len(ring.values)
        rows = len(source.values)
        for t in range(max(int(ring.stamps[j]), stop - room), stop):
            ring.values[t % room, j] = source.values[t % rows, i] if t >= stop - rows else 0.0
        ring.stamps[j] = stop


@kernel
def extend_matching(source: Ring, theirs: Array, own: Array, ring: Ring) -> None:
    """`extend` the columns with the same number in two lists, which ascend and end in zeros."""
    j = 0
    for i in range(len(theirs)):
        while j + 1 < len(own) and 0 < own[j] < theirs[i]:
            j += 1
        if own[j] == theirs[i] > 0:
            extend(source, i, j, ring)


@kernel
def awaited(ring: Ring, j: int, began: int, oldest: int, otherwise: int) -> int:
    """Return the first sample from `began` on that column j lacks, if it is before `otherwise`.

    A column that lacks the sample `oldest` has fallen silent, and nothing waits for it.
    """
    first = max(int(ring.stamps[j]), began)
    return min(first, otherwise) if first > oldest else otherwise
