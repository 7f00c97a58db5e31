"""The simulated source, what drives it, and the readings that sensors take of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from scipy.linalg import blas

from .._checks import CEILING, Array
from ..description.matching import MatchedSource
from ..description.model import SourceModel, continuous_of, nonlinear_of, signals_of, state_noise
from ..description.sensing import Sensing
from ..description.source import LinearSource, source_state, stated_start
from ..engine.kernels import dot, kernel
from .gathering import Gathering, gathering
from .noises import draw, draw_walks
from .signals import named_signals, signal
from .truth import Truth, model_outputs, wrapped

#: Sets the size of the banded matrix that steps a linear source. At 1 MiB it stays in the cache.
BAND = 2**16


@dataclass(frozen=True)
class Plant:
    """A source, with all that drives it."""

    system: ct.NonlinearIOSystem | None  # None if it is linear
    matrix: Array  # M such that x⁺ = M [x; drive]; empty if it is not linear
    drive: Array  # (T, ·): the system's inputs, then perhaps n terms that add to x⁺
    initial: Array
    noise: Gathering | None = None  # what else adds to x⁺, if that depends on the state
    limits: Array | None = None  # (n, 2), within which a discrete source stays

    def dynamics(self, t: float, x: Array, drive: Array) -> Array:
        """Return x⁺."""
        if self.system is None:
            return self.matrix @ np.append(x, drive)
        own = self.system.ninputs or 0
        return self.system.dynamics(t, x, drive[:own]) + (drive[own:] if own < len(drive) else 0)

    def step(self, k: int, t: float, x: Array) -> Array:
        """Return the state of a discrete source after sample k."""
        new = self.dynamics(t, x.copy(), self.drive[k])
        new = new + self.noise(k, x) if self.noise else new
        return new if self.limits is None else np.clip(new, *self.limits.T)

    def trajectory(self, time: Array) -> Array:
        """Return the states (T, n) of a discrete source, up to the last before any divergence."""
        x = np.zeros((len(time), len(self.initial)))
        x[0] = self.initial
        if self.system is None and self.noise is None and self.limits is None:
            _iterate(self.matrix, self.drive, x)
        else:
            for k, t in enumerate(time[:-1]):
                x[k + 1] = self.step(k, t, x[k])
                if not np.abs(x[k + 1]).max() < CEILING:
                    break
        bad = np.flatnonzero(~(np.abs(x) < CEILING).all(axis=1))
        return x[: bad[0]] if len(bad) else x


def make_plant(
    source: MatchedSource,
    model: SourceModel,
    time: Array,
    u: Array,
    disturbance: Any,
    initial: Any,
    rng: Any,
) -> Plant:
    """Check the arguments of `network_response` that drive the source, and draw what is random."""
    system = source.system
    n = model.nstates
    w, d = _disturbances(source, model, disturbance, len(time))
    is_linear = isinstance(system, LinearSource | ct.StateSpace)
    integrated = None if is_linear or not continuous_of(model) else nonlinear_of(model)
    added = []  # the terms that add to x⁺
    if (drawn := np.isnan(w[0])).any():
        # A stream of their own keeps the process noise the same whether they are drawn or given.
        walks, between = draw_walks(model, drawn, len(time), rng.spawn(1)[0])
        w[:, drawn] = walks[:, drawn]
        added += [] if integrated else [between]
    additive = isinstance(system, LinearSource) or not source.further
    inputs = np.empty((len(time), u.shape[1] + w.shape[1] + (0 if additive else d.shape[1])))
    inputs[:, source.known] = u
    inputs[:, source.unknown] = w
    if additive:
        added.append(d)
    else:
        inputs[:, list(source.further.values())] = d
    gathered = None
    plant = nonlinear_of(model)
    if plant and (model.input_noise or (integrated and plant.free_intensity(drawn).any())):
        gathered = gathering(plant, time, u, w, drawn, bool(integrated), rng)
    Q = model.process_noise if plant else state_noise(model)
    if Q is not None and (not integrated or integrated.intensity is None):
        noise = draw(Q, (len(time),), rng)
        if not model.dt and len(time) > 1:  # Q is an intensity, spread over each sample's span
            noise /= np.sqrt(np.gradient(time))[:, None]
        added.append(noise)
    drive = np.ascontiguousarray(np.hstack([inputs, sum(added)]) if added else inputs)
    x0 = source_state("initial_source", stated_start("initial_source", initial, model), n)
    limits = signals_of(model).limits
    if not is_linear:
        return Plant(system, np.zeros((0, 0)), drive, x0, gathered, limits)
    matrix = np.hstack([system.A, system.B, np.eye(n, n if added else 0)])
    return Plant(None, np.array(matrix, dtype=float, order="C"), drive, x0, gathered, limits)


def _disturbances(
    source: MatchedSource, model: SourceModel, given: Any, length: int
) -> tuple[Array, Array]:
    """Return the unknown inputs, NaN where not given, and the source's further inputs.

    If it has no further inputs, the second array holds terms that add to x⁺.
    """
    q = len(model.unknown_inputs)
    others = list(source.further) or model.state_labels
    values = np.zeros((length, q + len(others)))
    values[:, :q] = np.nan
    if isinstance(given, Mapping):
        kind = "unknown inputs and " + ("the source's others" if source.further else "states")
        labels = [*model.unknown_inputs, *others]
        for k, row in named_signals("disturbance", given, labels, kind, length).items():
            values[:, k] = row
    elif given is not None:
        rows = q or len(others)
        values[:, :rows] = signal("disturbance", given, rows, length).T
    return values[:, :q], values[:, q:]


def source_truth(
    source: MatchedSource, model: SourceModel, time: Array, x: Array, drive: Array
) -> Truth:
    """Return a source's signals at its states x. Of the model's outputs, it gives those it has."""
    system = source.system
    inputs = drive[: len(x), : system.ninputs or 0]
    u = inputs[:, source.known]
    w = inputs[:, source.unknown]
    y = model_outputs(model, time, x, u, w)
    if (own := source.outputs >= 0).any():
        if isinstance(system, ct.StateSpace):
            outputs = x @ system.C.T + inputs @ system.D.T
        else:
            samples = zip(time[: len(x)], x.copy(), inputs.copy(), strict=True)
            outputs = np.reshape([system.output(*each) for each in samples], (-1, system.noutputs))
        y[:, own] = outputs[:, source.outputs[own]]
    return Truth(x, y, w)


def read(sensing: Sensing, truth: Truth, errors: Array) -> Array:
    """Return all sensors' readings (T, ·), with these `errors`."""
    if sensing.shared:
        return truth.states
    y = errors.copy()
    for sensor, columns in zip(sensing.kinds, sensing.columns, strict=True):
        exact = truth.states @ sensor.C.T
        if sensor.by_name:
            named = sensor.output >= 0
            exact[:, named] = truth.outputs[:, sensor.output[named]]
        readings = exact[:, None] + errors[:, columns]
        readings[..., sensor.angle] = wrapped(readings[..., sensor.angle])
        y[:, columns] = readings
    return y


@kernel
def linear_source(M: Array, x: Array, drive: Array, new: Array) -> None:
    """x⁺ = M [x; drive]"""
    for r in range(len(M)):
        new[r] = dot(x, M[r]) + dot(drive, M[r, len(x) :])


def _iterate(M: Array, drive: Array, x: Array) -> None:
    """Fill `x` from its first row. BLAS solves the recursion as a banded triangular system."""
    n = len(M)
    stretch = min(max(BAND // n**2, 2), len(x))  # samples solved at once
    r, c = np.indices((n, n))
    band = np.zeros((stretch, n, 2 * n))
    band[:, c, n + r - c] = -M[:, :n]
    with np.errstate(all="ignore"):
        x[1:] = drive[:-1] @ M[:, n:].T
    for start in range(0, len(x) - 1, max(stretch - 1, 1)):
        part = x[start : start + stretch].reshape(-1)
        part[:] = blas.dtbsv(
            2 * n - 1, band.reshape(-1, 2 * n)[: len(part)].T, part, lower=1, diag=1
        )
