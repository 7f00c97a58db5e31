"""Take in one sample of readings, with all the guards.

    widen     a default prior, if the first readings lie outside it
    weigh     each channel by its noise level, and set aside one that the others contradict
    screen    update, and reject the readings beyond the gate
    contest   let a jump of the state explain those, if it can

Without a gate every reading is used as it is, and a jump is sought only while a default prior is on
trial.

The folder's `__init__` defines the terms and letters.
"""

import math

import numpy as np

from ..._checks import Array
from ...engine.kernels import kernel, large_kernel, scratch, view
from ...engine.linalg import copy, fill
from .correct import loosen, screen
from .fusion import epoch_of
from .innovations import Innovations, innovate
from .inputs import Inputs
from .layout import GUESS, INFORMED, Belief, Monitor
from .local import Local
from .monitor import allow_change, is_doubtful, is_model_wrong, track_noise, weigh
from .parity import check_parity
from .rivals import Sample, contest, drop_rivals, has_rivals

#: A reading shows that a default prior is too narrow if it lies outside it by more than so many
#: deviations, which chance does once in a million.
PRIOR_GATE = 5.0
#: A default prior is on trial for so many samples, since a state may be seen only after a while.
#: Empirical: for this long a law without a gate still follows jumps.
TRIAL = 64.0


@large_kernel
def assimilate(
    local: Local,
    y: Array,
    inputs: Inputs,
    sample: int,
    complete: bool,
    state: Array,
    innovations: Array,
    weight: Array,
) -> None:
    """Correct the filter `state` with the readings y; leave their `innovations` and `weight`.

    The sample is `complete` if no more of its readings are awaited.
    """
    size = local.size
    belief = view(Belief, state, size)
    monitor = view(Monitor, state, size)
    seen = view(Innovations, innovations, size)
    prior = scratch(size.belief)
    tolerance = scratch(size.s)
    doubt = scratch(size.s)
    innovate(local, y, inputs, state, innovations)
    first = _first_present(seen.error)
    if first < 0:
        fill(0.0, weight)
        return
    if belief.epoch[0] == GUESS:
        belief.epoch[0] = INFORMED
        monitor.trial[0] = TRIAL
        if _widen_guess(local, innovations, state):
            innovate(local, y, inputs, state, innovations)
    gated = local.gate < math.inf
    guarded = guarding(local, monitor)
    watchful = guarded.gate < math.inf
    monitor.trial[0] = max(monitor.trial[0] - 1, 0.0)

    fill(1.0, tolerance)
    if watchful:
        track_noise(guarded, y, seen, monitor, tolerance)
    if gated and complete and check_parity(local, innovations, tolerance, state):
        innovate(local, y, inputs, state, innovations)
    weigh(monitor, gated, weight)
    copy(state, prior)
    copy(weight, doubt)
    screen(local, innovations, tolerance, weight, state)
    if not watchful:
        drop_rivals(local, monitor)
        return

    doubted = False
    for j in range(size.s):
        present = not np.isnan(seen.error[j])
        if present:
            monitor.used[j] = weight[j] > 0
        if not (present and doubt[j] > 0 and is_doubtful(guarded, seen, monitor, j, y[j])):
            doubt[j] = 0.0
        doubted |= doubt[j] > 0
    if gated and complete and allow_change(size, prior, belief, monitor):
        belief.epoch[0] = epoch_of(sample)
        belief.origin[0] = local.channels.number[local.rows[first]]
        drop_rivals(local, monitor)
        for j in range(size.s):  # the state's error has grown meanwhile
            doubt[j] = seen.error[j] * seen.error[j] if weight[j] > 0 else 0.0
        loosen(local, innovations, doubt, False, state)
        return
    if complete:
        monitor.refuted[0] = 0.0
    if is_model_wrong(monitor):
        drop_rivals(local, monitor)
    elif doubted or has_rivals(local, monitor):
        taken = Sample(sample, complete, y, inputs, prior, innovations, weight, doubt)
        contest(guarded, taken, state)


@kernel
def guarding(local: Local, monitor: Monitor) -> Local:
    """Return `local` with the gate beyond which a reading is evidence of a jump."""
    gate = PRIOR_GATE if local.gate == math.inf and monitor.trial[0] > 0 else local.gate
    size, model, channels, rows, slots, filters, _ = local
    return Local(size, model, channels, rows, slots, filters, gate)


@kernel
def _first_present(error: Array) -> int:
    for j in range(len(error)):
        if not np.isnan(error[j]):
            return j
    return -1


@kernel
def _widen_guess(local: Local, innovations: Array, state: Array) -> bool:
    """Widen a default prior until the readings that lie outside it are one deviation away."""
    seen = view(Innovations, innovations, local.size)
    wanted = scratch(local.size.s)
    for j in range(local.size.s):
        square = seen.error[j] * seen.error[j]
        outside = square > seen.variance[j] + PRIOR_GATE * PRIOR_GATE * seen.noise[j]
        wanted[j] = square - seen.variance[j] if outside else 0.0
    return loosen(local, innovations, wanted, False, state)
