"""The saved formats stay as they were released.

After raising the format's version, record the new layouts by running this file as a script, with
tests/support on PYTHONPATH.
"""

import ast
import json
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from places import STORED

import ctrl_dae as dae
from ctrl_dae.engine.kernels import Layout
from ctrl_dae.laws.forecast.ensemble import Ensemble
from ctrl_dae.laws.forecast.error_bar import ErrorWindow
from ctrl_dae.laws.forecast.fit import NestedFit
from ctrl_dae.laws.forecast.step import PastEstimate
from ctrl_dae.laws.forecast.weighting import TrackRecord
from ctrl_dae.laws.kalman.gate.assimilate import Change, Codes, Filter, Jump, Parity, Start
from ctrl_dae.laws.kalman.inputs import Variation
from ctrl_dae.network import setting_of
from ctrl_dae.node import migration
from ctrl_dae.node.identity import fingerprint

RECORD = STORED / f"layouts_v{migration.FILE_VERSION}.json"
A = [[0.5, 0.25], [0, 0.75]]
B = [[0], [1]]
UNCERTAIN = dae.SourceModel(A, B, dt=1, uncertainty={"loss": np.eye(2) / 8}, process_noise=0.25)
#: A design for each layout. The sizes are on both sides of those at which a shape changes its rule.
DESIGNS = {
    "cooperative, bounded": (3, dae.SourceModel(A, B, 0.99, 0.5, dt=1), dae.CooperativeLaw(100)),
    "cooperative, unbounded": (3, dae.SourceModel(A, B, 1, 0.5, dt=1), dae.CooperativeLaw()),
    "cooperative, coefficients": (3, UNCERTAIN, dae.CooperativeLaw()),
    "forecast, small": (23, dae.SourceModel.unknown(2, 1), dae.ForecastLaw()),
    "forecast, large": (24, dae.SourceModel.unknown(9, 17), dae.ForecastLaw(500)),
    "kalman": (3, UNCERTAIN, dae.KalmanLaw()),
}
#: The declarations of a law's fields that are saved inside other fields.
NESTED = {
    dae.KalmanLaw: (Filter, Codes, Parity, Start, Jump, Change, Variation),
    dae.ForecastLaw: (Ensemble, NestedFit, TrackRecord, PastEstimate, ErrorWindow),
}


def network(name):
    nodes, model, law = DESIGNS[name]
    return dae.ObserverNetwork(dae.path_graph(nodes), model, law)


def listed(layout):
    """Describe each field in order: its name, shape and range."""
    fields = layout.fields.items()
    return [
        f"{name} {layout.shapes[name]} from {f.within[0]} to {f.within[1]}" for name, f in fields
    ]


def layout_of(name):
    net = network(name)
    with tempfile.TemporaryDirectory() as folder:
        dae.SensorNode(net, 1).save(path := Path(folder) / "node.json")
        content = json.loads(path.read_text())
    equations = setting_of(net).equations
    nested = NESTED.get(type(net.law), ())
    layout = {
        "keys": sorted(content),
        "model": sorted(content["model"]),
        "sensor": sorted(content["sensor"]),
        "settings": sorted(content["law"]["settings"]),
        "facts": [f"{key} {np.shape(fact)}" for key, fact in sorted(content["facts"].items())],
        "message": list(equations.sent.fields),
        "state": listed(equations.row),
        "identifier": listed(equations.identifier_row),
        "nested": [listed(Layout(declaration, equations.size)) for declaration in nested],
    }
    if isinstance(net.law, dae.ForecastLaw):  # what each saved coefficient multiplies
        signal, lag, differenced = equations.kernels.regressors
        terms = zip(signal[0], lag, differenced, strict=True)
        layout["regressors"] = " ".join(f"{'d' * int(d)}s{s}(-{k})" for s, k, d in terms)
    return layout


@pytest.mark.parametrize("name", DESIGNS)
def test_the_saved_layout_is_that_of_the_present_version(name):
    assert layout_of(name) == json.loads(RECORD.read_text())[name], (
        f"This changes what a node saves ({name}), so files of version {migration.FILE_VERSION} "
        "would not open. It needs a new format version: add a step to ctrl_dae/node/migration, "
        "test it on a file saved before the change, and run this file as a script to record the "
        "layouts. If the message changed, the packet needs a new version too."
    )


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("cooperative, bounded", "403bddaf62ccd188"),
        ("cooperative, unbounded", "cf09392c35992439"),
        ("cooperative, coefficients", "85859c50e98a1f39"),
        ("forecast, small", "fe9fddd8512e77f6"),
        ("forecast, large", "f61ec7357ca0efd2"),
    ],
)
def test_a_design_keeps_the_fingerprint_that_it_was_released_with(name, released):
    assert fingerprint(network(name)).hex() == released


def test_a_node_of_version_1_keeps_the_fingerprint_that_it_was_first_given(tmp_path):
    dae.SensorNode.load(RECORD.with_name("node_v1.json")).save(path := tmp_path / "node.json")
    assert json.loads(path.read_text())["fingerprint"] == "238003bd8864f2bd"


def test_descriptions_that_were_pickled_with_the_last_release_open():
    stored = RECORD.with_name("descriptions_0.1.0.pickle").read_bytes()
    graph, model, sensor, law, *others = pickle.loads(stored)
    known = {"uncertainty": {"k": [[0, 0], [-0.3, 0]]}, "process_noise": [0, 0.02]}
    fresh = dae.SourceModel([[0, 1], [-1, -0.4]], [[0], [1]], **known).sample(0.1)
    parts = (dae.path_graph(3), fresh, dae.KalmanLaw(gate=4))
    expected = dae.ObserverNetwork(*parts, sensors=dae.Sensor([1, 0], 0.01))
    assert fingerprint(dae.ObserverNetwork(graph, model, law, sensors=sensor)) == fingerprint(
        expected
    )
    assert repr(others) == repr([type(each)() for each in others])


def test_migrations_import_nothing_that_a_later_change_could_move():
    for file in Path(migration.__file__).parent.glob("version_*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                assert node.module in ("_checks", "identity", "version_2_kalman"), (
                    f"{file.name}: {node.module}"
                )


if __name__ == "__main__":
    RECORD.write_text(json.dumps({name: layout_of(name) for name in DESIGNS}, indent=1) + "\n")
