"""Read where nodes are, and link those that are within radio range."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .cells import is_number
from .links import MAX_LINKS, table_rows, to_float
from .problems import FileError, shorten

if TYPE_CHECKING:
    import networkx as nx

EARTH_RADIUS = 6_371_000.0
_GEOGRAPHIC = ("lon|lng|long|longitude", "lat|latitude")
_CARTESIAN = ("x|east|easting", "y|north|northing", "z")
_DEGREES = re.compile(
    r"([\d.,]+)(?:°|(?=\s*[NSEW]))\s*(?:([\d.,]+)['′]\s*)?([\d.,]+)?(?:[\"″]|'')?\s*([NSEW])"
)


def _find(names: Sequence[str], axes: Sequence[str]) -> list[int]:
    """Return which names hold each axis as a word, as far as the axes are there."""
    words = [
        re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()) for name in names
    ]
    found = []
    for axis in axes:
        fits = [k for k, name in enumerate(words) if any(re.fullmatch(axis, word) for word in name)]
        if not fits:
            break
        found.append(min(fits, key=lambda k: len(words[k])))
    return found if len(set(found)) > 1 else []


def position(data: Mapping[Any, Any]) -> tuple[float, ...] | None:
    """Return the position among a node's attributes: (x, y), or (longitude, latitude)."""
    graphics = data.get("graphics")
    given = {str(key).lower(): value for key, value in data.items()}
    given = (graphics if isinstance(graphics, dict) else {}) | given
    pairs = ("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("x", "y")
    place = given.get("pos") or next(
        ([given[a], given[b]] for a, b in pairs if a in given and b in given), ()
    )
    try:
        cells = re.findall(r"[^\s,!()\[\]]+", place) if isinstance(place, str) else place
        x, y = map(float, cells[:2])
    except (TypeError, ValueError, KeyError):
        return None
    return (x, y) if math.isfinite(x + y) else None


def read_positions(text: str, radio_range: float) -> nx.Graph:
    """Read a table of ``[name] x y [z]``, or one whose header names its coordinates."""
    import networkx as nx
    from scipy.spatial import KDTree

    _, rows = table_rows(text)
    header, axes, geographic = _columns(rows)
    rows = {k: cells for k, cells in rows.items() if k > header}
    if not rows:
        raise FileError(None, "there are no positions below its header")
    places = np.array([_coordinates(k, cells, axes) for k, cells in rows.items()])
    others = [c for c in range(min(map(len, rows.values()))) if c not in axes]
    naming = [[cells[c] for cells in rows.values()] for c in others]
    ids = (
        naming[0]
        if others[:1] == [0] or (naming and not is_number(naming[0][0]))
        else [*map(str, range(len(rows)))]
    )
    if len(set(ids)) < len(ids):
        seen: set[str] = set()
        k, name = next((k, x) for k, x in zip(rows, ids, strict=True) if x in seen or seen.add(x))
        raise FileError(k, f"the node {name!r} has a second position", "keep one")
    labels = next(
        (names for names in naming if names is not ids and not any(map(is_number, names))), ids
    )
    graph = nx.Graph()
    for node, label, place in zip(ids, labels, places[:, :2].tolist(), strict=True):
        graph.add_node(node, label=label if label != node else None, pos=tuple(place))
    if geographic:
        places, radio_range = _on_earth(places, radio_range)
    tree, reach = KDTree(places), radio_range * (1 + 1e-9)
    if tree.count_neighbors(tree, reach) - len(ids) > 2 * MAX_LINKS:
        cause = f"over the limit of {MAX_LINKS:,} pairs of nodes are within range"
        raise FileError(None, cause, radio_range="a smaller value")
    graph.add_edges_from((ids[i], ids[j]) for i, j in sorted(tree.query_pairs(reach)))
    return graph


def _columns(rows: dict[int, list[str]]) -> tuple[int, list[int], bool]:
    """Return the header's line or 0, the coordinates' columns, and whether they are degrees."""
    for k, cells in list(rows.items())[:10]:
        if not any(map(is_number, cells)):
            for axes in (_GEOGRAPHIC, _CARTESIAN):
                if found := _find(cells, axes):
                    return k, found, axes is _GEOGRAPHIC
    first = next(iter(rows))
    width = len("\t".join(rows[first]).rstrip("\t").split("\t"))
    names = [cells[0] for cells in rows.values()]
    named = width > 2 and not all(is_number(name) and not name.isdigit() for name in names)
    named = named and (
        width == 4 or not any(is_number(name) and not name.isdigit() for name in names)
    )
    if not 2 <= width <= 4 or not all(map(is_number, rows[first][named:width])):
        remedy = "head them x and y, or latitude and longitude"
        raise FileError(first, "it is unclear which columns hold the positions", remedy)
    return 0, list(range(named, width)), False


def _coordinates(row: int, cells: list[str], axes: list[int]) -> list[float]:
    """Read a row's coordinates, which may be in degrees, minutes and seconds."""
    place = []
    for cell in (cells[c] if c < len(cells) else "" for c in axes):
        try:
            if angle := _DEGREES.fullmatch(cell):
                size = sum(to_float(x or "0") / 60**k for k, x in enumerate(angle.groups()[:3]))
                place.append(-size if angle[4] in "SW" else size)
            else:
                place.append(to_float(cell.rstrip("°")))
        except ValueError:
            place.append(math.nan)
        if not abs(place[-1]) < 1e100:
            raise FileError(
                row, f"the coordinate {shorten(cell)!r} is not a number", "mend or delete the row"
            )
    return place


def _on_earth(degrees: Any, distance: float) -> tuple[Any, float]:
    """Return points on the unit sphere, and the chord that spans a distance along the ground."""
    if (np.abs(degrees) > [360, 90]).any():
        raise FileError(None, "a longitude or a latitude is out of range", "write them in degrees")
    east, north = np.radians(degrees).T
    points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return points, 2 * math.sin(min(distance / EARTH_RADIUS, math.pi) / 2)
