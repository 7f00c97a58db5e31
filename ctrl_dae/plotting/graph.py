"""The picture of a graph."""

from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator

from .._checks import instance
from ..graph import SensorGraph
from .common import finish, plain

#: The most nodes that get names and arrowheads, and the most that are drawn at all.
NAMED, MAX_NODES = 50, 2000


def graph_plot(
    graph: SensorGraph, *, pos: dict[Any, Any] | None = None, ax: Any = None
) -> ct.ControlPlot:
    """Draw a graph, with nodes coloured by their hops and links as wide as their weights.

    Parameters
    ----------
    graph : SensorGraph
    pos : dict, optional
        The (x, y) of every node, the source too. By default they are laid out.
    ax : matplotlib axes, optional
    """
    import networkx as nx

    instance("graph", graph, SensorGraph)
    m = len(graph.nodes)
    if m > MAX_NODES:
        raise ValueError(
            f"graph has {m:,} nodes, and at most {MAX_NODES:,} can be drawn; draw a part"
        )
    links = graph.to_networkx()
    pos = _layout(graph, links) if pos is None else pos
    panel = plt.subplots(figsize=(6.5, 5.5), layout="constrained")[1] if ax is None else ax
    named, size = m <= NAMED, float(np.clip(4000 / m, 10, 300))
    nx.draw_networkx_edges(
        links,
        pos,
        ax=panel,
        width=[
            (0.5 + 1.2 * weight) * (1 if named else 0.5)
            for *_, weight in links.edges(data="weight")
        ],
        edge_color=["steelblue" if sender == graph.source else "gray" for sender, _ in links.edges],
        arrows=named,
        node_size=size,
    )
    x, y = np.array([pos[node] for node in graph.nodes]).T
    dots = panel.scatter(x, y, size, graph.hops, cmap="Wistia", edgecolors="k", lw=0.3, zorder=3)
    x, y = pos[graph.source]
    panel.scatter(
        x, y, max(size, 80), "skyblue", marker="s", edgecolors="k", zorder=4, label="source"
    )
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small", "zorder": 5}
    for node in links if named else ():
        rise = 0 if len(str(node)) <= 2 and size > 150 else 11
        panel.annotate(plain(node), pos[node], (0, rise), textcoords="offset points", **style)
    if graph.hops.max() > 1:
        ticks = MaxNLocator(integer=True)
        panel.figure.colorbar(dots, ax=panel, label="hops from the source", shrink=0.7, ticks=ticks)
    panel.set_axis_off()
    return finish(np.array([[panel]]), ax is None)


def _layout(graph: SensorGraph, links: Any) -> dict[Any, Any]:
    import networkx as nx

    m = len(graph.nodes)
    if graph.hops.max() == 1:
        return nx.circular_layout(graph.nodes, center=(0, 0)) | {graph.source: (0, 0.01 + (m == 1))}
    if graph.hops.max() == m:  # a chain, folded into rows
        width = max(5, int(np.sqrt(m + 1)))
        row, column = np.divmod(np.append(0, graph.hops), width)
        return dict(
            zip(links, np.c_[np.where(row % 2, width - 1 - column, column), -row], strict=True)
        )
    undirected = nx.Graph(links)
    if m <= 400:
        return nx.kamada_kawai_layout(undirected, weight=None)
    return nx.spring_layout(undirected, weight=None, seed=0)
