"""Unknown inputs, slow errors and biases give what appending the states by hand gives."""

import control as ct
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ctrl_dae as dae

DT = 0.1
T = 25
TIME = DT * np.arange(T)
U = np.sin(np.arange(T))
PLANT = ct.ss(
    [[0, 1], [-2, -0.5]],
    [[0, 0], [3, 1]],
    [[1, 0], [-2, -0.5]],
    [[0, 0], [3, 1]],
    states=["position", "speed"],
    inputs=["load", "force"],
    outputs=["travel", "jolt"],
)
START = {
    "initial_state": {"position": 1, "load": 0.2},
    "initial_std": {"position": 0.5, "speed": 0.3, "load": 0.1},
}
SENSORS = {
    0: dae.Sensor(["travel", "speed"], [0.01, 0.04], wander=[(0.2, 0.7), (0, 0)], bias=[0, 2]),
    2: dae.Sensor("jolt", 0.09),
}
#: By hand, over [position, speed, load, slow error, bias]: the three channels, and their nodes.
H = np.array([[1, 0, 0, 1, 0], [0, 1, 0, 0, 1], [-2, -0.5, 3, 0, 0]])
D = np.array([0, 0, 1])
R = np.array([0.01, 0.04, 0.09])
AT = np.array([0, 0, 2])
OUTPUTS = np.array([[1, 0, 0, 0, 0], H[2]])


def matrices(sampled):
    """A, B and Q by hand. In a sampled model, the load also moves between the samples."""
    F = np.zeros((6, 6))
    F[:2, [0, 1, 2, 5]] = np.hstack([PLANT.A, PLANT.B])
    F[3, 3] = -1 / 0.7
    A, B = np.split(expm(F * DT)[:5], [5], axis=1)
    if not sampled:
        return A, B[:, 0], np.diag([0, 0.02, 0.01, 0.2**2 * (1 - A[3, 3] ** 2), 0])
    intensity = np.diag([0, 0.02, 0.01, 2 * 0.2**2 / 0.7, 0])
    loan = expm(np.block([[-F[:5, :5], intensity], [0 * A, F[:5, :5].T]]) * DT)
    return A, B[:, 0], A @ loan[:5, 5:]


def network(sampled, **keywords):
    noises = {"process_noise": {"speed": 0.02}, "unknown_inputs": {"load": 0.01}}
    plant = PLANT if sampled else PLANT.sample(DT)
    model = dae.SourceModel(plant, uncertainty={}, **noises, **START)
    graph = dae.SensorGraph.from_sensors(nx.path_graph(3), SENSORS)
    law = dae.KalmanLaw(drift=0)
    return dae.ObserverNetwork(graph, model.sample(DT) if sampled else model, law, **keywords)


def by_hand(sampled, y, sample, newest):
    """A textbook filter's mean and covariance at `sample`, with each channel up to its `newest`."""
    A, B, Q = matrices(sampled)
    s = np.array([1, 0, 0.2, 0, 0])
    P = np.diag([0.5**2, 0.3**2, 0.1**2, 0.2**2, 2**2 / 3])
    for k in range(sample + 1):
        if k:
            s = A @ s + B * U[k - 1]
            P = A @ P @ A.T + Q
        for j in np.flatnonzero(k <= newest):
            gain = P @ H[j] / (H[j] @ P @ H[j] + R[j])
            s = s + gain * (y[j, k] - H[j] @ s - D[j] * U[k])
            P = P - np.outer(gain, H[j] @ P)
    return s, P


def simulated(net, sampled):
    source = PLANT if sampled else PLANT.sample(DT)
    response = dae.network_response(net, TIME, U, source=source, seed=3)
    return response, np.vstack(list(response.measurements.values()))


@pytest.mark.slow
@pytest.mark.parametrize("sampled", [False, True])
def test_every_node_equals_the_filter_with_appended_states(sampled):
    response, y = simulated(network(sampled), sampled)
    for node, k in np.ndindex(3, T):
        s, P = by_hand(sampled, y, k, k - 1 - abs(AT - node))
        expected = {
            "estimates": s[:2],
            "covariances": P[:2, :2],
            "std": np.diag(P)[:2] ** 0.5,
            "unknown_inputs": s[2:3],
            "unknown_input_std": np.sqrt(np.diag(P))[2:3],
            "coefficients": s[4:] / 2,
            "outputs": OUTPUTS @ s + D[1:] * U[k],
            "output_std": np.diag(OUTPUTS @ P @ OUTPUTS.T) ** 0.5,
            "filtered": by_hand(sampled, y, k, k - abs(AT - node))[0][:2],
        }
        for name, value in expected.items():
            assert_allclose(getattr(response, name)[node, ..., k], value, atol=1e-7, err_msg=name)


