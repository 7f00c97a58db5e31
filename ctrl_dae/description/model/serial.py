"""A model as strict JSON, for a node's file and the design's fingerprint.

A key for outputs, names, or any other optional argument appears only where the model has
them, so models without keep the JSON and the fingerprints that earlier releases gave them.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import count, positive
from ...engine.tracing import Trace, Untraced, values_at
from .linear import LinearPlant, output_matrices, timebase
from .nonlinear import TRACE_REMEDY, NonlinearPlant, require_start
from .signals import Labels, Signals, stated_signals
from .source_model import (
    SourceModel,
    assemble_model,
    continuous_of,
    equations_of,
    nonlinear_of,
    sampled_model,
    signals_of,
)
from .uncertainty import noise_matrix, stated


def model_to_json(model: SourceModel, labels: bool = True) -> dict[str, Any]:
    """Describe `model`. A sampled one is its original and a period.

    Without `labels` the result is only for a fingerprint, which an untraced model has too.
    """
    plant = nonlinear_of(model)
    Q = None if plant and plant.intensity is not None else model.process_noise
    shared = {"dt": model.dt, "process_noise": None if Q is None else Q.tolist()}
    if (original := continuous_of(model)) is not None:
        return {"continuous": model_to_json(original, labels), **shared}
    if plant and plant.untraced and labels:
        raise ValueError(
            f"the node cannot be saved, since a file holds no code and its plant has no trace "
            f"({plant.untraced[0]}); {TRACE_REMEDY}"
        )
    equations = _nonlinear_to_json(plant) if plant else _linear_to_json(equations_of(model))
    return equations | shared | _signals_to_json(signals_of(model), labels)


def model_from_json(content: Any) -> SourceModel:
    """Rebuild what `model_to_json` described, with every check that a new model gets."""
    if not isinstance(content, dict):
        raise TypeError(f"a model is saved as a dict, not {type(content).__name__}")
    try:
        dt = content["dt"]
        Q = content["process_noise"]
        if "continuous" in content:
            return sampled_model(model_from_json(content["continuous"]), dt, Q)
        if "update" in content:
            return _nonlinear_from_json(content)
        a_bound, b_bound = content["ball"]
        bare = SourceModel(content["A"], content["B"], a_bound, b_bound, dt, process_noise=Q)
        plant = _linear_from_json(content, bare)
        signals = _signals_from_json(
            content, Labels.default(bare.nstates, bare.ninputs, len(plant.C))
        )
    except KeyError as error:
        raise ValueError(f"the model lacks {error}") from None
    except (OverflowError, RecursionError) as error:
        raise ValueError(f"the model cannot be read: {error}") from None
    return assemble_model(plant, signals, bare.process_noise)


def _linear_to_json(plant: LinearPlant) -> dict[str, Any]:
    plants = plant.plants
    n = len(plants.nominal)
    named = zip(plants.names or (), plants.directions, strict=True)
    listed = [[name, change[:, :n].tolist(), change[:, n:].tolist()] for name, change in named]
    content = {
        "A": plants.nominal[:, :n].tolist(),
        "B": plants.nominal[:, n:].tolist(),
        "ball": [None if math.isinf(radius) else radius for radius in plants.ball],
        "uncertainty": None if plants.names is None else listed,
    }
    if not plant.outputs_state:
        content |= {"C": plant.C.tolist(), "D": plant.D.tolist()}
    return content


def _linear_from_json(content: dict[str, Any], bare: SourceModel) -> LinearPlant:
    """Add the coefficients and the outputs to the equations of `bare`."""
    plant = equations_of(bare)
    if "C" in content or "D" in content:
        plant = LinearPlant(
            plant.plants, *output_matrices(content["C"], content["D"], *bare.B.shape)
        )
    if (listed := content["uncertainty"]) is None:
        return plant
    pairs = {name: (dA, dB) for name, dA, dB in listed}
    if len(pairs) != len(listed):
        raise ValueError("the model names a coefficient twice")
    names, directions, _ = stated(bare.nstates, np.ones(bare.ninputs, bool), None, None, pairs)
    return replace(plant, plants=replace(plant.plants, names=names, directions=directions))


def _nonlinear_to_json(plant: NonlinearPlant) -> dict[str, Any]:
    states, inputs, outputs = plant.signals.labels

    def described(function: Trace | Untraced, results: int) -> Any:
        if isinstance(function, Trace):
            return function.to_json()
        probe = plant.start + np.linspace(0.3, 0.7, function.arguments)
        return [f"{value:.4g}" for value in values_at(function, probe, results)]

    return {
        "update": described(plant.update, len(states)),
        "outputs": described(plant.outputs, len(outputs)),
        "inputs": len(inputs),
        "uncertainty": [list(pair) for pair in plant.radii.items()],
    }


def _nonlinear_from_json(content: dict[str, Any]) -> SourceModel:
    """Check that the traces fit the signals, since kernels check no index."""
    update = Trace.from_json(content["update"])
    outputs = Trace.from_json(content["outputs"])
    radii = {str(k): positive("a radius", v, zero=True) for k, v in content["uncertainty"]}
    n = count("the number of states", len(update.results))
    inputs = count("inputs", content["inputs"], 0)
    if not update.arguments == outputs.arguments == n + inputs + len(radii) + 1:
        raise ValueError("the model's traces do not fit its states, inputs and coefficients")
    signals = _signals_from_json(content, Labels.default(n, inputs, len(outputs.results)))
    require_start(signals)
    Q = content["process_noise"]
    plant = NonlinearPlant(update, outputs, radii, signals, timebase(content["dt"]))
    return assemble_model(
        plant, signals, None if Q is None else noise_matrix("process_noise", Q, n)
    )


def _signals_to_json(signals: Signals, labels: bool) -> dict[str, Any]:
    """Refer to signals by position, so that the names can be left out."""
    content: dict[str, Any] = {}
    if labels and signals.labels != Labels.default(*map(len, signals.labels)):
        content["labels"] = [list(names) for names in signals.labels]
    if len(signals.unknown):
        walks = zip(signals.unknown.tolist(), signals.walk.tolist(), strict=True)
        content["unknown_inputs"] = [list(pair) for pair in walks]
    if signals.input_noise is not None:
        content["input_noise"] = [list(pair) for pair in enumerate(signals.input_noise.tolist())]
    if signals.limits is not None:
        content["state_limits"] = [[k, list(pair)] for k, pair in signals.stated_limits]
    if signals.angles.any():
        content["angles"] = np.flatnonzero(signals.angles).tolist()
    for key, values in (("initial_state", signals.start), ("initial_std", signals.start_std)):
        if values is not None:
            content[key] = [[k, v] for k, v in enumerate(values.tolist()) if math.isfinite(v)]
    return content


def _signals_from_json(content: dict[str, Any], default: Labels) -> Signals:
    labels = Labels(*map(tuple, content.get("labels", default)))
    for names, expected in zip(labels, default, strict=True):
        distinct = {name for name in names if isinstance(name, str)}
        if not len(distinct) == len(names) == len(expected):
            raise ValueError("the model's labels must name each state, input and output once")
    keys = ("unknown_inputs", "initial_state", "initial_std", "input_noise", "state_limits")
    pairs = {key: dict(content[key]) for key in keys if key in content}
    return stated_signals(labels, angles=content.get("angles"), **pairs)
