"""Networks in python-control's loops: plants with their own signals, the estimator, and losses."""

import pickle

import control as ct
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import stock

import ctrl_dae as dae

pytestmark = pytest.mark.slow

DT = 0.1
FAULTS = {
    "packet_loss": 0.2,
    "link_outages": [(0, 1, 5.3, 5.8)],
    "node_outages": [(2, 6.0, 6.5)],
    "seed": 3,
}
DELAYS = {"link_delays": {(0, 1): 2, (1, 0): 1, (1, 2): 3}}


def network(model, sensors, radios=None, law=None, **keywords):
    graph = dae.SensorGraph.from_sensors(radios or nx.path_graph(3), sensors)
    return dae.ObserverNetwork(graph, model, law, sensors=sensors, **keywords)


def cart():
    """A continuous plant with feedthrough, whose unknown input comes before the known one."""
    return ct.ss(
        [[0, 1], [-1, -0.5]],
        [[0, 0], [-1, 2]],
        [[1, 0], [-1, -0.5]],
        [[0, 0], [-1, 2]],
        states=["place", "speed"],
        inputs=["wind", "force"],
        outputs=["place", "jolt"],
    )


def cart_network(**keywords):
    """Two sensors read one output, and one reads a state that is no output."""
    model = dae.SourceModel(
        cart(), uncertainty={}, unknown_inputs={"wind": 0.01}, initial_state=[1, -1], initial_std=1
    )
    sensors = {0: dae.Sensor(["place", "jolt"], 0.01), 2: dae.Sensor("place", 0.04)}
    return network(model.sample(DT), sensors | keywords.pop("sensors", {}), **keywords)


def bicycle(t, x, u, params):
    speed, steering = u
    turning = speed * np.tan(steering) / params["wheelbase"]
    return np.array([speed * np.cos(x[2]), speed * np.sin(x[2]), turning])


def vehicle():
    names = {"states": ["x", "y", "theta"], "inputs": ["v", "delta"], "outputs": ["x", "y"]}
    return ct.nlsys(bicycle, lambda t, x, u, params: x[:2], params={"wheelbase": 3.0}, **names)


def longitudinal(t, x, u, params):
    throttle, slope = u
    mass = params["mass"]
    torque = 190 * (1 - 0.4 * (12 * x[0] / 420 - 1) ** 2)
    resistance = mass * 9.8 * (0.01 + np.sin(slope)) + 0.5 * x[0] ** 2
    return np.array([12 * torque * throttle - resistance]) / mass


def car():
    names = {"states": "v", "inputs": ["throttle", "slope"], "outputs": "speed"}
    return ct.nlsys(longitudinal, None, params={"mass": 1600.0}, **names)


@pytest.mark.parametrize("inputs_at", [None, 1])
def test_in_open_loop_a_lossy_diagram_equals_the_simulator(inputs_at):
    net = cart_network(inputs_at=inputs_at, sensors={1: dae.Sensor("speed", 0.1, bias=0.2)})
    time = 5 + DT * np.arange(25)
    force = np.sin(time)
    wind = np.cos(time)
    keywords = FAULTS | DELAYS
    expected = dae.network_response(net, time, force, source=cart(), disturbance=wind, **keywords)
    exact = np.vstack([expected.source_state, cart().C[1:] @ expected.source_state])
    exact[2] += 2 * force - wind
    readings = np.vstack(list(expected.measurements.values()))

    system = dae.create_network_iosystem(net, cart(), named=True, std_outputs=[1], **keywords)
    assert system.input_labels == ["force", "wind", "v_0[0]", "v_0[1]", "v_1[0]", "v_2[0]"]
    errors = readings - exact[[0, 2, 1, 0]]
    result = ct.input_output_response(
        system, time, [force, wind, errors], [1, -1] + [0] * (system.nstates - 2)
    )
    assert_allclose(result.outputs["jolt"], exact[2], atol=1e-12)
    assert_allclose(result.outputs["speed_hat_2"], expected.estimates[2, 1], atol=1e-10)
    assert_allclose(result.outputs["place_std_1"], expected.std[1, 0], atol=1e-10)
    response = system.extract_response(result)
    for name in ("estimates", "std", "filtered", "outputs", "source_state", "relayed"):
        assert_allclose(getattr(response, name), getattr(expected, name), atol=1e-10)

    nodes = dae.create_network_iosystem(net, named=True, **keywords)
    assert nodes.input_labels == ["force", "place_0", "jolt_0", "speed_1", "place_2"]
    result = ct.input_output_response(nodes, time, [force, readings])
    assert_allclose(result.outputs, expected.estimates.reshape(6, -1), atol=1e-10)


