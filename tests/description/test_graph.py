import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from reference import digraph

import ctrl_dae as dae
from ctrl_dae.verification.strategies import sensor_graphs


@given(sensor_graphs(max_nodes=10))
def test_laplacian_is_balanced_and_positive_stable(graph):
    L = graph.laplacian.toarray()
    assert_allclose((L - np.diag(graph.source_weights)).sum(axis=1), 0, atol=1e-15)
    assert np.linalg.eigvals(L).real.min() > 0


@given(sensor_graphs(max_nodes=10))
def test_hops_are_shortest_paths(graph):
    distance = nx.shortest_path_length(graph.to_networkx(), 0)
    assert graph.hops.tolist() == [distance[node] for node in graph.nodes]


@given(sensor_graphs())
def test_unreachable_nodes_make_the_laplacian_singular_and_are_refused(graph):
    links = graph.to_networkx()
    links.add_edges_from([("a", "b"), ("b", "a"), ("a", 1)], weight=1.0)
    heard = nx.to_numpy_array(links).T[1:]
    L = np.eye(len(heard)) - (heard / heard.sum(axis=1, keepdims=True))[:, 1:]
    assert np.linalg.matrix_rank(L) < len(L)
    with pytest.raises(ValueError, match="nodes 'a', 'b' are unreachable"):
        dae.SensorGraph(links)


@given(sensor_graphs(max_nodes=10))
def test_outward_keeps_the_hops_and_leaves_no_loop(graph):
    outward = graph.outward()
    assert nx.is_directed_acyclic_graph(outward.to_networkx())
    assert_array_equal(outward.hops, graph.hops)
    assert_allclose(outward.adjacency.sum(axis=1) + outward.source_weights, 1)


def test_an_edge_leads_to_the_node_that_hears():
    graph = dae.SensorGraph(digraph())
    expected = [[0, 0, 1 / 4, 0], [1, 0, 0, 0], [0, 5 / 6, 0, 0], [0, 1 / 3, 2 / 3, 0]]
    assert_allclose(graph.adjacency.toarray(), expected)
    assert_allclose(graph.source_weights, [3 / 4, 0, 1 / 6, 0])


def test_the_papers_graphs_have_its_weights():
    ring = 0.3 * (np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0))
    for build, adjacency, source in (
        (dae.star_graph, np.zeros((4, 4)), [1, 1, 1, 1]),
        (dae.cyclic_graph, ring, [0.4] * 4),
        (dae.path_graph, np.eye(4, k=-1), [1, 0, 0, 0]),
    ):
        assert build(4).nodes == (1, 2, 3, 4)
        assert_allclose(build(4).adjacency.toarray(), adjacency)
        assert_allclose(build(4).source_weights, source)
        assert_allclose(build(1).source_weights, [1])


def test_undirected_multigraph_with_any_labels():
    links = nx.MultiGraph([((1, 2), "sun"), ((1, 2), 2.5), ((1, 2), 2.5), (2.5, 2.5)])
    graph = dae.SensorGraph(links, source="sun")
    assert graph.nodes == ((1, 2), 2.5)
    assert_allclose(graph.adjacency.toarray(), [[0, 2 / 3], [1, 0]])


@pytest.mark.parametrize("scale", [1e-310, 1e308])
def test_extreme_weights_are_balanced(scale):
    graph = dae.SensorGraph(digraph([(0, 1, scale), (0, 2, scale), (1, 2, scale)]))
    assert_allclose(graph.source_weights, [1, 0.5])


@pytest.mark.parametrize(
    ("links", "source", "error", "message"),
    [
        (digraph([(1, 0, 1), (2, 1, 1)]), 0, ValueError, "reversing the edges"),
        (digraph([(0, 1, 1), (1, 2, 0)]), 0, ValueError, "nodes 2 are unreachable"),
        (digraph([(0, 1, -1)]), 0, ValueError, "edge 0 → 1 has weight -1"),
        (digraph([(0, 1, np.nan)]), 0, ValueError, "must be finite"),
        (digraph([(0, 1, np.inf)]), 0, ValueError, "must be finite"),
        (digraph([(0, 1, "heavy")]), 0, ValueError, "'heavy'"),
        (digraph(), "0", ValueError, "source '0' is not a node"),
        (nx.empty_graph(1), 0, ValueError, "only the source"),
        (np.eye(2), 0, TypeError, "networkx graph"),
    ],
)
def test_bad_graphs(links, source, error, message):
    with pytest.raises(error, match=message):
        dae.SensorGraph(links, source)
