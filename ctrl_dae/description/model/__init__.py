"""What is known of the source beforehand: its matrices, their uncertainty, and its noise.

source_model   `SourceModel`, as users state it
attributes     the values of its public attributes
derived        what the rest of the package works out from one
signals        its names, unknown inputs, angles and start, whatever its equations
linear         the equations of a linear plant
nonlinear      those of a nonlinear one, as traces
uncertainty    reads the bounds, coefficients and noises that they give
plants         the set of plants that a model admits, as the rest of the package reads it
sampling       the zero-order hold of such a set
serial         a model as JSON
"""

from .derived import (
    angle_outputs,
    angle_states,
    declares_noise,
    free_output_matrix,
    scaled_model,
    state_noise,
)
from .linear import system_matrices, timebase
from .plants import PlantSet
from .serial import model_from_json, model_to_json
from .source_model import (
    SourceModel,
    assemble_model,
    continuous_of,
    equations_of,
    linearised,
    nonlinear_of,
    outputs_state,
    plants_of,
    require_linear,
    sampled_model,
    signals_of,
)

__all__ = [
    "PlantSet",
    "SourceModel",
    "angle_outputs",
    "angle_states",
    "assemble_model",
    "continuous_of",
    "declares_noise",
    "equations_of",
    "free_output_matrix",
    "linearised",
    "model_from_json",
    "model_to_json",
    "nonlinear_of",
    "outputs_state",
    "plants_of",
    "require_linear",
    "sampled_model",
    "scaled_model",
    "signals_of",
    "state_noise",
    "system_matrices",
    "timebase",
]
