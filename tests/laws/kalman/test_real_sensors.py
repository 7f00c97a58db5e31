"""Reported deviations, input noise, state limits and several logs, against plain NumPy filters."""

import pickle

import control as ct
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae
from ctrl_dae.offline import central

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A = np.array([[1, 0.1], [0, 0.95]])
B = np.array([[0.005], [0.1]])
Q = np.diag([1e-3, 1e-2])


def cart(**options):
    given = {"uncertainty": {}, "process_noise": Q, "initial_std": 1} | options
    return dae.SourceModel(A, B, dt=0.1, **given)


def chain(model, sensors, nodes=3, **law):
    graph = dae.SensorGraph.from_sensors(nx.path_graph(nodes), sensors)
    return dae.ObserverNetwork(graph, model, dae.KalmanLaw(**law))


def textbook(u, y, R, Q=Q, low=-np.inf):
    """Return the predictions of the cart from its position, and their deviations."""
    x = np.zeros(2)
    P = np.eye(2)
    means, deviations = [], []
    for k in range(len(y)):
        means.append(x)
        deviations.append(np.sqrt(np.diag(P)))
        if not np.isnan(y[k]):
            K = P[0] / (P[0, 0] + R[k])
            x = x + K * (y[k] - x[0])
            P = P - np.outer(K, P[0])
        x = x + P[0] / P[0, 0] * max(low - x[0], 0)
        x = A @ x + B[:, 0] * u[k]
        P = A @ P @ A.T + Q
        x = x + P[0] / P[0, 0] * max(low - x[0], 0)
    return np.transpose(means), np.transpose(deviations)


def fixes(samples, seed=0):
    """Simulate a receiver whose accuracy varies. Return t, u, its readings and their deviations."""
    rng = np.random.default_rng(seed)
    t = 0.1 * np.arange(samples)
    source = dae.create_source_iosystem(A, B, dt=0.1)
    net = chain(cart(), {0: dae.Sensor([1, 0])}, 1)
    x = dae.network_response(net, t, np.sin(t), source=source, seed=seed).source_state[0]
    std = np.exp(rng.normal(-1, 1, samples))
    return t, np.sin(t), x + std * rng.normal(size=samples), std


def test_reported_deviations_give_the_textbook_filter_at_every_node(tmp_path):
    t, u, y, std = fixes(30)
    std[[5, 6, 7]] = np.nan, 0, -1
    y[9] = np.nan
    R = np.where(std > 0, std**2, 0.7)
    net = chain(cart(), {0: dae.Sensor([1, 0], 0.7, reports_std=True)})
    run = dae.network_response(net, t, u, measurements={0: [y, std]})
    means, deviations = textbook(u, y, R)
    assert_allclose(run.estimates[0], means, atol=1e-10)
    assert_allclose(run.std[0], deviations, atol=1e-10)
    assert_allclose(run.estimates[1, :, 1:], A @ means[:, :-1] + B * u[:-1], atol=1e-10)
    assert len(run.consistency()) == 1
    assert len(run.compare()) == 3

    node = dae.SensorNode(net, 0)
    for k in range(29):
        node.save(tmp_path / "node.json")
        node = dae.SensorNode.load(tmp_path / "node.json")
        node.step({}, u[k], [y[k], std[k]])
    assert_allclose(node.estimate, means[:, -1], atol=1e-10)
    node.step({}, 0, [1.0, np.inf])
    assert_allclose(node.estimate, A @ means[:, -1], atol=1e-10)


def test_deviations_travel_to_the_nodes_that_filter_several_sensors():
    t, u, y, std = fixes(20)
    sensor = dae.Sensor([1, 0], 0.7, reports_std=2)
    readings = {0: [y, std / 2], 1: np.where(t < 0.05, 0, np.nan)}
    sensors = {0: sensor, 1: dae.Sensor([1, 0], 1e30)}
    means = textbook(u, y, std**2)[0]
    run = dae.network_response(chain(cart(), sensors), t, u, measurements=readings)
    assert_allclose(run.estimates[1, :, 1:], A @ means[:, :-1] + B * u[:-1], atol=1e-6)

    # With room for a value but not for its deviation, a node must not take the declared noise.
    readings[0] = [y, np.full(20, 1e6)]
    run = dae.network_response(chain(cart(), sensors, channels=2), t, u, measurements=readings)
    assert run.std[1, 0, -1] > 1


