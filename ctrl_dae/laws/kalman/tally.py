"""Keep the sums over a node's own readings from which `consistency` says what is wrong.

A reading that is missing counts for nothing. Any other is `accepted` or `rejected`. Of the latter,
`rejected_aside` counts those of a channel that `parity` distrusted. The other sums are over the
accepted readings, with z the innovation in standard deviations:

    total, power, lagged   Σ z, Σ z², and Σ z times the z before
    slow_power             Σ smoothed² over its variance, where `smoothed` is z low-pass filtered
    spans                  the sum of that filter's rates: about how many independent values it gave
    support                Σ z times the `pull` of the last accepted reading
    slow_support           the same for `smoothed`, in its own deviations

The `pull` is the direction, ±1 or 0, in which all other readings and messages moved the channel's
estimate. Support is positive if they move it towards this channel's readings, and negative if away.
"""

import math

import numpy as np

from ..._checks import Array
from ...engine.kernels import kernel, like, sqrt, view
from ...engine.linalg import multiply_rows, subtract
from .gate.parity import is_left_out
from .gaussian import variances_of
from .innovations import Innovations, Sample
from .layout import Belief, Private, Size

#: Innovations are smoothed over this many times the filter's memory, which leaves the part that a
#: wrong Q changes, but over no more than so many samples.
SLOW_FACTOR = 4.0
SLOWEST = 2000.0
#: The other channels check this one only where they move its estimate by this share of what it does
#: itself. Empirical: less takes a weak coupling for a dispute, and more misses real disputes.
CHECKED = 0.5


@kernel
def tally(
    size: Size, sample: Sample, distrust: Array, own_slot: int, y: Array, own: Private
) -> None:
    """Count the reading y, whose channels are in the slots from `own_slot` on."""
    seen = view(Innovations, sample.innovations, size)
    weight = sample.weight
    for i in range(len(y)):
        j = own_slot + i
        # A channel is set aside from when its weight is negligible until it has all of it again.
        own.aside[i] = distrust[j] > 0 and (own.aside[i] > 0 or is_left_out(1 / distrust[j]))
        if np.isnan(seen.error[j]):
            # The reading is missing, or tells nothing of s, or the model has no value for it. Only
            # the last makes the variance NaN too, and counts as a rejection.
            own.rejected[i] += not np.isnan(y[i]) and np.isnan(seen.variance[j])
            continue
        deviation = sqrt(seen.variance[j])
        step = abs(y[i] - own.last_reading[i]) / deviation
        own.last_reading[i] = y[i]
        if is_left_out(weight[j]):
            own.rejected[i] += 1
            own.rejected_aside[i] += distrust[j] > 0
            continue
        z = seen.error[j] / deviation
        # The slow part is judged against the noise that the filter used, so it shows Q alone.
        noise = seen.noise[j] / weight[j]
        variance = seen.variance[j] - seen.noise[j] + noise
        gain = 1 - noise / variance
        rate = max(gain / SLOW_FACTOR, 1 / SLOWEST)
        if step == 0:
            own.repeated[i] += 1
        elif own.accepted[i] > 1 and (step < own.least_step[i] or own.least_step[i] == 0):
            own.least_step[i] = step
        own.support[i] += own.pull[i] * z
        if own.expected[i] > 0:
            own.slow_support[i] += own.pull[i] * own.smoothed[i] / sqrt(own.expected[i])
        own.smoothed[i] += rate * (seen.error[j] / sqrt(variance) - own.smoothed[i])
        own.expected[i] = (1 - rate) * (1 - rate) * own.expected[i] + rate * rate
        own.accepted[i] += 1
        own.total[i] += z
        own.power[i] += z * z
        own.lagged[i] += z * own.last_score[i]
        own.slow_power[i] += own.smoothed[i] * own.smoothed[i] / own.expected[i]
        own.spans[i] += rate
        own.last_score[i] = z


@kernel
def note_pull(
    size: Size,
    sample: Sample,
    own_slot: int,
    count: int,
    before: Belief,
    belief: Belief,
    own: Private,
) -> None:
    """Note which way all other readings and messages have just moved each own channel's estimate.

    That is the whole correction from `before` to `belief`, less the channel's own part, whose gain
    is hᵀ P⁺ h / R. A pull is kept over missing and rejected readings, so that each is used just
    once, with the next accepted one. A sensor that reads only now and then is thus checked too.
    """
    seen = view(Innovations, sample.innovations, size)
    weight = sample.weight
    shift = like(belief.mean)
    moved = like(seen.H[0])
    fitted = like(moved)
    subtract(belief.mean, before.mean, shift)
    multiply_rows(shift, seen.H, moved)
    variances_of(seen.H, belief.root, fitted)
    for i in range(count):
        j = own_slot + i
        if not is_left_out(weight[j]) and not np.isnan(seen.error[j]):
            own_part = fitted[j] * weight[j] / seen.noise[j] * seen.error[j]
            pull = moved[j] - own_part
            own.pull[i] = math.copysign(1.0, pull) if abs(pull) > CHECKED * abs(own_part) else 0.0
