"""Inputs that only some nodes know, that come late, or that are missing."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae

SPRING = dae.SourceModel(
    [[0, 1], [-1, -0.4]], [[0], [1]], uncertainty={}, process_noise=[0, 0.02]
).sample(0.05)
ENDS = {0: dae.Sensor([1, 0], 0.05**2), 3: dae.Sensor([1, 0], 0.1**2)}


def network(model, radios, sensors, **keywords):
    graph = dae.SensorGraph.from_sensors(radios, sensors)
    return dae.ObserverNetwork(graph, model, sensors=sensors, **keywords)


def simulate(net, u, **keywords):
    model = net.model
    source = dae.create_source_iosystem(model.A, model.B, model.dt)
    time = model.dt * np.arange(np.shape(u)[-1])
    return dae.network_response(net, time, u, source=source, seed=0, **keywords)


def zigzag(length):
    """An input that changes direction at every sample, so that a node holds its last value."""
    return (-1.0) ** np.arange(length) * np.random.default_rng(0).uniform(1, 2, length)


def step_nodes(net, response, given):
    """Step live nodes on a response's readings. `given(label, k)` is a node's u."""
    nodes = {label: dae.SensorNode(net, label) for label in net.graph.nodes}
    rows = []
    for k in range(len(response.time)):
        rows.append([(node.estimate, node.std) for node in nodes.values()])
        air = {label: node.message for label, node in nodes.items()}
        for label, node in nodes.items():
            y = response.measurements[label][:, k] if node.hears_source else None
            node.step(air, given(label, k), y)
    estimates, std = np.transpose(rows, (2, 1, 3, 0))
    return nodes, estimates, std


@pytest.mark.parametrize("faulty", [False, True])
def test_an_input_comes_as_late_as_the_quickest_route_makes_it(faulty):
    """The state is the last input, so each estimate shows the newest value that its node has."""
    length = 24
    radios = nx.cycle_graph(6)
    links = list(radios.to_directed().edges)
    rng = np.random.default_rng(1)
    delays = {link: int(faulty * rng.integers(3)) for link in links}
    lost = {(*link, k) for link in links for k in range(length) if faulty and rng.random() < 0.3}
    newest = np.full((length, 6), -1)
    for k in range(length):
        newest[k] = newest[max(k - 1, 0)]
        for (sender, hearer), delay in delays.items():
            if k > delay and (sender, hearer, k) not in lost:
                newest[k, hearer] = max(newest[k, hearer], newest[k - 1 - delay, sender])
        newest[k, 2] = k
    assert faulty or newest[10].tolist() == [8, 9, 10, 9, 8, 7]

    u = zigzag(length)
    model = dae.SourceModel(0, 1, dt=1, uncertainty={}, process_noise=1)
    net = network(model, radios, {0: dae.Sensor(1, 1)}, inputs_at=2)
    outages = [(sender, hearer, k, k + 1) for sender, hearer, k in lost]
    response = simulate(net, u, link_delays=delays, link_outages=outages)
    assert_allclose(response.estimates[:, 0, 1:], np.append(u, 0)[newest[:-1].T], atol=1e-12)


def test_a_late_input_takes_the_place_of_the_value_that_was_held():
    model = dae.SourceModel(0.9, 1, dt=1, uncertainty={}, process_noise=0, initial_std=0)
    net = network(model, nx.path_graph(4, nx.DiGraph), {0: dae.Sensor(1, 1)}, inputs_at=0)
    u = zigzag(16)
    response = simulate(net, u)
    x = response.source_state[0]
    for j in range(4):
        held = 0.9**j * x[1 : 16 - j] + sum(0.9**i for i in range(j)) * u[: 15 - j]
        assert_allclose(response.estimates[j, 0, 8:], held[-8:], atol=1e-6)


def test_a_smooth_input_is_extrapolated_but_a_step_in_it_is_not():
    model = dae.SourceModel(0, 1, dt=1, uncertainty={}, process_noise=1)
    net = network(model, nx.path_graph(3), {0: dae.Sensor(1, 1)}, inputs_at=0)
    u = np.arange(30.0) + 3 * (np.arange(30) >= 25)
    estimates = simulate(net, u).estimates[2, 0, 1:]
    assert_allclose(estimates[8:25], u[8:25])
    assert estimates[27] == pytest.approx(u[25])


@pytest.mark.parametrize("degree", [2, 4, 7])
def test_a_polynomial_input_is_continued_exactly(degree):
    model = dae.SourceModel(0, 1, dt=1, uncertainty={}, process_noise=1)
    net = network(model, nx.path_graph(4, nx.DiGraph), {0: dae.Sensor(1, 1)}, inputs_at=0)
    u = (np.arange(24) / 8 - 1) ** degree
    assert_allclose(simulate(net, u).estimates[3, 0, 17:], u[16:-1], rtol=1e-9)


def test_each_input_may_have_its_own_node_and_live_nodes_need_only_theirs():
    model = dae.SourceModel(0.9, [[1, 2]], dt=1, uncertainty={}, process_noise=0.1)
    net = network(model, nx.path_graph(3), {1: dae.Sensor(1, 1)}, inputs_at={"u[0]": 0, "u[1]": 2})
    u = np.random.default_rng(0).normal(size=(2, 12))
    response = simulate(net, u)
    given = {0: lambda k: [u[0, k], 1e200], 1: lambda k: None, 2: lambda k: {"u[1]": u[1, k]}}
    _, estimates, std = step_nodes(net, response, lambda label, k: given[label](k))
    assert_allclose(estimates, response.estimates, atol=1e-12)
    assert_allclose(std, response.std)
    with pytest.raises(ValueError, match="or NaN for one that is missing"):
        dae.SensorNode(net, 0).step({})
    assert dae.create_observer_iosystem(net, 2).input_labels[:2] == ["u[1]", "xhat_1[0]"]


def test_a_replay_allows_for_inputs_that_nobody_logged():
    net = network(SPRING, nx.path_graph(2), {0: ENDS[0]})
    u = 5 * zigzag(30)
    whole = simulate(net, u)
    u[20:25] = np.nan
    readings = whole.measurements
    gapped = dae.network_response(
        net, whole.time, u, measurements=readings, truth=whole.source_state
    )
    assert_array_equal(gapped.estimates[..., :21], whole.estimates[..., :21])
    assert (gapped.std[:, 1, 21:] > 2 * whole.std[:, 1, 21:]).all()
    assert (abs(gapped.tracking_error) < 2 * gapped.std)[..., 21:].all()
    assert np.isfinite([gapped.outputs, gapped.output_std]).all()
    with pytest.raises(ValueError, match=r"inputs\[20\] is nan"):
        simulate(net, u)
    with pytest.raises(ValueError, match="inputs holds NaN"):
        dae.smooth(net, whole.time, u, measurements=readings)


@pytest.mark.parametrize(
    "law", [dae.CooperativeLaw(), dae.ForecastLaw(), dae.NormalizedGradientLaw()]
)
def test_the_other_laws_need_every_input_at_every_node(law):
    model = dae.SourceModel(0.9, 1, 0.1, 0.1, dt=1)
    with pytest.raises(ValueError, match=r"inputs_at needs .* use KalmanLaw"):
        dae.ObserverNetwork(dae.path_graph(2), model, law, inputs_at=1)
    net = dae.ObserverNetwork(dae.path_graph(2), model, law)
    with pytest.raises(ValueError, match=r"inputs\[1\] is nan"):
        dae.network_response(net, [0, 1], [0, np.nan], measurements=[0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("inputs_at", [0, 9])
def test_smooth_inputs_cost_little_and_steps_are_covered(inputs_at):
    nets = [network(SPRING, nx.path_graph(10), ENDS, inputs_at=at) for at in (inputs_at, None)]
    k = np.arange(1500)
    faults = {"packet_loss": 0.1}
    late, prompt = (simulate(net, 2 * np.sin(k / 30), **faults).tracking_error for net in nets)
    assert (late[..., 50:].std(axis=-1) < 1.2 * prompt[..., 50:].std(axis=-1)).all()
    steps = np.repeat(np.random.default_rng(0).uniform(-5, 5, 50), 30)
    response = simulate(nets[0], steps, **faults)
    assert (np.mean(abs(response.tracking_error) < 1.96 * response.std, axis=-1) > 0.9).all()


@pytest.mark.slow
def test_a_sine_costs_nothing_forty_links_from_the_node_that_knows_it():
    nets = [network(SPRING, nx.path_graph(41), {0: ENDS[0]}, inputs_at=at) for at in (40, None)]
    u = 20 * np.sin(np.arange(600) / 30)
    late, prompt = (simulate(net, u).tracking_error[..., 200:].std(axis=-1) for net in nets)
    assert (late < 1.05 * prompt).all()


@pytest.mark.slow
def test_rare_steps_are_covered_forty_links_from_the_node_that_knows_them():
    net = network(SPRING, nx.path_graph(41), {0: ENDS[0]}, inputs_at=40)
    response = simulate(net, np.repeat([5.0, -5.0] * 3, 270))
    covered = abs(response.tracking_error) < 1.96 * response.std
    assert (covered[..., 400:].mean(axis=-1) > 0.9).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rejected")
def test_a_first_step_that_is_long_on_its_way_does_not_shut_the_readings_out():
    errors = []
    for law in (dae.KalmanLaw(), dae.KalmanLaw(gate=None)):
        sensors = {0: dae.Sensor(np.eye(2), 0.01**2)}
        net = network(SPRING, nx.path_graph(41), sensors, law=law, inputs_at=40)
        errors.append(simulate(net, 100.0 * (np.arange(400) > 300)).tracking_error[0, :, 315:340])
    ours, plain = abs(np.array(errors)).max(axis=-1)
    assert (ours < 2 * plain).all()


@pytest.mark.slow
def test_a_relay_that_lacks_the_input_spoils_no_node():
    net = network(SPRING, nx.path_graph(4), ENDS)
    u = np.repeat(np.random.default_rng(0).choice([-2.0, 2.0], 30), 20)
    response = simulate(net, u)
    _, estimates, std = step_nodes(net, response, lambda i, k: np.nan if i == 1 else u[k])
    covered = abs(estimates - response.source_state) < 1.96 * std
    assert (covered.mean(axis=(1, 2)) > 0.9).all()
    assert_allclose(std[3, :, 100:], response.std[3, :, 100:], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("wild", [65535.0, 3.4e38])
def test_one_wild_input_at_a_relay_leaves_the_coefficients_alone(wild):
    stiffness = {"stiffness": [[0, 0], [-0.3, 0]]}
    model = dae.SourceModel(
        [[0, 1], [-1, -0.4]], [[0], [1]], uncertainty=stiffness, process_noise=[0, 0.02]
    )
    net = network(model.sample(0.05), nx.path_graph(3), {0: ENDS[0]})
    u = np.repeat(np.random.default_rng(0).choice([-2.0, 2.0], 20), 20)
    response = simulate(net, u)
    nodes, _, _ = step_nodes(net, response, lambda i, k: wild if (i, k) == (1, 300) else u[k])
    learnt = [node.coefficients for node in nodes.values()]
    assert_allclose(learnt, response.coefficients[..., -1], atol=0.05)


def test_a_node_allows_for_an_input_that_it_has_not_yet_heard():
    start = {"initial_state": 2, "initial_std": 0.2}
    model = dae.SourceModel(0.95, 1, dt=1, uncertainty={}, process_noise=1e-6, **start)
    net = dae.ObserverNetwork(
        dae.SensorGraph.from_sensors(nx.path_graph(5), {0: dae.Sensor(1, 4e-4)}), model, inputs_at=4
    )
    source = dae.create_source_iosystem(0.95, 1, dt=1)
    response = dae.network_response(net, range(10), 0.1, source=source, seed=0)
    assert abs(response.tracking_error / response.std).max() < 3
