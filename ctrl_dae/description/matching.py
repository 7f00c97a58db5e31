"""Match a python-control system, as the simulated source, to the signals of a model.

The source has the model's states. Its inputs and outputs are matched by name where the model has
names of its own and the source has them too, and otherwise by position.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

from .._checks import Array
from .model import SourceModel, continuous_of, equations_of, nonlinear_of, outputs_state, signals_of
from .model.linear import realised
from .model.sampling import hold
from .names import indexed, is_generic
from .source import LinearSource, create_source_iosystem, state_space

#: Integration errors of a sampled nonlinear source are then far below any sensor's noise.
TOLERANCES: dict[str, Any] = {"rtol": 1e-9, "atol": 1e-12}
#: A sample that takes so many calls is sliding along a switch, as under dry friction, where no step
#: is accurate. It is then integrated in so many equal steps.
MOST_CALLS = 5000
SLIDING_STEPS = 500


@dataclass(frozen=True)
class MatchedSource:
    """A source in the model's timebase, and where the model's signals are among its own."""

    system: ct.NonlinearIOSystem
    known: NDArray[np.intp]  # the positions of u among its inputs
    unknown: NDArray[np.intp]  # those of the model's unknown inputs
    further: dict[str, int]  # those of its other inputs, which are disturbances, by name
    outputs: NDArray[np.intp]  # the position of each of the model's outputs, or −1


def match_source(source: Any, model: SourceModel) -> MatchedSource:
    """Check that `source` can be the source of `model`. Sample it if the model was sampled."""
    if isinstance(source, ct.TransferFunction):
        source = realised("source", source)
    if not isinstance(source, ct.NonlinearIOSystem):
        raise TypeError(
            f"source must be a python-control system with a state, not {type(source).__name__}; "
            "build one with create_source_iosystem(A, B), control.ss or control.nlsys"
        )
    signals = signals_of(model)
    _check_sizes(source, model.nstates, len(signals.labels.inputs))
    inputs = _input_places(source, signals.labels.inputs)
    names = _labels(source.input_labels, "u", source.ninputs or 0)
    return MatchedSource(
        _in_timebase(source, model),
        known=inputs[signals.known],
        unknown=inputs[signals.unknown],
        further={name: j for j, name in enumerate(names) if j not in inputs},
        outputs=_output_places(source, model),
    )


def nominal_source(model: SourceModel) -> ct.NonlinearIOSystem:
    """Return the model's own plant, with its coefficients at zero."""
    if plant := nonlinear_of(model):
        return plant.system(np.zeros(len(plant.radii)))
    return create_source_iosystem(model.A, equations_of(model).B, model.dt)


def shows_state(source: ct.NonlinearIOSystem) -> bool:
    """Say whether a system's output is its state. A nonlinear one is tried at all scales."""
    n = source.nstates
    if source.noutputs != n:
        return False
    if isinstance(source, ct.StateSpace):
        return np.array_equal(source.C, np.eye(n)) and not source.D.any()
    if source.outfcn is None:
        return True
    signals = n + (source.ninputs or 0) + 1
    probes = np.random.default_rng(0).normal(size=(25, signals)) * np.logspace(-12, 12, 25)[:, None]
    try:
        with np.errstate(all="ignore"):
            outputs = [source.output(abs(z[-1]), z[:n].copy(), z[n:-1]) for z in probes]
    except Exception:  # the state itself has a value everywhere
        return False
    return np.allclose(outputs, probes[:, :n], rtol=1e-12, atol=0)


def check_source(source: Any, model: SourceModel) -> None:
    """Refuse a system that is not, as it is, a source of `model` whose output is its state."""
    if match_source(source, model).system is not source:
        raise ValueError(
            f"source has dt={source.dt}, but must be a system in state space with the model's "
            f"dt={model.dt}; convert it with control.ss, and sample it"
        )
    if not shows_state(source):
        raise ValueError(
            "source must output its whole state here; build it with outfcn=None, or as "
            "control.ss(sys.A, sys.B, numpy.eye(sys.nstates), 0, sys.dt)"
        )


