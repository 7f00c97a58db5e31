"""Unknown inputs and sensors' errors as further states and coefficients of a filter.

This is state augmentation, as textbooks on Kalman filtering have it. An unknown input is a random
walk, a slow error a stationary first-order Gauss-Markov process, and a bias a constant.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array
from .graph import SensorGraph
from .model import (
    SourceModel,
    assemble_model,
    continuous_of,
    equations_of,
    linearised,
    signals_of,
    state_noise,
)
from .model.linear import LinearPlant
from .model.plants import PlantSet
from .model.signals import Labels, Signals
from .names import indexed
from .sensing import Sensing


class ChannelErrors(NamedTuple):
    """Errors of one kind, each on one channel, ordered by node and then by channel."""

    node: NDArray[np.intp]  # the node's position
    channel: NDArray[np.intp]  # among that node's channels
    size: Array  # a bias's bound, or a slow error's deviation
    time: Array  # the correlation time, which is infinite for a bias
    names: tuple[str, ...]


class SensorErrors(NamedTuple):
    """The biases and the slow errors of a network's sensors."""

    biases: ChannelErrors
    slow: ChannelErrors


def sensor_errors(graph: SensorGraph, sensing: Sensing) -> SensorErrors:
    """List the biases, named like ``bias[node, channel]``, and the slow errors, ``wander[…]``."""
    biases = {}
    wanders = {}
    for k, kind in enumerate(sensing.kinds):
        if kind.bias.any():
            biases[k] = np.column_stack([kind.bias, np.full_like(kind.bias, math.inf)])
        if kind.wander.any():
            wanders[k] = kind.wander
    return SensorErrors(
        _listed("bias", graph, sensing, biases), _listed("wander", graph, sensing, wanders)
    )


def _listed(
    word: str, graph: SensorGraph, sensing: Sensing, tables: dict[int, Array]
) -> ChannelErrors:
    """List the errors in `tables`: for some kinds of sensor, each channel's size and time."""
    rows: list[Any] = []
    names = []
    for i in np.flatnonzero(np.isin(sensing.kind, list(tables))).tolist():
        table = tables[sensing.kind[i]]
        for channel in np.flatnonzero(table[:, 0]):
            rows.append((i, channel, *table[channel]))
            names.append(f"{word}[{graph.nodes[i]}, {sensing.of_node(i).labels[channel]}]")
    nodes, channels, sizes, times = np.reshape(rows, (-1, 4)).T.copy()
    return ChannelErrors(nodes.astype(np.intp), channels.astype(np.intp), sizes, times, (*names,))


def append_states(
    model: SourceModel, slow: ArrayLike = (), names: Sequence[str] | None = None
) -> SourceModel:
    """Return the model whose states are [x; unknown inputs; slow errors], and whose input is u.

    `slow` has a row for each slow error, with its deviation and its correlation time, and `names`
    labels them. A sampled model is extended in continuous time, and sampled again. The noise of
    its inputs becomes a part of the process noise.

    The result has an `initial_std` if `model` has one. It is infinite where nothing is stated, as
    for an unknown input that was not named in it. A finite spectral bound becomes a coefficient
    for each entry that it covers, since it does not cover the appended rows.
    """
    slow = np.reshape(np.asarray(slow, dtype=float), (-1, 2))
    original = continuous_of(model) or model
    if not (model.unknown_inputs or len(slow)):
        if not model.input_noise:
            return model
        quiet = replace(signals_of(model), input_noise=None)
        continuous = None if original is model else append_states(original)
        return assemble_model(equations_of(model), quiet, state_noise(model), continuous)
    poles, variances = _appended_dynamics(signals_of(original).walk, slow, original.dt)
    plant = _longer_plant(equations_of(original), signals_of(original), poles)
    signals = _longer_signals(signals_of(model), slow[:, 0], names or indexed("wander", len(slow)))
    added = np.diag(np.r_[np.zeros(model.nstates), variances])
    continuous = None
    if original is not model:
        intensity = added + _padded(state_noise(original), len(added))
        continuous = assemble_model(plant, signals, intensity)
        added = plant.gathered_noise(added, model.dt)
        plant = plant.sampled(model.dt)
    Q = added + _padded(state_noise(model), len(added))
    return assemble_model(plant, signals, Q, continuous)


def walk_noise(model: SourceModel, moving: NDArray[np.bool_]) -> Array:
    """Return the covariance that the `moving` unknown inputs add to [x; w] in a sample.

    In a sampled model they also move between the samples, and so act on x before the next.
    """
    model = linearised(model)
    original = continuous_of(model) or model
    signals = signals_of(original)
    added = np.diag(np.r_[np.zeros(model.nstates), signals.walk * moving])
    if original is model:
        return added
    plant = _longer_plant(equations_of(original), signals, np.zeros(len(moving)))
    return plant.gathered_noise(added, model.dt)


def _padded(Q: Array | None, size: int) -> Array:
    return np.zeros((size, size)) if Q is None else np.pad(Q, (0, size - len(Q)))


def _appended_dynamics(walk: Array, slow: Array, dt: float) -> tuple[Array, Array]:
    """Return the diagonals of A and of the process noise for the appended states."""
    deviation, time = slow.T
    if dt:
        poles = np.r_[np.ones(len(walk)), np.exp(-dt / time)]
        return poles, np.r_[walk, -np.expm1(-2 * dt / time) * deviation**2]
    return np.r_[np.zeros(len(walk)), -1 / time], np.r_[walk, 2 * deviation**2 / time]


def _longer_plant(plant: LinearPlant, signals: Signals, poles: Array) -> LinearPlant:
    """Move the unknown inputs' columns from B to A, and append a state for each of `poles`."""
    plants = plant.plants.entrywise()
    n = len(plants.nominal)
    size = n + len(poles)

    def widened(matrices: Array) -> Array:
        """Rearrange the columns [x, inputs] as [x, unknown inputs, slow errors, u]."""
        states, inputs = np.split(matrices, [n], axis=-1)
        slow = np.zeros((*matrices.shape[:-1], len(poles) - len(signals.unknown)))
        parts = [states, inputs[..., signals.unknown], slow, inputs[..., signals.known]]
        return np.concatenate(parts, axis=-1)

    own_rows = np.eye(size, n)
    nominal = own_rows @ widened(plants.nominal)
    nominal[n:, n:size] = np.diag(poles)
    directions = own_rows @ widened(plants.directions)
    a, b = plants.ball  # each is now zero or infinite
    ball = (max(a, b) if len(signals.unknown) else a, b)
    longer = PlantSet(nominal, plants.dt, plants.names, directions, ball, np.zeros_like(nominal))
    C, D = np.split(widened(np.hstack([plant.C, plant.D])), [size], axis=1)
    return LinearPlant(longer, C.copy(), D.copy())


def _longer_signals(signals: Signals, deviations: Array, names: Sequence[str]) -> Signals:
    """Describe the longer state. Slow errors start in their stationary distribution."""
    states, inputs, outputs = signals.labels
    appended = (*signals.unknown_labels, *names)
    start = signals.start
    std = signals.start_std
    return replace(
        signals,
        labels=Labels(states + appended, tuple(inputs[j] for j in signals.known), outputs),
        unknown=signals.unknown[:0],
        walk=signals.walk[:0],
        input_noise=None,
        limits=None,
        angles=np.insert(signals.angles, len(states), np.zeros(len(appended), dtype=bool)),
        start=None if start is None else np.r_[start, np.zeros(len(deviations))],
        start_std=None if std is None else np.r_[std, deviations],
    )
