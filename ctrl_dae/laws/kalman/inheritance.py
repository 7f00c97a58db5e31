"""Carry a belief from one design to another of the same plant.

The states and the unknown inputs carry over, and so do the coefficients and the biases that have
the same name in both designs. Their covariance is the marginal of the old one. All else starts from
the new design's prior.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...description.augmented import append_states
from ...description.model import SourceModel, linearised, nonlinear_of
from ...description.model.uncertainty import entry_name
from ...description.sensor import sensor_arguments
from ..base import Setting
from .dynamics import free_entries
from .facts import Index, checked_facts
from .gaussian import gather
from .layout import GUESS, INFORMED
from .predict import COEFFICIENT_VARIANCE


class Coefficient(NamedTuple):
    """One entry of c, which is a physical quantity in units of its range."""

    place: int
    unit: float
    sensor: str = ""  # for a bias, the description of its sensor


def model_coefficients(model: SourceModel) -> dict[str, float]:
    """Return the unit of each of the model's coefficients, by name and in order."""
    if plant := nonlinear_of(model):
        return plant.radii
    model = append_states(linearised(model))
    changes = {name: np.hstack(pair).ravel() for name, pair in (model.uncertainty or {}).items()}
    units = {name: change[abs(change).argmax()] for name, change in changes.items()}
    return units | {entry_name(i, j, model.nstates): size for i, j, size in free_entries(model)}


def design_coefficients(nodes: Mapping[Hashable, Setting]) -> dict[Hashable, Coefficient]:
    """Return the coefficients of the model by name, and these nodes' biases by node and channel."""
    units = model_coefficients(next(iter(nodes.values())).model)
    found: dict[Hashable, Coefficient] = {
        name: Coefficient(k, unit) for k, (name, unit) in enumerate(units.items())
    }
    for label, setting in nodes.items():
        for kind in setting.sensing.kinds:
            facts = checked_facts(setting)
            slots = facts["node_slots"][0, int(facts["node_first"][0]) :].astype(int)
            for channel in np.flatnonzero(kind.bias):
                place = len(units) + int(facts["channel_index"][slots[channel], Index.BIAS])
                sensor = repr(sensor_arguments(kind.sensor))
                found[label, kind.labels[channel]] = Coefficient(place, kind.bias[channel], sensor)
    return found


def inherit(
    setting: Setting,
    row: Mapping[str, Array],
    new: Mapping[Hashable, Coefficient],
    old_row: Mapping[str, Array],
    old: Mapping[Hashable, Coefficient],
) -> None:
    """Put the belief of `old_row` into the `row` of a node that has not stepped.

    The bias of a sensor that has changed keeps its value, but is as uncertain as at first.
    """
    size = setting.equations.size
    old_mean = np.concatenate([old_row[name] for name in ("xhat", "appended", "c")])
    T = np.zeros((size.estimated, len(old_mean)))  # s = T s_old, where a row of T is not zero
    T[: size.free, : size.free] = np.eye(size.free)
    noise = np.zeros(size.estimated)
    for name in new.keys() & old.keys():
        if new[name].unit:
            k = size.states + new[name].place
            T[k, old[name].place - len(old_row["c"])] = old[name].unit / new[name].unit
            noise[k] = COEFFICIENT_VARIANCE * (new[name].sensor != old[name].sensor)
    noise = np.where(T.any(axis=1), noise, np.diag(row["root"]) ** 2)
    rows = np.vstack([old_row["root"] @ T.T, np.zeros((size.estimated, size.estimated))])
    gather(rows, noise, row["root"])
    row["xhat"][:], row["appended"][:], c = np.split(T @ old_mean, [size.n, size.states])
    row["c"][:] = np.clip(c, -1, 1)
    row["posterior"][:] = row["xhat"]
    row["epoch"][:] = min(old_row["epoch"][0], INFORMED)
    if row["epoch"][0] != GUESS:
        row["deviation"][:] = np.linalg.norm(row["root"], axis=0)[: size.n]
