"""The measurement update for one sample of all the channels that a node holds."""

from ..._checks import Array
from ...engine.kernels import between, large_kernel, padded, scratch, view
from ...engine.linalg import add_scaled, count_positive, fill
from .gaussian import condition, condition_summed, confine
from .innovations import Innovations, Sample
from .layout import Belief, Size
from .local import Slots


@large_kernel
def update(size: Size, sample: Sample, state: Array) -> None:
    """Condition the belief in `state` on the readings: at once if they are many, or in turn."""
    seen = view(Innovations, sample.innovations, size)
    weight = sample.weight
    errors = scratch(size.padded_slots)
    information = scratch(size.padded_slots)
    count = count_positive(weight)
    if count > size.estimated and size.band == 1:
        fill(0.0, errors)
        fill(0.0, information)
        for j in range(size.slots):
            error = seen.error[j]
            share = weight[j] / seen.noise[j]
            errors[j] = error if weight[j] > 0 else 0.0
            information[j] = share if weight[j] > 0 else 0.0
        if condition_summed(view(Belief, state, size), seen.spread, errors, information):
            confine(view(Belief, state, size), size.states)
            return
    if count:
        update_in_turn(size, sample, state)


@large_kernel
def update_in_turn(size: Size, sample: Sample, state: Array) -> None:
    """`update` on one reading after another, and note the innovation of each given those before."""
    belief = view(Belief, state, size)
    seen = view(Innovations, sample.innovations, size)
    weight = sample.weight
    rows = scratch(size.slots, padded(size.estimated + 1))
    noise = scratch(size.slots)
    used = 0
    for j in range(size.slots):
        if weight[j] > 0:
            fill(0.0, rows[used])
            for k in range(size.estimated):
                rows[used, k] = seen.spread[k, j]
            rows[used, size.estimated] = seen.error[j]
            noise[used] = seen.noise[j] / weight[j]
            used += 1
    if size.band > 1:
        _decorrelate(view(Slots, sample.slots, size), weight, seen.rounding, rows, noise)
    for k in between(0, used):
        noise[k] = 1 / noise[k]
    condition(belief, rows[:used], noise)
    confine(belief, size.states)
    used = 0
    for j in range(size.slots):
        if weight[j] > 0:
            seen.conditional_error[j] = rows[used, size.estimated]
            seen.conditional_variance[j] = 1 / noise[used]
            used += 1


@large_kernel
def _decorrelate(held: Slots, weight: Array, floor: Array, rows: Array, noise: Array) -> None:
    """Take each reading's noise out of the later `rows`, by Gaussian elimination on a band of R."""
    width = len(held.noise)
    band = scratch(len(weight), width)  # band[i, k] = R[i, i + k], among the readings in use
    slots = scratch(len(weight))
    used = 0
    for j in range(len(weight)):
        slots[used] = j
        used += weight[j] > 0
    fill(0.0, band)
    for i in range(used):
        j = int(slots[i])
        for k in range(1, min(width, used - i)):
            apart = int(held.number[int(slots[i + k])] - held.number[j])
            band[i, k] = held.noise[apart, j] if 0 < apart < width else 0.0
    for i in range(used):
        noise[i] = max(noise[i], floor[int(slots[i])])
        for k in range(1, width):
            if band[i, k] != 0:
                share = band[i, k] / noise[i]
                add_scaled(-share, rows[i], rows[i + k])
                noise[i + k] -= share * band[i, k]
                add_scaled(-share, band[i, k + 1 :], band[i + k, 1 : width - k])
