"""Test each channel against the others, and lower the weight of one that they contradict.

With three readings or more, each is compared with the state that best fits the rest, without
any prior. What is left is its parity residual (Potter and Suman, 1977). The dynamics play no
part in it, so a wrong model, a force or a jump blames no sensor.

One reading whose residual is beyond the gate is left out as *wild*, if no other reading explains
the residuals nearly as well. That is the data snooping of Baarda (1968).

Smaller errors show in the average residual and its average square. From those comes the factor by
which a channel is noisier than declared. Real sensors all have slow errors, so each factor is
compared with the median of the others. If it stands out, their ratio is the channel's *distrust*,
which divides its weight. The weight returns when the residuals do, and slowly while no others check
the channel.
"""

import math
from typing import Any, NamedTuple

from ...._checks import Array
from ....engine.kernels import field, kernel, large_kernel, like, scratch, sqrt, view
from ....engine.linalg import add_scaled, add_squares, count_positive, fill, padded_dot, scale
from ..gaussian import variances
from ..innovations import Innovations, Sample
from ..layout import Belief, Size

#: The residuals are averaged over so many samples, which finds an offset of about one deviation.
PARITY_MEMORY = 32.0
#: A wild residual of so many deviations is a spike. Up to this share of them is no lasting fault.
SPIKE = 25.0
RARE_SHARE = 0.25
#: An average residual counts as an offset beyond so many of its own standard deviations.
SIGNIFICANT = 3.0
#: Among n channels, a factor stands out above OUTLIER + n (median − 1). So the more channels share
#: an error, the more it takes to blame one of them.
OUTLIER = 3.0
#: The others check a channel if the variance of their fit is under so many times its noise.
CHECKING = 20.0
#: A reading with less than this weight has next to no effect, and is reported as left out.
NEGLIGIBLE_WEIGHT = 0.04
#: These keep rounding out of the fit. Each noise gains the first share of its innovation's
#: variance. A state is redundant if the others leave less than the second share of its square. The
#: third is the relative error that a leverage, and so a residual, may then have.
LEAST_NOISE = 1e-12
REDUNDANT_STATE = 1e-20
LEVERAGE_ERROR = 1e-6


class Parity(NamedTuple):
    offset: Array = field("slots")  # the average residual, in standard deviations
    power: Array = field("slots")  # its average square
    distrust: Array = field("slots")  # zero while the channel has its full weight
    spikes: Array = field("slots")  # the share of its readings that were spikes


class Residuals(NamedTuple):
    """Each reading against the fit to the others."""

    error: Array
    fit: Array  # the variance of that fit; infinite if the others do not determine it


@kernel
def apply_distrust(parity: Parity, weight: Array) -> None:
    for j in range(len(weight)):
        if parity.distrust[j] > 0:
            weight[j] /= parity.distrust[j]


@kernel
def is_left_out(weight: Any) -> Any:
    """Say whether a weight is negligible, or mark the negligible ones in an array."""
    return weight < NEGLIGIBLE_WEIGHT


@large_kernel
def compare_channels(size: Size, gate: float, sample: Sample, fields: Array, state: Array) -> None:
    """Set the `weight` of a wild reading to zero, and update each channel's distrust."""
    parity = view(Parity, fields, size)
    seen = view(Innovations, sample.innovations, size)
    weight = sample.weight
    spread = scratch(size.estimated)
    noise = scratch(size.padded_slots)
    trusted = scratch(size.slots)
    left = Residuals(scratch(size.slots), scratch(size.slots))
    for j in range(size.slots):
        faded = parity.distrust[j] * (1 - (weight[j] > 0) / PARITY_MEMORY)
        parity.distrust[j] = faded if faded > 1 else 0.0
    if count_positive(weight) < 3:  # of two that disagree, neither can be blamed
        return

    fill(0.0, noise)  # what is not known of biases and slow errors counts as noise
    variances(view(Belief, state, size).root, spread)
    for k in range(size.free, size.estimated):
        add_squares(spread[k], seen.H[k], noise)
    for j in range(size.slots):
        noise[j] += seen.noise[j] + LEAST_NOISE * seen.variance[j]
        trusted[j] = noise[j] * max(parity.distrust[j], 1.0) if weight[j] > 0 else math.inf
    _leave_one_out(seen.H[: size.free], seen.error, trusted, left)
    wild = _wildest(left, trusted, parity.power, weight, gate)
    if wild >= 0:
        weight[wild] = 0.0
        # This takes it out of the fit, but still gives its own residual.
        trusted[wild] = 100 * min(left.error[wild] * left.error[wild], 1e300)
        _leave_one_out(seen.H[: size.free], seen.error, trusted, left)
    _average(left, noise, wild, gate, parity)


