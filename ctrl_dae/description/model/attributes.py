"""The values of a `SourceModel`'s public attributes, all read-only, from its checked parts."""

import itertools
from types import MappingProxyType
from typing import Any

from ..._checks import Array, frozen
from .linear import LinearPlant
from .plants import PlantSet
from .signals import Signals


def common_attributes(signals: Signals, Q: Array | None) -> dict[str, Any]:
    """Return those that do not depend on the kind of equations."""
    labels = signals.labels
    n = len(labels.states)
    walks = dict(zip(signals.unknown_labels, signals.walk.tolist(), strict=True))
    angles = itertools.compress(labels.states + labels.outputs, signals.angles)
    noises = [] if signals.input_noise is None else signals.input_noise.tolist()
    noisy = {labels.inputs[signals.known[j]]: noise for j, noise in enumerate(noises) if noise}
    return {
        "input_noise": MappingProxyType(noisy),
        "state_limits": MappingProxyType({labels.states[k]: v for k, v in signals.stated_limits}),
        "process_noise": None if Q is None else frozen(Q),
        "unknown_inputs": MappingProxyType(walks),
        "angles": tuple(dict.fromkeys(angles)),
        "initial_state": None if signals.start is None else frozen(signals.start[:n]),
        "initial_std": None if signals.start_std is None else frozen(signals.start_std[:n]),
    }


def linear_attributes(equations: LinearPlant, plants: PlantSet, signals: Signals) -> dict[str, Any]:
    """Return those of a linear model, whose `plants` have the known inputs alone."""
    n = len(signals.labels.states)
    named = zip(plants.names or (), frozen(plants.directions), strict=True)
    pairs = {name: (direction[:, :n], direction[:, n:]) for name, direction in named}
    return {
        "A": frozen(plants.nominal[:, :n].copy()),
        "B": frozen(plants.nominal[:, n:].copy()),
        "C": frozen(equations.C),
        "D": frozen(equations.D.take(signals.known, axis=1)),
        "a_bound": plants.radii[0],
        "b_bound": plants.radii[1],
        "dt": plants.dt,
        "uncertainty": None if plants.names is None else MappingProxyType(pairs),
    }
