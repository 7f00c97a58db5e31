"""Nonlinear plants under the Kalman law, against linear models, plain NumPy and measured runs."""

import json
import math
import pickle

import control as ct
import networkx as nx
import nonlinear as benchmark
import numpy as np
import pytest
import ranging
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erf, erfinv

import ctrl_dae as dae
from ctrl_dae.engine.kernels import Program
from ctrl_dae.laws.kalman import outputs
from ctrl_dae.node.live.feeds import describe

ANCHORS = np.array([[0.0, 0.0], [8.0, 0.0], [3.0, 6.0]])


def drive(t, x, u, params):
    speed = params.get("wheel", 1.0) * np.clip(u[0], -2, 2)
    return [x[0] + speed * math.cos(x[2]), x[1] + speed * math.sin(x[2]), x[2] + u[1]]


def ranges(t, x, u, params):
    return np.linalg.norm(x[:2] - ANCHORS, axis=1)


def robot(wheel=1.0):
    names = {"states": ["x", "y", "heading"], "inputs": ["speed", "turn"], "outputs": list("abc")}
    return ct.nlsys(drive, ranges, **names, params={"wheel": wheel}, dt=1)


def robot_network(**changes):
    stated = {"process_noise": 1e-4, "angles": "heading", "initial_std": [5, 5, np.pi]}
    model = dae.SourceModel(robot(), **stated | {"uncertainty": {"wheel": 0.1}} | changes)
    sensors = {0: dae.Sensor(["a", "b"], 0.01), 1: dae.Sensor("c", 0.01, bias=0.1)}
    return dae.ObserverNetwork(dae.SensorGraph.from_sensors(nx.path_graph(2), sensors), model)


def scalar(update, output=None, dt=1, **stated):
    plant = ct.nlsys(update, output, states="x", inputs=0, outputs="y", dt=dt)
    return dae.SourceModel(plant, **{"process_noise": 0.01, "initial_std": 0.5} | stated)


def alone(model, noise=0.04, **law):
    sensor = dae.Sensor("y", noise)
    return dae.ObserverNetwork(dae.path_graph(1), model, dae.KalmanLaw(**law), sensors=sensor)


@pytest.mark.parametrize(
    ("dt", "stated"),
    [(0.1, None), (0, None), (0, [0.01, 0.02])],
)
def test_a_linear_plant_written_as_nlsys_gives_the_linear_result(dt, stated):
    A, B = np.array([[0.2, 0.5], [-0.6, -0.3]]), np.array([[0.3, 0.0], [1.0, 0.5]])
    C, D = np.array([[1.0, 0.5], [0.0, 1.0]]), np.array([[0.2, 0.4], [0.0, 0.0]])
    names = {"states": ["p", "v"], "inputs": ["load", "push"], "outputs": ["mix", "speed"]}
    functions = (lambda t, x, u, p: A @ x + B @ u, lambda t, x, u, p: C @ x + D @ u)
    sensors = {0: dae.Sensor("mix", 0.01, wander=(0.1, 1)), 1: dae.Sensor([1, -1], 0.04, bias=0.2)}
    graph = dae.SensorGraph.from_sensors(nx.path_graph(2), sensors)
    rng = np.random.default_rng(0)
    u, *y = 0.1 * rng.normal(size=(3, 7))
    u[4] = np.nan

    def run(plant):
        model = dae.SourceModel(
            plant,
            uncertainty={},
            process_noise=[[0.1, 0.05], [0.05, 0.2]],
            unknown_inputs={"load": 0.05},
            initial_state=[0.2, -0.1],
            initial_std=[1, 2],
        )
        net = dae.ObserverNetwork(graph, model if dt else model.sample(0.1, process_noise=stated))
        return dae.network_response(net, 0.1 * np.arange(7), u, measurements=dict(enumerate(y)))

    ours, linear = run(ct.nlsys(*functions, **names, dt=dt)), run(ct.ss(A, B, C, D, dt, **names))
    for name in ("estimates", "std", "unknown_inputs", "coefficients", "outputs", "output_std"):
        assert_allclose(getattr(ours, name), getattr(linear, name), atol=1e-7, err_msg=name)


