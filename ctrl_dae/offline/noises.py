"""The noises that a network declares, by name, and what becomes of it when they are scaled.

A noise is one variance: of a state's process noise, of an unknown input's steps, of a known input's
noise, of a channel's white noise, or of its slow error. The variances that one sensor reports count
as one noise too. Each is scaled by a factor of its own. A covariance is scaled by the roots of its
two factors, which keeps zeros and correlations.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from .._checks import Array, listing
from ..description.augmented import append_states, sensor_errors
from ..description.model import (
    SourceModel,
    assemble_model,
    continuous_of,
    equations_of,
    linearised,
    nonlinear_of,
    sampled_model,
    signals_of,
)
from ..description.sensor import Sensor
from ..laws.kalman.build import split_noise
from ..laws.kalman.dynamics import padded_rows
from ..laws.kalman.local import Model
from ..network import ObserverNetwork
from .central import CentralFilter
from .log import CheckedLog
from .score import Derivatives


class ByKind(NamedTuple):
    """A number for each noise, by the argument that declares it."""

    process_noise: Array  # (n,)
    unknown_inputs: Array  # (q,)
    input_noise: Array  # (p,)
    noise: Array  # (channels,)
    wander: Array  # (channels,)
    reports_std: Array  # (sensors,)


class Noises:
    """Those noises of a network that are above zero. Factors are given for the `free` ones."""

    def __init__(self, net: ObserverNetwork, log: CheckedLog, fixed: Any) -> None:
        model = net.model
        self._net = net
        self._sensing = log.sensing
        self._as_intensity = _declares_intensity(model)
        original = continuous_of(model) or model
        Q = (original if self._as_intensity else model).process_noise
        Q = np.zeros((model.nstates, model.nstates)) if Q is None else Q
        channels = log.channel_names(net)
        readers = log.sensing.distinct_readers
        sensors = [log.sensing.of_node(i) for i in readers]
        declared = ByKind(
            np.diag(Q),
            signals_of(original).walk,
            np.array([original.input_noise.get(name, 0.0) for name in model.input_labels]),
            np.concatenate([np.diag(each.noise) for each in sensors]),
            np.concatenate([each.wander[:, 0] for each in sensors]),
            np.array([each.sensor.reports_std for each in sensors], float),
        )
        nodes = [net.graph.nodes[i] for i in readers]
        signals = (model.state_labels, list(model.unknown_inputs), model.input_labels)
        labels = (*signals, channels, channels, nodes)
        kinds = np.repeat(ByKind._fields, [len(each) for each in labels])
        names = [f"{kind}[{label}]" for kind, label in zip(kinds, chain(*labels), strict=True)]
        values = np.concatenate(declared)
        held = _held(fixed, names, kinds.tolist())
        shown = np.flatnonzero(values > 0)
        self._ends = np.cumsum([len(each) for each in labels])
        self._places = shown[~held[shown]]
        self.names = [names[k] for k in shown]
        self.declared = values[shown]
        self.free = ~held[shown]
        self.is_sensor_noise = np.isin(kinds[self._places], ["noise", "reports_std"])
        #: What is declared as a deviation grows with the root of its factor.
        self.powers = np.where(np.isin(kinds[shown], ["wander", "reports_std"]), 0.5, 1.0)

        slow = sensor_errors(net.graph, log.sensing).slow
        self._slow_channels = log.sensing.channels[slow.node, 0] + slow.channel
        self._sensor_of = np.repeat(np.arange(len(sensors)), [len(each.C) for each in sensors])
        #: The linear model with the filter's states, in the timebase in which it was stated.
        self._longer = append_states(linearised(original), np.column_stack([slow.size, slow.time]))
        appended = self._longer.process_noise
        steps = np.zeros(0) if appended is None else np.diag(appended)[model.nstates :]
        #: The declared covariance of all that drives those states, in the order of `_of_sources`.
        self._sources = block_diag(Q, np.diag(np.r_[steps, declared.input_noise]))

    def network(self, factors: Array) -> ObserverNetwork:
        """Return the network with its free noises multiplied by `factors`."""
        net = self._net
        scales = self._by_kind(factors)
        sensors = None
        if net.sensors is not None:
            sensors = {}
            for node, sensor in net.sensors.items():
                own = self._sensing.span(net.graph.index(node))
                sensors[node] = _scaled_sensor(
                    sensor,
                    scales.noise[own],
                    scales.wander[own],
                    scales.reports_std[self._sensor_of[own.start]],
                )
        model = self._model(scales)
        return ObserverNetwork(net.graph, model, net.law, sensors=sensors, inputs_at=net.inputs_at)

    def scaled(self, central: CentralFilter, factors: Array) -> CentralFilter:
        """Scale the noises in a filter, which is far quicker than building it anew.

        A default prior stays as it is, except that slow errors start at their own size.
        """
        local = central.local
        size = local.size
        scales = self._by_kind(factors)
        slow = scales.wander[self._slow_channels]
        model = self._with_process_noise(local.model, self._of_sources(scales), size.estimated)
        model = model._replace(
            start_std=model.start_std * np.sqrt(np.r_[np.ones(size.free), slow]),
            vague=model.vague * factors.max(initial=1.0),  # or the filter's cap on P would cap Q
        )

        band = central.channels.noise[: size.slots]
        roots = np.sqrt(np.r_[scales.noise, np.ones(band.shape[1])])
        partner = np.arange(size.slots)[:, None] + np.arange(band.shape[1])
        reported = np.sqrt(scales.reports_std[self._sensor_of])
        channels = central.channels._replace(
            noise=band * roots[: size.slots, None] * roots[partner],
            std_factor=central.channels.std_factor[: size.slots] * reported,
        )
        local = local._replace(size=size._replace(correlated=len(model.G)), model=model)
        return replace(central, local=local, channels=channels)

    def derivatives(self, central: CentralFilter, factors: Array) -> Derivatives:
        """Differentiate the covariances of a filter that is `scaled` by these `factors`."""
        size = central.local.size
        model = self._net.model
        count = len(factors)
        number = self._by_kind(np.arange(count), otherwise=count)
        sources = _scaled(self._sources, self._of_sources(self._by_kind(factors)))
        scales = self._of_sources(number) == np.arange(count)[:, None]
        process = np.zeros((count, size.estimated, size.estimated))
        for k in np.flatnonzero(scales.any(axis=1)):
            change = sources * (scales[k] / 2 + scales[k, :, None] / 2)
            process[k, : size.states, : size.states] = self._gathered(change)
        inputs = scales[:, size.states :] * np.diag(sources)[size.states :] * central.nonlinear
        start = np.zeros((count, size.estimated))
        slow = slice(size.free, size.states)
        start[:, slow] = scales[:, slow] * central.local.model.start_std[slow] ** 2
        per_sample = inputs / model.dt if continuous_of(model) else inputs
        reported = number.reports_std[self._sensor_of]
        return Derivatives(process, per_sample, start, number.noise, reported)

    def _by_kind(self, factors: NDArray[Any], otherwise: float = 1.0) -> ByKind:
        scales = np.full(self._ends[-1], otherwise)
        scales[self._places] = factors
        return ByKind(*np.split(scales, self._ends[:-1]))

    def _of_sources(self, scales: ByKind) -> Array:
        """Pick the numbers of the filter's states, and then of the known inputs."""
        slow = scales.wander[self._slow_channels]
        return np.r_[scales.process_noise, scales.unknown_inputs, slow, scales.input_noise]

    def _model(self, scales: ByKind) -> SourceModel:
        model = self._net.model
        original = continuous_of(model) or model
        signals = signals_of(original)
        signals = replace(signals, walk=signals.walk * scales.unknown_inputs)
        if signals.input_noise is not None:
            signals = replace(signals, input_noise=signals.input_noise * scales.input_noise)
        Q = _scaled(original.process_noise, scales.process_noise)
        plant = nonlinear_of(original)
        equations = replace(plant, signals=signals) if plant else equations_of(original)
        scaled = assemble_model(equations, signals, Q)
        if original is model:
            return scaled
        stated = None if self._as_intensity else _scaled(model.process_noise, scales.process_noise)
        return sampled_model(scaled, model.dt, stated)

    def _with_process_noise(self, model: Model, scales: Array, d: int) -> Model:
        """Scale the noise that drives the filter's states, given a factor for each source."""
        if not nonlinear_of(self._net.model):
            noise, G = split_noise(self._gathered(_scaled(self._sources, scales)))
            return model._replace(noise=noise, G=padded_rows(G, d))
        states, inputs = np.split(scales, [len(model.noise)])
        plant = model.transition.nonlinear
        plant = plant._replace(
            intensity=_scaled(plant.intensity, states[: len(plant.intensity)]),
            input_noise=plant.input_noise * inputs[: len(plant.input_noise)],
        )
        G = model.G * padded_rows(np.sqrt(states), d)
        transition = model.transition._replace(nonlinear=plant)
        return model._replace(transition=transition, noise=model.noise * states, G=G)

    def _gathered(self, sources: Array) -> Array:
        """Return the covariance that the filter's states gain in a sample from these sources.

        For a nonlinear model it is that at the initial state, and without the inputs' noise.
        """
        model = self._net.model
        n = model.nstates
        x = self._longer.nstates
        Q = sources[:x, :x].copy()
        stated = np.zeros_like(Q)
        if not self._as_intensity:
            stated[:n, :n] = Q[:n, :n]
            Q[:n, :n] = 0.0
        if not nonlinear_of(model):
            Q += self._longer.B @ sources[x:, x:] @ self._longer.B.T
        if continuous_of(model) and Q.any():
            Q = equations_of(self._longer).gathered_noise(Q, model.dt)
        return stated + Q


