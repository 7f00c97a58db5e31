"""`linear_estimator`, `loop_response` and `place_sensors`, against simulation and brute force."""

import itertools
import warnings

import control as ct
import control.optimal
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae

NAMES = {"states": ["place", "speed"], "inputs": "push", "outputs": ["gps", "wheel"]}
CART = ct.ss([[0, 1], [0, -0.1]], [[0], [1]], np.eye(2), 0, **NAMES)
T = 0.1 * np.arange(40)
K = np.array([[1.0, 1.5]])


def cart(plant=CART, bias=0, law=None, **keywords):
    known = {"uncertainty": {}, "process_noise": [0, 1e-3], "initial_std": 0.1}
    sensors = {0: dae.Sensor("gps", 1e-3), 1: dae.Sensor("wheel", 1e-3, bias=bias)}
    graph = dae.SensorGraph.from_sensors(nx.path_graph(3), sensors)
    return dae.ObserverNetwork(graph, dae.SourceModel(plant, **known).sample(0.1), law, **keywords)


def pendulum(t, x, u, params):
    return [x[1], -np.sin(x[0]) - 0.1 * x[1] + u[0] * np.cos(x[0])]


# linear_estimator


@pytest.mark.slow
@settings(max_examples=30)
@given(seed=st.integers(0, 10**6))
def test_the_linear_estimator_equals_the_settled_simulator(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 4), int(rng.integers(2, 7))
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 1.05) / abs(np.linalg.eigvals(A)).max()
    B, C, D = (rng.normal(size=shape) for shape in [(n, 2), (3, n), (3, 2)])
    units = 10.0 ** rng.integers(-4, 5, (n, 1))
    plant = ct.ss(units * A / units.T, units * B, C / units.T, D, 1, inputs=["u", "w"])
    unknown = {"unknown_inputs": {"w": 0.3}} if seed % 2 else {}
    model = dae.SourceModel(plant, uncertainty={}, process_noise=units[:, 0] ** 2, **unknown)
    pair = dae.Sensor(["y[0]", "y[1]"], [[1, 0.5], [0.5, 2]], wander=(0.5 * (seed % 3 == 0), 3))
    sensors = {0: pair, m - 1: dae.Sensor("y[2]", 0.3)} if seed % 5 else {0: pair}
    radios = nx.compose(nx.cycle_graph(m, nx.DiGraph), nx.gnp_random_graph(m, 0.2, seed, True))
    delays = {link: int(rng.integers(3)) for link in radios.edges}
    node = int(rng.integers(m))
    graph = dae.SensorGraph.from_sensors(radios, sensors)
    law = dae.KalmanLaw(gate=None)
    net = dae.ObserverNetwork(graph, model, law, inputs_at=node if seed % 7 < 2 else None)

    linear = dae.linear_estimator(net, node, link_delays=delays)
    block = dae.create_estimator_iosystem(net, node)
    assert (linear.input_labels, linear.output_labels) == (block.input_labels, block.output_labels)
    k = np.arange(1000)
    signals = rng.normal(size=(linear.ninputs, len(k)))
    readings = {0: signals[:2]} | ({m - 1: signals[2]} if seed % 5 else {})
    u = signals[-model.ninputs :]
    run = dae.network_response(net, k, u, measurements=readings, link_delays=delays)
    gap = ct.forced_response(linear, k, signals, squeeze=False).outputs - run.estimates[node]
    assert np.max(abs(np.asarray(gap) / run.std[node])[:, -50:]) < 1e-4


def test_a_node_with_the_only_sensor_is_the_textbook_predictor():
    plant = CART[0, 0].sample(0.1)
    model = dae.SourceModel(plant, uncertainty={}, process_noise=[1e-4, 1e-2])
    net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor([1, 0], 0.01))
    L = ct.dlqe(plant.A, np.eye(2), plant.C, np.diag([1e-4, 1e-2]), 0.01)[0]
    linear = dae.linear_estimator(net, 1)
    assert_allclose(linear.A, plant.A - L @ plant.C)
    assert_allclose(linear.B, np.hstack([L, plant.B]))


def test_the_loop_has_the_poles_of_its_gain_and_loses_margin_with_each_hop():
    plant = CART.sample(0.1)
    margins = []
    for node, delay in [(1, 0), (2, 0), (2, 3)]:
        estimator = dae.linear_estimator(cart(bias=0.1), node, link_delays=delay)
        poles = ct.create_statefbk_iosystem(plant, K, estimator=estimator)[1].poles()
        assert abs(poles - np.c_[np.linalg.eigvals(plant.A - plant.B @ K)]).min(axis=1).max() < 1e-6
        gain = ct.ss([], [], [], -K, 0.1, inputs=estimator.output_labels, outputs="push")
        controller = ct.interconnect([estimator, gain], inplist=["gps", "wheel"], outlist="push")
        margins.append(ct.disk_margins(-controller * plant, np.logspace(-2, 1.4, 200))[0])
    assert margins == sorted(margins, reverse=True)


