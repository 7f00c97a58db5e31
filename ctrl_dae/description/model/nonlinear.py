"""The equations of a nonlinear plant: two functions of one vector, the point.

    [states; unknown inputs; coefficients; u; t]

They are held as traces, which are data. `engine.tracing` makes and runs those.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import NDArray

from ..._checks import Array, frozen, listing, real_array, shaped
from ...engine.tracing import MEMORY, STIFFEST, Trace, Untraced, jacobian_at, trace_system
from .linear import LinearPlant, timebase
from .plants import PlantSet
from .signals import Labels, Signals

#: What to do where only a linear model will serve.
LINEARISE = (
    "to ask about an operating point, build the model on control.linearize(plant, x0, u0, "
    "copy_names=True), with uncertainty={}"
)
TRACE_REMEDY = "the manual's page on nonlinear plants lists the forms and the sizes that are traced"
MEMORY_REMEDY = (
    "and the estimates are wrong if its results depend on earlier calls or on chance, since all "
    "nodes call it at many points; make what it remembers a state, and declare noise in the model"
)


@dataclass(frozen=True, eq=False)
class NonlinearPlant:
    """``x⁺ = update(point)`` and ``y = outputs(point)``."""

    update: Trace | Untraced
    outputs: Trace | Untraced
    radii: dict[str, float]  # how far each coefficient moves its param
    signals: Signals  # as first stated
    dt: float
    is_sampled: bool = False  # whether `update` is a derivative, to be integrated over dt
    intensity: Array | None = None  # of the process noise, if that is integrated with it

    @property
    def untraced(self) -> list[str]:
        """Why each function that has no trace has none."""
        return [f.reason for f in (self.update, self.outputs) if isinstance(f, Untraced)]

    @cached_property
    def uses_time(self) -> bool:
        """Whether a function depends on t, as one without a trace is taken to."""
        functions = (self.update, self.outputs)
        return any(
            isinstance(f, Untraced) or f.arguments - 1 in f.needs(f.results) for f in functions
        )

    @property
    def input_noise(self) -> Array:
        """The variance of each known input's noise, or its intensity if the plant is continuous."""
        noise = self.signals.input_noise
        return np.zeros(len(self.signals.known)) if noise is None else noise

    @property
    def registers(self) -> int:
        """The most registers that either trace has."""
        return max(f.size if isinstance(f, Trace) else 0 for f in (self.update, self.outputs))

    @cached_property
    def state_read(self) -> NDArray[np.intp]:
        """The state that each output simply is, or −1."""
        states, _, outputs = self.signals.labels
        if isinstance(self.outputs, Untraced):
            return frozen(np.full(len(outputs), -1))
        registers = np.array(self.outputs.results, dtype=np.intp)
        return frozen(np.where(registers < len(states), registers, -1))

    @property
    def outputs_state(self) -> bool:
        """Whether y is x."""
        return np.array_equal(self.state_read, np.arange(len(self.signals.labels.states)))

    def points(self, free: Array, c: Array | float, u: Array | float, t: Array | float) -> Array:
        """Return points along a last axis. `free` has the states, and then the unknown inputs."""
        points = np.empty((*free.shape[:-1], self.update.arguments))
        first_input = free.shape[-1] + len(self.radii)
        points[..., : free.shape[-1]] = free
        points[..., free.shape[-1] : first_input] = c
        points[..., first_input:-1] = u
        points[..., -1] = t
        return points

    @property
    def start(self) -> Array:
        """The point of the initial state, with nominal params and no input."""
        signals = self.signals
        free = np.zeros(len(signals.labels.states) + len(signals.unknown))
        return self.points(free if signals.start is None else signals.start, 0.0, 0.0, 0.0)

    @cached_property
    def tangent(self) -> LinearPlant:
        """The linearisation at the `start`."""
        return self.tangent_at(self.start)

    def tangent_at(self, point: Array) -> LinearPlant:
        """Return the linearisation of the functions at a point, in their own timebase."""
        signals = self.signals
        n = len(signals.labels.states)
        free = n + len(signals.unknown)
        columns = np.arange(n + len(signals.labels.inputs))
        columns[n + signals.unknown] = np.arange(n, free)
        columns[n + signals.known] = free + len(self.radii) + np.arange(len(signals.known))
        AB = jacobian_at(self.update, point, n)[:, columns]
        CD = jacobian_at(self.outputs, point, len(signals.labels.outputs))[:, columns]
        dt = 0 if self.is_sampled else self.dt
        plants = PlantSet(AB, dt, (), np.zeros((0, *AB.shape)), (0.0, 0.0), np.zeros_like(AB))
        return LinearPlant(plants, CD[:, :n].copy(), CD[:, n:].copy())

    def system(self, c: Array) -> ct.NonlinearIOSystem:
        """Return the plant at the coefficients `c`, in the timebase in which it was stated."""
        states, inputs, outputs = self.signals.labels
        given = (c, self.signals.unknown, self.signals.known)
        return ct.nlsys(
            partial(_as_stated, self.update, *given),
            partial(_as_stated, self.outputs, *given),
            states=len(states),
            inputs=list(inputs),
            outputs=list(outputs),
            dt=0 if self.is_sampled else self.dt,
        )

    def free_update(self) -> Trace | Untraced:
        """Return the update of the states, and then of the unknown inputs, which are held."""
        update = self.update
        n = len(self.signals.labels.states)
        held = range(n, n + len(self.signals.unknown))
        if isinstance(update, Untraced):
            kept = 0.0 if self.is_sampled else 1.0
            return update._replace(function=lambda z: np.r_[update.function(z), kept * z[held]])
        if not self.is_sampled:
            return replace(update, results=(*update.results, *held))
        zero = ("subtract", update.arguments - 1, update.arguments - 1)
        results = (*update.results, *[update.size] * len(held))
        return replace(update, code=(*update.code, zero), results=results)

    def free_intensity(self, moving: NDArray[np.bool_] | bool = True) -> Array:
        """Return the intensity of the noise on the states and on the `moving` unknown inputs."""
        n = len(self.signals.labels.states)
        intensity = np.diag(np.r_[np.zeros(n), self.signals.walk * moving])
        if self.intensity is not None:
            intensity[:n, :n] = self.intensity
        return intensity

    def sample_at(self, time: Array) -> int:
        """Return the number that nodes give to the first sample of a run at these times."""
        if not self.uses_time:
            return 0
        t = time[0]
        if self.dt is True and len(time) > 1 and not np.isclose(time[1] - t, 1):
            raise ValueError(
                "the plant depends on t and has dt=True, so nodes take t as their sample's number, "
                f"but timepts are {time[1] - t:g} apart; give the plant that dt"
            )
        sample = round(t / self.dt)
        if sample < 0 or abs(t / self.dt - sample) > 1e-3:  # more than any rounding of timepts
            raise ValueError(
                f"the plant depends on t, which nodes take as their sample's number times dt, but "
                f"the run starts at t = {t:g}; start it at 0, or a whole number of samples later"
            )
        return sample

    def sampled(self, dt: float, intensity: Array | None) -> NonlinearPlant:
        """Return this continuous plant, to be integrated over `dt` with its inputs held."""
        n = len(self.signals.labels.states)
        fastest = abs(np.linalg.eigvals(self.tangent.plants.nominal[:, :n])).max()
        if fastest * dt > STIFFEST:
            raise ValueError(
                f"the plant is too stiff to sample at dt={dt:g}: at its initial state it has a "
                f"time constant of {1 / fastest:.2g}, and the least is dt / {STIFFEST:g}; replace "
                "that mode by its steady state, or sample faster"
            )
        return replace(self, dt=dt, is_sampled=True, intensity=intensity)


