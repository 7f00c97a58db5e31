"""How well data excite a model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from .._checks import Array
from ..laws.regression import RESOLUTION


def excitation(regressors: Array, window: float, samples: NDArray[Any]) -> Array:
    """Return the least eigenvalue of the scaled covariance of (T, q) `regressors` at `samples`.

    The covariance forgets over `window` samples. Each channel is scaled by its variance, recent or
    overall, whichever is larger, so the result lies in [0, 1] and falls when the data go quiet.
    Samples with a missing channel count as no information.
    """
    there = np.isfinite(regressors.sum(axis=1))
    keep = np.exp(-1 / window)
    if not there.any():
        return np.zeros(len(samples))
    origin = regressors[there.argmax()]
    v = np.where(there[:, None], regressors - origin, 0.0).T
    seen = np.maximum(np.cumsum(there)[samples], 1)[:, None]
    overall = np.cumsum(v**2, axis=1).T[samples] / seen - (np.cumsum(v, 1).T[samples] / seen) ** 2

    def recent(values: NDArray[Any]) -> Array:
        return lfilter([1.0], [1.0, -keep], values)[..., samples].T

    mass, full = np.maximum(recent(there * 1.0), 1e-300), recent(np.ones(len(there)))
    mean = recent(v) / mass[:, None]
    covariance = np.stack([recent(v * row) for row in v], axis=1)
    covariance -= mass[:, None, None] * mean[:, :, None] * mean[:, None, :]
    covariance /= full[:, None, None]
    variance = np.maximum(np.einsum("tii->ti", covariance), overall)
    varies = variance > (RESOLUTION * origin) ** 2
    scale = np.where(varies, 1 / np.sqrt(np.where(varies, variance, 1.0)), 0.0)
    result = np.linalg.eigvalsh(covariance * scale[:, :, None] * scale[:, None, :])[:, 0]
    return np.clip(result, 0, 1)
