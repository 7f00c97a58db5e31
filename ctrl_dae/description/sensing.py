"""Sensors resolved against a model, and where each node's reading lies among all readings."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, frozen
from .graph import SensorGraph
from .model import SourceModel, angle_outputs, angle_states, equations_of, nonlinear_of, signals_of
from .model.linear import states_read
from .names import position
from .sensor import Sensor


@dataclass(frozen=True, eq=False)
class Channels:
    """A sensor resolved against a model: it reads ``C x + D u + E w``, for unknown inputs w.

    A channel that is `traced` reads a nonlinear output instead, and its rows are zero. If the
    sensor reports its deviations, those are further channels, which read nothing and have no noise.
    """

    sensor: Sensor
    C: Array  # (r, n)
    D: Array  # (r, p)
    E: Array  # (r, unknown inputs)
    noise: Array  # (r, r)
    bias: Array  # (r,), zero for none
    wander: Array  # (r, 2), deviation and correlation time; zero for none
    output: NDArray[np.intp]  # (r,), the model's output that each channel is, or −1
    state: NDArray[np.intp]  # (r,), the state that each channel is, or −1
    traced: NDArray[np.bool_]  # (r,)
    angle: NDArray[np.bool_]  # (r,)
    labels: tuple[str, ...]  # distinct

    @property
    def by_name(self) -> bool:
        """Whether the sensor was given the names of what it reads, and not a matrix."""
        return isinstance(self.sensor.C, tuple)

    @property
    def values(self) -> int:
        """The number of channels that are values, and not their deviations."""
        return len(self.sensor.C)

    @property
    def rows(self) -> Array:
        """A row for each channel. Those of two channels are equal if they read the same."""
        return np.column_stack([self.C, self.D, self.E, self.traced * (1 + self.output)])


def resolve(sensors: Sequence[Sensor], model: SourceModel) -> tuple[Channels, ...]:
    """Resolve sensors against `model`. Those that read the same share the work."""
    found: dict[Any, dict[str, Any]] = {}
    kinds = []
    for sensor in sensors:
        key = sensor.C if isinstance(sensor.C, tuple) else (sensor.C.shape, sensor.C.tobytes())
        if key not in found:
            found[key] = _what_is_read(sensor, model)
        errors = {name: getattr(sensor, name) for name in ("noise", "bias", "wander")}
        kind = Channels(sensor, **errors, **found[key])
        kinds.append(_with_deviations(kind) if sensor.reports_std else kind)
    return tuple(kinds)


def _with_deviations(kind: Channels) -> Channels:
    """Append a channel for the deviation of each value."""
    blanks = dict.fromkeys(("C", "D", "E", "bias", "wander", "traced", "angle"), 0)
    longer: dict[str, Any] = {}
    for name, blank in (blanks | {"output": -1, "state": -1}).items():
        part = getattr(kind, name)
        longer[name] = frozen(np.concatenate([part, np.full_like(part, blank)]))
    labels = (*kind.labels, *(f"std[{label}]" for label in kind.labels))
    return replace(
        kind, **longer, noise=frozen(np.pad(kind.noise, (0, kind.values))), labels=labels
    )


def _what_is_read(sensor: Sensor, model: SourceModel) -> dict[str, Any]:
    """Return the fields of `Channels` that do not depend on the sensor's errors."""
    signals = signals_of(model)
    states, inputs, outputs = signals.labels
    n = len(states)
    if plant := nonlinear_of(model):  # NaN stands for an output that is not simply a state
        picks = np.vstack([np.eye(n, n + len(inputs)), np.full(n + len(inputs), np.nan)])
        output_rows = picks[plant.state_read]
    else:
        output_rows = np.hstack([model.C, equations_of(model).D])
    if isinstance(sensor.C, tuple):
        names = sensor.C
        places = [position("Sensor", s, outputs + states, "outputs and states") for s in names]
        rows = np.vstack([output_rows, np.eye(n, n + len(inputs))])[places]
    elif sensor.C.shape[1] == n:
        names = ()
        rows = np.hstack([sensor.C, np.zeros((len(sensor.C), len(inputs)))])
    else:
        raise ValueError(f"the sensor does not fit the model, which has {n} states")
    traced = np.isnan(rows[:, 0])
    rows[traced] = 0.0
    C = rows[:, :n].copy()
    state = np.where(rows[:, n:].any(axis=1), -1, states_read(C))
    output = np.full(len(C), -1)
    labels: list[str] = []
    for k, row in enumerate(rows):
        if names and names[k] in outputs:
            output[k] = outputs.index(names[k])
        elif len(same := np.flatnonzero((output_rows == row).all(axis=1))):
            output[k] = same[0]
        if names:
            label = names[k]
        elif state[k] >= 0:
            label = states[state[k]]
        else:
            label = outputs[output[k]] if output[k] >= 0 else f"channel {k}"
        labels.append(f"{label} (channel {k})" if label in labels else label)
    angle = np.append(angle_outputs(model), False)[output]
    angle |= np.append(angle_states(model), False)[state]
    return {
        "C": frozen(C),
        "D": frozen(rows.take(n + signals.known, axis=1)),
        "E": frozen(rows.take(n + signals.unknown, axis=1)),
        "output": frozen(output),
        "state": frozen(state),
        "traced": frozen(traced),
        "angle": frozen(angle),
        "labels": tuple(labels),
    }


