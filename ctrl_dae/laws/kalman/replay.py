"""Run a node's own filter over its logged readings, which come late by different amounts.

A sample is *complete* once none of its readings or inputs is still awaited. The node keeps the
filter's *checkpoint* after the last complete sample, and runs it from there to the present at every
step.

The monitor serves only to judge readings that do not fit. So that run first tests each reading
against the checkpoint's monitor, and does not update it. If one fails, the run is repeated with all
the guards. The checkpoint itself always moves with all of them.

The folder's `__init__` defines the terms and letters.
"""

import math

import numpy as np

from ..._checks import Array
from ...engine.kernels import kernel, large_kernel, length, scratch, view
from ...engine.linalg import copy
from .correct import screen
from .gating import assimilate, guarding
from .innovations import Innovations, innovate
from .inputs import Inputs, recall_inputs
from .layout import GUESS, Belief, Monitor, Private
from .local import Local
from .monitor import excess, weigh
from .predict import predict
from .readings import Ring, awaited, recall
from .rivals import has_rivals, predict_rivals


@kernel
def replay(local: Local, now: int, private: Array, state: Array) -> None:
    """Move the checkpoint on, and leave in `state` the filter's prediction for `now`."""
    own = view(Private, private, local.size)
    start = now - int(min(own.lag[0], local.size.horizon - 1))
    settled = max(start, min(first_awaited(local, own, now), now))
    own.lag[0] = now + 1 - settled
    _run_guarded(local, start, settled, True, private, own.checkpoint)
    copy(own.checkpoint, state)
    if not _run_while_fitting(local, settled, now, own, state):
        copy(own.checkpoint, state)
        _run_guarded(local, settled, now, False, private, state)


@large_kernel
def _run_guarded(
    local: Local, start: int, stop: int, complete: bool, private: Array, state: Array
) -> None:
    """Run the filter `state` over the logged samples from `start` to `stop`."""
    size = local.size
    own = view(Private, private, size)
    readings = scratch(size.s)
    weight = scratch(size.s)
    innovations = scratch(length(Innovations, size))
    inputs = view(Inputs, scratch(length(Inputs, size)), size)
    for t in range(start, stop):
        recall_inputs(local, own, t, inputs)
        recall_readings(local, own, t, readings)
        assimilate(local, readings, inputs, t, complete, state, innovations, weight)
        predict(local, inputs, state)
        predict_rivals(local, inputs, view(Monitor, state, size))


@kernel
def _run_while_fitting(local: Local, start: int, stop: int, own: Private, state: Array) -> bool:
    """Run the belief alone. Return False as soon as anything needs the guards."""
    size = local.size
    monitor = view(Monitor, state, size)
    readings = scratch(size.s)
    level = scratch(size.s)
    trust = scratch(size.s)
    weight = scratch(size.s)
    innovations = scratch(length(Innovations, size))
    inputs = view(Inputs, scratch(length(Inputs, size)), size)
    if view(Belief, state, size).epoch[0] == GUESS or has_rivals(local, monitor):
        return False
    guarded = guarding(local, monitor)
    weigh(monitor, local.gate < math.inf, trust)
    for j in range(size.s):
        level[j] = excess(monitor, j)
    for t in range(start, stop):
        recall_inputs(local, own, t, inputs)
        recall_readings(local, own, t, readings)
        innovate(local, readings, inputs, state, innovations)
        copy(trust, weight)
        if not screen(guarded, innovations, level, weight, state):
            return False
        predict(local, inputs, state)
    return True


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
