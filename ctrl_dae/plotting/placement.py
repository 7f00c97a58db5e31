"""Draw a choice of sensors."""

from collections.abc import Hashable, Mapping
from typing import Any

import control as ct
import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._draw import draw
from ..analysis import SensorPlacement
from .common import axes_grid, finish
from .graph import graph_plot


@draw.register
def _placement_plot(
    placement: SensorPlacement, *, pos: Mapping[Hashable, ArrayLike] | None = None, ax: Any = None
) -> ct.ControlPlot:
    axes = axes_grid(ax, 1, 2, sharex=False, width=5.0)
    left, right = axes.flat
    graph_plot(placement.graph, pos=pos, ax=left)
    left.get_legend().remove()
    counts = 1 + np.arange(len(placement.errors))
    seen = np.isfinite(placement.errors)
    right.plot(counts[seen], placement.errors[seen], "o-")
    if not seen.all():
        right.axvspan(0.5, counts[~seen].max() + 0.5, color="0.9", label="a mode is unseen")
    right.set(xlabel="sensors", ylabel="weighted RMS error", xlim=(0.5, len(counts) + 0.5))
    right.set_ylim(0, 1.1 * placement.errors[seen].max() or None)
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return finish(axes, ax is None)