def test_a_nonlinear_model_is_linearised_at_the_operating_point():
    def read(t, x, u, params):
        return [np.sin(x[0]), x[1] + u[0] ** 2]

    plant = ct.nlsys(pendulum, read, **NAMES)
    point = ct.find_operating_point(plant, [0.5, 0], [0.5])
    linear = ct.linearize(plant, point, copy_names=True)
    expected = dae.linear_estimator(cart(linear), 2)
    for given_as in (point, (point.states, 0.5)):
        found = dae.linear_estimator(cart(plant), 2, operating_point=given_as)
        assert_allclose(found(1j), expected(1j), rtol=1e-4)


def test_what_cannot_be_exact_is_warned_of_or_refused():
    with pytest.warns(UserWarning, match="is told 'push' late"):
        dae.linear_estimator(cart(inputs_at=0), 2)
    with pytest.warns(UserWarning, match="filters only 1 of the 2 channels"):
        dae.linear_estimator(cart(law=dae.KalmanLaw(channels=1), inputs_at=0), 0)
    with pytest.raises(ValueError, match="only by fusing"):
        dae.linear_estimator(cart(law=dae.KalmanLaw(channels=0)), 2)
    with pytest.raises(ValueError, match="does not settle to a linear filter"):
        dae.linear_estimator(dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel.unknown(1)), 1)
    blind = dae.ObserverNetwork(dae.path_graph(1), cart().model, sensors=dae.Sensor("wheel", 1))
    with pytest.raises(ValueError, match="sees the mode at z = 1, in place"):
        dae.linear_estimator(blind, 1)


@pytest.mark.parametrize("law", [dae.KalmanLaw(), dae.ForecastLaw()])
@pytest.mark.parametrize("create", [dae.create_estimator_iosystem, dae.create_observer_iosystem])
def test_linearising_a_block_points_to_the_linear_estimator(law, create):
    model = dae.SourceModel(0.5, dt=1, uncertainty={}, process_noise=1)
    block = create(dae.ObserverNetwork(dae.path_graph(1), model, law), 1)
    diagram = ct.interconnect([block], inplist=block.input_labels, outlist=block.output_labels)
    with warnings.catch_warnings(action="error"):
        state = ct.input_output_response(diagram, np.arange(3), 1).states[:, -1]
        with pytest.raises(UserWarning, match="linear_estimator"):
            ct.linearize(diagram, state, 0)


# loop_response


def test_a_loop_follows_its_gain_and_its_plant_and_can_be_replayed():
    net = cart(bias=0.1, inputs_at=2)
    links = {"packet_loss": 0.2, "link_delays": 1, "seed": 3}
    goal = np.array([T > 1, 0 * T])
    loop = dae.loop_response(net, {2: K}, T, goal, source=CART, inputs=0.1, **links)
    assert_allclose(loop.inputs, 0.1 - K @ (loop.estimates[2] - goal))
    again = dae.network_response(net, T, loop.inputs, measurements=loop.measurements, **links)
    assert_array_equal(again.estimates, loop.estimates)
    opened = dae.network_response(net, T, loop.inputs, source=CART, **links)
    assert_allclose(opened.source_state, loop.source_state, atol=1e-12)
    assert_allclose(opened.measurements[1], loop.measurements[1], atol=1e-12)


def test_a_nonlinear_loop_draws_what_the_open_loop_draws():
    plant = ct.nlsys(pendulum, None, **NAMES)
    keywords = {"initial_source": [0.2, 0], "seed": 1}
    loop = dae.loop_response(cart(plant), {2: K}, T[:8], **keywords)
    opened = dae.network_response(cart(plant), T[:8], loop.inputs, source=plant, **keywords)
    assert_allclose(opened.estimates, loop.estimates, atol=1e-8)


def test_a_dynamic_controller_equals_the_stock_diagram():
    net = cart()
    pid = ct.tf([3, -5, 2.1], [1, -1, 0], 0.1, inputs="e", outputs="push")
    error = ct.summing_junction(["goal", "-gps"], "e", dt=0.1)
    controller = ct.interconnect([pid, error], inputs=["goal", "gps"], outputs="push")
    loop = dae.loop_response(net, {2: controller}, T, {"goal": 1}, seed=0)
    alone = ct.forced_response(controller, T, [1 + 0 * T, loop.outputs[2, 0]])
    assert_allclose(loop.inputs, alone.outputs)


