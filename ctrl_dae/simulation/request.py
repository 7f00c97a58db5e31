"""The arguments of a simulation, and their checking into an `Experiment`."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._checks import CEILING, instance
from ..description.matching import match_source
from ..description.model import declares_noise, nonlinear_of
from ..network import ObserverNetwork, setting_of, start_values
from .experiment import Experiment, select
from .faults import LinkDelays, PacketLoss, make_faults
from .feedback import Feedback, wire_controllers
from .integrators.step_control import IntegratorOptions
from .noises import draw_reading_errors, generator
from .plant import make_plant, read, source_truth
from .readings import check_measurements, warn_unmeasured
from .signals import held_signal, known_inputs, time_grid
from .truth import Truth, stated_truth


@dataclass(frozen=True)
class Request:
    """The arguments of `network_response` or `loop_response`, not yet checked."""

    net: ObserverNetwork
    timepts: ArrayLike
    inputs: ArrayLike | Mapping[str, ArrayLike] | None = None
    _: KW_ONLY
    source: ct.NonlinearIOSystem | ct.TransferFunction | None = None
    disturbance: ArrayLike | Mapping[str, ArrayLike] | None = None
    measurements: ArrayLike | Mapping[Hashable, ArrayLike] | None = None
    truth: ArrayLike | Mapping[str, ArrayLike] | None = None
    initial_source: ArrayLike | Mapping[str, ArrayLike] | None = None
    initial_estimates: ArrayLike | Mapping[str, ArrayLike] | None = None
    initial_parameters: ArrayLike | None = None
    packet_loss: PacketLoss = 0.0
    link_outages: Iterable[tuple[Hashable, Hashable, float, float]] = ()
    node_outages: Iterable[tuple[Hashable, float, float]] = ()
    link_delays: LinkDelays = 0
    seed: int | np.random.Generator | None = None
    record_times: ArrayLike | None = None
    record_nodes: Iterable[Hashable] | None = None
    record_parameters: bool | None = None
    method: str | None = None
    rtol: float = 1e-6
    atol: float = 1e-8
    max_steps: int | None = None
    progress: bool | None = None
    controllers: Mapping[Hashable, Any] | None = None
    references: ArrayLike | Mapping[str, ArrayLike] | None = None

    def integrator_options(self) -> IntegratorOptions:
        """Check the settings for continuous time, and return them."""
        return IntegratorOptions(self.method, self.rtol, self.atol, self.max_steps)


def make_experiment(request: Request) -> Experiment:
    """Check a request, and draw all that is random in its run."""
    net = request.net
    instance("net", net, ObserverNetwork)
    if (request.source is None) == (request.measurements is None):
        raise ValueError("give exactly one of source= (to simulate) and measurements= (to replay)")
    time = time_grid(request.timepts, net.model.dt)
    may_lack = net.law.passes_inputs and request.source is None
    given: Any = request.inputs
    if request.controllers is not None and isinstance(given, Mapping):
        given = {**dict.fromkeys(net.model.input_labels, 0.0), **given}
    elif request.controllers is not None:
        given = held_signal("inputs", given, net.model.ninputs, len(time))
    u = known_inputs(given, net.model.input_labels, len(time), missing=may_lack)
    if (np.abs(u) > CEILING).any():
        raise ValueError(f"inputs exceed {CEILING:g}; rescale them")
    # Seeding from the system's entropy is slow, so without a seed it waits until it is needed.
    rng = None if request.seed is None else generator(request.seed)
    faults = make_faults(
        net,
        request.packet_loss,
        request.link_outages,
        request.node_outages,
        request.link_delays,
        rng,
    )
    sensing = setting_of(net).sensing
    start = start_values(net, request.initial_estimates, request.initial_parameters, "initial_")
    if nonlinear := nonlinear_of(net.model):
        start["sample"] += nonlinear.sample_at(time)
    experiment = Experiment(
        net,
        time,
        u,
        sensing,
        y=np.zeros((0, sensing.width)),
        start=start,
        selection=select(net, time, request.record_times, request.record_nodes),
        faults=faults and faults.on_grid(time),
    )
    if request.source is None:
        experiment = _with_measurements(experiment, request)
    else:
        experiment = _with_source(experiment, request, rng)
    if request.source is None or net.sensors:
        warn_unmeasured(net, experiment.sensing, experiment.y)
    return experiment


def _with_source(
    experiment: Experiment, request: Request, rng: np.random.Generator | None
) -> Experiment:
    """Add the simulated source: its readings in discrete time, and itself in continuous time."""
    if request.truth is not None:
        raise ValueError("truth goes with measurements=; a source= is its own truth")
    net = request.net
    model = net.model
    source = match_source(request.source, model)
    process_rng = sensor_rng = None
    if declares_noise(model) or net.sensors:
        # Each noise has its own stream, so that one seed gives one source under any law and loss.
        process_rng, sensor_rng = generator(rng).spawn(2)
    plant = make_plant(
        source,
        model,
        experiment.time,
        experiment.u,
        request.disturbance,
        request.initial_source,
        process_rng,
    )
    if not model.dt:
        if request.controllers is not None:
            raise ValueError("a loop runs in discrete time; build net on model.sample(dt)")
        return replace(experiment, plant=plant)
    time = experiment.time
    sensing = experiment.sensing
    if request.controllers is None:
        truth = source_truth(source, model, time, plant.trajectory(time), plant.drive)
        errors = draw_reading_errors(sensing, len(truth.states), model.dt, sensor_rng)
        return replace(experiment, y=read(sensing, truth, errors)).with_truth(truth)

    controllers, references = wire_controllers(
        net, request.controllers, request.references, len(time)
    )
    errors = draw_reading_errors(sensing, len(time), model.dt, sensor_rng)
    y = np.zeros((len(time), sensing.width))
    x, outputs = (np.zeros((len(time), width)) for width in (model.nstates, model.noutputs))
    truth = Truth(x, outputs, plant.drive[:, source.unknown])
    table = np.reshape([*references.values()], (-1, len(time))).T
    loop = Feedback(net, time, source, plant, controllers, table, errors, experiment.u, y, truth)
    return replace(experiment, y=y, feedback=loop, references=references).with_truth(truth)


def _with_measurements(experiment: Experiment, request: Request) -> Experiment:
    """Add the measurements to replay, and the truth behind them if it is given."""
    net = request.net
    p = net.model.ninputs
    if request.disturbance is not None or request.initial_source is not None:
        raise ValueError("disturbance and initial_source need source=; measurements include them")
    if request.inputs is None and p:
        raise ValueError(f"inputs is missing; give the {p} inputs that drove the measurements")
    if net.law.infers_states and not declares_noise(net.model):
        warnings.warn(
            "the model declares no process_noise, so the error bars will shrink to nothing, which "
            "is seldom true of a real plant; give SourceModel process_noise=, even if it is 0",
            stacklevel=4,
        )
    sensing, y = check_measurements(net, request.measurements, experiment.time)
    experiment = replace(experiment, sensing=sensing, y=y)
    if request.truth is None:
        return experiment
    truth = stated_truth(net.model, request.truth, experiment.time, experiment.u)
    return experiment.with_truth(truth)
