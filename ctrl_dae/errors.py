"""The error of a run that cannot go on, and the guard by which blocks raise it."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import control as ct
import numpy as np

from ._checks import Array

#: What it means, and what to do, when the estimate of a nonlinear model is no longer finite.
PLANT_FAILS = "lost its estimate, at which the plant's update is not finite or too stiff"
GUARD_PLANT = (
    "declare state_limits, make the update valid for any state, or give "
    "initial_state and a narrower initial_std, or sample faster"
)


class SimulationError(RuntimeError):
    """A run diverged, or became too stiff to finish.

    Attributes
    ----------
    node : hashable
        Label of the node at fault, which may be the source.
    time : float
        When it happened.
    response : NetworkResponse or None
        The results until then. None if python-control ran the simulation, or for a live node.
    """

    def __init__(self, message: str, node: Hashable, time: float, response: Any = None) -> None:
        super().__init__(message)
        self.node, self.time, self.response = node, float(time), response

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.node, self.time, self.response)


def finite_inputs(block: ct.InputOutputSystem, t: float, u: Any) -> Array:
    """Return `u` as floats. python-control would report a NaN in it as an algebraic loop."""
    u = np.array(u, dtype=float, ndmin=1)
    if not np.isfinite(u).all():
        k = int(np.isfinite(u).argmin())
        raise ValueError(
            f"input {block.input_labels[k]} of {block.name} is {u[k]} at t = {t:g}; either the "
            "block that feeds it diverged, or the data have a gap: fill it, or replay them with "
            "network_response(measurements=...), which allows for gaps"
        )
    return u


def block_arguments(block: ct.InputOutputSystem, t: float, x: Any, u: Any) -> tuple[Array, Array]:
    """Return a block's state and input, whose lengths python-control does not check."""
    x, u = np.asarray(x, dtype=float).ravel(), np.ravel(u)
    for name, given, kind in (("x", x, "states"), ("u", u, "inputs")):
        if len(given) != (wanted := getattr(block, f"n{kind}")):
            raise ValueError(
                f"{name} has {len(given)} entries, but {block.name} has {wanted} {kind}; give a "
                f"value for each of its {kind[:-1]}_labels"
            )
    return x, finite_inputs(block, t, u)


def overflow(node: Hashable, t: float, nonlinear: object = None) -> SimulationError:
    """Describe a state that is no longer finite, which python-control would call a success."""
    if nonlinear:
        message = f"at time t = {t:g}, node {node!r} {PLANT_FAILS}; {GUARD_PLANT}"
        return SimulationError(message, node, t)
    message = f"at time t = {t:g}, node {node!r} diverged; check the source's stability, and that "
    return SimulationError(message + "of the network with certify(net)", node, t)
