"""The Kalman law on hard numbers, and on data that break its assumptions."""

from dataclasses import replace

import numpy as np
import pytest
from kalman_runs import coverage, late_rms, replayed, spread_out
from numpy.testing import assert_allclose, assert_array_equal
from plants import PLANTS, chain, ring, sensed

import ctrl_dae as dae

TANKS, TARGET = PLANTS["four tanks"], PLANTS["target"]
#: The states that each sensor reads: one sensor, two that pass readings on, and many that do not.
LAYOUTS = {"one": [[0, 1]], "few": [[0], [1]], "many": [[0], [1]] * 3}


def network(plant, layout="few", model=None, **settings):
    graph, sensors = spread_out(plant, ring(6), *LAYOUTS[layout])
    model = plant.model() if model is None else model
    law = dae.KalmanLaw(channels=0 if layout == "many" else 32, **settings)
    return dae.ObserverNetwork(graph, model, law, sensors=sensors)


def sigmas(response):
    return abs(response.tracking_error) / response.std


@pytest.mark.slow
def test_units_change_nothing():
    T, net, run = np.array([1e6, 1e-6, 1.0, 1e9]), network(TANKS), TANKS.run(300)
    old = TANKS.continuous()
    changes = {name: T[:, None] * dA / T for name, (dA, _) in old.uncertainty.items()}
    model = dae.SourceModel(T[:, None] * old.A / T, T[:, None] * old.B, uncertainty=changes)
    sensors = {node: dae.Sensor(s.C, s.noise * (s.C @ T) ** 2) for node, s in net.sensors.items()}
    model = model.sample(1.0, process_noise=TANKS.Q * T**2)
    scaled = run._replace(x=T[:, None] * run.x, y=T[:, None] * run.y)
    ours, plain = (
        replayed(dae.ObserverNetwork(net.graph, model, sensors=sensors), scaled),
        replayed(net, run),
    )
    assert_allclose(ours.std / T[:, None], plain.std, rtol=1e-3)
    assert (abs(ours.estimates / T[:, None] - plain.estimates) < 1e-3 * plain.std).all()


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("far", [1e3, 1e6])
def test_a_start_far_from_zero_does_not_spoil_the_coefficients(far, layout):
    plant = replace(TANKS, x0=far * np.array(TANKS.x0))
    response = replayed(network(plant, layout), plant.run(1000))
    assert sigmas(response).max() < 5
    assert_allclose(response.coefficients[-1, :, -1], plant.coefficients(), atol=0.05)
    assert not response.rejected.any()


@pytest.mark.slow
@pytest.mark.parametrize("reads", [[[0]], [[0], [1]]])
@pytest.mark.parametrize("x0", [[1e11, 1], [1e13, 10], [0, 1e12]])
def test_a_start_beyond_the_vague_prior_is_a_jump(x0, reads):
    plant = replace(TARGET, x0=x0)
    graph, sensors = spread_out(plant, ring(4), *reads)
    response = replayed(dae.ObserverNetwork(graph, plant.model(), sensors=sensors), plant.run(200))
    assert sigmas(response)[..., 20:].max() < 5
    assert response.std[..., -1].max() < 100


@pytest.mark.slow
def test_wide_spectral_bounds_do_not_keep_an_unread_state_unknown():
    true, k = np.array([[0.7, 0.4], [-0.3, 0.8]]), np.arange(2000)
    for bound in (0.1, 0.3, 1.0):
        model = dae.SourceModel([[0.8, 0.4], [-0.3, 0.7]], [0, 1], bound, 0, 1, process_noise=1e-4)
        net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor([1, 0], 1e-3))
        source = dae.create_source_iosystem(true, [0, 1], dt=1)
        response = dae.network_response(net, k, np.sin(k**2), source=source, seed=0)
        assert late_rms(response.tracking_error)[0, 0] < 0.05, bound


