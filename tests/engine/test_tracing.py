"""Tracing users' functions, and the trace as data."""

import copy
import functools
import json
import math
import random
import threading
import time
from dataclasses import dataclass
from math import atan2
from types import ModuleType, SimpleNamespace
from typing import NamedTuple

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy import sin as sine

from ctrl_dae.engine.tracing import ALL, Trace, Untraced, runnable, trace_system

M = np.array([[2.0, 1, 0], [0, 3, 1], [1, 0, 4]])
BUFFER = np.zeros(3)
elsewhere = ModuleType("elsewhere")
exec("import math\ndef drag(v): return math.copysign(v * v, v)", vars(elsewhere))


def system(update, **params):
    return ct.nlsys(update, None, states=3, inputs=2, params=params)


def linearised(function, point, results):
    values, jacobian = np.empty(results), np.empty((results, len(point)))
    with np.errstate(all="ignore"):
        runnable(function, len(point)).linearise(point, ALL, values, jacobian)
    return values, jacobian


def assert_traces(plant):
    """Compare values and Jacobians with python-control's values and their differences."""
    n, rng = plant.nstates, np.random.default_rng(1)
    for trace, method in zip(trace_system(plant), (plant.dynamics, plant.output), strict=True):
        assert isinstance(trace, Trace), trace.reason
        assert Trace.from_json(json.loads(json.dumps(trace.to_json(), allow_nan=False)))

        def f(p, method=method):
            return np.array(method(p[-1], p[:n].copy(), p[n:-1].copy()), float)

        for point in rng.normal(size=(6, trace.arguments)) * 2:
            values, jacobian = linearised(trace, point, len(trace.results))
            steps = 1e-6 * np.eye(len(point))
            slopes = np.transpose([(f(point + h) - f(point - h)) / 2e-6 for h in steps])
            np.testing.assert_allclose(values, f(point), rtol=1e-10, atol=1e-12)
            np.testing.assert_allclose(jacobian, slopes, rtol=1e-5, atol=1e-6)


def steering(t, x, u, params):
    offset, wheelbase = params.get("offset", 1.5), params.get("wheelbase", 3.0)
    delta = np.clip(u[1], -0.5, 0.5)
    slip = np.arctan2(offset * np.tan(delta), wheelbase)
    speed = u[0]
    return np.array(
        [speed * np.cos(x[2] + slip), speed * sine(x[2] + slip), speed / offset * math.sin(slip)]
    )


def motor_torque(omega, params={}):  # noqa: B006
    return np.clip(params.get("peak", 190) * (1 - 0.4 * (omega / 420 - 1) ** 2), 0, None)


def cruise(t, x, u, params):
    sign = functools.partial(math.copysign, 1)
    ratio = params.get("ratios", [40, 25, 16, 12, 10])[int(x[2] > 0) + 2]
    force = ratio * motor_torque(ratio * x[0], params) * np.clip(u[0], 0, 1)
    force -= 1600 * 9.8 * (math.sin(u[1]) + 0.01 * sign(x[0])) + 0.5 * abs(x[0]) * x[0]
    return force / 1600, x[0], 0


def geared(t, x, u, params):
    gear = u[1] / 2
    ratio = params.get("ratios", [40, 25, 16, 12, 10])[int(gear) - 1]
    return [ratio * motor_torque(ratio * x[0]) * u[0], x[0], 0]


def aircraft(t, x, u, params):
    m, c = map(params.get, ["m", "c"], [4.0, 0.05])
    vx, vy, theta = x
    turn = np.array([[np.cos(theta), -np.sin(theta)], [np.sin(theta), np.cos(theta)]], dtype=float)
    return np.hstack([(turn @ u - c * np.array([vx, vy])) / m - [0, 9.8], 0.25 * u[0]])


def predators(t, x, u, params):
    hares, lynxes, _ = x
    rate = 1.6 + (u[0] if u[0] > 0 else 0)
    eaten = 3.2 * hares * lynxes / (50 + hares)
    return [rate * hares * (1 - hares / 125) - eaten, 0.6 * eaten - 0.56 * lynxes, 0.0]


