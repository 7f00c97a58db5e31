"""The plot of a Monte Carlo campaign."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._draw import draw
from ..verification import MonteCarloResult
from .common import axes_grid, finish, logarithmic, node_axis


@draw.register
def monte_carlo_plot(result: MonteCarloResult, *, ax: Any = None) -> ct.ControlPlot:
    """Draw each node's late error over the runs that did not diverge, and count those that did."""
    axes, graph = axes_grid(ax, 1), result.net.graph
    panel, errors = axes[0, 0], result.errors[~result.diverged]
    order = node_axis(panel, graph.nodes, graph.hops)
    if len(errors):
        low, middle, high, worst = np.percentile(errors[:, order], [5, 50, 95, 100], axis=0)
        marker = "o" if len(order) <= 50 else None
        panel.fill_between(range(len(order)), low, high, alpha=0.3, lw=0, label="5% to 95% of runs")
        panel.plot(middle, marker=marker, label="median")
        panel.plot(worst, marker=marker, color="C3", label="worst")
        logarithmic(panel, errors)
    else:
        panel.plot([], label="no run finished")
    panel.set_ylabel("late RMS distance to the source")
    panel.set_title(
        f"{len(result.seeds)} runs, {result.diverged.sum()} diverged", fontsize="medium"
    )
    return finish(axes, ax is None)
