"""A nonlinear model as the filter needs it: its functions, linearised about each belief.

This is an extended Kalman filter that adds the variance of the second-order term to Q and to R, as
the Gaussian second-order filter does (Jazwinski, 1970). A wide belief then takes small steps, and
so converges from a cold start. That filter's shift of the mean is left out.

The functions take the point [free states; the model's coefficients; u; t]. The slow errors and the
biases, which are linear, are no part of it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ...engine.kernels import kernel, large_kernel, like, scratch, sqrt
from ...engine.linalg import add_outer, copy, fill
from ...engine.tracing import ALL, curved_root, integrate, linearise, omitted_variance
from .inputs import Inputs
from .layout import Belief, Size
from .predict import PRECISION, Linearisation

#: What linearising a sensor omits recurs in its next readings, so its variance counts this many
#: times. Empirical: with less, some cold starts fail, and more slows their convergence.
RECURRENCE = 4.0
#: What linearising the update omits grows as P². So it adds at most this share of a state's
#: variance, besides the square of its step. With more, a wide belief can outgrow its readings.
WIDENING = 0.01


class FirstOrder(NamedTuple):
    """A function's results, their Jacobian by the point without t, and what that leaves out."""

    values: Array
    jacobian: Array
    omitted: Array


class Nonlinear(NamedTuple):
    update: Any  # of the free states, which are the plant's and the unknown inputs
    outputs: Any
    intensity: Array  # (free, free), of a continuous plant's noise; empty for a discrete plant
    input_noise: Array  # each input's variance, or intensity; empty if none has noise
    place: NDArray[np.int64]  # where in s each estimated entry of the point is
    poles: Array  # of the slow errors
    prior: Array  # each state's variance in the default prior
    period: float
    noutputs: int

    def linearise(
        self, size: Size, inputs: Inputs, belief: Belief, spread: Array, out: Linearisation
    ) -> None:
        n = size.free
        estimated = len(self.place)
        point = scratch(self.update.arguments)
        std = scratch(estimated + size.inputs)
        S = scratch(len(self.update.curved), len(self.update.curved))
        f = FirstOrder(scratch(n), scratch(n, estimated + size.inputs), scratch(n))
        _point(self, inputs, belief, point)
        curved_root(self.update, self.place, belief.root, S)
        expand(self.update, point, ALL, S, f)
        for k in range(estimated):
            std[k] = sqrt(spread[self.place[k]])
        for j in range(size.inputs):
            std[estimated + j] = sqrt(inputs.effect[j])
        if len(self.intensity):
            _advance(self, point, std, f, out.G)
        else:
            _input_rows(self, f.jacobian, out.G[len(out.G) - len(self.input_noise) :])

        fill(0.0, out.value)
        fill(0.0, out.slopes)
        fill(0.0, out.omitted)
        for i in range(n):
            out.value[i] = f.values[i]
            step = f.values[i] - point[i]
            out.omitted[i] = min(
                f.omitted[i], min(spread[i] * WIDENING, self.prior[i]) + step * step
            )
            out.omitted[i] += PRECISION * PRECISION * f.values[i] * f.values[i]
            for k in range(estimated):
                out.slopes[self.place[k], i] = f.jacobian[i, k]
            for j in range(size.inputs):
                out.slopes[size.estimated + j, i] = f.jacobian[i, estimated + j]
        for i in range(n, size.states):
            out.value[i] = self.poles[i - n] * belief.mean[i]
            out.slopes[i, i] = self.poles[i - n]

    def observe(self, size: Size, output: Array, inputs: Inputs, belief: Belief, seen: Any) -> None:
        """Add the nonlinear outputs to the `Innovations` of the slots that read them."""
        estimated = len(self.place)
        p = size.inputs
        point = scratch(self.outputs.arguments)
        S = scratch(len(self.outputs.curved), len(self.outputs.curved))
        count = self.noutputs
        h = FirstOrder(scratch(count), scratch(count, estimated + p), scratch(count))
        prepared = False
        for j in range(size.slots):
            if np.isnan(seen.error[j]) or output[j] < 0:
                continue
            if not prepared:
                _point(self, inputs, belief, point)
                curved_root(self.outputs, self.place, belief.root, S)
                prepared = True
            i = int(output[j])
            expand(self.outputs, point, i, S, h)
            seen.error[j] -= h.values[i]
            seen.noise[j] += RECURRENCE * h.omitted[i]
            for k in range(estimated):
                seen.H[self.place[k], j] += h.jacobian[i, k]
            for k in range(p):
                slope = h.jacobian[i, estimated + k]
                seen.noise[j] += slope * slope * inputs.variance[k]


@kernel
def _advance(model: Nonlinear, point: Array, std: Array, f: FirstOrder, G: Array) -> None:
    """Turn the derivative `f` into the next state, and put the noise's root into `G`."""
    n = len(f.values)
    dt = model.period
    noise = scratch(n, n)
    intensity = scratch(n, n)
    rows = scratch(len(model.input_noise), n)
    _input_rows(model, f.jacobian, rows)
    copy(model.intensity, intensity)
    for j in range(len(rows)):
        add_outer(1.0, rows[j], rows[j], intensity)
    for i in range(n):  # an error in a rate acts for the sample, or the state's time constant
        span = 1 / max(1 / dt, -f.jacobian[i, i])
        f.omitted[i] *= span * span
    if integrate(model.update, point, dt, intensity, std, f.values, f.jacobian, noise):
        for i in range(n):
            copy(noise[i], G[len(G) - n + i, :n])
    else:
        fill(np.nan, f.values)


@kernel
def _input_rows(model: Nonlinear, jacobian: Array, rows: Array) -> None:
    """Find the root of the covariance that the inputs' noise gives the function's results."""
    for j in range(len(rows)):
        for i in range(len(jacobian)):
            rows[j, i] = sqrt(model.input_noise[j]) * jacobian[i, len(model.place) + j]


@kernel
def _point(model: Nonlinear, inputs: Inputs, belief: Belief, out: Array) -> None:
    estimated = len(model.place)
    for k in range(estimated):
        out[k] = belief.mean[model.place[k]]
    for j in range(len(inputs.value)):
        out[estimated + j] = inputs.value[j]
    out[len(out) - 1] = inputs.sample[0] * model.period


@large_kernel
def expand(function: Any, point: Array, which: int, S: Array, out: FirstOrder) -> None:
    """Expand result `which`, or all, about `point`, for a belief whose `curved_root` is S."""
    linearise(function, point, which, out.values, out.jacobian)
    omitted_variance(function, point, which, out.jacobian, S, out.omitted)


def output_variances(
    function: Any, place: NDArray[np.int64], points: Array, roots: Array, held: Array, out: Array
) -> None:
    """Find the outputs' variances at each point, from its belief's root and those of its inputs."""
    for r in range(len(points)):
        _output_variance(function, place, points[r], roots[r], held[r], out[r])


@large_kernel
def _output_variance(
    function: Any, place: NDArray[np.int64], point: Array, root: Array, held: Array, out: Array
) -> None:
    S = scratch(len(function.curved), len(function.curved))
    h = FirstOrder(like(out), scratch(len(out), len(point) - 1), out)
    curved_root(function, place, root, S)
    expand(function, point, ALL, S, h)
    for i in range(len(out)):
        for r in range(len(root)):
            part = 0.0
            for k in range(len(place)):
                part += h.jacobian[i, k] * root[r, place[k]]
            out[i] += part * part
        for j in range(len(held)):
            out[i] += h.jacobian[i, len(place) + j] * h.jacobian[i, len(place) + j] * held[j]
