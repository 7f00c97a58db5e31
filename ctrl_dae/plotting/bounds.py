"""The plot of bounds against a simulation."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._draw import draw
from ..analysis import TrackingBounds
from ..simulation import NetworkResponse
from .common import axes_grid, finish, logarithmic, node_axis


@draw.register
def tracking_bounds_plot(
    bounds: TrackingBounds, response: NetworkResponse, *, ax: Any = None
) -> ct.ControlPlot:
    """Draw `TrackingBounds.envelope` against a run, on two axes.

    The first shows the worst node over time, and the second each node's peak in the second half.
    """
    if not hasattr(bounds, "envelope"):
        raise TypeError(
            f"bounds must be TrackingBounds, not {type(bounds).__name__}; under KalmanLaw a run "
            "carries its own bounds, which response.plot() draws"
        )
    curves = {
        "bound": (bounds.envelope(response), "C3"),
        "simulation": (np.linalg.norm(response.tracking_error, axis=1), "C0"),
    }
    axes = axes_grid(ax, 2, sharex=False)
    over_time, by_node = axes.flat
    order = node_axis(by_node, response.nodes, bounds.net.graph.hops)
    for label, (values, color) in curves.items():
        over_time.plot(response.time, values.max(axis=0), color=color, label=label)
        late = values[order, values.shape[1] // 2 :].max(axis=1)
        by_node.plot(late, color=color, marker="o" if len(order) <= 50 else None)
        logarithmic(over_time, values)
        logarithmic(by_node, late)
    over_time.set(xlabel="time", ylabel="worst node's distance\nto the source")
    by_node.set_ylabel("late peak distance")
    return finish(axes, ax is None)
