"""Simulating a python-control plant: its inputs, outputs and names, and what is drawn for it."""

import control as ct
import networkx as nx
import numpy as np
import pytest
from named_plant import NAMES, PLANT, WIND, A, B, C, D, T, U, network
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae
from ctrl_dae.description.augmented import append_states
from ctrl_dae.description.sensing import Sensing
from ctrl_dae.simulation import Request, make_experiment
from ctrl_dae.simulation.noises import draw_reading_errors


def drawn(net, time=T, u=U, **keywords):
    """Return what a run would be given, without running the law."""
    return make_experiment(Request(net, time, u, **{"source": PLANT, "seed": 0} | keywords))


def as_nlsys(system):
    return ct.nlsys(
        lambda t, x, u, params: system.A @ x + system.B @ u,
        lambda t, x, u, params: system.C @ x + system.D @ u,
        **NAMES,
    )


STIFFER = ct.ss(1.2 * A, B, C * [[1], [1.2]], D, **NAMES)
SHUFFLED = ct.ss(
    1.2 * A,
    B[:, ::-1],
    STIFFER.C[::-1],
    D[::-1, ::-1],
    inputs=["torque", "wind"],
    outputs=["jolt", "tilt"],
)


@pytest.mark.parametrize(
    "source",
    [STIFFER, STIFFER.sample(0.1), SHUFFLED, ct.ss(*ct.ssdata(STIFFER)), as_nlsys(STIFFER)],
)
def test_sensors_read_the_outputs_of_the_source(source):
    right = ct.forced_response(STIFFER.sample(0.1), T, [WIND, U], [1, 2])
    run = drawn(network(initial_state=[1, 2]), source=source, disturbance=WIND)
    assert_allclose(run.truth.T, right.states, atol=1e-6)
    assert_allclose(run.y.T, right.outputs, atol=1e-6)


def test_a_source_without_those_outputs_is_read_through_the_model():
    right = ct.forced_response(PLANT.sample(0.1), T, [WIND, U])
    for source in (dae.create_source_iosystem(A, B), ct.ss(A, B, np.eye(2), 0)):
        assert_allclose(drawn(network(), source=source, disturbance=WIND).y.T, right.outputs)


def test_a_transfer_function_serves_as_the_source():
    lag = ct.tf([2, 1, 3], [1, 4, 5], inputs="valve", outputs="level")
    net = network(dae.Sensor("level"), lag, unknown_inputs=None)
    other = ct.tf([1, 3], [1, 3, 7])
    assert_allclose(
        drawn(net, source=other).y[:, 0],
        ct.forced_response(other.sample(0.1), T, U).y[0],
        atol=1e-12,
    )


def test_signals_are_given_by_name():
    net = network(initial_state=[1, 2])
    right = drawn(net, disturbance=WIND, initial_source=[1, 5], initial_estimates=[3, 2])
    named = {"initial_source": {"rate": 5}, "initial_estimates": {"angle": 3}}
    run = drawn(net, u={"torque": U}, disturbance={"wind": WIND}, **named)
    assert_array_equal(run.y, right.y)
    assert run.start["estimates"][0, :2].tolist() == [3, 2]


def test_drawn_unknown_inputs_follow_the_model_with_appended_states():
    net = network(process_noise=[0, 0.001], initial_state={"wind": 4})
    run = drawn(net, 0.1 * np.arange(20000), 0)
    longer = append_states(net.model)
    z = np.hstack([run.truth, run.unknown_inputs])
    assert z[0].tolist() == [0, 0, 4]
    assert_allclose(np.cov((z[1:] - z[:-1] @ longer.A.T).T), longer.process_noise, rtol=0.05)


def test_biases_and_slow_errors_are_drawn_as_declared_and_leave_the_other_draws_alone():
    graph = dae.star_graph(2000)
    model = network().model

    def errors(**declared):
        sensors = dict.fromkeys(graph.nodes, dae.Sensor(["tilt", "jolt"], 0.01, **declared))
        sensing = Sensing.of(graph, sensors, model)
        return draw_reading_errors(sensing, 60, 0.1, np.random.default_rng(0))

    added = errors(bias=[0.3, 0], wander=[(0, 0), (0.5, 2.0)]) - errors()
    bias = added[:, ::2]
    slow = added[:, 1::2]
    assert np.ptp(bias, axis=0).max() < 1e-12
    assert_allclose(np.percentile(bias, [0, 25, 75, 100]), [-0.3, -0.15, 0.15, 0.3], atol=0.02)
    assert_allclose(slow[[0, -1]].std(axis=1), 0.5, rtol=0.05)
    assert_allclose(np.corrcoef(slow[0], slow[20])[0, 1], np.exp(-1), atol=0.05)


def test_angles_are_read_within_one_turn():
    run = drawn(network(angles=["tilt"]), initial_source=[20, 0])
    assert abs(run.y[:, 0]).max() <= np.pi < abs(run.y[:, 1]).max()
    assert_allclose(np.exp(1j * run.y[:, 0]), np.exp(1j * run.truth[:, 0]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"u": {"wind": 1}}, "inputs names 'wind'.* known inputs: 'torque'"),
        ({"u": {}}, "inputs lacks 'torque'"),
        ({"disturbance": {"gust": 1}}, "'gust'.* 'wind', 'angle', 'rate'"),
        ({"disturbance": np.ones((2, 60))}, r"disturbance has shape .* \(1, 60\)"),
        ({"initial_source": {"tilt": 1}}, "'tilt'.* 'angle', 'rate'"),
        ({"source": PLANT[:, 1]}, "at least 2 inputs, known or unknown"),
        ({"source": PLANT.sample(0.2)}, "source has dt=0.2"),
    ],
)
def test_bad_signals(keywords, message):
    with pytest.raises(ValueError, match=message):
        drawn(network(), **keywords)


def test_a_named_plant_that_outputs_its_state_keeps_its_numbered_columns():
    plant = ct.ss(A, B, np.eye(2), 0, **NAMES).sample(0.1)
    net = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel(plant))
    response = dae.network_response(net, T[:5], 1, source=plant)
    numbered = response.to_pandas()
    named = response.to_pandas(named=True)
    assert list(numbered) == ["time", "u[0]", "u[1]", "x[0]", "x[1]", "xhat_1[0]", "xhat_1[1]"]
    assert list(named) == [
        "time",
        "wind",
        "torque",
        "angle",
        "rate",
        "xhat_1[angle]",
        "xhat_1[rate]",
    ]
    assert_array_equal(named, numbered)
    assert response.plot(states="rate").axes[0, 0].get_ylabel() == "rate"


def test_a_grid_without_positions_is_drawn_as_a_grid():
    for side, sensors in ((5, slice(None)), (5, slice(None, None, 4)), (21, slice(None, None, 9))):
        radios = nx.grid_2d_graph(side, side)
        graph = dae.SensorGraph.from_sensors(radios, list(radios)[sensors])
        points = dae.graph_plot(graph).axes[0, 0].collections[-1].get_offsets()
        places = np.array(graph.nodes)
        distances = [np.linalg.norm(p[:, None] - p, axis=2).ravel() for p in (points, places)]
        assert np.corrcoef(*distances)[0, 1] > 0.97


@pytest.mark.slow
def test_a_campaign_draws_the_unknown_inputs():
    net = network(dae.Sensor("tilt", 0.01))
    result = dae.monte_carlo(net, T[:6], 0, runs=2, disturbance_bound=1e-9, initial_bound=0)
    assert not result.diverged.any()
    assert result.errors.min() > 1e-3