def test_a_held_error_code_is_no_jump_but_a_step_of_a_noiseless_signal_is():
    model = dae.SourceModel(1, dt=1, uncertainty={}, process_noise=1e-4)
    net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(1, 0.01))
    k, noise = np.arange(200), 0.1 * np.random.default_rng(0).normal(size=200)
    held = dae.network_response(net, k, measurements=np.where(abs(k - 100) < 50, -9999, 20 + noise))
    assert abs(held.estimates[..., 1:] - 20).max() < 0.3
    assert held.consistency().verdict.item() == "many rejected"
    step = dae.network_response(net, k, measurements=np.where(k < 100, 20.0, 30.0))
    assert abs(step.estimates[..., 109:] - 30).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("sensor", "process"), [(1e-9, 3e-3), (0, 3e-3), (0.05, 0), (0, 0)])
@pytest.mark.parametrize("exact", [True, False])
def test_noises_may_be_tiny_or_absent(exact, sensor, process, layout):
    plant = replace(TANKS, sensor_std=[sensor] * 4, process_std=[0, 0, process, process])
    model = plant.exact() if exact else plant.model()
    response = replayed(network(plant, layout, model), plant.run(1000))
    assert sigmas(response)[..., 100:].max() < 6
    assert late_rms(response.tracking_error).max() < max(sensor / 4, 5 * process, 1e-4)


def test_a_channel_that_only_repeats_another_with_its_noise_adds_nothing():
    run, model = TARGET.run(200), TARGET.model()
    once, twice = (
        dae.network_response(
            dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(g * [1, 0], g @ g.T)),
            run.t,
            measurements=g * run.y[0],
        )
        for g in (np.array([[1.0]]), np.array([[1.0], [0.3]]))
    )
    assert_allclose(twice.estimates, once.estimates, atol=1e-6)
    assert not twice.rejected.any()


@pytest.mark.slow
def test_a_million_steps_stay_honest():
    plant, k = PLANTS["oscillator"], np.arange(10**6)
    net = dae.ObserverNetwork(sensed(ring(2)), plant.model(), sensors=dae.Sensor(np.eye(2), 1e-4))
    source, t = dae.create_source_iosystem(plant.exact().A, dt=plant.dt), plant.dt * k
    response = dae.network_response(
        net, t, source=source, initial_source=[1, 0], seed=0, record_times=t[::200]
    )
    assert 0.93 < coverage(response) < 0.98
    assert response.std[..., 50:].max() < 0.003


@pytest.mark.slow
@pytest.mark.parametrize("pole", [1.0, 1.25])
def test_a_blind_node_harms_neither_what_it_sees_nor_those_that_hear_it(pole):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    model = dae.SourceModel(
        turn.T @ np.diag([0.5, pole]) @ turn, dt=1, uncertainty={}, process_noise=1
    )
    sensors = {1: dae.Sensor(turn[0], 1), 2: dae.Sensor(turn[1], 1)}
    net = dae.ObserverNetwork(sensed(chain(2), [1, 2]), model, sensors=sensors)
    y = dict(zip(sensors, np.random.default_rng(0).normal(size=(2, 1, 3000)), strict=True))
    response = dae.network_response(net, range(3000), measurements=y)
    grown = 0.6 * np.sqrt(2999) if pole == 1 else 1e8  # a random walk grows from its prior
    assert response.std[0, :, -1].min() > grown
    assert_allclose(response.std[1, :, -1], dae.causal_limit(net)[1], rtol=0.02)
    assert abs(response.estimates[1, :, 10:]).max() < 5


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_wild_readings_are_counted_and_act_as_missing_ones(layout):
    net, run = network(TANKS, layout), TANKS.run(400)
    wild, gaps, when = run.y.copy(), run.y.copy(), [100, 200, 201, 300, 301, 302]
    wild[0, when], gaps[0, when] = [-9999, 1e30, 1e30, 50, -50, 1e4], np.nan
    readings = [{i: y[s.C.argmax(axis=1)] for i, s in net.sensors.items()} for y in (wild, gaps)]
    hit, spared = (dae.network_response(net, run.t, run.u, measurements=y) for y in readings)
    assert_array_equal(hit.estimates, spared.estimates)
    first = next(i for i, s in net.sensors.items() if s.C[0, 0])
    assert np.flatnonzero(np.diff(hit.rejected[hit.index(first)], prepend=0)).tolist() == when
    assert hit.consistency().loc[(first, 0), "rejected"] == 6


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("jump", [[1, 0, 0, 0], [1e3, -300, 0, 0]])
def test_a_jump_is_followed_by_all_within_a_few_samples_of_hearing(jump, layout):
    net, run, true = network(TANKS, layout), TANKS.run(700), TANKS.exact()
    step = np.zeros_like(run.x)
    step[:, 500:] = np.array([np.linalg.matrix_power(true.A, k) @ jump for k in range(200)]).T
    response = replayed(net, run._replace(x=run.x + step, y=run.y + step))
    # Nodes that pass no readings on prove the jumps of two states one after the other.
    followed = 535 if layout == "many" and jump[1] else 515
    assert sigmas(response)[..., followed:].max() < 5
    assert abs(response.tracking_error[:, :2, followed:]).max() < 0.5
    assert abs(response.tracking_error[..., 650:]).max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["four tanks", "oscillator"])
