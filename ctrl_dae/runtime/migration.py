"""Bring a saved node of an earlier format version up to the present one."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, real_array, shaped
from ..kernels import Layout, field
from ..laws.observer import observer_size
from ..model import SourceModel


class MessageV1(NamedTuple):
    xhat: Array = field("n")
    theta: Array = field("n", "q")
    offset: Array = field("n")
    residual: Array = field("n")
    correlation: Array = field("n")


class IdentifierV1(NamedTuple):
    theta: Array = field("n", "q")
    anchor: Array = field("n", "q")
    mean: Array = field("s")
    covariance: Array = field("s", "s")
    spread: Array = field("s")
    age: Array = field()
    gap: Array = field()
    phi: Array = field("q")
    trend: Array = field("n", 4)
    rest: Array = field("n", 3)


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 held a node of `CooperativeLaw`, with its state as two flat lists."""
    bounds = [
        math.inf if old[name] is None else float(old[name]) for name in ("a_bound", "b_bound")
    ]
    model = SourceModel(old["A"], old["B"], bounds[0], bounds[1], old["dt"])
    hears, size = old["source_weight"] > 0, observer_size(model)
    state = _fields("message", old, Layout(MessageV1, size))
    identifier = _fields("identifier", old, Layout(IdentifierV1 if hears else None, size))
    kept = ("label", "neighbors", "weights", "source_weight", "observer_matrix")
    return {name: old[name] for name in (*kept, "steps", "lost", "malformed")} | {
        "model": model._to_dict(),
        "law": {"name": "CooperativeLaw", "settings": {"memory": old["memory"]}},
        "sensor": {"C": np.eye(model.nstates)} if hears else None,
        "facts": {},
        "state": state,
        "identifier": _identifier(identifier) if hears else {},
        "late": 0,
    }


def _identifier(old: dict[str, Array]) -> dict[str, Array]:
    """Return the present fields of the cooperative law's identifier."""
    names = ("smoothed", "earlier", "foretold", "earlier_power", "remainder", "lagged", "power")
    columns = np.hstack([old.pop("trend"), old.pop("rest")]).T
    return old | dict(zip(names, columns, strict=True))


def _fields(name: str, content: dict[str, Any], layout: Layout) -> dict[str, Array]:
    vector = real_array(name, content[name])
    return layout.unpack(shaped(name, vector, (layout.length,), meaning="to fit the rest"))
