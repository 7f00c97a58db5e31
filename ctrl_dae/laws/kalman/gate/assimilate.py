"""Take one sample of readings through the guards, and correct the belief with those that pass."""

import math
from typing import NamedTuple

import numpy as np

from ...._checks import Array
from ....engine.kernels import after, field, kernel, large_kernel, like, view
from ....engine.linalg import copy, fill
from ..correct import update
from ..innovations import Innovations, Sample, innovate, is_far
from ..inputs import Inputs
from ..layout import Belief
from ..local import Local
from ..predict import predict
from .change import Change, find_change
from .codes import Codes, drop_codes, note_codes
from .jump import Jump, drop_jump, follow_jump, has_jump, start_jump
from .parity import Parity, apply_distrust, compare_channels
from .start import Start, admit_first_readings, is_starting
from .validation import validate


@after(Belief)
class Filter(NamedTuple):
    """A belief, followed by what each guard remembers."""

    codes: Array = field(Codes)
    parity: Array = field(Parity)
    start: Array = field(Start)
    level: Array = field("slots")  # of `validation`
    jump: Array = field(Jump)
    change: Array = field(Change)


@large_kernel
def assimilate(local: Local, sample: Sample, complete: bool, state: Array) -> None:
    """Correct the `Filter` in `state` with the readings, and fill in the rest of the `sample`.

    The sample is `complete` if no more of its readings are awaited. Otherwise it will be filtered
    again, so the guards can wait unless a reading is far. If a jump is accepted, `sample.added`
    tells how the belief was widened at the jump's first sample.
    """
    size = local.size
    belief = view(Belief, state, size)
    guards = view(Filter, state, size)
    codes = view(Codes, guards.codes, size)
    parity = view(Parity, guards.parity, size)
    start = view(Start, guards.start, size)
    seen = view(Innovations, sample.innovations, size)
    weight = sample.weight
    before = like(belief.mean)
    gated = local.gate < math.inf

    innovate(local, sample, state)
    fill(0.0, sample.added)
    present = far = False
    for j in range(size.slots):
        weight[j] = 0.0 if np.isnan(seen.error[j]) else 1.0
        present |= weight[j] > 0
        far |= is_far(seen, j, weight[j], local.gate)
    if not present:
        return

    if far:
        drop_codes(local.gate, sample.y, seen, codes, weight)
    testing = gated and (complete or far)
    if testing:
        compare_channels(size, local.gate, sample, guards.parity, state)
    apply_distrust(parity, weight)
    if is_starting(start, weight):
        admit_first_readings(local, sample, guards.start, guards.level, state)
    on_trial = start.trial[0] > 0
    start.trial[0] -= on_trial

    if has_jump(size, guards.jump) and follow_jump(local, sample, guards.jump, state):
        fill(1.0, guards.level)
        return
    if (far or on_trial) and not has_jump(size, guards.jump):
        start_jump(local, sample, on_trial, guards.jump, state)
    if testing:
        validate(local.gate, seen, guards.level, weight)
        note_codes(sample.y, seen, weight, codes)

    copy(belief.mean, before)
    update(size, sample, state)
    if gated and complete and find_change(size, sample, before, parity.power, guards.change, state):
        drop_jump(guards.jump)


@kernel
def predict_jump(local: Local, inputs: Inputs, state: Array) -> None:
    """Advance the hypothesis of a jump in the `Filter` in `state`, if there is one."""
    jump = view(Filter, state, local.size).jump
    if has_jump(local.size, jump):
        predict(local, inputs, jump)
