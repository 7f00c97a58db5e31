"""The kernels that run a trace: Jacobians, the omitted variance, and sampling."""

import math

import control as ct
import numpy as np
import pytest
import ranging
from ranging_numpy import extended_filter
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

from ctrl_dae.engine.kernels import Program, scratch
from ctrl_dae.engine.tracing import (
    ALL,
    Trace,
    Untraced,
    curved_root,
    integrate,
    linearise,
    omitted_variance,
    runnable,
    trace_system,
    wrapped,
)
from ctrl_dae.engine.tracing.operations import OPERATIONS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def prepared(update, n, inputs=0):
    return runnable(trace_system(ct.nlsys(update, None, states=n, inputs=inputs))[0], n)


def expand(function, point, which, place, root, values, jacobian, omitted):
    linearise(function, point, which, values, jacobian)
    S = scratch(len(function.curved), len(function.curved))
    curved_root(function, place, root, S)
    omitted_variance(function, point, which, jacobian, S, omitted)


def advance(function, point, dt, Q, deviations, state, jacobian, noise):
    return integrate(function, point, dt, Q, deviations, state, jacobian, noise)


def expanded(function, point, root, results, which=ALL, run=expand):
    out = np.zeros(results), np.zeros((results, len(root))), np.zeros(results)
    run(function, np.array(point, float), which, np.arange(len(root)), root, *out)
    return out


def sampled(function, point, dt, Q, run=advance):
    n, width = len(Q), len(point) - 1
    out = np.zeros(n), np.zeros((n, width)), np.zeros((n, n))
    return run(function, np.array(point, float), dt, Q, np.full(width, 0.1), *out), *out


def test_the_omitted_variance_of_a_quadratic_is_exact():
    rng = np.random.default_rng(0)
    H, root = rng.normal(size=(3, 3)), np.tril(rng.normal(size=(5, 5)))
    H += H.T

    def update(t, x, u, params):
        return [x[1:] @ H @ x[1:] / 2 + x[0], x[1] * x[3], 3 * x[0] - x[2] / 2, t * x[0]]

    f, P = prepared(update, 4), root.T @ root
    HP = H @ P[1:4, 1:4]
    expected = [np.trace(HP @ HP) / 2, P[1, 1] * P[3, 3] + P[1, 3] ** 2, 0, 0]
    assert f.curved.tolist() == [1, 2, 3]
    point = rng.normal(size=5)
    together = expanded(f, point, root, 4)
    np.testing.assert_allclose(together[2], expected, rtol=1e-12)
    for whole, single in zip(together, expanded(f, point, root, 4, which=1), strict=True):
        assert np.array_equal(whole[1], single[1])
        assert not single[[0, 2, 3]].any()


def test_a_range_and_a_bearing_are_finite_on_their_anchor_and_smooth_at_pi():
    f = prepared(lambda t, x, u, p: [np.hypot(*x), np.arctan2(x[1], x[0])], 2)
    _, jacobian, omitted = expanded(f, [0, 0, 0], 3 * np.eye(2), 2)
    np.testing.assert_allclose(jacobian, [[1, 1], [0, 0]])
    assert 1 < omitted[0] < 20  # about the belief's own variance
    assert 0.5 < omitted[1] < np.pi**2
    for y in (1e-9, -1e-9):
        omitted = expanded(f, [-100, y, 0], np.diag([0.0, 1.0]), 2)[2]
        np.testing.assert_allclose(omitted, [(1 / 100) ** 2 / 2, 0], rtol=1e-3, atol=1e-11)
    assert wrapped(2 * np.pi - 0.25) == pytest.approx(-0.25)