def test_the_declared_noise_serves_for_simulation_and_analysis():
    t = 0.1 * np.arange(12)
    source = dae.create_source_iosystem(A, B, dt=0.1)
    plain, told = (
        chain(cart(), {0: dae.Sensor([1, 0], 0.25, reports_std=k)}) for k in (False, True)
    )
    run = dae.network_response(told, t, 0, source=source, seed=0)
    assert_array_equal(run.measurements[0][1], 0.5)
    replay = dae.network_response(plain, t, 0, measurements=run.measurements[0][0])
    assert_allclose(run.estimates, replay.estimates, atol=1e-12)
    assert_allclose(dae.causal_limit(told), dae.causal_limit(plain))
    assert_allclose(dae.linear_estimator(told, 2).A, dae.linear_estimator(plain, 2).A)
    best = dae.smooth(told, t, 0, measurements=run.measurements)
    assert not best.rejected[0].any()
    assert_allclose(best.std, dae.smooth(plain, t, 0, measurements=replay.measurements).std)


@slow
def test_the_fit_finds_one_factor_on_reported_deviations():
    t, u, y, std = fixes(3000)
    net = chain(cart(), {0: dae.Sensor([1, 0], 1.0, reports_std=True)})
    fit = dae.fit_noise(net, t, u, measurements=[y, std / 3])
    assert (fit.readings, fit.rejected) == (3000, 0)
    assert fit.net.sensors[0].reports_std == pytest.approx(3, rel=0.05)
    row = fit.to_pandas().loc["reports_std[0]"]
    assert row["low"] < 3 < row["high"]


def as_functions(plant):
    return ct.nlsys(
        lambda t, x, u, params: plant.A @ x + plant.B @ u, states=2, inputs=1, dt=plant.dt
    )


@pytest.mark.parametrize("form", [ct.ss, as_functions])
def test_input_noise_is_process_noise_through_b(form):
    t, u, y, _ = fixes(12)
    sensors = {0: dae.Sensor([1, 0], 0.2)}
    given = {"uncertainty": {}, "initial_std": 1}
    plant = form(ct.ss(A, B, np.eye(2), 0, dt=0.1))
    model = dae.SourceModel(plant, process_noise=Q, input_noise={"u[0]": 4}, **given)
    run = dae.network_response(chain(model, sensors, 1), t, u, measurements=y)
    means, deviations = textbook(u, y, np.full(12, 0.2), Q + 4 * B @ B.T)
    assert_allclose(run.estimates[0], means, atol=1e-9)
    assert_allclose(run.std[0], deviations, atol=1e-9)

    plant = ct.ss([[0, 1], [0, -0.5]], [[0], [2]], np.eye(2), 0)
    noisy = dae.SourceModel(form(plant), input_noise=3, **given)
    same = dae.SourceModel(plant, process_noise=[0, 12], **given)
    nets = [chain(each.sample(0.1), sensors, 1) for each in (noisy, same)]
    assert_allclose(*(dae.network_response(net, t, u, measurements=y).std for net in nets), 1e-5)
    assert_allclose(*(dae.linear_estimator(net, 0).A for net in nets), atol=1e-8)
    if form is ct.ss:
        assert_allclose(*map(dae.causal_limit, nets))


@slow
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("form", [ct.ss, as_functions])
def test_input_noise_is_drawn_and_fitted(form, dt):
    plant = ct.ss([[0, 1], [0, -0.5]], [[0], [2]], np.eye(2), 0)
    plant = plant.sample(dt) if dt else plant

    def network(noise):
        model = dae.SourceModel(form(plant), uncertainty={}, initial_std=1, input_noise=noise)
        return chain(model if dt else model.sample(0.1), {0: dae.Sensor([0, 1], 1e-3)}, 1)

    t = 0.1 * np.arange(1500)
    run = dae.network_response(network(0.5), t, np.sin(t), source=plant, seed=0)
    fit = dae.fit_noise(network(500), t, np.sin(t), measurements=run.measurements)
    assert fit.to_pandas()["after"]["input_noise[u[0]]"] == pytest.approx(0.5, rel=0.15)
    assert fit.net.model.input_noise["u[0]"] == pytest.approx(0.5 if dt else 5, rel=0.15)


def test_estimates_are_projected_onto_their_limits(tmp_path):
    t = 0.1 * np.arange(40)
    y = np.random.default_rng(0).normal(0, 0.5, 40)
    model = pickle.loads(pickle.dumps(cart(state_limits={"x[0]": (0, None)})))
    net = chain(model, {0: dae.Sensor([1, 0], 0.25)}, gate=None)
    run = dae.network_response(net, t, 0, measurements=y)
    means, deviations = textbook(0 * t, y, np.full(40, 0.25), low=0)
    assert_allclose(run.estimates[0], means, atol=1e-10)
    assert_allclose(run.std[0], deviations, atol=1e-10)
    best = dae.smooth(net, t, 0, measurements=np.maximum(3 * t - 6, 0))
    for estimates in (run.estimates[:, 0], run.filtered[:, 0], best.estimates[0]):
        assert 0 <= estimates.min() < 1e-12
    dae.SensorNode(net, 0).save(tmp_path / "node.json")
    node = dae.SensorNode.load(tmp_path / "node.json")
    node.step({}, 0, -1.0)
    assert node.filtered[0] == 0


