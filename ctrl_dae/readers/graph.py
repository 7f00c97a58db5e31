"""Read a graph."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from .._checks import listing
from .._files import PathLike
from ..graph import SensorGraph
from .cells import is_number
from .text import DELIMITERS, FileError, read_text, split

if TYPE_CHECKING:
    import networkx as nx

_SENDERS = {"source", "src", "from", "sender", "tail", "node1"}
_HEARERS = {"target", "dst", "dest", "destination", "to", "hearer", "receiver", "head", "node2"}


def read_graph(
    path: PathLike,
    source: Hashable = "0",
    *,
    weight: str | None = "weight",
    undirected: bool = False,
    encoding: str | None = None,
) -> SensorGraph:
    """Read GraphML, GML or an edge list, whose lines are ``sender hearer [weight]``.

    Parameters
    ----------
    path : path
    source : str or int
        The source's id or label. All nodes are named, as strings, in the same way that it is,
        unless their labels repeat. If it could be either, it is an id in GraphML and a label in
        GML.
    weight : str or None
        The edge attribute that holds the weights; None weighs all edges alike.
    undirected : bool
        Let every edge go both ways, whatever the file says. An edge list is otherwise directed.
    encoding : str, optional
        Needed only for a code page other than Windows-1252.
    """
    try:
        text, suffixes = read_text(path, encoding), {s.lower() for s in Path(path).suffixes}
        if ".graphml" in suffixes or text.lstrip().startswith("<"):
            graph, keys = _parse("GraphML", text), ("id", "label")
        elif ".gml" in suffixes or re.search(r"^\s*graph\s*\[", text, re.M):
            graph, keys = _parse("GML", text), ("label", "id")
        else:
            graph, keys = _edge_list(text), ("id", "id")
        graph, source = _named(graph, str(source).strip(), keys)
        return SensorGraph(graph.to_undirected() if undirected else graph, source, weight=weight)
    except ValueError as error:
        advice = str(error).replace("pass nx_graph.reverse()", "swap the two ends of each edge")
        raise ValueError(f"{path}: {advice}") from None


def _parse(kind: str, text: str) -> nx.Graph:
    import networkx as nx

    try:
        if kind == "GraphML":
            graph = nx.parse_graphml(re.sub(r"^\s*<\?xml.*?\?>", "", text))  # it is decoded already
            for name, value in graph.graph.get("edge_default", {}).items():
                for *_, data in graph.edges(data=True):
                    data.setdefault(name, value)
            return graph
        if not re.search(r"^\s*multigraph\s", text, re.M):  # files repeat edges without saying so
            text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
        return nx.parse_gml(text, label=None)
    except Exception as error:  # networkx lets its parsers' errors through, of many types
        cause = str(error).partition("\n")[0]
        raise FileError(None, f"this is not valid {kind} ({cause}); export it again") from None


def _edge_list(text: str) -> nx.Graph:
    import networkx as nx

    numbered = enumerate(re.sub(r"(^|[ \t])#.*|^%.*", "", text, flags=re.M).split("\n"), 1)
    lines = {k: line.strip() for k, line in numbered if line.strip(",;\t ")}
    if not lines:
        raise FileError(None, "there are no edges in it")
    last = lines[max(lines)].partition("{")[0]
    delimiter = next((d for d in DELIMITERS if d in last), " ")
    if re.fullmatch(r"[^,\s]+ +[^,\s]+ +\d+,\d+", last):  # the comma is a decimal mark
        delimiter = " "
    rows = dict(
        zip(lines, split((x.partition("{")[0] for x in lines.values()), delimiter), strict=True)
    )
    header, columns = _edge_header(rows)
    graph = nx.MultiDiGraph()
    for k, cells in rows.items():
        if k <= header:
            continue
        sender, hearer, weight = (cells[c] if c < len(cells) else "" for c in columns)
        if not (sender and hearer) or (not header and any(cells[3:])):
            raise FileError(k, f"{lines[k]!r} is not an edge; write 'sender hearer [weight]'")
        try:  # networkx writes attributes as a dict
            data = dict(ast.literal_eval("{" + (lines[k].partition("{")[2] or "}")))
            data |= {"weight": float(weight.replace(",", "."))} if weight else {}
        except (ValueError, SyntaxError, TypeError):
            raise FileError(k, f"the weight in {lines[k]!r} is not a number; mend it") from None
        graph.add_edges_from([(sender, hearer, data)])
    if not graph:
        raise FileError(None, "there are no edges below its header")
    return graph


def _edge_header(rows: dict[int, list[str]]) -> tuple[int, list[int]]:
    """Return the header's row, or 0, and the columns of the sender, the hearer and the weight."""
    for k, cells in islice(rows.items(), 10):
        words = [cell.lower() for cell in cells]
        if _SENDERS & set(words) and _HEARERS & set(words):
            kinds = (_SENDERS, _HEARERS, {"weight"})
            return k, [
                next((c for c, w in enumerate(words) if w in kind), len(words)) for kind in kinds
            ]
        if is_number(cells[-1]):
            break
    return 0, [0, 1, 2]


def _named(graph: nx.Graph, source: str, keys: tuple[str, str]) -> tuple[nx.Graph, str]:
    """Name the nodes by whichever of `keys` the source is found by; return that and its name."""
    import networkx as nx

    ids = {node: str(node) for node in graph}
    names = {
        "id": ids,
        "label": {node: str(x).strip() for node, x in graph.nodes(data="label") if x is not None},
    }
    for fold in (str, str.casefold):
        for key in keys:
            found = [node for node, name in names[key].items() if fold(name) == fold(source)]
            if len(found) > 1:
                raise FileError(
                    None,
                    f"the source {source!r} fits the nodes with ids {listing(found)}; give one id",
                )
            if found:
                chosen = names[key] if len(set(names[key].values())) == len(graph) else ids
                return nx.relabel_nodes(graph, chosen), chosen[found[0]]
    known = listing(list((names["label"] or ids).values()))
    raise FileError(None, f"no node has the id or label {source!r}; give as source one of {known}")