def test_a_changed_plant_is_learnt_anew(name, layout):
    plant = PLANTS[name]
    first = plant.run(3001)
    second = replace(plant, x0=first.x[:, -1]).run(2000, seed=1, off=-0.1)
    joined = (np.hstack([a[..., :-1], b]) for a, b in zip(first[1:], second[1:], strict=True))
    response = replayed(network(plant, layout), type(first)(plant.dt * np.arange(5000), *joined))
    assert_allclose(response.coefficients[0, :, -1], plant.coefficients(-0.1), atol=0.3)
    assert np.mean(sigmas(response)[..., 3500:] < 1.96) > 0.88


@pytest.mark.slow
@pytest.mark.parametrize("name", ["four tanks", "target"])
@pytest.mark.parametrize(
    ("q", "r", "verdict"),
    [
        (1, 1, "fits"),
        (0.1, 1, "Q too small"),
        (10, 1, "Q too large"),
        (1, 0.1, "R too small"),
        (1, 10, "R too large"),
    ],
)
def test_a_noise_that_is_ten_times_off_is_named(name, q, r, verdict):
    true = PLANTS[name]
    told = replace(
        true,
        process_std=q**0.5 * np.array(true.process_std),
        sensor_std=r**0.5 * np.array(true.sensor_std),
    )
    table = replayed(network(told), true.run(4000)).consistency()
    assert verdict in {*table.verdict}
    assert table.verdict.str.endswith((verdict[1:], "fits")).all()


@pytest.mark.slow
def test_a_live_node_outlasts_an_absurd_input_and_a_restart():
    plant, graph = TANKS, sensed(ring(3), [1, 2])
    sensors = {i + 1: dae.Sensor(np.eye(4)[i], 0.05**2) for i in range(2)}
    net, run = dae.ObserverNetwork(graph, plant.model(), sensors=sensors), plant.run(900)
    nodes, start, worst = [dae.SensorNode(net, i) for i in (1, 2, 3)], 10**12, []
    nodes[0].compile()
    for node in nodes:
        node.resume(start)
    for k, (u, x, y) in enumerate(zip(run.u.T, run.x.T, run.y.T, strict=True)):
        if k == 700:
            learnt = nodes[0].coefficients
            nodes[0].resume(start + k)
            assert nodes[0].std.min() > 1e6
            assert_allclose(nodes[0].coefficients, learnt, atol=0.05)
        alive = nodes[600 <= k < 700 :]
        worst.append(max(np.max(abs(node.estimate - x) / node.std) for node in alive))
        sent = {node.label: node.message for node in alive}
        for node in alive:
            node.step(sent, u + 1e100 * (k == 100 and node.label == 1), y[[node.label - 1]])
    assert max(worst[450:]) < 5
    assert max(node.std.max() for node in nodes) < 0.03
    assert sum(node.malformed for node in nodes) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "entry", "value"),
    [("root", 0, -1), ("root", 1, 1), ("c", 0, 2), ("epoch", 0, 9), ("stamps", 0, 9)],
)
def test_a_message_that_no_node_could_send_is_dropped(field, entry, value):
    net = network(TANKS)
    node = dae.SensorNode(net, 1)
    message = dae.SensorNode(net, node.neighbors[0]).message
    message[net._setting.equations.sent.slices[field]][entry] = value
    node.step({node.neighbors[0]: message}, [0, 0])
    assert node.malformed == 1