def test_one_node_is_the_extended_filter_with_the_variance_of_the_second_order_term():
    model = scalar(lambda t, x, u, p: x - x**2 / 4 + np.sin(t), lambda t, x, u, p: x**2 + t * x)
    t, y = np.arange(3, 8), [0.5, 2.0, -2.0, -6.0, -8.0]
    response = dae.network_response(alone(model, gate=None), t, measurements=y)
    x, P = 0.0, 0.25
    for k, reading in enumerate(y):
        H, omitted = 2 * x + t[k], 2 * P**2
        ours = (response.estimates, response.std**2, response.outputs, response.output_std**2)
        assert_allclose(np.array(ours)[:, 0, 0, k], [x, P, x**2 + t[k] * x, H * P * H + omitted])
        gain = P * H / (H * P * H + 0.04 + 4 * omitted)
        x += gain * (reading - x**2 - t[k] * x)
        P *= 1 - gain * H
        x, P = x - x**2 / 4 + np.sin(t[k]), (1 - x / 2) ** 2 * P + P**2 / 8 + 0.01
    with pytest.raises(ValueError, match=r"depends on t.*whole number of samples"):
        dae.network_response(alone(model), t + 0.5, measurements=y)
    with pytest.raises(ValueError, match=r"depends on t.*start the run at t = 0"):
        ct.input_output_response(dae.create_estimator_iosystem(alone(model), 1), t, y)


@pytest.mark.slow
def test_a_cold_start_on_an_anchor_converges_and_learns_the_param():
    response = dae.network_response(
        robot_network(),
        np.arange(60),
        {"speed": 0.5, "turn": 0.2},
        source=robot(wheel=0.94),
        initial_source=[5, 4, 2.5],
        seed=0,
    )
    assert_array_equal(response.estimates[:, :2, 0], ANCHORS[[0, 0]])
    assert abs(response.tracking_error[..., 40:]).max() < 0.25
    assert_allclose(response.coefficient("wheel")[:, -1], -0.6, atol=0.15)
    assert response.coefficient_names == ("wheel", "bias[1, c]")


def test_a_bearing_wraps():
    def bearing(t, x, u, params):
        return np.arctan2(x[0], -10)

    model = scalar(lambda t, x, u, p: x, bearing, angles="y", initial_state=0.3, process_noise=0)
    response = dae.network_response(alone(model, 1e-6), range(6), measurements=[-np.pi + 0.02] * 6)
    assert_allclose(response.estimates[0, 0, -1], -0.2, atol=1e-3)


def test_a_sampled_source_gathers_the_noise_of_where_it_is():
    """At x = 10 the time constant is 1 / 300, and at the model's initial state it is infinite."""
    plant = ct.nlsys(lambda t, x, u, p: 1000 - x**3, states="x", inputs=0, outputs="y")
    model = dae.SourceModel(plant, process_noise=6.0, initial_std=1).sample(0.02)
    request = dae.simulation.Request(
        alone(model), 0.02 * np.arange(100), source=plant, initial_source=10, seed=0
    )
    assert_allclose(dae.simulation.make_experiment(request).truth.std(), 0.1, rtol=0.2)


def test_a_stiff_plant_is_integrated_or_refused():
    def stiff(rate):
        return scalar(lambda t, x, u, p: rate * (8 - x**3), dt=0, initial_state=2.1).sample(1)

    response = dae.network_response(alone(stiff(3)), range(3), measurements=[2.0] * 3)
    assert_allclose(response.estimates[0, 0, 1:], 2, atol=1e-6)
    assert_allclose(response.std[0, 0, 2] ** 2, 0.01 / 72, rtol=1e-2)
    with pytest.raises(ValueError, match=r"too stiff.*steady state"):
        stiff(1e4)


