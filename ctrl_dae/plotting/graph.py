"""The picture of a graph."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.linalg import eigh
from scipy.sparse import csgraph

from .._checks import Array, instance, listing, real_array, shaped
from ..description.graph import SensorGraph
from ..simulation import NetworkResponse, experiment_of
from ..simulation.comparison import compared_signals, late_score
from .common import finish, plain

#: The most nodes that get names and arrowheads. Empirical: more would overlap.
MOST_NAMED = 50
#: The most nodes that are drawn at all, since a layout's time grows with their square.
MOST_DRAWN = 2000
#: The most nodes whose layout is refined. Empirical: that takes about a second.
REFINED = 400


def graph_plot(
    graph: SensorGraph,
    *,
    pos: Mapping[Hashable, ArrayLike] | None = None,
    errors: NetworkResponse | Mapping[Hashable, float] | ArrayLike | None = None,
    ax: Any = None,
) -> ct.ControlPlot:
    """Draw a graph, with links as wide as their weights and a ring about each node with a sensor.

    Parameters
    ----------
    graph : SensorGraph
    pos : dict, optional
        The (x, y) of every sensing node; the source is drawn only if it has a place too. The
        default is `SensorGraph.positions` if that has all sensing nodes, and else a layout
        of the links between them.
    errors : NetworkResponse, dict or array_like, optional
        Colours the nodes, in place of their hops: one number for each, or a response, for its RMS
        errors over the second half with each state in units of its standard deviation.
    ax : matplotlib axes, optional
    """
    instance("graph", graph, SensorGraph)
    m = len(graph.nodes)
    if m > MOST_DRAWN:
        raise ValueError(
            f"graph has {m:,} nodes, and at most {MOST_DRAWN:,} can be drawn; draw a part"
        )
    links = graph.to_networkx()
    values, meaning = _colours(graph, errors)
    if pos is None and graph.positions.keys() >= {*graph.nodes}:
        pos = graph.positions
    places = _layout(graph, links) if pos is None else _places(graph, pos)
    links = links.subgraph(places)
    panel: Any = plt.subplots(figsize=(6.5, 5.5), layout="constrained")[1] if ax is None else ax
    size = float(np.clip(4000 / m, 10, 300))
    style = {"edgecolors": "k", "zorder": 3}
    _draw_links(panel, links, places, graph.source, size)
    points = np.array([places[node] for node in graph.nodes])
    ring = {"edgecolors": "steelblue", "lw": 1.8, "zorder": 2.5, "label": "has a sensor"}
    panel.scatter(*points[graph.source_weights > 0].T, s=1.6 * size + 40, c="w", **ring)
    dots = panel.scatter(*points.T, s=size, c=values, cmap="Wistia", lw=0.3, **style)
    if graph.source in places:
        area = max(size, 80)
        panel.scatter(
            *places[graph.source], s=area, c="skyblue", marker="s", label="source", **style
        )
    text: dict[str, Any] = {"ha": "center", "va": "center", "zorder": 5}
    text["fontsize"] = "small" if size > 120 else "xx-small"
    for node in links if m <= MOST_NAMED else ():
        rise = 0 if len(str(node)) <= 2 else 6 + 0.6 * np.sqrt(size)
        panel.annotate(plain(node), places[node], (0, rise), textcoords="offset points", **text)
    if errors is not None or graph.hops.max() > 1:
        ticks = MaxNLocator(integer=errors is None)
        panel.figure.colorbar(dots, ax=panel, label=meaning, shrink=0.7, ticks=ticks)
    panel.set_aspect("equal", adjustable="datalim")
    if pos is None:
        panel.set_axis_off()
    else:
        panel.tick_params(left=True, bottom=True, labelleft=True, labelbottom=True)
    return finish(np.array([[panel]]), ax is None)


def _colours(graph: SensorGraph, errors: Any) -> tuple[Array, str]:
    """Return a number for each node, and what it means."""
    if errors is None:
        return graph.hops.astype(float), "hops from the source"
    meaning = "error"
    if isinstance(errors, NetworkResponse):
        truth, differences, _ = compared_signals(
            experiment_of(errors), errors.estimates, lambda: errors.outputs
        )
        errors = dict(zip(errors.nodes, late_score(truth, differences), strict=True))
        meaning = "late RMS error, scaled"
    if isinstance(errors, Mapping):
        if lacking := [node for node in graph.nodes if node not in errors]:
            raise ValueError(f"errors lacks the nodes {listing(lacking)}; give or record them all")
        errors = [errors[node] for node in graph.nodes]
    values = real_array("errors", errors)
    shaped("errors", values, (len(graph.nodes),), meaning="a number for each of graph.nodes")
    return values, meaning


def _places(graph: SensorGraph, pos: Mapping[Hashable, Any]) -> dict[Any, Any]:
    if lacking := [node for node in graph.nodes if node not in pos]:
        raise ValueError(f"pos lacks the nodes {listing(lacking)}; give each its (x, y)")
    placed = [node for node in (graph.source, *graph.nodes) if node in pos]
    return {node: np.append(real_array(f"pos[{node!r}]", pos[node]), 0)[:2] for node in placed}


def _draw_links(panel: Any, links: Any, places: Any, source: Hashable, size: float) -> None:
    import networkx as nx

    named = len(links) <= MOST_NAMED + 1
    nx.draw_networkx_edges(
        links,
        places,
        ax=panel,
        width=[(0.5 + 1.2 * w) * (1 if named else 0.5) for *_, w in links.edges(data="weight")],
        edge_color=["steelblue" if sender == source else "gray" for sender, _ in links.edges],
        arrows=named,
        node_size=size,
    )


def _layout(graph: SensorGraph, links: Any) -> dict[Any, Any]:
    """Place the nodes by their radio links. The source gets a place only where it hides none."""
    import networkx as nx

    m = len(graph.nodes)
    radios = nx.Graph(links.subgraph(graph.nodes))
    if graph.hops.max() == 1 and max(degree for _, degree in radios.degree) <= 2:  # a star or ring
        circle = nx.circular_layout(list(nx.dfs_preorder_nodes(radios)), center=(0, 0))
        return circle | {graph.source: (0, 0.01 + (m == 1))}
    if graph.hops.max() == m:  # a chain, folded into rows
        width = max(5, int(np.sqrt(m + 1)))
        row, column = np.divmod(np.append(0, graph.hops), width)
        column = np.where(row % 2, width - 1 - column, column)
        return dict(zip(links, np.column_stack([column, -row]), strict=True))
    groups = list(nx.connected_components(radios))
    if len(groups) > 1:  # only the source joins them
        nearest = (
            min(map(graph.index, group), key=lambda i: (graph.hops[i], i)) for group in groups
        )
        radios.add_edges_from((graph.source, graph.nodes[i]) for i in nearest)
    hops = csgraph.shortest_path(nx.to_scipy_sparse_array(radios, weight=None), unweighted=True)
    places = dict(zip(radios, _scaling(hops), strict=True))
    if m > REFINED:
        return places
    return nx.kamada_kawai_layout(radios, pos=places, weight=None)


def _scaling(distances: Array) -> Array:
    """Return points in the plane at about those distances: classical scaling (Torgerson, 1952)."""
    m = len(distances)
    products = -(distances**2) / 2
    products -= products.mean(axis=0)
    products -= products.mean(axis=1, keepdims=True)
    values, vectors = eigh(products, subset_by_index=[m - 2, m - 1])
    points = (vectors * np.sqrt(abs(values)))[:, ::-1]
    # Nodes with the same neighbours would coincide, so each is moved by a tenth of a link or so.
    return points + np.random.default_rng(0).normal(scale=0.1, size=points.shape)
