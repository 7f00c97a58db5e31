"""Plants as python-control states them: outputs, names, unknown inputs, and sensors' errors."""

import json
import pickle
from dataclasses import replace

import control as ct
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from named_plant import NAMES, PLANT, A, B, C, D
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import ctrl_dae as dae
from ctrl_dae._checks import real_array
from ctrl_dae.description.augmented import append_states, sensor_errors
from ctrl_dae.description.model import (
    angle_states,
    model_from_json,
    model_to_json,
    plants_of,
    scaled_model,
)
from ctrl_dae.network import setting_of
from ctrl_dae.node.identity import fingerprint

DA = np.array([[0, 0], [0.4, 0]])
DB = np.array([[0, 0], [0.3, 0.1]])
GRAPH = dae.path_graph(3)


def mast(plant=PLANT, **changes):
    stated = {
        "uncertainty": {"k": (DA, DB)},
        "process_noise": {"rate": 0.01},
        "unknown_inputs": {"wind": 0.2},
        "angles": ["angle"],
        "initial_state": {"rate": 2, "wind": 5},
        "initial_std": {"angle": 0, "rate": 0.5},
    }
    return dae.SourceModel(plant, **stated | changes)


def network(sensors, model=None, law=None):
    return dae.ObserverNetwork(GRAPH, model or mast().sample(0.1), law, sensors=sensors)


def test_a_model_keeps_the_plant_through_sampling_pickles_and_json():
    sampled = mast().sample(0.1)
    held = PLANT.sample(0.1)
    text = json.dumps(model_to_json(sampled), allow_nan=False)
    copies = [pickle.loads(pickle.dumps(sampled)), model_from_json(json.loads(text))]
    for model in [sampled, scaled_model(sampled, 1), *copies]:
        assert_allclose(np.c_[model.A, model.B], np.c_[held.A, held.B[:, 1]])
        assert_array_equal(np.c_[model.C, model.D], np.c_[C, D[:, 1]])
        assert (model.state_labels, model.output_labels) == (NAMES["states"], NAMES["outputs"])
        assert (model.input_labels, model.ninputs, model.noutputs) == (["torque"], 1, 2)
        assert model.unknown_inputs == {"wind": pytest.approx(0.02)}
        assert angle_states(model).tolist() == [True, False]
        assert (model.initial_state.tolist(), model.initial_std.tolist()) == ([0, 2], [0, 0.5])
        assert json.dumps(model_to_json(model)) == text


def test_a_change_of_b_may_leave_out_the_unknown_inputs():
    for change in (DB, DB[:, 1:], DB[:, 1]):
        model = mast(uncertainty={"k": (None, change)})
        assert_array_equal(model.uncertainty["k"][1], DB[:, 1:])


def test_a_transfer_function_keeps_its_response_and_names():
    lag = ct.tf([2, 1, 3], [1, 4, 5], inputs="valve", outputs="level")
    model = dae.SourceModel(lag)
    assert (model.input_labels, model.output_labels) == (["valve"], ["level"])
    assert_allclose(ct.ss(model.A, model.B, model.C, model.D)(2j), lag(2j))


def test_appended_states_are_those_appended_by_hand():
    longer = append_states(mast().sample(0.1), [[0.3, 2.0]])
    by_hand = dae.SourceModel(
        block_diag(np.block([[A, B[:, :1]], [np.zeros(3)]]), -0.5),
        [0, 1, 0, 0],
        uncertainty={"k": (np.pad(np.c_[DA, DB[:, 0]], [(0, 2), (0, 1)]), [0, 0.1, 0, 0])},
        process_noise=[0, 0.01, 0.2, 0.09],
    ).sample(0.1)
    assert_allclose(longer.process_noise, by_hand.process_noise, atol=1e-15)
    assert_allclose(plants_of(longer).reach, plants_of(by_hand).reach)
    assert_allclose(plants_of(longer).matrices([0.7]), plants_of(by_hand).matrices([0.7]))
    assert_allclose(longer.process_noise[3, 3] / (1 - longer.A[3, 3] ** 2), 0.3**2)
    assert_array_equal(np.c_[longer.C, longer.D], np.c_[C, D[:, 0], [0, 0], D[:, 1]])
    assert longer.state_labels == ["angle", "rate", "wind", "wander[0]"]
    assert longer.initial_state.tolist() == [0, 2, 5, 0]
    assert longer.initial_std.tolist() == [0, 0.5, np.inf, 0.3]
    assert append_states(longer, np.zeros((0, 2))) is longer


