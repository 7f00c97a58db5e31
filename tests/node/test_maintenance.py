"""Redeploying, edited and damaged files, and the lock."""

import copy
import json
import multiprocessing
import os
import time
import warnings

import control as ct
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from places import STORED

import ctrl_dae as dae
from ctrl_dae.cli import node as command
from ctrl_dae.node.live.node_file import is_in_use, locked

SENSORS = {"a": dae.Sensor(1, 0.01), "b": dae.Sensor(1, 0.01, bias=0.5)}


def design(labels="ab", sensors=SENSORS, pole=0.9, **uncertainty):
    uncertainty = uncertainty or {"pole": 0.05, "gain": (0, 0.2)}
    model = dae.SourceModel(pole, 1, dt=1, uncertainty=uncertainty, process_noise=1e-3)
    return dae.ObserverNetwork(dae.SensorGraph.from_sensors(nx.path_graph(labels), sensors), model)


def deployed(net, folder, **options):
    commands = dae.deploy(net, folder, overwrite=True, show=False, **options)
    return {label: dae.SensorNode.load(words[2]) for label, words in commands.items()}


def run(nodes, samples, x=0.0):
    """Step on exact readings of a plant with the pole 0.88 and the gain 1.1. Return its state."""
    for k in samples:
        air = {label: node.message for label, node in nodes.items()}
        for label, node in nodes.items():
            node.step(air, np.sin(k), x + 0.3 * (label == "b"))
        x = 0.88 * x + 1.1 * np.sin(k)
    return x


@pytest.fixture
def site(tmp_path):
    """Return the nodes of a folder in which they have run, and the plant's state."""
    nodes = deployed(design(), tmp_path)
    x = run(nodes, range(25))
    for label, node in nodes.items():
        node.save(tmp_path / f"node_{label}.json")
    return nodes, x


def test_a_new_design_keeps_what_still_exists_by_name(site, tmp_path):
    old, _ = site
    pole, gain, bias = old["b"].coefficients
    sensors = {"c": dae.Sensor(1, 0.01, bias=0.1), **SENSORS}
    new = deployed(design("cab", sensors, gain=(0, 0.4), leak=0.01), tmp_path)
    assert_allclose(new["b"].coefficients, [gain / 2, 0, 0, bias])
    for label, parent in {"a": "a", "b": "b", "c": "a"}.items():
        assert new[label].steps == 25
        assert_allclose(new[label].estimate, old[parent].estimate)
        assert_allclose(new[label].std, old[parent].std)

    new = deployed(design("abc"), tmp_path)
    assert pole != new["b"].coefficients[0] == 0


def test_the_bias_of_a_replaced_sensor_is_learnt_anew_and_the_network_goes_on(site, tmp_path):
    old, x = site
    new = deployed(design("abc", SENSORS | {"b": dae.Sensor(1, 0.02, bias=0.5)}), tmp_path)
    assert_allclose(new["b"].coefficients, old["b"].coefficients)
    root = np.array(json.loads((tmp_path / "node_b.json").read_text())["state"]["root"])
    assert (np.linalg.norm(root, axis=0)[1:] > 0.5).tolist() == [False, False, True]
    for k in range(25, 30):
        x = run(new, [k], x)
        assert_allclose([node.estimate[0] for node in new.values()], x, atol=0.1)


@pytest.mark.parametrize(
    ("net", "options"), [(design(pole=0.5), {}), (design("abc"), {"initial_estimates": [0]})]
)
def test_another_plant_or_given_values_start_afresh(site, tmp_path, net, options):
    node = deployed(net, tmp_path, **options)["a"]
    assert (node.steps, node.estimate[0]) == (0, 0)


@pytest.mark.parametrize("law", [dae.CooperativeLaw(), dae.ForecastLaw()])
def test_the_other_laws_go_on_as_they_would_have(tmp_path, law):
    nets = [
        dae.ObserverNetwork(dae.path_graph(m), dae.SourceModel.unknown(1, 1), law) for m in (2, 3)
    ]
    old = deployed(nets[0], tmp_path)
    x = run(old, range(12))
    for label, node in old.items():
        node.save(tmp_path / f"node_{label}.json")
    new = deployed(nets[1], tmp_path)
    for nodes in (old, new):
        run(nodes, range(12, 15), x)
    assert_array_equal(new[2].estimate, old[2].estimate)