@pytest.mark.parametrize("law", [dae.CooperativeLaw(), dae.ForecastLaw()], ids=repr)
def test_the_other_laws_lose_the_same_packets_as_in_the_simulator(law):
    graph = dae.SensorGraph(nx.DiGraph([("s", 0), ("s", 2), (0, 1), (1, 0), (1, 2)]), source="s")
    net = dae.ObserverNetwork(graph, dae.SourceModel.unknown(1, 1, DT), law)
    keywords = FAULTS | (DELAYS if isinstance(law, dae.ForecastLaw) else {})
    time = 5 + DT * np.arange(20)
    u, y = np.sin([3 * time, 2 * time])
    expected = dae.network_response(net, time, u, measurements=y, **keywords).estimates[:, 0]
    system = dae.create_network_iosystem(net, **keywords)
    for version in (system, stock(system)):
        assert_allclose(ct.input_output_response(version, time, [u, y]).y, expected, atol=1e-12)
    estimator = dae.create_estimator_iosystem(net, 1, **keywords)
    result = ct.input_output_response(estimator, time, [y, u])
    assert_allclose(result.y[0], expected[graph.index(1)], atol=1e-12)


def test_a_lossy_diagram_equals_its_blocks_and_survives_copying():
    system = dae.create_network_iosystem(cart_network(inputs_at=1), cart(), **FAULTS, **DELAYS)
    assert system.input_labels[:3] == ["u[0]", "d[0]", "v_0[0]"]
    assert system.output_labels[:3] == ["y[0]", "y[1]", "xhat_0[0]"]
    time = 5 + DT * np.arange(14)
    inputs = np.random.default_rng(0).normal(0, 0.1, (system.ninputs, len(time)))
    expected = ct.input_output_response(system, time, inputs)
    for version in (stock(system), system.copy(), pickle.loads(pickle.dumps(system))):
        result = ct.input_output_response(version, time, inputs)
        assert_allclose(result.x, expected.x, atol=1e-10)
        assert_allclose(result.y, expected.y, atol=1e-10)
    rest = ct.input_output_response(system, time[7:], inputs[:, 7:], expected.x[:, 7])
    assert_array_equal(rest.x, expected.x[:, 7:])


def test_one_node_without_loss_is_python_controls_estimator():
    plant = ct.ss([[1, DT], [-DT, 0.95]], [[0], [DT]], [[1, 0.5]], 0, DT)
    Q = np.array([[0.02, 0.005], [0.005, 0.01]])
    model = dae.SourceModel(plant, uncertainty={}, process_noise=Q, initial_std=[1, 2])
    ours = dae.create_estimator_iosystem(
        network(model, {0: dae.Sensor("y[0]", 0.04)}, nx.path_graph(1)), 0
    )
    disturbed = ct.ss(plant.A, np.c_[plant.B, np.eye(2)], plant.C, 0, DT)
    theirs = ct.create_estimator_iosystem(disturbed, Q, [[0.04]], control_indices=[0])
    assert (ours.input_labels, ours.output_labels) == (theirs.input_labels, theirs.output_labels)
    K = ct.dlqr(plant, np.eye(2), 1)[0]
    time = DT * np.arange(40)
    runs = []
    for estimator, start in ((ours, np.zeros(ours.nstates)), (theirs, [0, 0, 1, 0, 0, 4])):
        _, loop = ct.create_statefbk_iosystem(plant, K, estimator=estimator)
        runs.append(ct.input_output_response(loop, time, [0, 0, np.sin(time)], [1, -1, start]).y)
    assert_allclose(*runs, atol=1e-10)


def test_the_estimator_takes_a_plant_with_feedthrough_and_starts_at_the_models_prior():
    net = cart_network()
    estimator = dae.create_estimator_iosystem(net, 1, **FAULTS)
    assert estimator.input_labels == ["place", "jolt", "force"]
    assert estimator.output_labels == ["place_hat", "speed_hat"]
    plant = cart().sample(DT)
    K = ct.dlqr(net.model.A, net.model.B, np.eye(2), 1)[0]
    _, loop = ct.create_statefbk_iosystem(plant, K, estimator=estimator, control_indices=["force"])
    time = DT * np.arange(20)
    result = ct.input_output_response(loop, time, 0, [1.5, -1, np.zeros(estimator.nstates)])
    place, jolt, force = result.y[:3]
    assert_allclose(force[0], -K[0] @ [1, -1])
    readings = {0: [place, jolt], 2: place}
    replay = dae.network_response(net, time, force, measurements=readings, **FAULTS)
    assert_allclose(force, -K[0] @ replay.estimates[1], atol=1e-10)
    copied = pickle.loads(pickle.dumps(estimator))
    assert_allclose(copied.extract_response(result, loop).std, replay.std, atol=1e-10)