def test_a_spectral_bound_leaves_the_appended_rows_exact():
    model = dae.SourceModel(0.5, [1, 2], 0.1, 0.2, dt=0.5, unknown_inputs={"u[0]": 3})
    longer = append_states(model, [[2.0, 4.0]])
    pole = np.exp(-0.5 / 4)
    assert_allclose(np.c_[longer.A, longer.B], [[0.5, 1, 0, 2], [0, 1, 0, 0], [0, 0, pole, 0]])
    assert_allclose(longer.process_noise, np.diag([0, 3, 4 * (1 - pole**2)]))
    assert_array_equal(plants_of(longer).reach, [[0.1, 0.2, 0, 0.2], [0] * 4, [0] * 4])
    assert plants_of(longer).ball == (0, 0)


def test_sensors_are_resolved_against_the_model():
    (kind,) = setting_of(network(dae.Sensor(["jolt", "tilt", "rate", "tilt"]))).sensing.kinds
    assert_array_equal(kind.C, [C[1], C[0], [0, 1], C[0]])
    assert_array_equal(np.c_[kind.E, kind.D], [D[1], [0, 0], [0, 0], [0, 0]])
    assert kind.output.tolist() == [1, 0, -1, 0]
    assert kind.angle.tolist() == [False, True, False, True]
    assert len(set(kind.labels)) == 4
    (kind,) = setting_of(network(dae.Sensor(C))).sensing.kinds
    assert (kind.output.tolist(), kind.labels) == ([0, -1], ("angle", "channel 1"))
    assert network(None).sensors[1].C == ("tilt", "jolt")


def test_sensor_errors_are_listed_by_node_and_channel():
    pair = dae.Sensor(["tilt", "jolt"], bias=[0, 0.3], wander=[(0.1, 2), (0.2, 5)])
    sensors = {"c": pair, "a": dae.Sensor("rate", bias=0.5), "b": dae.Sensor("tilt")}
    graph = dae.SensorGraph.from_sensors(nx.path_graph("abc"), sensors)
    net = dae.ObserverNetwork(graph, mast().sample(0.1))
    biases, slow = sensor_errors(graph, setting_of(net).sensing)
    assert biases.names == ("bias[a, rate]", "bias[c, jolt]")
    assert_array_equal(biases[:3], [[0, 2], [0, 1], [0.5, 0.3]])
    assert_array_equal(slow[:4], [[2, 2], [0, 1], [0.1, 0.2], [2, 5]])


def test_a_saved_node_keeps_its_sensor_and_model(tmp_path):
    sensor = dae.Sensor("jolt", 0.1, bias=0.3, wander=(0.1, 2))
    dae.SensorNode(network(sensor), 1).save(tmp_path / "first")
    dae.SensorNode.load(tmp_path / "first").save(tmp_path / "second")
    content = json.loads((tmp_path / "second").read_text())
    assert content == json.loads((tmp_path / "first").read_text())
    assert repr(dae.Sensor(**content["sensor"])) == repr(sensor) == repr(replace(sensor))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": [["a", "a"], ["b", "c"], ["d", "e"]]}, "labels must name each"),
        ({"C": [[1, 2, 3]]}, "C has shape"),
        ({"D": [[1]]}, "D has shape"),
        ({"unknown_inputs": [[2, 1.0]]}, "unknown_inputs names 2"),
        ({"initial_std": [[0, -1.0]]}, "zero or positive"),
    ],
)
def test_a_damaged_model_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        model_from_json(model_to_json(mast()) | change)


def test_fingerprints_ignore_names_and_tell_all_else():
    matrices = ([[0.5, 0.25], [0, 0.75]], [[0], [1]], np.eye(2), 0, 0.5)
    stated = {"uncertainty": {"k": (np.eye(2) / 8, [0, 0.5])}, "process_noise": [1, 2]}

    def digest(model=None, **errors):
        plant = dae.SourceModel(ct.ss(*matrices, states=["a", "b"]), **stated, **model or {})
        sensor = dae.Sensor([1, 0], 0.25, **errors)
        return fingerprint(dae.ObserverNetwork(dae.path_graph(2), plant, sensors=sensor)).hex()

    named = dae.SourceModel(ct.ss(*matrices, states=["a", "b"]), **stated)
    released = fingerprint(dae.ObserverNetwork(dae.path_graph(2), named))
    assert released.hex() == "ff2d3ec3747a7375"  # as release eae0f61 has it
    models = [{"angles": "b"}, {"initial_state": 0}, {"initial_std": 0}, {"initial_std": 1}]
    others = [digest(bias=1), digest(wander=(1, 1)), digest(wander=(1, 2)), *map(digest, models)]
    assert len({digest(), *others}) == 8


