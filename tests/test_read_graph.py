import networkx as nx
import pytest
from numpy.testing import assert_allclose
from reference import EDGES, digraph

import ctrl_dae as dae

LINES = "".join(f"{u} {v} {weight / 2}\n" for u, v, weight in EDGES)


def assert_is_the_graph(graph):
    nodes, expected = sorted(graph.nodes), dae.SensorGraph(digraph()).adjacency.toarray()
    assert nodes == ["1", "2", "3", "4"]
    assert_allclose(nx.to_numpy_array(graph.to_networkx(), nodes).T, expected)


@pytest.mark.parametrize(
    "write", [nx.write_graphml, nx.write_gml, nx.write_edgelist, nx.write_weighted_edgelist]
)
def test_what_networkx_writes(tmp_path, write):
    write(digraph(), tmp_path / "graph")
    assert_is_the_graph(dae.read_graph(tmp_path / "graph", source=0))


@pytest.mark.parametrize(
    "content",
    [
        ("# links\n\n" + LINES.replace("\n", "\r\n")).encode("utf-16"),
        ("source,target,weight\n" + LINES.replace(" ", ",")).encode("utf-8-sig"),
        ("From;To;Weight\n" + LINES.replace(" ", ";").replace(".", ",")).encode(),
    ],
)
def test_edge_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "graph.csv").write_bytes(content)
    assert_is_the_graph(dae.read_graph(tmp_path / "graph.csv"))


def test_an_edge_list_is_directed_unless_told_otherwise(tmp_path):
    (tmp_path / "edges").write_text("a 0\nb a\n")
    with pytest.raises(ValueError, match="swap the two ends"):
        dae.read_graph(tmp_path / "edges")
    assert dae.read_graph(tmp_path / "edges", undirected=True).hops.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no edges"),
        ("0 1\n2\n1 2\n", "row 2: '2' is not an edge"),
        ("0 1 x\n", "row 1: the weight"),
        ("0 1 -1\n", "weight -1"),
        ("a b\n", "no node has the id or label '0'; give as source one of 'a', 'b'"),
        ("<graphml><graph>", "not valid GraphML"),
        ("graph [ node [", "not valid GML"),
    ],
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "bad.txt").write_text(content)
    with pytest.raises(ValueError, match=rf"bad\.txt: .*{message}"):
        dae.read_graph(tmp_path / "bad.txt")


@pytest.mark.parametrize(
    ("name", "label", "m"), [("Abilene", "New York", 10), ("Geant2012", "NL", 39)]
)
def test_the_topology_zoo_by_id_and_by_label(data, name, label, m):
    files = [data / "graph_topology_zoo" / f"{name}.{kind}" for kind in ("graphml", "gml")]
    first, *others = (dae.read_graph(file, source) for file in files for source in ("0", label))
    assert len(first.nodes) == m
    assert [graph.source for graph in others] == [label, "0", label]
    for graph in others:
        assert_allclose(graph.adjacency.toarray(), first.adjacency.toarray())