def _check_sizes(source: ct.NonlinearIOSystem, n: int, inputs: int) -> None:
    if source.nstates != n or (source.ninputs or 0) < inputs:
        raise ValueError(
            f"source has {source.nstates} states and {source.ninputs} inputs, but the model asks "
            f"for {n} states and at least {inputs} inputs, known or unknown; make them agree"
        )
    if isinstance(source, LinearSource) and source.B.shape[1] != inputs:
        raise ValueError(
            f"source has a B with {source.B.shape[1]} columns, but the model has {inputs} inputs, "
            "known or unknown; make them agree"
        )


def _labels(labels: list[str], base: str, count: int) -> list[str]:
    """Return a system's labels, or the default ones if python-control dropped a repeated one."""
    return labels if len(labels) == count else indexed(base, count)


def _input_places(source: ct.NonlinearIOSystem, wanted: tuple[str, ...]) -> NDArray[np.intp]:
    names = _labels(source.input_labels, "u", source.ninputs or 0)
    named = not is_generic(wanted, "u")
    if named and set(wanted) <= set(names) and not isinstance(source, LinearSource):
        return np.array([names.index(name) for name in wanted], dtype=np.intp)
    return np.arange(len(wanted))


def _output_places(source: ct.NonlinearIOSystem, model: SourceModel) -> NDArray[np.intp]:
    wanted = model.output_labels
    none = np.full(len(wanted), -1)
    if outputs_state(model):
        return none
    names = _labels(source.output_labels, "y", source.noutputs or 0)
    if not is_generic(wanted, "y") and set(wanted) & set(names):
        return np.array([names.index(name) if name in names else -1 for name in wanted])
    if len(names) == len(wanted) and not shows_state(source):
        return np.arange(len(wanted))
    return none


def _in_timebase(source: ct.NonlinearIOSystem, model: SourceModel) -> ct.NonlinearIOSystem:
    """Sample a source for a sampled model, if it has dt=0 or None. Else None takes the model's."""
    dt = model.dt
    if not source.dt and continuous_of(model) is not None:
        return _sampled(source, dt)
    if source.dt == dt:  # the general test below would be a twentieth of a small run
        return source
    try:
        ct.common_timebase(source.dt, dt)
    except ValueError:
        raise ValueError(
            f"source has dt={source.dt}, but the model has dt={dt}; give both the same"
        ) from None
    return source


def _sampled(source: ct.NonlinearIOSystem, dt: float) -> ct.NonlinearIOSystem:
    """Return the zero-order hold of a continuous system."""
    n = source.nstates
    if isinstance(source, LinearSource):
        source = ct.ss(source.A, np.hstack([source.B, np.eye(n)]), np.eye(n), 0)
    if isinstance(source, ct.StateSpace):
        A, B = np.split(hold(np.hstack([source.A, source.B]), dt), [n], axis=1)
        return state_space(A, B, source.C, source.D, dt=dt)
    return ct.nlsys(
        partial(_held_step, source, dt),
        source.output,
        states=n,
        inputs=source.ninputs or 0,
        outputs=source.noutputs,
        params=source.params,
        dt=dt,
    )


def _held_step(
    source: ct.NonlinearIOSystem, dt: float, t: float, x: Array, u: Array, params: Any
) -> Array:
    """Integrate over one sample. Infinity stands for a failure, which ends the run as diverged."""

    def slope(time: float, state: Array) -> Array:
        if next(calls) == MOST_CALLS:
            raise StopIteration
        rate = source.dynamics(time, state, u, params)
        if not np.isfinite(rate).all():
            raise FloatingPointError
        return rate

    calls = itertools.count()
    try:
        try:
            solution = solve_ivp(slope, (t, t + dt), x, method="LSODA", **TOLERANCES)
        except StopIteration:
            solution = solve_ivp(
                slope, (t, t + dt), x, "RK23", max_step=dt / SLIDING_STEPS, atol=np.inf
            )
    except FloatingPointError:
        return np.full(len(x), np.inf)
    return solution.y[:, -1] if solution.success else np.full(len(x), np.inf)
