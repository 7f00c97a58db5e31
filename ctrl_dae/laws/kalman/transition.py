"""One type for linear and nonlinear models, so that they share their compiled code."""

from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ...engine.tracing import Trace, runnable
from .dynamics import Polynomial
from .innovations import observe
from .inputs import Inputs
from .layout import Belief, Size
from .nonlinear import Nonlinear
from .predict import Linearisation, linearise

_INDICES = np.zeros(0, np.int64)
_NOTHING = runnable(Trace(1, (), (), ()), 0)


class Transition(NamedTuple):
    """A model is one of these two, and leaves the other empty."""

    linear: Polynomial = Polynomial(np.zeros((0, 0, 0)), _INDICES, _INDICES, np.zeros((0, 0)))
    nonlinear: Nonlinear = Nonlinear(
        _NOTHING,
        _NOTHING,
        np.zeros((0, 0)),
        np.zeros(0),
        _INDICES,
        np.zeros(0),
        np.zeros(0),
        0.0,
        0,
    )

    def linearise(
        self, size: Size, inputs: Inputs, belief: Belief, spread: Array, out: Linearisation
    ) -> None:
        if size.terms:
            linearise(self.linear, size, inputs, belief, spread, out)
        else:
            linearise(self.nonlinear, size, inputs, belief, spread, out)

    def observe(self, size: Size, output: Array, inputs: Inputs, belief: Belief, seen: Any) -> None:
        if not size.terms:
            observe(self.nonlinear, size, output, inputs, belief, seen)