@pytest.mark.slow
def test_live_nodes_equal_it_too():
    net = network(sampled=True)
    _, y = simulated(net, sampled=True)
    nodes = [dae.SensorNode(net, label) for label in range(3)]
    for k in range(T - 1):
        sent = {node.label: node.message for node in nodes}
        for i, node in enumerate(nodes):
            node.step(sent, U[k], y[i == AT, k])
            s, P = by_hand(True, y, k + 1, k - abs(AT - i))
            assert_allclose(node.estimate, s[:2], atol=1e-7)
            assert_allclose(node.covariance, P[:2, :2], atol=1e-7)
            assert_allclose(node.unknown_inputs, s[2:3], atol=1e-7)
            assert_allclose(node.outputs, OUTPUTS @ s + D[1:] * U[k], atol=1e-7)  # u is held
            assert_allclose(node.output_std**2, np.diag(OUTPUTS @ P @ OUTPUTS.T), atol=1e-7)
            assert_allclose(node.filtered, by_hand(True, y, k, k - abs(AT - i))[0][:2], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("sampled", [False, True])
def test_the_limit_and_the_bounds_are_those_of_a_riccati_equation(sampled):
    A, _, Q = matrices(sampled)
    A, Q, C = A[:4, :4], Q[:4, :4], H[:, :4]  # in the end the bias is known
    P = ct.dare(A.T, C.T, Q, np.diag(R))[0]
    middle = A @ P @ A.T + Q  # node 1 is a link from both sensors
    net = network(sampled)
    limit = dae.causal_limit(net)
    assert limit.shape == (3, 2)
    assert_allclose(limit[1] ** 2, np.diag(middle)[:2], rtol=1e-8)
    assert_allclose(dae.tracking_bounds(net).std, limit, rtol=1e-3)
    assert dae.certify(net).verify()


@pytest.mark.slow
def test_a_campaign_draws_all_that_is_declared():
    net = network(sampled=True)
    result = dae.monte_carlo(net, TIME, U, runs=150)
    runs = [result.replay(seed) for seed in result.seeds]
    starts = np.array([run.source_state[:, 0] for run in runs])
    assert_allclose(starts.mean(axis=0), [1, 0], atol=0.12)
    assert_allclose(starts.std(axis=0), [0.5, 0.3], rtol=0.2)
    errors = np.array([run.measurements[0] - run.source_state for run in runs])
    assert_allclose(errors.var(axis=(0, 2)), [0.01 + 0.2**2, 0.04 + 2**2 / 3], rtol=0.25)
    jolts = np.array([run.measurements[2][0] - H[2, :2] @ run.source_state - U for run in runs])
    assert_allclose(jolts.var(axis=0)[[0, -1]], 0.09 + 9 * (0.01 + 0.01 * TIME[[0, -1]]), rtol=0.3)
    assert 0.93 < result.coverage.mean() < 0.97


@pytest.mark.slow
def test_a_faulty_run_keeps_the_true_unknown_input():
    healthy, faulty = (
        dae.monte_carlo(network(True), TIME[:4], U[:4], runs=1, sensor_fault=kind)
        .replay()
        .to_pandas()
        for kind in (None, "drift")
    )
    assert_allclose(faulty[["position", "load"]], healthy[["position", "load"]])


def compasses(channels, gate=5, **model):
    plant = ct.ss([[1, 0.1], [0, 1]], [[0], [0]], np.eye(2), 0, 1, states=["heading", "rate"])
    model = dae.SourceModel(plant, uncertainty={}, process_noise=[1e-4, 1e-4], **model)
    graph = dae.SensorGraph.from_sensors(
        nx.path_graph(3), dict.fromkeys([0, 2], dae.Sensor("heading", 0.05**2))
    )
    return dae.ObserverNetwork(graph, model, dae.KalmanLaw(gate=gate, channels=channels))


def wrapped(angle):
    return np.angle(np.exp(1j * angle))


@pytest.mark.slow
@pytest.mark.parametrize("channels", [0, 32])
def test_an_angle_is_filtered_as_if_it_were_unwrapped(channels):
    k = np.arange(60)
    y = 0.2 * k + np.random.default_rng(0).normal(0, 0.05, (2, 60))
    start = {"initial_state": [0, 2], "initial_std": 0.3}
    plain = dae.network_response(
        compasses(channels, **start), k, 0, measurements={0: y[0], 2: y[1]}
    )
    ours = dae.network_response(
        compasses(channels, angles=["heading"], **start),
        k,
        0,
        measurements={0: wrapped(y[0]), 2: wrapped(y[1])},
        initial_estimates=[[0, 2], [2 * np.pi, 2], [-4 * np.pi, 2]],  # the same heading
    )
    assert_allclose(wrapped(ours.estimates - plain.estimates), 0, atol=1e-7)
    assert_allclose(ours.std, plain.std, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [0, 32])
@pytest.mark.parametrize("std", [None, [2, 0.1]])
@pytest.mark.parametrize("gate", [5, None])
def test_first_readings_on_either_side_of_the_cut_agree(channels, std, gate):
    net = compasses(channels, gate, angles=["heading"], initial_std=std)
    y = {0: np.full(20, np.pi - 0.03), 2: np.full(20, 0.03 - np.pi)}
    response = dae.network_response(net, range(20), 0, measurements=y)
    assert abs(wrapped(response.estimates[:, 0, 2:] - np.pi)).max() < 0.1
    assert not response.rejected.any()
