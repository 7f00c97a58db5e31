import json

import networkx as nx
import numpy as np
import pandas as pd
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
        ("digraph { a -> }", "not valid DOT"),
        ('{"nodes": [', "not valid JSON"),
        ('{"nodes": []}', "no list of 'links' or 'edges'"),
        ('{"links": [{"source": 0}]}', "lacks its 'source' or its 'target'"),
        ("name,x,y\n0,0,0\na,1,1\n", "table of positions; give radio_range"),
        ("0,1,0,0\n1,0,1,0\n0,1,0,1\n", "is not an edge.*square matrix"),
    ],
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "bad.txt").write_text(content)
    with pytest.raises(ValueError, match=rf"bad\.txt: .*{message}"):
        dae.read_graph(tmp_path / "bad.txt")


MATRIX = nx.to_pandas_adjacency(digraph(), range(5))
LINKS = [{"source": u, "target": v, "weight": weight} for u, v, weight in EDGES]
TEXTS = {
    "JSON": json.dumps({"directed": True, "nodes": [{"id": k} for k in range(5)], "edges": LINKS}),
    "JSON of D3": json.dumps({"nodes": [{"name": str(k)} for k in range(5)], "links": LINKS}),
    "DOT": "digraph {\n" + "".join(f"{u} -> {v} [weight={x}];\n" for u, v, x in EDGES) + "}",
    "matrix": MATRIX.to_csv(header=False, index=False),
    "matrix with labels": MATRIX.iloc[::-1, ::-1].to_csv(),
    "matrix with a header": MATRIX.to_csv(index=False),
    "matrix with blanks": MATRIX.replace(0, np.nan).to_csv(sep=";", decimal=","),
    "matrix below its size": "5\n" + MATRIX.to_string(header=False, index=False),
    "other names": "node_a,node_b,weight\n" + LINES.replace(" ", ","),
    "columns in another order": pd.DataFrame(LINKS).iloc[:, ::-1].to_csv(),
    "blank lines": "\n" * 100_000 + LINES,
}


@pytest.mark.parametrize("name", TEXTS)
def test_formats_are_told_by_their_content(tmp_path, name):
    (tmp_path / "graph").write_text(TEXTS[name])
    assert_is_the_graph(dae.read_graph(tmp_path / "graph"))


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **keywords):
        (tmp_path / "graph").write_text(content, encoding="utf-8")
        return dae.read_graph(tmp_path / "graph", *arguments, **keywords)

    return read


def hops(graph):
    return dict(zip(graph.nodes, graph.hops.tolist(), strict=True))


def test_three_rows_of_three(read):
    with pytest.warns(UserWarning, match="taken for a matrix"):
        assert hops(read("0,1,1\n1,0,1\n1,2,0\n")) == {"1": 1, "2": 1}
    assert hops(read("0,1,0\n0,0,1\n1,0,0\n")) == {"1": 1, "2": 2}
    assert hops(read("0,1,1\n1,2,1\n2,3,1\n")) == {"1": 1, "2": 2, "3": 3}


def test_weight_names_a_column(read):
    content = "from,to,weight,cost\nrig,a,1,1\nrig,b,1,1\na,b,1,3\n"
    for weight, share in (("cost", 0.25), ("weight", 0.5), (None, 0.5)):
        graph = read(content, "rig", weight=weight)
        assert graph.source_weights[graph.index("b")] == share
    with pytest.raises(ValueError, match="give as weight one of 'from', 'to', 'weight', 'cost'"):
        read(content, "rig", weight="price")


def test_nodes_may_be_named_like_a_header(read):
    assert hops(read("0 tx\ntx rx\n")) == {"tx": 1, "rx": 2}
    assert hops(read("tx rx\nrx b\n", "tx")) == {"rx": 1, "b": 2}
    assert hops(read("source,target\nsource,a\n", "source")) == {"a": 1}


def test_a_blank_corner_alone_makes_no_labels(read):
    assert hops(read(",1,0,0\n1,,1,0\n0,1,,1\n0,0,1,\n")) == {"1": 1, "2": 2, "3": 3}


def test_a_line_of_counts_is_no_edge(read):
    with pytest.warns(UserWarning, match="row 1 was taken for the numbers of nodes and edges"):
        assert read("4 3\n1 2\n2 3\n2 4\n", 1).adjacency.nnz == 2


