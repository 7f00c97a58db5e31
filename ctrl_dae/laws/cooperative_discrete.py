"""The cooperative law in discrete time.

A node that hears the source fits Θ and an offset b to the last transition. It splits the error
e = y − Θ [y⁻; u⁻] − b, channel by channel, into a slow level and a remainder r, and sends itself
the message that the source would send if it were a node:

    y,   Θ,   c = b + e,   r = e − level,   ρ = lag-one correlation of r.

Every node averages the messages that it hears (a bar) and moves the residual one step ahead:

    Θi = Θ̄,   ρi = ρ̄,   ri = ρ̄ r̄,   ci = c̄ − r̄ + ri,   xi⁺ = Hi (xi − zi) + Θi ηi + ci.

So a slow disturbance is carried along, and a white one, with no level and ρ near 0, is dropped.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..delivery import Node, reading, signal
from ..kernels import after, dot, each, field, kernel, length, like, scratch, view
from .base import Equations, Setting
from .matrices import add, add_product, copy, stack
from .observer import Observer, average, measured, observe, observer_size, predict
from .regression import LONG_RUN, RESOLUTION, REST, Regression, Rules, absorb, fit

#: Forgotten in a sample at rest: as little as a root finder can still see.
FADE = 1e-11
#: The level is smoothed over this many samples: enough to average noise, too few to lag much.
SMOOTHING = 4.0


class Message(NamedTuple):
    xhat: Array = field("n", start="estimates")
    theta: Array = field("n", "q", start="parameters")
    offset: Array = field("n")  # c
    residual: Array = field("n")  # r
    correlation: Array = field("n", within=(-1, 1))  # ρ


@after(Regression)
class History(NamedTuple):
    """What an identifier keeps beside its regression."""

    age: Array = field()  # transitions seen, saturating
    gap: Array = field()  # 1 if a channel of the last y was missing
    phi: Array = field("q")  # the last [y; u]
    smoothed: Array = field("n")  # e, smoothed
    earlier: Array = field("n")  # the same, a sample before
    foretold: Array = field("n")  # the mean of e times `earlier`
    earlier_power: Array = field("n")  # the mean square of `earlier`
    remainder: Array = field("n")  # r
    lagged: Array = field("n")  # the mean of r times its last value
    power: Array = field("n")  # the mean square of r


def equations(setting: Setting, memory: float) -> Equations:
    """Work the law out."""
    model, observer = setting.model, Observer(setting.nominal, setting.observers)
    rules = Rules(True, memory, FADE, model.a_bound, model.b_bound)
    return Equations(
        DiscreteKernels(observer, rules), observer_size(model), Message, identifier=History
    )


class DiscreteKernels(NamedTuple):
    observer: Observer
    rules: Rules

    def identify(self, node: Node, row: Array, u: Array, new: Array, told: Array) -> None:
        copy(row, new)
        size, y = node.size, reading(node)
        past, present = view(History, row, size), view(History, new, size)
        fitted, source = view(Regression, new, size), view(Message, told, size)
        # Errors are taken only after a whole reading: predictions in its place would feed back.
        whole, heard = past.gap[0] < 0.5, measured(y) == size.n
        samples = min(max(1.0, past.age[0]), self.rules.memory)
        # The first step has no past. What it absorbs is unused, and the next sample replaces it.
        started = past.age[0] > 0.5
        if (whole and heard) or not started:
            present.age[0] += 1 - past.age[0] / (LONG_RUN * self.rules.memory)
        if whole and heard:
            learn(self, past, y, samples, view(Regression, row, size), fitted)

        copy(y, source.xhat)
        copy(fitted.theta, source.theta)
        expected = like(source.xhat)
        intercept(fitted, present.age[0] > 1.5, source.offset)  # b
        predict(self.observer, source.theta, past.phi, expected)
        add(source.offset, expected)  # Θ [y⁻; u⁻] + b
        for k in range(size.n):
            error = (y[k] - expected[k]) * started  # e
            gain = 1 / samples if whole and not np.isnan(y[k]) else 0.0
            rounding = (RESOLUTION * expected[k]) ** 2
            level = slow_level(present, k, error, gain, rounding)
            source.correlation[k] = correlation(present, k, error - level, gain, rounding)  # ρ
            source.residual[k] = present.remainder[k]  # r = e − level
            source.offset[k] += level + present.remainder[k]  # c = b + e
        remember(y, u, present)

    def update(self, node: Node, row: Array, u: Array, new: Array) -> None:
        size, mean, eta = node.size, scratch(length(Message, node.size)), scratch(node.size.q)
        own, heard, then = (
            view(Message, row, size),
            view(Message, mean, size),
            view(Message, new, size),
        )
        average(node, signal(node), row, mean)  # zi, Θ̄, c̄, r̄, ρ̄
        stack(heard.xhat, u, eta)  # ηi = [zi; u]
        copy(heard.theta, then.theta)  # Θi = Θ̄
        copy(heard.correlation, then.correlation)  # ρi = ρ̄
        for k in each(size.n):
            then.residual[k] = heard.correlation[k] * heard.residual[k]  # ri = ρ̄ r̄
            then.offset[k] = heard.offset[k] - heard.residual[k] + then.residual[k]  # ci
        observe(self.observer, node, own.xhat, heard.theta, eta, then.xhat)
        add(then.offset, then.xhat)  # xi⁺ = Hi (xi − zi) + Θi ηi + ci


@kernel
def learn(
    law: DiscreteKernels, past: History, y: Array, samples: float, now: Regression, new: Regression
) -> None:
    """Fit the transition from the last sample to y."""
    v, q = like(now.mean), len(past.phi)
    stack(past.phi, y, v)
    add_product(-1.0, law.observer.nominal, past.phi, v[q:])  # v = [φ; y − [A B] φ]
    absorb(law.rules, now, v, 1 / samples, 1 / max(1.0, past.age[0]), new)
    fit(law.rules, new, v, now.theta, samples, new)


@kernel
def intercept(fitted: Regression, known: bool, b: Array) -> None:
    """b = mean of d − θ mean of φ, once a transition is `known`."""
    for k in range(len(b)):
        b[k] = (fitted.mean[fitted.theta.shape[1] + k] - dot(fitted.theta[k], fitted.mean)) * known


@kernel
def remember(y: Array, u: Array, history: History) -> None:
    """Keep φ = [y; u] for the next sample, with the last value of any channel that is missing."""
    for k in range(len(y)):
        history.phi[k] = history.phi[k] if np.isnan(y[k]) else y[k]
    copy(u, history.phi[len(y) :])
    history.gap[0] = measured(y) < len(y)


@kernel
def slow_level(h: History, k: int, error: float, gain: float, rounding: float) -> float:
    """Return channel k's smoothed error, shrunk by how well it foretold that two samples later.

    Two samples, because measurement noise enters two successive errors. A `gain` of 0 means that
    no error was observed.
    """
    last, earlier = h.smoothed[k], h.earlier[k]
    if gain > 0:
        h.smoothed[k] += (error - last) / SMOOTHING
        h.foretold[k] += gain * (error * earlier - h.foretold[k])
        h.earlier_power[k] += gain * (earlier**2 - h.earlier_power[k])
    h.earlier[k] = last
    if not h.earlier_power[k] > rounding:
        return 0.0
    beta = min(max(h.foretold[k] / h.earlier_power[k], 0.0), 1.0)
    return beta**2 * (h.smoothed[k] + last) / 2


@kernel
def correlation(h: History, k: int, remainder: float, gain: float, rounding: float) -> float:
    """Return channel k's ρ, and keep its `remainder`, or the prediction of that if `gain` is 0."""
    last, moving = h.remainder[k], 1.0
    if gain > 0:
        power = (remainder**2 + last**2) / 2  # which keeps |ρ| ≤ 1
        h.lagged[k] += gain * (remainder * last - h.lagged[k])
        h.power[k] += gain * (power - h.power[k])
        moving = min(power / h.power[k] / REST, 1.0) if h.power[k] > rounding else 0.0
    rho = moving * h.lagged[k] / h.power[k] if h.power[k] > rounding else 0.0
    h.remainder[k] = remainder if gain > 0 else rho * last
    return rho
