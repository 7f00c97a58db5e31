"""Plots of a `NetworkResponse`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._checks import Array, instance
from .._draw import draw
from ..description.graph import node_indices
from ..description.model import angle_outputs, angle_states
from ..description.names import indexed
from ..laws.cooperative.plants import slack
from ..network import setting_of
from ..simulation import NetworkResponse, experiment_of
from ..simulation.response import ERROR_BARS, report_of
from ..simulation.truth import wrapped
from .common import (
    MOST_LINES,
    axes_grid,
    choose_signals,
    draw_nodes,
    finish,
    logarithmic,
    plain,
    wrapped_axes,
)
from .error_bars import frame, shade

KINDS = (*ERROR_BARS, "state_errors", "parameters", "errors", "tracking_error", "local_error")
_NORMS = {
    "tracking_error": "distance to\nthe source",
    "local_error": "local error: distance\nto the average heard",
}


@draw.register
def network_response_plot(
    response: NetworkResponse,
    kind: str = "estimates",
    *,
    nodes: Iterable[Hashable] | None = None,
    states: Iterable[int | str] | None = None,
    state_names: Sequence[str] | None = None,
    ax: Any = None,
) -> ct.ControlPlot:
    """Draw a response. More than eight nodes are shown as their range and median.

    Parameters
    ----------
    response : NetworkResponse
    kind : str
        ``"estimates"``
            A panel for each state, with the true state as a dashed line and readings as dots.
            Error bars, if the law has them, are shaded to two standard deviations. A closed loop
            also has its references, and a panel for each command.
        ``"outputs"``, ``"unknown_inputs"``
            The same for those, under `KalmanLaw`. `states` and `state_names` then refer to them.
        ``"state_errors"``
            Each state's error, in its own unit, within those error bars.
        ``"parameters"``
            The model's coefficients by name or, if it has none, the n × (n + p) entries of
            ``[Â B̂]``; with their nominal values and bounds.
        ``"tracking_error"``, ``"local_error"``, ``"errors"``
            The norm of that error, or of both on two axes. Choose `states` of one unit.
    nodes : list, optional
        Labels of the nodes to draw; all that were recorded by default.
    states : list of int or str, optional
        The states to draw, by number or by name; all by default.
    state_names : list of str, optional
        Labels for all n states, such as ``"angle, rad"``, shown as plain text. By default
        they are the model's.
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
    instance("response", response, NetworkResponse)
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    choice = _choose(response, kind, nodes, states, state_names)
    if kind in ERROR_BARS:
        axes = _signals(choice, kind, ax)
    elif kind == "state_errors":
        axes = _state_errors(choice, ax)
    elif kind == "parameters":
        axes = _coefficients(choice, ax) if response.coefficient_names else _entries(choice, ax)
    else:
        axes = _norms(choice, list(_NORMS) if kind == "errors" else [kind], ax)
    for panel in axes[-1]:
        panel.set_xlabel("time")
    return finish(axes, ax is None)


@dataclass(frozen=True)
class _Choice:
    """The part of a response to draw."""

    response: NetworkResponse
    labels: tuple[Hashable, ...]
    rows: Any
    states: list[int]
    names: list[str]  # of all states

    def draw(self, panel: Any, values: Array) -> None:
        """Draw the chosen rows of (m, T) `values`."""
        draw_nodes(panel, self.response.time, values[self.rows], self.labels)

    def error_bars(
        self, panel: Any, std: Array, values: Array, centre: Array, *others: Array
    ) -> None:
        """Shade twice the (m, T) `std` about `centre`, with `values` and the `others` in view."""
        centre = centre[self.rows]
        reach = 2 * std[self.rows]
        frame(panel, values[self.rows], centre, reach, *others)
        shade(panel, self.response.time, centre, reach)


def _choose(response: NetworkResponse, kind: str, nodes: Any, states: Any, names: Any) -> _Choice:
    graph = response.net.graph
    model = response.net.model
    others = {"outputs": model.output_labels, "unknown_inputs": list(model.unknown_inputs)}
    signals = others.get(kind, model.state_labels)
    if not signals:
        raise ValueError(f"the model has no {kind} to draw; state them in its SourceModel")
    labels = response.nodes
    rows: Any = slice(None)
    if nodes is not None:
        labels = tuple(graph.nodes[i] for i in node_indices(graph, "nodes", nodes))
        rows = [response.index(node) for node in labels]
    return _Choice(response, labels, rows, *choose_signals(signals, states, names))


def _signals(choice: _Choice, kind: str, ax: Any) -> Any:
    """Draw estimated states, outputs or unknown inputs over their truth and their readings."""
    response = choice.response
    estimates = getattr(response, kind)
    std = report_of(response, ERROR_BARS[kind])
    truth, angles = _truth(response, kind)
    dots = {"color": "0.45", "markersize": 4, "markeredgewidth": 0, "zorder": 1.5}
    references, others = _loop_signals(response) if kind == "estimates" else ({}, {})
    axes = wrapped_axes(ax, len(choice.states) + len(others))
    for (name, values), panel in zip(others.items(), axes.flat[len(choice.states) :], strict=True):
        panel.step(response.time, values, "0.2", where="post", linewidth=1)
        panel.set_ylabel(plain(name))
    for k, panel in zip(choice.states, axes.flat, strict=False):
        values = estimates[:, k]
        true = truth[k]
        readings = [y for y in _readings(response, kind, k) if not np.array_equal(y, true)]
        if angles[k]:  # draw all on the turn that the first node follows, without jumps
            turn = np.unwrap(values[choice.rows][0])
            values, true, *readings = (turn + wrapped(y - turn) for y in (values, true, *readings))
        choice.draw(panel, values)
        if not np.isnan(true).all():
            panel.plot(response.time, true, "k--", linewidth=1.2, label="source")
        for y in readings:
            panel.plot(response.time, y, ".", label="readings", **dots)
        goals = [references[k]] if k in references else []
        for goal in goals:
            panel.step(response.time, goal, "C3:", where="post", label="reference")
        if std is not None:
            choice.error_bars(panel, std[:, k], values, values, true, *readings, *goals)
        panel.set_ylabel(choice.names[k])
    return axes