def test_any_law_starts_from_the_initial_state():
    model = dae.SourceModel(A, dt=1, initial_state=[3, 4])
    assert dae.SensorNode(dae.ObserverNetwork(GRAPH, model), 2).estimate.tolist() == [3, 4]


@pytest.mark.parametrize("seed", range(20))
def test_a_covariance_may_be_indefinite_by_the_rounding_of_float32(seed):
    rng = np.random.default_rng(seed)
    G = (rng.normal(size=(6, 2)) * 10.0 ** rng.integers(-4, 4, (6, 1))).astype(np.float32)
    Q = dae.SourceModel(np.eye(6), process_noise=G @ G.T).process_noise
    assert_allclose(Q, G @ G.T, rtol=1e-5)
    assert np.linalg.eigvalsh(Q / np.sqrt(np.outer(Q.diagonal(), Q.diagonal())))[0] >= -1e-8
    assert_array_equal(dae.Sensor(np.eye(6), Q).noise, Q)


def test_pandas_na_is_a_missing_value():
    frame = pd.DataFrame({"a": [1.5, None], "b": [None, 2]}).convert_dtypes()
    for given in (frame, frame.to_numpy(), [[1.5, pd.NA], [pd.NA, 2]]):
        assert_array_equal(real_array("y", given, missing=True), [[1.5, np.nan], [np.nan, 2]])


def plain(**keywords):
    return dae.SourceModel(A, B, dt=1, **keywords)


WHOLE = dae.CooperativeLaw()
EYE = np.eye(2)
DIRECT = dae.SourceModel(ct.ss(A, B, EYE, D, 1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mast(unknown_inputs={"gust": 1}), "'gust'.* inputs: 'wind', 'torque'"),
        (lambda: mast(unknown_inputs=["wind"]), "must be a dict"),
        (lambda: mast(unknown_inputs={"wind": -1}), "zero or positive"),
        (lambda: mast(process_noise={"tilt": 1}), "'tilt'.* states: 'angle', 'rate'"),
        (lambda: mast(process_noise=[[1, 1.0001], [1.0001, 1]]), "indefinite"),
        (lambda: mast(angles=["yaw"]), "'yaw'.* 'angle', 'rate', 'tilt', 'jolt'"),
        (lambda: mast(initial_state=[1, 2, 3]), "initial_state has shape"),
        (lambda: mast(initial_state=[1, np.inf]), r"initial_state\[1\] is inf"),
        (lambda: mast(initial_std={"rate": np.nan}), "nan for 'rate'"),
        (lambda: dae.SourceModel(ct.tf([1, 0], [1])), "proper"),
        (lambda: dae.SourceModel(ct.tf(2, 1)), "static gain"),
        (lambda: network(dae.Sensor("speed")), "'speed'.* 'tilt', 'jolt', 'angle', 'rate'"),
        (lambda: dae.Sensor("tilt", bias=-1), "cannot be negative"),
        (lambda: dae.Sensor("tilt", bias=[1, 2]), "bias has shape"),
        (lambda: dae.Sensor("tilt", wander=0.1), "deviation, correlation time"),
        (lambda: dae.Sensor("tilt", wander=(0.1, 0)), "time positive"),
        (lambda: network(None, plain(unknown_inputs={0: 1})), "use the model's unknown_inputs"),
        (lambda: network(None, plain(angles=["x[0]"])), "angles; use KalmanLaw"),
        (lambda: network(None, DIRECT, WHOLE), "feedthrough"),
        (lambda: network(dae.Sensor(EYE, bias=1), plain(), WHOLE), "bias"),
        (lambda: network(dae.Sensor(EYE, wander=(1, 1)), plain(), dae.ForecastLaw()), "wander"),
    ],
)
def test_bad_plants_and_sensors(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
