"""What a sensing node measures."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, frozen, listing, positive, real_array, shaped
from .graph import SensorGraph
from .model.uncertainty import noise_matrix


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Sensor:
    """A sensor that reads outputs of the plant, or ``C x``, with an error v at every sample.

    Parameters
    ----------
    C : str, list of str, or array_like of shape (r, n)
        The names of the outputs or states that it reads, or a row for each channel. A vector is a
        single channel.
    noise : float or array_like, shape (r,) or (r, r), optional
        The covariance of v in one sample: a variance for all channels, one for each, or a matrix.
        A variance is the square of a datasheet's RMS noise. Without it, readings are exact.
    bias : float or array_like, shape (r,), optional
        A bound on a constant offset, for all channels or for each. It is learnt as a coefficient.
    wander : (float, float) or array_like, shape (r, 2), optional
        The standard deviation and the correlation time of an error that changes slowly: one pair
        for all channels, or a pair for each. The time is in the unit of the model's `dt`.
    reports_std : bool or float
        Whether the sensor states its accuracy with each reading. Its readings are then its r
        values, followed by their r standard deviations. `noise` serves for analysis and simulation,
        and where a deviation is NaN or not positive. A number multiplies the stated deviations.

    Examples
    --------
    >>> Sensor([1, 0], noise=0.05**2)
    Sensor(C=array([[1., 0.]]), noise=array([[0.0025]]))
    >>> Sensor("range", noise=0.01, bias=0.3)
    Sensor(C=('range',), noise=array([[0.01]]), bias=array([0.3]))
    """

    C: Array | tuple[str, ...]
    noise: Array
    bias: Array
    wander: Array
    reports_std: bool | float

    def __init__(
        self,
        C: ArrayLike | str | Sequence[str],
        noise: ArrayLike | None = None,
        *,
        bias: ArrayLike | None = None,
        wander: ArrayLike | None = None,
        reports_std: bool | float = False,
    ) -> None:
        channels = _names(C) or _rows(C)
        r = len(channels)
        vars(self).update(
            C=channels,
            noise=noise_matrix("noise", 0.0 if noise is None else noise, r),
            bias=frozen(np.zeros(r) if bias is None else _bias(bias, r)),
            wander=frozen(np.zeros((r, 2)) if wander is None else _wander(wander, r)),
        )
        vars(self).update(reports_std=_reports_std(reports_std, self.noise))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what a pickle of only `C` and `noise` lacks."""
        Sensor.__init__(self, state["C"], state["noise"])
        vars(self).update(state)

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in sensor_arguments(self).items())
        return f"Sensor({', '.join(shown)})"


def sensor_arguments(sensor: Sensor) -> dict[str, Any]:
    """Return the arguments that build `sensor`, without the options that it does not use."""
    options = {name: getattr(sensor, name) for name in ("bias", "wander", "reports_std")}
    arguments = {"C": sensor.C, "noise": sensor.noise}
    return arguments | {name: value for name, value in options.items() if np.any(value)}


def _names(given: Any) -> tuple[str, ...] | None:
    """Return the names that `given` holds, or None if it holds numbers, even as text."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "UO":
        given = given.tolist()
    names = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        return None
    try:
        np.array(names, dtype=float)
    except ValueError:
        return tuple(names)
    return None


def _rows(given: Any) -> Array:
    C = np.atleast_2d(real_array("C", given))
    if C.ndim > 2 or not C.size:
        raise ValueError(
            f"C has shape {C.shape} but must be (r, n): a row a channel and a column a state"
        )
    return frozen(C)


def _bias(given: Any, r: int) -> Array:
    bias = shaped("bias", real_array("bias", given), (), (r,), meaning="one for all, or for each")
    if (bias < 0).any():
        raise ValueError(
            f"bias is {bias.min():g}, but it bounds the size of an unknown offset, so it cannot be "
            "negative; subtract an offset that is known from the readings"
        )
    return np.full(r, bias)


def _wander(given: Any, r: int) -> Array:
    meaning = "a pair (deviation, correlation time) for all channels, or one for each"
    if isinstance(given, list | tuple) and len(given) == 2 and sum(map(np.isscalar, given)) == 1:
        given = np.column_stack(np.broadcast_arrays(*given))
    pairs = shaped("wander", real_array("wander", given), (2,), (r, 2), meaning=meaning)
    wander = np.full((r, 2), pairs)
    deviation, time = wander.T
    if (wander < 0).any() or (time[deviation > 0] == 0).any():
        raise ValueError(
            f"wander is {pairs.tolist()}, but a deviation must be zero or positive, and its "
            "correlation time positive; an error without correlation belongs in noise"
        )
    wander[deviation == 0] = 0
    return wander


def _reports_std(given: Any, noise: Array) -> bool | float:
    factor = bool(given) if isinstance(given, bool | np.bool_) else positive("reports_std", given)
    if factor and not np.array_equal(noise != 0, np.eye(len(noise))):
        raise ValueError(
            "reports_std needs a noise that is diagonal and above zero, for the samples without a "
            "deviation; give noise as the typical variance of each channel"
        )
    return factor


def check_sensors(sensors: Any, graph: SensorGraph, n: int) -> dict[Hashable, Sensor]:
    """Return the sensor of each node that hears the source, in the order of the graph."""
    listeners = [graph.nodes[i] for i in np.flatnonzero(graph.source_weights)]
    if isinstance(sensors, Sensor):
        sensors = dict.fromkeys(listeners, sensors)
    if not isinstance(sensors, Mapping):
        raise TypeError(
            f"sensors must be a Sensor, or a dict {{node: Sensor}}, not {type(sensors).__name__}; "
            "build one with ctrl_dae.Sensor(C, noise=R)"
        )
    hearing = set(listeners)
    if deaf := [node for node in sensors if node not in hearing]:
        raise ValueError(
            f"sensors names {listing(deaf)}, but the nodes with sensors are those that hear the "
            f"source in the graph: {listing(listeners)}; add edges from the source, or build the "
            "graph with SensorGraph.from_sensors(radio_graph, sensors)"
        )
    if missing := [node for node in listeners if node not in sensors]:
        raise ValueError(
            f"sensors lacks {listing(missing)}, which hear the source in the graph; "
            "give each a Sensor, or remove its edge from the source"
        )
    for node, sensor in sensors.items():
        if not isinstance(sensor, Sensor):
            raise TypeError(
                f"sensors[{node!r}] must be a Sensor, not {type(sensor).__name__}; "
                "build one with ctrl_dae.Sensor(C, noise=R)"
            )
        if not isinstance(sensor.C, tuple) and sensor.C.shape[1] != n:
            raise ValueError(
                f"sensors[{node!r}] has a C of shape {sensor.C.shape}, but the model has {n} "
                "states; give C a row for each channel and a column for each state"
            )
    return {node: sensors[node] for node in listeners}
