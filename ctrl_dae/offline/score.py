"""The gradient and the curvature of the log-likelihood in all noises, from one pass of the filter.

Let the readings y have the covariance V, and let V_k be its derivative by the logarithm of noise k.
The negative log-likelihood then has the gradient `expected − observed`, where

    expected_k = ½ tr(V⁻¹ V_k),      observed_k = ½ yᵀ V⁻¹ V_k V⁻¹ y.

The disturbance smoother gives both (Koopman and Shephard, 1992). In the notation of Durbin and
Koopman, Time Series Analysis by State Space Methods, with K the predictor's gain and L = F − K H:

    r⁻ = Hᵀ S⁻¹ e + Lᵀ r,    N⁻ = Hᵀ S⁻¹ H + Lᵀ N L,    u = S⁻¹ e − Kᵀ r,    D = S⁻¹ + Kᵀ N K.

The curvature is the average information ½ w_jᵀ V⁻¹ w_k, with w_k = V_k V⁻¹ y (Gilmour, Thompson
and Cullis, 1995). Each w_k is what the sensors would read of the smoothed noise k alone, so the
filter's gains give its innovations too.

An extended filter's linearisation is held, and so is the belief at the start of each stretch of a
long log. The gradient then omits small terms, but its mean is still zero at the true noises.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..engine.kernels import Layout
from ..laws.kalman.build import split_noise
from ..laws.kalman.innovations import Innovations
from ..laws.kalman.layout import Belief, Size
from ..laws.kalman.local import ChannelTable
from .passes import Record, Stretch

#: Products of L are clipped here, so that a growing mode which no sensor reads does not overflow.
LARGEST = 1e60


class Derivatives(NamedTuple):
    """How the filter's covariances change with the logarithm of each of K noises."""

    process: Array  # (K, d, d), of Q
    inputs: Array  # (K, p), of the variance per sample of a nonlinear plant's inputs
    start: Array  # (K, d), of the first belief's variances
    declared: NDArray[Any]  # for each channel, the noise that scales its declared variance,
    reported: NDArray[Any]  # and its reported one; K stands for none


class Score(NamedTuple):
    """Sums over the samples, which add up over stretches and logs."""

    expected: Array
    observed: Array
    information: Array


class Whitened(NamedTuple):
    """The readings that each sample uses, in units in which their innovations are white."""

    M: Array  # (T, w, w), with S⁻¹ = Mᵀ M
    z: Array  # (T, w, 1), M e
    H: Array  # (T, w, d), M H
    gain: Array  # (T, d, w), of the correction by z
    R: Array  # (T, w, w), the part of their covariance that sensors declare or report
    owner: Array  # (T, w, K), whether each noise scales each reading


def score(
    size: Size, channels: ChannelTable, stretch: Stretch, record: Record, change: Derivatives
) -> Score:
    """Work out the sums over one `stretch`, from the `record` of its forward pass."""
    M, z, H, gain, R, owner = _whitened(size, channels, stretch, record, change)
    slopes = np.zeros((len(z), size.estimated, size.estimated + size.inputs))
    slopes[:, : size.states] = record.slopes[..., : size.states].mT
    slopes[:, size.states :, size.states : size.estimated] = np.eye(size.coefficients)
    F, B = np.split(slopes, [size.estimated], axis=2)
    K = F @ gain
    L = F - K @ H

    first_r, r = _backward(L.mT, H.mT @ z, np.matmul)
    first_N, N = _backward(L.mT, H.mT @ H, lambda A, X: A @ X @ A.mT)
    u = M.mT @ (z - K.mT @ r)
    D = M.mT @ (np.eye(z.shape[1]) + K.mT @ N @ K) @ M
    start = change.start * (stretch.first == 0)
    expected = (
        np.tensordot((R * D).sum(axis=2), owner, 2)
        + np.tensordot(change.process, N.sum(axis=0), 2)
        + change.inputs @ (B * (N @ B)).sum(axis=(0, 1))
        + start @ np.diag(first_N)
    )

    # Each smoothed noise, as a column: its part in the readings, and in the next state.
    read = M @ (owner * (R @ u) + R @ (owner * u)) / 2
    driven = np.tensordot(r[..., 0], change.process.T, 1) + B @ (B.mT @ r * change.inputs.T)
    steps = np.concatenate([[start.T * first_r], (driven - K @ read)[:-1]])
    errors = _recursion(np.roll(L, 1, axis=0), steps, np.matmul)
    innovations = (H @ errors + read).reshape(z.size, len(expected))
    return Score(expected / 2, z.ravel() @ innovations / 2, innovations.T @ innovations / 2)


