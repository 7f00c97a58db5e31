import control as ct
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import asymmetric_case, digraph

import ctrl_dae as dae


def drawn(plot):
    assert isinstance(plot, ct.ControlPlot)
    plot.figure.canvas.draw()
    return [[line.get_ydata() for line in ax.lines] for ax in plot.axes.flat]


@pytest.mark.slow
def test_plots_show_the_responses_numbers():
    r = asymmetric_case(1).run()
    assert_array_equal(drawn(r.plot())[1], [*r.estimates[:, 1], r.source_state[1]])
    assert_allclose(
        drawn(r.plot("errors")), np.linalg.norm([r.tracking_error, r.local_error], axis=2)
    )
    assert_array_equal(drawn(r.plot("parameters", nodes=[4]))[5], [r.parameters[3, 1, 2]])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["estimates", "errors", "parameters"])
def test_many_nodes_become_a_band(kind):
    plot = asymmetric_case(1, graph=dae.star_graph(300)).run(record_parameters=True).plot(kind)
    assert max(map(len, drawn(plot))) <= 2
    assert "all 300 nodes" in [text.get_text() for text in plot.legend.texts]


def test_plots_take_axes():
    response, (figure, axes) = asymmetric_case(1).run(), plt.subplots(2)
    assert dae.network_response_plot(response, ax=axes).figure is figure
    with pytest.raises(ValueError, match="needs 2 × 3"):
        response.plot("parameters", ax=axes)
    with pytest.raises(ValueError, match="kind must be one of"):
        response.plot("states")


@pytest.mark.parametrize(
    "graph",
    [
        dae.star_graph(1),
        dae.cyclic_graph(300),
        dae.path_graph(300),
        dae.SensorGraph(digraph([(0, r"$\x$", 1), (0, "b", 1), ("b", "c", 1)])),
    ],
)
def test_the_graph_plot_gives_every_node_a_place_of_its_own(graph):
    plot = dae.graph_plot(graph)
    drawn(plot)
    nodes, source = (dots.get_offsets() for dots in plot.axes[0, 0].collections[-2:])
    assert len(np.unique(np.vstack([nodes, source]), axis=0)) == len(graph.nodes) + 1


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 1])
def test_the_bound_is_drawn_above_the_simulation(dt):
    case = asymmetric_case(dt)
    for bound, simulation in drawn(dae.tracking_bounds(case.net).plot(case.run())):
        assert (bound >= simulation * (1 - 1e-9)).all()


def test_the_campaigns_plot_shows_the_worst_errors():
    case = asymmetric_case(1, graph=dae.path_graph(3))
    result = dae.monte_carlo(case.net, case.time, case.u, runs=5)
    assert_allclose(drawn(result.plot())[0][-1], result.errors.max(axis=0))


def legend(plot):
    return [text.get_text() for text in plot.legend.texts]


def test_states_are_chosen_by_number_or_name_and_their_errors_shown_one_by_one():
    r = asymmetric_case(1, n=7).run()
    assert r.plot().axes.shape == (7, 1)
    plot = r.plot("state_errors", states=["g", 0], state_names=list("abcdefg"))
    assert_array_equal(drawn(plot), r.tracking_error[:, [6, 0]].swapaxes(0, 1))
    assert plot.axes[0, 0].get_ylabel() == "error in\ng"
    with pytest.raises(ValueError, match="states is"):
        r.plot(states=[7])


def test_readings_are_dots_and_are_never_called_the_source():
    net, y = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel.unknown(1)), [1.1, 1.9, 3.2]
    plot = dae.network_response(net, range(3), measurements=y).plot()
    assert legend(plot) == ["node 1", "readings"]
    assert plot.axes[0, 0].lines[-1].get_linestyle() == "None"
    plot = dae.network_response(net, range(3), measurements=y, truth=[1, 2, 3]).plot()
    assert legend(plot) == ["node 1", "source", "readings"]
    assert_array_equal(drawn(plot)[0][1:], [[1, 2, 3], y])


def test_parameters_are_drawn_with_their_nominal_values_and_bounds():
    case = asymmetric_case(1)
    rules = case.run().plot("parameters").axes[1, 0].collections
    heights = [segment[0, 1] for rule in rules for segment in rule.get_segments()]
    assert_allclose(heights, case.net.model.A[1, 0] + np.array([0, -0.2, 0.2]))


def test_tiny_first_errors_do_not_flatten_the_logarithmic_axis():
    net = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel(0.0, a_bound=0, dt=1))
    y = np.append([1e-30, 1e-20], np.random.default_rng(0).normal(size=40))
    panel = dae.network_response(net, range(42), measurements=y).plot("errors").axes[0, 0]
    assert 1e-6 < panel.get_ylim()[0] < panel.lines[0].get_ydata()[4:].min()


def test_many_nodes_are_still_shown_by_label():
    graph = dae.SensorGraph(nx.DiGraph((0, f"n{k}") for k in range(90)))
    case = asymmetric_case(1, graph=graph)
    panel = dae.monte_carlo(case.net, case.time[:3], 0, runs=1).plot().axes[0, 0]
    assert all(tick.get_text() == f"n{tick.get_position()[0]}" for tick in panel.get_xticklabels())


def test_the_graph_plot_uses_positions_marks_sensors_and_shows_errors():
    radios = nx.path_graph(3)
    nx.set_node_attributes(radios, {0: (0, 0, 9), 1: (4, 1, 9), 2: (5, 7, 9)}, "pos")
    case = asymmetric_case(1, graph=dae.SensorGraph.from_sensors(radios, [2]))
    response = case.run()
    rings, nodes = dae.graph_plot(case.net.graph, errors=response).axes[0, 0].collections
    assert_array_equal(nodes.get_offsets(), [(0, 0), (4, 1), (5, 7)])
    assert_array_equal(rings.get_offsets(), [(5, 7)])
    assert_allclose(nodes.get_array(), response.compare()["error"])
    with pytest.raises(ValueError, match="errors lacks the nodes 1, 2"):
        dae.graph_plot(case.net.graph, errors={0: 1.0})


def test_a_campaign_is_drawn_state_by_state():
    case = asymmetric_case(1, graph=dae.path_graph(3))
    result = dae.monte_carlo(case.net, case.time, case.u, runs=3)
    worst = [lines[-1] for lines in drawn(result.plot(states=[1, 0]))]
    assert_allclose(worst, result.errors_by_state.max(axis=0).T[::-1])


def test_error_bars_and_coefficients_are_drawn_and_a_vague_start_does_not_flatten_them():
    model = dae.SourceModel(0.9, uncertainty={"leak": 0.05}, process_noise=1, dt=1)
    net = dae.ObserverNetwork(dae.path_graph(2), model, sensors=dae.Sensor(2, noise=4))
    r = dae.network_response(net, range(40), source=dae.create_source_iosystem(0.9, dt=1), seed=0)
    plot = r.plot(nodes=[2])
    panel = plot.axes[0, 0]
    assert_array_equal(drawn(plot)[0][-1], r.measurements[1][0] / 2)
    edge = panel.collections[0].get_paths()[0].vertices
    wanted = r.estimates[1, 0, 30] + r.std[1, 0, 30] * np.array([-2, 2])
    assert_allclose(np.sort(edge[edge[:, 0] == 30, 1]), wanted)
    assert r.std.max() > 1e6 > 40 > np.ptp(panel.get_ylim())
    plot = r.plot("parameters")
    assert_array_equal(drawn(plot)[0], r.coefficient("leak"))
    assert plot.axes[0, 0].get_ylabel() == "leak"
