"""The measurement update for one sample of all the channels that a node holds.

A reading is tested twice. Its innovation e = y − C s is compared with the prediction's variance
C P Cᵀ + R. Then its residual r after the update is compared with the variance R − C P⁺ Cᵀ, which
tests it against all the other readings too. The worst residual beyond the gate is rejected, and the
update is repeated: that is the data snooping of Baarda (1968). The order of the channels plays no
part in either test.

The folder's `__init__` defines the terms and letters.
"""

import math

import numpy as np

from ..._checks import Array
from ...engine.kernels import between, kernel, large_kernel, like, padded, scratch, view
from ...engine.linalg import add_scaled, add_squares, copy, fill, multiply_rows, scale, subtract
from .gaussian import condition, condition_summed, confine, variances, variances_of, widen
from .innovations import Innovations
from .layout import Belief
from .local import Local

#: The share of R that a residual's variance keeps at least, since the subtraction loses digits.
CANCELLATION = 1e-6


@large_kernel
def update(local: Local, innovations: Array, weight: Array, state: Array) -> None:
    """Condition the belief in `state` on the readings: at once if they are many, or in turn."""
    size = local.size
    seen = view(Innovations, innovations, size)
    errors = scratch(size.S)
    information = scratch(size.S)
    count = 0
    for j in range(size.s):
        count += weight[j] > 0
    if count > size.d and local.channels.noise.shape[1] == 1:
        fill(0.0, errors)
        fill(0.0, information)
        for j in range(size.s):
            error = seen.error[j]
            share = weight[j] / seen.noise[j]
            errors[j] = error if weight[j] > 0 else 0.0
            information[j] = share if weight[j] > 0 else 0.0
        if condition_summed(view(Belief, state, size), seen.spread, errors, information):
            return
    update_in_turn(local, innovations, weight, state)


@large_kernel
def update_in_turn(local: Local, innovations: Array, weight: Array, state: Array) -> None:
    """`update` on one reading after another, and note the innovation of each given those before."""
    size = local.size
    belief = view(Belief, state, size)
    seen = view(Innovations, innovations, size)
    rows = scratch(size.s, padded(size.d + 1))
    noise = scratch(size.s)
    used = 0
    for j in range(size.s):
        if weight[j] > 0:
            fill(0.0, rows[used])
            for k in range(size.d):
                rows[used, k] = seen.spread[k, j]
            rows[used, size.d] = seen.error[j]
            noise[used] = seen.noise[j] / weight[j]
            used += 1
    if local.channels.noise.shape[1] > 1:
        _decorrelate(local, weight, seen.rounding, rows, noise)
    for k in between(0, used):
        noise[k] = 1 / noise[k]
    condition(belief, rows[:used], noise)
    used = 0
    for j in range(size.s):
        if weight[j] > 0:
            seen.conditional_error[j] = rows[used, size.d]
            seen.conditional_variance[j] = 1 / noise[used]
            used += 1


@large_kernel
def _decorrelate(local: Local, weight: Array, floor: Array, rows: Array, noise: Array) -> None:
    """Take each reading's noise out of the later `rows`, by Gaussian elimination on a band of R."""
    table = local.channels
    width = table.noise.shape[1]
    band = scratch(len(weight), width)  # band[i, k] = R[i, i + k], among the readings in use
    slots = scratch(len(weight))
    used = 0
    for j in range(len(weight)):
        slots[used] = j
        used += weight[j] > 0
    fill(0.0, band)
    for i in range(used):
        row = local.rows[int(slots[i])]
        for k in range(1, min(width, used - i)):
            apart = int(table.number[local.rows[int(slots[i + k])]] - table.number[row])
            band[i, k] = table.noise[row, apart] if 0 < apart < width else 0.0
    for i in range(used):
        noise[i] = max(noise[i], floor[int(slots[i])])
        for k in range(1, width):
            if band[i, k] != 0:
                share = band[i, k] / noise[i]
                add_scaled(-share, rows[i], rows[i + k])
                noise[i + k] -= share * band[i, k]
                add_scaled(-share, band[i, k + 1 :], band[i + k, 1 : width - k])