@pytest.mark.parametrize("fast", [3.0, 2000.0])
def test_a_linear_plant_is_sampled_as_by_the_exponential(fast):
    A, B, Q = np.array([[-0.5, 1e3], [0, -fast]]), np.array([[0], [fast]]), np.diag([1e-3, 2.0])
    f = prepared(lambda t, x, u, p: A @ x + B @ u, 2, inputs=1)
    F = expm(0.1 * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    W = solve_continuous_lyapunov(A, F[:, :2] @ Q @ F[:, :2].T - Q)
    for point in ([0, 0, 0, 0], [1, -2, 3, 0]):
        done, state, jacobian, noise = sampled(f, point, 0.1, Q)
        assert done
        np.testing.assert_allclose(state, F @ point[:3], rtol=1e-6)
        np.testing.assert_allclose(jacobian, F, rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(noise.T @ noise, W, rtol=1e-6, atol=1e-6 * 0.1**2)  # σ is 0.1


def test_a_chain_of_integrators_is_sampled_from_a_known_start():
    f, out = prepared(lambda t, x, u, p: [*x[1:], 0], 5), np.zeros((3, 5, 5))
    assert advance(
        f, np.zeros(6), 1.0, np.diag([0, 0, 0, 0, 1.0]), np.zeros(5), out[0, 0], *out[1:]
    )
    assert out[2, 0, 0] ** 2 == pytest.approx(1 / (9 * 24**2), rel=1e-5)


def swing(t, x, u, params):
    return [x[1], u[0] * math.cos(t) - 9 * math.sin(x[0])]


def test_a_nonlinear_plant_is_sampled_as_by_scipy():
    def flow(p):
        span, options = (2.0, 2.5), {"rtol": 1e-12, "atol": 1e-12, "method": "DOP853"}
        return solve_ivp(swing, span, p[:2], args=(p[2:], {}), **options).y[:, -1]

    p = np.array([2.0, 1, 3])
    done, state, jacobian, noise = sampled(prepared(swing, 2, 1), [*p, 2], 0.5, np.zeros((2, 2)))
    slopes = np.transpose([(flow(p + h) - flow(p - h)) / 2e-5 for h in 1e-5 * np.eye(3)])
    assert done
    assert not noise.any()
    np.testing.assert_allclose(state, flow(p), atol=1e-6)
    np.testing.assert_allclose(jacobian, slopes, atol=1e-5)


@pytest.mark.parametrize(
    "update",
    [lambda t, x, u, p: -1e9 * x, lambda t, x, u, p: np.sqrt(-x), lambda t, x, u, p: 9 * x * x],
)
def test_a_sample_that_cannot_be_integrated_is_reported(update):
    done, state, *_ = sampled(prepared(update, 1), [1, 0], 1.0, np.eye(1))
    assert not done
    assert not state.any()


def test_an_untraced_function_runs_uncompiled_and_agrees():
    traced = prepared(swing, 2, 1)
    plain = runnable(Untraced(lambda p: np.array(swing(p[3], p[:2], p[2:], {})), 4, ""), 2)
    program = Program(expand, None, None, compilable=False)
    point = [1, 2, 3, 4]
    ours = expanded(plain, point, np.eye(2), 2, run=lambda *a: program(*a, ahead=np.inf))
    ours += sampled(plain, point, 0.1, np.eye(2))
    theirs = expanded(traced, point, np.eye(2), 2) + sampled(traced, point, 0.1, np.eye(2))
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)
    assert not program.compiled


@pytest.mark.slow
def test_compiled_kernels_give_the_same_bits_and_values_are_numpys():
    code = tuple((name, 0, 1) for name in OPERATIONS)
    trace = Trace(3, (), code, tuple(range(3, 3 + len(code))))
    f, program = runnable(trace, 2), Program(expand, None, None)
    special = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, 1e300, -1e3, np.inf, -np.inf, np.nan]
    points = [(a, b, 0) for a in special for b in special]
    for point in [*points, *np.random.default_rng(0).normal(size=(100, 3))]:
        plain = expanded(f, point, np.eye(2), len(code))
        quick = expanded(f, point, np.eye(2), len(code), run=lambda *a: program(*a, ahead=np.inf))
        np.testing.assert_equal(plain, quick)
        if point[0] > -np.inf:  # NumPy's power takes a square root there, unlike C's
            np.testing.assert_allclose(plain[0], trace(np.array(point)), rtol=1e-14)
        assert np.isfinite(plain[1]).all()

    stepper = Program(advance, None, None)

    def compiled(*arguments):
        return stepper(*arguments, ahead=np.inf)

    case = prepared(swing, 2, 1), [2, 1, 3, 2], 0.5, np.eye(2)
    np.testing.assert_equal(sampled(*case), sampled(*case, run=compiled))
    friction = prepared(lambda t, x, u, p: -np.sign(x), 1)
    done, state, *_ = sampled(friction, [0.01, 0], 0.1, np.zeros((1, 1)), run=compiled)
    assert done
    assert abs(state[0]) < 1e-4
    chatter = prepared(lambda t, x, u, p: -1e5 * np.sign(x), 1)
    assert not sampled(chatter, [0.01, 0], 0.1, np.zeros((1, 1)), run=compiled)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("plaza", 0.31), ("labyrinth", 0.079)])
def test_the_reference_filter_tracks_the_measured_runs(data, name, most):
    run = getattr(ranging, name)(data)
    assert all(isinstance(each, Trace) for each in trace_system(run.plant, run.uncertainty))
    assert run.error(extended_filter(run)) < most
