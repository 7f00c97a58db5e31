"""One sample of a continuous model, with its Jacobian and the noise that it gathers.

With the point's other entries held, and J = ∂f/∂point, these are integrated together:

    x′ = f,    Φ′ = Jₓ Φ + [0 J_rest],    W′ = Jₓ W + W Jₓᵀ + Q

The method is the pair of orders 5 and 4 by Dormand and Prince (1980). Errors are measured in the
belief's deviations, so units do not matter. The method is explicit: a time constant τ costs about
dt / τ steps, and one below dt / 20,000 cannot be integrated.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import RK45

from ..._checks import Array
from ..kernels import each, kernel, large_kernel, like, matrix, scratch
from ..linalg import add_scaled, copy, fill
from .curvature import factor
from .interpreter import ALL, linearise

#: The error that a step aims at, in deviations.
STEP_ERROR = 1e-7
#: A step of this share of the sample is taken unless it errs by a whole deviation, as at a switch.
SHORTEST_STEP = 2.0**-14
#: After so many such steps, the state is sliding along a switch, as under dry friction. No step can
#: be accurate there, so the rest of the sample aims at the second error.
SWITCHES = 256
SLIDING_ERROR = 1e-2
#: The most time constants in a sample. Steps of that share are stable up to 3.3 times as many.
STIFFEST = 20_000
#: A state's deviation counts as at least this share of it, which keeps STEP_ERROR above rounding.
RESOLUTION = 1e-7

TIMES = np.append(RK45.C, 1)
#: Row s has the weights of stage s; the last stage is the result, and the last row is its error.
WEIGHTS = np.vstack([np.pad(RK45.A, ((0, 0), (0, 2))), np.append(RK45.B, 0), RK45.E])


@large_kernel
def integrate(
    function: Any,
    point: Array,
    dt: float,
    intensity: Array,
    deviations: Array,
    state: Array,
    jacobian: Array,
    noise: Array,
) -> bool:
    """Find the `state` after `dt`, its `jacobian` by the point's leading entries, and `noise`.

    noiseᵀ noise is what white noise of the `intensity` Q adds to the state's covariance.
    `deviations` has the belief's, for each column of `jacobian`. If the result is False, the model
    is too stiff, diverges or gives NaN, and nothing has been written.
    """
    n, width = jacobian.shape
    size = n * (1 + width + n)  # z = [x − x₀; Φ; W]
    z = scratch(size)
    trial = scratch(size)
    error = scratch(size)
    rates = scratch(7, size)
    fill(0.0, z)
    for i in range(n):
        z[n + i * width + i] = 1.0
    largest = like(z)  # of the steps' errors
    fill(0.0, largest)
    switches = 0
    done = 0.0
    step = 1.0
    while done < 1:
        step = min(max(step, SHORTEST_STEP), 1 - done)
        for s in range(1 if done > 0 else 0, 7):
            copy(z, trial)
            for r in range(s):
                add_scaled(step * dt * WEIGHTS[s, r], rates[r], trial)
            t = (done + TIMES[s] * step) * dt
            _rates(function, point, t, intensity, width, trial, rates[s])
        fill(0.0, error)
        for r in range(7):
            add_scaled(step * dt * WEIGHTS[7, r], rates[r], error)
        worst = _measure(point, deviations, n, width, trial, error)
        aim = STEP_ERROR if switches < SWITCHES else SLIDING_ERROR
        if worst <= aim or step <= SHORTEST_STEP:
            if worst == math.inf:
                return False
            for k in each(size):
                largest[k] = np.maximum(largest[k], np.abs(error[k]))
            switches += worst > aim
            if switches >= SWITCHES and step <= SHORTEST_STEP:
                # The estimate of the error assumes a smooth rate. The state chatters by this much.
                for k in range(n):
                    for s in range(7):
                        largest[k] = max(largest[k], step * dt * abs(rates[s, k] - rates[0, k]))
            done = 1.0 if step == 1 - done else done + step
            copy(trial, z)
            copy(rates[6], rates[0])
        # The usual controller (Hairer, Nørsett and Wanner, 1993, section II.4)
        step *= min(max(0.9 * math.pow(aim / (worst + 1e-300), 0.2), 0.2), 5.0)
    if not _measure(point, deviations, n, width, z, largest) < 1:
        return False
    for i in range(n):
        state[i] = point[i] + z[i]
    copy(matrix(z, n, n, width), jacobian)
    factor(matrix(z, n + n * width, n, n), noise)
    return True


@kernel
def _rates(
    function: Any, point: Array, t: float, Q: Array, width: int, z: Array, out: Array
) -> None:
    """out = z′, at the time `t` into the sample"""
    n = len(Q)
    now = like(point)
    J = scratch(n, width)
    JW = scratch(n, n)
    Phi = matrix(z, n, n, width)
    W = matrix(z, n + n * width, n, n)
    dPhi = matrix(out, n, n, width)
    dW = matrix(out, n + n * width, n, n)
    copy(point, now)
    for i in range(n):
        now[i] += z[i]
    now[function.arguments - 1] += t
    linearise(function, now, ALL, out[:n], J)
    copy(J, dPhi)
    fill(0.0, JW)
    for i in range(n):
        fill(0.0, dPhi[i, :n])
        for k in range(n):
            if J[i, k] != 0:
                add_scaled(J[i, k], Phi[k], dPhi[i])
                add_scaled(J[i, k], W[k], JW[i])
    for i in range(n):
        for k in range(n):
            dW[i, k] = JW[i, k] + JW[k, i] + Q[i, k]


@large_kernel
def _measure(point: Array, deviations: Array, n: int, width: int, z: Array, error: Array) -> float:
    """Return the largest error in a state, with its effect on that state's deviation."""
    worst = 0.0
    for i in range(n):
        variance = n + n * width + i * n + i
        spread = deviations[i] + math.sqrt(abs(z[variance])) + 1e-150
        wrong = abs(error[i])
        for k in range(width):
            spread += abs(z[n + i * width + k]) * deviations[k]
            wrong += abs(error[n + i * width + k]) * deviations[k]
        scale = spread + abs(z[i]) + RESOLUTION * abs(point[i])
        share = wrong / scale + abs(error[variance]) / spread / spread
        worst = max(worst, share) if share < math.inf and scale < math.inf else math.inf
    return worst
