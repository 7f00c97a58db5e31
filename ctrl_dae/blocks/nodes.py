"""All nodes of a network as a part of a python-control system's state, evaluated in one batch."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from ..description.model import nonlinear_of
from ..engine.batch import Batch, rows_of
from ..errors import overflow
from ..laws import Setting
from ..network import ObserverNetwork, make_batch, setting_of, start_values
from ..simulation import NetworkResponse
from ..simulation.experiment import Experiment, select
from ..simulation.faults import Faults
from ..simulation.recording import Recording
from ..simulation.truth import Truth
from .links import LinkMemory, Schedule


def first_rows(net: ObserverNetwork, batch: Batch) -> Array | None:
    """Return the rows that a state of zeros stands for, or None if it stands for itself.

    python-control starts from zeros. Under a law that counts samples no later state is zero, so
    zeros can mean the start that the model states.
    """
    if "sample" not in batch.equations.sent.fields:
        return None
    start = rows_of(start_values(net, None, None), batch.frame.wiring.position)
    return batch.tables(batch.initial_state(start))[0][: batch.count]


def check_clock(setting: Setting, row: Array, t: float) -> None:
    """Check the sample in a node's `row`, under a law that counts samples.

    It is no whole number if python-control is differentiating the block. It must agree with the
    diagram's time if the plant depends on that.
    """
    if (place := setting.equations.sent.slices.get("sample")) is None:
        return
    if row[place].item() % 1:
        warnings.warn(
            f"a block under {type(setting.law).__name__} counts samples and makes decisions, so "
            "its linearisation and its operating points mean nothing; for margins and poles, use "
            "ctrl_dae.linear_estimator",
            stacklevel=2,
        )
    plant = nonlinear_of(setting.model)
    if plant and plant.uses_time:
        own = row[place].item() * plant.dt
        if abs(t - own) > plant.dt / 2:
            raise ValueError(
                f"the plant depends on t, which is {t:g} in the diagram but {own:g} at its nodes; "
                "start the run at t = 0"
            )


class Nodes:
    """The entries of a system's state from `offset` on.

    They are each node's row, with that of its identifier if it has one, and then with `faults` the
    `LinkMemory`. Every method takes the system's whole state.
    """

    def __init__(self, net: ObserverNetwork, faults: Faults | None, offset: int = 0) -> None:
        self._net = net
        self._faults = faults
        self._batch = make_batch(net)
        self._schedule = Schedule(self._batch, faults, net.model.dt)
        self._memory = None if faults is None else LinkMemory(net, faults)
        self._first_rows = first_rows(net, self._batch)
        m, width, _, identifier = self._batch.frame.tables
        leaders = self._batch.frame.wiring.leader
        lengths = np.full(m, width)
        lengths[leaders] += identifier
        #: Where each node's entries start, and last where they all end.
        self.starts = offset + np.cumsum([0, *lengths])
        #: The length of the system's state.
        self.end = int(self.starts[-1]) + (self._memory.size if self._memory else 0)
        self._rows = self.starts[:-1, None] + np.arange(width)
        identifiers = self.starts[leaders, None] + width + np.arange(identifier)
        self._order = np.append(self._rows, identifiers)  # where the batch's state lies
        #: Where each node's estimate lies, (m, n).
        self.estimates = self._rows[:, : net.model.nstates]

    def initial_state(self, estimates: Any, parameters: ArrayLike | None) -> Array:
        """Return a state in which the nodes start, with zeros for all else."""
        x = np.zeros(self.end)
        x[self._order] = self._batch.initial_state(start_values(self._net, estimates, parameters))
        return x

    def started(self, x: Array) -> Array:
        """Return the state with the `first_rows` in place of rows of zeros."""
        x = np.asarray(x, dtype=float)
        if self._first_rows is None:
            return x
        if x[self._rows[:, self._batch.equations.sent.slices["sample"]]].all():
            return x
        x = x.copy()
        blank = ~x[self._rows].any(axis=1)
        x[self._rows[blank]] = self._first_rows[blank]
        return x

    def advance(self, t: float, x: Array, u: Array, y: Array) -> Array:
        """Return the next state or the derivative, for readings y. Other entries are not set."""
        x = self.started(x)
        state = x[self._order]
        check_clock(setting_of(self._net), state, t)
        new = np.empty(self.end)
        if self._memory is None:
            stepped = self._batch.evaluate(state, u, y)
        else:
            links = slice(self.starts[-1], None)
            sample, past = self._memory.split(x[links])
            stepped = self._schedule.at(t).evaluate(state, u, y, sample=sample, past=list(past))
            messages = self._batch.tables(state)[0][:, : self._batch.frame.sent]
            new[links] = self._memory.advance(x[links], messages)
        new[self._order] = stepped
        if not np.isfinite(stepped).all():
            place = self._order[~np.isfinite(stepped)].min()
            node = np.searchsorted(self.starts, place, side="right") - 1
            raise overflow(self._net.graph.nodes[node], t, nonlinear_of(self._net.model))
        return new

    def response(
        self, time: Array, x: Array, u: Array, y: Array, truth: Truth | None = None
    ) -> NetworkResponse:
        """Return the response with these signals, each with time as its first axis."""
        net = self._net
        row = self._batch.equations.row
        data = x[:, self._rows]
        data[0] = self.started(x[0])[self._rows]
        start = {"estimates": row.unpack(data[0])["xhat"]}
        late = row.per_entry("late")
        if late.any():
            after = self.advance(time[-1], x[-1], u[-1], y[-1])[self._rows]
            data[..., late] = np.vstack([data[1:], after[None]])[..., late]
        run = Experiment(
            net,
            time,
            u,
            setting_of(net).sensing,
            y=np.ascontiguousarray(y),
            start=start,
            selection=select(net, time, None, None),
            faults=self._faults and self._faults.on_grid(time),
        )
        if truth is not None:
            run = run.with_truth(truth)
        return NetworkResponse(run, Recording(tuple(row.fields), data), repeat=None)
