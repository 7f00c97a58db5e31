"""One sensing node as a block."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import control as ct
import numpy as np

from .._checks import CEILING, Array
from ..description.model import nonlinear_of
from ..description.names import indexed, node_names
from ..description.source import renamed
from ..engine.stepping import Part
from ..errors import block_arguments, overflow
from ..network import ObserverNetwork, make_batch, setting_of
from ..simulation.faults import Faults
from .labels import coupling_labels, message_labels, reading_labels
from .links import Schedule, sample_number
from .nodes import check_clock, first_rows


class ObserverBlock(ct.NonlinearIOSystem):
    """A batch of one node. Its state is its row, then that of its identifier if it has one.

    Its inputs are the entries of u that it knows, its `reading`, its neighbours' messages, and what
    a law's coupling gives it. With `faults` the messages come as late as their links make them, and
    the last input is the sample number.
    """

    def __init__(
        self,
        net: ObserverNetwork,
        node: Hashable,
        model_outputs: bool,
        std_outputs: bool,
        name: str | None = None,
        inputs: list[str] | None = None,
        outputs: list[str] | None = None,
        faults: Faults | None = None,
        reading: list[str] | None = None,
    ) -> None:
        i = net.graph.index(node)
        word = node_names(net.graph)[i]
        setting = setting_of(net)
        equations = setting.equations
        self.node = node
        self._setting = setting
        self._batch = make_batch(net, np.array([i]))
        self._first_rows = first_rows(net, self._batch)
        self._known = np.arange(net.model.ninputs)
        if setting.knows_inputs is not None:
            self._known = np.flatnonzero(setting.knows_inputs[i])

        adjacency = net.graph.adjacency
        links = np.arange(*adjacency.indptr[i : i + 2])
        ages = {}
        if faults is not None:
            ages = dict(zip(adjacency.indices[links], faults.delay[links].tolist(), strict=True))
            faults = faults.select(np.append(links, adjacency.nnz + i))
        self._schedule = Schedule(self._batch, faults, net.model.dt)
        self._counts_samples = faults is not None

        heard = [f"u[{j}]" for j in self._known]
        own = reading_labels(net, i)
        heard += reading if reading and own else own
        for j in self._batch.outsiders:
            heard += message_labels(net, j, ages.get(j, 0))
        heard += coupling_labels(net, i) + ["sample"] * self._counts_samples
        states = equations.row.labels()
        states += equations.identifier_row.labels("identifier_") * self._batch.frame.tables[2]
        model = ["parameters", "offsets"] if "offsets" in setting.reports else ["parameters"]
        self._quantities = model * model_outputs + ["std"] * std_outputs
        told = message_labels(net, i)
        for base, values in self._extras(np.zeros(len(states))).items():
            told += indexed(f"{base}_{word}", len(values))
        super().__init__(
            self._update,
            self._output,
            dt=net.model.dt,
            name=f"node_{word}" if name is None else name,
            inputs=renamed("inputs", inputs, heard),
            outputs=renamed("outputs", outputs, told),
            states=states,
        )

    def extra_outputs(self, x: Array) -> Array:
        """Return the outputs after the message. An infinite one would spoil all of a diagram's."""
        return np.clip(np.concatenate([x[:0], *self._extras(x).values()]), -CEILING, CEILING)

    def _extras(self, x: Array) -> dict[str, Array]:
        setting = self._setting
        n = setting.model.nstates
        extras: dict[str, Array] = {}
        fields = setting.equations.row.unpack(x) if self._quantities else {}
        for quantity in self._quantities:
            value = setting.report(quantity, fields)
            if quantity == "parameters":
                extras |= {"Ahat": value[:, :n].ravel(), "Bhat": value[:, n:].ravel()}
            else:
                extras[{"offsets": "offset"}.get(quantity, quantity)] = value
        return extras

    def _started(self, x: Array) -> Array:
        width = self._batch.frame.tables.width
        if self._first_rows is None or x[:width].any():
            return x
        return np.append(self._first_rows, x[width:])

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        x = self._started(np.asarray(x, dtype=float))
        message = x[: self._batch.frame.sent]
        return np.append(message, self.extra_outputs(x)) if self._quantities else message.copy()

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        x, u = block_arguments(self, t, x, u)
        x = self._started(x)
        check_clock(self._setting, x, t)
        batch = self._schedule.at(t)
        rows, width, _, _ = batch.frame.tables
        sent = batch.frame.sent
        first, last = batch.frame.wiring.channels[0].tolist()
        lengths = [len(self._known), last - first, (rows - 1) * sent]
        known, reading, messages, rest = np.split(u, np.cumsum(lengths))

        inputs = np.full(batch.inputs, np.nan)
        inputs[self._known] = known
        y = np.zeros(batch.readings)
        y[first:last] = reading
        state = np.zeros(batch.size)
        X, Z = batch.tables(state)
        X[0] = x[:width]
        X[1:, :sent] = messages.reshape(rows - 1, sent)
        Z[:] = x[width:].reshape(Z.shape)
        if batch.equations.coupling:
            batch.frame.signals[0] = rest
        sample = sample_number(rest[0]) if self._counts_samples else 0
        part = Part(not batch.equations.coupling, 0, 1)
        new = batch.evaluate(state, inputs, y, part, sample=sample)
        if not np.isfinite(new).all():
            raise overflow(self.node, t, nonlinear_of(self._setting.model))
        return np.concatenate([new[:width], new[rows * width :]])
