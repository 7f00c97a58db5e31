"""Compare one sample of readings with a belief. Any sensor meets the filter here.

A channel reads ``C s + D u``. The method `observe` of the model's `transition` adds any nonlinear
output.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...engine.kernels import field, kernel, large_kernel, method, scratch, view
from ...engine.linalg import add_rows, add_squares, copy, count_positive, multiply_rows, subtract
from ...engine.tracing import wrapped
from .gaussian import project, variances
from .inputs import Inputs
from .layout import Belief
from .local import Local, Slots
from .predict import PRECISION

#: A squared innovation counts as at most this, so that sums and multiples of it stay finite.
LARGEST_SCORE = 1e250

observe = method("observe")


class Innovations(NamedTuple):
    """The readings of one sample, linearised about a belief."""

    error: Array = field("slots")  # e; NaN if there is no usable reading
    H: Array = field("estimated", "padded_slots")  # a column for each slot
    spread: Array = field("estimated", "padded_slots")  # L H
    noise: Array = field("slots")  # R, with the effect of held inputs
    rounding: Array = field("slots")  # the variance of the rounding in e
    variance: Array = field("slots")  # Hᵀ P H + R; NaN, with e, where the model gives no value
    # `update_in_turn` sets these for the readings that it uses: the terms of the likelihood.
    conditional_error: Array = field("slots")  # e, given the slots before
    conditional_variance: Array = field("slots")


class Sample(NamedTuple):
    """One sample's readings, and how a filter takes them."""

    slots: Array  # the `Slots` of their channels
    y: Array
    inputs: Inputs
    innovations: Array  # their `Innovations`
    weight: Array  # for each slot, what divides the variance of its noise; zero leaves it out
    added: Array  # the variances by which the gate has widened the belief


@large_kernel
def innovate(local: Local, sample: Sample, state: Array) -> None:
    """Fill in the sample's `Innovations`, given the belief in `state`."""
    size = local.size
    y, inputs = sample.y, sample.inputs
    slots = view(Slots, sample.slots, size)
    belief = view(Belief, state, size)
    seen = view(Innovations, sample.innovations, size)
    linear = scratch(size.padded_slots)
    predicted = scratch(size.padded_slots)
    copy(slots.C, seen.H)
    multiply_rows(belief.mean, seen.H, linear)
    add_rows(inputs.value, slots.D, linear)
    subtract(y, linear, seen.error)
    copy(slots.noise[0], seen.noise)
    if count_positive(slots.std_offset):
        _take_deviations(slots, y, seen)
    for k in range(size.inputs):
        if inputs.variance[k] > 0:
            add_squares(inputs.variance[k], slots.D[k], seen.noise)
    observe(local.model.transition, size, slots.output, inputs, belief, seen)
    project(belief.root, seen.H, seen.spread)
    variances(seen.spread, predicted)
    for j in range(size.slots):
        error = seen.error[j]
        expected = y[j] - error
        rounding = PRECISION * PRECISION * (predicted[j] + expected * expected)
        noise = rounding if rounding > seen.noise[j] else seen.noise[j]
        variance = predicted[j] + noise
        finite = variance + abs(expected) < math.inf
        seen.error[j] = error if finite & (predicted[j] > 0) else np.nan  # it may read nothing of s
        seen.rounding[j] = rounding
        seen.noise[j] = noise
        seen.variance[j] = variance if finite else np.nan
    if count_positive(slots.angle):
        _wrap_angles(slots.angle, seen)


@kernel
def squared_score(seen: Innovations, j: int, weight: float) -> float:
    """Return the squared innovation of slot j in standard deviations, if it has this `weight`."""
    variance = seen.variance[j] + (seen.noise[j] / weight - seen.noise[j])
    return min(seen.error[j] * seen.error[j] / variance, LARGEST_SCORE)


@kernel
def is_far(seen: Innovations, j: int, weight: float, gate: float) -> bool:
    """Say whether slot j has a `weight`, and an innovation of more than `gate` deviations."""
    weighted_variance = weight * seen.variance[j] + (1 - weight) * seen.noise[j]
    return weight * seen.error[j] * seen.error[j] > gate * gate * weighted_variance


@large_kernel
def _take_deviations(slots: Slots, y: Array, seen: Innovations) -> None:
    """Replace the declared variances by those that sensors have reported with their values.

    A node whose last slot cuts a sensor off from its deviations does without those values.
    """
    for j in range(len(slots.number)):
        offset = int(slots.std_offset[j])
        if j + offset >= len(slots.number) or slots.number[j + offset] != slots.number[j] + offset:
            seen.error[j] = np.nan
        elif offset and y[j + offset] > 0:
            deviation = slots.std_factor[j] * y[j + offset]
            seen.noise[j] = deviation * deviation


@large_kernel
def _wrap_angles(angle: Array, seen: Innovations) -> None:
    """Bring the innovations of angles within ±π.

    Those near ±π go on the side to which the earlier slots move their prediction. Otherwise two
    readings of one angle, opposite the prediction, would average to it.
    """
    for j in range(len(angle)):
        if not np.isnan(seen.error[j]) and angle[j] > 0:
            seen.error[j] = wrapped(seen.error[j])
        for k in range(j if _is_behind(angle, seen, j) else 0):
            if _is_behind(angle, seen, k):
                covariance = 0.0
                for r in range(len(seen.spread)):
                    covariance += seen.spread[r, j] * seen.spread[r, k]
                moved = covariance / seen.variance[k] * seen.error[k]
                seen.error[j] = moved + wrapped(seen.error[j] - moved)


@kernel
def _is_behind(angle: Array, seen: Innovations, j: int) -> bool:
    """Say whether slot j reads an angle, more than a right angle from its prediction."""
    return abs(seen.error[j]) > math.pi / 2 and angle[j] > 0
