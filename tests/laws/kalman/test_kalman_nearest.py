"""Which readings the Kalman law passes on, and what they are worth."""

import kalman_numpy
import networkx as nx
import numpy as np
import pytest
from hazards import site
from hypothesis import given
from hypothesis import strategies as st
from kalman_runs import started
from numpy.testing import assert_allclose, assert_array_equal
from plants import PLANTS, geometric

import ctrl_dae as dae
from ctrl_dae.engine.kernels import Program
from ctrl_dae.laws.kalman import survey
from ctrl_dae.laws.kalman.survey import nearest_channels
from ctrl_dae.network import setting_of

TARGET = PLANTS["target"]


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(0, 4))
def test_each_node_holds_its_nearest_channels(seed, most, farthest):
    rng = np.random.default_rng(seed)
    links = nx.gnp_random_graph(12, 0.15, seed, directed=True)
    owner = np.sort(rng.integers(12, size=9))
    heard = nx.to_scipy_sparse_array(links.reverse(), range(12), format="csr")
    for node, held in enumerate(nearest_channels(heard, owner, most, lambda _: farthest)):
        hops = nx.single_source_shortest_path_length(links.reverse(), node, farthest)
        nearest = sorted((hops[i], j) for j, i in enumerate(owner) if i in hops)[:most]
        assert_array_equal(held[held >= 0], sorted(j for _, j in nearest))


@pytest.mark.parametrize(("every", "slots", "horizon"), [(50, 2, 40), (10, 4, 20), (1, 17, 10)])
def test_a_large_network_reaches_as_far_as_its_logs_have_room(every, slots, horizon, monkeypatch):
    monkeypatch.setattr(survey, "LOGGED", 100 * 80)
    sensors = dict.fromkeys(range(0, 100, every), dae.Sensor([1, 0], 1))
    graph = dae.SensorGraph.from_sensors(nx.cycle_graph(100), sensors)
    size = setting_of(dae.ObserverNetwork(graph, TARGET.exact(), sensors=sensors)).equations.size
    assert (size.passed, size.horizon) == (slots, horizon)


@pytest.mark.parametrize("sharp", [1.0, 1e-8, 1e-14, 1e-20])
def test_many_sharp_readings_of_one_direction_cost_the_other_no_digits(sharp):
    model = dae.SourceModel(np.eye(2), dt=1, uncertainty={}, process_noise=0, initial_std=1)
    sensor = dae.Sensor([[1, 1]] * 5 + [[1, -1]], np.diag([sharp] * 5 + [1]))
    net = dae.ObserverNetwork(dae.star_graph(1), model, dae.KalmanLaw(gate=None), sensors=sensor)
    y = np.tile([[1.0]] * 5 + [[0.6]], 2)
    response = dae.network_response(net, range(2), measurements={1: y})
    total, difference = 1 / (1 / 2 + 5 / sharp), 1 / (1 / 2 + 1)  # their variances
    expected = (total * 5 / sharp + np.array([0.6, -0.6]) * difference) / 2
    assert_allclose(response.estimates[0, :, 1], expected, rtol=1e-10)
    assert_allclose(response.std[0, :, 1], np.sqrt(total + difference) / 2, rtol=1e-10)


@pytest.mark.slow
def test_many_channels_give_the_same_bits_compiled_or_not(monkeypatch):
    place = site(PLANTS["four tanks"], [0, 1, 2, 3] * 3, nx.star_graph(11))
    log = place.simulate(0, samples=12)
    run = Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda *arguments, **_: run(*arguments, ahead=np.inf))
    compiled = log.replay(place.network())
    monkeypatch.setattr(Program, "__call__", lambda self, *arguments, **_: self._python(*arguments))
    plain = log.replay(place.network())
    assert_array_equal([compiled.estimates, compiled.std], [plain.estimates, plain.std])


@pytest.mark.slow
@pytest.mark.parametrize("channels", [3, 32])
def test_the_law_equals_its_plain_versions(channels):
    place = site(TARGET, [0, 1] * 4, nx.convert_node_labels_to_integers(geometric(12)))
    net, log = place.network(), place.simulate(0, samples=25)
    law = dae.KalmanLaw(gate=None, channels=channels)
    net = dae.ObserverNetwork(net.graph, started(net.model, [100, 10]), law, sensors=net.sensors)
    ours, plain = log.replay(net), kalman_numpy.Network.of(net)
    arguments = (plain, *plain.prior([100.0, 10.0]), log.u, log.y[list(net.sensors), None])
    estimates, std = kalman_numpy.batched(*arguments)
    assert_allclose(ours.estimates, estimates, atol=1e-6)
    assert_allclose(ours.std, std, rtol=1e-6)
    pytest.importorskip("filterpy")
    assert_allclose(kalman_numpy.with_filterpy(*arguments, np.s_[:]), estimates, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [64, 65, 99])
def test_32_sensors_reach_the_causal_limit_among_any_number_of_nodes(nodes):
    place = site(
        PLANTS["four tanks"], [0, 1] * 16, nx.convert_node_labels_to_integers(geometric(nodes))
    )
    net = place.network()
    std = place.simulate(0, samples=150).replay(net).std[..., -1]
    assert_allclose(std, dae.causal_limit(net), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "outage", [{"link_outages": [(0, 7, 5, 99), (7, 0, 5, 99)]}, {"node_outages": [(7, 5, 99)]}]
)
def test_readings_go_round_a_failed_link_or_node(outage):
    ring = site(TARGET, [0, 1, 0], nx.cycle_graph(8))
    line = site(TARGET, [0, 1, 0], nx.path_graph(8))
    log = ring.simulate(0, samples=400)
    cut, plain = log.replay(ring.network(), **outage), log.replay(line.network())
    assert_allclose(cut.estimates[:7, :, -1], plain.estimates[:7, :, -1], atol=1e-4)
    assert_allclose(cut.std[:7, :, -1], plain.std[:7, :, -1], rtol=1e-4)


def test_a_sensor_with_more_channels_than_are_passed_on_uses_them_all():
    model = dae.SourceModel(0, dt=1, uncertainty={}, process_noise=1, initial_std=1)
    sensors = {0: dae.Sensor(np.ones((5, 1)), 1), 1: dae.Sensor(1, 1)}
    graph = dae.SensorGraph.from_sensors(nx.path_graph(2), sensors)
    net = dae.ObserverNetwork(graph, model, dae.KalmanLaw(channels=2))
    readings = {0: np.ones((5, 3)), 1: np.ones((1, 3))}
    response = dae.network_response(net, range(3), measurements=readings)
    assert_allclose(response.filtered[:, 0, -1], [5 / 6, 1 / 2])


@pytest.mark.parametrize("channels", [-1, 129, 2.5])
def test_a_bad_number_of_channels_is_refused(channels):
    with pytest.raises((ValueError, TypeError), match="channels must be"):
        dae.KalmanLaw(channels=channels)
