"""The whole network as one block, from a plant's outputs and inputs to one node's estimate."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, listing
from ..description.model import (
    SourceModel,
    free_output_matrix,
    linearised,
    nonlinear_of,
)
from ..description.names import indexed, is_generic
from ..description.sensing import Channels
from ..description.source import renamed
from ..errors import block_arguments
from ..network import ObserverNetwork, setting_of
from ..simulation import NetworkResponse
from ..simulation.faults import Faults
from .batched import signals_within
from .labels import noise_labels, suffixed
from .nodes import Nodes

#: A channel is a combination of the plant's outputs if they give its row to this relative error.
ROW_TOLERANCE = 1e-9


class EstimatorIOSystem(ct.NonlinearIOSystem):
    """What `create_estimator_iosystem` returns."""

    def __init__(
        self,
        net: ObserverNetwork,
        node: Hashable,
        faults: Faults | None,
        noise_inputs: bool,
        name: str | None,
        inputs: list[str] | None,
        outputs: list[str] | None,
    ) -> None:
        model = net.model
        if noise_inputs and net.sensors is None:
            raise ValueError("noise_inputs needs a network with sensors=; without, y is exact")
        self.net = net
        self._nodes = Nodes(net, faults)
        self._shown = self._nodes.estimates[net.graph.index(node)]
        self._gains, read, told = estimator_signals(net)
        self._u = slice(len(read) - model.ninputs, len(read))
        read += noise_labels(net) if noise_inputs else []
        super().__init__(
            self._update,
            self._output,
            dt=model.dt,
            name=name,
            inputs=renamed("inputs", inputs, read),
            outputs=renamed("outputs", outputs, told),
            states=self._nodes.end,
        )

    def initial_state(self, estimates: Any = None, parameters: ArrayLike | None = None) -> Array:
        """Return a state vector, as `NetworkIOSystem.initial_state` does."""
        return self._nodes.initial_state(estimates, parameters)

    def extract_response(
        self, result: ct.TimeResponseData, diagram: ct.NonlinearIOSystem | None = None
    ) -> NetworkResponse:
        """Return what all nodes estimated, as `NetworkIOSystem.extract_response` does."""
        time, x, u = signals_within(self, result, diagram)
        return self._nodes.response(time, x, u[:, self._u], self._readings(u))

    def _readings(self, u: Array) -> Array:
        exact = u[..., : self._u.stop] @ self._gains.T
        return exact + u[..., self._u.stop :] if self.ninputs > self._u.stop else exact

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        x, u = block_arguments(self, t, x, u)
        return self._nodes.advance(t, x, u[self._u], self._readings(u))

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self._nodes.started(x)[self._shown]


def estimator_signals(net: ObserverNetwork) -> tuple[Array, list[str], list[str]]:
    """Return the matrix that gives all readings from an estimator's inputs, and its labels."""
    model = net.model
    sensing = setting_of(net).sensing
    gains = np.zeros((sensing.width, model.noutputs + model.ninputs))
    for kind, columns in zip(sensing.kinds, sensing.columns, strict=True):
        gains[columns] = _from_outputs(kind, model)
    needed = np.count_nonzero(gains, axis=0) > 0
    needed[model.noutputs :] = True
    inputs = np.array(model.output_labels + model.input_labels)[needed].tolist()
    outputs = indexed("xhat", model.nstates)
    if not is_generic(model.state_labels, "x"):
        outputs = [suffixed(state, "hat") for state in model.state_labels]
    return gains[:, needed], inputs, outputs


def _from_outputs(sensor: Channels, model: SourceModel) -> Array:
    """Return the matrix that gives a sensor's channels from the plant's outputs and then u."""
    gains = np.eye(model.noutputs, model.noutputs + model.ninputs)[sensor.output]
    others = sensor.output < 0
    if not others.any():
        return gains
    linear = linearised(model)
    wanted = np.hstack([sensor.C, sensor.E])[others]
    outputs = free_output_matrix(linear)
    if plant := nonlinear_of(model):  # only the outputs that are states can be combined
        outputs[plant.state_read < 0] = 0
    scales = np.where(outputs.any(axis=1), abs(outputs).max(axis=1), 1.0)
    mix = np.linalg.lstsq(outputs.T / scales, wanted.T)[0].T
    mix[abs(mix) < ROW_TOLERANCE * abs(mix).max(axis=1, keepdims=True)] = 0
    mix /= scales
    found = abs(mix @ outputs - wanted).max(axis=1) <= ROW_TOLERANCE * abs(wanted).max(axis=1)
    if not found.all():
        raise ValueError(
            f"a sensor reads {listing(np.array(sensor.labels)[others][~found].tolist())}, which "
            f"the plant's outputs {listing(model.output_labels)} do not give; add it to them, or "
            "use create_network_iosystem(net, plant), whose sensors see the plant's state"
        )
    gains[others] = np.hstack([mix, sensor.D[others] - mix @ linear.D])
    return gains