def _as_stated(
    function: Any, c: Array, unknown: Any, known: Any, t: float, x: Array, u: Any, params: Any
) -> Array:
    """Call a function of the point with python-control's arguments."""
    u = np.asarray(u, float)
    return function(np.concatenate([x, u[unknown], c, u[known], [t]]))


def is_nonlinear_system(system: Any) -> bool:
    """Say whether `system` is a python-control system that is given by its functions."""
    return isinstance(system, ct.NonlinearIOSystem) and not isinstance(system, ct.StateSpace)


def sized(system: ct.NonlinearIOSystem) -> ct.NonlinearIOSystem:
    """Return a copy of `system` that knows the numbers of its signals."""
    system = copy.copy(system)
    if system.ninputs is None:
        system.set_inputs(0)
    if system.noutputs is None and system.outfcn is None:
        system.set_outputs(system.nstates)
    if not system.nstates or system.noutputs is None:
        missing = "outputs" if system.nstates else "states"
        raise ValueError(
            f"the plant does not say what its {missing} are; give control.nlsys {missing}=, as "
            "their names or their number"
        )
    return system


def read_nonlinear(
    system: ct.NonlinearIOSystem, dt: Any, uncertainty: Any, signals: Signals
) -> NonlinearPlant:
    """Trace a `sized` system. Warn if it cannot be traced."""
    if None not in (dt, system.dt) and dt != system.dt:
        raise ValueError(
            f"dt comes from the plant, which has dt={system.dt}; leave it out, and use "
            ".sample(dt) on the model of a continuous plant"
        )
    require_start(signals)
    radii = _radii(uncertainty, system.params)
    update, outputs = trace_system(
        system, radii, signals.unknown.tolist(), signals.start, signals.stated_limits
    )
    coefficients = {
        name + str(list(index)).replace(" ", "") * bool(index): float(radius[index])
        for name, radius in radii.items()
        for index in np.ndindex(radius.shape)
    }
    dt = timebase(dt if system.dt is None else system.dt)
    plant = NonlinearPlant(update, outputs, coefficients, signals, dt)
    _try_untraced(plant, signals.labels)
    if plant.untraced:
        remembers = any(MEMORY in reason for reason in plant.untraced) or not _repeats(plant)
        warnings.warn(
            f"the plant cannot be traced ({'; '.join(dict.fromkeys(plant.untraced))}), so it runs "
            "uncompiled, thousands of times more slowly, and its nodes cannot be saved; "
            + (MEMORY_REMEDY if remembers else TRACE_REMEDY),
            stacklevel=3,
        )
    return plant


