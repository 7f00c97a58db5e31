"""The model of the source: equations, signals and process noise.

`SourceModel.__init__` reads the equations, which `linear` or `nonlinear` holds, and the `signals`,
which do not depend on their kind. `assemble_model` makes a model from those parts, and the
functions named ``…_of`` give them to the rest of the package.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..._checks import Array, count, positive
from .attributes import common_attributes, linear_attributes
from .linear import LinearPlant, read_linear, timebase
from .nonlinear import LINEARISE, NonlinearPlant, is_nonlinear_system, read_nonlinear, sized
from .plants import PlantSet
from .signals import Labels, Signals, stated_signals
from .uncertainty import read_process_noise, stated


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SourceModel:
    """A nominal model of the source ``x⁺ = A0 x + B0 u + d``, and how wrong it may be.

    ``x⁺`` is the derivative in continuous time and the next sample in discrete time. For
    `KalmanLaw` the source may also be nonlinear, ``x⁺ = f(t, x, u, params) + d``.

    Parameters
    ----------
    A : array_like, shape (n, n), or python-control system
        Nominal state matrix, or a system, which also gives `B`, `dt`, the outputs
        ``y = C x + D u`` and the signals' names. Without a system, the outputs are the states.
        A `control.NonlinearIOSystem` gives its two functions, and needs `initial_std`.
    B : array_like, shape (n, p), optional
        Nominal input matrix. Leave it out for a source without inputs.
    a_bound, b_bound : float or array_like, optional
        A number bounds the spectral norm of ``A0 - A`` or ``B0 - B``. An array bounds each entry,
        and makes a coefficient, named like ``"A[1,0]"``, of each that is not zero. A bound that
        is left out is infinite.
    dt : float, optional
        Sample time; 0, the default, is continuous time, and True an unspecified sample time.
    uncertainty : dict, optional
        In place of the bounds, ``{name: dA}`` or ``{name: (dA, dB)}`` for each coefficient:
        ``A0 = A + Σ c_k dA_k`` and ``B0 = B + Σ c_k dB_k``, with every c_k between -1 and 1.
        ``{}`` is an exact model. For a nonlinear plant, ``{name: radius}``: that param is its
        value in ``params`` plus c times the radius.
    process_noise : array_like, shape (n, n), or dict, optional
        The covariance of d in discrete time, and its intensity in continuous time. A number, a
        vector or ``{state: variance}`` is the diagonal.
    unknown_inputs : dict, optional
        ``{input: variance}`` for inputs that nobody knows. Each is estimated as a random walk,
        whose variance is in the units of `process_noise`. u is the other inputs, in order.
    angles : list of str, optional
        The states and outputs that wrap at 2π.
    initial_state, initial_std : float, array_like of shape (n,), or dict, optional
        The mean and the standard deviation of the first state. A dict may also name unknown
        inputs. What it leaves out has a mean of zero, and a deviation that is not known.
    input_noise : float, array_like of shape (p,), or dict, optional
        The variance of white noise that adds to each known input before it drives the states, in
        the units of `process_noise`. Outputs with feedthrough take u without it.
    state_limits : dict, optional
        ``{state: (low, high)}``, with None for no limit. Estimates stay within these.

    Attributes
    ----------
    A, B, C, D : ndarray
        The nominal matrices. `B` and `D` have a column for each entry of u. A nonlinear model has
        no matrices, and no bounds on them.
    unknown_inputs : mapping
        Their variances by name, in the order of the plant's inputs, which results follow.
    a_bound, b_bound : float
        Spectral bounds that cover the whole set, however it was given.
    uncertainty : mapping or None
        The pair (dA, dB) of each coefficient, in order; None if both bounds were numbers. For a
        nonlinear model, each one's radius.

    Examples
    --------
    >>> model = SourceModel([[0, 1], [-1, -0.5]], [[0], [1]], a_bound=0.55, b_bound=0.5)
    >>> model.nstates, model.ninputs, model.dt
    (2, 1, 0)
    >>> model = SourceModel([[0, 1], [-4, -1]], uncertainty={"spring": [[0, 0], [-0.8, 0]]})
    >>> list(model.uncertainty), model.a_bound
    (['spring'], 0.8)
    """

    A: Array
    B: Array
    a_bound: float
    b_bound: float
    dt: float
    uncertainty: Mapping[str, Any] | None
    process_noise: Array | None
    unknown_inputs: Mapping[str, float]
    angles: tuple[str, ...]
    initial_state: Array | None
    initial_std: Array | None
    input_noise: Mapping[str, float]
    state_limits: Mapping[str, tuple[float | None, float | None]]

    if TYPE_CHECKING:  # no arguments of the constructor, so no fields of the dataclass
        C: Array
        D: Array
        _equations: LinearPlant | NonlinearPlant  # with all the plant's inputs
        _signals: Signals
        _plants: PlantSet  # with u alone
        _continuous: SourceModel | None  # the model that was sampled
    else:

        def __getattr__(self, name: str) -> Any:
            if name in ("A", "B", "C", "D", "a_bound", "b_bound") and "dt" in vars(self):
                raise AttributeError(f"a nonlinear model has no {name}; {LINEARISE}")
            return object.__getattribute__(self, name)

    def __init__(
        self,
        A: ArrayLike | ct.NonlinearIOSystem | ct.TransferFunction,
        B: ArrayLike | None = None,
        a_bound: ArrayLike | None = None,
        b_bound: ArrayLike | None = None,
        dt: float | None = None,
        *,
        uncertainty: Mapping[str, Any] | None = None,
        process_noise: ArrayLike | Mapping[str, float] | None = None,
        unknown_inputs: Mapping[str, float] | None = None,
        angles: Sequence[str] | None = None,
        initial_state: ArrayLike | Mapping[str, float] | None = None,
        initial_std: ArrayLike | Mapping[str, float] | None = None,
        input_noise: ArrayLike | Mapping[str, float] | None = None,
        state_limits: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        options = (unknown_inputs, angles, initial_state, initial_std, input_noise, state_limits)
        if is_nonlinear_system(A):
            if not (B is None and a_bound is None and b_bound is None):
                raise ValueError(
                    "B, a_bound and b_bound are for matrices, but the plant is nonlinear; leave "
                    "them out, and name its uncertain params, as in uncertainty={'mass': 300}"
                )
            system = sized(A)
            labels = Labels.of(system)
            signals = stated_signals(labels, *options)
            Q = read_process_noise(process_noise, labels.states)
            plant = read_nonlinear(system, dt, uncertainty, signals)
            vars(self).update(vars(assemble_model(plant, signals, Q)))
            return
        (A, B, C, D), dt, labels = read_linear(A, B, dt)
        signals = stated_signals(labels, *options)
        Q = read_process_noise(process_noise, labels.states)
        known = np.isin(np.arange(len(labels.inputs)), signals.known)
        names, directions, ball = stated(len(A), known, a_bound, b_bound, uncertainty)
        nominal = np.hstack([A, B])
        plants = PlantSet(nominal, dt, names, directions, ball, np.zeros_like(nominal))
        vars(self).update(vars(assemble_model(LinearPlant(plants, C, D), signals, Q)))

    @classmethod
    def unknown(cls, nstates: int, ninputs: int = 0, dt: float = 1) -> SourceModel:
        """Return the model of a source of which only the dimensions are known.

        Its nominal state stays where it is, so nodes start by relaying the last reading.

        Examples
        --------
        >>> SourceModel.unknown(1, 1)
        SourceModel(A=array([[1.]]), B=array([[0.]]), a_bound=inf, b_bound=inf, dt=1)
        """
        n = count("nstates", nstates)
        p = count("ninputs", ninputs, 0)
        return cls(np.eye(n) * bool(timebase(dt)), np.zeros((n, p)), dt=dt)

    @property
    def nstates(self) -> int:
        """The number of states, n."""
        return len(self._signals.labels.states)

    @property
    def ninputs(self) -> int:
        """The number of known inputs, p."""
        return len(self._signals.labels.inputs) - len(self._signals.unknown)

    @property
    def noutputs(self) -> int:
        """The number of outputs."""
        return len(self._signals.labels.outputs)

    @property
    def state_labels(self) -> list[str]:
        """The names of the states."""
        return list(self._signals.labels.states)

    @property
    def input_labels(self) -> list[str]:
        """The names of the known inputs."""
        return [self._signals.labels.inputs[j] for j in self._signals.known]

    @property
    def output_labels(self) -> list[str]:
        """The names of the outputs."""
        return list(self._signals.labels.outputs)

    def sample(
        self, dt: float, *, process_noise: ArrayLike | Mapping[str, float] | None = None
    ) -> SourceModel:
        """Return the zero-order-hold equivalent, with bounds that cover every admissible source.

        The coefficients keep their names and meaning. Each one's (dA, dB) becomes the derivative
        of the sampled matrices, and the bounds also cover what is not linear in the coefficients.
        `process_noise` becomes the covariance that the nominal model gathers in one sample, and
        `unknown_inputs` the variances per sample. `input_noise` becomes the variance of that
        noise's mean over a sample. All else is kept.

        A nonlinear plant is integrated over each sample, and so is the noise that it gathers. Its
        `process_noise` then shows that covariance at the initial state.

        Parameters
        ----------
        dt : float
            Sample time.
        process_noise : array_like, shape (n, n), or dict, optional
            The covariance a sample, where that is known rather than an intensity.

        Warns
        -----
        UserWarning
            If finite bounds become so wide that they say nothing of the next sample.

        Examples
        --------
        >>> round(SourceModel(-1, 1, a_bound=0.5, b_bound=0).sample(0.1).a_bound, 4)
        0.0464
        """
        model = sampled_model(self, dt, process_noise)
        if not nonlinear_of(self) and self.a_bound < math.inf and model._plants.is_vacuous:
            remedy = "narrow the uncertainty"
            if self._plants.ball[0]:
                remedy = (
                    "a spectral a_bound lets every entry move, so say which are uncertain, with "
                    "uncertainty= or an array as a_bound"
                )
            warnings.warn(
                f"sampled at dt={dt:g}, a_bound becomes {model.a_bound:.3g}, which is vacuous: "
                f"the change may exceed the matrix itself; {remedy}, or sample faster",
                stacklevel=2,
            )
        return model

    def __getstate__(self) -> dict[str, Any]:
        return {
            "equations": self._equations,
            "signals": self._signals,
            "Q": self.process_noise,
            "continuous": self._continuous,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "equations" in state:
            vars(self).update(vars(assemble_model(**state)))
        elif "plants" not in state:  # the earliest pickles hold only the two spectral bounds
            SourceModel.__init__(self, **state)
        elif state["continuous"] is not None:
            vars(self).update(vars(sampled_model(state["continuous"], state["dt"], state["Q"])))
        else:
            names, directions, (a, b) = state["plants"]
            bare = SourceModel(state["A"], state["B"], a, b, state["dt"], process_noise=state["Q"])
            plant = equations_of(bare)
            plant = replace(plant, plants=replace(plant.plants, names=names, directions=directions))
            vars(self).update(vars(assemble_model(plant, bare._signals, bare.process_noise)))

    def __repr__(self) -> str:
        names = ["A", "B", "C", "D", "a_bound", "b_bound", "dt"]
        if self._equations.outputs_state:
            del names[2:4]
        if nonlinear_of(self):
            names = ["state_labels", "input_labels", "output_labels", "dt"]
        shown = {name: getattr(self, name) for name in names}
        optional = {
            "uncertainty": None if self.uncertainty is None else dict(self.uncertainty),
            "process_noise": self.process_noise,
            "unknown_inputs": dict(self.unknown_inputs) or None,
            "angles": self.angles or None,
            "initial_state": self.initial_state,
            "initial_std": self.initial_std,
            "input_noise": dict(self.input_noise) or None,
            "state_limits": dict(self.state_limits) or None,
        }
        shown |= {name: value for name, value in optional.items() if value is not None}
        return f"SourceModel({', '.join(f'{name}={value!r}' for name, value in shown.items())})"


def plants_of(model: SourceModel) -> PlantSet:
    """Return the set of plants that `model` admits, with the known inputs alone."""
    require_linear(model, "this")
    return model._plants


def equations_of(model: SourceModel) -> LinearPlant:
    """Return the equations of a linear `model`, with all the plant's inputs."""
    require_linear(model, "this")
    assert isinstance(model._equations, LinearPlant)
    return model._equations


