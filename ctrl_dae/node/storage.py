"""The file that holds a live node: one JSON object, which the guide to deployment describes.

A law's settings, facts and declared fields are saved by name, so they are part of the format. A
change to any of them needs a new version, with a step in `migration`.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, count, listing, positive, real_array, shaped
from .._files import PathLike, replacing
from ..description.model import model_from_json, model_to_json
from ..description.sensing import Sensing, resolve
from ..description.sensor import Sensor, sensor_arguments
from ..engine.kernels import Layout
from ..laws import Law, Setting
from ..laws.base import law_named
from ..network import observers
from .description import NodeDescription, ranges
from .identity import DIGEST_BYTES, describe_law, digest, label_from_json, label_to_json
from .migration import FILE_VERSION, upgrade

FORMAT = "ctrl_dae.SensorNode"
COUNTS = ("steps", "lost", "malformed", "late")
REMEDY = "restore it from a copy, or deploy again"
#: The keys that a running node changes. The file's digest covers all the others.
VARIABLE = ("state", "identifier", *COUNTS)
#: The first version that has that digest.
SEALED = 4
#: A message holds its sample as a float, which is exact below this.
LAST_SAMPLE = 2**53


class SavedNode(NamedTuple):
    """What a file holds."""

    description: NodeDescription
    row: Array
    identifier: Array  # empty if the node has none
    counts: dict[str, int]


def write_node(path: PathLike, saved: SavedNode) -> None:
    """Write a node. JSON's numbers keep every bit of a float."""
    content = _content(saved)
    text = json.dumps(content | {"digest": fixed_digest(content)}, allow_nan=False)
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def read_node(path: PathLike) -> SavedNode:
    """Read what `write_node` wrote, in any release so far, with the constructor's checks."""
    try:
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a whole file from SensorNode.save; restore it from a copy")
    if content.get("version") not in range(1, FILE_VERSION + 1):
        raise ValueError(
            f"{path} has format version {content.get('version')!r}, and this release reads "
            f"versions up to {FILE_VERSION}; upgrade ctrl_dae"
        )
    try:
        stated = content.pop("digest", None) if content["version"] >= SEALED else None
        edited = content["version"] >= SEALED and stated != fixed_digest(content)
        if content["version"] > 1:
            _law(content["law"])  # a migration sizes arrays by the law's settings
        with np.errstate(all="ignore"):
            saved = _parse(upgrade(content))
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged ({cause}); {REMEDY}") from None
    if edited:
        raise ValueError(
            f"{path} is damaged or was edited, so its design is not the one that its neighbours "
            f"trust; {REMEDY}"
        )
    return saved


def fixed_digest(content: dict[str, Any]) -> str:
    """Return the digest of the design in a file's content, however its numbers are written."""
    fixed = {key: value for key, value in content.items() if key not in VARIABLE}
    return digest(json.loads(json.dumps(fixed), parse_int=float)).hex()


def _content(saved: SavedNode) -> dict[str, Any]:
    node = saved.description
    setting = node.setting
    equations = setting.equations
    sensors = setting.sensing.kinds
    identifier = equations.identifier_row.unpack(saved.identifier) if len(saved.identifier) else {}
    return {
        "format": FORMAT,
        "version": FILE_VERSION,
        "fingerprint": node.fingerprint.hex(),
        "label": label_to_json(node.label),
        "neighbors": label_to_json(node.neighbors),
        "weights": node.weights.tolist(),
        "source_weight": node.source_weight,
        "model": model_to_json(setting.model),
        "law": describe_law(setting.law),
        "observer_matrix": setting.observers[0].tolist(),
        "sensor": _lists(sensor_arguments(sensors[0].sensor)) if sensors else None,
        "facts": _lists(setting.facts),
        "state": _lists(equations.row.unpack(saved.row)),
        "identifier": _lists(identifier),
        **saved.counts,
    }


def _parse(content: dict[str, Any]) -> SavedNode:
    node = _description(content)
    equations = node.setting.equations
    row = _vector("state", content["state"], equations.row)
    kept = equations.identifier_row if node.source_weight > 0 else Layout(None, None)
    counts = {name: count(name, content[name], 0) for name in COUNTS}
    if counts["steps"] >= LAST_SAMPLE:
        raise ValueError("steps must be below 2**53")
    saved = SavedNode(node, row, _vector("identifier", content["identifier"], kept), counts)
    known = _content(saved)
    if unknown := [key for key in content if key not in known]:
        raise ValueError(f"it has the unknown keys {listing(unknown)}")
    message = equations.sent.unpack(row)
    if not node.setting.law.plausible(node.setting, message):
        raise ValueError("its state is not one that the law can reach")
    if equations.max_age and message["sample"][0] != counts["steps"]:
        raise ValueError("its state is of another sample than its count of steps")
    return saved


def _description(content: dict[str, Any]) -> NodeDescription:
    label = label_from_json(content["label"])
    neighbors = label_from_json(content["neighbors"])
    if not isinstance(neighbors, tuple) or len({label, *neighbors}) != 1 + len(neighbors):
        raise ValueError("neighbors must list other nodes, each once")
    weights = real_array("weights", content["weights"])
    shaped("weights", weights, (len(neighbors),), meaning="one for each neighbour")
    source_weight = positive("source_weight", content["source_weight"], zero=True)
    if (weights <= 0).any() or not np.isclose(weights.sum() + source_weight, 1):
        raise ValueError("the weights must be positive, and sum to one")
    model = model_from_json(content["model"])
    law = _law(content["law"])
    sensors = resolve([Sensor(**content["sensor"])] if source_weight > 0 else [], model)
    setting = Setting(
        law,
        model,
        observers(law, model, content["observer_matrix"], (label,)),
        Sensing(sensors, np.array([len(sensors) - 1], dtype=np.int32), shared=False),
        {name: real_array(name, fact) for name, fact in content["facts"].items()},
        graph=None,
    )
    fingerprint = bytes.fromhex(content["fingerprint"])
    if len(fingerprint) != DIGEST_BYTES:
        raise ValueError(f"the fingerprint must have {2 * DIGEST_BYTES} hexadecimal digits")
    node = NodeDescription(label, neighbors, weights, source_weight, setting, fingerprint)
    law.check(setting)
    return node


def _law(content: dict[str, Any]) -> Law:
    if (kind := law_named(content["name"])) is None:
        raise ValueError(f"this release has no law named {content['name']!r}")
    return kind(**content["settings"])


def _vector(name: str, fields: dict[str, Any], layout: Layout) -> Array:
    """Put named fields back into one vector."""
    if fields.keys() != layout.fields.keys():
        raise ValueError(f"{name} must have the fields {', '.join(layout.fields) or 'none'}")
    parts: list[Array] = [np.zeros(0)]
    for key, shape in layout.shapes.items():
        values = real_array(key, fields[key])
        if values.size or np.prod(shape):  # JSON keeps no shape of an empty array
            parts.append(shaped(key, values, shape, meaning="to fit the rest").ravel())
    vector = np.concatenate(parts)
    low, high = ranges(layout)
    if not ((low <= vector) & (vector <= high)).all():
        raise ValueError(f"{name} has a value outside its range")
    return vector


def _lists(arrays: Any) -> dict[str, Any]:
    return {name: np.asarray(array).tolist() for name, array in arrays.items()}
