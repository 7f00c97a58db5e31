"""Compare a run's estimates with those of plain relaying.

The signals compared are the states, followed by the outputs that sensors read and that are not
simply states.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..description.model import SourceModel, angle_outputs, angle_states
from ..description.sensing import Sensing
from ..description.sensor import Sensor
from ..laws.relay import RelayLaw
from ..network import ObserverNetwork, setting_of
from .experiment import Experiment, recorded_truth
from .recording import record_experiment
from .truth import difference

if TYPE_CHECKING:
    import pandas as pd


def outputs_read(sensing: Sensing) -> NDArray[Any]:
    """Return, in order, the outputs that sensors read and that are not simply states."""
    return np.unique(sensing.outputs[(sensing.outputs >= 0) & (sensing.states < 0)])


def compared_signals(
    experiment: Experiment, estimates: Array, outputs: Callable[[], Array]
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Return the signals' true values and their errors, and mark those that are angles."""
    model = experiment.net.model
    read = outputs_read(experiment.sensing)
    known = recorded_truth(experiment)
    truth = np.vstack([known.states.T, known.outputs.T[read]])
    if len(read):
        estimates = np.concatenate([estimates, outputs()[:, read]], axis=1)
    angles = np.append(angle_states(model), angle_outputs(model)[read])
    return truth, difference(estimates, truth, angles), angles


def relay(experiment: Experiment) -> dict[str, Array]:
    """Return `RelayLaw`'s fields, (times, kept nodes, signals), on the same readings and faults."""
    net = experiment.net
    if not net.model.dt:
        raise ValueError("relaying takes one sample a hop, so it needs a model in discrete time")
    sensing = experiment.sensing
    n = net.model.nstates
    outputs = outputs_read(sensing)
    kinds = []
    for kind in sensing.kinds:
        is_output = (kind.output[:, None] == outputs) & (kind.state[:, None] < 0)
        kinds.append(Sensor(np.hstack([kind.state[:, None] == np.arange(n), is_output])))
    sensors = {net.graph.nodes[i]: kinds[sensing.kind[i]] for i in sensing.readers}
    model = SourceModel.unknown(n + len(outputs), dt=net.model.dt)
    relays = ObserverNetwork(net.graph, model, RelayLaw(), sensors=sensors if net.sensors else None)
    start = {"estimates": np.pad(experiment.start["estimates"][:, :n], [(0, 0), (0, len(outputs))])}
    experiment = replace(experiment, net=relays, u=experiment.u[:, :0].copy(), start=start)
    row = setting_of(relays).equations.row
    recording, _ = record_experiment(experiment, tuple(row.fields))
    return row.unpack(recording.data)


def compare(truth: Array, errors: Array, relay_errors: Array, informed: Any) -> pd.DataFrame:
    """Score the (m, signals, T) errors against `truth`, (signals, T), which may have gaps.

    `informed` marks where a reading had reached the node; the worst error counts only those.
    """
    import pandas as pd

    truth = np.where(np.isfinite(relay_errors).all(axis=0), truth, np.nan)
    error = late_score(truth, errors)
    relaying = late_score(truth, relay_errors)
    columns = {
        "error": error,
        "relaying": relaying,
        "ratio": error / np.where(relaying > 0, relaying, np.nan),
        "worst": _worst_error(truth, errors, informed),
        "worst relaying": _worst_error(truth, relay_errors, informed),
        "states": int(_late(truth).any(axis=1).sum()),
        "readings": int(_late(truth).any(axis=0).sum()),
    }
    return pd.DataFrame(columns)


def late_score(truth: Array, errors: Array) -> Array:
    """Return each node's RMS error over the second half, in units of each signal's spread."""
    late = _late(truth)
    scored = late.any(axis=1)
    spread = np.nanstd(truth[scored], axis=1, keepdims=True)
    error = np.where(late, errors, 0.0)[:, scored] / np.where(spread > 0, spread, 1)
    return np.sqrt(np.sum(error**2, axis=(1, 2)) * scored.sum() / late.sum())


def _worst_error(truth: Array, errors: Array, informed: Array) -> Array:
    extent = np.fmax.reduce(truth, axis=1) - np.fmin.reduce(truth, axis=1)
    error = np.where(informed & np.isfinite(truth), np.abs(errors), 0.0)
    return (error.max(axis=2) / np.where(extent > 0, extent, 1)).max(axis=1)


def _late(truth: Array) -> Array:
    """Mark where the truth is known in the second half."""
    late = np.isfinite(truth) & (np.arange(truth.shape[1]) >= truth.shape[1] // 2)
    if not late.any():
        raise ValueError(
            "the second half of the run has no readings of a state or an output to compare with; "
            "trim the log, or see .tracking_error"
        )
    return late
