"""Sensors, readings, noises and truth in a run, and what a response makes of them."""

import pickle
import warnings

import control as ct
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae

A, B = np.array([[0.9, 0.1], [-0.1, 0.8]]), np.array([[0.0], [1.0]])
Q, R = np.array([[1e-6, 1e-3], [1e-3, 1.0]]), np.array([[4e-6, 0], [0, 9.0]])  # Q is singular
SOURCE = dae.create_source_iosystem(A, B, dt=1)


def unknown(n, p=0, m=2, dt=1):
    return dae.ObserverNetwork(dae.path_graph(m), dae.SourceModel.unknown(n, p, dt))


def noisy(law):
    sensors = dict.fromkeys([0, 3], dae.Sensor(np.eye(2), R))
    graph = dae.SensorGraph.from_sensors(nx.path_graph(4), sensors)
    model = dae.SourceModel(A, B, uncertainty={}, process_noise=Q, dt=1)
    return dae.ObserverNetwork(graph, model, law, sensors=sensors)


@pytest.mark.slow
def test_a_run_draws_the_declared_noises():
    run = dae.network_response(noisy(dae.CooperativeLaw()), range(20000), source=SOURCE, seed=0)
    x, y = run.source_state, run.measurements
    noises = np.vstack([x[:, 1:] - A @ x[:, :-1], (y[0] - x)[:, 1:], (y[3] - x)[:, 1:]])
    wanted = np.kron(np.diag([1, 0, 0]), Q) + np.kron(np.diag([0, 1, 1]), R)
    unit = np.outer(*[np.sqrt(np.diag(wanted))] * 2)
    assert_allclose(np.cov(noises) / unit, wanted / unit, atol=0.04)


def test_one_seed_gives_one_source_under_any_loss_and_replays_with_its_truth():
    net, k = noisy(dae.CooperativeLaw()), np.arange(30)
    run = dae.network_response(net, k, 1, source=SOURCE, seed=3)
    lossy = dae.network_response(net, k, 1, source=SOURCE, seed=3, packet_loss=0.5)
    assert_array_equal(lossy.measurements[3], run.measurements[3])
    again = dae.network_response(net, k, 1, measurements=run.measurements, truth=run.source_state)
    assert_array_equal(again.tracking_error, run.estimates - run.source_state)


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 2, 40000])
def test_a_linear_source_moves_as_in_python_control(length):
    k = np.arange(length)
    run = dae.network_response(
        unknown(2, 1), k, np.sin(k)[None], source=SOURCE, initial_source=[1, 2]
    )
    system = ct.ss(A, B, np.eye(2), 0, 1)
    longer = np.arange(length + 1)
    theirs = ct.forced_response(system, longer, np.sin(longer), [1, 2]).states[:, :length]
    assert_allclose(run.source_state, theirs, atol=1e-12)


@pytest.mark.parametrize(
    ("sensors", "words"),
    [
        ({1: dae.Sensor([1, 0, 0])}, "has 2 states"),
        ({2: dae.Sensor([1, 0])}, "from_sensors"),
        ({}, "lacks 1"),
        ({1: np.eye(2)}, "must be a Sensor"),
        (dae.Sensor([1, 0]), "use KalmanLaw"),
    ],
)
def test_sensors_that_do_not_fit_are_refused_with_a_remedy(sensors, words):
    model = dae.SourceModel(A, B, dt=1)
    with pytest.raises((TypeError, ValueError), match=words):
        dae.ObserverNetwork(dae.path_graph(2), model, dae.CooperativeLaw(), sensors=sensors)


def test_measurements_must_name_the_nodes_with_sensors():
    with pytest.raises(ValueError, match="measurements lacks 3"):
        dae.network_response(noisy(dae.CooperativeLaw()), [0], 0, measurements={0: [[1], [1]]})


def test_the_cooperative_law_refuses_delays_and_names_laws_that_take_them():
    with pytest.raises(ValueError, match="KalmanLaw or ForecastLaw"):
        dae.network_response(unknown(1), range(3), measurements=[1, 2, 3], link_delays=1)


def test_masked_entries_are_missing_also_in_a_list_of_rows():
    y = np.ones((2, 20))
    y[0, 10] = -9999
    masked = np.ma.masked_equal(y, -9999)
    wanted = dae.network_response(unknown(2), range(20), measurements=masked.filled(np.nan))
    for given in (masked, list(masked), [list(row) for row in masked]):
        run = dae.network_response(unknown(2), range(20), measurements=given)
        assert_array_equal(run.estimates, wanted.estimates)


