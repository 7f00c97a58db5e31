"""Read a graph."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

from ..._checks import listing, positive
from ..._files import PathLike
from ...description.graph import SensorGraph
from ..problems import FileError, reading, shorten
from ..text import GUESSED, File
from .rows import table_rows

if TYPE_CHECKING:
    import networkx as nx

#: The limit on a graph's file, in bytes after decompression.
MAX_GRAPH = 10**8


def read_graph(
    path: PathLike,
    source: Hashable = "0",
    *,
    weight: str | None = "weight",
    undirected: bool = False,
    radio_range: float | None = None,
    drop_unreachable: bool = False,
    encoding: str | None = None,
) -> SensorGraph:
    """Read GraphML, GML, node-link JSON, DOT, an edge list, an adjacency matrix, or positions.

    An edge list's lines are ``sender hearer [weight]``. A matrix has a row for each sender.
    Positions in the file are kept.

    Parameters
    ----------
    path : path
    source : str or int
        The source's id or label. All nodes are named, as strings, in the same way that it is,
        unless their labels repeat. If it could be either, it is a label in GML and otherwise an id.
    weight : str or None
        The edge attribute, or the edge list's column, that holds the weights; None weighs all
        edges alike.
    undirected : bool
        Let every edge go both ways, whatever the file says. An edge list is otherwise directed.
    radio_range : float, optional
        Read the file as a table of positions, and link the nodes that are at most this far apart:
        in the unit of x, y and z, or in metres for latitudes and longitudes.
    drop_unreachable : bool
        Leave out, with a warning, the nodes that the source cannot reach.
    encoding : str, optional
        Needed only for a code page other than Windows-1252.
    """
    from . import formats, positions  # on first use, as they import networkx

    if radio_range is not None:
        radio_range = positive("radio_range", radio_range)
    notes: list[str] = []
    with reading(path):
        file = File(path, encoding, MAX_GRAPH)
        text, name = (normalize("NFC", x) for x in (file.text(), str(source).strip()))
        parse = formats.parser_for(text, {suffix.lower() for suffix in file.path.suffixes})
        if parse and radio_range:
            raise FileError(None, "it lists its links, and not positions", "give no range")
        graph = parse(text) if parse else _from_table(file, text, name, weight, radio_range, notes)
        keys = ("label", "id") if parse is formats.parse_gml else ("id", "label")
        graph, name = _named(graph.to_undirected() if undirected else graph, name, keys)
        _check_weights(graph, weight)
        if lost := _unreachable(graph, name, weight):
            if not drop_unreachable or len(lost) == len(graph) - 1:
                raise _islands(graph, name, weight, lost, radio_range)
            graph.remove_nodes_from(lost)
            notes.append(f"left out nodes {listing(lost)}, which the source cannot reach")
        if len(graph) == 1:
            raise FileError(None, "it holds only the source", "add a sensing node")
    if file.guessed and not "".join(graph).isascii():
        notes.append(GUESSED)
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    for _, data in graph.nodes(data=True):
        place = positions.position(data)
        data.clear()
        data.update({"pos": place} if place else {})
    return SensorGraph(graph, name, weight=weight)


def _from_table(
    file: File, text: str, source: str, weight: Any, radio_range: float | None, notes: list[str]
) -> nx.Graph:
    """Read a table of positions, an adjacency matrix or an edge list."""
    from .edges import names_edges, read_edges
    from .matrix import read_matrix
    from .positions import names_positions, read_positions

    file.check()
    lines, rows = table_rows(text)
    if radio_range:
        return read_positions(rows, radio_range, notes)
    if not names_edges(rows):
        if graph := read_matrix(rows, notes):
            return graph
        if names_positions(rows):
            raise FileError(None, "this is a table of positions", radio_range="to link its nodes")
    return read_edges(lines, rows, source, weight, notes)


def _check_weights(graph: nx.Graph, weight: str | None) -> None:
    """Make the weights numbers, and refuse a name for them that no edge has."""
    weighed = [edge for edge in graph.edges(data=True) if weight in edge[2]]
    if not weighed and weight not in (None, "weight"):
        known = list({key: None for *_, data in graph.edges(data=True) for key in data})
        choice = f"as one of {listing(known)}" if known else "only if the file names its columns"
        raise FileError(None, f"no edge has a {weight!r}", weight=choice)
    for u, v, data in weighed:
        given = data[weight]
        try:
            data[weight] = float(given)
        except (TypeError, ValueError, OverflowError):
            data[weight] = math.nan
        if not 0 <= data[weight] < math.inf:
            cause = f"edge {u!r} → {v!r} has weight {shorten(repr(given))}"
            cause += ", but weights must be finite and not negative"
            raise FileError(None, cause, "correct it", weight="as None to weigh all edges alike")


def _unreachable(graph: nx.Graph, source: str, weight: Any) -> list[str]:
    """Return the nodes to which no path of positive weights leads."""
    import networkx as nx

    ends = {"keys": True} if graph.is_multigraph() else {}
    mute = [edge[:-1] for edge in graph.edges(data=True, **ends) if edge[-1].get(weight) == 0]
    links = nx.restricted_view(graph, [], mute) if mute else graph
    reached = {source, *nx.descendants(links, source)}
    return [node for node in graph if node not in reached]


def _islands(
    graph: Any, source: str, weight: str | None, lost: list[str], radio_range: float | None
) -> FileError:
    """Describe nodes that are out of reach, with the remedies that would work."""
    remedy = "" if radio_range else "add edges towards them"
    options = {}
    if radio_range:
        options["radio_range"] = f"above {radio_range:g}"
    elif not _unreachable(graph.to_undirected(as_view=True), source, weight):
        options["undirected"] = "if links go both ways"
        if not _unreachable(graph.reverse(copy=False), source, weight):
            remedy = "swap the two ends of each edge (u → v means that v hears u)"
    if len(lost) < len(graph) - 1:
        options["drop_unreachable"] = "to leave them out"
    cause = f"nodes {listing(lost)} are unreachable from the source {source!r}"
    return FileError(None, cause, remedy, **options)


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
                cause = f"the source {source!r} fits the nodes with ids {listing(found)}"
                raise FileError(None, cause, source="as one id")
            if found:
                chosen = names[key] if len(set(names[key].values())) == len(graph) else ids
                same = all(node == name for node, name in chosen.items())
                return graph if same else nx.relabel_nodes(graph, chosen), chosen[found[0]]
    known = listing(list((names["label"] or ids).values()))
    raise FileError(None, f"no node has the id or label {source!r}", source=f"as one of {known}")
