"""The simulator's entry point."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._checks import instance, listing
from ..description.matching import nominal_source
from ..errors import SimulationError
from ..network import ObserverNetwork
from .archive import Repeat
from .experiment import Experiment, Outcome
from .failure import LOOP_REMEDY, unstable_loop
from .faults import LinkDelays, PacketLoss
from .readings import warn_rejected
from .recording import Recording, record_experiment
from .request import Request, make_experiment
from .response import NetworkResponse

#: Histories of parameters under 1 MiB are always recorded, which is cheaper than a second run.
SMALL_RECORD = 2**20


def network_response(
    net: ObserverNetwork,
    timepts: ArrayLike,
    inputs: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    source: ct.NonlinearIOSystem | ct.TransferFunction | None = None,
    disturbance: ArrayLike | Mapping[str, ArrayLike] | None = None,
    measurements: ArrayLike | Mapping[Hashable, ArrayLike] | None = None,
    truth: ArrayLike | Mapping[str, ArrayLike] | None = None,
    initial_source: ArrayLike | Mapping[str, ArrayLike] | None = None,
    initial_estimates: ArrayLike | Mapping[str, ArrayLike] | None = None,
    initial_parameters: ArrayLike | None = None,
    packet_loss: PacketLoss = 0.0,
    link_outages: Iterable[tuple[Hashable, Hashable, float, float]] = (),
    node_outages: Iterable[tuple[Hashable, float, float]] = (),
    link_delays: LinkDelays = 0,
    seed: int | np.random.Generator | None = None,
    record_times: ArrayLike | None = None,
    record_nodes: Iterable[Hashable] | None = None,
    record_parameters: bool | None = None,
    method: str | None = None,
    rtol: float = 1e-6,
    atol: float = 1e-8,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> NetworkResponse:
    """Run a network on a simulated source or on measurements.

    Faults (loss, outages and missing measurements) need discrete time, and `KalmanLaw`,
    `ForecastLaw` or `CooperativeLaw`. Delays need one of the first two.

    Parameters
    ----------
    net : ObserverNetwork
    timepts : array_like, shape (T,)
        Times of the samples. In discrete time they are ``dt`` apart. In continuous time, signals
        are interpolated linearly between them.
    inputs : array_like, shape (p, T), or dict
        The source's input u, which every node knows unless the network has `inputs_at`. A number
        is a constant. In a replay under `KalmanLaw`, NaN is a value that no node knows.
    source : python-control system, optional
        A system with the model's states, such as the model's own plant. Inputs and outputs are
        matched to the model's by name, or else in order. It may be continuous if the model was
        sampled. The model's `process_noise` is added to its ``x⁺``, and each sensor's noise,
        bias and slow error to its readings.
    disturbance : array_like or dict, optional
        Feeds the model's `unknown_inputs`; those not given are drawn as their random walks. If
        there are none, it feeds the source's remaining inputs, or else is added to ``x⁺``, shape
        (n, T). A dict may name any of these.
    measurements : array_like or dict, optional
        Readings to replay, instead of `source`: ``{node: readings}``, of shape (r, T) each, or one
        array for sensors that all read alike. Without `sensors`, r is n. NaN means missing.
    truth : array_like, shape (n, T), or dict, optional
        The true state behind `measurements`, against which errors are then taken. A dict names
        the states, outputs and unknown inputs that are known.
    initial_source : array_like, shape (n,), or dict, optional
    initial_estimates : array_like, shape (n,) or (m, n), or dict, optional
        By default the model's `initial_state`, or zero. A dict changes the states that it names.
    initial_parameters : array_like, shape (n, n + p) or (m, n, n + p), optional
        ``[Â B̂]``, nominal by default. `CooperativeLaw` projects them onto the model's bounds.
    packet_loss : float or dict
        The chance of losing each message: on every link, those from the source too, or as
        ``{(sender, hearer): probability}``.
    link_outages, node_outages : list of tuple
        ``(sender, hearer, start, stop)`` and ``(node, start, stop)``: for ``start <= t < stop``,
        that link, or every link to and from that node, loses all messages.
    link_delays : int or dict
        By how many samples messages are late: on every link between sensing nodes, or as
        ``{(sender, hearer): samples}``.
    seed : int or numpy.random.Generator, optional
        Determines the noises, and which messages are lost.
    record_times, record_nodes : list, optional
        The times among `timepts`, and the labels of the nodes, to record. All by default.
    record_parameters : bool, optional
        By default a large run records no parameters or covariances, and is repeated if they are
        read.
    method : str, optional
        A method of `scipy.integrate.solve_ivp`, such as "LSODA" for a stiff network. The default
        is a compiled Dormand-Prince 5(4), or SciPy's for a nonlinear source.
    rtol, atol : float
        Tolerances in continuous time.
    max_steps : int, optional
        Integration steps after which to give up. The default grows with the run's length.
    progress : bool, optional
        By default a bar appears on a terminal after one second.

    Raises
    ------
    SimulationError
        If the run diverges or is too stiff. It carries the results so far.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> net = dae.ObserverNetwork(dae.path_graph(3), dae.SourceModel.unknown(1, 1))
    >>> source, k = dae.create_source_iosystem(0.9, 0.5, dt=1), np.arange(100)
    >>> response = dae.network_response(net, k, np.sin(k), source=source)
    >>> response.parameters[-1, :, :, -1].round(6)
    array([[0.9, 0.5]])
    """
    request = Request(
        net,
        timepts,
        inputs,
        source=source,
        disturbance=disturbance,
        measurements=measurements,
        truth=truth,
        initial_source=initial_source,
        initial_estimates=initial_estimates,
        initial_parameters=initial_parameters,
        packet_loss=packet_loss,
        link_outages=link_outages,
        node_outages=node_outages,
        link_delays=link_delays,
        seed=seed,
        record_times=record_times,
        record_nodes=record_nodes,
        record_parameters=record_parameters,
        method=method,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        progress=progress,
    )
    return _respond(request)


def loop_response(
    net: ObserverNetwork,
    controllers: Mapping[Hashable, ArrayLike | ct.InputOutputSystem],
    timepts: ArrayLike,
    references: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    source: ct.NonlinearIOSystem | ct.TransferFunction | None = None,
    inputs: ArrayLike | Mapping[str, ArrayLike] | None = None,
    **keywords: Any,
) -> NetworkResponse:
    """Simulate a plant under controllers that get their nodes' estimates.

    It draws the declared noises, biases and losses as `network_response` does. The response's
    ``inputs`` are the commands. Each acts on the plant in the sample in which it is worked out.

    Parameters
    ----------
    net : ObserverNetwork
        In discrete time.
    controllers : dict
        ``{node: controller}``. A matrix K commands ``u = -K (estimate - references)``. Of a
        discrete python-control system, the inputs that are named as the plant's states, outputs or
        unknown inputs get that node's estimates, and the others come from `references`. Its outputs
        drive the plant's inputs of the same names. Commands to the same input add up.
    timepts : array_like, shape (T,)
    references : array_like, shape (n,) or (n, T), or dict, optional
        By default zero. A dict has a constant or a signal for each name; a vector under the name
        ``xd`` stands for ``xd[0]``, ``xd[1]`` and so on.
    source : python-control system, optional
        The true plant, linear or not, continuous or sampled. By default it is the nominal model.
    inputs : array_like or dict, optional
        A feedforward, such as an operating point's input, that is added to the commands.
    **keywords
        The other keywords of `network_response`, such as `packet_loss` and `seed`.

    Raises
    ------
    SimulationError
        If the loop overflows, or is growing exponentially at its end. The error has the
        ``response``.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> model = dae.SourceModel(1, 1, dt=1, uncertainty={}, process_noise=0, initial_std=1)
    >>> net = dae.ObserverNetwork(dae.path_graph(2), model, sensors=dae.Sensor(1))
    >>> dae.loop_response(net, {2: 0.5}, range(4), [8]).inputs
    array([[4. , 2. , 1. , 0.5]])
    """
    instance("net", net, ObserverNetwork)
    instance("controllers", controllers, Mapping)
    allowed = inspect.signature(network_response).parameters.keys() - {"measurements", "truth"}
    if unknown := sorted(keywords.keys() - allowed):
        raise TypeError(
            f"loop_response takes no {listing(unknown)}; see network_response's keywords"
        )
    source = nominal_source(net.model) if source is None else source
    loop: dict[str, Any] = {"source": source, "controllers": controllers, "references": references}
    return _respond(Request(net, timepts, inputs, **loop, **keywords))


def _respond(request: Request) -> NetworkResponse:
    net = request.net
    record_parameters = request.record_parameters
    progress = request.progress
    experiment = make_experiment(request)
    options = request.integrator_options()
    # A user's nonlinear source may have memory or noise of its own, so its run cannot be repeated.
    repeatable = experiment.plant is None or experiment.plant.system is None
    everything = record_parameters
    if everything is None:
        small = experiment.record_bytes(experiment.fields(everything=True)) <= SMALL_RECORD
        everything = small or not repeatable
    fields = experiment.fields(bool(everything))
    recording, outcome = record_experiment(experiment, fields, options, progress, warn=True)
    if outcome.final is not None:
        warn_rejected(net, experiment.selection.kept, outcome.final, len(experiment.time))
    repeat = None
    if repeatable and record_parameters is not False:
        repeat = partial(record_experiment, options=options, progress=progress)
    return make_response(experiment, recording, outcome, repeat)


def make_response(
    experiment: Experiment, recording: Recording, outcome: Outcome, repeat: Repeat | None = None
) -> NetworkResponse:
    """Return the response, or if the run failed, raise an error that carries its good part."""
    experiment = replace(
        experiment,
        y=outcome.y,
        truth=outcome.y if experiment.plant else experiment.truth,
        plant=experiment.plant if repeat else None,
        feedback=None,  # it has filled in the signals, so a second run only replays them
    )
    failure = outcome.failure
    if experiment.references is not None and experiment.truth is not None:
        failure = failure or unstable_loop(experiment.time, experiment.truth)
        failure = failure and failure._replace(remedy=LOOP_REMEDY)
    if failure is None:
        return NetworkResponse(experiment, recording, repeat, outcome.final)
    selection = experiment.selection
    good = replace(selection, samples=selection.samples[selection.samples < failure.samples])
    experiment = replace(experiment, selection=good)
    if experiment.net.model.dt:
        experiment = replace(experiment, y=experiment.y[: failure.samples])
    graph = experiment.net.graph
    node = graph.source if failure.node is None else graph.nodes[failure.node]
    subject = f"the source (node {node!r})" if failure.node is None else f"node {node!r}"
    raise SimulationError(
        f"at time t = {failure.time:g}, {subject} {failure.what}; {failure.remedy}. "
        "The results so far are in this error's .response",
        node,
        failure.time,
        NetworkResponse(experiment, recording, repeat),
    )