@dataclass(frozen=True)
class Sensing:
    """The sensors of some nodes, and where each node's reading lies among all readings."""

    kinds: tuple[Channels, ...]  # the distinct sensors
    kind: NDArray[np.int32]  # each node's, or −1
    shared: bool  # whether all get one and the same reading

    @classmethod
    def whole_state(cls, reads: NDArray[np.bool_], model: SourceModel) -> Sensing:
        """Let the nodes marked in `reads` share one exact reading of all states."""
        kinds = resolve([Sensor(np.eye(model.nstates))], model)
        return cls(kinds, reads.astype(np.int32) - 1, shared=True)

    @classmethod
    def of(
        cls, graph: SensorGraph, sensors: Mapping[Hashable, Sensor], model: SourceModel
    ) -> Sensing:
        """Give the nodes of `graph` their own `sensors`."""
        numbers = {sensor: k for k, sensor in enumerate(dict.fromkeys(sensors.values()))}
        kind = np.full(len(graph.nodes), -1, dtype=np.int32)
        kind[graph.source_weights > 0] = [numbers[sensor] for sensor in sensors.values()]
        return cls(resolve(list(numbers), model), kind, shared=False)

    def of_node(self, i: int) -> Channels:
        """Return the sensor of node i, which must have one."""
        return self.kinds[self.kind[i]]

    def span(self, i: int | np.integer) -> slice:
        """Return where the reading of node i lies among all readings."""
        return slice(*self.channels[i])

    @property
    def readers(self) -> NDArray[np.intp]:
        """The positions of the nodes that have a sensor."""
        return np.flatnonzero(self.kind >= 0)

    @property
    def distinct_readers(self) -> NDArray[np.intp]:
        """The `readers` whose readings lie side by side. A reading that all share counts once."""
        return self.readers[: 1 if self.shared else None]

    def only(self, i: int) -> Sensing:
        """Return the sensing of node i on its own."""
        own = (self.of_node(i),) if self.kind[i] >= 0 else ()
        return Sensing(own, np.array([len(own) - 1], dtype=np.int32), self.shared)

    @cached_property
    def channels(self) -> NDArray[np.uint32]:
        """Where each node's reading starts and stops, shape (m, 2)."""
        count = np.array([*(len(sensor.C) for sensor in self.kinds), 0], dtype=np.uint32)[self.kind]
        stop = count if self.shared else np.cumsum(count, dtype=np.uint32)
        return np.column_stack([stop - count, stop])

    @cached_property
    def width(self) -> int:
        """The number of all readings in one sample."""
        return int(self.channels.max())

    @cached_property
    def columns(self) -> list[NDArray[Any]]:
        """For each kind of sensor, where the readings of its nodes lie, (nodes, r)."""
        order = np.argsort(self.kind, kind="stable")
        cuts = np.searchsorted(self.kind[order], np.arange(len(self.kinds)))
        groups = np.split(self.channels[order, :1], cuts)[1:]
        return [
            starts[: 1 if self.shared else None] + np.arange(len(sensor.C))
            for starts, sensor in zip(groups, self.kinds, strict=True)
        ]

    @cached_property
    def picks(self) -> NDArray[np.int64]:
        """For each kind of sensor, the state that each of its channels is; else, or beyond, −1."""
        most = max((len(sensor.C) for sensor in self.kinds), default=0)
        picks = np.full((len(self.kinds), most), -1, dtype=np.int64)
        for row, sensor in zip(picks, self.kinds, strict=True):
            row[: len(sensor.C)] = sensor.state
        return picks

    @cached_property
    def states(self) -> NDArray[Any]:
        """The state that each of all readings is, or −1 if it is not simply one."""
        return self._of_readings([sensor.state for sensor in self.kinds])

    @cached_property
    def outputs(self) -> NDArray[Any]:
        """The model's output that each of all readings is, or −1."""
        return self._of_readings([sensor.output for sensor in self.kinds])

    @cached_property
    def is_value(self) -> NDArray[np.bool_]:
        """Mark the readings that are values, and not their deviations."""
        return self._of_readings([np.arange(len(kind.C)) < kind.values for kind in self.kinds]) > 0

    def _of_readings(self, numbers: list[NDArray[Any]]) -> NDArray[Any]:
        """Lay out a number for each channel of each kind as the readings lie."""
        laid = np.empty(self.width, dtype=int)
        for row, columns in zip(numbers, self.columns, strict=True):
            laid[columns] = row
        return laid
