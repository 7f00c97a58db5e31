"""Set aside a channel that the others contradict, however small or slow its error.

A parity residual is what is left of a reading after the best fit of a free state to all readings of
its sample (Potter and Suman, 1977). No error in the model or in the estimate affects it. A channel
is set aside once the average of its parity residuals, or of their squares, is too large, provided
that no other channel explains that nearly as well. It is used again when both have fallen.

By then a slow filter has absorbed some of its error, and would keep that for long. So the filter
tracks how far each channel has pulled it away from the others, to first order, and takes that back.

The folder's `__init__` defines the terms and letters.
"""

import math

import numpy as np

from ..._checks import Array
from ...engine.kernels import kernel, large_kernel, like, scratch, view
from ...engine.linalg import add_scaled, copy
from .correct import loosen, residual_variance, residuals, update
from .gaussian import project, variances_of
from .innovations import Innovations
from .layout import Belief, Monitor, Size
from .local import Local
from .monitor import NOISY, excess

#: Parity residuals average over so many samples, which finds an offset of about one deviation.
OFFSET_MEMORY = 32.0
#: A channel that was set aside is used again once its average is within so many deviations.
RECOVERED = 2.0
#: A state counts as free if its variance is this many times that of any reading of it.
FREE = 1e6


@large_kernel
def check_parity(local: Local, innovations: Array, tolerance: Array, state: Array) -> bool:
    """Update the average parity residuals, and which channels are set aside.

    `tolerance` multiplies each channel's gate². Return whether the estimate has been moved.
    """
    size = local.size
    monitor = view(Monitor, state, size)
    seen = view(Innovations, innovations, size)
    scores = scratch(size.s)
    leverage = scratch(size.s)
    count = 0.0
    for j in range(size.s):
        count += 0.0 if np.isnan(seen.error[j]) else 1 + 2 * monitor.aside[j]
    if count < 3:  # of two that disagree, neither can be blamed
        return False
    _parity(local, innovations, state, scores, leverage)

    # Scaling all residuals alike bounds the effect of an outlier, and keeps their pattern.
    largest = local.gate
    for j in range(size.s):
        if not (np.isnan(scores[j]) or monitor.aside[j]):
            largest = max(largest, abs(scores[j]))
    rate = 1 / OFFSET_MEMORY
    worst = 0
    first = 0.0  # the strongest evidence against any channel,
    second = 0.0  # and the next strongest
    for j in range(size.s):
        if not np.isnan(scores[j]):
            bound = max(abs(scores[j]), local.gate) if monitor.aside[j] else largest
            score = scores[j] * local.gate / bound
            monitor.offset[j] += rate * (score - monitor.offset[j])
            monitor.power[j] += rate * (score * score - monitor.power[j])
        distance = 0.0 if monitor.aside[j] else _evidence(monitor, j, local.gate)
        second = max(second, min(distance, first))
        if distance > first:
            worst = j
            first = distance

    for j in range(size.s):
        if _evidence(monitor, j, local.gate) < max(RECOVERED, first):
            monitor.aside[j] = 0.0
    # The difference is twice the log-likelihood ratio of the two likeliest culprits.
    clear = first * first - second * second > local.gate * local.gate
    found = clear and not np.isnan(scores[worst])
    if found:
        _retract(size, seen, worst, monitor.absorbed[worst], view(Belief, state, size))
        monitor.aside[worst] = 1.0
        for j in range(size.s):
            monitor.offset[j] *= monitor.aside[j]
            monitor.power[j] *= monitor.aside[j]
    for j in range(size.s):
        limit = local.gate * local.gate * tolerance[j] * seen.variance[j]
        if found or monitor.aside[j]:
            monitor.absorbed[j] = 0.0
        elif seen.error[j] * seen.error[j] <= limit:
            predicted = seen.variance[j] - seen.noise[j]
            gain = predicted / (predicted + leverage[j] * seen.noise[j])  # of all its like together
            error = scores[j] * math.sqrt(seen.noise[j] / (1 - leverage[j]))
            monitor.absorbed[j] = (1 - gain) * (monitor.absorbed[j] + gain * leverage[j] * error)
    return found


@kernel
def _retract(size: Size, seen: Innovations, j: int, pull: float, belief: Belief) -> None:
    """Move the prediction of slot j back by `pull`, and with it what is correlated with it."""
    for row in range(size.d):  # s −= P h pull / hᵀ P h
        share = seen.spread[row, j] / (seen.variance[j] - seen.noise[j])
        if abs(share) < math.inf:
            add_scaled(-share * pull, belief.root[row], belief.mean)


@kernel
def _evidence(monitor: Monitor, j: int, gate: float) -> float:
    """Return the evidence against slot j, in standard deviations of an average residual.

    A mean square that is `NOISY` counts as an average at the gate.
    """
    offset = abs(monitor.offset[j]) * math.sqrt(2 * OFFSET_MEMORY - 1)
    return max(offset, gate * (monitor.power[j] - 1) / (NOISY - 1))


@kernel
def _parity(local: Local, innovations: Array, state: Array, out: Array, leverage: Array) -> None:
    """Find the parity residuals in standard deviations, and each reading's share in its own fit."""
    size = local.size
    monitor = view(Monitor, state, size)
    seen = view(Innovations, innovations, size)
    fit = scratch(size.belief)
    freed = like(innovations)
    weight = scratch(size.s)
    wanted = scratch(size.s)
    left = scratch(size.S)
    fitted = scratch(size.S)
    belief = view(Belief, fit, size)
    for j in range(size.s):
        absent = np.isnan(seen.error[j])
        weight[j] = 0.0 if absent or monitor.aside[j] else 1 / excess(monitor, j)
        wanted[j] = 0.0 if absent else FREE * excess(monitor, j) * seen.noise[j]
    copy(state, fit)
    copy(innovations, freed)
    loosen(local, innovations, wanted, False, fit)
    project(belief.root, seen.H, view(Innovations, freed, size).spread)
    update(local, freed, weight, fit)
    residuals(seen, state, belief, left)
    variances_of(seen.H, belief.root, fitted)
    for j in range(size.s):
        noise = excess(monitor, j) * seen.noise[j]
        variance = residual_variance(noise, fitted[j], seen.rounding[j], weight[j] > 0)
        out[j] = left[j] / math.sqrt(variance)
        leverage[j] = max(1 - variance / noise, 1 / FREE)
