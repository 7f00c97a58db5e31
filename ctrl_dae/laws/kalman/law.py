"""The law for a physical model, and noisy sensors that each see part of the state."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array, count, positive
from ...description.augmented import sensor_errors
from ...description.model import nonlinear_of
from ...engine.equations import Equations
from ..base import Law, Setting, reported
from .build import VAGUE, build_kernels
from .facts import facts_of_node
from .fusion import epoch_of
from .inheritance import model_coefficients
from .layout import DATED, GUESS, Message, Private
from .limits import MAX_CHANNELS, check_limits
from .outputs import output_deviations, output_values
from .predict import start_root
from .survey import survey

#: The most samples that a message may be late. It bounds a step's time, and the log of inputs.
MAX_AGE = 10_000


@dataclass(frozen=True)
class KalmanLaw(Law):
    """A Kalman filter at every node, which fuses its neighbours' beliefs and learns the model.

    Each node holds an estimate of the state and of the model's coefficients, with a covariance. It
    filters the readings of its nearest channels, which its neighbours pass on, and fuses their
    beliefs by covariance intersection for what lies beyond. It needs discrete time, and a model
    whose uncertainty is stated. The model may be nonlinear.

    The reported covariance bounds that of the true error, on any graph and under any loss and
    delay, if the conditions on the manual's page of Kalman guarantees hold. The model must be exact
    and linear, with no biases. The noises and `initial_std` must be as declared, and the sensors
    independent. Every node must know the inputs, and `gate` must be None. Otherwise the covariance
    is only an estimate.

    Parameters
    ----------
    drift : float
        How far a coefficient, which ranges from -1 to 1, may wander in one sample, as a standard
        deviation. A sudden change is detected whatever this is.
    gate : float or None
        A reading that is more than so many standard deviations from its prediction, or from the
        other sensors, is left out. If only the model disagrees with the readings, they are used
        again within a few samples. None turns fault detection off.
    max_age : int
        How many samples late a message may be.
    channels : int
        How many channels each node filters and passes on. With 0 it only fuses beliefs, which is
        faster, sends less, and is less accurate.

    Examples
    --------
    The second node has no sensor, so it knows the state a sample later than the first:

    >>> import ctrl_dae as dae
    >>> model = dae.SourceModel(1, dt=1, uncertainty={}, process_noise=1)
    >>> net = dae.ObserverNetwork(dae.path_graph(2), model, sensors=dae.Sensor(1, noise=2))
    >>> response = dae.network_response(net, np.arange(30), measurements=np.ones((1, 30)))
    >>> response.std[:, 0, -1] ** 2
    array([2., 3.])
    """

    drift: float = 1e-6
    gate: float | None = 5.0
    max_age: int = 16
    channels: int = 32

    infers_states = True
    passes_inputs = True
    always_recorded = ("estimates", "std")

    def __post_init__(self) -> None:
        vars(self).update(
            drift=positive("drift", self.drift, zero=True),
            gate=None if self.gate is None else positive("gate", self.gate),
            max_age=count("max_age", self.max_age),
            channels=count("channels", self.channels, 0),
        )
        if self.drift > 1:
            raise ValueError(
                f"drift={self.drift:g} exceeds a coefficient's whole range in one sample; "
                "for a change by Δ over N samples, give about Δ / sqrt(N)"
            )
        if self.gate is not None and not 2 <= self.gate <= 1e100:
            raise ValueError(
                f"gate={self.gate:g} is in standard deviations, and must be from 2 to 1e100; "
                "pass None to reject nothing"
            )
        if self.max_age > MAX_AGE:
            raise ValueError(f"max_age must be at most {MAX_AGE}; sample more slowly")
        if self.channels > MAX_CHANNELS:
            raise ValueError(
                f"channels must be at most {MAX_CHANNELS}, not {self.channels}; fusion brings in "
                "what the others show"
            )

    def check(self, setting: Setting) -> None:
        super().check(setting)
        check_limits(setting)

    def survey(self, setting: Setting) -> dict[str, Any]:
        return survey(setting, self.channels)

    def localise(self, facts: Mapping[str, Array]) -> Mapping[str, Array]:
        return facts_of_node(facts)

    def equations(self, setting: Setting) -> Equations:
        kernels, size = build_kernels(setting, self.drift, self.gate or math.inf, self.max_age)
        scratch = 8 * size.slots * (size.estimated + size.slots)
        plant = nonlinear_of(setting.model)
        if plant:  # for the interpreter, the outputs' Jacobians, and the integrator's stages
            width = size.estimated + size.inputs + 2
            scratch += 4 * plant.registers + width * (8 * setting.model.noutputs + 40 * size.free)
        compilable = not (plant and plant.untraced)
        return Equations(
            kernels,
            size,
            Message,
            Private,
            max_age=self.max_age,
            scratch=scratch,
            compilable=compilable,
        )

    def start(self, setting: Setting, estimates: Array, theta: Array) -> dict[str, Any]:
        model = setting.equations.kernels.model
        return {
            "estimates": estimates,
            "appended": model.start[None, setting.model.nstates :],
            "coefficients": _nearest_coefficients(setting, theta),
            "root": _root(setting, model.start_std)[None],
            "epoch": np.full((1, 1), model.start_epoch),
        }

    def plausible(self, setting: Setting, message: Mapping[str, Array]) -> bool:
        sample = message["sample"][0]
        rows = message["root"].tolist()
        triangular = all(row[j] > 1e-150 and not any(row[j + 1 :]) for j, row in enumerate(rows))
        stamps = [0, *message["stamps"].tolist(), *message["input_stamps"].tolist()]
        return triangular and max(stamps) <= sample and message["epoch"][0] <= epoch_of(sample)

    def resume(self, setting: Setting, row: Mapping[str, Array]) -> None:
        size = setting.equations.size
        guess = setting.equations.kernels.model.guess_std
        row["root"][:, : size.states] = _root(setting, guess)[:, : size.states]
        for name in DATED:
            row[name][...] = 0

    def coefficient_names(self, setting: Setting) -> tuple[str, ...]:
        assert setting.graph is not None
        biases = sensor_errors(setting.graph, setting.sensing).biases
        return (*model_coefficients(setting.model), *biases.names)

    @reported
    def std(self, setting: Setting, epoch: Array, deviation: Array) -> Array:
        """The standard deviation of each state's error."""
        unset = deviation[..., 0] == 0
        if not unset.any():
            return deviation
        model = setting.equations.kernels.model
        initial = np.where(epoch[unset] == GUESS, VAGUE * model.guess_std, model.start_std)
        std = deviation.copy(order="K")
        std[unset] = initial[..., : setting.model.nstates]
        return std

    @reported
    def covariances(self, setting: Setting, root: Array, epoch: Array) -> Array:
        """The covariance of the state's error."""
        states = _reported_root(setting, root, epoch)[..., : setting.model.nstates]
        return states.mT @ states

    @reported
    def filtered(self, setting: Setting, posterior: Array) -> Array:
        """The estimate after the node's own reading of the sample."""
        return posterior

    @reported
    def unknown_inputs(self, setting: Setting, appended: Array) -> Array:
        """The estimates of the inputs that nobody knows."""
        size = setting.equations.size
        return appended[..., : size.free - size.n]

    @reported
    def unknown_input_std(self, setting: Setting, root: Array, epoch: Array) -> Array:
        """The standard deviation of their errors."""
        size = setting.equations.size
        return np.linalg.norm(
            _reported_root(setting, root, epoch)[..., size.n : size.free], axis=-2
        )

    @reported
    def outputs(
        self,
        setting: Setting,
        xhat: Array,
        appended: Array,
        c: Array,
        applied: Array,
        sample: Array,
    ) -> Array:
        """The plant's outputs at the estimate."""
        free = np.concatenate([xhat, self.unknown_inputs(setting, appended)], axis=-1)
        return output_values(setting, free, c, applied, sample)

    @reported
    def output_std(
        self,
        setting: Setting,
        xhat: Array,
        appended: Array,
        c: Array,
        applied: Array,
        sample: Array,
        root: Array,
        epoch: Array,
        applied_variance: Array,
    ) -> Array:
        """The standard deviation of their errors."""
        free = np.concatenate([xhat, self.unknown_inputs(setting, appended)], axis=-1)
        root = _reported_root(setting, root, epoch)
        return output_deviations(setting, free, c, applied, sample, root, applied_variance)

    @reported
    def coefficients(self, setting: Setting, c: Array) -> Array:
        """The model's coefficients, and then the sensors' biases."""
        return c

    @reported
    def parameters(self, setting: Setting, c: Array) -> Array:
        """``[Â B̂]`` at those coefficients."""
        return _matrices(setting, c)

    @reported
    def rejected(self, setting: Setting, rejected: Array) -> Array:
        """The number of readings left out so far, over all the node's channels."""
        return rejected.sum(axis=-1).astype(int)

    @reported
    def set_aside(self, setting: Setting, aside: Array) -> NDArray[np.bool_]:
        """Whether the other sensors contradict each of the node's channels."""
        return aside > 0

    @reported
    def innovations(
        self,
        setting: Setting,
        accepted: Array,
        rejected: Array,
        power: Array,
        slow_power: Array,
        spans: Array,
        rejected_aside: Array,
        repeated: Array,
        least_step: Array,
        total: Array,
        lagged: Array,
        support: Array,
        slow_support: Array,
    ) -> Array:
        """Each channel's `consistency.Sums`, shape (…, r, 13)."""
        noises = [accepted, rejected, power, slow_power, spans]
        faults = [rejected_aside, repeated, least_step, total, lagged, support, slow_support]
        return np.stack([*noises, *faults, np.full_like(power, self.channels)], axis=-1)


