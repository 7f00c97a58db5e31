"""Check time grids and sampled signals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array, listing, real_array, shaped
from ..description.names import position

#: A time may miss its sample by this share of a period, as times printed with few digits do.
GRID_TOLERANCE = 1e-3


def time_grid(timepts: ArrayLike, dt: float) -> Array:
    """Return increasing times, which in discrete time are one sample apart."""
    if getattr(getattr(timepts, "dtype", None), "kind", "") in ("M", "m"):
        raise TypeError(
            "timepts holds dates or durations, but must hold numbers in the unit of the model's "
            "dt; pass (times - times[0]).total_seconds(), or read the table with read_log"
        )
    time = real_array("timepts", timepts)
    if time.ndim != 1 or len(time) == 0:
        raise ValueError(
            f"timepts has shape {time.shape} but must list the times of the samples, "
            "such as numpy.linspace(0, 30, 301)"
        )
    steps = np.diff(time)
    precision = _precision(timepts)
    if (steps <= 0).any():
        k = np.flatnonzero(steps <= 0)[0] + 1
        raise ValueError(f"timepts must increase, but timepts[{k}] = {time[k]} does not; sort it")
    if dt and len(steps):
        period = float(steps.mean()) if dt is True else dt
        drift = np.abs(time - time[0] - period * np.arange(len(time)))
        off = drift > GRID_TOLERANCE * period + 4 * precision * np.abs(time).max()
        if off.any():
            k = np.flatnonzero(off)[0]
            raise ValueError(
                f"timepts does not match the model's dt={dt}: timepts[{k}] is {time[k]:.10g}, not "
                f"{time[0] + k * period:.10g}; use dt * numpy.arange(T), or change the model's dt"
            )
        if precision > np.finfo(float).eps:
            return time[0] + period * np.arange(len(time))
    return time


def _precision(times: ArrayLike) -> float:
    """Return the relative rounding of the type in which `times` were given."""
    kind = np.asarray(times).dtype
    return float(np.finfo(kind if kind.kind == "f" and kind.itemsize < 8 else float).eps)


def signal(
    name: str, value: ArrayLike | None, rows: int, length: int, *, missing: bool = False
) -> Array:
    """Return a signal as (rows, length). A number is a constant, and None is zero."""
    array = real_array(name, 0.0 if value is None else value, missing=missing)
    if array.ndim == 0 or (rows == 0 and array.size == 0):
        return np.full((rows, length), array if rows else 0.0)
    if rows == 1 and array.shape == (length,):
        return array[None]
    return shaped(name, array, (rows, length), meaning="a row a channel and a column a time")


def held_signal(name: str, value: ArrayLike | None, rows: int, length: int) -> Array:
    """Return a `signal`, which may also be given as a constant vector."""
    array = real_array(name, 0.0 if value is None else value)
    return signal(
        name, np.tile(array[:, None], length) if array.shape == (rows,) else array, rows, length
    )


def named_signals(
    name: str,
    given: Mapping[Any, Any],
    labels: Sequence[str],
    kind: str,
    length: int,
    *,
    missing: bool = False,
) -> dict[int, Array]:
    """Return the signals `given` by name, each of shape (length,), by their place in `labels`."""
    rows = {}
    for key, value in given.items():
        k = position(name, key, labels, kind)
        rows[k] = signal(f"{name}[{key!r}]", value, 1, length, missing=missing)[0]
    return rows


def known_inputs(given: Any, labels: Sequence[str], length: int, missing: bool = False) -> Array:
    """Return u as (length, p), from an array or from a signal for each of `labels`."""
    if isinstance(given, Mapping):
        rows = named_signals("inputs", given, labels, "known inputs", length, missing=missing)
        if lacking := [label for k, label in enumerate(labels) if k not in rows]:
            raise ValueError(f"inputs lacks {listing(lacking)}; give each a signal or a constant")
        given = [rows[k] for k in range(len(labels))]
    return signal("inputs", given, len(labels), length, missing=missing).T.copy()


def sample_indices(name: str, time: Array, wanted: ArrayLike) -> NDArray[Any]:
    """Return the positions in `time` of the `wanted` times, which may be off by rounding."""
    times = np.atleast_1d(real_array(name, wanted))
    nearest = np.searchsorted((time[1:] + time[:-1]) / 2, times)
    tolerance = GRID_TOLERANCE * np.diff(time).min() if len(time) > 1 else 0
    off = np.abs(time[nearest] - times) > tolerance + 4 * _precision(wanted) * np.abs(times)
    if off.any():
        raise ValueError(
            f"{name} holds {times[off][0]:g}, which is not among the sample times; "
            f"the nearest is {time[nearest[off][0]]:g}"
        )
    return nearest