def test_dot_with_chains_groups_and_positions(read):
    graph = read('graph g { "my rig" [pos="1,2!"]; "my rig" -- a:n -- {b c} /* d */ }', "my rig")
    assert (hops(graph), graph.positions) == ({"a": 1, "b": 2, "c": 2}, {"my rig": (1, 2)})


def test_an_island_is_dropped_on_request(read):
    with pytest.raises(ValueError, match=r"'7', '8' are unreachable.*give drop_unreachable"):
        read("0 1\n1 2\n7 8\n")
    with pytest.raises(ValueError, match="'2' are unreachable"):
        read("0 1 1\n1 2 0\n")
    with pytest.warns(UserWarning, match="left out nodes '7', '8'"):
        assert hops(read("0 1\n1 2\n7 8\n", drop_unreachable=True)) == {"1": 1, "2": 2}


@pytest.mark.parametrize("header", ["", "id,x (m),y (m)\n", "node,easting,northing\n"])
def test_positions_within_radio_range(read, header):
    links = nx.random_geometric_graph(30, 0.35, seed=1)
    places = nx.get_node_attributes(links, "pos")
    graph = read(
        header + "".join(f"{k},{x},{y}\n" for k, (x, y) in places.items()), radio_range=0.35
    )
    assert graph.positions == {str(k): tuple(place) for k, place in places.items()}
    expected = dae.SensorGraph(nx.relabel_nodes(links, str), "0")
    assert set(graph.to_networkx().edges) == set(expected.to_networkx().edges)


def test_latitudes_and_longitudes_are_ranged_in_metres(read):
    content = "name,lat,lon\nrig,60°00'N,0°00'E\na,60,1\nb,60.5,1\n"  # 55.6 km apart in turn
    assert hops(read(content, "rig", radio_range=55_700)) == {"a": 1, "b": 2}
    with pytest.raises(ValueError, match="give radio_range above 55500"):
        read(content, "rig", radio_range=55_500)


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


NUMBERED = "0,1,2\n1,2,3\n2,3,4\n3,1,5\n"


@pytest.mark.parametrize("header", ["LINK,A,B", "id,end1,end2", "pipe no.,upstream,downstream"])
def test_a_links_number_is_not_one_of_its_ends(read, header):
    with pytest.warns(UserWarning, match=f"'{header.split(',')[1]}', .* were taken for the ends"):
        assert hops(read(f"{header}\n{NUMBERED}", 1)) == {"2": 1, "3": 2, "4": 3, "5": 1}


@pytest.mark.filterwarnings("error")
def test_ends_that_are_clear_need_no_note(read):
    assert hops(read(f"k,from_bus,to_bus\n{NUMBERED}", 1))["4"] == 3
    assert hops(read("u,v,km\n0,1,5\n1,2,7\n")) == hops(read("0 1 1\n1 2 2\n2 1 3\n0 1 1\n"))


@pytest.mark.parametrize("header", ["", "k,left,right\n"])
def test_ends_that_are_unclear_are_named(read, header):
    with pytest.warns(UserWarning, match="(columns 0 and 1|'k', 'left') were taken for the ends"):
        read(header + NUMBERED, undirected=True)


@pytest.mark.filterwarnings("error")
def test_positions_that_look_like_degrees(read):
    places = "a,48.100,11.5\nb,48.108,11.5\nc,48.116,11.5\n"
    with pytest.warns(UserWarning, match="if these are degrees"):
        read(places, "a", radio_range=1000)
    assert hops(read("name,lat,lon\n" + places, "a", radio_range=1000)) == {"b": 1, "c": 2}
    assert hops(read("a,0,0\nb,3,4\nc,5,1\n", "a", radio_range=100)) == {"b": 1, "c": 1}


def test_text_is_not_taken_for_graphml(read, tmp_path):
    assert hops(read("<source> <target>\n0 a\na b\n")) == {"a": 1, "b": 2}
    (tmp_path / "links.graphml").write_text("0 a\n")
    assert hops(dae.read_graph(tmp_path / "links.graphml")) == {"a": 1}


@pytest.mark.parametrize(
    ("row", "doubt"), [("a,DESK.,1", "spellings of 'desk'"), ("a,desk,", "have no weight")]
)
def test_likely_slips_in_an_edge_list_are_warned_of(read, row, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read(f"from,to,weight\n0,a,2\n0,desk,3\n{row}\n")


def test_a_dot_chain_may_end_in_a_group(tmp_path):
    path = tmp_path / "chain.dot"
    path.write_text("digraph { plant -> hub -> {east west} }")
    assert set(dae.read_graph(path, source="plant").nodes) == {"hub", "east", "west"}
