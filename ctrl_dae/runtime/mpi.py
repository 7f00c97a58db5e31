"""Run one discrete-time network on several MPI ranks."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, import_extra
from ..network import ObserverNetwork
from ..simulation import NetworkResponse
from ..simulation.discrete import advance, make_tape, source_trajectory, spans
from ..simulation.request import make_run
from ..simulation.run import Run, diverged, empty_record
from ..simulation.simulate import conclude
from .partition import Shard, owners, shards

#: Ranks ask each other whether any has diverged once in this many samples.
CHECK_EVERY = 64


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
    hands each rank its nodes, and from then on only messages on cut edges cross. It needs
    `CooperativeLaw` in discrete time, and the extra ``mpi``.

    Bad arguments and divergence raise on every rank. Any other error aborts the whole job.

    Parameters
    ----------
    net, timepts, inputs, **keywords
        As for `network_response`, without its settings for continuous time and `progress`.
    comm : mpi4py.MPI.Intracomm, optional
        All ranks by default.
    record_parameters : bool
        Whether to gather the parameters too.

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
                run = _checked(make_run(net, timepts, inputs, **keywords), comm.size)
                run.require_room(record_parameters)
                y, failure = source_trajectory(run)
                owner = owners(run.net.graph.adjacency, comm.size)
                parts = list(shards(run, y, run.columns(record_parameters), owner))
        with _aborting(comm):
            shard = comm.scatter(parts if comm.rank == 0 else None)
            parts = []
            data, first_bad = _step(shard, comm)
            gathered = comm.gather(data)
        with _refusing_together(comm):
            if comm.rank != 0:
                return None
            data = np.empty((len(data), len(run.selection.kept), data.shape[2]))
            for rank, part in enumerate(gathered):
                data[:, np.flatnonzero(owner[run.selection.kept] == rank)] = part
            if first_bad:
                failure = diverged(first_bad[0], run.time[first_bad[0]], first_bad[1])
            return conclude(run, data, y, failure, None)


def _checked(run: Run, ranks: int) -> Run:
    net = run.net
    if net.law.why_not_local or not net.model.dt:
        reason = net.law.why_not_local or "the model is continuous"
        raise ValueError(f"mpi_response needs CooperativeLaw in discrete time, but here {reason}")
    if ranks > len(net.graph.nodes):
        raise ValueError(f"{ranks} ranks are more than the {len(net.graph.nodes)} nodes; use fewer")
    return run


def _step(shard: Shard, comm: Any) -> tuple[Array, tuple[int, int] | None]:
    """Return this rank's record, and the first sample and node that diverged on any rank."""
    batch, length = shard.batch, len(shard.y)
    tape = make_tape(batch, shard.state, shard.u, shard.y, shard.limit)
    record = empty_record(len(shard.u), shard.samples, shard.kept, shard.columns)
    inbox = {
        peer: np.empty((len(rows), batch.layout.width)) for peer, rows in shard.receive.items()
    }
    bad: list[tuple[int, int]] = []
    for current, k, _ in spans(batch, shard.faults, length, 1):
        X = batch.tables(tape.states[k % 2])[0]
        outbox = {peer: X[rows] for peer, rows in shard.send.items()}
        requests = [comm.Irecv(buffer, peer) for peer, buffer in inbox.items()]
        requests += [comm.Isend(buffer, peer) for peer, buffer in outbox.items()]
        for request in requests:
            request.Wait()
        for peer, rows in shard.receive.items():
            X[rows] = inbox[peer]
        node = advance(current, tape, record, k, k + 1)[1]
        if node >= 0 and k + 1 < length:
            bad.append((k + 1, int(shard.members[node])))
        if ((k + 1) % CHECK_EVERY == 0 or k + 1 == length) and (bad := comm.allreduce(bad[:1])):
            return record.data, min(bad)
    return record.data, None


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