@kernel
def residuals(seen: Innovations, before: Array, belief: Belief, out: Array) -> None:
    """Find what is left of each innovation after an update from the mean `before`."""
    shift = like(belief.mean)
    subtract(belief.mean, before, shift)
    multiply_rows(shift, seen.H, out)
    subtract(seen.error, out, out[: len(seen.error)])


@kernel
def residual_variance(noise: float, fitted: float, rounding: float, used: bool) -> float:
    """Return the variance of a reading's residual, after an update that `used` it or did not."""
    floor = CANCELLATION * noise + rounding * (1 / CANCELLATION)
    return max(noise - fitted if used else noise + fitted, floor)


@large_kernel
def screen(local: Local, innovations: Array, level: Array, weight: Array, state: Array) -> bool:
    """Update with the readings that pass both tests, and set the `weight` of the others to zero.

    Each channel's `level` multiplies its variances in the tests. Return whether all that were
    present and had a weight have passed.
    """
    size = local.size
    belief = view(Belief, state, size)
    seen = view(Innovations, innovations, size)
    prior = scratch(size.belief)
    limit = local.gate * local.gate
    offered = 0
    count = 0
    for j in range(size.s):
        fits = seen.error[j] * seen.error[j] <= limit * level[j] * seen.variance[j]
        offered += (weight[j] > 0) & ~np.isnan(seen.error[j])
        weight[j] = weight[j] if fits else 0.0
        count += weight[j] > 0
    copy(state, prior)
    while count > 0:
        update(local, innovations, weight, state)
        if count == 1 or limit == math.inf:
            break
        worst = _worst_residual(seen, level, weight, prior, belief, limit)
        if worst < 0:
            break
        weight[worst] = 0.0
        count -= 1
        copy(prior, state[: len(prior)])
    confine(belief, size.x)
    return count == offered


@kernel
def _worst_residual(
    seen: Innovations, level: Array, weight: Array, before: Array, belief: Belief, limit: float
) -> int:
    """Return the slot whose squared residual, in its deviations, is most beyond `limit`, or −1."""
    square = like(seen.H[0])
    fitted = like(square)
    residuals(seen, before, belief, square)
    suspects = 0
    for j in range(len(weight)):
        square[j] *= square[j] / max(level[j] * weight[j], min(level[j], 1.0))  # what weight leaves
        noise = seen.noise[j] / weight[j]
        # The residual's variance is at least what this reading alone would leave.
        suspects += square[j] * (seen.variance[j] + noise) > limit * noise * noise
    if not suspects:
        return -1
    variances_of(seen.H, belief.root, fitted)
    worst = -1
    for j in range(len(weight)):
        noise = seen.noise[j] / weight[j]
        score = square[j] / residual_variance(noise, fitted[j], seen.rounding[j], True)
        if weight[j] > 0 and score > limit:
            worst = j
            limit = score
    return worst


@large_kernel
def loosen(local: Local, innovations: Array, wanted: Array, narrow: bool, state: Array) -> bool:
    """Widen states by one factor, until each channel has gained its `wanted` variance.

    Those are all states that can jump, or if `narrow` only those that these channels read. Return
    whether there was anything to widen.
    """
    size = local.size
    belief = view(Belief, state, size)
    seen = view(Innovations, innovations, size)
    spread = scratch(size.d)
    added = scratch(size.d)
    shown = scratch(size.S)
    variances(belief.root, spread)
    fill(0.0, added)
    fill(0.0, shown)
    for k in range(size.free):
        add_squares(spread[k], seen.H[k], shown)
        read = not narrow
        for j in range(size.s if narrow else 0):
            read |= wanted[j] > 0 and seen.H[k, j] != 0
        added[k] = spread[k] if read else 0.0
    factor = 0.0
    for j in range(size.s):
        if wanted[j] > 0 and shown[j] > 0:
            factor = max(factor, wanted[j] / shown[j])
    if factor > 0:
        scale(factor, added, added)
        widen(belief, added)
    return factor > 0
