"""Test whether a coefficient has changed, and let it be learnt anew.

While a coefficient is constant, the filter's corrections to it are white. If their recent sum is
far beyond what their own squares allow, it has changed. A change of the plant gives all
coefficients their first variance back, since the others may have absorbed a part of it.

A change of a bias, as when a sensor is replaced, does that for this bias alone. But any slow error
passes for such a change. So where other sensors check a channel, it is left to `parity`.
"""

from typing import NamedTuple

import numpy as np

from ...._checks import Array
from ....engine.kernels import dot, field, kernel, like, sqrt, view
from ....engine.linalg import add, fill
from ..fusion import begin_epoch
from ..gaussian import variances, widen
from ..innovations import Innovations, Sample
from ..layout import Belief, Size
from ..predict import COEFFICIENT_VARIANCE

#: A coefficient has changed if its corrections, over about so many samples, sum to so many standard
#: deviations. Empirical: these trade the delay of an alarm against false ones.
CHANGE_MEMORY = 250.0
CHANGE_LIMIT = 6.0


class Change(NamedTuple):
    trend: Array = field("coefficients")  # the sum of recent corrections
    scatter: Array = field("coefficients")  # the sum of their squares


@kernel
def find_change(
    size: Size, sample: Sample, before: Array, checked: Array, fields: Array, state: Array
) -> bool:
    """Note the correction from the mean `before`. On a change, widen the belief, and say so.

    `checked` is positive for the slots that other sensors check.
    """
    change = view(Change, fields, size)
    belief = view(Belief, state, size)
    H = view(Innovations, sample.innovations, size).H[size.states :]
    spread = like(before)
    added = like(before)
    keep = 1 - 1 / CHANGE_MEMORY
    first = stop = 0  # the coefficients to learn anew
    for k in range(size.coefficients - 1, -1, -1):
        step = belief.mean[size.states + k] - before[size.states + k]
        change.trend[k] = keep * change.trend[k] + step
        change.scatter[k] = keep * keep * change.scatter[k] + step * step
        # A sum below 1e-12 of a coefficient's range is rounding.
        if abs(change.trend[k]) > CHANGE_LIMIT * sqrt(change.scatter[k]) + 1e-12:
            if k < size.coefficients - size.biases:
                first, stop = 0, size.coefficients
            elif dot(H[k], H[k]) > 0 and dot(checked, H[k]) == 0:  # only one slot reads a bias
                first, stop = k, k + 1
    if stop:
        variances(belief.root, spread)
        fill(0.0, added)
        for k in range(first, stop):
            added[size.states + k] = max(COEFFICIENT_VARIANCE - spread[size.states + k], 0.0)
            change.trend[k] = change.scatter[k] = 0.0
        widen(belief, added)
        add(added, sample.added)
        begin_epoch(size, sample, int(np.argmax(sample.weight)), belief)
    return stop > 0