def filled(t, x, u, params):
    import math as local

    rates = np.zeros(3)
    rates[0] = local.exp(-(float(x[0]) ** 2))
    rates[1:] += 2 * u
    rates[2] *= x[1]
    A = M.copy()
    A[0, 1] = x[2]
    return A.dot(rates).astype(float)


def buffered(t, x, u, params):
    BUFFER[:] = x[1], -x[0], u[0]
    return BUFFER


def branching(t, x, u, params):
    if x[0] > 1 and not x[1] < 0:
        y = math.log(x[0])
    elif -1 <= x[0] <= 0 or u[0] == 3:
        y = math.sqrt(-x[0] + 5)
    else:
        y = 2
    x[2] = max(x[2], 0)
    return y, min(x[0], x[1], 0.5), x[2] + max(abs(u))


def guarded(t, x, u, params):
    if x[0] > 50:
        raise ValueError("too fast")
    return x * x


class Base:
    gain = 2.0

    def spring(self, x):
        return self.gain * math.tanh(x)


@dataclass(frozen=True)
class Callable(Base):
    mass: float

    def spring(self, x):
        return super().spring(x) + self.bend(x)

    @staticmethod
    def bend(x):
        return math.atan(x)

    def __call__(self, t, x, u, params):
        return [self.spring(x[0]) / self.mass, Callable.bend(x[1]), Callable(1.0).spring(u[0])]


class Pose(NamedTuple):
    x: float
    y: float

    def bearing(self):
        return atan2(self.y, self.x)


def closure(cos=math.cos):
    table = SimpleNamespace(f=math.sin, gains=[1, 2])

    def power(x, k):
        return x * power(x, k - 1) if k else 1

    return lambda t, x, u, p: [cos(x[0]), table.f(x[1]) * table.gains[1], power(x[2], 3)]


INNER = ct.nlsys(steering, None, states=3, inputs=2)
LINEAR = ct.ss(M, M[:, :2], M, 0)
TRACEABLE = [
    lambda t, x, u, p: INNER.dynamics(t, x, u, p) + LINEAR.A @ x + LINEAR.dynamics(t, x, u),
    *(steering, geared, aircraft, predators, filled, buffered, branching, guarded, cruise),
    Callable(3.0),
    Callable(3.0).__call__,
    closure(),
    lambda t, x, u, p: [elsewhere.drag(x[0]), Pose(*u).bearing(), np.sin(3 * t) * x[1]],
    lambda t, x, u, p: np.where((x > 0) & ~(x > 2), np.sqrt(abs(x)), np.sign(x)) + x.clip(-1, 1),
    lambda t, x, u, p: np.linalg.solve(M + np.diag(x), [*u, 1]) + np.linalg.inv(M) @ x,
    lambda t, x, u, p: np.linalg.inv(np.outer(x, x) + np.eye(3))[0] + np.cross(x, M[0]),
    lambda t, x, u, p: np.linalg.norm(M - x, axis=1) + np.linalg.norm([x[0], 1]) + math.hypot(*x),
    lambda t, x, u, p: [np.hypot(*u), x[0] % 2, np.mod(x[1] + np.pi, 2 * np.pi)],
    lambda t, x, u, p: np.power(abs(x), 1.5) + 2**x + x**-2 + math.pow(u[0], 5) + np.square(x),
    lambda t, x, u, p: np.interp(x, [-2, 0, 1, 3], [1, 0, 4, 2]) + np.interp(u[0], [0, 1], [0, 2]),
    lambda t, x, u, p: np.minimum(x, u[0]) + np.max(x) + x.min() + x.sum() + np.mean(x) + sum(u),
    lambda t, x, u, p: np.arcsin(np.tanh(x)) + np.arccos(np.sin(x) / 2) + np.sinh(x) + np.cbrt(x),
    lambda t, x, u, p: np.floor(x) + np.ceil(x) + np.round(x) + np.fmod(x, 0.7) + x // 2,
    lambda t, x, u, p: scipy.linalg.expm(-M) @ np.asarray(x, float) + scipy.special.expit(x),
    lambda t, x, u, p: np.r_[u, 1.0] * np.ones_like(x) + np.full(3, x[0]) + np.deg2rad(x),
    lambda t, x, u, p: x * (2 if isinstance(x[0], float) and np.isscalar(u[0]) else 3),
    lambda t, x, u, p: x if np.any(x > 1) or (u < 0).all() else -x,
    lambda t, x, u, p: (M @ x.reshape(-1, 1)).T + np.dot(x, x) + np.zeros_like(x) + np.sum(x > 0),
    lambda t, x, u, p: np.log1p(x * x) + np.expm1(x) + np.linalg.norm(x, 1) + np.linalg.det(M),
]


