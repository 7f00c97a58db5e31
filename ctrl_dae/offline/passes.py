"""Three passes of the central filter over a stretch of a log.

`JUDGE` is the Kalman law at a node that hears every reading at once. It decides which readings
count, and when the state has jumped. A node learns of a jump some samples after it, and its
decisions make the likelihood discontinuous in the noises. So `FORWARD` filters again with those
verdicts held, and allows for each jump at the sample where it began. `BACKWARD` then smooths.
"""

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..engine.kernels import kernel, length, padded, scratch, unpin, view
from ..engine.linalg import (
    add_rows,
    add_scaled,
    combine,
    copy,
    count_positive,
    fill,
    scale,
    subtract,
)
from ..engine.tracing import wrapped
from ..laws.kalman.correct import update_in_turn
from ..laws.kalman.gate.assimilate import assimilate, predict_jump
from ..laws.kalman.gaussian import confine_states, gather, variances, widen
from ..laws.kalman.innovations import Innovations, Sample, innovate
from ..laws.kalman.inputs import Inputs
from ..laws.kalman.layout import Belief
from ..laws.kalman.local import Local
from ..laws.kalman.predict import predict

#: The kinds of pass.
JUDGE, FORWARD, BACKWARD = range(3)
#: A reading whose variance is within this factor of its rounding was known already, as when two
#: exact sensors read one state. It has no term in the likelihood.
REDUNDANT = 1e3
#: The backward pass adds this share of the smoothed variances to both covariances of s⁺. Otherwise
#: it would magnify rounding by A⁻¹, in a mode that decays and has no noise.
VARIANCE_NUDGE = 1e-12


class Stretch(NamedTuple):
    """Consecutive samples of a log, a row each."""

    first: int  # the place of its first sample in the log
    offset: int  # the log's `first_sample`
    u: Array
    y: Array
    weight: Array  # these two are as in `log.Verdicts`
    added: Array


class Record(NamedTuple):
    """What the passes fill in, with a row for each sample. What is not wanted has no rows."""

    epochs: Array = np.empty(0)
    error: Array = np.empty((0, 0))  # each reading's innovation given those before it, or NaN,
    variance: Array = np.empty((0, 0))  # and its variance
    beliefs: Array = np.empty((0, 0))  # after the sample's readings
    priors: Array = np.empty((0, 0))  # before them,
    innovations: Array = np.empty((0, 0))  # with their `Innovations`,
    slopes: Array = np.empty((0, 0, 0))  # and the slopes of the prediction that follows
    later_added: Array = np.empty((0, 0))  # `Stretch.added` of the next sample


def run_pass(
    kind: int,
    local: Local,
    slots: Array,
    log: Stretch,
    span: tuple[int, int],
    state: Array,
    out: Record,
) -> int:
    """Run one of the passes over a `span` of the stretch. All three are thus compiled together.

    Return the first sample after which the belief in `state` overflowed or was NaN, or else −1.
    """
    size = unpin(local.size)  # the type that the law's step has, whose kernels then serve here too
    local = Local(size, local.model, local.gate)
    inputs = view(Inputs, scratch(length(Inputs, size)), size)
    innovations = scratch(length(Innovations, size))
    weight = scratch(size.slots)
    slopes = scratch(size.estimated + size.inputs, padded(size.states))
    fill(0.0, inputs.variance)
    fill(0.0, inputs.effect)
    lost = -1
    for k in range(span[0], span[1]):
        t = len(out.later_added) - 1 - k if kind == BACKWARD else k
        inputs.sample[0] = log.offset + log.first + t
        copy(log.u[t], inputs.value)
        if kind == BACKWARD:
            later = view(Belief, out.beliefs[t + 1], size)
            _smooth(local, inputs, out.later_added[t], later, out.beliefs[t])
            continue
        sample = Sample(slots, log.y[t], inputs, innovations, weight, log.added[t])
        if kind == JUDGE:
            assimilate(local, sample, True, state)
            predict_jump(local, inputs, state)
            copy(weight, log.weight[t])
            out.epochs[t] = view(Belief, state, size).epoch[0]
        else:
            if count_positive(sample.added):
                widen(view(Belief, state, size), sample.added)
            if len(out.priors):
                copy(state, out.priors[t])
            _correct(local, sample, log.weight[t], state, out.error[t], out.variance[t])
            if len(out.beliefs):
                confine_states(view(Belief, state, size), local.model.limits, size.states)
                copy(state, out.beliefs[t])
        if not predict(local, inputs, state, slopes) and lost < 0:
            lost = log.first + t
        if len(out.priors):
            copy(innovations, out.innovations[t])
            copy(slopes, out.slopes[t])
    return lost