def test_a_nan_output_is_a_skipped_reading_that_is_counted():
    model = scalar(lambda t, x, u, p: x + 1, lambda t, x, u, p: np.sqrt(x), initial_state=-1.5)
    response = dae.network_response(alone(model), range(5), measurements=[1, 1, 0.7, np.nan, 1.6])
    assert_array_equal(response.rejected[0], [1, 2, 2, 2, 2])
    assert_allclose(response.estimates[0, 0], np.arange(5) - 1.5, atol=0.05)


def test_a_nan_update_is_a_clear_error():
    net = alone(scalar(lambda t, x, u, p: x - np.sqrt(x), initial_state=2.0))
    with pytest.raises(dae.SimulationError, match=r"t = 3, node 1 lost.*state_limits") as caught:
        dae.network_response(net, range(6), measurements=[2.0] + [np.nan] * 5)
    assert np.isfinite(caught.value.response.estimates).all()
    node = dae.SensorNode(net, 1)
    with pytest.warns(RuntimeWarning, match=r"not finite.*starts afresh"):
        for _ in range(3):
            node.step({})
    assert np.isfinite(node.estimate).all()


def test_error_bars_stay_modest_through_a_long_gap():
    model = scalar(lambda t, x, u, p: 0.5 + x - x**2 / 50, initial_state=5, initial_std=100)
    response = dae.network_response(alone(model), range(30), measurements=[np.nan] * 29 + [5])
    assert response.std.max() < 200


def test_an_untraced_plant_warns_once_and_gives_the_same_result(tmp_path):
    def opaque(t, x, u, params):
        return x / 2 + erfinv(erf(x)) ** 2 / 10

    with pytest.warns(UserWarning, match=r"test_nonlinear\.py, line \d+") as caught:
        untraced = alone(scalar(opaque))
        slow = dae.network_response(untraced, range(5), measurements=[1, 0.6, 0.3, 0.2, 0.1])
    assert len(caught) == 1
    traced = alone(scalar(lambda t, x, u, p: x / 2 + x**2 / 10))
    fast = dae.network_response(traced, range(5), measurements=slow.measurements)
    for name in ("estimates", "std", "outputs", "output_std"):
        assert_allclose(getattr(slow, name), getattr(fast, name), atol=1e-8)
    node = dae.SensorNode(untraced, 1)
    node.step({}, y=1)
    assert_allclose(node.estimate, fast.estimates[0, :, 1])
    with pytest.raises(ValueError, match=r"cannot be saved.*line"):
        node.save(tmp_path / "node.json")
    assert not list(tmp_path.iterdir())


def test_an_interconnection_is_a_plant_with_its_parts_params():
    def valve(t, x, u, params):
        return params["gains"] @ np.tanh([u[0], 2 * u[0]])

    parts = [
        ct.nlsys(None, valve, inputs="u", outputs="flow", params={"gains": np.ones(2)}, dt=1),
        ct.ss(0.5, 1, 1, 0, dt=1, inputs="flow", outputs="y"),
    ]
    plant = ct.interconnect(parts, inputs="u", outputs="y")
    model = dae.SourceModel(plant, uncertainty={"gains": [0.5, 0]}, process_noise=0, initial_std=0)
    t, u = np.arange(6), np.ones(6)
    y = ct.input_output_response(plant, t, u, params={"gains": np.array([1.2, 1])}).outputs
    response = dae.network_response(alone(model, 1e-6), t, u, measurements=y)
    assert_allclose(response.coefficient("gains[0]")[0, -1], 0.4, atol=1e-4)


@pytest.fixture
def short_run():
    keywords = {"source": robot(), "initial_source": [4, 2, 1], "seed": 0}
    return dae.network_response(robot_network(), range(4), {"speed": 0.5, "turn": 0.2}, **keywords)


