"""Let the nodes of a new design start from what those of the old one have learnt."""

from collections.abc import Hashable, Mapping

import numpy as np

from ..description.model import SourceModel, linearised, model_to_json, nonlinear_of, signals_of
from ..laws import KalmanLaw, Setting
from ..laws.kalman.inheritance import design_coefficients, inherit
from .storage import SavedNode


def inherited(
    new: Mapping[Hashable, SavedNode], old: Mapping[Hashable, SavedNode]
) -> dict[Hashable, SavedNode]:
    """Return the `new` nodes with the estimates of the `old`, as far as those are of their plant.

    An added node starts from another node's belief. The model's prior would be out of date, and
    would mislead its neighbours.
    """
    first = next(iter(new.values())).description.setting
    old = {
        k: node
        for k, node in old.items()
        if _same_plant(node.description.setting.model, first.model)
    }
    if not old:
        return dict(new)
    parents = {label: old.get(label, next(iter(old.values()))) for label in new}
    heirs = {label: _heir(node, parents[label]) for label, node in new.items()}
    if isinstance(first.law, KalmanLaw):
        _carry_beliefs(heirs, parents, old)
    return heirs


def _same_plant(one: SourceModel, other: SourceModel) -> bool:
    """Say whether the signals, the sample time and the nominal dynamics at one point agree."""
    signals = [(signals_of(m).labels, list(m.unknown_inputs), m.dt) for m in (one, other)]
    if signals[0] != signals[1]:
        return False
    start = signals_of(other).start
    free = np.zeros(other.nstates + len(other.unknown_inputs)) if start is None else start
    matrices = []
    for model in (one, other):
        plant = nonlinear_of(model)
        linear = linearised(model, plant.points(free, 0.0, 0.0, 0.0) if plant else None)
        matrices.append(np.hstack([linear.A, linear.B]))
    return np.allclose(matrices[0], matrices[1], rtol=1e-9, atol=0)


def _heir(node: SavedNode, parent: SavedNode) -> SavedNode:
    """Take the parent's sample and estimate, and its whole state if that means the same."""
    ours, theirs = node.description.setting, parent.description.setting
    layouts = [each.equations.row for each in (ours, theirs)]
    models = [model_to_json(each.model) for each in (ours, theirs)]
    alike = ours.law == theirs.law and layouts[0].shapes == layouts[1].shapes
    if alike and models[0] == models[1] and not isinstance(ours.law, KalmanLaw):
        fits = parent.identifier.shape == node.identifier.shape
        node = node._replace(row=parent.row, identifier=(parent if fits else node).identifier)
    row = node.row.copy()
    row[: ours.model.nstates] = parent.row[: ours.model.nstates]
    for name, field in layouts[0].fields.items():
        if field.start == "sample":
            row[layouts[0].slices[name]] = parent.counts["steps"]
    is_own = parent.description.label == node.description.label
    counts = parent.counts if is_own else node.counts | {"steps": parent.counts["steps"]}
    return node._replace(row=row, counts=counts)


def _carry_beliefs(
    heirs: Mapping[Hashable, SavedNode],
    parents: Mapping[Hashable, SavedNode],
    old: Mapping[Hashable, SavedNode],
) -> None:
    """Give each heir the belief of its parent. The `old` nodes may be of several designs."""
    designs: dict[bytes, dict[Hashable, Setting]] = {}
    for label, node in old.items():
        if isinstance(node.description.setting.law, KalmanLaw):
            designs.setdefault(node.description.fingerprint, {})[label] = node.description.setting
    known = {design: design_coefficients(nodes) for design, nodes in designs.items()}
    wanted = design_coefficients({k: node.description.setting for k, node in heirs.items()})
    for label, heir in heirs.items():
        parent = parents[label]
        if (design := parent.description.fingerprint) in known:
            rows = [x.description.setting.equations.row.unpack(x.row) for x in (heir, parent)]
            inherit(heir.description.setting, rows[0], wanted, rows[1], known[design])
