"""The nominal plant and its sensors, with all that a node estimates as one state.

That state is [x; unknown inputs; slow errors; biases]. Known inputs and their feedthrough are left
out, since they cancel in the errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..._checks import Array
from ...description.augmented import append_states, sensor_errors
from ...network import ObserverNetwork, setting_of


class Reading(NamedTuple):
    """A sensor that reads ``C s``, with white noise of the covariance `noise`."""

    C: Array
    noise: Array


class ExtendedPlant(NamedTuple):
    """``s⁺ = A s + w``, where w has the covariance Q. Equal sensors are of one *kind*."""

    A: Array
    Q: Array
    names: list[str]
    is_bias: NDArray[np.bool_]
    sensors: Sequence[Reading] = ()  # one of each kind
    kind: NDArray[Any] = np.zeros(
        0, int
    )  # (m,), each node's place in `sensors`, or −1 if it has none

    @classmethod
    def of(cls, net: ObserverNetwork) -> ExtendedPlant:
        """Extend a network's plant. Without `sensors`, nodes that hear the source read x."""
        sensing = setting_of(net).sensing
        biases, slow = sensor_errors(net.graph, sensing)
        model = append_states(net.model, np.column_stack([slow.size, slow.time]), slow.names)
        A = block_diag(model.A, np.eye(len(biases.names)))
        Q = np.zeros_like(model.A) if model.process_noise is None else model.process_noise
        names = [*model.state_labels, *biases.names]
        error_node = np.r_[slow.node, biases.node]
        error_channel = np.r_[slow.channel, biases.channel]

        kind = np.full(len(net.graph.nodes), -1)
        places: dict[bytes, int] = {}
        sensors: list[Reading] = []
        for i in np.flatnonzero(net.graph.source_weights).tolist():
            sensor = sensing.of_node(i)
            errors = (error_node == i) & (error_channel == np.arange(len(sensor.C))[:, None])
            C = np.hstack([sensor.C, sensor.E, errors])[: sensor.values]
            noise = sensor.sensor.noise
            kind[i] = places.setdefault(C.tobytes() + noise.tobytes(), len(sensors))
            if kind[i] == len(sensors):
                sensors.append(Reading(C, noise))
        is_bias = np.arange(len(A)) >= model.nstates
        return cls(A, np.pad(Q, (0, len(biases.names))), names, is_bias, sensors, kind)

    def stacked(self, kinds: tuple[int, ...]) -> Array:
        """Return the rows of these sensors.

        Another sensor's bias moves nothing that they read, so it must not count as unseen. It gets
        a unit row.
        """
        C = np.vstack([self.sensors[k].C for k in kinds])
        return np.vstack([C, np.eye(len(self.A))[self.is_bias & ~C.any(axis=0)]])
