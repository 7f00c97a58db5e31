"""A trace equals its function for all arguments, tables included, or else there is none."""

import enum
import math
import warnings

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate

import ctrl_dae as dae
from ctrl_dae.engine.tracing import Trace, Untraced, jacobian_at, linearise, runnable, trace_system

GRID = np.linspace(-2, 3, 21)
CURVE = np.sin(2 * GRID)
OTHER = np.array([-1.0, 0, 0.5, 2, 4, 5])
MAP = np.cos(GRID[:, None] + OTHER**2)
HOURS = [float(k * k % 7) for k in range(24)]
GEARS = {1: 40.0, 2: 25.0, 99: 10.0}
DENSE = np.random.default_rng(0).normal(size=(2, 12))
Mode = enum.Enum("Mode", "HEAT COOL")


def traced(function, states=2):
    """The trace of `function(a, b, t)`, with a and b the states."""
    plant = ct.nlsys(
        lambda t, x, u, params: x,
        lambda t, x, u, params: function(*x, t),
        states=states,
        inputs=0,
        outputs=1,
    )
    return trace_system(plant)[1]


def hard_points():
    """Columns [a, b, t]: on kinks and knots, beside them, between them, and very far out."""
    rng = np.random.default_rng(1)
    marks = np.r_[GRID, OTHER, 0.1, 0.3, 0.5, 1.5, 2.5, 11, 23, 24, 99, -12, 0.49999999999999994]
    kinds = [marks, np.nextafter(marks, 9), rng.uniform(-4, 30, 60), 10 ** rng.uniform(-9, 9, 30)]
    values = np.concatenate([*kinds, -kinds[-1]])
    return np.array([*rng.choice(values, (2, 250)), abs(rng.choice(values, 250))])


@np.errstate(all="ignore")
def assert_equal_everywhere(trace, function, rtol=1e-9):
    assert isinstance(trace, Trace), trace.reason
    points = hard_points()
    ours = trace(points)[0]
    kernel = runnable(trace, 0)
    for point, value in zip(points.T, ours, strict=True):
        try:
            expected = np.asarray(function(*point), float).item()
        except (ValueError, LookupError, ArithmeticError):
            continue
        if np.isfinite(expected):
            assert value == pytest.approx(expected, rel=rtol, abs=1e-11), point
    interpreted = np.zeros(1)
    for point, value in zip(points.T[:20], ours, strict=False):
        linearise(kernel, point, 0, interpreted, np.zeros((1, 0)))
        assert_allclose(interpreted, value, rtol=1e-12, atol=1e-13)


def masked(a, b, t):
    x = np.array([a, b])
    x[x < 0] = 0
    return x.sum()


