"""What a model says of its signals, whatever its equations: names, unknown inputs, the start."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array, frozen, positive, real_array, shaped
from ..names import by_name, indexed, position


class Labels(NamedTuple):
    """The names of a plant's states, of all its inputs, and of its outputs."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @classmethod
    def default(cls, nstates: int, ninputs: int, noutputs: int) -> Labels:
        """Return the names that python-control gives."""
        sizes = {"x": nstates, "u": ninputs, "y": noutputs}
        return cls(*(tuple(indexed(base, size)) for base, size in sizes.items()))

    @classmethod
    def of(cls, system: Any) -> Labels:
        """Return a system's names. python-control drops a repeated one; then defaults serve."""
        given = (system.state_labels, system.input_labels, system.output_labels)
        defaults = cls.default(system.nstates, system.ninputs, system.noutputs)
        pairs = zip(given, defaults, strict=True)
        return cls(*(tuple(own) if len(own) == len(other) else other for own, other in pairs))


@dataclass(frozen=True, eq=False)
class Signals:
    """The checked description of a plant's signals. Of its inputs, q are unknown."""

    labels: Labels
    unknown: NDArray[np.intp]  # (q,), ascending positions among the plant's inputs
    walk: Array  # (q,), their variances a sample, or their intensities in continuous time
    angles: NDArray[np.bool_]  # (n + outputs,), the states and outputs declared as angles
    start: Array | None  # (n + q,), of the states and then the unknown inputs
    start_std: Array | None  # (n + q,), infinite where nothing is stated
    input_noise: Array | None = None  # (p,), in the units of `walk`
    limits: Array | None = None  # (n, 2), the least and the greatest value of each state

    def __post_init__(self) -> None:
        for array in vars(self).values():
            if isinstance(array, np.ndarray):
                frozen(array)

    @property
    def known(self) -> NDArray[np.intp]:
        """The positions of u among the plant's inputs."""
        return np.delete(np.arange(len(self.labels.inputs)), self.unknown)

    @property
    def stated_limits(self) -> list[tuple[int, tuple[float | None, ...]]]:
        """The position and the limits of each state that has any, with None for infinity."""
        rows = [] if self.limits is None else self.limits.tolist()
        pairs = [tuple(end if math.isfinite(end) else None for end in row) for row in rows]
        return [(k, pair) for k, pair in enumerate(pairs) if pair != (None, None)]

    @property
    def unknown_labels(self) -> tuple[str, ...]:
        """The names of the unknown inputs."""
        return tuple(self.labels.inputs[j] for j in self.unknown)


def stated_signals(
    labels: Labels,
    unknown_inputs: Any = None,
    angles: Any = None,
    initial_state: Any = None,
    initial_std: Any = None,
    input_noise: Any = None,
    state_limits: Any = None,
) -> Signals:
    """Check the arguments of `SourceModel` that have these names."""
    walks = _walks(unknown_inputs, labels.inputs)
    unknown = np.array(sorted(walks), dtype=np.intp)
    others = tuple(labels.inputs[j] for j in unknown)
    start = _start("initial_state", initial_state, labels.states, others, default=0.0)
    std = _start("initial_std", initial_std, labels.states, others, default=math.inf)
    if start is not None:
        real_array("initial_state", start)
    if std is not None and not (std >= 0).all():
        k = int(np.argmin(std >= 0))
        raise ValueError(
            f"initial_std is {std[k]:g} for {(labels.states + others)[k]!r}, but a standard "
            "deviation must be zero or positive"
        )
    walk = np.array([walks[j] for j in sorted(walks)], dtype=float)
    noise = _input_noise(input_noise, [name for name in labels.inputs if name not in others])
    limits = _limits(state_limits, labels.states)
    if limits is not None:
        start = _within(limits, start, labels.states + others)
    return Signals(labels, unknown, walk, _angles(angles, labels), start, std, noise, limits)


def _input_noise(given: Any, inputs: list[str]) -> Array | None:
    if given is None:
        return None
    if isinstance(given, Mapping):
        given = by_name("input_noise", given, inputs, "known inputs")
    noise = real_array("input_noise", given)
    shaped("input_noise", noise, (), (len(inputs),), meaning="a variance for each known input")
    if (noise < 0).any():
        raise ValueError(f"input_noise is {noise.min():g}, but a variance cannot be negative")
    return np.full(len(inputs), noise) if noise.any() and inputs else None


def _limits(given: Any, states: tuple[str, ...]) -> Array | None:
    if not isinstance(given, Mapping | None):
        raise TypeError("state_limits must be a dict of pairs, as in {'level': (0, None)}")
    limits = np.tile([-math.inf, math.inf], (len(states), 1))
    for name, pair in (given or {}).items():
        k = position("state_limits", name, states, "states")
        argument = f"state_limits[{name!r}]"
        if np.shape(np.array(pair, object)) != (2,):
            raise ValueError(f"{argument} must be a pair (low, high), with None for no limit")
        ends = [no if end is None else end for end, no in zip(pair, limits[k], strict=True)]
        limits[k] = real_array(argument, ends, finite=False)
        if not limits[k, 0] < limits[k, 1]:
            raise ValueError(f"{argument} is {pair!r}, but low must be below high")
    return limits if np.isfinite(limits).any() else None


def _within(limits: Array, start: Array | None, names: tuple[str, ...]) -> Array:
    """Check the first mean. Its default of zero moves to the nearest limit."""
    start = np.zeros(len(names)) if start is None else start
    inside = np.append(np.clip(start[: len(limits)], *limits.T), start[len(limits) :])
    if len(outside := np.flatnonzero((inside != start) & (start != 0))):
        raise ValueError(
            f"initial_state is {start[outside[0]]:g} for {names[outside[0]]!r}, which is outside "
            "its state_limits; change one of them"
        )
    return inside


def _walks(given: Any, inputs: tuple[str, ...]) -> dict[int, float]:
    """Return the variance of each unknown input's steps, by the input's position."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            f"unknown_inputs must be a dict, not {type(given).__name__}; say how fast each may "
            "change, in the units of process_noise, as in {'slope': 1e-4}"
        )
    return {
        position("unknown_inputs", name, inputs, "inputs"): positive(
            f"unknown_inputs[{name!r}]", variance, zero=True
        )
        for name, variance in given.items()
    }


def _angles(given: Any, labels: Labels) -> NDArray[np.bool_]:
    """Mark the states and outputs in `given`. A name that both have marks both."""
    names = labels.states + labels.outputs
    if given is None:
        given = []
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    chosen = {names[position("angles", name, names, "states and outputs")] for name in given}
    return np.array([name in chosen for name in names], dtype=bool)


def _start(
    name: str, given: Any, states: tuple[str, ...], others: tuple[str, ...], default: float
) -> Array | None:
    """Return a value for each state and unknown input. Only a dict can give the latter."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        kind = "states and unknown inputs" if others else "states"
        return by_name(name, given, states + others, kind, default)
    n = len(states)
    values = real_array(name, given, finite=False)
    if values.ndim:
        shaped(name, values, (n,), (n, 1), meaning="a value for each state")
    return np.concatenate([np.broadcast_to(values.ravel(), n), np.full(len(others), default)])
