"""The noises that a network declares, by name, and what becomes of it when they are scaled.

A noise is one variance: of a state's process noise, of an unknown input's steps, of a channel's
white noise, or of its slow error. Each is scaled by a factor of its own. A covariance is scaled by
the roots of its two factors, which keeps zeros and correlations.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, listing
from ..description.augmented import append_states, sensor_errors
from ..description.model import (
    SourceModel,
    assemble_model,
    continuous_of,
    equations_of,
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


class ByKind(NamedTuple):
    """A number for each noise, by the argument that declares it."""

    process_noise: Array  # (n,)
    unknown_inputs: Array  # (q,)
    noise: Array  # (channels,)
    wander: Array  # (channels,)


class Noises:
    """Those noises of a network that are above zero. Factors are given for the `free` ones."""

    def __init__(self, net: ObserverNetwork, log: CheckedLog, fixed: Any) -> None:
        model = net.model
        self._net = net
        self._sensing = log.sensing
        self._as_intensity = _declares_intensity(model)
        original = continuous_of(model) or model
        Q = (original if self._as_intensity else model).process_noise
        channels = log.channel_names(net)
        sensors = [log.sensing.of_node(i) for i in log.sensing.readers]
        declared = ByKind(
            np.zeros(model.nstates) if Q is None else np.diag(Q),
            signals_of(original).walk,
            np.concatenate([np.diag(each.noise) for each in sensors])[: len(channels)],
            np.concatenate([each.wander[:, 0] for each in sensors])[: len(channels)],
        )
        labels = (model.state_labels, list(model.unknown_inputs), channels, channels)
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
        self.is_sensor_noise = kinds[self._places] == "noise"
        #: A slow error is declared as a deviation, so it grows with the root of its factor.
        self.powers = np.where(kinds[shown] == "wander", 0.5, 1.0)

        slow = sensor_errors(net.graph, log.sensing).slow
        self._slow_channels = log.sensing.channels[slow.node, 0] + slow.channel
        #: The continuous model with the filter's states, if it is linear and gathers a noise.
        self._gathering = None
        gathers = self._as_intensity or (original is not model and declared.unknown_inputs.any())
        if gathers and not nonlinear_of(model):
            self._gathering = append_states(original, np.column_stack([slow.size, slow.time]))

    def network(self, factors: Array) -> ObserverNetwork:
        """Return the network with its free noises multiplied by `factors`."""
        net = self._net
        scales = self._by_kind(factors)
        sensors = None
        if net.sensors is not None:
            sensors = {}
            for node, sensor in net.sensors.items():
                own = self._sensing.span(net.graph.index(node))
                sensors[node] = _scaled_sensor(sensor, scales.noise[own], scales.wander[own])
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
        states = np.r_[scales.process_noise, scales.unknown_inputs, slow]
        model = self._with_process_noise(local.model, states, size.d)
        model = model._replace(
            start_std=model.start_std * np.sqrt(np.r_[np.ones(size.free), slow]),
            vague=model.vague * factors.max(initial=1.0),  # or the filter's cap on P would cap Q
        )

        band = central.channels.noise[: size.s]
        roots = np.sqrt(np.r_[scales.noise, np.ones(band.shape[1])])
        partner = np.arange(size.s)[:, None] + np.arange(band.shape[1])
        channels = central.channels._replace(noise=band * roots[: size.s, None] * roots[partner])
        local = local._replace(size=size._replace(g=len(model.G)), model=model)
        return replace(central, local=local, channels=channels)

    def _by_kind(self, factors: Array) -> ByKind:
        scales = np.ones(self._ends[-1])
        scales[self._places] = factors
        return ByKind(*np.split(scales, self._ends[:-1]))

    def _model(self, scales: ByKind) -> SourceModel:
        model = self._net.model
        original = continuous_of(model) or model
        signals = signals_of(original)
        signals = replace(signals, walk=signals.walk * scales.unknown_inputs)
        Q = _scaled(original.process_noise, scales.process_noise)
        plant = nonlinear_of(original)
        equations = replace(plant, signals=signals) if plant else equations_of(original)
        scaled = assemble_model(equations, signals, Q)
        if original is model:
            return scaled
        stated = None if self._as_intensity else _scaled(model.process_noise, scales.process_noise)
        return sampled_model(scaled, model.dt, stated)

    def _with_process_noise(self, model: Model, scales: Array, d: int) -> Model:
        """Scale the noise that drives the filter's states, given a factor for each."""
        if self._gathering is not None:
            noise, G = split_noise(self._gathered(self._gathering, scales))
            return model._replace(noise=noise, G=padded_rows(G, d))
        transition = model.transition
        if free := len(intensity := transition.nonlinear.intensity):
            scaled = transition.nonlinear._replace(intensity=_scaled(intensity, scales[:free]))
            transition = transition._replace(nonlinear=scaled)
        G = model.G * padded_rows(np.sqrt(scales), d)
        return model._replace(transition=transition, noise=model.noise * scales, G=G)

    def _gathered(self, continuous: SourceModel, scales: Array) -> Array:
        """Return the covariance that the filter's states gain in a sample."""
        model = self._net.model
        n = model.nstates
        intensity = _scaled(continuous.process_noise, scales)
        stated = np.zeros_like(intensity)
        if not self._as_intensity and model.process_noise is not None:
            stated[:n, :n] = _scaled(model.process_noise, scales[:n])
            intensity[:n, :n] = 0.0
        return stated + equations_of(continuous).gathered_noise(intensity, model.dt)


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


def _scaled_sensor(sensor: Sensor, noise: Array, wander: Array) -> Sensor:
    pairs = np.column_stack([sensor.wander[:, 0] * np.sqrt(wander), sensor.wander[:, 1]])
    return Sensor(sensor.C, _scaled(sensor.noise, noise), bias=sensor.bias, wander=pairs)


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
