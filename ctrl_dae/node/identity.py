"""Name designs, laws and nodes in ways that hold from one process to another.

Packets carry the fingerprint, and nodes accept only their own. So what goes into a digest is part
of the formats: the fingerprint of a design must stay the same from one release to the next.
"""

import dataclasses
import hashlib
import json
import numbers
from collections.abc import Hashable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..description.model import model_to_json
from ..description.sensing import Channels
from ..network import ObserverNetwork, setting_of

#: The length of a digest in bytes. It guards against mix-ups; a key guards against forgery.
DIGEST_BYTES = 8
_known: WeakKeyDictionary[ObserverNetwork, bytes] = WeakKeyDictionary()


def digest(content: Any, *arrays: Any) -> bytes:
    """Return the start of the SHA-256 of `content` as compact JSON, and then of `arrays`."""
    text = json.dumps(content, separators=(",", ":"), sort_keys=True, default=_plain)
    state = hashlib.sha256(text.encode())
    for array in arrays:
        state.update(repr(np.shape(array)).encode())
        state.update(np.ascontiguousarray(array, dtype="<f8").tobytes())
    return state.digest()[:DIGEST_BYTES]


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else repr(value)


def fingerprint(net: ObserverNetwork) -> bytes:
    """Return the digest of all that defines a network: graph, model, law and sensors.

    The names of signals change no estimate, and are left out.
    """
    if net not in _known:
        graph = net.graph
        setting = setting_of(net)
        sensing = setting.sensing
        links = graph.adjacency
        sensors = [_sensor_digest(sensor).hex() for sensor in sensing.kinds]
        heard = [sensors[kind] for kind in sensing.kind if kind >= 0]
        model = model_to_json(net.model, labels=False)
        _known[net] = digest(
            [list(graph.nodes), model, describe_law(net.law), heard],
            links.indptr,
            links.indices,
            links.data,
            graph.source_weights,
            setting.observers,
            *(() if setting.knows_inputs is None else [setting.knows_inputs]),
        )
    return _known[net]


def _sensor_digest(sensor: Channels) -> bytes:
    """Digest what a sensor has. One with only C and noise keeps its digest of earlier releases."""
    parts = {name: getattr(sensor, name) for name in ("D", "E", "bias", "wander", "angle")}
    present = {name: part for name, part in parts.items() if part.any()}
    if sensor.traced.any():
        present["output"] = sensor.output
    if sensor.sensor.reports_std:
        present["reports_std"] = float(sensor.sensor.reports_std)
    return digest(present or None, sensor.C, sensor.noise)


def describe_law(law: Any) -> dict[str, Any]:
    """Return a law's name and settings."""
    kind = next(kind for kind in type(law).__mro__ if "equations" in vars(kind))
    settings = {field.name: getattr(law, field.name) for field in dataclasses.fields(kind)}
    return {"name": kind.__name__, "settings": settings}


def label_to_json(label: Any) -> Any:
    """Return a label as a file holds it."""
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    if isinstance(label, str | bool):
        return label
    if isinstance(label, numbers.Real):
        return int(label) if isinstance(label, numbers.Integral) else float(label)
    raise TypeError(
        f"the label {label!r} cannot be saved; label nodes with strings, numbers or tuples of them"
    )


def label_from_json(label: Any) -> Hashable:
    """Undo `label_to_json`."""
    if isinstance(label, list):
        return tuple(map(label_from_json, label))
    if not isinstance(label, str | int | float) or label != label:
        raise ValueError(f"the label {label!r} is not a string, a number or a list of them")
    return label
