"""The cooperative law on simulated and measured signals that rest, jump and go wrong."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from places import STORED
from scipy.signal import lfilter

import ctrl_dae as dae
from ctrl_dae.engine.kernels import length, view
from ctrl_dae.laws.cooperative import guarded, validation
from ctrl_dae.laws.observer import ObserverSize

HOPS = (4, 16, 40)
UNKNOWN, BOUNDED = dae.SourceModel.unknown(1, 1), dae.SourceModel(1.0, 0.4, 0.2, 0.2, dt=1)


def replay(y, u=None, hops=40, model=None, **keywords):
    y = np.atleast_2d(y)
    model = model or dae.SourceModel.unknown(len(y), 0 if u is None else len(np.atleast_2d(u)))
    net, time = dae.ObserverNetwork(dae.path_graph(hops), model), np.arange(y.shape[1])
    return dae.network_response(net, time * model.dt, u, measurements=y, **keywords)


def first_order(length, a=0.9, disturbance=0.0, hold=1):
    """Return y and u of y⁺ = a y + 0.5 u + d."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=length // hold), hold)
    return lfilter([0, 1], [1, -a], 0.5 * u + disturbance * rng.normal(size=length)), u


def assert_safe(y, u=None):
    y = np.atleast_2d(y)
    estimates, extent = replay(y, u).estimates, np.ptp(y, axis=1, keepdims=True)
    unit = np.where(extent > 0, y.std(axis=1, keepdims=True), 1.0)
    for hops in HOPS:
        error, relaying = estimates[hops - 1] - y, np.roll(y, hops, axis=1) - y
        assert (np.abs(error[:, hops:]) <= 3 * extent + 1e-9 * np.abs(y).max()).all()
        ours, theirs = (np.linalg.norm((e / unit)[:, y.shape[1] // 2 :]) for e in (error, relaying))
        assert ours <= 1.5 * theirs + 1e-9 * np.abs(y).max()


@st.composite
def channels(draw, length):
    """Rests, steps, spikes and ramps of any size, on any level, with noise or without."""
    values, size = [0.0], st.floats(-1, 1).map(lambda x: round(x, 3))
    while len(values) < length:
        kind = draw(st.sampled_from(["rest", "step", "spike", "ramp"]))
        count = draw(st.sampled_from([2, 5, 20, 60, 200]))
        k, jump = np.arange(count), draw(size) * draw(st.sampled_from([0.1, 1, 100]))
        shape = {"rest": 0 * k, "step": k >= 0, "spike": k == 0, "ramp": (k + 1) / count}[kind]
        values.extend(values[-1] + jump * shape)
    # Both halves hold the same events, so that relaying has errors to compare with.
    signal = np.tile(values[:length], 2)
    noise = np.random.default_rng(draw(st.integers(0, 99))).normal(size=len(signal))
    signal += draw(st.sampled_from([0, 1e-3, 0.03])) * noise
    return draw(st.sampled_from([1e-6, 1, 1e6])) * (signal + draw(st.sampled_from([0, -10, 1e4])))


@pytest.mark.slow
@settings(max_examples=100)
@given(st.sampled_from([100, 300]).flatmap(lambda n: st.lists(channels(n), min_size=1, max_size=3)))
def test_with_no_model_it_is_never_far_worse_than_relaying(y):
    assert_safe(y)


@pytest.mark.slow
@given(channels(200), channels(200))
def test_an_input_that_does_nothing_cannot_throw_estimates_far(y, u):
    error = replay(y, u).tracking_error[-1, 0, 40:]
    assert np.abs(error).max() <= 3 * np.ptp(y) + 1e-9 * np.abs(y).max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["knock", "error code", "wrap", "start", "short ramp"])
def test_events_that_make_a_fit_wild(kind):
    k, noise = np.arange(200), 0.02 * np.random.default_rng(0).normal(size=200)
    knock = np.zeros(200)
    knock[150:160] = [1.2, 10, 12, 8, 0, -4, -2, -5, -3, 1]
    signals = {
        "knock": 3 + knock + noise,
        "error code": np.where(k == 140, -127, 20 + np.sin(k / 30) + noise),
        "wrap": (200 + 1.1 * k + noise) % 360,
        "start": np.sin(0.01 + 0.2 * (k - 150)) * (k >= 150),
        "short ramp": np.clip(k % 100 - 50.0, 0, 20),
    }
    assert_safe(signals[kind])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "states", "inputs", "options"),
    [
        ("tclab/data_1s.txt", [3, 4], [1, 2], {"delimiter": ",", "skiprows": 1}),
        ("tclab/data_3s.txt", [3, 4], [1, 2], {"delimiter": ",", "skiprows": 1}),
        ("daisy/dryer.dat", [1], [0], {}),
        ("daisy/CD_player_arm.dat", [2, 3], [0, 1], {}),
        (
            "double_pendulum/20220812-055032-PM_measured.csv",
            [1, 2, 3, 4],
            [5, 6],
            {"delimiter": ",", "skiprows": 1},
        ),
    ],
)
def test_measured_logs(data, file, states, inputs, options):
    columns = np.loadtxt(data / file, **options).T
    assert_safe(columns[states], columns[inputs])


