"""Draw what a model and its sensors declare as random: noises, unknown inputs, sensors' errors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from .._checks import Array
from .._matrices import covariance_root
from ..description.augmented import walk_noise
from ..description.model import SourceModel, signals_of
from ..description.sensing import Channels, Sensing


def generator(seed: Any) -> np.random.Generator:
    """Check the argument `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise TypeError(
            f"seed must be a non-negative integer or a Generator, not {seed!r}"
        ) from None


def draw(covariance: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw Gaussian vectors, along a new last axis, with a covariance in any mix of units."""
    root = covariance_root(covariance, symmetric=True)
    return rng.standard_normal((*shape, len(root))) @ root.T


def draw_walks(
    model: SourceModel, drawn: NDArray[np.bool_], length: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw the unknown inputs marked in `drawn` as random walks, from their stated start.

    Return all of them at the samples, (T, q), and what their motion between the samples adds to
    the next state, (T, n).
    """
    added, steps = np.split(draw(walk_noise(model, drawn), (length,), rng), [model.nstates], axis=1)
    signals = signals_of(model)
    first = np.zeros(len(drawn)) if signals.start is None else signals.start[model.nstates :]
    if signals.start_std is not None:
        std = signals.start_std[model.nstates :]
        first = rng.normal(first, np.where(np.isfinite(std), std, 0.0))
    return np.cumsum(np.vstack([first, steps[:-1]]), axis=0), added


def draw_reading_errors(sensing: Sensing, length: int, dt: float, rng: Any) -> Array:
    """Draw the sum of the noise, the bias and the slow error of every reading, (T, ·).

    A channel that reports a deviation reads nothing else, so that deviation is its entry.
    """
    if sensing.shared:  # the state itself is read
        return np.zeros((length, 0))
    errors = np.zeros((length, sensing.width))
    for sensor, columns in zip(sensing.kinds, sensing.columns, strict=True):
        errors[:, columns] = draw(sensor.noise, (length, len(columns)), rng)
        if factor := sensor.sensor.reports_std:
            errors[:, columns[:, sensor.values :]] = np.sqrt(np.diag(sensor.sensor.noise)) / factor
        if sensor.bias.any() or sensor.wander.any():
            # A stream of their own keeps the white noises the same with and without them.
            errors[:, columns] += _lasting_errors(sensor, len(columns), length, dt, rng.spawn(1)[0])
    return errors


def _lasting_errors(
    sensor: Channels, nodes: int, length: int, dt: float, rng: np.random.Generator
) -> Array:
    """Draw the biases and slow errors of some nodes with one kind of sensor, (T, nodes, r).

    A bias is uniform within its bound. A slow error starts in its stationary distribution.
    """
    shape = (nodes, len(sensor.bias))
    errors = np.tile(sensor.bias * rng.uniform(-1, 1, shape), (length, 1, 1))
    for channel in np.flatnonzero(sensor.wander[:, 0]):
        deviation, time = sensor.wander[channel]
        steps = deviation * rng.standard_normal((length, nodes))
        steps[1:] *= np.sqrt(-np.expm1(-2 * dt / time))
        errors[..., channel] += lfilter([1], [1, -np.exp(-dt / time)], steps, axis=0)
    return errors
