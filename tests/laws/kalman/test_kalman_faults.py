"""The Kalman law at its worst moments: the start, a sensor that goes wrong, and a jump."""

from dataclasses import replace

import control as ct
import networkx as nx
import numpy as np
import pytest
from hazards import FAULTS, ONSET, REDUNDANT, SPARSE, STARTS, WRONG_NOISES, covered, over, rod, site
from numpy.testing import assert_allclose
from plants import PLANTS

import ctrl_dae as dae

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(rejected|always missing)")]
BAD = [name for name in FAULTS if name != "silent"]
THREE = REDUNDANT["three of a target"]


def sigmas(response):
    return abs(response.tracking_error) / response.std


@pytest.mark.parametrize("name", [name for name in STARTS if name != "quadrotor"])
def test_first_estimates_are_of_the_size_of_the_states(name):
    log = STARTS[name].simulate(0, samples=300)
    response = log.replay(STARTS[name].network())
    assert (abs(response.estimates).max(axis=(0, 2)) < 3 * abs(log.x).max(axis=1)).all()
    assert covered(response, 150) > 0.8


@pytest.mark.parametrize("gate", [5, None])
@pytest.mark.parametrize(
    ("name", "samples"),
    [("rod of 30, at a million", 0), ("target, in map coordinates", 0), ("target, very fast", 8)],
)
def test_a_far_start_is_found_at_once_with_or_without_a_gate(name, samples, gate):
    response = STARTS[name].simulate(0, samples=100).replay(STARTS[name].network(gate=gate))
    assert sigmas(response)[..., samples:].max() < 5


@pytest.mark.parametrize("coupling", [1e-17, 1e-6])
@pytest.mark.parametrize("noise", [0.1, [0.1, 0], 0])
def test_a_coupling_at_the_level_of_rounding_does_not_blow_up_the_start(coupling, noise):
    A = [[0.9, coupling], [0.3, 0.5]]
    model = dae.SourceModel(A, dt=1, uncertainty={}, process_noise=noise)
    net = dae.ObserverNetwork(dae.path_graph(3), model, sensors=dae.Sensor([1, 0], 0.01))
    source = dae.create_source_iosystem(A, dt=1)
    response = dae.network_response(net, range(50), source=source, initial_source=[1, 1], seed=0)
    assert abs(response.estimates).max() < 3 * abs(response.source_state).max()


def test_an_lqr_on_the_first_estimates_leaves_a_resting_plant_at_rest():
    plant, rng = replace(rod(6), B=np.eye(6)[:, -1:]), np.random.default_rng(0)
    model = plant.exact()
    node = dae.SensorNode(
        dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(np.eye(6)[0], 0.01)), 1
    )
    K, x, peak = ct.dlqr(model.A, model.B, np.eye(6), 1)[0], np.zeros(6), 0
    for _ in range(60):
        u = -K @ node.estimate
        node.step({}, u, x[0] + rng.normal(0, 0.1))
        x = model.A @ x + model.B @ u
        peak = max(peak, abs(x).max())
    assert peak < 0.1  # the sensor's noise


def test_a_node_that_resumes_allows_for_its_inputs_and_stays_small():
    plant = replace(rod(10), B=np.eye(10)[:, -1:], input_amplitude=[50])
    run, sensor = plant.run(330), dae.Sensor(np.eye(10)[0], 0.01)
    node = dae.SensorNode(dae.ObserverNetwork(dae.path_graph(1), plant.exact(), sensors=sensor), 1)
    node.compile()
    for k in [*range(100), *range(300, 329)]:
        if k == 300:
            node.resume(k)
        node.step({}, run.u[:, k], run.y[:1, k])
        assert abs(node.estimate).max() < 3 * abs(run.x).max()
    assert abs(node.estimate - run.x[:, -1])[-1] < 3 * node.std[-1]


@pytest.mark.parametrize("name", REDUNDANT)
def test_a_sensor_that_the_others_contradict_costs_little_more_than_its_silence(name):
    place = REDUNDANT[name]
    net, log = place.network(), place.simulate(0)
    silent = log.spoilt("silent", 1).replay(net).tracking_error
    for fault in BAD:
        response = log.spoilt(fault, place.std[0]).replay(net)
        assert over(response.tracking_error, silent)[0] < 1.75, fault
        assert covered(response) > 0.85, fault


@pytest.mark.parametrize("fault", ["stuck", "offset, 2σ", "offset, 100σ", "noisy, 30σ"])
def test_a_sensor_that_recovers_is_used_again(fault):
    net, log = THREE.network(), THREE.simulate(0)
    response = log.spoilt(fault, 1.0, stop=250).replay(net)
    assert response.rejected[0, 500] == response.rejected[0, -1]
    assert_allclose(response.std[..., -1], log.replay(net).std[..., -1], rtol=0.01)


