"""Check measurements, and lay them out as the readings of a network's sensors."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import CEILING, Array, listing
from ..description.names import is_generic
from ..description.sensing import Sensing
from ..network import ObserverNetwork, setting_of
from .signals import signal

#: More than this share of the readings, and this count, are too many to be wild.
#: Empirical: less would warn of the occasional outliers of a sound design.
WILD_SHARE = 0.1
WILD_COUNT = 10


def check_measurements(net: ObserverNetwork, given: Any, time: Array) -> tuple[Sensing, Array]:
    """Return where each node's reading lies, and all readings, (T, ·)."""
    sensing = setting_of(net).sensing
    graph = net.graph
    if not isinstance(given, Mapping):
        first, *others = (kind.rows for kind in sensing.kinds)
        if not all(np.array_equal(rows, first) for rows in others):
            raise ValueError(
                "measurements is one array, but the sensors differ in what they read; "
                "give a dict {node: its readings}"
            )
        y = _readings("measurements", given, len(first), time, net)
        return replace(sensing, shared=True), y
    listeners = {graph.nodes[i]: i for i in np.flatnonzero(graph.source_weights).tolist()}
    if given.keys() != listeners.keys():
        extra = [node for node in given if node not in listeners]
        fault = "names" if extra else "lacks"
        raise ValueError(
            f"measurements {fault} {listing(extra or [k for k in listeners if k not in given])}, "
            f"but needs the nodes with sensors, {listing(list(listeners))}; give each its "
            "readings, with NaN where there are none"
        )
    parts = [
        _readings(f"measurements[{node!r}]", given[node], len(sensing.of_node(i).C), time, net)
        for node, i in listeners.items()
    ]
    if setting_of(net).live:
        return replace(sensing, shared=False), np.hstack(parts)
    if not all(np.array_equal(part, parts[0]) for part in parts):
        raise ValueError(
            "measurements differ from node to node, which needs a local law in discrete time; "
            "give one array for all"
        )
    return sensing, parts[0]


def _readings(name: str, value: Any, channels: int, time: Array, net: ObserverNetwork) -> Array:
    y = signal(name, value, channels, len(time), missing=True).T.copy()
    if (np.abs(y) > CEILING).any():
        raise ValueError(f"{name} exceed {CEILING:g}; rescale them")
    missing = np.isnan(y)
    if missing.any() and not setting_of(net).live:
        k, channel = np.argwhere(missing)[0]
        raise ValueError(
            f"{name}[{channel}, {k}] is NaN (t = {time[k]:g}), and only a local law in discrete "
            "time copes with missing data; use one, such as CooperativeLaw, or fill the gaps"
        )
    return y


def too_often_rejected(rejected: NDArray[Any], readings: NDArray[Any]) -> NDArray[np.intp]:
    """Return the places of the counts of `rejected` readings that show a fault in the design."""
    return np.flatnonzero(rejected > np.maximum(WILD_SHARE * readings, WILD_COUNT))


def warn_rejected(net: ObserverNetwork, nodes: NDArray[Any], rows: Array, length: int) -> None:
    """Warn of `nodes` whose final `rows` count so many wild readings that the design is wrong."""
    setting = setting_of(net)
    if "rejected" not in setting.reports:
        return
    rejected = setting.report("rejected", setting.equations.row.unpack(rows))
    readings = length * np.diff(setting.sensing.channels[nodes]).ravel()
    many = too_often_rejected(rejected, readings)
    if len(many):
        warnings.warn(
            f"nodes {listing([net.graph.nodes[i] for i in nodes[many]])} rejected over a tenth of "
            "their readings. Either those sensors or the model may be wrong: check each sensor's C "
            "and units, that its noise is a variance, and that the model allows for every force. "
            "The response's consistency() tells more, and fit_noise finds the noises",
            stacklevel=3,
        )


def warn_unmeasured(net: ObserverNetwork, sensing: Sensing, y: Array) -> None:
    """Warn of states that the law can only know from readings of them, if there are none."""
    alive = np.asarray(~np.isnan(y).all(axis=0))
    n = net.model.nstates
    if net.law.infers_states:
        if not alive.all():
            dead = [net.graph.nodes[i] for i in sensing.readers if not alive[sensing.span(i)].all()]
            warnings.warn(
                f"the measurements of nodes {listing(dead)} have a channel that is always missing; "
                "check the data, and .std for what the other channels leave unknown",
                stacklevel=4,
            )
    elif len(y) and len(never := sorted({*range(n)} - {*sensing.states[alive].tolist()})):
        named = not is_generic(net.model.state_labels, "x")
        states = [net.model.state_labels[k] if named else k for k in never]
        warnings.warn(
            f"states {listing(states)} are never measured, so their estimates mean "
            "nothing; check the data, leave them out, or let KalmanLaw infer them from a model",
            stacklevel=4,
        )