def _declares_intensity(model: SourceModel) -> bool:
    """Say whether the process noise was stated in continuous time, and not for a sample."""
    original = continuous_of(model)
    if plant := nonlinear_of(model):
        return plant.intensity is not None
    if original is None or original.process_noise is None or model.process_noise is None:
        return False
    gathered = equations_of(original).gathered_noise(original.process_noise, model.dt)
    return np.allclose(gathered, model.process_noise, rtol=1e-9, atol=0)


def _scaled(covariance: Any, factors: Array) -> Any:
    """Multiply the variances of a covariance, which may be None, and keep its correlations."""
    if covariance is None:
        return None
    return covariance * np.outer(np.sqrt(factors), np.sqrt(factors))


def _scaled_sensor(sensor: Sensor, noise: Array, wander: Array, reported: float) -> Sensor:
    noise, wander = noise[: len(sensor.C)], wander[: len(sensor.C)]
    factor = sensor.reports_std and sensor.reports_std * np.sqrt(reported)
    pairs = np.column_stack([sensor.wander[:, 0] * np.sqrt(wander), sensor.wander[:, 1]])
    return Sensor(
        sensor.C, _scaled(sensor.noise, noise), bias=sensor.bias, wander=pairs, reports_std=factor
    )


def _held(fixed: Any, names: list[str], kinds: list[str]) -> NDArray[np.bool_]:
    """Mark the noises that `fixed` names, singly or by their kind. Spaces do not matter."""
    if isinstance(fixed, str):
        fixed = [fixed]
    if not isinstance(fixed, Iterable) or isinstance(fixed, dict):
        raise TypeError(
            f"fixed must list names of noises, not be a {type(fixed).__name__}; they keep the "
            "values that net declares, as in fixed=['noise', 'process_noise[speed]']"
        )
    plain = np.array([name.replace(" ", "") for name in names])
    held = np.zeros(len(names), dtype=bool)
    for given in fixed:
        name = str(given).replace(" ", "")
        named = (plain == name) | (np.array(kinds) == name)
        if not named.any() and name not in ByKind._fields:
            raise ValueError(
                f"fixed names {given!r}, which is no noise of net; choose from "
                f"{listing([*ByKind._fields, *names], most=40)}"
            )
        held |= named
    return held