def test_several_nodes_each_control_a_part_and_one_cancels_an_unknown_input():
    plant = ct.ss(np.eye(2), [[1, 0, 1], [0, 1, 0]], np.eye(2), 0, 1, inputs=["a", "b", "load"])
    model = dae.SourceModel(plant, uncertainty={}, unknown_inputs={"load": 1e-4}, initial_std=1)
    net = dae.ObserverNetwork(dae.path_graph(2), model, sensors=dae.Sensor(np.eye(2), 1e-6))
    first = ct.ss([], [], [], [[-0.5, -1]], inputs=["x[0]", "load"], outputs="a")
    controllers = {1: first, 2: [[0, 0], [0, 0.5]]}
    loop = dae.loop_response(net, controllers, range(30), {"x[1]": 2}, disturbance=0.3, seed=0)
    assert_allclose(loop.source_state[:, -1], [0, 2], atol=0.02)
    assert_allclose(loop.inputs[0], -0.5 * loop.estimates[0, 0] - loop.unknown_inputs[0, 0])


def test_python_controls_own_state_feedback_takes_its_references_as_vectors():
    controller = ct.create_statefbk_iosystem(
        ct.ss(
            cart().model.A,
            cart().model.B,
            np.eye(2),
            0,
            0.1,
            states=NAMES["states"],
            inputs="push",
            outputs=NAMES["states"],
        ),
        K,
    )[0]
    stock = dae.loop_response(cart(), {2: controller}, T, {"xd": [1, 0], "ud": [0]}, seed=0)
    assert_allclose(stock.inputs, dae.loop_response(cart(), {2: K}, T, [1, 0], seed=0).inputs)


@pytest.mark.slow
def test_a_predictive_controller_keeps_its_limits():
    plant = CART.sample(0.1)
    cost = ct.optimal.quadratic_cost(plant, np.eye(2), 0.1)
    limits = [ct.optimal.input_range_constraint(plant, [-0.3], [0.3])]
    mpc = ct.optimal.create_mpc_iosystem(plant, T[:6], cost, limits)
    loop = dae.loop_response(cart(), {2: mpc}, T[:15], initial_source=[1, 0], seed=0)
    assert loop.inputs.min() == pytest.approx(-0.3, abs=1e-4)


@pytest.mark.parametrize(("gain", "what"), [(-2, "growing exponentially"), (-1e30, "diverge")])
def test_an_unstable_loop_is_no_success(gain, what):
    with pytest.raises(dae.SimulationError, match=f"{what}.*the loop is unstable") as caught:
        dae.loop_response(cart(), {2: gain * K}, T, [1, 0], seed=0)
    assert np.isfinite(caught.value.response.estimates).all()


def test_a_late_step_or_a_ramp_is_no_instability():
    for goal in (1e6 * (T > 2), 1e6 * np.maximum(T - 1.5, 0)):
        assert dae.loop_response(cart(), {2: 10 * K}, T, {"place": goal}).source_state[0, -1] > 1e5


def test_the_plot_has_the_references_and_the_commands():
    loop = dae.loop_response(cart(), {2: K}, T[:5], [1, 0], seed=0)
    place, _, push = loop.plot().axes.flat
    assert [line.get_ydata()[0] for line in place.lines if line.get_label() == "reference"] == [1]
    assert_array_equal(push.lines[0].get_ydata(), loop.inputs[0])


