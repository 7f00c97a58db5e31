"""Fuse two beliefs, where one of them may be wrong.

Covariance intersection trusts the surer belief, which is right only if both are honest. Two things
break that.

A jump of the state or a change of the plant makes all earlier beliefs wrong, though they are the
surer. So a belief carries an *epoch*, which rises with the sample of the last such event, and the
channel that showed it. Beliefs of different epochs are not mixed while the event is recent. A node
that filters that channel itself judges the event for itself. Any other adopts the later belief.

A wrong input or prior can spoil one belief alone. Where two are further apart in a state than any
correlation of their errors allows, the one that is less sure of that state gives it up.
"""

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ...engine.kernels import dot, kernel, large_kernel, scratch, view
from ...engine.linalg import fill
from ...engine.tracing import wrapped
from .gaussian import confine, intersect, variances, widen
from .innovations import Sample
from .layout import GUESS, INFORMED, Belief, Size
from .local import Slots

#: The samples for which a node ignores beliefs of another epoch. Empirical: it must outlast the
#: news going round a loop, and nodes that never share an epoch lose fusion for this long.
HOLDOFF = 32.0


@kernel
def epoch_of(sample: float) -> float:
    """Return the epoch that an event at `sample` starts."""
    return INFORMED + 1 + sample


@kernel
def begin_epoch(size: Size, sample: Sample, slot: int, belief: Belief) -> None:
    """Mark a belief as knowing of an event at `sample`, which the channel in `slot` has shown."""
    belief.epoch[0] = epoch_of(sample.inputs.sample[0])
    belief.origin[0] = view(Slots, sample.slots, size).number[slot]


@kernel
def supersedes(filtered: Array, other: Belief, belief: Belief) -> bool:
    """Say whether `other` must replace `belief`, at a node that filters these channels' numbers."""
    if other.epoch[0] <= belief.epoch[0]:
        return False
    judged_here = False
    for number in filtered:
        judged_here |= number == other.origin[0] > 0
    return belief.epoch[0] == GUESS or not judged_here


@kernel
def is_compatible(size: Size, other: Belief, belief: Belief, now: int, holdoff: float) -> bool:
    """Say whether the epochs of two beliefs let them be fused."""
    if other.epoch[0] > belief.epoch[0]:
        return epoch_of(now) - other.epoch[0] > size.horizon + HOLDOFF
    return other.epoch[0] == belief.epoch[0] or (other.epoch[0] != GUESS and holdoff == 0)


@large_kernel
def fuse(size: Size, gate: float, angle: NDArray[np.bool_], own: Array, heard: Array) -> None:
    """Fuse the belief in `heard`, which is used up, into the one in `own`."""
    belief = view(Belief, own, size)
    other = view(Belief, heard, size)
    distant = False
    for k in range(size.states):
        gap = other.mean[k] - belief.mean[k]
        if angle[k]:
            gap = wrapped(gap)
            other.mean[k] = belief.mean[k] + gap
        least = belief.root[k, k] * belief.root[k, k] + other.root[k, k] * other.root[k, k]
        distant |= _conflicts(gap, least, gate)  # a quick test, since L_kk² ≤ P_kk
    if distant:
        _concede(size, gate, belief, other)
    intersect(belief, other)
    confine(belief, size.states)


@kernel
def _conflicts(gap: float, variance: float, gate: float) -> bool:
    """Test the gap between two estimates, whose variance is at most twice the sum of theirs."""
    return gap * gap > gate * gate * 2 * variance


@large_kernel
def _concede(size: Size, gate: float, belief: Belief, other: Belief) -> None:
    """In each state where the two conflict, widen the less sure by the gap between them."""
    spread = scratch(2, size.estimated)
    added = scratch(2, size.estimated)
    variances(belief.root, spread[0])
    variances(other.root, spread[1])
    fill(0.0, added)
    for k in range(size.states):
        gap = other.mean[k] - belief.mean[k]
        if _conflicts(gap, spread[0, k] + spread[1, k], gate):
            added[0 if spread[0, k] > spread[1, k] else 1, k] = gap * gap
    if dot(added[0], added[0]) > 0:
        widen(belief, added[0])
    if dot(added[1], added[1]) > 0:
        widen(other, added[1])
