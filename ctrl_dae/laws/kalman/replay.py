"""Run a node's own filter over its logged readings, which come late by different amounts.

A sample is *complete* once none of its readings or inputs is still awaited. The node keeps the
filter's *checkpoint* after the last complete sample, and runs it from there to the present at every
step.
"""

import numpy as np

from ..._checks import Array
from ...engine.kernels import kernel, large_kernel, length, scratch, view
from ...engine.linalg import copy
from .gate.assimilate import assimilate, predict_jump
from .innovations import Innovations, Sample
from .inputs import Inputs, recall_inputs
from .layout import Private, Size
from .local import Local, Slots
from .predict import predict
from .readings import Ring, awaited, recall


@large_kernel
def replay(local: Local, slots: Array, now: int, private: Array, state: Array) -> None:
    """Move the checkpoint on, and leave in `state` the filter's prediction for `now`."""
    size = local.size
    own = view(Private, private, size)
    inputs = view(Inputs, scratch(length(Inputs, size)), size)
    innovations = scratch(length(Innovations, size))
    sample = Sample(
        slots,
        scratch(size.slots),
        inputs,
        innovations,
        scratch(size.slots),
        scratch(size.estimated),
    )
    start = now - int(min(own.lag[0], size.horizon - 1))
    settled = max(start, min(first_awaited(size, slots, own, now), now))
    own.lag[0] = now + 1 - settled
    copy(own.checkpoint, state)
    for t in range(start, now):
        recall_inputs(size, local.model.input_scale, own, t, inputs)
        if recall_readings(size, own, sample):
            assimilate(local, sample, t < settled, state)
        predict(local, inputs, state)
        predict_jump(local, inputs, state)
        if t + 1 == settled:
            copy(state, own.checkpoint)


@kernel
def first_awaited(size: Size, slots: Array, own: Private, now: int) -> int:
    """Return the first sample of which a reading or an input is still to come."""
    began = now - int(own.history[0])
    oldest = now + 1 - size.horizon
    first = now + 1
    for j in range(size.slots):
        if view(Slots, slots, size).number[j] > 0:
            first = awaited(Ring(own.logged, own.readings), j, began, oldest, first)
    for j in range(size.inputs):
        first = awaited(Ring(own.inputs_logged, own.inputs), j, began, oldest, first)
    return first


@kernel
def recall_readings(size: Size, own: Private, sample: Sample) -> bool:
    """Fill in the readings of the sample that its inputs are for, and say whether there are any."""
    number = view(Slots, sample.slots, size).number
    found = False
    for j in range(size.slots):
        value = recall(Ring(own.logged, own.readings), int(sample.inputs.sample[0]), j)
        sample.y[j] = value if number[j] > 0 else np.nan  # an empty slot has none
        found |= not np.isnan(sample.y[j])
    return found
