"""What a filter learns of its channels and coefficients over many samples.

Noise level. Successive innovations differ only by their white part, so the mean square of their
differences estimates it (von Neumann, 1941), and a lasting error does not count. A level well above
one widens the channel's gate, which is also wider while the level rests on few readings. A level
well above the other channels' lowers its weight too. What all channels have in common leaves the
weights alone, since a wrong Q could cause that as well.

Gradual misfit. A burst starts abruptly. An innovation that leaves the gate by small steps comes
from a drift or from the model, and rejecting it could be far worse than having no gate. So unless
other sensors contradict it, it is used, though it still counts as evidence of a jump.

A wrong model. A force that the model lacks looks like one jump after another, or if it is strong,
like none that a rival can follow: the rejected readings only recede, as a test for runs finds
(Wallis and Moore, 1941). No more jumps are sought then, and a step loses only one sample.

Error codes. Noise does not repeat itself exactly, so a rejected value that comes again is held by
the sensor, and is no further evidence of a jump.

Change of the plant. Corrections to a coefficient are white. If their sum is far beyond what their
own squares allow, the coefficients get back their first variance. Biases are not tested: they are
constant, and any slow error that a sensor has besides would pass for a change.

The folder's `__init__` defines the terms and letters.
"""

import math

import numpy as np

from ..._checks import Array
from ...engine.kernels import kernel, scratch, view
from ...engine.linalg import fill
from .gaussian import variances, widen
from .innovations import Innovations
from .layout import RIVALS, Belief, Monitor, Size
from .local import Local
from .predict import COEFFICIENT_VARIANCE

#: The noise level averages over so many samples. Empirical: fewer adapt sooner, but scatter more.
LEVEL_MEMORY = 16.0
#: A squared difference counts as at most this many times the level, so that outliers hardly raise
#: it. After more than `BURST` clipped differences in a row, each widens the clip by this factor.
CLIP = 4.0
BURST = 4.0
#: A level counts from here on. With the right noises, chance takes it there about once in 10⁶.
NOISY = 3.0
#: The model is at fault after more than so many jumps, which fade over so many samples.
#: Empirical: a burst's start and end cause two, and true jumps a hundred samples apart never do.
LASTING = 2.75
JUMP_MEMORY = 200.0
#: It is at fault too once so many rejected readings in a row were each further off. That is as long
#: as a filter waits for a jump, and chance does it once in 360,000.
RECEDING = 8.0
#: The tolerance of a reading that repeats exactly. It decides against the stuck one of two sensors.
REPEATED = 0.5
#: A held value is taken for an error code so many times, and then for a reading. Empirical: it
#: trades the longest code that is rejected against how soon a saturated sensor is followed.
LONGEST_CODE = 128.0
#: Good readings that repeat show that a sensor is quantised; that fades over so many samples.
REPEAT_MEMORY = 32.0
#: A coefficient has changed if its corrections, over about so many samples, sum to so many standard
#: deviations. Empirical: these trade the delay of an alarm against false ones.
CHANGE_MEMORY = 250.0
CHANGE_LIMIT = 6.0


@kernel
def excess(monitor: Monitor, j: int) -> float:
    """Return how many times noisier slot j is than declared, or 1 unless that is clear."""
    return monitor.level[j] if monitor.level[j] > NOISY else 1.0


@kernel
def is_model_wrong(monitor: Monitor) -> bool:
    return monitor.jumps[0] > LASTING


@kernel
def track_noise(
    local: Local, y: Array, seen: Innovations, monitor: Monitor, tolerance: Array
) -> None:
    """Update each channel's noise level, and find the `tolerance` that multiplies its gate²."""
    rejection = local.gate * local.gate
    monitor.jumps[0] *= 1 - 1 / JUMP_MEMORY
    receding = False
    if monitor.refuted[0]:  # for the slots without a reading too, as sensors may take turns
        fill(0.0, monitor.receding)
    for j in range(local.size.s):
        if np.isnan(seen.error[j]):
            continue
        tolerance[j] = excess(monitor, j)
        if y[j] == monitor.wild[j] != monitor.good[j]:  # an error code says nothing of the noise
            continue
        score = seen.error[j] / math.sqrt(seen.variance[j])
        change = score - monitor.innovation[j]
        square = change * change / 2
        if not monitor.used[j]:  # the return from an outlier is no second one
            square = min(square, score * score)
        level = monitor.level[j] if monitor.depth[j] else 1.0
        limit = CLIP * max(level, 1.0)
        monitor.abrupt[j] = monitor.abrupt[j] + 1 if square > limit else 0.0
        for _ in range(int(min(monitor.abrupt[j] - BURST, LEVEL_MEMORY))):
            limit *= CLIP
        if monitor.depth[j]:
            level += (min(square, limit) - level) / monitor.depth[j]
        monitor.level[j] = level
        monitor.depth[j] = min(max(monitor.depth[j] + 1, 2.0), LEVEL_MEMORY)
        receding |= _is_receding(monitor, j, score)
        monitor.innovation[j] = score

        tolerance[j] = max(excess(monitor, j), LEVEL_MEMORY / monitor.depth[j])
        if y[j] == monitor.good[j]:
            tolerance[j] *= REPEATED
        if score * score > rejection * tolerance[j] and not monitor.refuted[0]:
            lasting = is_model_wrong(monitor) and square < rejection * tolerance[j]
            if lasting or (monitor.used[j] and not monitor.abrupt[j]):
                tolerance[j] = score * score
            if lasting:
                monitor.jumps[0] = LASTING + 1
    # A lead above one shows that the widest rival has predicted a sample since it last missed.
    widest = view(Belief, monitor.rivals[RIVALS - 1], local.size)
    followed = widest.epoch[0] > 0 and monitor.lead[RIVALS - 1] > 1
    if receding and not (followed or monitor.trial[0]):
        monitor.jumps[0] = LASTING + 1


