"""Live nodes, and the file that holds one."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from places import STORED
from reference import asymmetric_case, cases, digraph

import ctrl_dae as dae
from ctrl_dae.node.migration import FILE_VERSION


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


@pytest.mark.slow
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
        lambda message: np.ma.masked_greater(message, message.min()),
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


@pytest.mark.parametrize(
    ("field", "value"), [("correlation", 1.01), ("theta", 0.11), ("xhat", 1e151)]
)
def test_each_check_on_a_message_refuses_on_its_own(field, value):
    net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(0.5, 1, 0.1, 0.1, dt=1))
    far, message = dae.SensorNode(net, 2), dae.SensorNode(net, 1).message
    for k in range(message.size)[net._setting.equations.sent.slices[field]]:
        before = far.malformed
        for factor, refused in ((0.09, 0), (1, 1), (-1, 2)):
            far.step({1: np.where(np.arange(message.size) == k, factor * value, message)}, 0)
            assert far.malformed - before == refused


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


@pytest.mark.filterwarnings("ignore:node 1 overflowed")
@pytest.mark.parametrize("wild", [1e160, 1e149, 1e30])
def test_one_wild_input_does_not_wedge_a_node(wild, tmp_path):
    net = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel(0.9, 0.5, 0.1, 0.1, dt=1))
    node, y = dae.SensorNode(net, 1), np.zeros(1)
    for k in range(150):
        if k == 50 and wild > 1e150:
            for kind in (ValueError, dae.SimulationError):
                with pytest.raises(kind, match="u exceeds"):
                    node.step({}, wild, y)
        node.step({}, wild if k == 50 and wild < 1e150 else np.sin(k), y)
        y = 0.9 * y + 0.5 * np.sin(k)
        if k == 51:
            node.save(tmp_path / "node.json")
            node = dae.SensorNode.load(tmp_path / "node.json")
    assert node.steps == 150
    assert_allclose(node.estimate, y, atol=0.2)


def test_a_node_that_overflows_starts_afresh():
    net = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel(1e100, a_bound=0, dt=1))
    node = dae.SensorNode(net, 1, initial_estimate=[1.0])
    with pytest.warns(RuntimeWarning, match="overflowed at step 3"):
        for _ in range(5):
            node.step({})
    assert (node.steps, node.estimate) == (5, [0])


def test_a_node_without_inputs_predicts_through_a_gap():
    net = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel(0.9, a_bound=0, dt=1))
    node = dae.SensorNode(net, 1, initial_estimate=[2.0])
    node.resume(10**12)
    assert node.estimate == [2.0]
    node.step({}, y=[2.0])
    node.resume(10**12 + 8)
    assert_allclose(node.estimate, 2 * 0.9**8)
    assert (node.steps, node.lost) == (10**12 + 8, 0)


@pytest.mark.parametrize("sample", [0, 7, 205, 10**12])
def test_a_gap_does_not_spoil_what_a_node_has_learnt(sample):
    node = dae.SensorNode.load(STORED / "node_v1.json")
    node.resume(sample)
    y = np.array([30.0])
    for k in range(3):
        node.step({}, np.sin(k), y)
        y = 0.9 * y + 0.5 * np.sin(k)
        assert_allclose(node.estimate, y, atol=1e-3)
    assert node.steps == sample + 3


def test_a_node_holds_neither_the_graph_nor_its_past():
    model = dae.SourceModel.unknown(2, 1)
    small, large = (
        dae.SensorNode(dae.ObserverNetwork(dae.cyclic_graph(m), model), 2) for m in (3, 9999)
    )
    for k in range(200):
        large.step({}, k, [k, 1])
    assert len(pickle.dumps(large)) < len(pickle.dumps(small)) + 200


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
    node = dae.SensorNode.load(tmp_path / "again.json")
    assert (node.label, node.neighbors, node.hears_source) == (1, (2, 3), True)
    assert (node.steps, node.lost, node.malformed, node.late) == (60, 120, 1, 0)
    assert node.estimate == [0.5448524234266886]
    assert_allclose(node.parameters, [[0.9, 0.5]])
    y = node.estimate
    node.step({}, u=2.0, y=y)
    assert_allclose(node.estimate, 0.9 * y + 1, atol=1e-4)


def test_a_file_of_version_3_opens_whole(tmp_path):
    """The stored node has learnt the same source from two noisy sensors, and knows its input."""
    node = dae.SensorNode.load(path := STORED / "node_v3_kalman.json")
    old = json.loads(path.read_text())
    new = saved_content(tmp_path / "again.json", node)
    belief = len(old["state"]["root"]) * (len(old["state"]["root"]) + 1) + 2
    assert new["state"].pop("checkpoint")[:belief] == old["state"].pop("checkpoint")[:belief]
    assert new == old | {"version": FILE_VERSION, "digest": new["digest"], "facts": new["facts"]}
    y = node.estimate
    node.step({}, u=1.0, y=y)
    assert_allclose(node.estimate, 0.9 * y + 0.5, atol=0.02)


@pytest.mark.parametrize("law", ["cooperative", "forecast"])
def test_a_file_of_version_2_opens_whole(law, tmp_path):
    """The stored nodes have learnt the same source."""
    node = dae.SensorNode.load(path := STORED / f"node_v2_{law}.json")
    old = json.loads(path.read_text())
    new = saved_content(tmp_path / "again.json", node)
    for part in ("state", "identifier"):  # version 3 renames fields, and adds some at the end
        values = list(old.pop(part).values())
        assert list(new.pop(part).values())[: len(values)] == values
    assert new == old | {"version": FILE_VERSION, "digest": new["digest"]}
    y = node.estimate
    node.step({}, u=1.0, y=y)
    assert_allclose(node.estimate, 0.9 * y + 0.5, atol=0.02)


def test_a_kalman_node_of_version_2_keeps_its_belief_and_its_counts(tmp_path):
    node = dae.SensorNode.load(path := STORED / "node_v2_kalman.json")
    old = json.loads(path.read_text())
    new = saved_content(tmp_path / "again.json", node)
    for name in ("xhat", "c", "root", "sample", "deviation", "accepted", "power", "slow_power"):
        assert new["state"][name] == old["state"][name]
    for name in old.keys() - {"version", "law", "facts", "state"}:
        assert new[name] == old[name]
    y = node.estimate
    node.step({}, u=1.0, y=y)
    assert_allclose(node.estimate, 0.9 * y + 0.5, atol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "not a whole file"),
        (lambda text: "[]", "not a whole file"),
        (lambda text: json.dumps(json.loads(text) | {"version": 99}), "version 99.*upgrade"),
        (lambda text: text.replace('"memory"', '"x"'), "lacks 'memory'"),
        (lambda text: json.dumps(json.loads(text) | {"message": [1]}), "message has shape"),
        (lambda text: json.dumps(json.loads(text) | {"A": [[np.nan]]}), "damaged"),
    ],
)
def test_damaged_files(tmp_path, change, message):
    (tmp_path / "node.json").write_text(change((STORED / "node_v1.json").read_text()))
    with pytest.raises(ValueError, match=f"node.json .*{message}"):
        dae.SensorNode.load(tmp_path / "node.json")


def saved_content(path, node=None):
    (node or dae.SensorNode.load(STORED / "node_v1.json")).save(path)
    return json.loads(path.read_text())


@pytest.mark.parametrize(
    ("version", "change", "message"),
    [
        (1, {"observer_matrix": [[5]]}, "unstable"),
        (1, {"memory": 1e-3}, "too short"),
        (1, {"memory": 10**400}, "too large"),
        (1, {"dt": 0, "observer_matrix": [[-1]]}, "continuous"),
        (1, {"label": {"a": 1}}, "label"),
        (2, {"observer_matrix": [[5]]}, "unstable"),
        (2, {"law": {"name": "CooperativeLaw", "settings": {"memory": 1e-3}}}, "too short"),
        (2, {"law": {"name": "NormalizedGradientLaw", "settings": {}}}, "not local"),
        (2, {"law": {"name": "Law", "settings": {}}}, "no law named"),
        (2, {"neighbors": [1, 2]}, "other nodes"),
        (2, {"weights": [0.9, -0.3]}, "positive"),
        (2, {"weights": [0.3, 0.4]}, "sum to one"),
        (2, {"sensor": {"C": [[1, 0]]}}, "does not fit"),
        (2, {"steps": -1}, "at least 0"),
        (2, {"steps": 10**30}, "steps"),
        (2, {"fingerprint": "00"}, "fingerprint"),
        (2, {"colour": "red"}, "unknown keys"),
    ],
)
def test_loading_makes_the_constructors_checks(tmp_path, version, change, message):
    path = tmp_path / "node.json"
    old = json.loads((STORED / "node_v1.json").read_text())
    path.write_text(json.dumps((old if version == 1 else saved_content(path)) | change))
    with pytest.raises(ValueError, match=f"damaged .*{message}"):
        dae.SensorNode.load(path)


@pytest.mark.parametrize(("field", "value"), [("correlation", [2]), ("theta", [[0.4, 0]])])
def test_a_file_with_an_impossible_state_is_refused(tmp_path, field, value):
    content = saved_content(path := tmp_path / "node.json")
    content["state"][field] = value
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"damaged .*state"):
        dae.SensorNode.load(path)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=4,
)


def places(content):
    """Yield every (container, key) in a JSON document."""
    if isinstance(content, dict | list):
        for key in content if isinstance(content, dict) else range(min(len(content), 2)):
            yield content, key
            yield from places(content[key])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:node .* overflowed")
@pytest.mark.parametrize("stored", sorted(STORED.glob("node_*.json")), ids=lambda path: path.stem)
@settings(max_examples=60)
@given(data=st.data())
def test_a_fuzzed_file_is_refused_or_gives_a_working_node(tmp_path_factory, stored, data):
    path, text = tmp_path_factory.getbasetemp() / "fuzzed.json", stored.read_bytes()
    content, how = json.loads(text), data.draw(st.sampled_from(["value"] * 4 + ["key", "bytes"]))
    spots = list(places(content))
    container, key = spots[data.draw(st.integers(0, len(spots) - 1))]
    if how == "bytes":
        at = data.draw(st.integers(0, len(text)))
        path.write_bytes(text[:at] + data.draw(st.binary(max_size=3)) + text[at + 1 :])
    else:
        container[key] = data.draw(st.floats() | st.integers() | JSON)
        if how == "key":
            del container[key]
        path.write_text(json.dumps(content))
    try:
        node = dae.SensorNode.load(path)
    except ValueError as error:
        assert str(path) in str(error)
        return
    try:
        node.step({}, np.zeros(node._batch.inputs), np.ones(node._batch.readings))
    except dae.SimulationError:  # an absurd model is still a model
        return
    assert np.isfinite(node.message).all()
    node.save(path)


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