def test_nodes_pickles_and_files_go_on_as_the_simulator(short_run, tmp_path):
    net = pickle.loads(pickle.dumps(short_run.net))
    nodes = [dae.SensorNode(net, i) for i in range(2)]
    for k in range(3):
        messages = dict(enumerate(node.message for node in nodes))
        for i, node in enumerate(nodes):
            node.step(messages, [0.5, 0.2], short_run.measurements[i][:, k])
            node.save(tmp_path / "node.json")
            nodes[i] = dae.SensorNode.load(tmp_path / "node.json")
    assert_array_equal([node.estimate for node in nodes], short_run.estimates[..., 3])
    assert_allclose([node.output_std for node in nodes], short_run.output_std[..., 3])
    assert_allclose(nodes[0].outputs, ranges(0, nodes[0].estimate, None, None))
    assert json.loads(describe(nodes[0], 3))["outputs"]["c"] == nodes[0].outputs[2]


@pytest.mark.slow
def test_the_outputs_error_bars_compile(short_run, monkeypatch):
    expected = short_run.output_std
    fresh = Program(outputs.output_variances, None, None)
    monkeypatch.setenv("CTRL_DAE_COMPILE", "1")
    monkeypatch.setattr(outputs, "program", lambda *_, **__: fresh)
    del short_run.output_std
    assert_array_equal(short_run.output_std, expected)
    assert fresh.compiled


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: saved["model"]["update"]["code"][0].__setitem__(1, 4000),
        lambda saved: saved["model"]["outputs"]["results"].pop(),
        lambda saved: saved["model"]["update"]["results"].append(0),
        lambda saved: saved["model"]["uncertainty"].clear(),
        lambda saved: saved["model"].pop("initial_std"),
        lambda saved: saved["model"].__setitem__("outputs", "import os"),
        lambda saved: saved["facts"]["channel_index"][0].__setitem__(1, 3),
    ],
)
def test_a_damaged_trace_is_refused(damage, tmp_path):
    path = tmp_path / "node.json"
    dae.SensorNode(robot_network(), 0).save(path)
    saved = json.loads(path.read_text())
    damage(saved)
    path.write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="is damaged"):
        dae.SensorNode.load(path)


def test_a_network_block_is_the_simulator():
    net, t = robot_network(process_noise=0), np.arange(4)
    block = dae.create_network_iosystem(net, robot(), named=True)
    start = block.initial_state(source=[4, 2, 1])
    inputs = np.outer(np.r_[0.5, 0.2, np.zeros(block.ninputs - 2)], np.ones(4))
    ours = block.extract_response(ct.input_output_response(block, t, inputs, start))
    assert_allclose(ours.measurements[1][0], np.hypot(*(ours.source_state[:2].T - ANCHORS[2]).T))
    replayed = dae.network_response(net, t, inputs[:2], measurements=ours.measurements)
    assert_array_equal(ours.estimates, replayed.estimates)


@pytest.mark.parametrize("dt", [1, 0])
def test_a_campaign_draws_the_params(dt):
    def update(t, x, u, params):
        return params["gain"] * u[1] + u[0] - np.tanh(x)

    names = {"states": 1, "inputs": ["load", "u"], "outputs": "y"}
    plant = ct.nlsys(update, lambda t, x, u, p: np.sinh(x), **names, params={"gain": 2}, dt=dt)
    stated = {"uncertainty": {"gain": 0.5}, "unknown_inputs": {"load": 1e-6}, "initial_std": 0.1}
    model = dae.SourceModel(plant, **stated)
    net = alone(model if dt else model.sample(1), 1e-4)
    result = dae.monte_carlo(net, range(6), 0.3, runs=4)
    assert result.errors.max() < 0.05
    sources = [result.case(seed)["source"] for seed in result.seeds]
    gains = [source.dynamics(0, [0], [0, 1]).item() for source in sources]
    assert 1.5 <= min(gains) < max(gains) <= 2.5
    assert_allclose(sources[0].dynamics(0, [1], [3, 0]), 3 - np.tanh(1))
    assert not dae.monte_carlo(net, range(6), 0.3, runs=1, sampler=lambda rng: plant).diverged