@kernel
def _leave_one_out(H: Array, error: Array, noise: Array, out: Residuals) -> None:
    """Fit a state to the readings with a finite `noise`, by the Gram-Schmidt method.

    With h a reading's leverage and r its residual, a fit without it leaves r / (1 − h), and has the
    variance R h / (1 − h).
    """
    basis = like(H)
    root = like(H[0])
    residual = like(root)
    leverage = like(root)
    fill(0.0, root)
    fill(0.0, residual)
    fill(0.0, leverage)
    fill(0.0, basis)
    for j in range(len(noise)):
        root[j] = 1 / sqrt(noise[j])
        residual[j] = root[j] * error[j] if root[j] > 0 else 0.0
    rank = 0
    for k in range(len(H)):
        vector = basis[rank]
        for j in range(len(noise)):
            vector[j] = root[j] * H[k, j] if root[j] > 0 else 0.0
        whole = padded_dot(vector, vector)
        for r in range(rank if whole > 0 else 0):
            add_scaled(-padded_dot(vector, basis[r]), basis[r], vector)
        square = padded_dot(vector, vector)
        if square > REDUNDANT_STATE * whole:
            scale(1 / sqrt(square), vector, vector)
            add_squares(1.0, vector, leverage)
            add_scaled(-padded_dot(vector, residual), vector, residual)
            rank += 1
    for j in range(len(noise)):
        checked = root[j] > 0 and 1 - leverage[j] > LEVERAGE_ERROR
        out.error[j] = residual[j] / (root[j] * (1 - leverage[j])) if checked else 0.0
        out.fit[j] = noise[j] * leverage[j] / (1 - leverage[j]) if checked else math.inf


@kernel
def _wildest(left: Residuals, noise: Array, power: Array, weight: Array, gate: float) -> int:
    """Return the slot of a wild reading, or −1.

    The difference between two squared residuals is twice the log-likelihood ratio of two culprits.
    It is scaled by the median `power`, in case all the channels are noisier than declared.
    """
    worst = -1
    first = second = 0.0
    for j in range(len(noise)):
        square = left.error[j] * left.error[j] / (left.fit[j] + noise[j])
        second = max(second, min(square, first))
        if square > first:
            worst = j
            first = square
    lead = (first * (1 - LEVERAGE_ERROR) - second) / (gate * gate)
    return worst if lead > 1 and lead > _median(power, weight) else -1


@kernel
def _average(left: Residuals, noise: Array, wild: int, gate: float, parity: Parity) -> None:
    """Add the residuals to the averages of the channels that are checked, and find the distrust."""
    checked = like(left.fit)
    factor = like(left.fit)
    largest = 0.0
    for j in range(len(checked)):
        checked[j] = left.fit[j] < CHECKING * noise[j]
        if checked[j]:
            _note(left.error[j] / sqrt(left.fit[j] + noise[j]), j == wild, j, gate, parity)
        offset = (2 * PARITY_MEMORY - 1) * parity.offset[j] * parity.offset[j]  # in its variances
        factor[j] = parity.power[j] + max(offset - SIGNIFICANT * SIGNIFICANT, 0.0)
        largest = max(largest, factor[j] * checked[j])
    count = count_positive(checked)
    if count >= 3:
        typical = max(_median(factor, checked), 1.0) if largest > OUTLIER else 1.0
        limit = OUTLIER + count * (typical - 1)
        for j in range(len(checked)):
            if checked[j]:
                parity.distrust[j] = factor[j] / typical if factor[j] > limit else 0.0


@kernel
def _note(score: float, wild: bool, j: int, gate: float, parity: Parity) -> None:
    """Average the residual of slot j, in deviations. A rare spike counts as a missing reading."""
    spike = wild and abs(score) > SPIKE
    parity.spikes[j] += (spike - parity.spikes[j]) * (1 / PARITY_MEMORY)
    if not spike or parity.spikes[j] > RARE_SHARE:
        limit = gate * sqrt(max(parity.power[j], 1.0))
        score = min(max(score, -limit), limit)
        parity.offset[j] += (score - parity.offset[j]) * (1 / PARITY_MEMORY)
        parity.power[j] += (score * score - parity.power[j]) * (1 / PARITY_MEMORY)


@large_kernel
def _median(values: Array, chosen: Array) -> float:
    """Return the median of two or more `chosen` values, without the largest, which is suspect."""
    ordered = like(values)
    count = 0
    for j in range(len(values)):
        if chosen[j] > 0:
            k = count
            while k > 0 and ordered[k - 1] > values[j]:
                ordered[k] = ordered[k - 1]
                k -= 1
            ordered[k] = values[j]
            count += 1
    return (ordered[count // 2 - 1] + ordered[(count - 1) // 2]) / 2
