"""The result of a simulation."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from .._checks import Array, listing, require_memory
from .._draw import draw
from ..network import ObserverNetwork
from .excitation import excitation
from .run import Selection
from .signals import sample_indices


class NetworkResponse:
    """What a network estimated, as returned by `network_response`. Time is the last axis.

    Attributes
    ----------
    net : ObserverNetwork
    nodes : tuple
        Labels of the m recorded nodes, in the order of the rows below.
    time : ndarray, shape (T,)
    inputs : ndarray, shape (p, T)
    source_state : ndarray, shape (n, T)
        The source's state, or the measurements. Where those are missing, it and the errors
        that depend on it are NaN.
    """

    def __init__(
        self,
        net: ObserverNetwork,
        time: Array,
        u: Array,
        y: Array,
        selection: Selection,
        data: Array,
        repeat: Callable[[], Array] | None = None,
    ) -> None:
        # `time`, `u` and `y` hold every sample. `data` is (times, kept nodes, leading columns of
        # their rows), and `repeat` runs again for the columns after the estimate.
        self._all, self._selection, self._data, self._repeat = (time, u, y), selection, data, repeat
        labels, shown, samples = net.graph.nodes, selection.shown, selection.samples
        self._rows = slice(None) if shown is None else np.searchsorted(selection.kept, shown)
        self.net = net
        self.nodes = labels if shown is None else tuple(labels[i] for i in shown)
        self.time, self.inputs, self.source_state = time[samples], u[samples].T, y[samples].T

    @cached_property
    def estimates(self) -> Array:
        """Each node's estimate of the source's state, shape (m, n, T)."""
        return self._data[:, self._rows, : self.net.model.nstates].transpose(1, 2, 0)

    @cached_property
    def tracking_error(self) -> Array:
        """Each estimate minus the source's state, shape (m, n, T)."""
        return self.estimates - self.source_state

    @cached_property
    def local_error(self) -> Array:
        """The paper's error ``xi - zi``: each estimate minus the average heard, shape (m, n, T).

        The average is that of the graph's weights, whether or not packets were lost.
        """
        graph, (T, kept), n = self.net.graph, self._data.shape[:2], self.net.model.nstates
        shown = slice(None) if self._selection.shown is None else self._selection.shown
        x = self._data[:, :, :n].transpose(1, 2, 0).reshape(kept, n * T)
        error = graph.laplacian[shown][:, self._selection.kept] @ x
        error, weights = error.reshape(len(self.nodes), n, T), graph.source_weights[shown]
        error[weights > 0] -= weights[weights > 0, None, None] * self.source_state
        return error

    @cached_property
    def parameters(self) -> Array:
        """Each node's ``[Â B̂]``, shape (m, n, n + p, T).

        A large run does not store these unless asked to; reading them then runs it again.
        """
        model = self.net.model
        n, q = model.nstates, model.nstates + model.ninputs
        theta = self._model_columns[:, :, : n * q].reshape(len(self.time), len(self.nodes), n, q)
        if not model.dt:  # an integrator may overstep a bound by its tolerance
            theta = self.net.law.admissible(model, theta)
        return (theta + np.hstack([model.A, model.B])).transpose(1, 2, 3, 0)

    @cached_property
    def offsets(self) -> Array:
        """The term ``ci`` that each node adds to its model, shape (m, n, T).

        It stands for constant offsets and slow disturbances, and is zero in the paper's laws.
        """
        n, p = self.net.model.nstates, self.net.model.ninputs
        if "offset" not in self.net._equations.extras:
            return np.zeros(self.estimates.shape)
        return self._model_columns[:, :, n * (n + p) : n * (n + p + 1)].transpose(1, 2, 0)

    @cached_property
    def excitation(self) -> Array:
        """How well recent data tell the entries of ``[A B]`` apart, from 0 to 1, shape (T,).

        It is the least eigenvalue of the covariance of ``[y; u]`` over the law's memory, with
        every channel scaled to unit variance. Noise enters the identified matrices in proportion
        to ``1 / sqrt(excitation)``. Below about 1e-3, believe the estimates but not the matrices.
        """
        (time, u, y), model, samples = self._all, self.net.model, self._selection.samples
        regressors, window = np.hstack([y, u[: len(y)]]), self.net.law.window(model)
        size = 8 * 3 * len(samples) * regressors.shape[1] ** 2
        require_memory("the excitation", size, "choose fewer times with record_times=")
        if not model.dt and len(y) > 1:
            time = time[: len(y)]
            even, step = np.linspace(time[0], time[-1], len(y), retstep=True)
            regressors = np.column_stack([np.interp(even, time, row) for row in regressors.T])
            samples, window = np.rint((self.time - time[0]) / step).astype(int), window / step
        return excitation(regressors, window, samples)

    def identified_model(self, node: Hashable, time: float | None = None) -> ct.StateSpace:
        """Return a node's model of the source, at a recorded `time` or at the end.

        See `excitation` for whether to believe it, and `offsets` for its constant term.
        """
        k = -1 if time is None else sample_indices("time", self.time, time)[0]
        theta, model = self.parameters[self.index(node), :, :, k], self.net.model
        n, p = model.nstates, model.ninputs
        return ct.ss(theta[:, :n], theta[:, n:], np.eye(n), np.zeros((n, p)), model.dt)

    def index(self, node: Hashable) -> int:
        """Return the row of a recorded node."""
        if self._selection.shown is None:
            return self.net.graph.index(node)
        if node not in self.nodes:
            raise ValueError(f"node {node!r} was not recorded; choose from {listing(self.nodes)}")
        return self.nodes.index(node)

    def plot(self, *args: Any, **kwargs: Any) -> ct.ControlPlot:
        """Draw the response; the arguments are those of `network_response_plot`."""
        return draw(self, *args, **kwargs)

    @cached_property
    def _model_columns(self) -> Array:
        data, n = self._data, self.net.model.nstates
        if data.shape[2] == n:
            if self._repeat is None:
                raise ValueError("the parameters were not recorded; pass record_parameters=True")
            data = self._repeat()
        return data[:, self._rows, n:]

    def __repr__(self) -> str:
        span = f" from {self.time[0]:g} to {self.time[-1]:g}" if len(self.time) else ""
        return f"<NetworkResponse: {len(self.nodes)} nodes at {len(self.time)} times{span}>"
