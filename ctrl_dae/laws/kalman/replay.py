"""Run a node's own filter over its logged readings, which come late by different amounts.

A sample is *complete* once none of its readings or inputs is still awaited. The node keeps the
filter's *checkpoint* after the last complete sample, and runs it from there to the present at every
step.
"""

import numpy as np

from ..._checks import Array
from ...engine.kernels import kernel, large_kernel, length, scratch, view
from ...engine.linalg import copy
from .gate.assimilate import assimilate, predict_filter
from .innovations import Innovations, Sample
from .inputs import Inputs, recall_inputs
from .layout import Private
from .local import Local
from .readings import Ring, awaited, recall


@kernel
def replay(local: Local, now: int, private: Array, state: Array) -> None:
    """Move the checkpoint on, and leave in `state` the filter's prediction for `now`."""
    own = view(Private, private, local.size)
    start = now - int(min(own.lag[0], local.size.horizon - 1))
    settled = max(start, min(first_awaited(local, own, now), now))
    own.lag[0] = now + 1 - settled
    _run(local, start, settled, True, private, own.checkpoint)
    copy(own.checkpoint, state)
    _run(local, settled, now, False, private, state)


@large_kernel
def _run(local: Local, start: int, stop: int, complete: bool, private: Array, state: Array) -> None:
    """Run the filter `state` over the logged samples from `start` to `stop`."""
    size = local.size
    own = view(Private, private, size)
    inputs = view(Inputs, scratch(length(Inputs, size)), size)
    innovations = scratch(length(Innovations, size))
    sample = Sample(scratch(size.s), inputs, innovations, scratch(size.s), scratch(size.d))
    for t in range(start, stop):
        recall_inputs(local, own, t, inputs)
        recall_readings(local, own, t, sample.y)
        assimilate(local, sample, complete, state)
        predict_filter(local, inputs, state)


@kernel
def first_awaited(local: Local, own: Private, now: int) -> int:
    """Return the first sample of which a reading or an input is still to come."""
    began = now - int(own.history[0])
    oldest = now + 1 - local.size.horizon
    first = now + 1
    for j in range(local.size.s):
        if local.rows[j] >= 0:
            first = awaited(Ring(own.logged, own.readings), j, began, oldest, first)
    for j in range(local.size.p):
        first = awaited(Ring(own.inputs_logged, own.inputs), j, began, oldest, first)
    return first


@kernel
def recall_readings(local: Local, own: Private, sample: int, out: Array) -> None:
    """An empty slot has no reading, whatever a damaged log holds: it would index the row −1."""
    for j in range(len(out)):
        value = recall(Ring(own.logged, own.readings), sample, j)
        out[j] = value if local.rows[j] >= 0 else np.nan
