"""Read a graph from a table: an edge list or an adjacency matrix."""

from __future__ import annotations

import ast
import re
from itertools import islice, pairwise
from typing import TYPE_CHECKING

from .._checks import listing
from .cells import is_number
from .problems import FileError, shorten
from .table import MAX_COLUMNS, matches
from .text import DELIMITERS, split, within

if TYPE_CHECKING:
    import networkx as nx

#: Limits on the links of a graph, and on the cells of its table.
MAX_LINKS, MAX_CELLS = 2 * 10**6, 25 * 10**6
_SENDERS = re.compile(r"(source|src|from|sender|tail|tx)(node)?(id)?|node[1a]")
_HEARERS = re.compile(
    r"(target|dst|dest|destination|to|hearer|receiver|head|rx)(node)?(id)?|node[2b]"
)
_COORDINATES = [{"x", "y"}, {"lat", "lon"}, {"latitude", "longitude"}]
Rows = dict[int, list[str]]  # the cells, by line number


def table_rows(text: str) -> tuple[dict[int, str], Rows]:
    """Return the lines that are neither blank nor comments, and their cells up to any brace."""
    within(text.count("\n"), 2 * MAX_LINKS, "lines in a graph's table")
    within(sum(map(text.count, ",;\t|")), MAX_CELLS, "cells in a graph's table")
    lines = {}
    for k, line in enumerate(text.split("\n"), 1):
        line = re.sub(r"(^|[ \t])#.*", "", line) if "#" in line else line
        if line.strip(",;\t ") and not line.startswith("%"):
            lines[k] = line.strip()
    if not lines:
        raise FileError(None, "there are no edges in it")
    within(len(lines), MAX_LINKS, "links")
    last = lines[max(lines)].partition("{")[0]
    delimiter = next((d for d in DELIMITERS if d in last), " ")
    if re.fullmatch(r"[^,\s]+ +[^,\s]+( +-?\d+(,\d+)?)+", last):  # the comma is a decimal mark
        delimiter = " "
    within(width := len(split(last, delimiter)), MAX_COLUMNS, "columns")
    within(width * len(lines), MAX_CELLS, "cells in a graph's table")
    return lines, {k: split(line.partition("{")[0], delimiter) for k, line in lines.items()}


def to_float(cell: str) -> float:
    """Read a number with either decimal mark."""
    return float(cell.replace(",", ".").replace("−", "-"))


