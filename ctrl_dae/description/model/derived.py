"""What follows from a model: its angles, its output matrix, and models with more uncertainty."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from .linear import states_read
from .source_model import (
    SourceModel,
    assemble_model,
    continuous_of,
    equations_of,
    nonlinear_of,
    sampled_model,
    signals_of,
)


def angle_states(model: SourceModel) -> NDArray[np.bool_]:
    """Mark the states that wrap at 2π."""
    return signals_of(model).angles[: model.nstates]


def angle_outputs(model: SourceModel) -> NDArray[np.bool_]:
    """Mark the outputs that wrap at 2π: those declared, and those that are an angle state."""
    plant = nonlinear_of(model)
    state = plant.state_read if plant else states_read(model.C)
    return signals_of(model).angles[model.nstates :] | ((state >= 0) & angle_states(model)[state])


def free_output_matrix(model: SourceModel) -> Array:
    """Return how a linear model's outputs depend on the states and then the unknown inputs."""
    return np.hstack([model.C, equations_of(model).D[:, signals_of(model).unknown]])


def declares_noise(model: SourceModel) -> bool:
    """Say whether the model states any noise that drives its states, even one of zero."""
    return model.process_noise is not None or bool(model.unknown_inputs or model.input_noise)


def state_noise(model: SourceModel) -> Array | None:
    """Return a linear model's process noise, with what the noise of its inputs adds to that."""
    original = continuous_of(model) or model
    if (variances := signals_of(original).input_noise) is None:
        return model.process_noise
    Q: Array = original.B * variances @ original.B.T
    if original is not model:
        Q = equations_of(original).gathered_noise(Q, model.dt)
    return Q if model.process_noise is None else Q + model.process_noise


def scaled_model(model: SourceModel, factor: float) -> SourceModel:
    """Return `model` with `factor` times its uncertainty, sampled afresh if it was sampled."""
    if (original := continuous_of(model)) is not None:
        return sampled_model(scaled_model(original, factor), model.dt, model.process_noise)
    linear = equations_of(model)
    equations = replace(linear, plants=linear.plants.scaled(factor))
    return assemble_model(equations, signals_of(model), model.process_noise)
