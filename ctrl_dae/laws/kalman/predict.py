"""The time update of an extended Kalman filter, in square-root form.

Any model meets the filter at one method of its `transition`:

    linearise(size, inputs, belief, spread, out)

Given the `Inputs`, the belief and its variances `spread`, it fills the `Linearisation` `out`.
"""

from typing import NamedTuple

from ..._checks import Array
from ...engine.kernels import between, kernel, large_kernel, method, padded, scratch, sqrt, view
from ...engine.linalg import add, add_rows, copy, fill, scale
from .gaussian import condition, confine, confine_states, gather, variances, widen
from .inputs import Inputs
from .layout import GUESS, Belief
from .local import Local, Model

#: The variance of a coefficient of which only |c| ≤ 1 is known: that of a uniform distribution.
COEFFICIENT_VARIANCE = 1 / 3
#: Nothing is known more finely than this share of the numbers that it is worked out from.
PRECISION = 4e-15
#: A variance stays between these multiples of the model's `vague`, so that ratios stay finite.
LEAST = 1e-58
MOST = 100.0
#: A belief with a larger number has overflowed, or is about to.
OVERFLOWING = 1e120
#: An estimate is clearly not zero if its square is this many times its variance.
NONZERO = 1e6

linearise = method("linearise")


class Linearisation(NamedTuple):
    """The next states to first order. Each vector and row has a `padded` length."""

    value: Array
    slopes: Array  # (d + p, ·): the transposed Jacobian, in s and then in u
    omitted: Array  # the variance of what those leave out
    G: Array  # starts as the model's; noise that depends on the state replaces its last rows


@large_kernel
def predict(
    local: Local,
    inputs: Inputs,
    state: Array,
    jacobian: Array | None = None,
    carried: Array | None = None,
) -> bool:
    """Advance the belief in `state`:   s⁺ = f(s, u),   P⁺ = F P Fᵀ + Q

    To the model's noise, Q adds the effect of held inputs, what linearising omits, a floor for
    rounding, and the drift of each coefficient whose variance is below its first. Return False if
    the belief has overflowed or is NaN, and so starts anew.

    `jacobian` gets the `slopes` of the `Linearisation`. A smoother needs the two terms of P⁺ apart:
    `carried` then gets L Fᵀ, and the belief the root of Q.
    """
    size = local.size
    model = local.model
    belief = view(Belief, state, size)
    x = size.states
    d = size.estimated
    L = belief.root
    noise = scratch(d)
    before = scratch(d)
    spread = scratch(padded(d))
    rows = scratch(d + size.correlated + size.inputs, padded(d))  # rowsᵀ rows = P⁺ − diag(noise)
    slopes = scratch(d + size.inputs, padded(x))
    f = Linearisation(scratch(padded(x)), slopes, scratch(padded(x)), rows[d : d + size.correlated])

    confine_states(belief, model.limits, x)
    variances(L, before)
    fill(0.0, rows)
    copy(model.G, f.G)
    linearise(model.transition, size, inputs, belief, before, f)
    copy(f.value, belief.mean[:x])
    if jacobian is not None:
        copy(f.slopes, jacobian)
    for j in range(d):  # L Fᵀ
        add_rows(L[j], f.slopes, rows[j, : padded(x)])
    for j in range(x, d):  # c⁺ = c
        copy(L[j, x:], rows[j, x:d])
    used = d + size.correlated
    for j in range(size.inputs):
        if inputs.effect[j] > 0:
            scale(sqrt(inputs.effect[j]), f.slopes[d + j], rows[used, :x])
            used += 1
    variances(rows[:used], spread)

    for k in range(x, d):
        noise[k] = model.drift if before[k] < COEFFICIENT_VARIANCE else 0.0
    for k in range(x):
        # The two caps let P converge while the state is still uncertain.
        cautious = min(model.caution * f.omitted[k], spread[k] / 4, f.value[k] * f.value[k])
        noise[k] = model.noise[k] + max(f.omitted[k], cautious)
        noise[k] += PRECISION * PRECISION * spread[k] + LEAST * model.vague[k]
    if carried is not None:
        copy(rows[:d], carried)
        fill(0.0, rows[:d])
    gather(rows[:used], noise, L)
    if carried is None:
        confine_states(belief, model.limits, x)
    add(noise, spread[:d])
    for k in range(x):
        if not (spread[k] < MOST * model.vague[k] and abs(f.value[k]) < OVERFLOWING):
            return _restrain(model, before, spread[:d], belief)
    return True


@large_kernel
def _restrain(model: Model, before: Array, spread: Array, belief: Belief) -> bool:
    """Keep a belief finite where no sensor sees a growing mode, by a very weak reading of zero.

    That reading has `limit` times the vague variance: `MOST`, or more beside a state that is known
    to be huge, or one that a jump has just widened. `before` and `spread` are diag P on either side
    of the prediction. A belief that has overflowed starts anew, and the result is then False.
    """
    reading = scratch(1, padded(len(spread) + 1))
    weight = scratch(1)
    added = scratch(len(spread))
    limit = MOST
    total = 0.0
    for k in range(len(model.vague)):
        square = belief.mean[k] * belief.mean[k]
        known = square if square > NONZERO * spread[k] else 0.0
        limit = max(limit, max(NONZERO * known, before[k] / 2) / model.vague[k])
        total += square + spread[k]
    if not total < OVERFLOWING * OVERFLOWING:
        fill(0.0, belief.mean)
        copy(model.start, belief.mean[: len(model.start)])
        start_root(model.guess_std, belief.root)
        belief.epoch[0] = GUESS
        return False
    for k in range(len(model.vague)):
        if spread[k] > limit * model.vague[k]:
            fill(0.0, added)  # zero must be no surprise, or it would move the coefficients
            added[k] = belief.mean[k] * belief.mean[k]
            widen(belief, added)
            fill(0.0, reading)
            for j in between(0, len(spread)):
                reading[0, j] = belief.root[j, k]
            reading[0, len(spread)] = -belief.mean[k]
            weight[0] = 1 / (limit * model.vague[k])
            condition(belief, reading, weight)
    confine(belief, len(model.vague))
    return True


@kernel
def start_root(std: Array, root: Array) -> None:
    """Make `root` that of independent states with these deviations, and of unknown coefficients."""
    fill(0.0, root)
    for k in range(len(root)):
        root[k, k] = std[k] if k < len(std) else sqrt(COEFFICIENT_VARIANCE)
