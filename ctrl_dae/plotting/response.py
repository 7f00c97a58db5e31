"""Plots of a `NetworkResponse`."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import control as ct
import numpy as np

from .._checks import shaped
from .._draw import draw
from ..simulation import NetworkResponse
from .common import axes_grid, draw_nodes, finish, logarithmic, plain

KINDS = ("estimates", "errors", "tracking_error", "local_error", "parameters")
_ERRORS = {"tracking_error": "distance to\nthe source", "local_error": "local error\n‖x − z‖"}


@draw.register
def network_response_plot(
    response: NetworkResponse,
    kind: str = "estimates",
    *,
    nodes: Iterable[Hashable] | None = None,
    state_names: Sequence[str] | None = None,
    ax: Any = None,
) -> ct.ControlPlot:
    """Draw a response. More than eight nodes are shown as their range and median.

    Parameters
    ----------
    response : NetworkResponse
    kind : {"estimates", "errors", "tracking_error", "local_error", "parameters"}
        The estimates over the source's state (n axes), the norms of both errors (2 axes) or of
        one, or the entries of ``[Â B̂]`` (n × (n + p) axes).
    nodes : list, optional
        Labels of the nodes to draw; all that were recorded by default.
    state_names : list of str, optional
        Labels for the axes of the estimates, shown as plain text.
    ax : matplotlib axes, or an array of them, optional
        Where to draw; a new figure by default.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel.unknown(1))
    >>> response = dae.network_response(net, range(5), measurements=[1, 2, 3, 4, 5])
    >>> dae.network_response_plot(response, "errors").axes.shape
    (2, 1)
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    rows: Any = slice(None)
    labels, time, (n, p) = response.nodes, response.time, response.net.model.B.shape
    if nodes is not None:
        labels = tuple(
            response.net.graph.nodes[i] for i in response.net.graph._indices("nodes", nodes)
        )
        rows = [response.index(node) for node in labels]
    if kind == "estimates":
        names = [f"x[{k}]" for k in range(n)] if state_names is None else state_names
        shaped("state_names", np.zeros(len(names)), (n,), meaning="a name for each state")
        axes = axes_grid(ax, n)
        for k, panel in enumerate(axes.flat):
            draw_nodes(panel, time, response.estimates[rows, k], labels)
            panel.plot(time, response.source_state[k], "k--", linewidth=1.2, label="source")
            panel.set_ylabel(plain(names[k]))
    elif kind == "parameters":
        values, axes = response.parameters[rows], axes_grid(ax, n, n + p)
        for (r, c), panel in np.ndenumerate(axes):
            draw_nodes(panel, time, values[:, r, c], labels)
            panel.set_title(f"A[{r}, {c}]" if c < n else f"B[{r}, {c - n}]", fontsize="medium")
    else:
        shown = list(_ERRORS) if kind == "errors" else [kind]
        axes = axes_grid(ax, len(shown))
        for name, panel in zip(shown, axes.flat, strict=True):
            norms = np.linalg.norm(getattr(response, name)[rows], axis=1)
            draw_nodes(panel, time, norms, labels)
            logarithmic(panel, norms)
            panel.set_ylabel(_ERRORS[name])
    for panel in axes[-1]:
        panel.set_xlabel("time")
    return finish(axes, ax is None)