def _loop_signals(response: NetworkResponse) -> tuple[dict[int, Array], dict[str, Array]]:
    """Return a closed loop's references by their states, and its other references and commands."""
    experiment = experiment_of(response)
    if experiment.references is None:
        return {}, {}
    model = response.net.model
    names = (model.state_labels, indexed("xd", model.nstates))  # the latter are python-control's
    state = {name: k for labels in names for k, name in enumerate(labels)}
    given = {
        name: each[experiment.selection.samples] for name, each in experiment.references.items()
    }
    others = {name: values for name, values in given.items() if name not in state and values.any()}
    others |= zip(model.input_labels, response.inputs, strict=True)
    return {state[name]: values for name, values in given.items() if name in state}, others


def _truth(response: NetworkResponse, kind: str) -> tuple[Array, Array]:
    """Return the signals as they are known apart from any readings, and mark the angles."""
    experiment = experiment_of(response)
    model = response.net.model
    truth, angles = {
        "estimates": (experiment.truth, angle_states(model)),
        "outputs": (experiment.outputs, angle_outputs(model)),
        "unknown_inputs": (experiment.unknown_inputs, np.zeros(len(model.unknown_inputs), bool)),
    }[kind]
    if truth is None:
        return np.full((len(angles), len(response.time)), np.nan), angles
    return truth[experiment.selection.samples].T, angles


def _readings(response: NetworkResponse, kind: str, k: int) -> list[Array]:
    """Return the first few channels that read signal k alone, in the signal's unit."""
    experiment = experiment_of(response)
    found = []
    for sensor, columns in zip(experiment.sensing.kinds, experiment.sensing.columns, strict=True):
        if kind == "outputs":
            gains = 1.0 * (sensor.output == k)
        else:
            rows = np.hstack([sensor.C, sensor.D, sensor.E])
            own = sensor.C if kind == "estimates" else sensor.E
            gains = own[:, k] * (np.count_nonzero(rows, axis=1) == 1)
        for channel in np.flatnonzero(gains):
            found += [(column, gains[channel]) for column in columns[:MOST_LINES, channel]]
    samples = experiment.selection.samples
    return [experiment.y[samples, column] / gain for column, gain in found[:MOST_LINES]]


def _state_errors(choice: _Choice, ax: Any) -> Any:
    errors = choice.response.tracking_error
    if np.isnan(errors[:, choice.states]).all():
        raise ValueError(
            "the errors of these states are unknown, since no sensor reads them; "
            "give network_response the true state as truth=, or plot the estimates"
        )
    std = report_of(choice.response, "std")
    axes = wrapped_axes(ax, len(choice.states))
    for k, panel in zip(choice.states, axes.flat, strict=True):
        choice.draw(panel, errors[:, k])
        if std is not None:
            choice.error_bars(panel, std[:, k], errors[:, k], np.zeros_like(errors[:, k]))
        panel.set_ylabel(f"error in\n{choice.names[k]}")
    return axes


def _norms(choice: _Choice, kinds: list[str], ax: Any) -> Any:
    axes = axes_grid(ax, len(kinds))
    for kind, panel in zip(kinds, axes.flat, strict=True):
        norms = np.linalg.norm(getattr(choice.response, kind)[:, choice.states], axis=1)
        choice.draw(panel, norms)
        logarithmic(panel, norms[choice.rows], over_time=True)
        panel.set_ylabel(_NORMS[kind])
    return axes


def _coefficients(choice: _Choice, ax: Any) -> Any:
    names = choice.response.coefficient_names
    values = choice.response.coefficients
    axes = wrapped_axes(ax, len(names))
    for k, (name, panel) in enumerate(zip(names, axes.flat, strict=True)):
        choice.draw(panel, values[:, k])
        _prior(panel, choice.response.time, 0.0, 1.0)
        panel.set_ylabel(plain(name))
    return axes


def _entries(choice: _Choice, ax: Any) -> Any:
    response = choice.response
    values = response.parameters
    n, p = response.net.model.B.shape
    reach = slack(response.net.model)
    axes = axes_grid(ax, len(choice.states), n + p)
    for (row, c), panel in np.ndenumerate(axes):
        r = choice.states[row]
        choice.draw(panel, values[:, r, c])
        _prior(panel, response.time, setting_of(response.net).nominal[r, c], reach[r, c])
        panel.set_title(f"A[{r}, {c}]" if c < n else f"B[{r}, {c - n}]", fontsize="medium")
    return axes


def _prior(panel: Any, time: Array, nominal: float, reach: float) -> None:
    """Draw what was known of a parameter before the run."""
    span = (time.min(initial=np.inf), time.max(initial=-np.inf))
    panel.hlines(nominal, *span, color="k", ls="--", lw=1, zorder=1, label="nominal")
    if 0 < reach < np.inf:
        ends = [nominal - reach, nominal + reach]
        panel.hlines(ends, *span, color="0.4", ls=":", lw=1.2, zorder=1, label="bounds")