def read_links(text: str, source: str, weight: str | None, notes: list[str]) -> nx.Graph:
    """Read an edge list, or an adjacency matrix. What was guessed is added to `notes`."""
    lines, rows = table_rows(text)
    header, names = _header(rows, source, weight)
    if not any(map(_SENDERS.fullmatch, map(_plain, names))) and (graph := _matrix(rows)):
        return graph
    words = {*map(_plain, names)}
    if (
        not any(map(_SENDERS.fullmatch, words))
        and any(pair <= words for pair in _COORDINATES)
        and len(names) > 2
    ):
        raise FileError(None, "this is a table of positions", radio_range="to link its nodes")
    body = {k: cells for k, cells in rows.items() if k > header}
    if not header and _counts_the_rest(body, source):
        notes.append(f"row {min(body)} was taken for the numbers of nodes and edges")
        del body[min(body)]
    if not body:
        raise FileError(None, "there are no edges below its header")
    return _edge_list(lines, body, names, weight)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+|(?<=.)[(\[].*", "", name.lower())


def _header(rows: Rows, source: str, weight: str | None) -> tuple[int, list[str]]:
    """Return the line of an edge list's header and its names, or 0 and none."""
    top = list(islice(rows.items(), 10))
    for k, cells in top:
        words = [*map(_plain, cells)]
        if any(map(_SENDERS.fullmatch, words)) and any(map(_HEARERS.fullmatch, words)):
            return k, cells
        if cells and is_number(cells[-1]):
            break
    # Other names are told from nodes by coming only once, above numbers.
    for (k, cells), (_, below) in pairwise(top):
        if any(map(is_number, cells)):
            break
        if len(cells) == len(below) > 1 and any(map(is_number, below)) and source not in cells[:2]:
            later = (cell for j, row in rows.items() if j > k for cell in row[:2])
            if all(cells[:2]) and {*cells[:2]}.isdisjoint(later):
                return k, cells
    return 0, []


def _counts_the_rest(rows: Rows, source: str) -> bool:
    """Say whether the first line gives the numbers of nodes and edges, rather than an edge."""
    first, *rest = rows.values()
    counts = [str(len({cell for cells in rest for cell in cells[:2]})), str(len(rest))]
    if len(first) == 1:
        return first[0] in counts
    leads_on = len(rest) < 2 or (len(rest[0]) == 2 and first[1] == rest[0][0])
    return first == counts and first[0] != source and not leads_on


def _edge_list(lines: dict[int, str], rows: Rows, names: list[str], weight: str | None) -> nx.Graph:
    import networkx as nx

    words = [*map(_plain, names)]
    ends = [
        next((c for c, w in enumerate(words) if kind.fullmatch(w)), None)
        for kind in (_SENDERS, _HEARERS)
    ]
    columns = [0, 1] if None in ends else ends
    if weight is not None and (
        found := matches(names, weight) if names else [2] * (weight == "weight")
    ):
        columns.append(found[0])
    elif names and weight not in (None, "weight") and "{" not in lines[max(lines)]:
        raise FileError(
            None, f"there is no column {weight!r}", weight=f"as one of {listing(names)}"
        )
    graph = nx.MultiDiGraph()
    for k, cells in rows.items():
        sender, hearer, *strength = (cells[c] if c < len(cells) else "" for c in columns)
        if not (sender and hearer) or (not names and any(cells[3:])):
            raise FileError(
                k, f"{shorten(lines[k])!r} is not an edge", "write 'sender hearer [weight]'"
            )
        try:  # networkx writes attributes as a dict
            data = (
                dict(ast.literal_eval(lines[k][lines[k].index("{") :])) if "{" in lines[k] else {}
            )
            data |= {weight: to_float(strength[0])} if any(strength) else {}
        except (ValueError, SyntaxError, TypeError, RecursionError):
            raise FileError(
                k, f"the weight in {shorten(lines[k])!r} is not a number", "mend it"
            ) from None
        graph.add_edges_from([(sender, hearer, data)])
    return graph


def _matrix(rows: Rows) -> nx.Graph | None:
    """Return the graph of a square table, with or without labels, or None if this is not one."""
    import networkx as nx

    table = list(rows.values())
    while len(table[0]) == 1 < len(table) or (
        len(table) > 2 and len(table[0]) < len(table[-1]) - 1
    ):
        table = table[1:]  # a title, or the number of nodes
    if not any(cells[-1] for cells in table):
        table = [cells[:-1] for cells in table]
    top, size, width = table[0], len(table), len(table[-1])
    counted = width > 2 and top == [*map(str, range(width))]  # as pandas heads an array
    if (
        size > 2
        and all(len(cells) == size for cells in table[1:])
        and _labels_agree(top, table[1:])
    ):
        labels, cells = [row[0] for row in table[1:]], [row[1:] for row in table[1:]]
    elif size - 1 == width == len(top) and (counted or not any(map(is_number, top))):
        labels, cells = top, table[1:]
    elif size == width - 1 > 2 and not any(is_number(row[0]) for row in table):
        labels, cells = [row[0] for row in table], [row[1:] for row in table]
    else:
        labels, cells = [*map(str, range(size))], table
    if any(len(row) != len(labels) for row in cells) or len(labels) < 2:
        return None
    if not all(is_number(x) or x in ("", "-") for x in {x for row in cells for x in row}):
        return None
    weights = [[to_float(x) if x not in ("", "-", "0") else 0.0 for x in row] for row in cells]
    if width == len(labels) <= 3 and _is_edge_list(weights):
        return None
    within(sum(len(row) - row.count(0.0) for row in weights), MAX_LINKS, "links")
    graph = nx.DiGraph()
    graph.add_nodes_from(labels)
    graph.add_weighted_edges_from(
        (u, v, x)
        for u, row in zip(labels, weights, strict=True)
        for v, x in zip(labels, row, strict=True)
        if x
    )
    return graph


def _labels_agree(top: list[str], rest: list[list[str]]) -> bool:
    """Say whether the first row names the columns as the first column names the rows."""
    labels = [cells[0] for cells in rest]
    corner = top[0] if len(top) > len(labels) else ""
    return top[-len(labels) :] == labels and len({*labels}) == len(labels) and not is_number(corner)


def _is_edge_list(weights: list[list[float]]) -> bool:
    """Say whether two or three rows of as many numbers are edges, and square only by chance."""
    ends = [(row[0], row[1]) for row in weights]
    if not all(x.is_integer() for pair in ends for x in pair):
        return False
    if len(weights) == 2:
        return weights != [[0, 1], [0, 0]]
    hollow = not any(row[k] for k, row in enumerate(weights))
    return not hollow and not {x for row in weights for x in row} <= {0, 1}
