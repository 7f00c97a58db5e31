"""Files of Kalman nodes: a network that an earlier release saved, and damaged facts and fields."""

import json
import warnings

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from places import STORED

import ctrl_dae as dae
from ctrl_dae.engine.kernels import Program
from ctrl_dae.node.storage import fixed_digest

#: Three nodes in format version 2, with what they went on to estimate from simulated readings.
VERSION_2 = json.loads((STORED / "network_v2_kalman.json").read_text())
WRONG = (-2.0, -0.5, 1.0, 3.0, 2.0**52, 1e300, -1e300)


@pytest.fixture
def load(tmp_path):
    def load(content):
        if "digest" in content:  # sealed anew, so that the damage reaches the other checks
            content = {key: value for key, value in content.items() if key != "digest"}
            content["digest"] = fixed_digest(content)
        (tmp_path / "node.json").write_text(json.dumps(content))
        return dae.SensorNode.load(tmp_path / "node.json")

    return load


def followed(nodes, stored):
    """Step through the stored samples, check the estimates, and yield each sample."""
    boxes = [dae.Mailbox(node) for node in nodes]
    for sample in stored["samples"]:
        air = [box.encode() for box in boxes]
        for node, box, y in zip(nodes, boxes, sample["y"], strict=True):
            assert not any(box.receive(air[j]) for j in node.neighbors)
            node.step(box.collect(), sample["u"], y)
        gap = np.subtract([node.estimate for node in nodes], sample["estimates"])
        assert (abs(gap) < 0.05 * np.array(sample["std"])).all()
        yield sample


def test_a_network_of_version_2_goes_on_as_its_release_did(load):
    nodes = [load(content) for content in VERSION_2["nodes"]]
    for sample in followed(nodes, VERSION_2):
        assert_allclose([node.std for node in nodes], sample["std"], rtol=0.02)
    assert not any(node.lost for node in nodes)


def test_a_node_of_version_2_that_never_stepped_still_knows_nothing(load):
    assert_allclose(load(VERSION_2["unstepped"]).std, VERSION_2["unstepped_std"])


def test_a_network_of_version_3_goes_on_as_its_release_did(load):
    """The first sensor is set aside, and the last holds an error code, when the nodes are saved."""
    stored = json.loads((STORED / "network_v3_kalman.json").read_text())
    nodes = [load(content) for content in stored["nodes"]]
    assert [node.consistency().verdict.tolist() for node in nodes] == stored["consistency"]
    for sample in followed(nodes, stored):
        assert [node.rejected for node in nodes] == sample["rejected"]


def test_a_node_of_version_3_opens_with_a_coefficient_that_fusion_left_out_of_range(load):
    content = json.loads((STORED / "node_v3_kalman.json").read_text())
    node = load(changed(content, "state", "c", np.full(len(content["state"]["c"]), 1.2)))
    assert (node.coefficients == 1).all()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """Return the file of a node that has every kind of fact and an empty slot, and a message."""
    model = dae.SourceModel(0.9, 0.5, dt=1, uncertainty={"loss": 0.05}, process_noise=0.01)
    pair = dae.Sensor([[1], [2]], [[0.04, 0.01], [0.01, 0.04]], bias=[0.1, 0])
    sensors = {0: pair, 1: dae.Sensor([1], 0.04, wander=(0.1, 5)), 2: dae.Sensor([1], 0.04)}
    graph = dae.SensorGraph.from_sensors(nx.path_graph(3, nx.DiGraph), sensors)
    net = dae.ObserverNetwork(graph, model, sensors=sensors, inputs_at=0)
    first, second = dae.SensorNode(net, 0), dae.SensorNode(net, 1)
    for k in range(5):
        second.step({0: first.message}, y=0.1 * k)
        first.step({}, 0.1 * k, [0.1 * k, 0.2 * k])
    second.save(path := tmp_path_factory.mktemp("running") / "node.json")
    content = json.loads(path.read_text())
    assert content["facts"]["node_slots"] == [[0, 1, 2, -1]]
    return content, first.message


@pytest.fixture
def checked(monkeypatch):
    """Run the kernels as Python, which checks every index. It raises where they would give NaN."""

    def run(program, *arguments, **options):
        try:
            return program._python(*arguments)
        except (ArithmeticError, ValueError):
            raise FloatingPointError from None

    monkeypatch.setattr(Program, "__call__", run)


def changed(content, part, name, value):
    return content | {part: content[part] | {name: np.asarray(value).tolist()}}


@pytest.mark.slow
@pytest.mark.parametrize("part", ["facts", "state"])
def test_no_damaged_file_makes_a_kernel_leave_its_arrays(running, load, checked, part):
    content, message = running
    opened = 0
    for name, values in content[part].items():
        for wrong in WRONG:
            try:
                node = load(changed(content, part, name, np.full(np.shape(values), wrong)))
            except ValueError as error:
                assert "damaged" in str(error)
                continue
            opened += 1
            with warnings.catch_warnings(action="ignore"):
                try:
                    node.step({0: message}, np.nan, 0.5)
                except (FloatingPointError, dae.SimulationError):
                    continue
            assert np.isfinite(node.message).all(), (name, wrong)
    assert opened > 20


@pytest.mark.slow
def test_no_damaged_message_makes_a_kernel_leave_its_arrays(running, load, checked):
    content, message = running
    malformed = 0
    for k in range(len(message)):
        for wrong in WRONG[1::3]:
            node = load(content)
            node.step({0: np.where(np.arange(len(message)) == k, wrong, message)}, y=0.5)
            malformed += node.malformed
            assert np.isfinite(node.message).all()
    assert 0 < malformed < len(message)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("node_slots", [[0, 1, 2, -0.5]]),
        ("node_first", [2.5]),
        ("channel_noise", np.ones((3, 300))),
    ],
)
def test_facts_that_would_index_wrongly_are_refused(running, load, name, value):
    with pytest.raises(ValueError, match=f"damaged .*facts.*: {name} "):
        load(changed(running[0], "facts", name, value))


def test_what_a_damaged_log_holds_in_an_empty_slot_is_not_read(running, load):
    content, message = running
    readings = np.array(content["state"]["readings"])
    readings[:, -1] = 0.4
    damaged = changed(content, "state", "readings", readings)
    damaged = changed(damaged, "state", "logged", [*content["state"]["logged"][:-1], 5])
    nodes = [load(content), load(damaged)]
    for node in nodes:
        node.step({0: message}, y=0.5)
    assert_array_equal(nodes[0].estimate, nodes[1].estimate)


@pytest.mark.filterwarnings("error")
def test_a_node_goes_on_and_can_be_saved_after_a_lone_outlier(tmp_path):
    model = dae.SourceModel(0.9, dt=1, uncertainty={}, process_noise=0.01)
    net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor([1], noise=0.01))
    y = 0.1 * (-1.0) ** np.arange(19)
    y[15] = -9999
    node = dae.SensorNode(net, 1)
    for reading in y[:-1]:
        node.step({}, y=reading)
        node.save(tmp_path / "node.json")
        node = dae.SensorNode.load(tmp_path / "node.json")
    expected = dae.network_response(net, range(len(y)), measurements=y).estimates[0, :, -1]
    assert node.rejected == 1
    assert_allclose(node.estimate, expected)
