"""The result of a simulation."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from .._checks import Array, listing
from .._draw import draw
from ..description.model import angle_states
from ..description.source import state_space
from ..laws.kalman.consistency import consistency
from ..network import setting_of
from .archive import Archive, Repeat
from .comparison import compare, compared_signals, outputs_read, relay
from .excitation import excitation, noise_share
from .experiment import Experiment
from .recording import Recording
from .signals import sample_indices
from .table import name_channels, response_table, uses_names
from .truth import difference, first_readings

if TYPE_CHECKING:
    import pandas as pd

#: For each kind of estimated signal, the attribute that holds its error bars.
ERROR_BARS = {"estimates": "std", "outputs": "output_std", "unknown_inputs": "unknown_input_std"}


class NetworkResponse:
    """What a network estimated, as returned by `network_response`. Time is the last axis.

    A large run stores only the estimates and their error bars, unless asked for more. Reading
    anything else of the nodes then runs it again.

    Attributes
    ----------
    net : ObserverNetwork
    nodes : tuple
        Labels of the m recorded nodes, in the order of the rows below.
    time : ndarray, shape (T,)
    inputs : ndarray, shape (p, T)
    source_state : ndarray, shape (n, T)
        The simulated source's state, or the `truth`, or else the measurements of each state. Where
        there are none, it and the errors that depend on it are NaN.
    """

    def __init__(
        self,
        experiment: Experiment,
        recording: Recording,
        repeat: Repeat | None,
        final: Array | None = None,
    ) -> None:
        self._experiment = experiment
        self._archive = Archive(experiment, recording, repeat, final)
        selection = experiment.selection
        shown = selection.shown
        self._rows = slice(None) if shown is None else np.searchsorted(selection.kept, shown)
        self.net = experiment.net
        labels = self.net.graph.nodes
        self.nodes = labels if shown is None else tuple(labels[i] for i in shown)
        self.time = experiment.time[selection.samples]
        self.inputs = experiment.u[selection.samples].T
        truth = self._measured if experiment.truth is None else experiment.truth
        self.source_state = truth[selection.samples].T

    @cached_property
    def estimates(self) -> Array:
        """Each node's estimate of the source's state, shape (m, n, T)."""
        return self._report("estimates")

    @cached_property
    def std(self) -> Array:
        """The standard deviation of each estimate's error, as its node sees it, shape (m, n, T).

        Under `KalmanLaw` and `ForecastLaw`. About 95% of errors lie within twice this.
        """
        return self._report("std")

    @cached_property
    def filtered(self) -> Array:
        """Each estimate after the node's own reading of that sample, shape (m, n, T).

        Under `KalmanLaw`, as are `outputs`, `output_std` and `unknown_inputs`.
        """
        return self._report("filtered")

    @cached_property
    def outputs(self) -> Array:
        """Each node's estimate of the model's outputs, with ``D u``, shape (m, outputs, T)."""
        return self._report("outputs")

    @cached_property
    def output_std(self) -> Array:
        """The standard deviation of the error in `outputs`, shape (m, outputs, T)."""
        return self._report("output_std")

    @cached_property
    def unknown_inputs(self) -> Array:
        """Each node's estimate of the model's q `unknown_inputs`, shape (m, q, T)."""
        return self._report("unknown_inputs")

    @cached_property
    def unknown_input_std(self) -> Array:
        """The standard deviation of their errors, shape (m, q, T)."""
        return self._report("unknown_input_std")

    @cached_property
    def covariances(self) -> Array:
        """Each node's covariance of its error under `KalmanLaw`, shape (m, n, n, T)."""
        return self._report("covariances")

    @cached_property
    def rejected(self) -> Array:
        """How many wild values each node has rejected so far under `KalmanLaw`, shape (m, T)."""
        return self._report("rejected")

    def consistency(self) -> pd.DataFrame:
        """Return a table of whether each channel's innovations fit the declared noises.

        For `KalmanLaw`; it needs no `truth`. ``variance`` is the mean square of the innovations in
        standard deviations, and ``slow variance`` the same for their part below the filter's
        bandwidth. Both are near one if Q and R are right. ``verdict`` is "fits", or names what
        is wrong, as in "R too small" or "disagrees with the others", or says that it cannot tell.
        ``advice`` is what to do next, such as `fit_noise`.
        """
        setting = setting_of(self.net)
        graph = self.net.graph
        last = self._archive.last(setting.needs("innovations"))
        fields = {name: values[self._rows] for name, values in last.items()}
        channels = np.array([*(kind.values for kind in setting.sensing.kinds), 0])
        channels = channels[setting.sensing.kind]
        sums = zip(self.nodes, setting.report("innovations", fields), strict=True)
        table = consistency({node: rows[: channels[graph.index(node)]] for node, rows in sums})
        return name_channels(table, lambda node: setting.sensing.of_node(graph.index(node)))

    @cached_property
    def tracking_error(self) -> Array:
        """Each estimate minus the source's state, shape (m, n, T). For angles, from -π to π."""
        return difference(self.estimates, self.source_state, angle_states(self.net.model))

    @cached_property
    def measurements(self) -> dict[Hashable, Array]:
        """The readings of each node that hears the source, (r, T) by label, before any loss."""
        graph = self.net.graph
        y = self._experiment.y[self._experiment.selection.samples].T
        sensing = self._experiment.sensing
        return {graph.nodes[i]: y[sensing.span(i)] for i in np.flatnonzero(graph.source_weights)}

    @cached_property
    def local_error(self) -> Array:
        """The paper's error ``xi - zi``: each estimate minus the average heard, shape (m, n, T).

        The average is that of the graph's weights, whether or not packets were lost.
        """
        graph = self.net.graph
        selection = self._experiment.selection
        shown = np.arange(len(graph.nodes)) if selection.shown is None else selection.shown
        x = np.moveaxis(self._archive.fields(("xhat",))["xhat"], 0, -1)
        error = graph.laplacian[shown][:, selection.kept] @ x.reshape(len(x), x[0].size)
        error = error.reshape(len(shown), *x.shape[1:])
        weights = graph.source_weights[shown]
        y = self.source_state
        if self.net.law.is_observer:
            columns = self._experiment.sensing.channels[shown[weights > 0], :1] + np.arange(len(y))
            y = self._experiment.y[selection.samples].T[columns]
        error[weights > 0] -= weights[weights > 0, None, None] * y
        return error

    @cached_property
    def parameters(self) -> Array:
        """Each node's ``[Â B̂]``, shape (m, n, n + p, T). `ForecastLaw` has none."""
        return self._report("parameters")

    @cached_property
    def coefficients(self) -> Array:
        """Each node's values, from -1 to 1, for the model's K coefficients, shape (m, K, T)."""
        return self._report("coefficients")

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The names of the `coefficients`, in their order, which is that of `uncertainty`."""
        return self.net.law.coefficient_names(setting_of(self.net))

    def coefficient(self, name: str) -> Array:
        """Return each node's value of one coefficient, shape (m, T)."""
        if name not in self.coefficient_names:
            known = listing(self.coefficient_names) or "those that you name with uncertainty="
            raise ValueError(f"the model has no coefficient {name!r}; choose from {known}")
        return self.coefficients[:, self.coefficient_names.index(name)]

    @cached_property
    def offsets(self) -> Array:
        """The term ``ci`` that each node adds to its model, shape (m, n, T).

        It stands for constant offsets and slow disturbances, and is zero but in `CooperativeLaw`.
        """
        if "offsets" not in setting_of(self.net).reports:
            return np.zeros(self.estimates.shape)
        return self._report("offsets")

    @cached_property
    def excitation(self) -> Array:
        """How well recent data tell the entries of ``[A B]`` apart, from 0 to 1, shape (T,).

        It is the least eigenvalue of the covariance of ``[y; u]`` over the law's memory, with
        every channel scaled to unit variance. Noise enters the identified matrices in proportion
        to ``1 / sqrt(excitation)``. Below about 1e-3, believe the estimates but not the matrices.
        Noise counts as variation here, so read `noise_share` too.
        """
        return excitation(self._experiment, self._measured)

    @cached_property
    def noise_share(self) -> Array:
        """How much of the recent variation of y may be noise, from 0 to 1, shape (T,).

        It is the share that the previous ``[y; u]`` does not predict, over the law's memory and in
        the worst direction. Least squares shrinks the source's response in that direction by up
        to this share. Above about 0.1, believe the estimates but not the matrices; and where the
        source is sampled fast, not its time constants unless the share is below dt over them.
        """
        return noise_share(self._experiment, self._measured)

    @cached_property
    def relayed(self) -> Array:
        """What each node would have by just relaying the freshest readings, shape (m, n, T).

        The losses and delays are those of this run. A state that no sensor reads is NaN.
        """
        return self._relayed[:, : self.net.model.nstates]

    def compare(self) -> pd.DataFrame:
        """Return a table of each node's errors beside those of `relayed`.

        ``error`` and ``relaying`` are RMS over the second half of the run, with each signal in
        units of its standard deviation. ``worst`` and ``worst relaying`` are the largest errors of
        the whole run, in units of each signal's range, from when a reading could first have reached
        the node. Only states and outputs that are read can be relayed, so the others are left out:
        ``states`` and ``readings`` count the signals and the samples on which the scores rest.
        """
        informed = np.moveaxis(self._relay["stamp"][:, self._rows] > 0, 0, -1)
        truth, errors, angles = compared_signals(
            self._experiment, self.estimates, lambda: self.outputs
        )
        table = compare(truth, errors, difference(self._relayed, truth, angles), informed)
        shown = self._experiment.selection.shown
        table.insert(0, "hops", self.net.graph.hops[slice(None) if shown is None else shown])
        labels = table.index.map(dict(enumerate(self.nodes)).get)
        return table.set_axis(labels.to_flat_index().rename("node"))

    def identified_model(self, node: Hashable, time: float | None = None) -> ct.StateSpace:
        """Return a node's model of the source, at a recorded `time` or at the end.

        See `excitation` for whether to believe it, and `offsets` for its constant term. Under
        `ForecastLaw` it has hidden states, and its outputs are the channels.
        """
        k = -1 if time is None else sample_indices("time", self.time, time)[0]
        setting = setting_of(self.net)
        i = self.index(node)
        model = self.net.model
        n = model.nstates
        if "parameters" in setting.reports:
            theta = self.parameters[i, :, :, k]
            system = state_space(theta[:, :n], theta[:, n:], model.C, model.D, dt=model.dt)
            if uses_names(self.net):
                system.update_names(
                    states=model.state_labels,
                    inputs=model.input_labels,
                    outputs=model.output_labels,
                )
            return system
        row = setting.equations.row.unpack(self._archive.whole_row(self.net.graph.index(node), k))
        return state_space(*setting.law.predictor(setting, row), dt=setting.model.dt)

    def to_pandas(self, *, named: bool | None = None) -> pd.DataFrame:
        """Return a table with a row for each time.

        Its columns are ``time``, ``u[i]``, the source's state ``x[i]``, and for each node
        ``xhat_<node>[i]`` and, if the law has error bars, ``std_<node>[i]``.

        With `named`, the plant's names replace those of the source and the numbers i. Its unknown
        inputs and outputs are added, with each node's ``what_<node>[name]``, ``yhat_<node>[name]``
        and ``ystd_<node>[name]``. That is the default if the model has outputs of its own or
        unknown inputs, or a sensor reads by name.
        """
        named = uses_names(self.net) if named is None else named
        return response_table(self._experiment, self.nodes, partial(getattr, self), named)

    def index(self, node: Hashable) -> int:
        """Return the row of a recorded node."""
        if self._experiment.selection.shown is None:
            return self.net.graph.index(node)
        if node not in self.nodes:
            raise ValueError(f"node {node!r} was not recorded; choose from {listing(self.nodes)}")
        return self.nodes.index(node)

    def plot(self, kind: str = "estimates", **options: Any) -> ct.ControlPlot:
        """Draw the response; see `network_response_plot` for the kinds and the options."""
        return draw(self, kind, **options)

    def _report(self, quantity: str) -> Array:
        """Return one of the law's reported quantities for the shown nodes."""
        setting = setting_of(self.net)
        fields = self._archive.fields(setting.needs(quantity))
        shown = {name: values[:, self._rows] for name, values in fields.items()}
        return np.moveaxis(setting.report(quantity, shown), 0, -1)

    @cached_property
    def _relay(self) -> dict[str, Array]:
        return relay(self._experiment)

    @cached_property
    def _relayed(self) -> Array:
        """The relayed states and outputs, NaN for those that are never read."""
        values = np.moveaxis(self._relay["xhat"][:, self._rows], 0, -1)
        sensing = self._experiment.sensing
        outputs = first_readings(sensing.outputs, self._experiment.y, self.net.model.noutputs)
        outputs = outputs[:, outputs_read(sensing)]
        values[:, np.isnan(np.hstack([self._measured, outputs])).all(axis=0)] = np.nan
        return values

    @cached_property
    def _measured(self) -> Array:
        experiment = self._experiment
        return first_readings(experiment.sensing.states, experiment.y, self.net.model.nstates)

    def __repr__(self) -> str:
        span = f" from {self.time[0]:g} to {self.time[-1]:g}" if len(self.time) else ""
        return f"<NetworkResponse: {len(self.nodes)} nodes at {len(self.time)} times{span}>"


def report_of(response: NetworkResponse, quantity: str) -> Array | None:
    """Return a quantity of the recorded nodes, or None if the law does not report it."""
    return response._report(quantity) if quantity in setting_of(response.net).reports else None


def experiment_of(response: NetworkResponse) -> Experiment:
    """Return the experiment behind a response, for the rest of the package."""
    return response._experiment
