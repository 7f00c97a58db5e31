"""A log of inputs and readings, checked, and the verdicts on its readings."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, instance, listing
from ..description.model import nonlinear_of
from ..description.sensing import Sensing
from ..laws import KalmanLaw
from ..laws.kalman.gate.parity import is_left_out
from ..network import ObserverNetwork
from ..simulation.readings import too_often_rejected
from ..simulation.request import Request, make_experiment


class CheckedLog(NamedTuple):
    """A checked log, with time as the first axis."""

    time: Array
    first_sample: int  # the number that the first has for a plant that depends on t, else zero
    u: Array
    y: Array  # NaN is missing
    sensing: Sensing  # where each node's reading lies in y; one that all share counts once
    quantisation: Array  # the variance that each channel's resolution gives, or zero

    @property
    def present(self) -> NDArray[np.bool_]:
        """Mark the readings that have come, apart from those that are deviations."""
        return ~np.isnan(self.y) & self.sensing.is_value

    def channel_names(self, net: ObserverNetwork) -> list[str]:
        """Name each column of y by its node and its channel."""
        readers = self.sensing.distinct_readers
        labels = ((net.graph.nodes[i], self.sensing.of_node(i).labels) for i in readers)
        return [f"{node}, {label}" for node, own in labels for label in own]


class Verdicts(NamedTuple):
    """Which readings count, and where the gate has widened the filter's belief."""

    weight: Array  # (T, channels): divides each reading's variance; zero leaves it out
    added: Array  # (T, d): the variances that the belief gains just before the sample
    jump: NDArray[np.bool_]  # (T,): whether the state jumped or a coefficient changed there

    def left_out(self, log: CheckedLog) -> NDArray[np.bool_]:
        """Mark the readings that have come, but do not count."""
        return is_left_out(self.weight) & log.present


def check_logs(
    net: ObserverNetwork, timepts: Any, inputs: Any, measurements: Any
) -> list[CheckedLog]:
    """Check the arguments of one log, or of several if `timepts` is a list of arrays."""
    if not (isinstance(timepts, list | tuple) and len(timepts) and np.ndim(timepts[0])):
        return [check_log(net, timepts, inputs, measurements)]
    inputs = [None] * len(timepts) if inputs is None else inputs
    for name, given in {"inputs": inputs, "measurements": measurements}.items():
        if not isinstance(given, list | tuple) or len(given) != len(timepts):
            raise ValueError(
                f"timepts lists {len(timepts)} logs, so {name} must be a list of as many, with an "
                "entry for each log"
            )
    logs = []
    for k, arguments in enumerate(zip(timepts, inputs, measurements, strict=True)):
        try:
            logs.append(check_log(net, *arguments))
        except ValueError as error:
            raise ValueError(f"in log {k}, counted from 0: {error}") from None
    if len({log.y.shape[1] for log in logs}) > 1:
        raise ValueError("measurements mixes arrays with dicts; give each log as {node: readings}")
    return logs


def check_log(net: ObserverNetwork, timepts: Any, inputs: Any, measurements: Any) -> CheckedLog:
    """Check the arguments as `network_response` does."""
    instance("net", net, ObserverNetwork)
    if not isinstance(net.law, KalmanLaw):
        raise ValueError(
            f"net runs {type(net.law).__name__}, which takes no account of declared noises; "
            "build it with KalmanLaw, from a sampled model with process_noise, and sensors"
        )
    if measurements is None:
        raise ValueError("measurements is None; give the readings, as {node: readings}")
    experiment = make_experiment(Request(net, timepts, inputs, measurements=measurements))
    if np.isnan(experiment.u).any():
        raise ValueError("inputs holds NaN, but here all of u must be known; fill the gaps")
    if np.isnan(experiment.y).all():
        raise ValueError("measurements holds only NaN, which means missing; check the data")
    quantisation = np.array([_resolution(column) ** 2 / 12 for column in experiment.y.T])
    time = experiment.time
    plant = nonlinear_of(net.model)
    first_sample = plant.sample_at(time) if plant else 0
    return CheckedLog(
        time, first_sample, experiment.u, experiment.y, experiment.sensing, quantisation
    )


def _resolution(readings: Array) -> float:
    """Return the least step of readings of which most are repeats, and else zero.

    A coarse sensor rests on one value, and then moves by a whole step. Against the noise of such a
    log each step would be wild, and a fit without them would find no noise at all.
    """
    readings = readings[~np.isnan(readings)]
    values = np.unique(readings)
    return float(np.diff(values).min()) if 1 < len(values) < len(readings) / 2 else 0.0


def warn_rejected(
    net: ObserverNetwork, logs: list[CheckedLog], verdicts: list[Verdicts], remedy: str
) -> None:
    """Warn of channels that have lost so many readings that something is wrong."""
    left_out = np.vstack(list(map(Verdicts.left_out, verdicts, logs))).sum(axis=0)
    many = too_often_rejected(left_out, np.vstack([log.present for log in logs]).sum(axis=0))
    if len(many):
        names = logs[0].channel_names(net)
        warnings.warn(
            f"over a tenth of the readings of {listing([names[j] for j in many])} were left out, "
            f"as they fit neither the model nor the other sensors; {remedy}",
            stacklevel=3,
        )
