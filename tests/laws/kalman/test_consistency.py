"""`consistency` names what is wrong or says that it cannot tell, and never blames a right noise."""

import control as ct
import networkx as nx
import numpy as np
import pytest
from scipy.signal import lfilter

import ctrl_dae as dae

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:nodes .* rejected")]

K = np.arange(3000)
NOISE = 0.02
PLANTS = {"spring": [[0, 1], [-4, -0.4]], "cart": [[0, 1], [0, 0]]}
WHITE = np.random.default_rng(5).normal(size=len(K))
FAULTS = {
    "small offset": lambda y: y + NOISE,
    "large offset": lambda y: y + 30 * NOISE,
    "late offset": lambda y: y + 10 * NOISE * (K > 2000),
    "drift": lambda y: y + 10 * NOISE * K / len(K),
    "slow error": lambda y: y + 2 * NOISE * lfilter([0.14], [1, -0.99], WHITE),
}


def network(plant, count, q=1, r=1, **settings):
    """So many sensors of the position, with the noises declared q and r times the true ones."""
    model = dae.SourceModel(PLANTS[plant], uncertainty={}, process_noise=[0, 1e-3 * q])
    sensors = dict.fromkeys([0, 3, 1][:count], dae.Sensor([1, 0], r * NOISE**2))
    graph = dae.SensorGraph.from_sensors(nx.path_graph(4), sensors)
    return dae.ObserverNetwork(graph, model.sample(0.02), dae.KalmanLaw(**settings))


def judged(plant, count, spoil=np.array, **declared):
    """The table for simulated readings, of which those of node 0 are spoilt."""
    true = network(plant, count)
    source = dae.create_source_iosystem(true.model.A, dt=0.02)
    y = dae.network_response(true, 0.02 * K, source=source, seed=4).measurements
    net = network(plant, count, **declared)
    return dae.network_response(net, 0.02 * K, measurements=y | {0: spoil(y[0])}).consistency()


def blames_a_noise(table):
    return table.verdict.str.fullmatch("(Q|R|Q or R) too (small|large)").any()


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("channels", [0, 32])
def test_right_noises_fit_and_need_no_advice(plant, count, channels):
    table = judged(plant, count, channels=channels)
    assert {*table.verdict} == {"fits"}
    assert not table.advice.any()


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("fault", FAULTS)
def test_one_of_three_that_disagrees_is_named(plant, fault):
    first, *others = judged(plant, 3, FAULTS[fault]).verdict
    assert first == "disagrees with the others"
    assert {*others} <= {"fits", "cannot tell"}


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("fault", ["small offset", "drift", "slow error"])
@pytest.mark.parametrize(("count", "gate"), [(2, 5), (3, None)])
def test_a_disagreement_without_a_culprit_is_called_that(plant, fault, count, gate):
    table = judged(plant, count, FAULTS[fault], gate=gate)
    assert table.verdict[0, 0] == "sensors disagree; cannot tell which"
    assert not blames_a_noise(table)


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("count", "channels"), [(2, 32), (2, 0), (3, 0)])
def test_a_faulty_sensor_is_not_taken_for_a_wrong_noise(plant, fault, count, channels):
    assert not blames_a_noise(judged(plant, count, FAULTS[fault], channels=channels))


@pytest.mark.parametrize("fault", ["small offset", "large offset", "drift"])
def test_the_offset_of_a_lone_sensor_may_be_the_models(fault):
    assert judged("spring", 1, FAULTS[fault]).verdict.item().startswith("offset; cannot tell")


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("taken", [K // 2 * 2, K // 10 * 10, np.minimum(K, 2400)])
def test_held_values_are_named(plant, count, taken):
    table = judged(plant, count, lambda y: y[:, taken])
    assert table.verdict[0, 0] == "held or coarse values"
    assert not blames_a_noise(table)


@pytest.mark.parametrize(("r", "verdict"), [(1, "fits"), (25, "R too large")])
def test_steps_as_fine_as_the_noise_are_no_held_values(r, verdict):
    table = judged("spring", 1, lambda y: NOISE * np.round(y / NOISE), r=r)
    assert table.verdict.item() == verdict


def test_coarse_steps_are_named():
    table = judged("cart", 1, lambda y: 10 * NOISE * np.round(y / (10 * NOISE)))
    assert table.verdict.item() == "held or coarse values"


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize(("count", "channels"), [(1, 32), (2, 32), (3, 32), (2, 0)])
@pytest.mark.parametrize("r", [1, 2])
def test_a_tiny_q_is_caught(plant, count, channels, r):
    table = judged(plant, count, q=1e-3, r=r, channels=channels)
    assert table.verdict.str.endswith("Q too small").all()
    assert table.advice.str.contains("fit_noise").all()
    if count > 1 and channels:  # the sensors confirm each other
        assert {*table.verdict} == {"Q too small"}


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize(
    ("q", "r"), [(100, 1), (1, 0.04), (1, 25), (0.1, 0.1), (0.01, 10), (30, 0.1)]
)
def test_what_is_said_of_wrong_noises_is_true(plant, count, q, r):
    true = {"fits"}
    for name, factor in {"Q": q, "R": r}.items():
        if factor != 1:
            size = "too small" if factor < 1 else "too large"
            true |= {f"{name} {size}", f"Q or R {size}"}
    table = judged(plant, count, q=q, r=r)
    assert {*table.verdict.str.removeprefix("cannot tell: slow error or ")} <= true
    assert table.advice.str.contains("fit_noise").any()


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("count", [1, 2, 3])
def test_one_noisy_sensor_has_its_r_blamed(plant, count):
    first, *others = judged(plant, count, lambda y: y + 5 * NOISE * WHITE).verdict
    assert first == "R too small"
    assert {*others} <= {"fits", "cannot tell"}


def test_a_live_node_names_its_own_sensor():
    plant = ct.ss(0.9, 1, 1, 0, dt=1, outputs="level")
    model = dae.SourceModel(plant, uncertainty={}, process_noise=0.01)
    sensors = dict.fromkeys(range(3), dae.Sensor("level", 1))
    net = dae.ObserverNetwork(dae.SensorGraph.from_sensors(nx.complete_graph(3), sensors), model)
    nodes = [dae.SensorNode(net, label) for label in range(3)]
    for y in WHITE[:450].reshape(-1, 3) + np.array([4, 0, 0]):
        sent = {node.label: node.message for node in nodes}
        for node in nodes:
            node.step(sent, 0, y[node.label])
    assert nodes[0].consistency().verdict[0, "level"] == "disagrees with the others"