@kernel
def _correct(
    local: Local, sample: Sample, weight: Array, state: Array, errors: Array, spreads: Array
) -> None:
    """Correct the belief in `state` under the given verdicts, and leave the likelihood's terms."""
    size = local.size
    seen = view(Innovations, sample.innovations, size)
    innovate(local, sample, state)
    for j in range(size.slots):
        sample.weight[j] = 0.0 if np.isnan(seen.error[j]) else weight[j]
    update_in_turn(size, sample, state)
    for j in range(size.slots):
        error = seen.conditional_error[j] if sample.weight[j] > 0 else seen.error[j]
        variance = seen.conditional_variance[j] if sample.weight[j] > 0 else seen.variance[j]
        informs = not np.isnan(error) and variance > REDUNDANT * seen.rounding[j]
        errors[j] = error if informs else np.nan
        spreads[j] = variance if informs else np.nan


@kernel
def _smooth(local: Local, inputs: Inputs, jump: Array, later: Belief, state: Array) -> None:
    """One step of Rauch, Tung and Striebel (1965), in square-root form.

    Given the readings so far, [s; s⁺] has the triangular root [W 0; X L⁻]. So s has the covariance
    Wᵀ W once s⁺ is known, and moves by Gᵀ for a unit of s⁺, where G = (L⁻)⁻¹ X. Then

        s ← s + Gᵀ (smoothed s⁺ − predicted s⁺),   P ← Wᵀ W + Gᵀ (smoothed P⁺) G.

    Nothing is subtracted from a covariance, and neither Q nor F is inverted.
    """
    size = local.size
    d = size.estimated
    belief = view(Belief, state, size)
    spare = scratch(length(Belief, size))
    ahead = view(Belief, spare, size)
    carried = scratch(d, padded(d))
    rows = scratch(2 * d, padded(2 * d))
    noise = scratch(2 * d)
    joint = scratch(2 * d, 2 * d)
    G = scratch(d, padded(d))
    surprise = scratch(d)
    spread = scratch(3 * d, padded(d))
    smoothed = scratch(d)

    copy(state, spare)
    predict(local, inputs, spare, None, carried)
    fill(0.0, rows)
    for j in range(d):
        copy(belief.root[j], rows[j, :d])
        copy(carried[j], rows[j, d : 2 * d])
        copy(ahead.root[j], rows[d + j, d : 2 * d])
    fill(0.0, noise)
    variances(later.root, smoothed)
    combine(VARIANCE_NUDGE, smoothed, 1.0, jump, noise[d:])
    gather(rows, noise, joint)

    fill(0.0, G)
    for j in range(d):  # forward substitution
        copy(joint[d + j], G[j, :d])
        for k in range(j):
            add_scaled(-joint[d + j, d + k], G[k], G[j])
        for k in range(d):
            G[j, k] /= joint[d + j, d + j]
    subtract(later.mean, ahead.mean, surprise)
    for k in range(size.states):
        if local.model.angle[k]:
            surprise[k] = wrapped(surprise[k])
    add_rows(surprise, G, belief.mean)

    fill(0.0, spread)
    for j in range(d):
        copy(joint[j], spread[j, :d])
        add_rows(later.root[j], G, spread[d + j])
        scale(math.sqrt(VARIANCE_NUDGE * smoothed[j]), G[j], spread[2 * d + j])
    gather(spread, noise[:d], belief.root)
    confine_states(belief, local.model.limits, size.states)