def test_a_nonlinear_plant_keeps_its_params(tmp_path):
    def network(radius):
        plant = ct.nlsys(
            lambda t, x, u, p: p["pole"] * x + u, states=1, inputs=1, dt=1, params={"pole": 0.9}
        )
        model = dae.SourceModel(plant, uncertainty={"pole": radius}, initial_std=1)
        return dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(1, 0.01))

    old = deployed(network(0.1), tmp_path)
    run(old, range(5))
    old[1].save(tmp_path / "node_1.json")
    assert_allclose(deployed(network(0.2), tmp_path)[1].coefficients, old[1].coefficients / 2)


@pytest.mark.parametrize("part", ["sensor", "digest"])
def test_an_edited_design_is_refused(site, tmp_path, part):
    content = json.loads((path := tmp_path / "node_a.json").read_text())
    path.write_text(json.dumps(content, indent=2, sort_keys=True).replace("1.0\n", "1\n"))
    assert dae.SensorNode.load(path).steps == 25
    content["sensor"]["noise"] = [[1.0]]
    if part == "digest":
        del content["digest"]
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"was edited.*deploy again"):
        dae.SensorNode.load(path)


def damaged(content, rng):
    """Replace one entry, at any depth."""
    content = parent = copy.deepcopy(content)
    while True:
        keys = list(parent) if isinstance(parent, dict) else range(len(parent))
        key = keys[rng.integers(len(keys))]
        if not (isinstance(parent[key], dict | list) and parent[key] and rng.random() < 0.85):
            break
        parent = parent[key]
    wrong = [10**12, -(10**12), 1e300, -1, 0.5, None, "x", [], [[10**12]], {}]
    parent[key] = wrong[rng.integers(len(wrong))]
    return content


@pytest.mark.parametrize("name", [*sorted(path.name for path in STORED.glob("node_*")), "present"])
def test_a_damaged_file_of_any_version_opens_or_is_refused_clearly(tmp_path, name):
    path = tmp_path / "node.json"
    dae.SensorNode(design(), "b").save(path)
    content = json.loads((path if name == "present" else STORED / name).read_text())
    content = content.get("file", content)
    rng = np.random.default_rng(0)
    files = [damaged(content, rng) for _ in range(80)]
    for setting in content.get("law", {}).get("settings", ()):
        files.append(copy.deepcopy(content))
        files[-1]["law"]["settings"][setting] = 10**12
    refused = 0
    for each in files:
        path.write_text(json.dumps(each))
        try:
            with warnings.catch_warnings(action="ignore"):
                dae.SensorNode.load(path)
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
    assert 40 < refused <= len(files)


@pytest.mark.skipif(os.name == "nt", reason="needs fork")
def test_the_lock_ends_with_the_run_even_after_a_fork(tmp_path):
    (path := tmp_path / "node.json").touch()
    worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=(20,))
    with locked(path), warnings.catch_warnings(action="ignore"):
        worker.start()
        assert is_in_use(path)
    free = not is_in_use(path)
    worker.kill()
    assert free


@pytest.mark.skipif(os.name == "nt", reason="needs lockf")
def test_the_lock_holds_where_it_is_a_byte_range_lock_as_on_nfs(tmp_path, monkeypatch):
    import fcntl

    monkeypatch.setattr(fcntl, "flock", fcntl.lockf)
    (path := tmp_path / "node.json").touch()
    other = multiprocessing.get_context("fork").Process(target=lambda: os._exit(is_in_use(path)))
    with locked(path), warnings.catch_warnings(action="ignore"):
        other.start()
        other.join()
    assert other.exitcode == 1


def test_a_pipe_without_a_number_as_on_windows_is_not_the_null_device(monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("stat", "fstat"):
            patch.setattr(os, name, lambda _: os.stat_result([0] * 10))
        is_null = command._stdin_is_null()
    assert not is_null