def nonlinear_of(model: SourceModel) -> NonlinearPlant | None:
    """Return the equations of `model` if it is nonlinear."""
    return model._equations if isinstance(model._equations, NonlinearPlant) else None


def require_linear(model: SourceModel, user: str) -> None:
    """Refuse a nonlinear model, in the name of its `user`."""
    if nonlinear_of(model):
        raise ValueError(f"{user} needs a linear model, but the model is nonlinear; {LINEARISE}")


def outputs_state(model: SourceModel) -> bool:
    """Say whether the model's outputs are its states."""
    return model._equations.outputs_state


def linearised(model: SourceModel, point: Array | None = None) -> SourceModel:
    """Return a linear model as it is, and else its linearisation at a point, or at its start."""
    if (plant := nonlinear_of(model)) is None:
        return model
    if model._continuous is not None:
        stated = model.process_noise if plant.intensity is None else None  # else it is gathered
        return sampled_model(linearised(model._continuous, point), model.dt, stated)
    tangent = plant.tangent if point is None else plant.tangent_at(point)
    return assemble_model(tangent, model._signals, model.process_noise)


def signals_of(model: SourceModel) -> Signals:
    """Return what `model` says of its signals."""
    return model._signals


def continuous_of(model: SourceModel) -> SourceModel | None:
    """Return the model that was sampled to give `model`, if there is one."""
    return model._continuous