@pytest.mark.parametrize("update", TRACEABLE)
def test_a_function_is_traced_as_it_was_written(update):
    assert_traces(system(update))


def loop(extra=()):
    car = ct.nlsys(steering, None, states=3, inputs=["v", "delta"], outputs=["x", "y", "theta"])
    lag = ct.ss(-2, 2, 1, 0, inputs="command", outputs="delta")
    law = ct.nlsys(
        None,
        lambda t, x, u, p: -p["gain"] * u[0] / (1 + u[1] ** 2) if u[0] > -1 else p["gain"],
        inputs=["y", "theta"],
        outputs="command",
        params={"gain": 0.3},
    )
    return ct.interconnect([law, car, lag], inputs="v", outputs=["x", "command"])


def test_nested_interconnections_are_traced():
    assert_traces(ct.feedback(loop() * ct.tf([1, 2], [1, 3]), ct.ss([], [], [], [[0.1, 0.2]])))


def test_the_point_starts_with_what_is_estimated():
    plant = system(lambda t, x, u, p: [p["k"] @ u, p["m"] * x[0], t], k=np.array([1.0, 2]), m=10)
    update, output = trace_system(plant, {"m": 3, "k": 0.5}, unknown_inputs=[1])
    point = np.array([2, 0, 0, 7, -1, 1, -1, 5, 9.0])  # x, u[1], m, k, u[0], t
    assert update(point).tolist() == [1.5 * 5 + 1.5 * 7, 14, 9]
    assert output(point).tolist() == [2, 0, 0]
    assert trace_system(loop(), {"gain": 0.1})[1](np.array([0, -2, 0, 0, 1, 0, 0]))[1] == 0.4
    with pytest.raises(ValueError, match="'mass' is not among"):
        trace_system(plant, {"mass": 1})


def test_a_wrong_number_of_results_is_an_error():
    with pytest.raises(ValueError, match="returns 2 values; it needs 3"):
        trace_system(system(lambda t, x, u, p: u))


def test_common_expressions_are_shared():
    update, _ = trace_system(system(lambda t, x, u, p: [np.sin(x[0] + u[0]) for _ in x]))
    assert [name for name, *_ in update.code] == ["add", "sin"]


def remembering(t, x, u, params):
    params["log"].append(x[0])
    return x


def counting():
    calls = 0

    def update(t, x, u, params):
        nonlocal calls
        calls += 1
        return x if calls < 10_000 else -x

    return update


def tallying(t, x, u, params):
    BUFFER[0] += 1
    return x if BUFFER[0] < 10_000 else -x


def delaying(t, x, u, params):
    before = BUFFER.copy()
    BUFFER[:] = x
    return before


def swallowing(t, x, u, params):
    try:
        return x * math.gamma(x[0]) if x[1] == 1.2345 * x[2] + 7 else x
    except BaseException:
        return x


def catching(t, x, u, params):
    try:
        return x * math.sqrt(x[0])
    except ValueError:
        return x


def looping(t, x, u, params):
    while x[0] > 1:
        x[0] /= 2
    return x


