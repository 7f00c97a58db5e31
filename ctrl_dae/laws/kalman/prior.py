"""The default prior: how large each state can be expected to be, from the model alone.

A flat prior makes the first estimate of a weakly seen state the noise divided by its coupling. So a
state's prior is the deviation that the process noise builds up in it. That has no units of its own,
and keeps an estimate small until there is evidence. The states count as independent, so one large
reading moves no other state. At run time `step` adds what the inputs may have done, and the gate's
`start` widens the prior if the first readings lie outside it.

A state that no noise reaches has two scales: how far the states that are read, or the inputs, move
it, and the change in it that a sensor would just notice. It gets their geometric mean. The noise in
its first estimates is then of the first of these sizes, however weakly it is seen.
"""

import numpy as np

from ..._checks import Array

#: The noise builds up over 2 to the power of so many samples, which for a stable plant gives its
#: stationary variance. In a chain of integrators, a state that drives another grows no faster than
#: a random walk after the second figure. Empirical: longer covers more starts, but lets the first
#: estimates of unread states stray further.
NOISE_DOUBLINGS = 12
CHAIN_DOUBLINGS = 8
#: Inputs, and states without noise, are followed for so many samples. Empirical, as above.
SAMPLES = 64
#: A sensor notices a change of this many deviations of its noise.
NOTICED = 5.0
#: Scales stay between this and its reciprocal, so that the ratios of their squares are finite.
SMALLEST = 1e-60


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def default_prior(A: Array, B: Array, Q: Array, C: Array, noise: Array) -> Array:
    """Return a standard deviation for each state, for channels C with the variances `noise`."""
    scales = _built_up(_bounded(A), Q, NOISE_DOUBLINGS)
    if not _settles(A):
        walk = _built_up(_bounded(A), Q, CHAIN_DOUBLINGS) * 2 ** (
            (NOISE_DOUBLINGS - CHAIN_DOUBLINGS) / 2
        )
        drives = (np.diag(np.diag(A)) != A).any(axis=0)
        scales = np.where(drives, np.minimum(scales, walk), scales)
    if not scales.all():
        deviation = np.sqrt(noise + np.square(C) @ np.square(scales))
        noisy = deviation > 0
        readings = C[noisy] / (NOTICED * deviation[noisy, None])
        scales = np.where(scales > 0, scales, _without_noise(_bounded(A), B, readings))
    return np.clip(np.where(scales > 0, scales, 1.0), SMALLEST, 1 / SMALLEST)


def input_reach(A: Array, B: Array) -> Array:
    """Return how far each input, if of unit size, may have moved each state, (p, n).

    That is the peak of a step response. But the input of a plant that does not settle cannot keep
    its sign, so there it counts as white noise.
    """
    reach = _peaks(_bounded(A), B, B).T
    return reach if _settles(A) else reach / np.sqrt(SAMPLES)


@np.errstate(divide="ignore")
def input_scale(reach: Array, scales: Array) -> Array:
    """Return the size of each input whose `reach` is some state's scale, or else 0."""
    sizes = np.min(scales / reach, axis=1, where=scales > 0, initial=np.inf)
    return np.where(np.isfinite(sizes), sizes, 0.0)


def _radius(A: Array) -> float:
    return abs(np.linalg.eigvals(A)).max()


def _settles(A: Array) -> bool:
    """Say whether all modes decay while the noise builds up."""
    slowest = 0.5**NOISE_DOUBLINGS
    return _radius(A) + slowest < 1


def _bounded(A: Array) -> Array:
    """Scale A to a spectral radius of at most one."""
    return A / max(1.0, _radius(A))


def _built_up(A: Array, Q: Array, doublings: int) -> Array:
    """Return the root of the diagonal of Σ Aᵏ Q Aᵏᵀ."""
    for _ in range(doublings):
        Q = Q + A @ Q @ A.T
        A = A @ A
    return np.sqrt(np.nan_to_num(abs(np.diag(Q)), nan=np.inf))


def _without_noise(A: Array, B: Array, C: Array) -> Array:
    """Return scales, or 0 for none, from channels C in units of what their sensors notice."""
    directly = 1 / abs(C).max(axis=0, initial=0)
    read = np.where(np.isfinite(directly), directly, 0.0)
    noticed = 1 / _peaks(A.T, C.T, 0.0).max(axis=1, initial=0)
    reach = input_reach(A, B)
    moved = _peaks(A, np.diag(read), 0.0).max(axis=1)
    moved = np.maximum(moved, input_scale(reach, read) @ reach)
    seen = np.isfinite(noticed)
    return np.where(seen, np.sqrt(noticed * np.where(moved > 0, moved, noticed)), moved)


def _peaks(A: Array, X: Array, drive: Array | float) -> Array:
    """Return the largest magnitude of each entry of X⁺ = A X + drive, over `SAMPLES` or more."""
    peaks = abs(X)
    for _ in range(max(SAMPLES, len(A))):
        X = A @ X + drive
        peaks = np.maximum(peaks, abs(X))
    return peaks
