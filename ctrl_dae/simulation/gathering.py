"""The noise that a nonlinear source gathers in each sample, which depends on its state.

It is that of the model's linearisation at the start of the sample. The unknown inputs that are
drawn move between the samples too. Their steps are known, so the noise is drawn given those. The
noise of the known inputs enters through their Jacobian.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._matrices import covariance_root
from ..description.model.nonlinear import NonlinearPlant
from ..description.model.sampling import hold_noise
from ..engine.tracing import jacobian_at, runnable

Gathering = Callable[[int, Array], Array]


def gathering(
    plant: NonlinearPlant,
    time: Array,
    u: Array,
    w: Array,
    drawn: NDArray[np.bool_],
    integrated: bool,
    rng: np.random.Generator,
) -> Gathering:
    """Return a function that gives what sample k adds to the next state, from k and the state.

    Unless the source is `integrated` over the sample, that is only the noise of the inputs.
    """
    n = len(plant.signals.labels.states)
    update = runnable(plant.free_update(), 0)
    intensity = plant.free_intensity(drawn) * integrated
    free = len(intensity)
    normals = rng.standard_normal((len(time), n))
    steps = np.diff(w, axis=0)

    def noise(k: int, x: Array) -> Array:
        point = plant.points(np.append(x, w[k]), 0.0, u[k], time[k])
        jacobian = jacobian_at(update, point, free)
        B = jacobian[:, free + len(plant.radii) :][:, : u.shape[1]]
        W: Array = intensity + B * plant.input_noise @ B.T
        if plant.is_sampled:
            W = hold_noise(jacobian[:, :free], W, plant.dt)
        if not np.isfinite(W).all():
            return np.full(n, np.inf)
        variances = np.diag(W)[n:]
        gain = W[:n, n:] / np.where(variances > 0, variances, np.inf)
        rest = W[:n, :n] - gain @ W[n:, :n]
        return gain @ steps[k] + covariance_root(rest, symmetric=True) @ normals[k]

    return noise
