"""Take each channel's first readings, however far they lie from the prior.

A prior can be far off, and a filter cannot tell that from a wild first reading. So `validation`
starts from the squared innovations of a channel's first two readings as its level, and lets them
pass. One shows the value, and the other its rate. Only other sensors can overrule them: in
`parity`, or here, if one reads the same quantity and fits the prior.

A stated prior is then used as a plain Kalman filter uses it. A default prior is only a guess at the
size of the states, so it is widened until those readings fit, with or without a gate. In the
filter's first two samples all states are widened by one factor. A channel that starts later widens
only the states that it reads.

A state that is not read may take longer to show that the default prior is too narrow. So that prior
stays *on trial* for a while, during which `jump` may widen it as a whole.
"""

import math
from typing import NamedTuple

from ...._checks import Array
from ....engine.kernels import field, kernel, large_kernel, scratch, view
from ....engine.linalg import add_squares, fill, scale
from ..fusion import begin_epoch
from ..gaussian import variances, widen
from ..innovations import Innovations, Sample, innovate, is_far, squared_score
from ..layout import GUESS, INFORMED, Belief, Size
from ..local import Local
from .validation import is_contradicted

#: The readings of a channel, and the samples of a filter, that count as its first.
FIRST = 2.0
#: A default prior is on trial for so many samples with readings. Empirical: longer finds states
#: that are seen more weakly, but lets more events be taken for a wrong start.
TRIAL = 64.0
#: A reading shows that a default prior is too narrow if it lies outside it by more than so many
#: deviations of its noise, which chance does once in a million.
PRIOR_GATE = 5.0


class Start(NamedTuple):
    taken: Array = field("slots")  # the readings so far, up to `FIRST`
    trial: Array = field()  # the samples that are left of the trial


@kernel
def is_starting(start: Start, weight: Array) -> bool:
    """Say whether any reading with a `weight` is among its channel's first."""
    starting = False
    for j in range(len(weight)):
        starting |= (weight[j] > 0) & (start.taken[j] < FIRST)
    return starting


@large_kernel
def admit_first_readings(
    local: Local, sample: Sample, fields: Array, level: Array, state: Array
) -> None:
    """Widen a default prior in `state`, and raise the `level` of each starting channel's gate."""
    size = local.size
    start = view(Start, fields, size)
    belief = view(Belief, state, size)
    seen = view(Innovations, sample.innovations, size)
    weight = sample.weight
    wanted = scratch(size.slots)
    if belief.epoch[0] == GUESS:  # a default prior that no reading has tested
        start.trial[0] = TRIAL
    origin = -1
    for j in range(size.slots):
        wanted[j] = 0.0
        if weight[j] > 0 and start.taken[j] < FIRST:
            outside = seen.error[j] * seen.error[j] - seen.variance[j]
            if is_far(seen, j, weight[j], local.gate) and is_contradicted(seen, j, weight):
                weight[j] = 0.0
            elif outside > PRIOR_GATE * PRIOR_GATE * seen.noise[j]:
                wanted[j] = outside
                origin = j if is_far(seen, j, weight[j], PRIOR_GATE) else origin

    if start.trial[0] > 0 or local.model.start_epoch == GUESS:
        variances(belief.root, sample.added)
        late = start.trial[0] <= TRIAL - FIRST  # the filter's first samples are over
        widen_to_fit(size, seen.H, wanted, late, sample.added, belief)
        innovate(local, sample, state)
        if belief.epoch[0] == GUESS:
            belief.epoch[0] = INFORMED
        elif origin >= 0:  # the belief that other nodes have heard is wrong, as after a jump
            begin_epoch(size, sample, origin, belief)
    for j in range(size.slots):
        weight[j] = 0.0 if math.isnan(seen.error[j]) else weight[j]
        if weight[j] > 0 and start.taken[j] < FIRST:
            start.taken[j] += 1
            level[j] = max(level[j], squared_score(seen, j, weight[j]))


@large_kernel
def widen_to_fit(
    size: Size, H: Array, wanted: Array, only_read: bool, added: Array, belief: Belief
) -> None:
    """Widen a belief until each channel, a column of H, has gained its `wanted` variance.

    `added` comes with the proportions in which the states are widened, and is scaled to what they
    gain. With `only_read`, those are only the states that these channels read.
    """
    shown = scratch(size.padded_slots)
    fill(0.0, added[size.free :])  # coefficients and slow errors are never widened
    fill(0.0, shown)
    for k in range(size.free):
        read = not only_read
        for j in range(size.slots):
            read |= wanted[j] > 0 and H[k, j] != 0
        added[k] *= read
        add_squares(added[k], H[k], shown)
    factor = 0.0
    for j in range(size.slots):
        if wanted[j] > 0 and shown[j] > 0:
            factor = max(factor, wanted[j] / shown[j])
    scale(factor, added, added)
    if factor > 0:
        widen(belief, added)