def _whitened(
    size: Size, channels: ChannelTable, stretch: Stretch, record: Record, change: Derivatives
) -> Whitened:
    """Gather each sample's readings in its first w places, and fill the rest with unit noise."""
    seen = Layout(Innovations, size).unpack(record.innovations)
    used = (stretch.weight > 0) & np.isfinite(record.error)
    width = max(used.sum(axis=1).max(), 1)
    channel = np.argsort(~used, axis=1, kind="stable")[:, :width]
    sample = np.arange(len(used))[:, None]
    kept = used[sample, channel][..., None]

    def gathered(values: Array, otherwise: float = 0.0) -> Array:
        return np.where(kept, np.atleast_3d(values)[sample, channel], otherwise)

    declared = _covariance(channels.noise[: size.slots])
    R = declared[channel[:, :, None], channel[:, None, :]] * (kept & kept.mT)
    offset = channels.std_offset[channel].astype(int)
    deviation = channels.std_factor[channel] * stretch.y[sample, channel + offset]
    reported = kept[..., 0] & (offset > 0) & (deviation > 0)
    R = np.where(reported[..., None], np.eye(width) * deviation[..., None] ** 2, R)
    owner = np.where(reported, change.reported[channel], change.declared[channel])

    # S = UᵀU comes from the roots of its terms, since a wide prior would swamp R in their sum.
    correlated = split_noise(declared)[1].T[channel] * kept
    rest = gathered(seen["noise"], 1.0) - np.square(correlated).sum(axis=2, keepdims=True)
    independent = np.eye(width) * np.sqrt(np.maximum(rest, gathered(seen["rounding"])))
    roots = np.concatenate([gathered(seen["spread"].mT), correlated, independent], axis=2)
    Q, U = np.linalg.qr(roots.mT)
    M = np.linalg.inv(U).mT
    gain = Layout(Belief, size).unpack(record.priors)["root"].mT @ Q[:, : size.estimated]
    owners = np.eye(len(change.process) + 1)[owner, :-1]
    return Whitened(M, M @ gathered(seen["error"]), M @ gathered(seen["H"].mT), gain, R, owners)


def _covariance(band: Array) -> Array:
    """Return the symmetric matrix whose diagonals, from the main one on, are these columns."""
    upper = np.zeros((len(band), len(band)))
    for k in range(band.shape[1]):
        upper += np.diag(band[: len(band) - k, k], k)
    return upper + np.triu(upper, 1).T


def _backward(A: Array, b: Array, apply: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """Run a recursion from the end. Return its value before the first sample, and after each."""
    before = _recursion(A[::-1].copy(), b[::-1], apply)[::-1]
    return before[0], np.concatenate([before[1:], np.zeros_like(before[:1])])


def _recursion(A: Array, b: Array, apply: Callable[[Array, Array], Array]) -> Array:
    """Solve x[t] = apply(A[t], x[t − 1]) + b[t], with x[0] = b[0], by cyclic reduction.

    Two steps are joined into one, which halves the length. So NumPy works on whole arrays.
    """
    x = b.copy()
    if len(b) > 1:
        joined = np.clip(A[1::2] @ A[:-1:2], -LARGEST, LARGEST)
        x[1::2] = _recursion(joined, apply(A[1::2], b[:-1:2]) + b[1::2], apply)
        x[2::2] += apply(A[2::2], x[1:-1:2])
    return x
