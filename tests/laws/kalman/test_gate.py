"""Each guard of the Kalman law's gate, on runs that are short enough to need no compilation."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae
from ctrl_dae.laws.kalman.gate import change, codes, parity

pytestmark = pytest.mark.filterwarnings("ignore:nodes .* rejected")
CART = [[1, 0.1], [0, 1]]


def network(A=1, C=1, Q=1e-4, nodes=1, gate=5, bias=0, **model):
    """One sensor, whose channels have noises of variance 1, at the head of a path."""
    model = dae.SourceModel(
        A, dt=1, process_noise=Q, **{"uncertainty": {}, "initial_std": 1} | model
    )
    sensor = dae.Sensor(C, 1, bias=bias)
    return dae.ObserverNetwork(
        dae.path_graph(nodes), model, dae.KalmanLaw(gate=gate), sensors=sensor
    )


def replay(y, **design):
    y = np.atleast_2d(y)
    return dae.network_response(network(**design), range(y.shape[1]), measurements=y)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def left_out(response):
    """The samples at which the first node has left out a reading."""
    return np.flatnonzero(np.diff(response.rejected[0], prepend=0)).tolist()


def assert_as_if_missing(y, bad, **design):
    plain = replay(np.where(bad, np.nan, y), gate=None, **design)
    assert_allclose(replay(y, **design).estimates, plain.estimates, atol=1e-12)


# validation


def test_a_burst_costs_what_missing_readings_do():
    bad = abs(np.arange(30) - 15) <= 2
    assert_as_if_missing(noise(30) + 100 * bad, bad)


@pytest.mark.parametrize(("size", "lost"), [(10, 2), (100, 7), (1000, 12)])
def test_a_lasting_misfit_loses_a_few_readings_and_the_filter_is_then_plain(size, lost):
    k = np.arange(30)
    y = np.where(k < 10, 0, size * (-1.0) ** k * (1 + k * 1e-6))  # no jump explains this
    assert left_out(replay(y, initial_std=0.01)) == list(range(10, 10 + lost))
    assert_as_if_missing(y, (k >= 10) & (k < 10 + lost), initial_std=0.01)


def test_the_gate_narrows_again_when_the_readings_fit():
    y = noise(50)
    y[10:16] += 20 * (-1.0) ** np.arange(6)
    y[45] += 20
    assert left_out(replay(y, initial_std=0.01))[-1] == 45


def test_the_gate_stays_shut_while_a_second_sensor_of_the_same_quantity_fits():
    bad = np.array([np.arange(40) >= 10, np.zeros(40, bool)])
    assert_as_if_missing(noise(2, 40) + 20 * bad, bad, C=[[1], [1]])


def test_a_much_noisier_sensor_cannot_keep_the_gate_shut():
    k = np.arange(30)
    y = np.array([np.where(k < 10, 0, 10 * (-1.0) ** k + 1e-3 * k), 0 * k])
    assert left_out(replay(y, C=[[1], [0.01]], initial_std=0.01)) == [10, 11]


# codes


@pytest.mark.parametrize("bad", [abs(np.arange(60) - 30) < 20, np.arange(60) % 4 > 1])
@pytest.mark.parametrize("code", [0, -9999])
def test_an_error_code_costs_what_missing_readings_do(bad, code):
    assert_as_if_missing(np.where(bad, code, 50 + noise(60)), bad, initial_state=50)


@pytest.mark.parametrize(("step", "followed"), [(100, True), (-9999, False)])
def test_a_sensor_that_repeats_its_good_readings_may_hold_a_step_but_not_a_code(step, followed):
    estimate = replay(np.where(np.arange(40) < 20, 0, step)).estimates[0, 0, -1]
    assert estimate == pytest.approx(step * followed, abs=0.1)


@pytest.mark.parametrize(("other_ends", "wait"), [(10, 8), (40, 12)])
def test_a_held_value_is_followed_at_last_unless_contradicted(
    other_ends, wait, monkeypatch, uncompiled
):
    monkeypatch.setattr(codes, "LONGEST_CODE", 5)
    y = noise(2, other_ends + 16)
    y[0, 10:] = 100
    y[1, other_ends:] = np.nan
    followed = abs(replay(y, C=[[1], [1]]).estimates[0, 0] - 100) < 1
    assert followed[-1]
    assert not followed[: other_ends + wait].any()


# parity

#: Four channels along different directions of a plane, so that no two read the same quantity.
DIRECTIONS = np.array([[np.cos(a), np.sin(a)] for a in np.arange(4) * np.pi / 4])
#: A plant of which the model predicts nothing, so that only the other channels can tell.
WHITE = {"A": np.zeros((2, 2)), "C": DIRECTIONS, "Q": 1e8, "initial_std": 1e4}


def test_each_reading_is_compared_with_the_least_squares_fit_of_the_others():
    H = np.zeros((3, 8))
    H[:2, :6] = noise(2, 6) * [[1e-6], [1e6]]
    H[2, 5] = 1  # only the last channel reads the last state
    e, R = np.arange(6.0) ** 2, np.array([1, 2, np.inf, 3, 0.5, 1])
    left = parity.Residuals(np.empty(6), np.empty(6))
    parity._leave_one_out(H, e, R, left)
    assert left.fit[[2, 5]].tolist() == [np.inf, np.inf]
    C = H[:2].T / [1e-6, 1e6]
    for j in (0, 1, 3, 4):
        rest = [i for i in (0, 1, 3, 4) if i != j]
        P = np.linalg.inv(C[rest].T / R[rest] @ C[rest])
        assert left.error[j] == pytest.approx(e[j] - C[j] @ P @ C[rest].T @ (e / R)[rest])
        assert left.fit[j] == pytest.approx(C[j] @ P @ C[j])


def test_spikes_that_only_the_other_channels_show_cost_what_missing_readings_do():
    bad = np.zeros((4, 40), bool)
    bad[1, 5::8] = True
    y = noise(4, 40) + 100 * bad
    ours, plain = replay(y, **WHITE), replay(np.where(bad, np.nan, y), gate=None, **WHITE)
    assert_allclose(ours.filtered, plain.filtered, atol=1e-9)


def test_channels_check_each_other_while_a_distant_reading_is_awaited():
    model = dae.SourceModel(np.eye(2), dt=1, uncertainty={}, process_noise=1e-4, initial_std=0.1)
    sensors = {0: dae.Sensor(DIRECTIONS, 1), 1: dae.Sensor([1, 1], 100)}
    net = dae.ObserverNetwork(dae.SensorGraph.from_sensors(nx.path_graph(2), sensors), model)
    y = noise(5, 18)
    y[1, 10:] += 50
    run = dae.network_response(net, range(18), measurements={0: y[:4], 1: y[4]}, link_delays=8)
    assert run.rejected[0, -1] == 8


def test_of_two_channels_that_explain_a_residual_equally_neither_is_left_out():
    y = noise(3, 10) + 100 * (np.arange(10) == 5) * np.c_[[1, 0, 0]]
    assert not left_out(replay(y, **WHITE | {"C": DIRECTIONS[:3]}))


@pytest.mark.parametrize("offset", [3, 100])
def test_a_channel_with_an_offset_loses_its_weight_and_is_named(offset):
    y = noise(3, 80) + offset * np.c_[[1, 0, 0]]
    design = {"A": 0, "C": np.ones((3, 1)), "Q": 1e8, "initial_std": 1e4}
    response = replay(y, **design)
    assert_allclose(response.filtered[0, 0, 40:], y[1:, 40:].mean(axis=0), atol=0.1)
    assert response.consistency().verdict.iloc[0] == "disagrees with the others"


def test_a_distrusted_channel_regains_its_weight_once_nothing_checks_it():
    y = noise(3, 200)
    y[0, :20] += 4
    y[1:, 20:] = np.nan
    response = replay(y, A=0, C=np.ones((3, 1)), Q=1)
    assert_allclose(response.filtered[0, 0, -10:], y[0, -10:] / 2)


def test_offsets_that_all_channels_have_blame_none():
    offsets = np.array([2, -2, 2, -2, 1, -1, 4, -4])
    design = {"A": 0, "C": np.ones((8, 1)), "Q": 1e8, "initial_std": 1e4}
    y = noise(8, 70) + np.c_[offsets]
    assert_allclose(replay(y, **design).filtered[0, 0, 40:], y[:, 40:].mean(axis=0), atol=1e-6)


def test_a_bias_that_is_not_yet_learnt_is_no_contradiction():
    y = noise(3, 12) + np.c_[[30, 0, 0]]
    assert not left_out(replay(y, C=np.ones((3, 1)), bias=[50, 0, 0], initial_std=100))


# start


@pytest.mark.parametrize("start", [[1000, 0], [0, 1000]])
@pytest.mark.parametrize("first", [0, 10])
def test_first_readings_are_used_however_far_off_a_stated_prior_is(start, first):
    k = np.arange(first + 8)
    y = np.where(k < first, np.nan, start[0] + 0.1 * start[1] * k + noise(len(k)))
    assert_as_if_missing(y, False, A=CART, C=[1, 0])


def test_a_first_reading_is_left_out_if_another_sensor_fits_the_prior():
    bad = np.array([np.arange(5) == 0, np.zeros(5, bool)])
    assert_as_if_missing(noise(2, 5) - 9999 * bad, bad, C=[[1], [1]])


@pytest.mark.parametrize("gate", [5, None])
@pytest.mark.parametrize("start", [[5e6, 1], [0, 1e6]])
def test_a_default_prior_is_widened_to_a_far_start_at_every_node(start, gate):
    x = np.array([start[0] + 0.1 * start[1] * np.arange(12), np.full(12, start[1])])
    response = replay(x[0] + noise(12), A=CART, C=[1, 0], initial_std=None, nodes=2, gate=gate)
    assert (abs(response.estimates - x) < 6 * response.std)[..., 7:].all()


def test_a_channel_that_starts_late_widens_only_the_states_that_it_reads():
    y = noise(2, 12) + np.c_[[0, 5e6]]
    y[1, :8] = np.nan
    response = replay(y, A=np.eye(3), C=np.eye(3)[:2], initial_std=None)
    assert response.estimates[0, 1, 9] == pytest.approx(5e6, abs=3)
    assert response.std[0, [0, 2], -1].max() < 1


@pytest.mark.parametrize("gate", [5, None])
def test_a_default_prior_on_trial_is_widened_for_a_state_that_shows_slowly(gate):
    turn = 0.05 * np.arange(70)
    x = 100 * np.array([np.sin(turn), np.cos(turn)])
    A = [[np.cos(0.05), np.sin(0.05)], [-np.sin(0.05), np.cos(0.05)]]
    response = replay(x[0] + noise(70), A=A, C=[1, 0], Q=1e-6, initial_std=None, gate=gate)
    assert (abs(response.estimates - x) < 4 * response.std)[..., -1].all()


# jump


@pytest.mark.parametrize("size", [12, 1e6])
@pytest.mark.parametrize(("sensors", "wait"), [(1, 8), (2, 3)])
def test_a_jump_is_followed_after_its_proof_and_upsets_no_other_state(size, sensors, wait):
    x = size * (np.arange(45) >= 30)
    response = replay(x + noise(sensors, 45), A=CART, C=[[1, 0]] * sensors, nodes=2)
    error = response.estimates - [x, 0 * x]
    assert abs(error[0, 0, 30 + wait]) > 4
    assert abs(error[..., 32 + wait :]).max() < 1.5


def test_a_jump_is_followed_among_the_readings_of_a_faster_sensor():
    k = np.arange(45)
    y = noise(2, 45) + np.array([1e6 * (k >= 20), 0 * k])
    y[0, k % 5 > 0] = np.nan
    assert replay(y, A=np.eye(2), C=np.eye(2)).estimates[0, 0, 36] == pytest.approx(1e6, abs=3)


def test_the_gate_is_shut_again_after_a_jump():
    y = noise(32) + 200 * (np.arange(32) >= 20)
    y[30] += 20
    assert left_out(replay(y))[-1] == 30


def test_a_ramp_is_no_jump():
    """Each reading is within the gate of a filter that took the ramp for a jump."""
    y = np.maximum(np.arange(40) - 20, 0) + 1e6 * (np.arange(40) >= 20) + 0.1 * noise(40)
    assert abs(replay(y).estimates).max() < 1


def test_an_offset_is_not_explained_by_a_huge_jump_of_a_weakly_seen_state():
    y = noise(40) + 30 * (np.arange(40) >= 15)
    response = replay(y, A=[[0.1, 0.002], [0, 0.99]], C=[1, 0], Q=1)
    assert abs(response.estimates).max() < 30


def test_one_sensor_that_shows_no_jump_refutes_it_however_many_others_fit():
    """The second channel reads the first state at odd samples, and the others read other states."""
    k = np.arange(32)
    y = np.zeros((22, 32)) + 1e-3 * k
    y[0, 20:] += 7
    y[0, 1::2] = y[1, ::2] = np.nan
    C = np.eye(2)[[0, 0] + [1] * 20]
    assert abs(replay(y, A=np.eye(2), C=C, initial_std=0.01).estimates).max() < 0.5


def test_a_jump_that_the_filter_has_followed_by_itself_is_not_reported():
    y = noise(30) + 60 * (np.arange(30) >= 15)
    net = network(Q=100)
    assert not len(dae.smooth(net, range(30), measurements=y).jumps)


# change


@pytest.fixture
def quick_change(monkeypatch, uncompiled):
    """Let fewer samples show a change."""
    monkeypatch.setattr(change, "CHANGE_LIMIT", 3.5)
    monkeypatch.setattr(change, "CHANGE_MEMORY", 30.0)


def test_a_changed_plant_is_learnt_anew(quick_change):
    k = np.arange(120)
    model = {"A": 0, "B": 100, "uncertainty": {"gain": (0, 10)}}
    y = np.where(k < 70, 105, 95) + noise(120)
    response = dae.network_response(network(**model), k, 1, measurements=y * (k > 0))
    assert response.coefficients[0, 0, -1] == pytest.approx(-0.5, abs=0.05)


def test_a_changed_bias_is_learnt_anew_and_the_other_biases_are_kept(quick_change):
    y = noise(2, 120) + np.where(np.arange(120) < 70, np.c_[[2, 1]], np.c_[[-2, 1]])
    design = {"A": np.zeros((2, 2)), "C": np.eye(2), "bias": 5, "initial_std": 0.01}
    response = replay(y, **design)
    assert response.coefficients[0, 0, -1] == pytest.approx(-0.4, abs=0.08)
    assert_allclose(response.coefficients[0, 1], replay(y, gate=None, **design).coefficients[0, 1])


def test_a_bias_that_other_sensors_check_is_not_learnt_anew(quick_change, monkeypatch):
    monkeypatch.setattr(parity, "OUTLIER", np.inf)  # so that the channel keeps its weight
    y = noise(3, 120) + np.c_[[1, 0, 0]] * np.where(np.arange(120) < 70, 2, -2)
    net = network(A=0, C=np.ones((3, 1)), bias=[5, 0, 0], initial_std=0.01)
    assert not len(dae.smooth(net, range(120), measurements=y).jumps)


# all together


@pytest.mark.slow
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), step=st.sampled_from([1, 10, 1000]))
def test_whatever_a_node_sends_is_accepted_and_whatever_it_saves_loads(
    seed, step, tmp_path_factory
):
    rng = np.random.default_rng(seed)
    A = np.array([[0.9, 0.2], [-0.2, 0.8]])
    uncertainty = {"a": 0.1 * rng.normal(size=(2, 2)), "b": (0 * A, [[0], [0.5]])}
    model = dae.SourceModel(A, [[0], [1]], dt=1, uncertainty=uncertainty, process_noise=1e-4)
    sensors = {0: dae.Sensor([1, 0], 1e-4), 1: dae.Sensor([0, 1], 1e-3, bias=0.1)}
    graph = dae.SensorGraph.from_sensors(nx.path_graph(4), sensors)
    net = dae.ObserverNetwork(graph, model, inputs_at=3)
    nodes = [dae.SensorNode(net, label) for label in graph.nodes]
    path = tmp_path_factory.mktemp("sent") / "node.json"
    x = np.zeros(2)
    for k in range(20):
        u = step * (k >= 8)
        y = x + [0, 0.06] + 0.01 * rng.normal(size=2) - 9999 * (rng.random(2) < 0.05)
        air = {node.label: node.message for node in nodes if rng.random() < 0.9}
        for node in nodes:
            node.step(air, [u], y[node.label % 2])
            node.save(path)
            assert_array_equal(dae.SensorNode.load(path).message, node.message)
        x = (A + 0.9 * uncertainty["a"]) @ x + [0, 1.45 * u]
    assert not any(node.malformed for node in nodes)