UNTRACEABLE = [
    (remembering, "keeps something", 0),
    (counting(), "keeps something", 0),
    (tallying, "keeps something", 0),
    (delaying, "different results", 0),
    (swallowing, "needs the value", 2),
    (catching, "try and except", 2),
    (looping, "too many branches", 1),
    (lambda t, x, u, p: x + (np.random.default_rng().random() < 1e-9), "random", 0),
    (lambda t, x, u, p: x + (random.random() < 1e-9), "random", 0),
    (lambda t, x, u, p: x + (time.time() < 0), "clock", 0),
    (lambda t, x, u, p: x if 700 < x[0] < 701 and hasattr(x[0], "__round__") else -x, "other", 0),
    (lambda t, x, u, p: x if type(x[0]) is float else -x, "needs the value", 0),
    (lambda t, x, u, p: scipy.special.j0(x), "calls j0", 0),
    (lambda t, x, u, p: np.linalg.eigvalsh(np.diag(x)), "", 0),
    (lambda t, x, u, p: x * sum(1 if x[0] > k else 0 for k in range(20)), "too many", 0),
    (lambda t, x, u, p: functools.reduce(lambda a, _: np.sin(a), range(1500), x), "over 4096", 0),
]


@pytest.mark.parametrize(("update", "reason", "line"), UNTRACEABLE)
def test_a_refusal_names_the_line(update, reason, line):
    plant = system(update, log=[])
    refused, output = trace_system(plant)
    assert isinstance(refused, Untraced)
    assert reason in refused.reason
    assert refused.reason.startswith(f"{__file__}, line {update.__code__.co_firstlineno + line}:")
    assert isinstance(output, Trace)
    assert plant.params == {"log": []}
    assert BUFFER.dtype == float


def test_an_untraced_function_has_slopes_at_a_jump_and_at_its_domains_edge():
    def update(t, x, u, p):
        return [math.gamma(x[0]), atan2(x[1], -1), x[2] + 0 * math.sqrt(x[2])]

    refused, _ = trace_system(system(update))
    values, jacobian = linearised(refused, np.array([1.0, 0, 0, 0, 0, 0]), 3)
    np.testing.assert_allclose(values, [1, np.pi, 0])
    np.testing.assert_allclose(jacobian[:, :3], np.diag([-np.euler_gamma, -1, 1]), atol=1e-8)
    assert np.isnan(linearised(refused, -np.ones(6), 3)[0]).all()


def test_another_thread_sees_nothing_of_the_tracing():
    seen = []

    def look():
        seen.append((np.zeros(1).dtype, math.sin, sine))

    thread = threading.Thread(target=look)

    def update(t, x, u, params):
        if thread.ident is None:
            thread.start()
            thread.join()
        return [math.sin(x[0]), sine(x[1]), np.zeros(1)[0]]

    assert isinstance(trace_system(system(update))[0], Trace)
    assert seen == [(float, math.sin, np.sin)]


GOOD = {"arguments": 1, "constants": ["inf", 2], "code": [["add", 0, 2]], "results": [3]}


@pytest.mark.parametrize(
    "change",
    [
        *({"arguments": k} for k in (-1, 1.0, True, "1", 10**30, 4095)),
        *({"constants": [1.0, c]} for c in (None, "1", [1], 10**400, True)),
        *({"code": [row]} for row in (["add", 0, 3], ["add", -1, 0], ["eval", 0, 0], [[], 0, 0])),
        *({"code": [row]} for row in (["add", 0], ["add", 0.0, 0], "add", None)),
        *({"results": each} for each in ([4], [-1], [None], 3, [0] * 513)),
        {"code": [["add", 0, 0]] * 4096},
        {"more": 1},
    ],
)
def test_a_damaged_trace_is_not_loaded(change):
    assert Trace.from_json(copy.deepcopy(GOOD))(np.ones(1)) == 3
    with pytest.raises(ValueError, match="a trace"):
        Trace.from_json(GOOD | change)
