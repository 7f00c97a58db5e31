"""The Kalman law's equations, against other implementations and against its guarantee."""

import datetime

import control as ct
import kalman_numpy
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kalman_runs import coverage, late_rms, replayed, spread_out, started
from numpy.testing import assert_allclose, assert_array_equal
from plants import PLANTS, causal_filter, chain, geometric, ring, sensed

import ctrl_dae as dae
from ctrl_dae.engine.kernels import Program
from ctrl_dae.laws.kalman import gaussian as kalman_belief
from ctrl_dae.laws.kalman.layout import Belief

A = np.array([[0.9, 0.3, 0], [-0.2, 0.95, 0.1], [0, 0, 1.02]])
B = np.array([[0.0], [1], [0.2]])
Q = np.array([[0.02, 0.01, 0], [0.01, 0.03, 0], [0, 0, 0.001]])
C, R = np.array([[1.0, 0, 0], [0.5, 0, 1]]), np.array([[0.1, 0.06], [0.06, 0.2]])
EXACT = dae.SourceModel(A, B, dt=1, uncertainty={}, process_noise=Q)
SOURCE = dae.create_source_iosystem(A, B, dt=1)


def test_one_node_equals_filterpy_with_correlated_noises_and_missing_channels():
    kalman = pytest.importorskip("filterpy.kalman")
    x, P, k = np.array([1.0, 0, -1]), np.diag([4.0, 1, 0]), np.arange(80)
    start = {"initial_state": x, "initial_std": np.sqrt(np.diag(P))}
    model = dae.SourceModel(A, B, dt=1, uncertainty={}, process_noise=Q, **start)
    net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(C, R))
    y = dae.network_response(net, k, np.sin(k), source=SOURCE, seed=0).measurements[1].copy()
    y[0, 10::3], y[1, 10::4] = np.nan, np.nan
    ours = dae.network_response(net, k, np.sin(k), measurements={1: y})
    for t in k[:-1]:
        if (have := ~np.isnan(y[:, t])).any():
            x, P = kalman.update(x, P, y[have, t], R[np.ix_(have, have)], C[have])
        assert_allclose(ours.filtered[0, :, t], x, atol=1e-10)
        x, P = kalman.predict(x, P, A, Q, np.sin([t]), B)
        assert_allclose(ours.estimates[0, :, t + 1], x, atol=1e-10)
        assert_allclose(ours.covariances[0, ..., t + 1], P, atol=1e-10)


def test_one_node_settles_at_dlqe():
    net = dae.ObserverNetwork(dae.path_graph(1), EXACT, sensors=dae.Sensor(C, R))
    response = dae.network_response(net, range(300), 0.0, source=SOURCE, seed=0)
    L, P, _ = ct.dlqe(A, np.eye(3), C, Q, R)
    x, y = response.estimates[0], response.measurements[1]
    assert_allclose(response.covariances[0, ..., -1], P, rtol=1e-9)
    assert_allclose(response.std[0, :, -1], np.sqrt(np.diag(P)), rtol=1e-9)
    assert_allclose(x[:, -1], A @ x[:, -2] + L @ (y[:, -2] - C @ x[:, -2]), rtol=1e-8)


def random_belief(rng, d=4):
    root = np.tril(rng.normal(size=(d, d)), -1) + np.diag(rng.lognormal(size=d))
    return Belief(rng.normal(size=d), root, np.zeros(1), np.zeros(1))


def blend(own, other, weight):
    readings = np.empty((len(own.mean), len(own.mean) + 1))
    kalman_belief.compare(own, other, readings)
    kalman_belief.blend(own, readings, weight)


