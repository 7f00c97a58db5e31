"""Stand in for an input that has not come, and allow for the error.

Let ε_q be the RMS of its recent qth differences, and let low and high bound its recent values. The
hold of order q − 1 continues the polynomial through the last q values, by Newton's formula in
backward differences. After i samples it is taken to be off by the first term that it omits:

    σ_i = ε_q C(i + q − 1, q),   and for the last value (q = 1) by at most (high − low) / √2.

That is exact for a polynomial of degree q, and for a square wave. The hold with the least σ_i is
used, so steps and noise are held, and the smoother an input, the higher its order. Such errors keep
their sign, so their effects add up as S_i = σ_1 + … + σ_i. The process noise therefore gains
S_i² − S_(i−1)², not σ_i².
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...engine.kernels import field, kernel, large_kernel, scratch, sqrt, view
from ...engine.linalg import fill
from .layout import ORDERS, Private, Size
from .readings import Ring, recall

#: "Recent" is this block of values and the one before it, so a wild value is soon quite forgotten.
#: Empirical: a longer block covers rarer steps, and keeps the error bars wide for longer after one.
BLOCK = 128.0
#: A block also lasts so many times as long as the input is late. Steps that are too rare to be
#: remembered then leave at most one sample in so many uncovered.
RARE = 20.0


class Variation(NamedTuple):
    """How one input has lately varied. A pair is for the present block, then the one before."""

    last: Array = field()
    known: Array = field()  # 1 once there is a last value
    # For the first differences, then the second, and so on. Only the first may span a gap.
    counts: Array = field(ORDERS, 2)  # their number
    squares: Array = field(ORDERS, 2)  # the sum of their squares
    low: Array = field(2)
    high: Array = field(2)


class Inputs(NamedTuple):
    """The inputs at one sample."""

    sample: Array = field()
    value: Array = field("inputs")
    variance: Array = field("inputs")  # σ², which is zero if the value is known
    effect: Array = field("inputs")  # S_i² − S_(i−1)²


@kernel
def note_input(size: Size, own: Private, j: int, since: int, now: int) -> None:
    """Add to the variation of input j the values that have been logged from the sample `since`."""
    ring = Ring(own.inputs_logged, own.inputs)
    past = view(Variation, own.variation[j], size)
    differences = scratch(1 + ORDERS)
    stop = int(ring.stamps[j])
    for t in range(max(since, stop - size.past), stop):
        _differences(ring, t, j, differences)
        value = differences[0]
        if np.isnan(value):
            continue
        if past.known[0]:
            differences[1] = value - past.last[0]
        else:
            past.low[0] = past.low[1] = past.high[0] = past.high[1] = value
        for q in range(ORDERS):
            if not np.isnan(differences[1 + q]):
                past.counts[q, 0] += 1
                past.squares[q, 0] += differences[1 + q] * differences[1 + q]
        past.low[0] = min(past.low[0], value)
        past.high[0] = max(past.high[0], value)
        past.last[0] = value
        past.known[0] = 1.0
        if past.counts[0, 0] >= max(BLOCK, RARE * (now - t)):
            _next_block(past.low, value)
            _next_block(past.high, value)
            for q in range(ORDERS):
                _next_block(past.counts[q], 0.0)
                _next_block(past.squares[q], 0.0)


@kernel
def _differences(ring: Ring, t: int, j: int, out: Array) -> None:
    """Find input j at the sample t, and its backward differences, which are NaN over a gap."""
    for q in range(1 + ORDERS):
        out[q] = recall(ring, t - q, j)
    for q in range(ORDERS):
        for k in range(ORDERS, q, -1):
            out[k] = out[k - 1] - out[k]


@kernel
def _typical(past: Variation, q: int) -> float:
    """Return ε_q, of which there must be a value."""
    count = past.counts[q - 1, 0] + past.counts[q - 1, 1]
    return sqrt((past.squares[q - 1, 0] + past.squares[q - 1, 1]) / count)


@kernel
def _next_block(pair: Array, first: float) -> None:
    pair[1] = pair[0]
    pair[0] = first


@kernel
def recall_inputs(size: Size, unheard: Array, own: Private, sample: int, out: Inputs) -> None:
    """Find the inputs at a recent sample. One that has never come has the size `unheard`."""
    ring = Ring(own.inputs_logged, own.inputs)
    out.sample[0] = sample
    for j in range(size.inputs):
        out.value[j] = recall(ring, sample, j)
        out.variance[j] = 0.0
        out.effect[j] = 0.0
        if np.isnan(out.value[j]):
            past = view(Variation, own.variation[j], size)
            _stand_in(ring, past, unheard[j], own.history[0], j, out)


@large_kernel
def _stand_in(
    ring: Ring, past: Variation, unheard: float, history: float, j: int, out: Inputs
) -> None:
    """Find a value for input j, which has not come, and its error."""
    sample = int(out.sample[0])
    out.value[j] = past.last[0]
    age = _hold(ring, sample, j, out) if ring.stamps[j] else history + 1
    _allow(past, unheard, age, j, out)
    _extrapolate(ring, sample - int(age), past, age, j, out)


@kernel
def _hold(ring: Ring, sample: int, j: int, out: Inputs) -> float:
    """Take the last value of input j before `sample`, and return its age."""
    stop = min(sample, int(ring.stamps[j]))
    for t in range(stop - 1, stop - 1 - len(ring.values), -1):
        value = recall(ring, t, j)
        if not np.isnan(value):
            out.value[j] = value
            return float(sample - t)
    return float(len(ring.values))


@kernel
def _allow(past: Variation, unheard: float, age: float, j: int, out: Inputs) -> None:
    """Find the error of holding input j for `age` samples.

    Until it has two values, the error is the larger of its one value and `unheard`.
    """
    changes = past.counts[0, 0] + past.counts[0, 1]
    step = max(unheard, abs(past.last[0]))
    most = step
    if changes > 0:
        step = _typical(past, 1)
        span = max(past.high[0], past.high[1]) - min(past.low[0], past.low[1])
        most = span / sqrt(2) * max(age / changes, 1.0)  # a short record shows part of it
    deviation = min(age * step, most)
    before = min(step * age * (age - 1) / 2, most * (age - 1))  # bounds S_(i−1)
    out.variance[j] = deviation * deviation
    out.effect[j] = deviation * (deviation + 2 * before)


@kernel
def _extrapolate(ring: Ring, last: int, past: Variation, age: float, j: int, out: Inputs) -> None:
    """Take the best hold of a higher order from the sample `last`, if it beats the one in `out`.

    None is followed for longer than its differences have been watched. A last difference above ε
    takes its place, so that a step is never taken for a slope.
    """
    differences = scratch(1 + ORDERS)
    _differences(ring, last, j, differences)
    value = differences[0]
    binomial = age
    for q in range(2, 1 + ORDERS):
        if np.isnan(differences[q]) or not age < past.counts[q - 1, 0] + past.counts[q - 1, 1]:
            return
        value += binomial * differences[q - 1]
        binomial *= (age + q - 1) / q
        deviation = binomial * max(abs(differences[q]), _typical(past, q))
        if deviation * deviation < out.variance[j]:
            before = deviation * (age - 1) / (q + 1)
            out.value[j] = value
            out.variance[j] = deviation * deviation
            out.effect[j] = deviation * (deviation + 2 * before)


@kernel
def earlier_effect(reach: Array, most: Array, u: Array, out: Array) -> None:
    """Find the variances that inputs of the size u may have given s before the first sample."""
    fill(0.0, out)
    for j in range(len(u)):
        for k in range(len(most)):
            moved = u[j] * reach[j, k]
            out[k] = min(out[k] + moved * moved, most[k])


@kernel
def recent_size(size: Size, own: Private, j: int) -> float:
    """Return the largest magnitude that input j has lately had."""
    past = view(Variation, own.variation[j], size)
    return max(past.high[0], past.high[1], -past.low[0], -past.low[1])
