"""Close the loop: before each sample, controllers turn their nodes' estimates into the inputs.

All that is random is drawn beforehand, as for an open loop. `Feedback` then fills in the run's
inputs, truth and readings a sample at a time, while the simulator steps the nodes on them.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._checks import CEILING, Array, listing, real_array, shaped
from ..description.matching import MatchedSource
from ..description.model import SourceModel
from ..description.names import indexed
from ..network import ObserverNetwork, setting_of
from .failure import runaway_limit
from .plant import Plant, read, source_truth
from .signals import held_signal, signal
from .truth import Truth, model_outputs, wrapped


class Controller(NamedTuple):
    """A discrete system, wired to one node's estimates and to the references."""

    node: int  # the position in the graph
    system: ct.NonlinearIOSystem
    reads: list[int]  # each input's place among the node's estimates, and then the references
    drives: list[int]  # each output's place in u
    state: Array


@dataclass
class Feedback:
    """The plant and the controllers of a run, with the signals that they fill in."""

    net: ObserverNetwork
    time: Array
    source: MatchedSource
    plant: Plant
    controllers: list[Controller]
    references: Array  # (T, ·)
    errors: Array  # of the readings
    u: Array  # starts as the feedforward, to which the commands are added
    y: Array
    truth: Truth

    def __post_init__(self) -> None:
        sizes = (np.ones(1), self.plant.initial, self.plant.drive, self.references, self.errors)
        self._limit = runaway_limit(*sizes)

    def __call__(self, k: int, messages: Array) -> bool:
        """Fill in sample k from the nodes' messages. Return False if the loop has diverged."""
        t = self.time[k]
        x = self.truth.states
        x[k] = self.plant.step(k - 1, self.time[k - 1], x[k - 1]) if k else self.plant.initial
        for node, system, reads, drives, state in self.controllers:
            heard = np.append(self._estimates(k, messages[node], reads), self.references[k])[reads]
            self.u[k, drives] += system.output(t, state.copy(), heard)
            if len(state):
                state[:] = system.dynamics(t, state.copy(), heard)
        if not (np.abs(x[k]).max() < self._limit and np.abs(self.u[k]).max() < CEILING):
            return False

        now = slice(k, k + 1)
        self.plant.drive[k, self.source.known] = self.u[k]
        signals = (self.time[now], x[now], self.plant.drive[now])
        truth = source_truth(self.source, self.net.model, *signals)
        self.truth.outputs[now] = truth.outputs
        self.y[now] = read(setting_of(self.net).sensing, truth, self.errors[now])
        return True

    def _estimates(self, k: int, message: Array, wanted: list[int]) -> Array:
        """Return a node's states, outputs and unknown inputs. A feedthrough takes the last u."""
        setting = setting_of(self.net)
        model = self.net.model
        x = message[: model.nstates]
        y: Array = np.zeros(model.noutputs)
        w: Array = np.zeros(len(model.unknown_inputs))
        if max(wanted, default=0) >= len(x):
            u = self.u[max(k - 1, 0)] * (k > 0)
            if "outputs" in setting.reports:
                fields = setting.equations.sent.unpack(message) | {"applied": u}
                y, w = setting.report("outputs", fields), setting.report("unknown_inputs", fields)
            else:
                y = model_outputs(model, self.time[k : k + 1], x[None], u[None], w[None])[0]
        return np.concatenate([x, y, w])


def wire_controllers(
    net: ObserverNetwork, controllers: Any, references: Any, length: int
) -> tuple[list[Controller], dict[str, Array]]:
    """Check the arguments of `loop_response`. Return the references by name too, each (T,)."""
    model = net.model
    if not isinstance(controllers, Mapping) or not controllers:
        raise TypeError("controllers must be a dict {node: gain matrix or python-control system}")
    given = _references(references, model, length)
    gains = [each for each in controllers.values() if not isinstance(each, ct.InputOutputSystem)]
    if gains:
        given = dict.fromkeys(model.state_labels, np.zeros(length)) | given
    wired = [_wire(net, node, each, list(given)) for node, each in controllers.items()]

    first = len(_estimated(model))
    used = {k - first for controller in wired for k in controller.reads}
    if unused := [name for k, name in enumerate(given) if k not in used]:
        raise ValueError(
            f"references names {listing(unused)}, which no controller takes; a gain takes the "
            "states' names, and a system those of its inputs that are not the plant's signals"
        )
    return wired, given


def _references(given: Any, model: SourceModel, length: int) -> dict[str, Array]:
    """Return each reference by name. A vector under one name is spread over ``name[i]``."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        rows = held_signal("references", given, model.nstates, length)
        return dict(zip(model.state_labels, rows, strict=True))
    signals: dict[str, Array] = {}
    for name, value in given.items():
        array = real_array(f"references[{name!r}]", value)
        is_vector = array.ndim == 2 or (array.ndim == 1 and len(array) != length)
        pairs = zip(indexed(name, len(array)), array, strict=True) if is_vector else [(name, array)]
        signals |= {key: signal(f"references[{key!r}]", row, 1, length)[0] for key, row in pairs}
    return signals


def _estimated(model: SourceModel) -> list[str]:
    return [*model.state_labels, *model.output_labels, *model.unknown_inputs]


def _wire(net: ObserverNetwork, node: Hashable, given: Any, references: list[str]) -> Controller:
    model = net.model
    name = f"controllers[{node!r}]"
    estimated = _estimated(model)
    position = net.graph.index(node)
    if not isinstance(given, ct.InputOutputSystem):
        n = model.nstates
        reads = [*range(n), *(len(estimated) + references.index(x) for x in model.state_labels)]
        system = _gain(name, given, model)
        return Controller(position, system, reads, list(range(model.ninputs)), np.zeros(0))

    system = ct.ss(given) if isinstance(given, ct.TransferFunction) else given
    dt = system.dt
    if (system.nstates or dt) and not (dt is None or dt is True or np.isclose(dt, model.dt)):
        raise ValueError(f"{name} has dt={dt}, but the model has dt={model.dt}; sample it alike")
    if others := [label for label in system.output_labels if label not in model.input_labels]:
        raise ValueError(
            f"{name} has the outputs {listing(others)}, but the plant's known inputs are "
            f"{listing(model.input_labels)}; name its outputs after the inputs that they drive"
        )
    if lacking := [key for key in system.input_labels if key not in estimated + references]:
        raise ValueError(
            f"{name} has the inputs {listing(lacking)}, which are neither among the plant's "
            f"{listing(estimated)} nor in references; rename them, or give references by name"
        )
    reads = [(estimated + references).index(label) for label in system.input_labels]
    drives = [model.input_labels.index(label) for label in system.output_labels]
    return Controller(position, system, reads, drives, np.zeros(system.nstates or 0))


def _gain(name: str, given: Any, model: SourceModel) -> ct.NonlinearIOSystem:
    """Return u = −K (estimate − reference), which turns angles the short way round."""
    n = model.nstates
    K = np.atleast_2d(real_array(name, given))
    shaped(name, K, (model.ninputs, n), meaning="a row for each input and a column for each state")
    angles = np.isin(model.state_labels, model.angles)

    def command(t: float, x: Array, signals: Array, params: Any) -> Array:
        error = signals[:n] - signals[n:]
        return -K @ np.where(angles, wrapped(error), error)

    return ct.nlsys(None, command, inputs=2 * n, outputs=len(K), dt=model.dt)
