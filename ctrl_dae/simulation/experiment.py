"""All that determines a run, and where its results are written."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array, require_memory
from ..description.graph import node_indices
from ..description.sensing import Sensing
from ..engine.batch import Batch
from ..engine.kernels import Layout
from ..engine.stepping import RecordBuffer
from ..network import ObserverNetwork, make_batch, setting_of
from .failure import Failure
from .faults import Faults
from .plant import Plant
from .signals import sample_indices
from .truth import Truth, first_readings, model_outputs

#: Arrays as long as the state that Dormand-Prince holds: seven slopes and five others.
INTEGRATOR_STATES = 12


class Outcome(NamedTuple):
    """What a run leaves beside its record."""

    y: Array  # the readings, which a continuous source gives only as it is integrated
    failure: Failure | None = None
    final: Array | None = None  # the kept nodes' whole rows at the last sample


@dataclass(frozen=True)
class Selection:
    """Which samples and nodes a response shows."""

    samples: NDArray[Any]
    shown: NDArray[Any] | None  # positions in the user's order; None is all
    kept: NDArray[Any]  # those and their in-neighbours, which the local error needs; ascending


def select(
    net: ObserverNetwork, time: Array, times: ArrayLike | None, nodes: Iterable[Hashable] | None
) -> Selection:
    """Check `record_times` and `record_nodes`."""
    samples = np.arange(len(time))
    if times is not None:
        samples = np.unique(sample_indices("record_times", time, times))
    shown = None
    kept = np.arange(len(net.graph.nodes))
    if nodes is not None:
        shown = np.array(node_indices(net.graph, "record_nodes", nodes), dtype=int)
        kept = np.union1d(shown, net.graph.adjacency[shown].indices)
    if not len(samples) or not len(kept):
        raise ValueError("record_times and record_nodes may not be empty; None records all")
    return Selection(samples, shown, kept)


@dataclass(frozen=True)
class Experiment:
    """Everything that determines a simulation. Signals have time as their first axis."""

    net: ObserverNetwork
    time: Array
    u: Array
    sensing: Sensing  # where each node's reading lies in y
    y: Array  # all readings: fewer if the source diverged, and none yet if there is a `plant`
    start: Mapping[str, Array]  # what the fields start with, for all nodes or for each
    selection: Selection
    truth: Array | None = None  # the source's state, if it is known apart from the readings
    outputs: Array | None = None  # its outputs, likewise
    unknown_inputs: Array | None = None  # and its unknown inputs
    plant: Plant | None = None  # a continuous source, which is integrated with the network
    faults: Faults | None = None
    feedback: Callable[[int, Array], bool] | None = None  # fills in each sample of a closed loop
    references: Mapping[str, Array] | None = None  # of a closed loop, by name

    @property
    def depth(self) -> int:
        """Of how many samples the messages are held at once in discrete time."""
        return 2 + (int(self.faults.delay.max()) if self.faults else 0)

    def with_truth(self, truth: Truth) -> Experiment:
        """Return the experiment with these signals of the source."""
        return replace(
            self, truth=truth.states, outputs=truth.outputs, unknown_inputs=truth.unknown_inputs
        )

    def batch(self, members: NDArray[Any] | None = None) -> Batch:
        """Lay out all nodes, or the given ones, if their state fits in memory."""
        m = len(self.net.graph.nodes)
        # Nodes share an identifier unless their readings, their starts or their losses differ.
        identifier = setting_of(self.net).equations.identifier_row
        starts = [self.start[spec.start] for spec in identifier.fields.values() if spec.start]
        own = np.full(m, not self.sensing.shared or any(len(value) > 1 for value in starts))
        if self.faults is not None:
            own |= self.faults.unreliable()[-m:]
        rows = slice(None) if members is None else members
        batch = make_batch(self.net, members, self.sensing, own[rows])
        numbers = INTEGRATOR_STATES * batch.size
        if self.net.model.dt:  # only the newest state has private fields
            messages = batch.frame.tables._replace(width=batch.frame.sent)
            numbers = batch.size + (self.depth - 1) * messages.size
        require_memory(
            f"the state of {m:,} nodes",
            8 * numbers,
            "simulate fewer nodes, or spread them over machines with mpi_response",
        )
        return batch

    def fields(self, everything: bool) -> tuple[str, ...]:
        """Return the fields that are always recorded, or those of every reported quantity."""
        setting = setting_of(self.net)
        return setting.needs(*(setting.reports if everything else setting.law.always_recorded))

    def record_bytes(self, fields: tuple[str, ...]) -> int:
        """Return the size of a record of `fields`."""
        columns = setting_of(self.net).equations.row.count(fields)
        return 8 * len(self.selection.samples) * len(self.selection.kept) * columns

    def require_room(self, fields: tuple[str, ...]) -> None:
        """Refuse a record that cannot fit."""
        require_memory(
            f"recording {len(self.selection.kept):,} nodes at {len(self.selection.samples):,} times"
            + " with their parameters" * (fields != self.fields(everything=False)),
            self.record_bytes(fields),
            "choose fewer with record_times= or record_nodes=",
        )


def recorded_truth(experiment: Experiment) -> Truth:
    """Return the source's signals at the recorded times. Readings stand in where there are none."""
    model = experiment.net.model
    sensing = experiment.sensing
    samples = experiment.selection.samples
    readings = experiment.y[samples]
    w = np.full((len(samples), len(model.unknown_inputs)), np.nan)
    if experiment.unknown_inputs is not None:
        w = experiment.unknown_inputs[samples]
    measured = first_readings(sensing.outputs, readings, model.noutputs)
    if experiment.truth is None:
        return Truth(first_readings(sensing.states, readings, model.nstates), measured, w)
    x = experiment.truth[samples]
    if experiment.outputs is None:
        y = model_outputs(model, experiment.time[samples], x, experiment.u[samples], w)
    else:
        y = experiment.outputs[samples]
    return Truth(x, np.where(np.isnan(y).all(axis=0), measured, y), w)


def make_record_buffer(
    length: int, samples: NDArray[Any], nodes: NDArray[Any], row: Layout, fields: tuple[str, ...]
) -> RecordBuffer:
    """Allocate the record of a run of `length` samples."""
    slot = np.full(length, -1, dtype=np.int64)
    slot[samples] = np.arange(len(samples))
    columns = row.indices(fields).astype(np.uint32)
    data = np.empty((len(samples), len(nodes), len(columns)))
    late = row.late[columns].nonzero()[0].astype(np.uint32)
    return RecordBuffer(slot, nodes.astype(np.uint32), columns, late, data)
