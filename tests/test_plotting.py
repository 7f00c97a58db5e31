import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import asymmetric_case, digraph

import ctrl_dae as dae


def drawn(plot):
    assert isinstance(plot, ct.ControlPlot)
    plot.figure.canvas.draw()
    return [[line.get_ydata() for line in ax.lines] for ax in plot.axes.flat]


def test_plots_show_the_responses_numbers():
    r = asymmetric_case(1).run()
    assert_array_equal(drawn(r.plot())[1], [*r.estimates[:, 1], r.source_state[1]])
    assert_allclose(
        drawn(r.plot("errors")), np.linalg.norm([r.tracking_error, r.local_error], axis=2)
    )
    assert_array_equal(drawn(r.plot("parameters", nodes=[4]))[5], [r.parameters[3, 1, 2]])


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


@pytest.mark.parametrize("dt", [0, 1])
def test_the_bound_is_drawn_above_the_simulation(dt):
    case = asymmetric_case(dt)
    for bound, simulation in drawn(dae.tracking_bounds(case.net).plot(case.run())):
        assert (bound >= simulation * (1 - 1e-9)).all()


def test_the_campaigns_plot_shows_the_worst_errors():
    case = asymmetric_case(1, graph=dae.path_graph(3))
    result = dae.monte_carlo(case.net, case.time, case.u, runs=5)
    assert_allclose(drawn(result.plot())[0][-1], result.errors.max(axis=0))