def require_start(signals: Signals) -> None:
    """Refuse signals without a finite deviation for each state."""
    states = signals.labels.states
    std = np.full(len(states), np.inf) if signals.start_std is None else signals.start_std
    if unstated := [name for k, name in enumerate(states) if std[k] == np.inf]:
        raise ValueError(
            f"a nonlinear model needs initial_std, since it is linearised about its estimate, but "
            f"there is none for {listing(unstated)}; say how far each state may be from "
            "initial_state, such as the size of the room, or π for an unknown heading"
        )


def _radii(uncertainty: Any, params: Mapping[str, Any]) -> dict[str, Array]:
    """Check `uncertainty`, and return each radius in the shape of its param."""
    if not isinstance(uncertainty, Mapping | None):
        raise TypeError(
            f"uncertainty must be a dict, not {type(uncertainty).__name__}; say how far each "
            "param may be from its value, as in {'mass': 300}"
        )
    radii = {}
    for name, given in (uncertainty or {}).items():
        if name not in params:
            known = f"choose from {listing(list(params))}, or " if params else ""
            raise ValueError(
                f"uncertainty names {name!r}, which is not among the plant's params; {known}give "
                "it a value with control.nlsys(..., params=)"
            )
        shape = real_array(f"params[{name!r}]", params[name]).shape
        radius = real_array(f"uncertainty[{name!r}]", given)
        shaped(f"uncertainty[{name!r}]", radius, (), shape, meaning="a radius about the param")
        if (radius < 0).any():
            raise ValueError(f"uncertainty[{name!r}] is a radius, so it cannot be negative")
        radii[name] = np.broadcast_to(radius, shape)
    return radii


@np.errstate(all="ignore")
def _repeats(plant: NonlinearPlant) -> bool:
    """Say whether each function gives the same result at the start, whatever came before."""
    for function in (plant.update, plant.outputs):
        try:
            first, _, again = (function(plant.start + shift) for shift in (0, 1e-3, 0))
        except Exception:  # the second point is outside its domain
            continue
        if not np.allclose(first, again, rtol=1e-6, atol=0, equal_nan=True):
            return False
    return True


def _try_untraced(plant: NonlinearPlant, labels: Labels) -> None:
    """Refuse a function that was not traced because it does not work."""
    parts = (("update", plant.update, labels.states), ("output", plant.outputs, labels.outputs))
    for kind, function, names in parts:
        if not isinstance(function, Untraced):
            continue
        try:
            with np.errstate(all="ignore"):
                count = len(function.function(plant.start))
        except Exception as error:
            raise ValueError(
                f"the plant's {kind} function fails at initial_state ({type(error).__name__}: "
                f"{error}); mend it, or give an initial_state within its domain"
            ) from error
        if count != len(names):
            raise ValueError(
                f"the plant's {kind} function returns {count} values, but must return "
                f"{len(names)}: one for each of {listing(names)}"
            )
