"""What a run shows of a plant's outputs, angles and unknown inputs."""

import control as ct
import numpy as np
import pytest
from named_plant import PLANT, WIND, C, D, T, U, network
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae

pytestmark = pytest.mark.slow
OUTPUTS = ct.forced_response(PLANT.sample(0.1), T, [WIND, U]).outputs


@pytest.fixture(scope="module")
def response():
    net = network(dae.Sensor("jolt", 0.01), initial_std={"angle": 0.1, "rate": 0.1, "wind": 1})
    return dae.network_response(net, T, U, source=PLANT, disturbance=WIND, seed=0)


def lines(panel):
    return {line.get_label(): line.get_ydata() for line in panel.lines}


def test_outputs_include_both_kinds_of_input(response):
    inputs = np.concatenate([response.unknown_inputs, np.broadcast_to(U, (2, 1, len(T)))], axis=1)
    assert_allclose(response.outputs, C @ response.estimates + D @ inputs, atol=1e-12)
    assert_allclose(response.output_std[:, 0], response.std[:, 0])


def test_a_node_reports_what_the_response_does(response):
    node = dae.SensorNode(response.net, 1)
    for k in range(5):
        node.step({}, {"torque": U[k]}, response.measurements[1][:, k])
    assert node.consistency().index.tolist() == [(1, "jolt")]
    assert_allclose(node.filtered, response.filtered[0, :, 4])
    assert_allclose(node.unknown_inputs, response.unknown_inputs[0, :, 5])
    assert_allclose(node.outputs[0], response.outputs[0, 0, 5])
    assert_allclose(node.output_std[0], response.output_std[0, 0, 5])


def test_tables_and_the_identified_model_have_the_plants_names(response):
    table = response.to_pandas()
    assert list(table)[:7] == ["time", "torque", "angle", "rate", "wind", "tilt", "jolt"]
    assert_allclose(table[["wind", "tilt", "jolt"]].T, [WIND, *OUTPUTS], atol=1e-12)
    assert_array_equal(table["yhat_2[jolt]"], response.outputs[1, 1])
    assert_array_equal(table["what_1[wind]"], response.unknown_inputs[0, 0])
    assert response.consistency().index.tolist() == [(1, "jolt")]
    assert response.consistency().index.names == ["node", "channel"]
    assert response.identified_model(1).output_labels == ["tilt", "jolt"]


def test_outputs_are_compared_with_relaying_their_readings(response):
    late = np.s_[len(T) // 2 :]
    relayed = np.roll(response.measurements[1][0], 2)
    errors = np.array([response.outputs[1, 1], relayed]) - OUTPUTS[1]
    scores = np.sqrt(np.mean(errors[:, late] ** 2, axis=1)) / OUTPUTS[1].std()
    assert_allclose(response.compare().loc[2, ["error", "relaying"]], scores)
    assert np.isnan(response.relayed).all()


def test_a_replay_is_judged_by_its_readings_or_by_a_truth_given_by_name(response):
    same = {"measurements": response.measurements}
    replay = dae.network_response(response.net, T, U, **same)
    assert_array_equal(replay.to_pandas()["jolt"], response.measurements[1][0])
    assert "source" not in lines(replay.plot("outputs").axes[1, 0])
    replay = dae.network_response(response.net, T, U, **same, truth={"jolt": OUTPUTS[1]})
    assert_allclose(replay.compare(), response.compare())


def test_outputs_and_unknown_inputs_are_drawn_over_their_truth_and_readings(response):
    panel = response.plot("outputs", states="jolt", nodes=[2]).axes[0, 0]
    shown = [response.outputs[1, 1], OUTPUTS[1], response.measurements[1][0]]
    assert list(lines(panel)) == ["node 2", "source", "readings"]
    assert_allclose(list(lines(panel).values()), shown, atol=1e-12)
    panel = response.plot("unknown_inputs").axes[0, 0]
    assert panel.get_ylabel() == "wind"
    assert_array_equal(lines(panel)["source"], WIND)


def test_the_axis_holds_a_first_estimate_that_is_far_off():
    net = network(dae.Sensor("tilt", 0.01), initial_std=1e3)
    response = dae.network_response(net, T, U, source=PLANT, initial_estimates=[500, 0], seed=0)
    for kind in ("estimates", "state_errors"):
        assert response.plot(kind).axes[0, 0].get_ylim()[1] > 500


def test_errors_in_angles_go_the_short_way_round():
    wheel = ct.ss(0, 1, 1, 0, states="heading")
    stated = {"unknown_inputs": None, "angles": "heading", "process_noise": 1e-4}
    net = network(dae.Sensor("heading", 1e-4), wheel, initial_std=1, **stated)
    response = dae.network_response(net, T, 3, source=wheel, initial_source=4 * np.pi, seed=0)
    assert abs(response.tracking_error).max() < 0.05
    assert response.compare()["worst relaying"].max() < 0.7 / np.ptp(response.source_state)
    assert np.ptp(list(lines(response.plot().axes[0, 0]).values()), axis=0).max() < 0.1