@pytest.mark.parametrize("name", ["one of a target", "two of a target", "four tanks"])
def test_without_redundancy_the_gate_is_never_much_worse_than_none(name):
    place = SPARSE[name]
    log, nets = place.simulate(2), (place.network(), place.network(gate=None))
    for fault in BAD:
        errors = (log.spoilt(fault, place.std[0]).replay(net).tracking_error for net in nets)
        rms, peak = over(*errors)
        assert rms < 2, fault
        assert peak < 2.2, fault


@pytest.mark.parametrize("name", ["nine of an aircraft", "one of a spring", "position and speed"])
def test_with_wrong_noises_the_gate_is_never_much_worse_than_none(name):
    place = (REDUNDANT | SPARSE)[name]
    log = place.simulate(0)
    for label, (q, r) in (WRONG_NOISES | {"right": (1, 1)}).items():
        errors = (log.replay(place.network(q, r, gate=gate)).tracking_error for gate in (5, None))
        assert max(over(*errors, start=0)) < (1.01 if label == "right" else 2), label


@pytest.mark.parametrize("size", [10, 1e6])
@pytest.mark.parametrize("name", ["three of a target", "one of a target", "position and speed"])
def test_a_jump_is_followed_in_ten_samples_and_upsets_no_other_state(name, size):
    place = (REDUNDANT | SPARSE)[name]
    log = place.simulate(0, [size, 0], samples=300)
    ours, plain = (log.replay(place.network(gate=gate)) for gate in (5, None))
    assert sigmas(ours)[..., ONSET + 11 :].max() < 5
    assert over(ours.tracking_error[:, 1:], plain.tracking_error[:, 1:])[1] < 1


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize(("name", "states"), [("motor", [0, 1]), ("fighter", [0, 1, 2, 3])])
def test_a_force_that_the_model_lacks_does_not_shut_the_readings_out(name, states, size):
    place = site(PLANTS[name], states)
    log = place.simulate(0).forced(place, size * (np.arange(600) > ONSET))
    errors = (log.replay(place.network(gate=gate)).tracking_error for gate in (5, None))
    assert over(*errors)[0] < 2


def test_a_verdict_is_taken_back_when_distant_sensors_contradict_it():
    radios = nx.relabel_nodes(nx.path_graph(15), {1: 13, 2: 14, 13: 1, 14: 2})
    place = site(PLANTS["target"], [0, 0, 0], radios)
    response = place.simulate(0, samples=300).spoilt("offset, 100σ", 1.0).replay(place.network())
    assert sigmas(response)[0, 0, ONSET + 10] > 50  # followed, as nothing has contradicted it yet
    assert sigmas(response)[..., ONSET + 32 :].max() < 5
    assert sigmas(response)[[response.index(node) for node in (1, 2)]][..., ONSET:].max() < 5


def test_of_two_precise_sensors_the_one_that_sticks_is_left_out():
    place = site(replace(rod(1, dt=0.005, noise=1), sensor_std=[0.01]), [0, 0])
    log = place.simulate(0).spoilt("stuck", 0.01)
    errors = (log.replay(place.network(gate=gate)).tracking_error for gate in (5, None))
    assert max(over(*errors)) < 2


@pytest.mark.parametrize("onset", [0, 300])
def test_an_offset_is_not_explained_by_a_huge_jump_in_a_weakly_seen_state(onset):
    A, k = [[0.1, 0.002, 0], [0, 0.3, 0.002], [0, 0, 0.5]], np.arange(500)
    model = dae.SourceModel(A, dt=1, uncertainty={}, process_noise=1)
    net = dae.ObserverNetwork(dae.path_graph(2), model, sensors=dae.Sensor([1, 0, 0], 0.01))
    true = dae.network_response(net, k, source=dae.create_source_iosystem(A, dt=1), seed=0)
    response = dae.network_response(net, k, measurements=true.measurements[1] + 8 * (k >= onset))
    assert abs(response.estimates).max() < 3 * abs(true.source_state).max()


@pytest.mark.parametrize(("share", "spread"), [(0.5, 0), (0.15, 1000)])
def test_frequent_error_codes_and_spikes_do_not_open_the_gate(share, spread):
    place, rng = SPARSE["one of a target"], np.random.default_rng(0)
    log = place.simulate(0, samples=2000)
    hit = (rng.random(2000) < share) & (np.arange(2000) > 50)
    wild = replace(log, y=np.where(hit, -9999 + spread * rng.normal(size=2000), log.y))
    gaps = replace(log, y=np.where(hit, np.nan, log.y))
    errors = (each.replay(place.network()).tracking_error for each in (wild, gaps))
    assert max(over(*errors)) < 1.05