@pytest.mark.slow
def test_a_long_response_from_a_python_control_source_pickles():
    run = dae.network_response(unknown(1, 1), range(30000), 1.0, source=ct.ss(0.9, 0.5, 1, 0, 1))
    assert_array_equal(pickle.loads(pickle.dumps(run)).parameters, run.parameters)


@pytest.mark.slow
def test_a_long_time_grid_in_single_precision_is_taken_but_not_a_gap():
    time = (0.01 * np.arange(50000)).astype(np.float32)
    run = dae.network_response(unknown(1, dt=0.01), time, measurements=np.ones(50000))
    assert_allclose(run.time, time, atol=1e-4)
    with pytest.raises(ValueError, match="timepts"):
        dae.network_response(unknown(1, dt=0.01), np.delete(time, 40000), measurements=1.0)


def test_absurd_estimates_get_a_warning_with_a_remedy_and_sound_ones_none():
    def run(a):
        net = dae.ObserverNetwork(dae.cyclic_graph(3), dae.SourceModel(a, a_bound=0, dt=1))
        dae.network_response(net, range(12), measurements=np.ones(12))

    with pytest.warns(RuntimeWarning, match=r"times as large as any signal.*outward\(\)"):
        run(9.0)
    with warnings.catch_warnings(action="error"):
        run(0.9)


def test_a_state_that_is_never_measured_gets_a_warning():
    with pytest.warns(UserWarning, match="states 1 are never measured"):
        dae.network_response(unknown(2), range(3), measurements=[[1, 2, 3], [np.nan] * 3])


def test_relaying_repeats_the_reading_of_as_many_samples_ago_as_hops():
    y = np.random.default_rng(0).normal(size=(2, 40)) * [[1], [1e6]]
    run = dae.network_response(unknown(2, m=3), range(40), measurements=y)
    table, spread = run.compare(), y.std(axis=1, keepdims=True)
    for h in (1, 2, 3):
        assert_array_equal(run.relayed[h - 1, :, h:], y[:, :-h])
        relayed, own = y[:, 20 - h : -h] - y[:, 20:], run.tracking_error[h - 1, :, 20:]
        wanted = [np.sqrt(np.sum((e / spread) ** 2) / 20) for e in (own, relayed)]
        assert_allclose(table.loc[h, ["error", "relaying", "hops"]], [*wanted, h])
        worst = np.abs(run.tracking_error[h - 1, :, h:]).max(axis=1) / np.ptp(y, axis=1)
        assert_allclose(table.loc[h, "worst"], worst.max())


def test_a_response_becomes_a_table():
    run = dae.network_response(unknown(2, 1), range(5), 1, source=SOURCE)
    table = run.to_pandas()
    assert list(table)[:5] == ["time", "u[0]", "x[0]", "x[1]", "xhat_1[0]"]
    assert_array_equal(table["xhat_2[1]"], run.estimates[1, 1])


def test_a_network_has_the_sensors_that_its_graph_was_built_from():
    net = noisy(None)
    assert dae.ObserverNetwork(net.graph.outward(), net.model).sensors == net.sensors


@pytest.mark.slow
def test_common_mistakes_with_noises_get_a_warning_and_a_right_design_none():
    right, k = noisy(dae.KalmanLaw()), np.arange(60)
    with warnings.catch_warnings(action="error"):
        y = dae.network_response(right, k, 0, source=SOURCE, seed=0).measurements
        assert dae.network_response(right, k, 0, measurements=y).rejected.max() == 0
    with pytest.warns(UserWarning, match="rejected over a tenth"):
        dae.network_response(right, k, 0, measurements={0: y[0], 3: 100 * y[3]})
    still = dae.ObserverNetwork(right.graph, dae.SourceModel(A, B, uncertainty={}, dt=1))
    y = dae.network_response(still, k, 0, source=SOURCE, seed=0).measurements
    with pytest.warns(UserWarning, match="declares no process_noise"):
        run = dae.network_response(still, k, 0, measurements=y)
    assert {*run.consistency().verdict} == {"Q untested; R fits"}
    short = dae.network_response(right, k[:2], 0, source=SOURCE, seed=0)
    assert {*short.consistency().verdict} == {"too few readings"}


def test_dates_as_times_are_refused_with_a_remedy():
    dates = np.arange(3).astype("datetime64[s]")
    with pytest.raises(TypeError, match="total_seconds"):
        dae.network_response(unknown(1), dates, measurements=[1, 2, 3])
