"""Run one discrete-time network on several MPI ranks."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, import_extra
from ..description.model import nonlinear_of
from ..network import ObserverNetwork, setting_of
from .api import make_response
from .experiment import Experiment
from .failure import warn_absurd
from .integrators.discrete import make_outcome
from .partition import Shard, owners, shards
from .recording import Recording
from .request import Request, make_experiment
from .response import NetworkResponse

#: Ranks ask each other whether any has diverged once in this many samples. Empirical: asking
#: synchronises all ranks, and not asking wastes up to this many steps of a failed run.
CHECK_EVERY = 64


class RankResult(NamedTuple):
    """What one rank hands back."""

    data: Array
    final: Array | None
    absurd: tuple[int, int] | None  # the first sample, and the node's place in the graph
    runaway: tuple[int, int] | None


def mpi_response(
    net: ObserverNetwork | None,
    timepts: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    *,
    comm: Any = None,
    record_parameters: bool = False,
    **keywords: Any,
) -> NetworkResponse | None:
    """Compute `network_response` with the nodes spread over MPI ranks; the result is the same.

    Every rank must call it, but only rank 0's arguments count, so the others may pass None. Rank 0
    hands each rank its nodes, and from then on only messages on cut edges cross. It needs a
    local law in discrete time, and the extra ``mpi``.

    Bad arguments and divergence raise on every rank. Any other error aborts the whole job.

    Parameters
    ----------
    net, timepts, inputs, **keywords
        As for `network_response`, without its settings for continuous time and `progress`.
    comm : mpi4py.MPI.Intracomm, optional
        All ranks by default.
    record_parameters : bool
        Whether to gather the parameters and covariances too.

    Returns
    -------
    NetworkResponse or None
        The response on rank 0, and None on the others.
    """
    MPI = import_extra("mpi4py.MPI", "mpi")
    from mpi4py.util import pkl5  # sends objects of any size

    with _private(pkl5.Intracomm((MPI.COMM_WORLD if comm is None else comm).Dup())) as comm:
        with _refusing_together(comm):
            if comm.rank == 0:
                # A missing `net` or `timepts` is refused there, with the other bad arguments.
                request = Request(net, timepts, inputs, **keywords)  # type: ignore[arg-type]
                if request.controllers is not None or request.references is not None:
                    raise TypeError("mpi_response takes no controllers; use loop_response")
                experiment = make_experiment(request)
                _check_divisible(experiment.net, comm.size)
                fields = experiment.fields(record_parameters)
                experiment.require_room(fields)
                owner = owners(experiment.net.graph.adjacency, comm.size)
                parts = list(shards(experiment, fields, owner))
        with _aborting(comm):
            shard = comm.scatter(parts if comm.rank == 0 else None)
            parts = []
            results = comm.gather(_step(shard, comm))
        with _refusing_together(comm):
            return _assemble(experiment, fields, owner, results) if comm.rank == 0 else None


def _check_divisible(net: ObserverNetwork, ranks: int) -> None:
    if not setting_of(net).live:
        reason = net.law.why_not_local or "the model is continuous"
        raise ValueError(
            f"mpi_response needs a local law in discrete time, but here {reason}; "
            "use KalmanLaw, ForecastLaw or CooperativeLaw, on model.sample(dt)"
        )
    if (plant := nonlinear_of(net.model)) and plant.untraced:
        raise ValueError(
            f"mpi_response sends the plant to the ranks as a trace, and it has none "
            f"({plant.untraced[0]}); write that line with the functions of NumPy or math"
        )
    if ranks > len(net.graph.nodes):
        raise ValueError(f"{ranks} ranks are more than the {len(net.graph.nodes)} nodes; use fewer")


def _step(shard: Shard, comm: Any) -> RankResult:
    """Step this rank's nodes until the end, or until one has diverged on any rank."""
    stepper = shard.stepper()
    sent = shard.batch.equations.sent.length
    inbox = {peer: np.empty((len(rows), sent)) for peer, rows in shard.receive.items()}
    for batch, k, _ in stepper.spans(1):
        messages = stepper.messages(k)
        outbox = {peer: messages[rows] for peer, rows in shard.send.items()}
        requests = [comm.Irecv(buffer, peer) for peer, buffer in inbox.items()]
        requests += [comm.Isend(buffer, peer) for peer, buffer in outbox.items()]
        for request in requests:
            request.Wait()
        for peer, rows in shard.receive.items():
            messages[rows] = inbox[peer]
        stepper.advance(batch, k, k + 1)
        if (k + 1) % CHECK_EVERY == 0 and comm.allreduce(stepper.runaway is not None):
            break
    alarms = (stepper.absurd, stepper.runaway)
    absurd, runaway = (alarm and (alarm[0], int(shard.members[alarm[1]])) for alarm in alarms)
    return RankResult(stepper.record.data, stepper.final, absurd, runaway)


def _assemble(
    experiment: Experiment, fields: tuple[str, ...], owner: Any, results: list[RankResult]
) -> NetworkResponse:
    """Put the ranks' results together."""
    order = np.argsort(np.argsort(owner[experiment.selection.kept], kind="stable"))
    data = np.concatenate([result.data for result in results], axis=1)[:, order]
    finals = [result.final for result in results if result.final is not None]
    if absurd := min((result.absurd for result in results if result.absurd), default=None):
        warn_absurd(experiment.net, experiment.time[absurd[0]], absurd[1])
    runaway = min((result.runaway for result in results if result.runaway), default=None)
    final = np.vstack(finals)[order] if len(finals) == len(results) else None
    outcome = make_outcome(experiment, runaway, final)
    return make_response(experiment, Recording(fields, data), outcome)


@contextmanager
def _private(comm: Any) -> Iterator[Any]:
    """Free a communicator that keeps these messages apart from the caller's."""
    try:
        yield comm
    finally:
        comm.Free()


@contextmanager
def _refusing_together(comm: Any) -> Iterator[None]:
    """Run a block in which only rank 0 works, and raise its error, if any, on every rank."""
    try:
        yield
    except BaseException as error:
        comm.bcast(f"{type(error).__name__}: {error}")
        raise
    if (message := comm.bcast(None)) is not None:
        raise RuntimeError(f"rank 0 stopped with {message}")


@contextmanager
def _aborting(comm: Any) -> Iterator[None]:
    """End the job on an error, since the other ranks would wait for this one for ever."""
    try:
        yield
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
        comm.Abort(1)
