"""What a live node promises under each law whose messages know their sample."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae

A, B = np.array([[0.95, 0.2], [-0.2, 0.95]]), np.array([[0.0], [0.5]])
SENSORS = {0: dae.Sensor([1, 0], noise=1e-4), 2: dae.Sensor([0, 1], noise=1e-4)}
MODELS = {
    "kalman": dae.SourceModel(
        A - 0.02 * np.eye(2), B, dt=1, uncertainty={"loss": 0.04 * np.eye(2)}, process_noise=1e-4
    ),
    "forecast": dae.SourceModel.unknown(2, 1),
}
U, X = np.random.default_rng(0).normal(size=(1, 400)), np.zeros((2, 401))
for k in range(400):
    X[:, k + 1] = A @ X[:, k] + B @ U[:, k]


@pytest.fixture(params=MODELS)
def net(request):
    graph = dae.SensorGraph.from_sensors(nx.path_graph(3), SENSORS)
    net = dae.ObserverNetwork(graph, MODELS[request.param], sensors=SENSORS)
    dae.SensorNode(net, 0).compile()
    return net


def deploy(net):
    return [dae.SensorNode(net, label) for label in net.graph.nodes]


def run(nodes, samples, u=U):
    """Step the nodes through packets, and return their estimates after each step, (m, n, T)."""
    boxes, history = [dae.Mailbox(node) for node in nodes], []
    for k in samples:
        packets = [box.encode() for box in boxes]
        for node, box in zip(nodes, boxes, strict=True):
            for j in node.neighbors:
                box.receive(packets[j])
            y = SENSORS[node.label].C @ X[:, k] if node.hears_source else None
            node.step(box.collect(), u[:, k], y)
        history.append([node.estimate for node in nodes])
    return np.stack(history, axis=-1)


def reloaded(nodes, folder):
    for node in nodes:
        node.save(folder / f"{node.label}.json")
    return [dae.SensorNode.load(folder / f"{node.label}.json") for node in nodes]


@pytest.mark.slow
@pytest.mark.parametrize(("first", "tolerance"), [(0, 1e-7), (10**13, 1e-3)])
def test_nodes_equal_the_simulator_wherever_their_count_starts(net, first, tolerance):
    y, nodes = {label: sensor.C @ X[:, :200] for label, sensor in SENSORS.items()}, deploy(net)
    response = dae.network_response(net, np.arange(200), U[:, :200], measurements=y)
    for node in nodes:
        node.resume(first)
    assert_allclose(run(nodes, range(199)), response.estimates[..., 1:], atol=tolerance)
    assert_allclose([node.std for node in nodes], response.std[..., -1], rtol=10 * tolerance)
    assert not any(node.lost for node in nodes)


@pytest.mark.slow
def test_saved_nodes_go_on_identically(net, tmp_path):
    run(nodes := reloaded(deploy(net), tmp_path), range(100))
    assert_array_equal(run(reloaded(nodes, tmp_path), range(100, 130)), run(nodes, range(100, 130)))


@pytest.mark.slow
def test_a_message_is_used_up_to_its_age_limit_and_never_early(net):
    limit, sender = dae.Mailbox(dae.SensorNode(net, 1)).max_age, dae.SensorNode(net, 0)
    sender.resume(5000)
    for age, late in ((-1, 1), (0, 0), (limit, 0), (limit + 1, 1)):
        (hearer := dae.SensorNode(net, 1)).resume(5000 + age)
        hearer.step({0: sender.message, 2: None}, 0)
        assert (hearer.late, hearer.lost, hearer.malformed) == (late, 1 + late, 0)


@pytest.mark.slow
def test_a_mailbox_gives_the_newest_message_once_and_never_an_older_one(net):
    def packet(sample):
        (sender := dae.SensorNode(net, 0, initial_estimate=[sample, 0])).resume(sample)
        return dae.Mailbox(sender).encode()

    (hearer := dae.SensorNode(net, 1)).resume(10)
    box, heard = dae.Mailbox(hearer), []
    for arrivals in ([7, 8, 12], [8], [], [9, 11, 12], [13]):
        for sample in arrivals:
            box.receive(packet(sample))
        heard.append([message[0] for message in box.collect().values()])
        hearer.step({}, 0)
    assert heard == [[8], [], [12], [], [13]]
    assert box.counts == {"used": 3, "delayed": 2, "late": 3, "repeated": 2}


@pytest.mark.slow
@pytest.mark.parametrize("renumbering", [0, -340, 10**12])
def test_after_a_gap_nodes_doubt_the_state_and_keep_the_model(net, renumbering, tmp_path):
    run(nodes := deploy(net), range(300))
    unbroken, sure = run(reloaded(nodes, tmp_path), range(300, 400)), nodes[1].std
    for node in nodes:
        node.resume(350 + renumbering)
    assert (nodes[1].std > 10 * sure).all()
    error = run(nodes := reloaded(nodes, tmp_path), range(350, 400)) - X[:, 351:]
    assert abs(error[..., 20:]).max() < 3 * abs(unbroken - X[:, 301:]).max() + 0.01
    assert not any(node.malformed or node.late for node in nodes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:node .* overflowed")
@pytest.mark.parametrize("wild", [1e30, 1e149])
def test_nodes_recover_from_one_wild_input(net, wild, tmp_path):
    u = np.where(np.arange(400) == 100, wild, U)
    run(nodes := deploy(net), range(102), u)
    error = run(reloaded(nodes, tmp_path), range(102, 400), u) - X[:, 103:]
    assert np.sqrt(np.mean(error[..., -100:] ** 2)) < 0.7 * X.std()