def test_results_have_tables_and_plots_but_no_matrices(short_run):
    assert {"heading", "a", "yhat_1[a]"} <= {*short_run.to_pandas()}
    assert np.isfinite(short_run.compare()["error"]).all()
    for kind in ("estimates", "outputs", "parameters"):
        assert short_run.plot(kind).axes.size
    with pytest.raises(ValueError, match="coefficients"):
        short_run.parameters  # noqa: B018
    with pytest.raises(AttributeError, match=r"control\.linearize"):
        short_run.net.model.A  # noqa: B018
    with pytest.raises(ValueError, match="differ in what they read"):
        sensors = {0: dae.Sensor("a"), 1: dae.Sensor("b")}
        net = dae.ObserverNetwork(short_run.net.graph, short_run.net.model, sensors=sensors)
        dae.network_response(net, range(2), np.ones((2, 2)), measurements=[1, 1])


@pytest.mark.parametrize(
    "ask",
    [
        dae.certify,
        dae.tracking_bounds,
        dae.causal_limit,
        lambda net: dae.ObserverNetwork(net.graph, net.model, dae.CooperativeLaw()),
        lambda net: dae.ObserverNetwork(net.graph, net.model, dae.ForecastLaw()),
        lambda net: dae.design_observer(net.graph, net.model),
    ],
)
def test_what_needs_matrices_says_how_to_linearise(ask):
    with pytest.raises(ValueError, match=r"nonlinear.*control\.linearize"):
        ask(robot_network())


def test_the_remedy_works():
    net = robot_network()
    tangent = ct.linearize(robot(), [4, 2, 1], [0.5, 0], copy_names=True)
    model = dae.SourceModel(tangent, uncertainty={}, process_noise=1e-4)
    sensors = {0: dae.Sensor(["a", "b"], 0.01), 1: dae.Sensor("c", 0.01)}
    assert dae.certify(dae.ObserverNetwork(net.graph, model, sensors=sensors)).status == "certified"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dae.SourceModel(robot()), "needs initial_std.*'x', 'y', 'heading'"),
        (lambda: robot_network(initial_std={"x": 1, "y": 1}), "none for 'heading'"),
        (lambda: robot_network(uncertainty={"mass": 1}), "'mass'.*choose from 'wheel'"),
        (lambda: robot_network(uncertainty={"wheel": -1}), "cannot be negative"),
        (lambda: robot_network(uncertainty={"wheel": np.eye(3)}), "a radius about the param"),
        (lambda: robot_network(a_bound=0.1), "uncertain params"),
        (lambda: robot_network(dt=2), "dt comes from the plant"),
        (lambda: scalar(lambda t, x, u, p: [x[0], 1]), "returns 2 values"),
        (lambda: scalar(lambda t, x, u, p: p["typo"]), "fails at initial_state.*typo"),
        (lambda: alone(scalar(lambda t, x, u, p: x, dt=0)), r"pass model\.sample\(dt\)$"),
        (lambda: dae.SourceModel(ct.nlsys(drive, ranges, states=3)), "give control.nlsys outputs="),
    ],
)
def test_bad_descriptions(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
@pytest.mark.parametrize(("load", "target"), [(ranging.plaza, 0.37), (ranging.labyrinth, 0.095)])
def test_measured_runs_at_every_node(data, load, target):
    run = load(data)
    assert max(map(run.error, benchmark.estimates(benchmark.ring(run), run))) < target


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:nodes .* rejected")
@pytest.mark.parametrize("load", [ranging.plaza, ranging.labyrinth, ranging.uwb_trolley])
@pytest.mark.parametrize(("share", "biases"), [(1, True), (0.25, True), (1, False)])
def test_the_gate_does_no_harm_on_measured_runs(data, load, share, biases):
    run = load(data)
    run = run._replace(noise=share * run.noise, bias=biases * run.bias)
    nets = (benchmark.ring(run, 1, gate=gate) for gate in (5, None))
    ours, plain = (run.error(benchmark.estimates(net, run)[0]) for net in nets)
    assert ours < 1.1 * plain


@pytest.mark.slow
def test_a_block_under_dry_friction_is_simulated_and_followed_through_its_stop():
    block = ct.nlsys(lambda t, x, u, params: [x[1], -2 * np.sign(x[1])], states=2, inputs=0)
    known = {"process_noise": [0, 1e-4], "initial_state": [0, 1], "initial_std": 0.1}
    model = dae.SourceModel(block, **known).sample(0.1)
    net = dae.ObserverNetwork(dae.path_graph(2), model, sensors=dae.Sensor([1, 0], 1e-4))
    dae.SensorNode(net, 1).compile()
    run = dae.network_response(net, 0.1 * np.arange(20), source=block, seed=0)
    assert_allclose(run.source_state[0, 6:], 0.25, atol=0.01)
    assert abs(run.tracking_error[:, 0, 8:]).max() < 0.03


def test_a_range_and_a_bearing_are_used_from_a_start_on_their_sensor():
    def radar(t, x, u, params):
        return [np.hypot(x[0] - 3, x[1] - 4), np.arctan2(x[1] - 4, x[0] - 3)]

    plant = ct.nlsys(lambda t, x, u, params: x, radar, states=2, inputs=0, outputs=["r", "b"], dt=1)
    known = {"initial_state": [3, 4], "initial_std": 50, "angles": ["b"], "process_noise": 1e-3}
    sensor = dae.Sensor(["r", "b"], [0.09, 1e-4])
    net = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel(plant, **known), sensors=sensor)
    y = np.tile(np.c_[radar(0, [-20, 10], 0, 0)], 40)
    assert_allclose(
        dae.network_response(net, range(40), measurements=y).estimates[0, :, -1],
        [-20, 10],
        atol=0.5,
    )


