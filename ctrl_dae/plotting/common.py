"""What the plots share."""

from collections.abc import Hashable, Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

from .._checks import Array

#: Up to this many nodes get a line each; more are drawn as a band.
FEW = 8


def plain(name: object) -> str:
    """Return a name as text that matplotlib will neither typeset nor leave out of a legend."""
    text = "".join(c if c.isprintable() else " " for c in str(name)).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def axes_grid(ax: Any, rows: int, columns: int = 1, *, sharex: bool = True) -> NDArray[Any]:
    """Return the user's axes as a grid, or those of a new figure."""
    if ax is None:
        size = (max(7.0, 2.8 * columns), max(3.6, 0.8 + 1.9 * rows))
        options = {"sharex": sharex, "squeeze": False, "figsize": size, "layout": "constrained"}
        return plt.subplots(rows, columns, **options)[1]  # type: ignore[call-overload]
    axes = np.asarray(ax, dtype=object)
    if axes.size != rows * columns:
        raise ValueError(f"ax holds {axes.size} axes, but this plot needs {rows} × {columns}")
    return axes.reshape(rows, columns)


def draw_nodes(ax: Any, time: Array, values: Array, labels: Sequence[Hashable]) -> None:
    """Draw (m, T) `values`: a line for each of a few nodes, or the range and median of many."""
    if len(labels) <= FEW:
        for k, (label, row) in enumerate(zip(labels, values, strict=True)):
            ax.plot(time, row, color=f"C{k}", linewidth=1.1, label=f"node {plain(label)}")
        return
    low, middle, high = np.percentile(values, [0, 50, 100], axis=0)
    ax.fill_between(
        time, low, high, color="C0", alpha=0.3, lw=0, label=f"all {len(labels):,} nodes"
    )
    ax.plot(time, middle, color="C0", linewidth=1.1, label="median node")


def node_axis(ax: Any, labels: Sequence[Hashable], hops: NDArray[Any]) -> NDArray[Any]:
    """Lay the nodes along the x axis, nearest to the source first, and return that order."""
    order = np.argsort(hops, kind="stable")
    if len(labels) <= 20:
        names = [plain(labels[i]) for i in order]
        ax.set_xticks(range(len(names)), names, rotation=90 * (sum(map(len, names)) > 50))
    ax.set_xlabel("node, in order of hops from the source")
    return order


def logarithmic(ax: Any, values: Array) -> None:
    """Use a logarithmic y axis if there is anything to show on it."""
    if ((values > 0) & np.isfinite(values)).any():
        ax.set_yscale("log", nonpositive="mask")


def finish(axes: NDArray[Any], own_figure: bool) -> ct.ControlPlot:
    """Add the legend, above the axes if the figure is ours, and wrap everything up."""
    lines = np.empty(axes.shape, dtype=object)
    entries: dict[str, Any] = {}
    for index, ax in np.ndenumerate(axes):
        lines[index] = list(ax.lines)
        entries |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        ax.grid(alpha=0.3)
    first = axes[0, 0]
    owner, place = (first.figure, "outside upper center") if own_figure else (first, "best")
    columns = min(len(entries), 5 if own_figure else 2)
    legend = owner.legend(entries.values(), entries, loc=place, ncols=columns, fontsize="small")
    legend.set_frame_on(not own_figure)
    return ct.ControlPlot(lines, axes, first.figure, legend)