def test_a_continuous_network_is_the_estimator_of_a_continuous_plant():
    plant = ct.ss([[0, 1], [2, 0]], [[0], [1]], np.eye(2), 0, outputs=["angle", "rate"])
    net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(plant, a_bound=0.1, b_bound=0))
    estimator = dae.create_estimator_iosystem(net, 2)
    _, loop = ct.create_statefbk_iosystem(
        plant, ct.lqr(plant, np.eye(2), 1)[0], estimator=estimator
    )
    result = ct.input_output_response(
        loop, np.linspace(0, 8, 9), 0, [1, 0, estimator.initial_state()]
    )
    assert abs(result.outputs["angle"][-1]) < 1e-2
    with pytest.raises(ValueError, match="only a local law in discrete time"):
        dae.create_estimator_iosystem(net, 2, packet_loss=0.1)


def test_a_sensor_given_as_a_matrix_is_fed_from_the_outputs_if_they_give_it():
    plant = ct.ss(0.9 * np.eye(3), [[1], [0], [1]], [[1e6, 0, 0], [0, 1e-6, 0]], [[2], [0]], 1)
    model = dae.SourceModel(plant, uncertainty={}, process_noise=1)
    net = network(model, {0: dae.Sensor([1, -1, 0], 1)})
    estimator = dae.create_estimator_iosystem(net, 0)
    x = np.array([[3.0, 2], [1, 5], [0, 0]])
    u = np.array([[1.0, -1]])
    result = ct.input_output_response(estimator, np.arange(2), np.r_[plant.C @ x + plant.D @ u, u])
    assert_allclose(estimator.extract_response(result).measurements[0], [[2, -3]])
    with pytest.raises(ValueError, match=r"reads 'x\[2\]', which the plant's outputs"):
        dae.create_estimator_iosystem(network(model, {0: dae.Sensor([0, 0, 1], 1)}), 0)


def test_vehicle_steering_changes_lane_over_a_lossy_network():
    plant = ct.linearize(vehicle(), [0, 0, 0], [10, 0], copy_names=True).sample(DT)
    model = dae.SourceModel(plant, uncertainty={}, process_noise=[1e-4, 1e-4, 1e-6], initial_std=1)
    sensors = {0: dae.Sensor("x", 0.01), 1: dae.Sensor("y", 0.01), 3: dae.Sensor("y", 0.04)}
    net = network(model, sensors, nx.cycle_graph(5), inputs_at=4)
    estimator = dae.create_estimator_iosystem(
        net, 4, noise_inputs=True, packet_loss=0.2, link_delays=1, seed=0
    )
    K = ct.dlqr(plant, np.eye(3), np.diag([1, 100]))[0]
    _, loop = ct.create_statefbk_iosystem(plant, K, estimator=estimator)
    assert sorted(loop.input_labels[5:]) == ["v_0[0]", "v_1[0]", "v_3[0]"]
    time = DT * np.arange(120)
    noise = np.random.default_rng(0).normal(0, 0.1, (3, len(time)))
    start = [0.5, -0.5, 0, estimator.initial_state()]
    result = ct.input_output_response(loop, time, [0, 3.5 * (time > 3), 0, 0, 0, noise], start)
    assert_allclose(result.outputs["y"][70:], 3.5, atol=0.25)
    response = estimator.extract_response(result, loop)
    assert np.mean(abs(response.estimates - result.x[:3]) < 2 * response.std) > 0.9


def test_cruise_control_holds_its_speed_on_a_hill_despite_loss_and_a_biased_sensor():
    cruising = ct.find_operating_point(car(), [20], [0.2, 0], [20], iu=[1], iy=[0])
    plant = ct.linearize(car(), cruising, copy_names=True)
    model = dae.SourceModel(plant, uncertainty={}, unknown_inputs={"slope": 1e-4}).sample(0.25)
    sensors = {0: dae.Sensor("speed", 0.05**2), 2: dae.Sensor("speed", 0.02**2, bias=1.0)}
    net = network(model, sensors)
    estimator = dae.create_estimator_iosystem(net, 1, noise_inputs=True, packet_loss=0.2, seed=0)
    K = ct.dlqr(model.A, model.B, np.diag([1, 0.02]), 2, integral_action=np.eye(1))[0]
    _, loop = ct.create_statefbk_iosystem(
        plant.sample(0.25),
        K,
        estimator=estimator,
        integral_action=np.eye(1),
        control_indices=["throttle"],
    )
    time = 0.25 * np.arange(160)
    rng = np.random.default_rng(0)
    signals = {
        "slope": np.radians(4) * np.clip(time - 5, 0, 1),
        "v_0[0]": rng.normal(0, 0.05, len(time)),
        "v_2[0]": rng.normal(0.5, 0.02, len(time)),
    }
    result = ct.input_output_response(loop, time, [signals.get(s, 0) for s in loop.input_labels])
    speed = result.outputs["speed"]
    assert -1.5 < speed.min() < -0.3
    assert abs(speed[-40:].mean()) < 0.03
    response = estimator.extract_response(result, loop)
    assert_allclose(response.unknown_inputs[1, 0, -40:].mean(), np.radians(4), rtol=0.05)
    assert_allclose(response.coefficients[1, 0, -1], 0.5, atol=0.03)


