"""What is known of the source's signals apart from the estimates, and errors against that."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..description.model import SourceModel, equations_of, nonlinear_of, outputs_state, signals_of
from ..engine.tracing import values_at
from .signals import named_signals, signal


class Truth(NamedTuple):
    """The source's signals, with time as the first axis, and NaN where they are not known."""

    states: Array
    outputs: Array
    unknown_inputs: Array


def stated_truth(model: SourceModel, given: Any, time: Array, u: Array) -> Truth:
    """Check `truth`: all states, or states, outputs and unknown inputs by name."""
    sizes = [model.nstates, model.noutputs, len(model.unknown_inputs)]
    values = np.full((len(u), sum(sizes)), np.nan)
    if isinstance(given, Mapping):
        labels = [*model.state_labels, *model.output_labels, *model.unknown_inputs]
        kind = "states, outputs and unknown inputs"
        for k, row in named_signals("truth", given, labels, kind, len(u), missing=True).items():
            values[:, k] = row
    else:
        values[:, : sizes[0]] = signal("truth", given, sizes[0], len(u), missing=True).T
    x, y, w = np.split(values, np.cumsum(sizes[:2]), axis=1)
    return Truth(x, np.where(np.isnan(y), model_outputs(model, time, x, u, w), y), w)


def model_outputs(model: SourceModel, time: Array, x: Array, u: Array, w: Array) -> Array:
    """Return the model's outputs (T, ·) for the states `x` and the unknown inputs `w`.

    An output is NaN where it depends on a value that is NaN.
    """
    if outputs_state(model):
        return x
    if plant := nonlinear_of(model):
        points = plant.points(np.hstack([x, w]), 0.0, u[: len(x)], time[: len(x)])
        return values_at(plant.outputs, points, model.noutputs)
    equations = equations_of(model)
    gains = np.hstack([model.C, model.D, equations.D[:, signals_of(model).unknown]])
    values = np.hstack([x, u[: len(x)], w])
    gaps = np.isnan(values)
    return np.where(gaps @ (gains != 0).T, np.nan, np.where(gaps, 0, values) @ gains.T)


def first_readings(reads: NDArray[Any], y: Array, count: int) -> Array:
    """Return (T, count): each signal as the first channel that `reads` it has it, or else NaN."""
    if np.array_equal(reads, np.arange(count)):
        return y
    values = np.full((len(y), count), np.nan)
    for k in np.unique(reads[reads >= 0]):
        readings = y[:, reads == k]
        values[:, k] = readings[np.arange(len(y)), np.isnan(readings).argmin(axis=1)]
    return values


def wrapped(angle: Array) -> Array:
    """Return the same angle from −π to π. One that lies there keeps every digit."""
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


def difference(values: Array, truth: Array, angles: NDArray[np.bool_]) -> Array:
    """Return `values` minus `truth`, (…, signals, T), the short way round for `angles`."""
    error = values - truth
    error[..., angles, :] = wrapped(error[..., angles, :])
    return error