def _root(setting: Setting, std: Array) -> Array:
    root = np.empty(setting.equations.row.shapes["root"])
    start_root(std, root)
    return root


def _reported_root(setting: Setting, root: Array, epoch: Array) -> Array:
    """Return the root, but a vague one for a default prior, which promises nothing untested."""
    vague = VAGUE * _root(setting, setting.equations.kernels.model.guess_std)
    return np.where(epoch[..., None] == GUESS, vague, root)


def _matrices(setting: Setting, c: Array) -> Array:
    """Return ``[A(c) B(c)]`` without the appended states."""
    size = setting.equations.size
    matrices = setting.equations.kernels.model.transition.linear.matrices(c, size.states)
    return np.delete(matrices[..., : size.n, :], np.s_[size.n : size.states], axis=-1)


def _nearest_coefficients(setting: Setting, theta: Array) -> Array:
    """Return the c that best give changes θ to ``[A B]``, with each entry in units of its range."""
    k = setting.equations.size.coefficients
    if not (k and theta.any()):
        return np.zeros((len(theta), k))
    slopes = (_matrices(setting, np.eye(k)) - _matrices(setting, -np.eye(k))).reshape(k, -1) / 2
    reach = np.where(slopes.any(axis=0), abs(slopes).sum(axis=0), np.inf)
    c = np.linalg.lstsq((slopes / reach).T, (theta.reshape(len(theta), -1) / reach).T)[0].T
    return np.clip(c, -1, 1)
