"""Plots. Each takes ``ax=`` and returns a `control.ControlPlot`.

response, smoothed, bounds, campaign, placement, graph   one for each kind of result
common, error_bars                                       what they share
"""

from . import placement, smoothed  # noqa: F401  (importing them registers their plots)
from .bounds import tracking_bounds_plot
from .campaign import monte_carlo_plot
from .graph import graph_plot
from .response import network_response_plot

__all__ = ["graph_plot", "monte_carlo_plot", "network_response_plot", "tracking_bounds_plot"]