def test_a_nonlinear_plant_keeps_its_output_function_and_its_params():
    plant = ct.nlsys(
        lambda t, x, u, params: 0.5 * x + u,
        lambda t, x, u, params: params["gain"] * np.sin(x) + u,
        params={"gain": 2.0},
        states=1,
        inputs="drive",
        outputs="glow",
        dt=1,
    )
    model = dae.SourceModel(ct.linearize(plant, 0, 0, copy_names=True), uncertainty={})
    system = dae.create_network_iosystem(
        network(model, {0: dae.Sensor("glow", 1)}), plant, named=True
    )
    for gain, params in ((2, None), (3, {"gain": 3.0})):
        result = ct.input_output_response(system, np.arange(4), [1, 0.25], params=params)
        glow = gain * np.sin([0, 1, 1.5, 1.75]) + 1
        assert_allclose(result.outputs["glow"], glow)
        assert_allclose(system.extract_response(result).measurements[0], [glow + 0.25])


def test_a_transfer_function_is_a_source():
    plant = ct.tf(1, [1, 2, 1], inputs="heat", outputs="warmth")
    net = network(dae.SourceModel(plant, uncertainty={}).sample(DT), {0: dae.Sensor("warmth", 1)})
    system = dae.create_network_iosystem(net, plant, named=True)
    time = DT * np.arange(10)
    result = ct.input_output_response(system, time, [1, 0])
    assert_allclose(result.outputs["warmth"], 1 - (1 + time) * np.exp(-time), atol=1e-12)


def test_the_nonlinear_vehicle_changes_lane_in_a_lossy_loop():
    model = dae.SourceModel(
        vehicle(),
        uncertainty={"wheelbase": 0.5},
        process_noise=1e-5,
        initial_state=0,
        initial_std=1,
    )
    sensors = {0: dae.Sensor("x", 0.01), 2: dae.Sensor("y", 0.01)}
    net = network(model.sample(DT), sensors, inputs_at=1)
    system = dae.create_network_iosystem(net, vehicle(), named=True, packet_loss=0.2, seed=0)
    gains = [[10, 0, 0], [0.175, -0.05, -0.7]]
    driver = ct.ss(
        [], [], [], gains, DT, inputs=["go", "y_hat_1", "theta_hat_1"], outputs=["v", "delta"]
    )
    loop = ct.interconnect([system, driver], inplist="go", outlist="y", check_unused=False)
    start = system.initial_state(source={"y": -0.5})
    result = ct.input_output_response(
        loop, DT * np.arange(100), 1, start, params={"wheelbase": 3.3}
    )
    assert_allclose(result.outputs[-10:], 3.5, atol=0.05)
    response = system.extract_response(result, loop)
    heard = np.s_[..., 10:]  # until its first value comes, a node can only guess an input's size
    assert (abs(response.tracking_error) < 2 * response.std)[heard].all()
    assert_allclose(response.coefficients[:, 0, -1], 0.6, atol=0.2)


def test_a_nonlinear_network_is_the_estimator_of_a_discrete_nonlinear_plant():
    plant = ct.nlsys(
        lambda t, x, u, params: x + DT * np.array([x[1], 4 * np.sin(x[0]) + u[0]]),
        lambda t, x, u, params: np.sin(x[:1]),
        states=["angle", "rate"],
        inputs="torque",
        outputs="offset",
        dt=DT,
    )
    model = dae.SourceModel(plant, process_noise=1e-5, initial_state=0, initial_std=0.3)
    net = network(model, {0: dae.Sensor("offset", 1e-4)})
    estimator = dae.create_estimator_iosystem(net, 2, packet_loss=0.2, seed=0)
    K = ct.dlqr(ct.linearize(plant, [0, 0], 0), np.eye(2), 1)[0]
    _, loop = ct.create_statefbk_iosystem(plant, K, estimator=estimator)
    result = ct.input_output_response(
        loop, DT * np.arange(70), 0, [0.3, 0, estimator.initial_state()]
    )
    assert abs(result.outputs["offset"][-5:]).max() < 1e-3