@pytest.mark.slow
@pytest.mark.parametrize(("a", "hops"), [(0.9, 99), (-0.9, 40), (1.05, 16)])
def test_a_model_that_predicts_well_earns_every_hop(a, hops):
    y, u = first_order(600, a)
    response = replay(y, u, hops)
    scale = np.maximum.accumulate(np.abs(y))[500:]
    assert (np.abs(response.tracking_error[-1, 0, 500:]) < 1e-6 * scale).all()
    assert_allclose(response.identified_model(hops).A, a, rtol=1e-6)


@pytest.mark.slow
def test_long_rests_cost_a_good_model_no_trust():
    y, u = first_order(4000, hold=500)
    noise = 0.01 * np.random.default_rng(1).normal(size=4000)
    error = replay(y + noise, u, 16).estimates[-1, 0] - y
    assert np.abs(error[2000:]).max() < 0.1 * np.abs(y - np.roll(y, 16))[2000:].max()


def test_a_nominal_model_without_bounds_does_not_drift_from_a_constant():
    response = replay(np.full(60, 300.0), hops=8, model=dae.SourceModel(0.9, dt=1))
    assert_allclose(response.estimates[:, 0, 20:], 300)


@pytest.mark.slow
def test_a_channel_that_goes_missing_is_extrapolated_only_so_far():
    k = np.arange(3000.0)
    y = np.array([np.where(k < 150, 1.02**k, np.nan), np.sin(k)])
    assert np.abs(replay(y, hops=2).estimates[:, 0]).max() < 10 * 1.02**150


@pytest.mark.slow
@pytest.mark.parametrize("model", [UNKNOWN, BOUNDED])
@pytest.mark.parametrize("when", [0, 1, 5, 500])
@pytest.mark.parametrize("size", [1, -100, 1e6, 3.4e38])
def test_one_bad_reading_is_forgotten_within_two_memories(model, when, size):
    y, u = first_order(900, disturbance=0.01)
    errors = [
        replay(y + spike * (np.arange(900) == when), u, 3, model).estimates[-1, 0] - y
        for spike in (0, size)
    ]
    clean, spoilt = (np.linalg.norm(error[when + 150 : when + 300]) for error in errors)
    assert spoilt < 1.2 * clean