FORMS = {
    "interp": lambda a, b, t: np.interp(a, GRID, CURVE),
    "interp with ends": lambda a, b, t: np.interp(a, GRID, CURVE, left=b, right=-7),
    "interp of varying points": lambda a, b, t: np.interp(t, [0, 1, 2 + abs(a)], [a, b, 1]),
    "periodic interp": lambda a, b, t: np.interp(t, OTHER, OTHER**2, period=7),
    "index": lambda a, b, t: CURVE[int(a)],
    "two indices": lambda a, b, t: MAP[int(a), int(b)],
    "a row": lambda a, b, t: MAP[int(a)][2] + MAP[3, int(b)],
    "astype": lambda a, b, t: CURVE[np.floor(a).astype(int)],
    "a schedule in a list": lambda a, b, t: HOURS[int(t // 3600) % 24],
    "a short literal": lambda a, b, t: (4.0, 2.0, 1.0)[int(a)] * b,
    "a dict": lambda a, b, t: GEARS[int(a)],
    "a literal dict": lambda a, b, t: {1: 3.0, 23: 5.0}[int(a)],
    "searchsorted": lambda a, b, t: np.searchsorted(GRID, a) + np.searchsorted(GRID, b, "right"),
    "remainder": lambda a, b, t: t % 0.1 + np.fmod(a, 0.3),
    "floor division": lambda a, b, t: a // 0.1,
    "rounding": lambda a, b, t: round(a) + np.round(b, 1),
    "select": lambda a, b, t: np.select([a < 0, b > 1], [a, b], 3.0),
    "fmax": lambda a, b, t: np.fmax(np.sqrt(a), b) + np.fmin(a, np.log(b)),
    "mask": masked,
    "nan_to_num": lambda a, b, t: np.nan_to_num(np.sqrt(5000 - a), nan=2),
    "isclose": lambda a, b, t: 1.0 if np.isclose(a, 0.5) else b,
    "where=": lambda a, b, t: np.divide(b, [a], out=np.ones(1), where=np.array([a]) != 0),
    "small numbers": lambda a, b, t: 1e20 * np.expm1(1e-20 * a) + 1e20 * np.log1p(1e-20 * b),
    "a base": lambda a, b, t: math.log(1 + a * a, 10),
    "an enum": lambda a, b, t, mode=Mode.HEAT: a if mode == Mode.HEAT else b,
    "a dense matrix": lambda a, b, t: DENSE.dot(np.sin(a * np.arange(12)) + b) @ [1, b],
}
CURVES = {
    "linear": interpolate.interp1d(GRID, CURVE),
    "extrapolating": interpolate.interp1d(GRID, CURVE, fill_value="extrapolate"),
    "filled cubic": interpolate.interp1d(
        GRID, CURVE, "cubic", bounds_error=False, fill_value=(1, 2)
    ),
    "CubicSpline": interpolate.CubicSpline(GRID, CURVE),
    "Pchip": interpolate.PchipInterpolator(GRID, CURVE),
    "BSpline": interpolate.make_interp_spline(GRID, CURVE),
    "UnivariateSpline": interpolate.UnivariateSpline(GRID, CURVE, s=0.1, ext=3),
}
BILINEAR = interpolate.RegularGridInterpolator(
    (GRID, OTHER), MAP, bounds_error=False, fill_value=None
)
PERIODIC = interpolate.CubicSpline([0, 1, 2], [0, 1, 0], bc_type="periodic")
SPLINE = interpolate.RectBivariateSpline(GRID, OTHER, MAP)
FORMS |= {name: lambda a, b, t, f=f: f(a) for name, f in CURVES.items()}
FORMS |= {
    "RegularGridInterpolator": lambda a, b, t: BILINEAR([a, b]) + BILINEAR((b, a)),
    "interpn": lambda a, b, t: interpolate.interpn((GRID, OTHER), MAP, [a, b]),
    "RectBivariateSpline": lambda a, b, t: SPLINE(a, b)[0, 0] + SPLINE.ev(b, a),
    "made in place": lambda a, b, t: interpolate.interp1d(GRID, CURVE)(a),
}


@pytest.mark.parametrize("name", FORMS)
def test_an_everyday_form_is_traced_for_all_arguments(name):
    assert_equal_everywhere(traced(FORMS[name]), FORMS[name], rtol=1e-7)


EXACT = [
    *(np.add, np.subtract, np.multiply, np.maximum, np.minimum, np.fmax, np.copysign),
    *(np.remainder, np.fmod, lambda a, b: a // 0.1, lambda a, b: np.rint(a), lambda a, b: abs(a)),
    lambda a, b: a if a < b else -b,
    lambda a, b: np.sign(a) * np.ceil(b),
    lambda a, b: 1.0 * int(a),
    lambda a, b: HOURS[int(a) % 24],
    lambda a, b: np.nan_to_num(np.sqrt(a)),
    lambda a, b: 1.0 * np.searchsorted(GRID, a),
]
LEAVES = st.one_of(st.integers(0, 2), st.sampled_from([0.5, -1.5, 0.1, 24.0]))
TREES = st.recursive(
    LEAVES, lambda each: st.tuples(st.sampled_from(EXACT), each, each), max_leaves=8
)


def evaluated(tree, *arguments):
    if isinstance(tree, tuple):
        return tree[0](*(evaluated(branch, *arguments) for branch in tree[1:]))
    return arguments[tree] if isinstance(tree, int) else np.float64(tree)


@pytest.mark.slow
@settings(max_examples=80)
@given(tree=st.tuples(st.sampled_from(EXACT), TREES, TREES))
def test_random_compositions_equal_the_function_itself(tree):
    def function(*arguments):
        return evaluated(tree, *arguments)

    trace = traced(function)
    if not (isinstance(trace, Untraced) and "no finite value" in trace.reason):
        assert_equal_everywhere(trace, function)


def guarded(a, b, t):
    try:
        with np.errstate(all="ignore"):
            return math.sqrt(1e12 - a)
    except ValueError:
        return b


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (guarded, "try and except.*`return math.sqrt"),
        (lambda a, b, t: (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12)[int(a)], "over 10 items"),
        (lambda a, b, t: sum(b for _ in range(int(a))), "sets a length"),
        (lambda a, b, t: np.linalg.det([[a, 1], [1, b]]), "not known, in `.*np.linalg.det"),
        (
            lambda a, b, t: PERIODIC(a),
            "no piecewise",
        ),
    ],
)
def test_what_cannot_be_followed_everywhere_has_no_trace(function, reason):
    plant = ct.nlsys(lambda t, x, u, p: [function(*x, t), 0], states=2, inputs=0, dt=1)
    with pytest.warns(UserWarning, match=reason):
        dae.SourceModel(plant, initial_std=1)


def test_a_table_adds_no_instructions_and_is_saved_whole():
    def trace(length):
        grid = np.arange(length, dtype=float)
        return traced(lambda a, b, t: np.interp(a, grid, grid**2))

    long = trace(5000)
    assert len(long.code) == len(trace(5).code)
    assert Trace.from_json(long.to_json()) == long
    assert jacobian_at(long, np.array([4000.5, 0, 0]), 1)[0, 0] == 8001


@pytest.mark.parametrize("step", [("lookup", 0, 2), ("search", 1, 0), ("dot", 0, 0), ("dot", 1, 0)])
def test_an_instruction_that_would_read_outside_its_arrays_is_refused(step):
    with pytest.raises(ValueError, match="invalid instruction"):
        Trace(1, (), (step,), (1,), ((1.0,), (0.0, 0.0)))


def test_a_dense_product_has_its_matrix_as_its_jacobian():
    A = np.random.default_rng(0).normal(size=(60, 60))
    plant = ct.nlsys(lambda t, x, u, params: A @ x + np.sin(x), states=60, inputs=0, dt=1)
    x = np.linspace(0, 1, 61)
    assert_allclose(jacobian_at(trace_system(plant)[0], x, 60)[:, :60], A + np.diag(np.cos(x[:60])))


@pytest.mark.parametrize(
    ("function", "at", "slopes"),
    [
        (lambda a, b, t: np.sign(a) * np.minimum(abs(a), 1), 0, [1, 0]),
        (lambda a, b, t: np.maximum(a, 0) + np.minimum(a, 0) + b, 0, [1, 1]),
        (lambda a, b, t: np.hypot(a - 3, b - 3), 3, [1, 1]),
        (lambda a, b, t: 2 * a if b == 1 else 5 * a, 1, [2, 0]),
        (lambda a, b, t: np.sqrt(a - 1), 1, [0, 0]),
    ],
)
def test_the_slope_at_a_kink_is_that_towards_larger_values(function, at, slopes):
    assert_allclose(jacobian_at(traced(function), np.array([at, at, 0.0]), 1)[0, :2], slopes)


def test_a_function_that_remembers_is_said_to_give_wrong_estimates():
    last = [0.0]

    def delayed(t, x, u, params):
        result, last[0] = x + math.gamma(1 + last[0]), u[0]
        return result

    with pytest.warns(UserWarning, match="the estimates are wrong"):
        dae.SourceModel(ct.nlsys(delayed, states=1, inputs=1, dt=1), initial_std=1)


def battery():
    charge = np.linspace(0, 1, 401)
    ocv = 3 + charge + 0.2 * np.tanh(20 * charge)

    def voltage(t, x, u, params):
        return np.interp(x[0], charge, ocv) - x[1] - 0.05 * u[0]

    def update(t, x, u, params):
        return [-u[0] / 3600, (0.02 * u[0] - x[1]) / 30]

    plant = ct.nlsys(update, voltage, states=2, inputs=1, outputs="y")
    return plant, {"initial_state": [0.5, 0], "initial_std": [0.3, 0.01]}, [0.9, 0]


def engine():
    speeds, throttles = np.linspace(0, 600, 13), np.linspace(0, 1, 6)
    torques = 190 * throttles * (1 - 0.4 * (speeds[:, None] / 420 - 1) ** 2)
    torque = interpolate.RegularGridInterpolator((speeds, throttles), torques)

    def update(t, x, u, params):
        return (torque([np.clip(x[0], 0, 600), u[0]]) - 0.4 * x[0]) / 5

    plant = ct.nlsys(update, lambda t, x, u, params: x, states=1, inputs=1, outputs="y")
    return plant, {"initial_state": 200, "initial_std": 100}, [120]


@pytest.mark.slow
@pytest.mark.parametrize("make", [battery, engine])
def test_a_plant_with_tables_runs_compiled_and_deploys(make, tmp_path):
    plant, start, true_start = make()
    with warnings.catch_warnings(action="error"):
        model = dae.SourceModel(plant, process_noise=1e-8, **start).sample(1)
    net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor("y", 1e-4))
    run = dae.network_response(net, range(40), 0.7, source=plant, initial_source=true_start, seed=0)
    assert (abs(run.tracking_error) < 4 * run.std)[..., 5:].all()
    dae.deploy(net, tmp_path, show=False)
    node = dae.SensorNode.load(tmp_path / "node_1.json")
    node.compile()
    for y in run.measurements[1].T[:-1]:
        node.step({}, 0.7, y)
    assert_array_equal(node.estimate, run.estimates[0, :, -1])
