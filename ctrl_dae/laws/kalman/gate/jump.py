"""Test whether the states that the far channels read have jumped.

When a reading is far from its prediction, a second filter starts from the same belief. In it, the
states that the far channels read are widened once, by as much as those readings need. No other
state is widened, since a huge jump of a weakly seen state could explain anything. Only while a
default prior is on trial are all states widened, and then in the proportions of that prior.

The second filter takes every reading that `codes` and `parity` let through. It is refuted as soon
as its innovations fail a chi-square test, or one reading fits it clearly worse than the first
filter. That happens at the end of a burst, under a force that the model lacks, and when another
sensor shows that the state has not moved. If it lasts for a few samples, which are its *proof*, and
has predicted the readings clearly better than the first filter, it replaces that.

Its `epoch` dates its first sample, and is zero while there is no hypothesis. Its `origin` is the
channel that started it. If it is accepted, those two tell other nodes of the jump; see `fusion`.
"""

import math
from typing import NamedTuple

from ...._checks import Array
from ....engine.kernels import after, field, kernel, large_kernel, like, scratch, sqrt, view
from ....engine.linalg import add_squares, copy, count_positive, fill
from ..correct import update
from ..fusion import begin_epoch, epoch_of
from ..gaussian import variances
from ..innovations import Innovations, Sample, innovate, is_far, squared_score
from ..layout import Belief, Size
from ..local import Local, Slots
from .start import PRIOR_GATE, widen_to_fit
from .validation import FITS

#: The proof takes so many more readings of the channel that showed the jump.
PROOF_READINGS = 3.0
#: It also takes so many samples, unless more channels show the jump than it has widened states.
#: Empirical: shorter bursts are never taken for a jump, and a true jump is followed this late.
PROOF_SAMPLES = 8.0


@after(Belief)
class Jump(NamedTuple):
    """The second filter's belief is followed by these."""

    added: Array = field("estimated")  # the variances by which it was widened
    wait: Array = field()  # the samples that its proof takes
    readings: Array = field()  # of its origin, after the first
    misfit: Array = field()  # the sum of its squared innovations, in standard deviations,
    terms: Array = field()  # their number,
    lead: Array = field()  # and by how much that sum is less than the first filter's


@kernel
def has_jump(size: Size, fields: Array) -> bool:
    return view(Belief, fields, size).epoch[0] > 0


@kernel
def drop_jump(fields: Array) -> None:
    fill(0.0, fields)


@large_kernel
def start_jump(local: Local, sample: Sample, on_trial: bool, fields: Array, state: Array) -> None:
    """Start a hypothesis from the belief in `state`, if any reading with a weight is far."""
    size = local.size
    hypothesis = view(Belief, fields, size)
    jump = view(Jump, fields, size)
    seen = view(Innovations, sample.innovations, size)
    theirs = Sample(
        sample.slots, sample.y, sample.inputs, like(sample.innovations), sample.weight, jump.added
    )
    wanted = scratch(size.slots)
    origin = -1
    worst = 0.0
    for j in range(size.slots):
        far = is_far(seen, j, sample.weight[j], _gate(local.gate))
        wanted[j] = seen.error[j] * seen.error[j] if far else 0.0
        if far and squared_score(seen, j, sample.weight[j]) > worst:
            worst = squared_score(seen, j, sample.weight[j])
            origin = j
    if origin < 0:
        return
    drop_jump(fields)
    copy(state, fields[: size.belief])
    begin_epoch(size, sample, origin, hypothesis)
    if on_trial:
        add_squares(1.0, local.model.guess_std, jump.added[: size.states])
    else:
        variances(hypothesis.root, jump.added)
    widen_to_fit(size, seen.H, wanted, not on_trial, jump.added, hypothesis)
    jump.wait[0] = 0.0 if count_positive(wanted) > count_positive(jump.added) else PROOF_SAMPLES
    innovate(local, theirs, fields)
    update(size, theirs, fields)


@large_kernel
def follow_jump(local: Local, sample: Sample, fields: Array, state: Array) -> bool:
    """Test the hypothesis on a sample, and correct or drop it. Say whether it is now proven.

    It then replaces the belief in `state`, and its innovations replace those of the sample.
    """
    size = local.size
    hypothesis = view(Belief, fields, size)
    jump = view(Jump, fields, size)
    seen = view(Innovations, sample.innovations, size)
    theirs = Sample(
        sample.slots, sample.y, sample.inputs, like(sample.innovations), sample.weight, jump.added
    )
    innovate(local, theirs, fields)
    origin_read = refuted = False
    for j in range(size.slots):
        if sample.weight[j] > 0:
            origin_read |= view(Slots, sample.slots, size).number[j] == hypothesis.origin[0]
            square = squared_score(view(Innovations, theirs.innovations, size), j, sample.weight[j])
            gain = squared_score(seen, j, sample.weight[j]) - square
            refuted |= gain < -FITS * FITS
            jump.misfit[0] += square
            jump.terms[0] += 1
            jump.lead[0] += gain
    # This limit is about the 99.5% point of the chi-square distribution.
    refuted |= not jump.misfit[0] <= jump.terms[0] + 3 * sqrt(2 * jump.terms[0]) + 3

    jump.readings[0] += origin_read
    waited = epoch_of(sample.inputs.sample[0]) - hypothesis.epoch[0] >= jump.wait[0]
    ended = origin_read and jump.readings[0] >= PROOF_READINGS and waited
    if refuted or (ended and jump.lead[0] < _gate(local.gate) * _gate(local.gate)):
        drop_jump(fields)
        return False
    update(size, theirs, fields)
    if ended:
        copy(fields, state[: size.belief])
        copy(theirs.innovations, sample.innovations)
        copy(jump.added, sample.added)
        drop_jump(fields)
    return ended


@kernel
def _gate(gate: float) -> float:
    """Return the gate. A law that has none still tests a default prior that is on trial."""
    return PRIOR_GATE if gate == math.inf else gate