@pytest.mark.slow
@pytest.mark.parametrize("model", [UNKNOWN, BOUNDED])
@pytest.mark.parametrize("fault", ["after a gap", "before a gap", "lasting code", "input"])
def test_so_are_its_kin(model, fault):
    y, u = first_order(900, disturbance=0.01)
    seen, told = y.copy(), u.copy()
    if fault == "input":
        told[500] = 1e30
    else:
        kinds = {"after a gap": [np.nan, 9.0], "before a gap": [9.0, np.nan]}
        wrong = kinds.get(fault, [3e38] * 5)
        seen[500 : 500 + len(wrong)] = wrong
    response = replay(seen, told, 3, model)
    assert (response.estimates[-1, 0] - y)[650:].std() < 0.02
    assert_allclose(response.parameters[-1, 0, :, 520], [0.9, 0.5], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("model", [UNKNOWN, BOUNDED])
@pytest.mark.parametrize("level", [3, 1e4])
def test_a_lasting_change_is_followed(model, level):
    y, u = first_order(3000)
    y += lfilter([1], [1, -0.9], 0.1 * level * (np.arange(3000) >= 300))
    response = replay(y, u, 3, model)
    assert np.abs(response.tracking_error[..., 400:]).max() < 0.05 * level + 3
    assert np.abs(response.tracking_error[..., 2800:]).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("hops", [4, 8])
def test_noise_at_rest_does_not_move_a_good_model(hops):
    """An aircraft in trim, in feet and radians, then one doublet."""
    A = [[-0.02, 8.8, -32.2, -0.57], [-2.5e-4, -1, 0, 0.9], [0, 0, 0, 1], [0, -2.5, 0, -1.4]]
    model = dae.SourceModel(A, [0.17, -2e-3, 0, -0.18], a_bound=0.6, b_bound=0).sample(0.02)
    u = np.repeat([0, 1, -1, 0], [1000, 50, 50, 400])
    x = ct.forced_response(ct.ss(model.A, model.B, np.eye(4), 0, 0.02), inputs=u).outputs
    y = x + np.c_[[0.5, 1e-3, 1e-3, 5e-4]] * np.random.default_rng(0).normal(size=x.shape)
    response = replay(y, u, hops, model)
    moved = response.parameters[0, :, :4, :1000] - model.A[..., None]
    assert np.abs(moved).max() < 0.1 * model.a_bound
    far = (response.estimates[-1], np.roll(y, hops, axis=1))
    ours, relaying = (np.abs(each - x)[1:3, 900:].max() for each in far)
    assert ours < 0.7 * relaying
    assert response.noise_share[999] > 0.9
    assert response.excitation[1100] > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.1, 0.5, 2.0])
def test_the_noise_share_bounds_the_bias_of_the_fit(noise):
    x, u = first_order(20_000)
    y = 1e3 * (x + noise * np.random.default_rng(1).normal(size=len(x))) + 5e4
    net = dae.ObserverNetwork(dae.path_graph(1), UNKNOWN, dae.CooperativeLaw(memory=1e5))
    response = dae.network_response(net, range(len(x)), u, measurements=y)
    bias, share = noise**2 / (noise**2 + x.var()), response.noise_share[-1]
    assert share == pytest.approx(bias * (1 + 0.81 * (1 - bias)), abs=0.02)
    assert 1 - response.identified_model(1).A.item() / 0.9 <= share + 1e-6


def test_each_hop_reduces_the_reach_and_room():
    size = ObserverSize(4, 4, 8)
    heard, then = (view(guarded.GuardedMessage, np.zeros(32), size) for _ in range(2))
    heard.reach[:], heard.room[:], move = [5, 1.5, 5, 0], [9, 9, 1, 0], np.full(4, -2.0)
    guarded.apply_limits(heard, move, then)
    assert_array_equal(
        [move, then.reach, then.room], [[-2, -1, -1, -2], [4, 1, 4, 0], [7, 8, 0, 0]]
    )


def test_reach_ends_at_the_first_trial_with_a_poor_score():
    size = ObserverSize(3, 3, 6)
    record = view(validation.Trials, np.zeros(length(validation.Trials, size)), size)
    record.score[:] = [[1, 1, -1], [1, 0, 1], [1, 1, 1]]
    assert [validation.valid_hops(record, k) for k in range(3)] == [67, 5, 0]


def test_a_file_of_version_1_goes_on_using_a_model_that_fitted_well():
    """The stored node had no model, and has learnt the simulated source x⁺ = 0.9 x + 0.5 u."""
    near = dae.SensorNode.load(STORED / "node_v1_unknown.json")
    far = dae.SensorNode(dae.ObserverNetwork(dae.path_graph(2), UNKNOWN), 2)
    y = near.estimate
    for u in np.sin(np.arange(30)):
        far.step({1: near.message}, u)
        near.step({}, u, y)
        y = 0.9 * y + 0.5 * u
        assert_allclose([near.estimate, far.estimate], [y, y], atol=1e-4)
    assert len(near.message) == 6


@pytest.mark.parametrize("model", [UNKNOWN, dae.SourceModel(0.8, 0.4, dt=1)])
def test_an_operating_point_is_found_without_bounds(model):
    net = dae.ObserverNetwork(dae.path_graph(3), model)
    system = dae.create_network_iosystem(net, dae.create_source_iosystem(0.9, 0.5, dt=1))
    point = ct.find_operating_point(system, np.zeros(system.nstates), [1, 0])
    assert_allclose(point.outputs, 5, atol=1e-6)
