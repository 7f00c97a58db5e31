"""The blocks that have no state: a network's sensors, and the coupling of `LyapunovLaw`."""

from typing import Any

import control as ct
import numpy as np

from .._checks import Array
from ..engine.stepping import Part
from ..errors import block_arguments
from ..network import ObserverNetwork, make_batch
from .labels import all_reading_labels, coupling_labels, message_labels, noise_labels


class StaticBlock(ct.NonlinearIOSystem):
    """A block without state that pickles, as python-control's own, with its lambda, does not."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(None, self._output, **keywords)
        self.updfcn = self._update

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return np.zeros(0)

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        raise NotImplementedError


class SensorBlock(StaticBlock):
    """``y_<node> = C s + v_<node>``, for the `signals` s of the plant's block."""

    def __init__(self, net: ObserverNetwork, C: Array, signals: list[str]) -> None:
        self.C = C
        super().__init__(
            dt=net.model.dt,
            name="sensors",
            inputs=signals + noise_labels(net),
            outputs=all_reading_labels(net),
        )

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self.C @ u[: self.C.shape[1]] + u[self.C.shape[1] :]


class CouplingBlock(StaticBlock):
    """The static map from the source's `state` and all estimates to each node's r."""

    def __init__(self, net: ObserverNetwork, state: list[str]) -> None:
        self._batch = make_batch(net)
        nodes = range(len(net.graph.nodes))
        super().__init__(
            dt=net.model.dt,
            name="coupling",
            inputs=state + [label for i in nodes for label in message_labels(net, i)],
            outputs=[label for i in nodes for label in coupling_labels(net, i)],
        )

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        batch = self._batch
        n = batch.readings
        u = block_arguments(self, t, (), u)[1]
        state = np.zeros(batch.size)
        batch.tables(state)[0][:, :n] = u[n:].reshape(-1, n)
        batch.evaluate(state, np.zeros(batch.inputs), u[:n], Part(True, 0, 0))
        return batch.frame.signals.flatten()
