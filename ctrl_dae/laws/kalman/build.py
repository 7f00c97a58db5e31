"""Build the kernels and their `Size` from the model and the network's `facts`."""

from collections.abc import Mapping

import numpy as np

from ..._checks import Array
from ..._matrices import covariance_root
from ...description.augmented import append_states
from ...description.model import SourceModel, angle_states, linearised, nonlinear_of, signals_of
from ...engine.kernels import length, padded
from ...engine.tracing import runnable
from ..base import Setting
from .dynamics import CAUTION, padded_rows, polynomial
from .facts import Index, checked_facts
from .gate.assimilate import Filter
from .layout import GUESS, INFORMED, Belief, Size
from .local import ChannelTable, Model
from .nonlinear import Nonlinear
from .prior import SMALLEST, input_reach, input_scale
from .step import KalmanKernels
from .transition import Transition

#: A state of which nothing is known has this many times the deviation of its prior. That leaves
#: seven of a float's digits for what is known beside it.
VAGUE = 1e9


def build_kernels(
    setting: Setting, drift: float, gate: float, max_age: int
) -> tuple[KalmanKernels, Size]:
    """Return the kernels with all that they know beforehand, and the dimensions of their fields."""
    facts = checked_facts(setting)
    plant = append_states(linearised(setting.model), facts["wanders"])
    n = setting.model.nstates
    x = plant.nstates
    nonlinear = nonlinear_of(setting.model)
    linear, coefficients = polynomial(plant)
    k = (len(nonlinear.radii) if nonlinear else coefficients) + len(facts["biases"])
    model = _model(plant, Transition(linear), facts["guess_std"], x + k, drift)
    if (limits := signals_of(setting.model).limits) is not None:
        model = model._replace(limits=limits.copy())
    if nonlinear:
        model = _with_functions(model, setting.model, plant, x + k)
    horizon = int(facts["horizon"])
    size = Size(
        n=n,
        appended=x - n,
        coefficients=k,
        biases=len(facts["biases"]),
        states=x,
        estimated=x + k,
        free=x - len(facts["wanders"]),
        inputs=plant.ninputs,
        terms=len(model.transition.linear.terms),
        correlated=len(model.G),
        channels=int(np.diff(setting.sensing.channels).max()),
        band=facts["channel_noise"].shape[1],
        passed=int(facts["passed"]),
        slots=facts["node_slots"].shape[1],
        horizon=horizon,
        past=max(horizon, max_age + 1),
    )
    kernels = KalmanKernels(
        model,
        _channel_table(setting.model, facts, size),
        gate,
        rows=facts["node_slots"].astype(np.int32),
        own_slot=facts["node_first"].astype(np.int32),
        filters=facts["node_filters"] > 0,
        knows=facts["node_knows"] > 0,
    )
    return kernels, completed(size)


def completed(size: Size) -> Size:
    """Return `size` with the dimensions that follow from the others."""
    return size._replace(
        padded_slots=padded(size.slots), belief=length(Belief, size), filter=length(Filter, size)
    )


def _model(plant: SourceModel, transition: Transition, guess: Array, d: int, drift: float) -> Model:
    """Describe a linear `plant` that has the appended states, with the default prior `guess`."""
    Q = np.zeros_like(plant.A) if plant.process_noise is None else plant.process_noise
    noise, G = split_noise(Q)
    signals = signals_of(plant)
    given = signals.start_std
    std = guess if given is None else np.where(np.isfinite(given), given, guess)
    scales = np.minimum(np.maximum(guess, std), 1 / SMALLEST)
    return Model(
        transition=transition,
        caution=CAUTION,
        noise=noise,
        G=padded_rows(G, d),
        drift=drift**2,
        angle=angle_states(plant),
        limits=np.zeros((0, 2)),
        start=np.zeros(plant.nstates) if signals.start is None else signals.start,
        start_std=np.clip(std, 1e-20 * guess, scales),  # a root must be invertible
        start_epoch=GUESS if given is None else INFORMED,
        guess_std=guess,
        vague=np.maximum(VAGUE * guess, scales) ** 2,
        input_reach=input_reach(plant.A, plant.B),
        input_scale=input_scale(abs(plant.B.T), scales),
    )


def _with_functions(model: Model, source: SourceModel, tangent: SourceModel, d: int) -> Model:
    """Put the functions of the user's nonlinear `source` in the place of its linearisation.

    That is `tangent`, which has the appended states too.
    """
    plant = nonlinear_of(source)
    assert plant is not None
    n = source.nstates
    x = tangent.nstates
    free = n + len(source.unknown_inputs)
    place = np.r_[np.arange(free), x + np.arange(len(plant.radii))].astype(np.int64)
    # The kernel works out the noise that depends on the state, in further rows of G. So Q keeps
    # only what is stated per sample.
    first = free if plant.is_sampled else n
    Q = np.diag(np.r_[np.zeros(first), model.noise[first:]])
    if plant.intensity is None and source.process_noise is not None:
        Q[:n, :n] = source.process_noise
    noise, G = split_noise(Q)
    input_noise = plant.input_noise.copy() if source.input_noise else np.zeros(0)
    further = np.zeros((free if plant.is_sampled else len(input_noise), x))
    model = model._replace(noise=noise, G=padded_rows(np.vstack([G, further]), d))
    transition = Nonlinear(
        runnable(plant.free_update(), len(place)),
        runnable(plant.outputs, len(place)),
        plant.free_intensity() if plant.is_sampled else np.zeros((0, 0)),
        input_noise,
        place,
        poles=np.diag(tangent.A)[free:],
        prior=model.guess_std**2,
        period=float(plant.dt),
        noutputs=source.noutputs,
    )
    return model._replace(transition=Transition(nonlinear=transition), caution=1.0)


def split_noise(Q: Array) -> tuple[Array, Array]:
    """Write Q as a diagonal plus GᵀG, with as few rows in G as its correlated states need."""
    linked = np.count_nonzero(Q, axis=1) > 1
    G = covariance_root(Q * np.outer(linked, linked)).T
    return np.where(linked, 0.0, np.diag(Q)), G[G.any(axis=1)]


def _channel_table(model: SourceModel, facts: Mapping[str, Array], size: Size) -> ChannelTable:
    """Let each channel read its slow error and its bias, which are parts of s."""
    index = facts["channel_index"]
    C = np.zeros((len(index), size.estimated))
    C[:, : size.free], D = np.split(facts["channel_rows"], [size.free], axis=1)
    wander, bias = index[:, [Index.WANDER, Index.BIAS]].astype(int).T
    C[wander >= 0, size.free + wander[wander >= 0]] = 1.0
    C[bias >= 0, size.estimated - size.biases + bias[bias >= 0]] = facts["biases"][bias[bias >= 0]]
    output = index[:, Index.OUTPUT]
    plant = nonlinear_of(model)
    traced = np.append(plant.state_read < 0, False)[output.astype(int)] if plant else False
    return ChannelTable(
        C,
        D,
        noise=facts["channel_noise"],
        angle=index[:, Index.ANGLE] > 0,
        number=index[:, Index.NUMBER],
        output=np.where(traced, output, -1.0),
        std_offset=facts["channel_std"][:, 0],
        std_factor=facts["channel_std"][:, 1],
    )