@pytest.mark.parametrize("weight", [0.01, 0.3, 0.999])
def test_fusion_equals_stone_soups_chernoff_updater(weight):
    pytest.importorskip("stonesoup")
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.types.detection import GaussianDetection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.prediction import GaussianStatePrediction
    from stonesoup.updater.chernoff import ChernoffUpdater

    rng, now = np.random.default_rng(0), datetime.datetime(2020, 1, 1)
    own, other = random_belief(rng), random_belief(rng)
    theirs = ChernoffUpdater(LinearGaussian(4, range(4), np.eye(4)), omega=weight).update(
        SingleHypothesis(
            GaussianStatePrediction(own.mean.copy(), own.root.T @ own.root, now),
            GaussianDetection(other.mean, other.root.T @ other.root, now),
        )
    )
    blend(own, other, weight)
    assert_allclose(own.mean, np.ravel(theirs.state_vector), rtol=1e-9)
    assert_allclose(own.root.T @ own.root, theirs.covar, rtol=1e-9)


def test_a_very_sharp_state_lends_no_precision_to_a_vague_one_that_is_correlated_with_it():
    for rho in np.linspace(0.1, 3, 30):
        own = Belief(np.zeros(2), 1e9 * np.array([[1, 0], [rho, 1]]), np.zeros(1), np.zeros(1))
        blend(own, Belief(np.zeros(2), np.diag([1e-15, 1e9]), np.zeros(1), np.zeros(1)), 0.5)
        assert_allclose(own.root[1, 1] ** -2, 1e-18 * (1 + rho**2 + 1) / 2, rtol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_fusion_keeps_a_share_of_both_beliefs(seed, d):
    rng = np.random.default_rng(seed)
    own, other = random_belief(rng, d), random_belief(rng, d)
    before = own.root.copy(), other.root
    kalman_belief.intersect(own, other)
    for root in before:
        assert np.linalg.norm(own.root @ np.linalg.inv(root), 2) ** 2 <= max(3, 2 * d)


@pytest.mark.slow
def test_fusion_alone_equals_the_plain_numpy_law():
    plant, radios = PLANTS["four tanks"], geometric(12)
    graph, sensors = spread_out(plant, radios, *([j % 4] for j in range(10)))
    net = dae.ObserverNetwork(graph, plant.exact(), dae.KalmanLaw(channels=0), sensors=sensors)
    run = plant.run(60)
    ours, plain = replayed(net, run), kalman_numpy.Network.of(net)
    y = np.array([sensor.C @ run.y for sensor in net.sensors.values()])
    start = ours.estimates[..., 20], ours.covariances[..., 20], run.u[:, 20:], y[..., 20:]
    estimates, std = kalman_numpy.batched(plain, *start)
    assert_allclose(ours.estimates[..., 20:], estimates, atol=1e-8)
    assert_allclose(ours.std[..., 20:], std, rtol=1e-7)


@st.composite
def networks(draw):
    """A digraph with sensors on a random plant, and its faults."""
    m, n = draw(st.integers(1, 5)), draw(st.integers(1, 3))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    radios = nx.DiGraph(rng.random((m, m)) < draw(st.sampled_from([0.3, 0.9])))
    radios.remove_edges_from(list(nx.selfloop_edges(radios)))
    nx.add_path(radios, range(m))
    sensors = {
        node: dae.Sensor(rng.normal(size=(1, n)), rng.lognormal())
        for node in {0} | draw(st.sets(st.integers(0, m - 1)))
    }
    noise = rng.normal(size=(n, draw(st.integers(0, n))))
    model = dae.SourceModel(
        rng.normal(size=(n, n)) / n**0.5, dt=1, uncertainty={}, process_noise=noise @ noise.T
    )
    faults = {
        "packet_loss": draw(st.sampled_from([0, 0.2, 0.6])),
        "link_delays": {link: draw(st.integers(0, 3)) for link in radios.edges},
        "node_outages": [(draw(st.integers(0, m - 1)), 4, draw(st.integers(5, 9)))],
        "seed": draw(st.integers(0, 100)),
    }
    return dae.SensorGraph.from_sensors(radios, sensors), model, sensors, noise, faults


@pytest.mark.slow
@settings(max_examples=40)
@given(st.sampled_from([0, 2, 32]), networks())
def test_the_true_covariance_never_exceeds_the_reported_one(channels, case):
    """The error is linear in the noises, so its covariance sums the responses to each impulse."""
    (graph, model, sensors, noise, faults), T, n = case, 12, case[1].nstates
    law = dae.KalmanLaw(gate=None, channels=channels)
    net = dae.ObserverNetwork(graph, started(model, 2.0), law, sensors=sensors)

    def respond(start, w, v):
        x = np.zeros((n, T))
        x[:, 0] = 2.0 * start
        for k in range(T - 1):
            x[:, k + 1] = model.A @ x[:, k] + noise @ w[:, k]
        y = {i: s.C @ x + s.noise**0.5 * e for (i, s), e in zip(sensors.items(), v, strict=True)}
        return dae.network_response(net, range(T), measurements=y, truth=x, **faults)

    impulses = np.eye((noise.shape[1] + len(sensors)) * T).reshape(
        -1, noise.shape[1] + len(sensors), T
    )
    responses = [respond(np.zeros(n), *np.split(each, [noise.shape[1]])) for each in impulses]
    responses += [respond(x, *np.split(0 * impulses[0], [noise.shape[1]])) for x in np.eye(n)]
    errors = np.array([each.tracking_error for each in responses])
    std = np.moveaxis(responses[0].std, -1, 1)
    slack = np.moveaxis(
        responses[0].covariances - np.einsum("smat,smbt->mabt", errors, errors), -1, 1
    )
    assert np.linalg.eigvalsh(slack / std[..., None] / std[..., None, :]).min() > -1e-7


@pytest.mark.slow
def test_few_sensors_reach_the_causal_limit_of_an_exact_model():
    plant = PLANTS["target"]
    graph, sensors = spread_out(plant, geometric(12), [0], [1])
    run = plant.run(100)
    vague = started(plant.exact(), 100 * abs(run.y).max())
    ours = replayed(dae.ObserverNetwork(graph, vague, sensors=sensors), run)
    readings = {node: sensor.C @ run.y for node, sensor in sensors.items()}
    estimates, std = causal_filter(plant.exact(), graph, sensors, run.u, readings)
    assert_allclose(ours.estimates[..., 20:], estimates[..., 20:], atol=1e-5)
    assert_allclose(ours.std[..., 20:], std[..., 20:], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_coefficients_are_learnt_well_enough_to_near_the_limit_eight_hops_out(name):
    plant = PLANTS[name]
    sensors, run = {1: dae.Sensor(np.eye(len(plant.A)), plant.R)}, plant.run(2000)
    ours, best = (
        replayed(dae.ObserverNetwork(sensed(chain()), model, sensors=sensors), run)
        for model in (plant.model(), plant.exact())
    )
    assert (late_rms(ours.tracking_error) < 1.1 * late_rms(best.tracking_error)).all()
    assert 0.9 < coverage(ours) < 0.995
    assert abs(ours.tracking_error / ours.std).max() < 5
    assert_allclose(ours.coefficients[-1, :, -1], plant.coefficients(), atol=0.35)


@pytest.mark.slow
def test_late_and_lost_messages_cost_little_more_than_their_delay():
    plant, rng = PLANTS["four tanks"], np.random.default_rng(0)
    (graph, sensors), run = spread_out(plant, ring(), [0], [1]), plant.run(1500)
    nodes = [
        dae.SensorNode(dae.ObserverNetwork(graph, plant.model(), sensors=sensors), i)
        for i in graph.nodes
    ]
    nodes[0].compile()
    sent, estimates, std = [], [], []
    for k, (u, y) in enumerate(zip(run.u.T, run.y.T, strict=True)):
        sent.append({node.label: node.message for node in nodes})
        estimates.append([node.estimate for node in nodes])
        std.append([node.std for node in nodes])
        for node in nodes:  # so some come twice, and some out of order
            heard = {
                j: sent[max(k - rng.integers(6), 0)][j]
                for j in node.neighbors
                if rng.random() > 0.1
            }
            node.step(heard, u, sensors[node.label].C @ y if node.hears_source else None)
    error = np.moveaxis(estimates, 0, -1) - run.x
    best = replayed(dae.ObserverNetwork(graph, plant.exact(), sensors=sensors), run, link_delays=2)
    assert (late_rms(error) < 1.3 * late_rms(best.tracking_error)).all()
    assert 0.9 < np.mean((abs(error) < 1.96 * np.moveaxis(std, 0, -1))[..., 750:]) < 0.995


def test_a_delayed_link_is_as_good_as_that_many_hops():
    net = dae.ObserverNetwork(dae.path_graph(5), EXACT, sensors=dae.Sensor(C, R))
    k = np.arange(40)
    hops, slow = (
        dae.network_response(net, k, np.cos(k), source=SOURCE, seed=1, link_delays=delay)
        for delay in (0, 3)
    )
    assert_allclose(slow.estimates[1, :, 10:], hops.estimates[4, :, 10:], atol=1e-9)
    assert_allclose(slow.std[1, :, 10:], hops.std[4, :, 10:], rtol=1e-9)


@pytest.mark.slow
def test_spectral_bounds_give_a_coefficient_for_each_entry():
    true, k = np.array([[0.7, 0.35, 0.1], [-0.3, 0.8, 0.9]]), np.arange(3000)
    model = dae.SourceModel([[0.8, 0.3], [-0.3, 0.7]], [0, 1], 0.2, 0.2, dt=1, process_noise=1e-4)
    net = dae.ObserverNetwork(dae.path_graph(2), model, sensors=dae.Sensor(np.eye(2), 1e-3))
    source, u = dae.create_source_iosystem(true[:, :2], true[:, 2], dt=1), np.sin(k**2)
    response = dae.network_response(net, k, u, source=source, seed=0)
    assert response.coefficient_names[::5] == ("A[0,0]", "B[1,0]")
    assert_allclose(response.parameters[1, ..., -1], true, atol=0.005)
    known = dae.network_response(net, k[:2], 0.0, source=source, initial_parameters=true)
    assert_allclose(known.parameters[1, ..., 0], true, atol=1e-12)


@pytest.mark.parametrize("name", ["motor", "oscillator", "fighter"])
def test_the_filters_model_is_the_true_hold_at_any_coefficients(name):
    plant = PLANTS[name]
    net, true = (
        dae.ObserverNetwork(dae.path_graph(1), plant.model(), dae.KalmanLaw()),
        plant.exact(),
    )
    held, nominal = np.hstack([true.A, true.B]), net._setting.nominal
    fitted = net._setting.report("parameters", {"c": plant.coefficients()})
    assert abs(fitted - held).max() < 2e-3 * abs(nominal - held).max()


@pytest.fixture(scope="module")
def tanks():
    plant = PLANTS["four tanks"]
    graph, sensors = spread_out(plant, ring(4), [0], [1])
    net, run = dae.ObserverNetwork(graph, plant.model(), sensors=sensors), plant.run(25)
    return net, run, replayed(net, run)


@pytest.mark.slow
def test_live_nodes_agree_to_the_bit_across_a_save(tanks, tmp_path):
    net, run, response = tanks
    nodes = [dae.SensorNode(net, label) for label in net.graph.nodes]
    for k, u in enumerate(run.u.T):
        for i, node in enumerate(nodes):
            if k == 12:
                node.save(tmp_path / "node.json")
                nodes[i] = dae.SensorNode.load(tmp_path / "node.json")
            assert_array_equal(node.estimate, response.estimates[i, :, k])
            assert_array_equal(node.std, response.std[i, :, k])
            assert_array_equal(node.coefficients, response.coefficients[i, :, k])
        sent = {node.label: node.message for node in nodes}
        for node in nodes:
            node.step(
                sent, u, response.measurements[node.label][:, k] if node.hears_source else None
            )
    assert sum(node.lost for node in nodes) == 0
    assert nodes[0].consistency().equals(response.consistency().loc[[nodes[0].label]])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fighter", "four tanks", "quadrotor"])
def test_compiled_and_uncompiled_runs_agree_to_the_bit(name, monkeypatch):
    """Their beliefs are shorter than one vector instruction, as long, and longer."""
    plant, results = PLANTS[name], []
    (graph, sensors), run = spread_out(plant, ring(3), [0, 2], [1]), plant.run(25)
    linked = plant.Q + 0.1 * np.outer(plant.process_std, plant.process_std)
    model = plant.continuous().sample(plant.dt, process_noise=linked)
    net = dae.ObserverNetwork(graph, model, sensors=sensors)
    run.y[0, 18:] += 1e3
    for call in (
        lambda self, *arguments, **_: np.errstate(all="ignore")(self._function)(*arguments),
        lambda self, *arguments, go=Program.__call__, **_: go(self, *arguments, ahead=np.inf),
    ):
        monkeypatch.setattr(Program, "__call__", call)
        response = replayed(net, run, packet_loss=0.1, link_delays=1, seed=0)
        results.append([response.estimates, response.std])
    assert response.rejected.any()
    assert_array_equal(*results)


@pytest.mark.slow
def test_blocks_agree_even_from_a_state_of_zeros(tanks):
    net, run, response = tanks
    system = dae.create_network_iosystem(net, std_outputs=net.graph.nodes)
    inputs = np.vstack([run.u, *response.measurements.values()])
    estimates, std = ct.input_output_response(system, run.t, inputs).outputs.reshape(2, 4, 4, -1)
    assert_allclose(estimates, response.estimates, atol=1e-6)
    assert_allclose(std, response.std, rtol=1e-6)


@pytest.mark.slow
def test_monte_carlo_draws_plants_and_noises(tanks):
    result = dae.monte_carlo(
        tanks[0], np.arange(300.0), np.sin(np.arange(600).reshape(2, -1) / 9), runs=5
    )
    assert 0.005 < result.errors.min() <= result.errors.max() < 0.15


def test_a_messages_length_does_not_grow_with_the_network():
    def length(m, sensors):
        graph = sensed(ring(m), range(1, sensors + 1))
        return len(
            dae.SensorNode(dae.ObserverNetwork(graph, EXACT, sensors=dae.Sensor(C, R)), 1).message
        )

    assert length(10, 2) == length(1000, 2)
    assert length(10, 1) == length(1000, 1) == 3 + 9 + 3 + 9
    assert length(40, 40) == length(1000, 1000) == length(10, 1) + 10 * 32


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dae.SourceModel(A, B, dt=1), r"a_bound is infinite.*uncertainty=\{\}"),
        (lambda: dae.SourceModel(A, B, 0.1, dt=1), "b_bound is infinite"),
        (lambda: dae.SourceModel(A, B, uncertainty={}), r"model.sample\(dt\)"),
        (lambda: dae.SourceModel(np.eye(9), a_bound=0.1, dt=1), "81 coefficients.*at most 80"),
        (lambda: dae.KalmanLaw(drift=-1), "drift must be"),
        (lambda: dae.KalmanLaw(drift=2), "whole range"),
        (lambda: dae.KalmanLaw(gate=0.99), "standard deviations"),
        (lambda: dae.KalmanLaw(max_age=0), "max_age must be at least 1"),
    ],
)
def test_what_cannot_work_is_refused_with_a_remedy(build, message):
    with pytest.raises(ValueError, match=message):
        dae.ObserverNetwork(dae.path_graph(2), build(), dae.KalmanLaw())