@slow
@pytest.mark.parametrize("dt", [0, 1])
def test_a_tank_that_runs_empty_needs_no_guard(dt):
    def update(t, x, u, params):
        return dt * x - 0.05 * np.sqrt(x) + u

    t = np.arange(200)
    u = 0.06 * (np.sin(t / 15) > 0.3)
    x = [1.0]
    for k in t[:-1]:
        x.append(max(x[-1] - 0.05 * x[-1] ** 0.5 + u[k], 0))
    y = x + np.random.default_rng(0).normal(0, 0.05, 200)
    tank = ct.nlsys(update, states=["level"], inputs=1, dt=dt)
    start = {"initial_state": 1, "initial_std": 0.5}
    model = dae.SourceModel(tank, process_noise=1e-4, state_limits={"level": (0, 2)}, **start)
    net = chain(model if dt else model.sample(1), {0: dae.Sensor(1, 0.05**2)})
    for run in (
        dae.network_response(net, t, u, measurements=y),
        dae.smooth(net, t, u, measurements=y),
    ):
        assert run.estimates.min() >= 0
        assert np.sqrt(np.mean((run.estimates - x) ** 2)) < 0.035


def test_several_logs_each_start_anew():
    model = dae.SourceModel(1, dt=1, uncertainty={}, process_noise=1, initial_std=1e3)
    net = chain(model, {0: dae.Sensor(1)}, 1)
    logs = [[0, 1, 3, 2], [500, 503, 501]]
    fit = dae.fit_noise(net, [range(4), range(3)], measurements=logs)
    assert fit.net.model.process_noise.item() == pytest.approx((1 + 4 + 1 + 9 + 4) / 5, rel=1e-4)
    assert (fit.readings, fit.jumps) == (7, 0)
    with pytest.raises(ValueError, match="timepts lists 2 logs, so measurements must"):
        dae.fit_noise(net, [range(4), range(3)], measurements=logs[:1])
    with pytest.raises(ValueError, match=r"in log 1, .*measurements has shape"):
        dae.fit_noise(net, [range(4), range(4)], measurements=logs)


@slow
def test_a_fit_in_stretches_is_within_a_small_part_of_its_interval(monkeypatch):
    t, u, y, std = fixes(2000)
    net = chain(cart(), {0: dae.Sensor([1, 0], 1.0, reports_std=True)})
    whole = dae.fit_noise(net, t, u, measurements=[y, std])
    monkeypatch.setattr(central, "SCORED", 2**16)
    cut = dae.fit_noise(net, t, u, measurements=[y, std])
    assert cut.converged
    assert 0 < abs(whole.loglikelihood - cut.loglikelihood) < 0.1


@pytest.mark.parametrize("far", [500, 5e8])
def test_a_state_that_is_first_read_late_is_smoothed_as_from_a_diffuse_start(far):
    y = np.array([[0.0] * 12 + [np.nan] * 8, [np.nan] * 12 + [far] * 8])
    model = dae.SourceModel(np.eye(2), dt=1, uncertainty={}, process_noise=[0.01, 0])
    best = dae.smooth(chain(model, {0: dae.Sensor(np.eye(2), 0.25)}), range(20), measurements=y)
    assert_allclose(best.estimates[1], far, atol=0.05)
    assert_allclose(best.std[1], 0.5 / 8**0.5, rtol=0.01)
    assert not len(best.jumps)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dae.Sensor(1, reports_std=True), "reports_std needs a noise"),
        (lambda: dae.Sensor(1, 1, reports_std=-2), "reports_std"),
        (lambda: cart(input_noise={"wind": 1}), "input_noise names 'wind'"),
        (lambda: cart(input_noise=-1), "cannot be negative"),
        (lambda: cart(state_limits={0: 0}), "must be a pair"),
        (lambda: cart(state_limits={0: (1, 0)}), "low must be below high"),
        (lambda: cart(state_limits={0: (0, 1)}, initial_state=2), "outside its state_limits"),
        (
            lambda: dae.ObserverNetwork(dae.path_graph(1), cart(state_limits={0: (0, 1)})),
            "state_limits",
        ),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