def assemble_model(
    equations: LinearPlant | NonlinearPlant,
    signals: Signals,
    Q: Array | None,
    continuous: SourceModel | None = None,
) -> SourceModel:
    """Build a model from checked parts."""
    model = object.__new__(SourceModel)
    vars(model).update(common_attributes(signals, Q))
    vars(model).update(_equations=equations, _signals=signals, _continuous=continuous)
    if isinstance(equations, LinearPlant):
        plants = equations.plants.with_inputs(signals.known)
        vars(model).update(linear_attributes(equations, plants, signals), _plants=plants)
    else:
        vars(model).update(dt=equations.dt, uncertainty=MappingProxyType(equations.radii))
    return model


def sampled_model(model: SourceModel, dt: float, noise: Any = None) -> SourceModel:
    """Do the work of `SourceModel.sample`, without its warning."""
    if model.dt:
        raise ValueError(f"the model is already discrete (dt={model.dt}); use it as it is")
    positive("dt", dt)
    Q = read_process_noise(noise, model.state_labels)
    intensity = model.process_noise if Q is None else None
    linear = equations_of(linearised(model))
    plant = nonlinear_of(model)
    equations = plant.sampled(timebase(dt), intensity) if plant else linear.sampled(timebase(dt))
    if intensity is not None:
        Q = linear.gathered_noise(intensity, dt)
    signals = replace(model._signals, walk=model._signals.walk * dt)
    if signals.input_noise is not None:
        signals = replace(signals, input_noise=signals.input_noise / dt)
    return assemble_model(equations, signals, Q, model)