@pytest.mark.parametrize(
    ("controller", "keywords", "message"),
    [
        (K.T, {}, r"controllers\[2\] has shape"),
        (ct.tf(1, [1, 1], inputs="gps", outputs="push"), {}, "has dt=0"),
        (ct.tf(1, [1, 0], 0.1, inputs="gps"), {}, r"has the outputs 'y\[0\]'"),
        (ct.tf(1, [1, 0], 0.1, inputs="goal", outputs="push"), {}, "nor in references"),
        (K, {"references": {"plaice": 1}}, "names 'plaice', which no controller takes"),
        (K, {"references": [1, 2, 3]}, "references has shape"),
        (K, {"measurements": 0}, "takes no 'measurements'"),
    ],
)
def test_bad_loops_are_refused(controller, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dae.loop_response(cart(), {2: controller}, T, **keywords)


def test_a_campaign_reports_how_far_its_loops_went_and_which_diverged():
    good = dae.monte_carlo(cart(), T, controllers={2: K}, references=[1, 0], runs=2)
    run = good.replay(good.seeds[1])
    assert_array_equal(good.state_peaks[1], abs(run.source_state).max(axis=1))
    assert_array_equal(good.input_peaks[1], abs(run.inputs).max(axis=1))
    assert not good.diverged.any()
    assert "the peak of each command" in str(good)
    assert dae.monte_carlo(cart(), T, controllers={2: -10 * K}, runs=2).diverged.all()


# causal_limit and place_sensors


def test_a_delay_counts_as_further_links():
    model = dae.SourceModel(1, dt=1, uncertainty={}, process_noise=1)
    net = dae.ObserverNetwork(dae.path_graph(3), model, sensors=dae.Sensor(1, noise=2))
    assert_allclose(dae.causal_limit(net, link_delays=2)[:, 0] ** 2, [2, 5, 8])
    assert_allclose(dae.causal_limit(net, link_delays={(2, 3): 5})[:, 0] ** 2, [2, 3, 9])


def diffusion(seed, size=8, leak=0.05):
    rng = np.random.default_rng(seed)
    radios = nx.connected_watts_strogatz_graph(size, 2, 0.4, seed=seed)
    A = np.eye(size) * (1 - leak) - 0.2 * nx.laplacian_matrix(radios).toarray()
    model = dae.SourceModel(A, dt=1, uncertainty={}, process_noise=rng.uniform(0.1, 2, size))
    noises = rng.uniform(0.05, 1, size) * (np.arange(size) > 0)  # the first is exact
    return radios, model, {i: dae.Sensor(np.eye(size)[i], noises[i]) for i in radios}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_placement_is_that_of_brute_force(seed):
    radios, model, candidates = diffusion(seed, leak=[0.05, 0, -0.02][seed % 3])
    at = [0, 3] if seed % 2 else list(radios)
    weights = np.arange(1, 9)

    def error(nodes):
        graph = dae.SensorGraph.from_sensors(radios, {i: candidates[i] for i in nodes})
        return np.sqrt(
            np.mean(dae.causal_limit(dae.ObserverNetwork(graph, model))[at] ** 2 @ weights)
        )

    best = min(itertools.combinations(radios, 3), key=error)
    placement = dae.place_sensors(radios, model, candidates, 3, at=at, weights=weights)
    assert tuple(placement.sensors) == best
    assert placement.errors[-1] == pytest.approx(error(best), rel=1e-5)


def test_the_default_weights_have_no_units():
    radios, model, candidates = diffusion(0, size=5)
    units = np.array([1e6, 1, 1e-6, 1, 1e3])
    noise = units * model.process_noise * units[:, None]
    scaled = dae.SourceModel(
        units[:, None] * model.A / units, dt=1, uncertainty={}, process_noise=noise
    )
    others = {i: dae.Sensor(sensor.C / units, sensor.noise) for i, sensor in candidates.items()}
    plain = dae.place_sensors(radios, model, candidates, 2)
    assert_allclose(dae.place_sensors(radios, scaled, others, 2).errors, plain.errors, rtol=1e-5)
    assert dae.place_sensors(radios, model, candidates, 5).errors[-1] == pytest.approx(1)


def test_a_placement_sees_every_unstable_mode_or_says_which_it_cannot():
    A = np.diag([1.1, 1.2, 0.5])
    model = dae.SourceModel(A, dt=1, uncertainty={}, process_noise=[1e-6, 0, 100])
    candidates = {i: dae.Sensor(np.eye(3)[i], 1) for i in range(3)}
    placement = dae.place_sensors(nx.path_graph(3), model, candidates, 2)
    assert list(placement.sensors) == [0, 1]
    assert placement.errors[0] == np.inf
    assert placement.plot().axes[0, 1].lines[0].get_xdata().tolist() == [2]
    with pytest.raises(ValueError, match=r"best 1 of .* sees the mode at z = 1\.[12], in x"):
        dae.place_sensors(nx.path_graph(3), model, candidates, 1)
    del candidates[1]
    with pytest.raises(ValueError, match=r"even with all .* at z = 1\.2, in x\[1\]"):
        dae.place_sensors(nx.path_graph(3), model, candidates, 2)


def test_a_placement_reaches_every_node():
    model = dae.SourceModel(0.5, dt=1, uncertainty={}, process_noise=1)
    candidates = {0: dae.Sensor(1, 100), 1: dae.Sensor(1, 0.1)}
    placement = dae.place_sensors(nx.path_graph(2, nx.DiGraph), model, candidates, 1, at=[1])
    assert list(placement.sensors) == [0]
