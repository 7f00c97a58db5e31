"""The file that holds a live node. The guide to deployment describes the format."""

import json
import math
import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array, count, positive, real_array, shaped, square
from .._files import PathLike, replacing
from ..laws import cooperative_discrete
from ..model import SourceModel

FORMAT, VERSION = "ctrl_dae.SensorNode", 1


@dataclass(frozen=True)
class NodeDescription:
    """All that a node needs to know of its network."""

    label: Hashable
    neighbors: tuple[Hashable, ...]
    weights: Array
    source_weight: float
    model: SourceModel
    observer_matrix: Array
    memory: float


def write_node(
    path: PathLike, node: NodeDescription, row: Array, identifier: Array, counts: dict[str, int]
) -> None:
    """Write a node. JSON's numbers keep every bit of a float."""
    model = node.model
    content = {
        "format": FORMAT,
        "version": VERSION,
        "label": _to_json(node.label),
        "neighbors": _to_json(node.neighbors),
        "weights": node.weights.tolist(),
        "source_weight": node.source_weight,
        "A": model.A.tolist(),
        "B": model.B.tolist(),
        "a_bound": None if math.isinf(model.a_bound) else model.a_bound,
        "b_bound": None if math.isinf(model.b_bound) else model.b_bound,
        "dt": model.dt,
        "observer_matrix": node.observer_matrix.tolist(),
        "memory": node.memory,
        "message": row.tolist(),
        "identifier": identifier.tolist(),
        **counts,
    }
    text = json.dumps(content, allow_nan=False)
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def read_node(path: PathLike) -> tuple[NodeDescription, Array, Array, dict[str, int]]:
    """Read and check what `write_node` wrote."""
    try:
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a whole file from SensorNode.save; restore it from a copy")
    if content.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {content.get('version')!r}, and this release reads version "
            f"{VERSION}; upgrade ctrl_dae"
        )
    try:
        return _parse(content)
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged ({cause}); restore it from a copy") from None


def _parse(content: dict[str, Any]) -> tuple[NodeDescription, Array, Array, dict[str, int]]:
    def vector(name: str, length: int) -> Array:
        return shaped(name, real_array(name, content[name]), (length,), meaning="to fit the rest")

    bounds = [
        math.inf if content[name] is None else content[name] for name in ("a_bound", "b_bound")
    ]
    model = SourceModel(content["A"], content["B"], bounds[0], bounds[1], content["dt"])
    neighbors = tuple(map(_from_json, content["neighbors"]))
    weights = vector("weights", len(set(neighbors)))
    source_weight = positive("source_weight", content["source_weight"], zero=True)
    if len(weights) != len(neighbors) or (weights <= 0).any():
        raise ValueError("each neighbour must be listed once, with a positive weight")
    if not np.isclose(weights.sum() + source_weight, 1):
        raise ValueError("the weights must sum to one")
    H = square("observer_matrix", content["observer_matrix"], model.nstates)
    memory, (n, p) = positive("memory", content["memory"]), model.B.shape
    node = NodeDescription(
        _from_json(content["label"]), neighbors, weights, source_weight, model, H, memory
    )
    equations = cooperative_discrete.equations(n, p, memory, *bounds)
    row = vector("message", equations.width(n, p))
    identifier = vector("identifier", equations.identifier * (source_weight > 0))
    counts = {name: count(name, content[name], 0) for name in ("steps", "lost", "malformed")}
    return node, row, identifier, counts


def _to_json(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_to_json(part) for part in label]
    if isinstance(label, str | bool):
        return label
    if isinstance(label, numbers.Real):
        return int(label) if isinstance(label, numbers.Integral) else float(label)
    raise TypeError(
        f"the label {label!r} cannot be saved; label nodes with strings, numbers or tuples of them"
    )


def _from_json(label: Any) -> Hashable:
    return tuple(map(_from_json, label)) if isinstance(label, list) else label
