"""The plant's outputs at recorded beliefs, and their error bars. Arrays have any leading axes."""

import numpy as np

from ..._checks import Array
from ...description.model import free_output_matrix, nonlinear_of
from ...engine.batch import CALL_STACK
from ...engine.kernels import program, standard
from ...engine.tracing import values_at
from ..base import Setting
from .nonlinear import output_variances

#: Beliefs that a call of the kernel takes at first, so that compiling can start soon, and later.
FIRST_BATCH = 16
LATER_BATCH = 4096


def output_values(setting: Setting, free: Array, c: Array, u: Array, sample: Array) -> Array:
    """Return the outputs, from the states with the unknown inputs, and from the coefficients."""
    model = setting.model
    if (plant := nonlinear_of(model)) is None:
        return free @ free_output_matrix(model).T + u @ model.D.T
    return values_at(plant.outputs, _points(setting, free, c, u, sample), model.noutputs)


def output_deviations(
    setting: Setting, free: Array, c: Array, u: Array, sample: Array, root: Array, held: Array
) -> Array:
    """Return their standard deviations, given also the root of P, and the variances of u."""
    model = setting.model
    equations = setting.equations
    if nonlinear_of(model) is None:
        spread = root[..., : equations.size.free] @ free_output_matrix(model).T
        return np.sqrt(np.square(spread).sum(axis=-2) + held @ model.D.T**2)
    transition = equations.constants.model.transition.nonlinear
    points = _points(setting, free, c, u, sample)
    count = points[..., 0].size
    beliefs = [np.reshape(a, (count, *a.shape[free.ndim - 1 :])) for a in (points, root, held)]
    variances = np.empty((count, model.noutputs))
    run = program(output_variances, compilable=equations.compilable)
    functions = (transition.outputs, transition.place)
    stack = CALL_STACK + 8 * equations.scratch
    done = 0
    while done < count:
        part = slice(done, done + (LATER_BATCH if run.compiled else FIRST_BATCH))
        arguments = [*(standard(each[part]) for each in beliefs), variances[part]]
        ahead = (count - done) // FIRST_BATCH
        # A live node asks for one belief at a time, and must not stop to compile.
        run(*functions, *arguments, ahead=ahead, stack=stack, wait=count > 1)
        done = part.stop
    return np.sqrt(variances).reshape(*free.shape[:-1], model.noutputs)


def _points(setting: Setting, free: Array, c: Array, u: Array, sample: Array) -> Array:
    plant = nonlinear_of(setting.model)
    assert plant is not None
    return plant.points(free, c[..., : len(plant.radii)], u, sample[..., 0] * plant.dt)