@kernel
def _is_receding(monitor: Monitor, j: int, score: float) -> bool:
    """Note slot j's innovation, and say whether it keeps growing while nothing contradicts it."""
    further = not monitor.used[j] and abs(score) > abs(monitor.innovation[j])
    monitor.receding[j] = monitor.receding[j] + 1 if further and not monitor.aside[j] else 0.0
    return monitor.receding[j] >= RECEDING


@kernel
def weigh(monitor: Monitor, adaptive: bool, weight: Array) -> None:
    """Find each channel's weight. Its level counts once it rests on enough readings.

    While the model is at fault, a level shows the misfit and not the noise, so it does not count.
    """
    adaptive &= not is_model_wrong(monitor)
    common = math.inf
    for j in range(len(weight)):
        if monitor.depth[j] == LEVEL_MEMORY:
            common = min(common, max(monitor.level[j], 1.0))
    for j in range(len(weight)):
        noisy = monitor.depth[j] == LEVEL_MEMORY and monitor.level[j] > NOISY * common
        share = common / monitor.level[j] if noisy and adaptive else 1.0
        weight[j] = 0.0 if monitor.aside[j] else share


@kernel
def is_doubtful(local: Local, seen: Innovations, monitor: Monitor, j: int, y: float) -> bool:
    """Note the reading y of slot j, and say whether it is evidence of a jump."""
    limit = local.gate * local.gate * excess(monitor, j) * seen.variance[j]
    misfit = not monitor.used[j] or seen.error[j] * seen.error[j] > limit
    return not _is_code(monitor, j, y) and misfit


@kernel
def _is_code(monitor: Monitor, j: int, reading: float) -> bool:
    """Say whether a reading is an error code that the sensor holds."""
    again = reading == monitor.good[j]
    if monitor.used[j]:
        monitor.repeats[j] = 1.0 if again else max(monitor.repeats[j] - 1 / REPEAT_MEMORY, 0.0)
        monitor.good[j] = reading
        monitor.held[j] = 0.0
        return False
    held = reading == monitor.wild[j] and not again and monitor.repeats[j] == 0
    monitor.held[j] = monitor.held[j] + 1 if held else 0.0
    monitor.wild[j] = reading
    return 0 < monitor.held[j] < LONGEST_CODE


@kernel
def allow_change(size: Size, before: Array, belief: Belief, monitor: Monitor) -> bool:
    """Note the correction from the mean `before`. If the plant has changed, widen, and say so."""
    added = scratch(size.d)
    keep = 1 - 1 / CHANGE_MEMORY
    changed = False
    for k in range(size.k - size.b):
        step = belief.mean[size.x + k] - before[size.x + k]
        monitor.trend[k] = keep * monitor.trend[k] + step
        monitor.scatter[k] = keep * keep * monitor.scatter[k] + step * step
        # A sum below 1e-12 of a coefficient's range is rounding.
        changed |= abs(monitor.trend[k]) > CHANGE_LIMIT * math.sqrt(monitor.scatter[k]) + 1e-12
    if changed:
        forget_coefficients(size, belief, added)
        fill(0.0, monitor.trend)
        fill(0.0, monitor.scatter)
    return changed


@kernel
def forget_coefficients(size: Size, belief: Belief, added: Array) -> None:
    """Give the coefficients their first variance back, and leave in `added` what that takes."""
    variances(belief.root, added)
    for k in range(size.d):
        added[k] = max(COEFFICIENT_VARIANCE - added[k], 0.0) if k >= size.x else 0.0
    widen(belief, added)
