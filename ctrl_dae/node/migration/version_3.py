"""From version 3 of the node's file to version 4.

Only the Kalman law's part changes, because it has another gate. The estimate, its covariance, the
logs, the filter over them and the counts carry over, and so does what the new gate can use of each
channel's statistics. A jump that was still in doubt is tested anew.
"""

from typing import Any

import numpy as np

from ..._checks import Array, real_array

#: What the filter of version 3 kept for each slot, in order.
V3_STATISTICS = (
    *("innovation", "level", "depth", "abrupt", "receding", "used", "offset", "power"),
    *("absorbed", "aside", "good", "repeats", "wild", "held"),
)


def from_version_3(old: dict[str, Any]) -> dict[str, Any]:
    """Return the content of version 4."""
    if old["law"]["name"] != "KalmanLaw":
        return old
    facts = {name: fact for name, fact in old["facts"].items() if name != "sensors"}
    facts["channel_index"] = [row[:-1] for row in facts["channel_index"]]
    facts["channel_std"] = [[0, 0] for _ in facts["channel_index"]]
    state = old["state"]
    c = np.clip(real_array("c", state["c"]), -1, 1)  # fusion could leave one outside its range
    return old | {"facts": facts, "state": state | {"c": c, "checkpoint": _checkpoint(state)}}


def _checkpoint(state: dict[str, Any]) -> Array:
    """Lay out the belief, and then the fields of each guard."""
    d = len(state["root"])
    slots = len(state["logged"])
    size = d + d * d + 2
    ends = np.cumsum([size, 2 * size + 4, 1, len(V3_STATISTICS) * slots])
    belief, _, trial, rows, change = np.split(real_array("checkpoint", state["checkpoint"]), ends)
    old = dict(zip(V3_STATISTICS, rows.reshape(len(V3_STATISTICS), slots), strict=True))
    started = (real_array("logged", state["logged"]) > 0) & (state["epoch"][0] > 0)

    codes = [old["wild"], old["held"] + (old["wild"] != 0), old["good"], old["repeats"]]
    distrust = old["aside"] * (old["power"] + 63 * old["offset"] ** 2)
    parity = [old["offset"], old["power"], distrust, np.zeros(slots)]
    start = [2.0 * started, trial]
    no_jump = np.zeros(size + d + 5)
    return np.concatenate([belief, *codes, *parity, *start, old["level"], no_jump, change])
