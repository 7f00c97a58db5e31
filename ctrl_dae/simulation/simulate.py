"""The simulator's entry point."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from .._progress import progress_bar
from ..errors import SimulationError
from ..network import ObserverNetwork
from .continuous import simulate_continuous
from .discrete import simulate_discrete
from .faults import PacketLoss
from .general import simulate_general
from .request import make_run
from .response import NetworkResponse
from .run import Failure, Run, empty_record
from .stepping import Solver

#: Parameter histories up to this many bytes cost less to record than to think about.
SMALL_RECORD = 2**20


def network_response(
    net: ObserverNetwork,
    timepts: ArrayLike,
    inputs: ArrayLike | None = None,
    *,
    source: ct.NonlinearIOSystem | None = None,
    disturbance: ArrayLike | None = None,
    measurements: ArrayLike | None = None,
    initial_source: ArrayLike | None = None,
    initial_estimates: ArrayLike | None = None,
    initial_parameters: ArrayLike | None = None,
    packet_loss: PacketLoss = 0.0,
    link_outages: Iterable[tuple[Hashable, Hashable, float, float]] = (),
    node_outages: Iterable[tuple[Hashable, float, float]] = (),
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

    Faults (loss, outages and missing measurements) need `CooperativeLaw` in discrete time.

    Parameters
    ----------
    net : ObserverNetwork
    timepts : array_like, shape (T,)
        Times of the samples. In discrete time they are ``dt`` apart. In continuous time, signals
        are interpolated linearly between them.
    inputs : array_like, shape (p, T)
        The source's input u, which every node knows. A number is a constant.
    source : python-control system, optional
        Any system whose output is its state. Its first p inputs are u.
    disturbance : array_like, optional
        Feeds the source's remaining inputs. If it has none, this is added to ``x⁺``, shape (n, T).
    measurements : array_like, shape (n, T), optional
        The source's measured state, instead of `source`. NaN means missing.
    initial_source : array_like, shape (n,), optional
        Zero by default.
    initial_estimates : array_like, shape (n,) or (m, n), optional
        Zero by default.
    initial_parameters : array_like, shape (n, n + p) or (m, n, n + p), optional
        ``[Â B̂]``, nominal by default. `CooperativeLaw` projects them onto the model's bounds.
    packet_loss : float or dict
        The chance of losing each message: on every link, those from the source too, or as
        ``{(sender, hearer): probability}``.
    link_outages, node_outages : list of tuple
        ``(sender, hearer, start, stop)`` and ``(node, start, stop)``: for ``start <= t < stop``,
        that link, or every link to and from that node, loses all messages.
    seed : int or numpy.random.Generator, optional
        Determines which messages are lost.
    record_times, record_nodes : list, optional
        The times among `timepts`, and the labels of the nodes, to record. All by default.
    record_parameters : bool, optional
        By default a large run records no parameters, and is repeated if they are read.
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
    solver = Solver(method, rtol, atol, max_steps)
    run = make_run(
        net,
        timepts,
        inputs,
        source=source,
        disturbance=disturbance,
        measurements=measurements,
        initial_source=initial_source,
        initial_estimates=initial_estimates,
        initial_parameters=initial_parameters,
        packet_loss=packet_loss,
        link_outages=link_outages,
        node_outages=node_outages,
        seed=seed,
        record_times=record_times,
        record_nodes=record_nodes,
    )
    repeat = None
    if record_parameters is None:
        # Only a run that owns all its data can be repeated faithfully.
        record_parameters = run.source is not None and run.matrix is None
        record_parameters |= run.record_bytes(parameters=True) <= SMALL_RECORD
        repeat = None if record_parameters else partial(_repeat, run, solver, progress)
    return conclude(run, *_execute(run, solver, record_parameters, progress), repeat)


def _execute(
    run: Run, solver: Solver, parameters: bool, progress: bool | None
) -> tuple[Array, Array, Failure | None]:
    """Return the recorded data, the source's trajectory, and the reason for stopping early."""
    run.require_room(parameters)
    samples, kept = run.selection.samples, run.selection.kept
    record = empty_record(len(run.time), samples, kept, run.columns(parameters))
    with progress_bar(len(run.time), "sample", progress) as report:
        if run.net.model.dt:
            y, failure = simulate_discrete(run, record, report)
        elif solver.method or (run.source is not None and run.matrix is None):
            y, failure = simulate_general(run, solver, record, report)
        else:
            y, failure = simulate_continuous(run, solver, record, report)
    return record.data, y, failure


def _repeat(run: Run, solver: Solver, progress: bool | None) -> Array:
    data, _, failure = _execute(run, solver, True, progress)
    return data[: (run.selection.samples < failure.samples).sum()] if failure else data


def conclude(
    run: Run, data: Array, y: Array, failure: Failure | None, repeat: Callable[[], Any] | None
) -> NetworkResponse:
    """Return the response, or raise the error that carries its good part."""
    if failure is None:
        return NetworkResponse(run.net, run.time, run.u, y, run.selection, data, repeat)
    samples = run.selection.samples[run.selection.samples < failure.samples]
    selection, y = replace(run.selection, samples=samples), y[: failure.samples]
    response = NetworkResponse(run.net, run.time, run.u, y, selection, data[: len(samples)], repeat)
    graph = run.net.graph
    node = graph.source if failure.node is None else graph.nodes[failure.node]
    subject = f"the source (node {node!r})" if failure.node is None else f"node {node!r}"
    raise SimulationError(
        f"at time t = {failure.time:g}, {subject} {failure.what}; {failure.remedy}. "
        "The results so far are in this error's .response",
        node,
        failure.time,
        response,
    )