def test_a_state_that_is_normalised_converges_from_a_wide_prior():
    def read(t, q, u, params):
        return [q[0] ** 2 - q[1] ** 2, 2 * q[0] * q[1]]

    plant = ct.nlsys(
        lambda t, q, u, p: q / np.linalg.norm(q), read, states=2, inputs=0, outputs=["c", "s"], dt=1
    )
    model = dae.SourceModel(plant, process_noise=1e-6, initial_state=[1, 0], initial_std=2)
    net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(["c", "s"], 1e-3))
    run = dae.network_response(net, range(80), measurements=np.tile([[0.0], [1.0]], 80))
    assert_allclose(run.outputs[0, :, -1], [0, 1], atol=0.05)


def test_a_plant_may_move_although_all_its_signals_are_zero():
    plant = ct.nlsys(lambda t, x, u, params: x + np.array([0, 1]), states=2, inputs=0, dt=1)
    model = dae.SourceModel(plant, process_noise=1e-6, initial_std=0.1)
    net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor([1, 0], 1))
    assert dae.network_response(net, range(4), measurements=np.zeros(4)).estimates[0, 1, -1] == 3


def test_times_that_nodes_cannot_share_are_refused_under_dt_true():
    plant = ct.nlsys(lambda t, x, u, params: x / 2 + np.sin(t), states=1, inputs=0, dt=True)
    model = dae.SourceModel(plant, process_noise=1, initial_std=1)
    net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(1, 1))
    with pytest.raises(ValueError, match=r"dt=True.* 0\.1 apart"):
        dae.network_response(net, [0, 0.1], source=plant)


def test_a_source_without_a_timebase_is_continuous_and_a_saturating_output_is_no_state():
    plant = ct.nlsys(
        lambda t, x, u, p: -x,
        lambda t, x, u, p: np.clip(x, -9, 9),
        states=1,
        inputs=0,
        outputs=1,
        dt=None,
    )
    net = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel(-1, a_bound=0.1).sample(0.5))
    system = dae.create_network_iosystem(net, plant)
    t = 0.5 * np.arange(5)
    y = ct.input_output_response(system, t, 0, system.initial_state([20.0])).y[0]
    assert_allclose(y, np.minimum(20 * np.exp(-t), 9), rtol=1e-6)
