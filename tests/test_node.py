"""Live nodes, and the file that holds one."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from reference import asymmetric_case, cases, digraph

import ctrl_dae as dae

STORED = Path(__file__).parent / "stored"


def deploy(case):
    return {i: dae.SensorNode(case.net, i, case.x, case.theta) for i in case.net.graph.nodes}


def step_all(nodes, u, y, carry=lambda k, sender, hearer, message: message):
    """Return the estimates before each step, (m, n, T)."""
    history = []
    for k in range(y.shape[1]):
        history.append([node.estimate for node in nodes.values()])
        sent = {label: node.message for label, node in nodes.items()}
        for i, node in nodes.items():
            heard = {j: carry(k, j, i, sent[j]) for j in node.neighbors}
            node.step(heard, u[:, k], carry(k, 0, i, y[:, k]) if node.hears_source else None)
    return np.stack(history, axis=-1)


@given(cases(dt=1))
def test_stepping_all_nodes_equals_the_simulator(case):
    response, nodes = case.run(), deploy(case)
    estimates = step_all(nodes, case.u, response.source_state)
    assert_allclose(estimates, response.estimates, rtol=1e-9, atol=1e-11)
    assert sum(node.lost for node in nodes.values()) == 0


def test_faults_act_as_in_the_simulator():
    case = asymmetric_case(1)
    y = case.run().source_state.copy()
    y[0, 8:11] = y[:, 30] = np.nan
    outages = [(3, 4, 5, 20), (2, 4, 15, 25), (0, 3, 10, 14), (3, 1, 28, 33)]

    def carry(k, *link):
        down = any(link[:2] == outage[:2] and outage[2] <= k < outage[3] for outage in outages)
        return None if down else link[2]

    start = {"initial_estimates": case.x, "initial_parameters": case.theta, "link_outages": outages}
    response, nodes = (
        dae.network_response(case.net, case.time, case.u, measurements=y, **start),
        deploy(case),
    )
    assert_allclose(step_all(nodes, case.u, y, carry), response.estimates, atol=1e-12)
    assert [node.lost for node in nodes.values()] == [6, 0, 5, 25]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda message: message[:-1],
        lambda message: message[None],
        lambda message: np.append(message[:-1], np.nan),
        lambda message: np.append(np.inf, message[1:]),
        lambda message: np.append(1e300, message[1:]),
        lambda message: message + 5,
        lambda message: message + 0j,
        lambda message: message.tobytes(),
        lambda message: [message, 1],
        lambda message: "hello",
    ],
)
def test_a_malformed_message_is_lost_and_counted(spoil):
    nodes = deploy(asymmetric_case(1))
    victim, twin = nodes[4], pickle.loads(pickle.dumps(nodes[4]))
    victim.step({2: nodes[2].message, 3: spoil(nodes[3].message)}, [1.0])
    twin.step({2: nodes[2].message.tolist()}, [1.0])
    assert_array_equal(victim.message, twin.message)
    assert (victim.lost, victim.malformed, twin.lost, twin.malformed) == (1, 1, 1, 0)


def test_single_precision_messages_are_accepted():
    case = asymmetric_case(1)
    case.B0 += 1  # so that the estimates lie on their bound
    response, nodes = case.run(), deploy(case)
    estimates = step_all(nodes, case.u, response.source_state, lambda *link: np.float32(link[3]))
    assert_allclose(estimates, response.estimates, atol=1e-3)
    assert not any(node.lost for node in nodes.values())


def test_parameters_projected_onto_a_zero_bound_are_accepted():
    net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(np.eye(2), a_bound=0, dt=1))
    far = dae.SensorNode(net, 2)
    far.step({1: dae.SensorNode(net, 1, initial_parameters=[[0.3, 0.7], [0.1, 0.2]]).message})
    assert far.lost == 0


def test_a_bad_step_leaves_the_node_as_it_was():
    node = deploy(asymmetric_case(1))[1]
    before = node.message
    for u, y, message in ((np.nan, [0, 0], r"u is nan"), (None, [0, 0], "u has"), (1, 0, "y has")):
        with pytest.raises(ValueError, match=message):
            node.step({}, u, y)
    assert_array_equal(node.message, before)
    assert node.steps == node.lost == 0


def test_a_node_holds_neither_the_graph_nor_its_past():
    model = dae.SourceModel.unknown(2, 1)
    small, large = (
        dae.SensorNode(dae.ObserverNetwork(dae.cyclic_graph(m), model), 2) for m in (3, 9999)
    )
    for k in range(200):
        large.step({}, k, [k, 1])
    assert len(pickle.dumps(large)) < len(pickle.dumps(small)) + 20


def test_saved_and_restored_nodes_go_on_identically(tmp_path):
    case = asymmetric_case(0.1)
    y, nodes = case.run().source_state, deploy(case)
    step_all(nodes, case.u[:, :20], y[:, :20])
    for i, node in nodes.items():
        node.save(tmp_path / f"{i}.json")
    restored = {i: dae.SensorNode.load(tmp_path / f"{i}.json") for i in nodes}
    assert_array_equal(*(step_all(each, case.u[:, 20:], y[:, 20:]) for each in (restored, nodes)))
    assert restored[1].steps == 40


def test_labels_survive_saving(tmp_path):
    graph = dae.SensorGraph(
        digraph([(0, (1, "a"), 1), ((1, "a"), "é", 1), (0, 2.5, 1), (2.5, "é", 1)])
    )
    dae.SensorNode(dae.ObserverNetwork(graph, dae.SourceModel.unknown(1)), "é").save(tmp_path / "n")
    node = dae.SensorNode.load(tmp_path / "n")
    assert (node.label, node.neighbors) == ("é", ((1, "a"), 2.5))


def test_a_file_of_version_1_opens_whole(tmp_path):
    """The stored node has learnt the simulated source x⁺ = 0.9 x + 0.5 u."""
    node = dae.SensorNode.load(STORED / "node_v1.json")
    node.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (STORED / "node_v1.json").read_text()
    y = node.estimate
    node.step({}, u=2.0, y=y)
    assert_allclose(node.estimate, 0.9 * y + 1, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "not a whole file"),
        (lambda text: "[]", "not a whole file"),
        (lambda text: json.dumps(json.loads(text) | {"version": 2}), "version 2.*upgrade"),
        (lambda text: text.replace('"memory"', '"x"'), "lacks 'memory'"),
        (lambda text: json.dumps(json.loads(text) | {"message": [1]}), "message has shape"),
        (lambda text: json.dumps(json.loads(text) | {"A": [[np.nan]]}), "damaged"),
    ],
)
def test_damaged_files(tmp_path, change, message):
    (tmp_path / "node.json").write_text(change((STORED / "node_v1.json").read_text()))
    with pytest.raises(ValueError, match=f"node.json .*{message}"):
        dae.SensorNode.load(tmp_path / "node.json")


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        (asymmetric_case(1).with_paper_law(), "every node needs the source's reading"),
        (asymmetric_case(0).with_paper_law(), "mixes the errors of all nodes"),
        (asymmetric_case(0), r"model\.sample\(dt\)"),
    ],
)
def test_what_cannot_run_on_a_device_is_refused(case, reason):
    with pytest.raises(ValueError, match=reason):
        dae.SensorNode(case.net, 1)
