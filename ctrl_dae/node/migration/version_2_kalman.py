"""The Kalman law's part of the step from version 2 to 3.

In version 2 all nodes passed on one pool of channels, which becomes their first slots. The channels
of a sensor outside the pool get slots after those. The estimate, its covariance, the logs, the
filter over the pool and the counts carry over. The statistics of each channel start afresh.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._checks import Array

#: In both versions: the samples in a message and in the log, and what stands for a logged zero.
RECENT = 8
HORIZON = 64
ZERO = 2.0**-126
OLD_FIELDS = {
    *("xhat", "c", "root", "alarm", "sample", "stamps", "news", "deviation", "inputs", "history"),
    *("wary", "last", "repeats", "strikes", "wild", "lean", "unrest", "logged", "log", "base"),
    *("lag", "accepted", "refused", "power", "slow_power", "spans", "smoothed", "expected"),
}
KEPT = ("xhat", "c", "root", "sample", "stamps")
KEPT_SUMS = ("accepted", "power", "slow_power", "spans", "smoothed", "expected")
NEW_SUMS = (
    *("aside", "rejected_aside", "repeated", "least_step", "total", "lagged"),
    *("support", "slow_support", "pull", "last_score"),
)


def kalman_from_version_2(old: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of the file that change."""
    if old["state"].keys() != OLD_FIELDS:
        raise ValueError(f"state must have the fields {', '.join(sorted(OLD_FIELDS))}")
    state = {name: np.array(value, dtype=float) for name, value in old["state"].items()}
    settings = old["law"]["settings"]
    facts = _facts(old, n=len(state["xhat"]), p=state["inputs"].shape[1])
    return {
        "law": {"name": "KalmanLaw", "settings": settings | {"channels": facts["passed"]}},
        "facts": facts,
        "state": _state(state, facts, past=max(facts["horizon"], settings["max_age"] + 1)),
    }


def _facts(old: dict[str, Any], n: int, p: int) -> dict[str, Any]:
    facts = old["facts"]
    sensors = [{"C": facts["C"], "noise": facts["R"]}] if "C" in facts else []
    passed = len(facts["C"]) if sensors else 0
    first = facts["node_channel"][0] if sensors else -1
    if first < 0 and old["sensor"]:
        first = passed
        sensors.append(old["sensor"])
    C = np.vstack([np.zeros((0, n)), *(sensor["C"] for sensor in sensors)])
    R = block_diag(np.zeros((0, 0)), *(sensor["noise"] for sensor in sensors))
    count = len(C)
    i, j = np.nonzero(np.triu(R))
    band = np.zeros((count, 1 + (j - i).max(initial=0)))
    band[i, j - i] = R[i, j]
    index = np.tile([0, -1, -1, -1, 0, 0], (count, 1))
    index[:, 0] = 1 + np.arange(count)
    index[:, 5] = np.minimum(index[:, 0], passed + 1)  # the pool does not say whose they are
    return {
        "guess_std": facts["resolution"],
        "biases": [],
        "wanders": [],
        "sensors": 2,  # unknown; the law only asks if there are several
        "passed": passed,
        "horizon": HORIZON if passed else 1,
        "channel_rows": np.hstack([C, np.zeros((count, p))]),
        "channel_noise": band,
        "channel_index": index,
        "node_slots": [np.arange(count)],
        "node_first": [max(first, 0)],
        "node_filters": facts["node_filters"] if passed else [0],
        "node_knows": np.ones((1, p)),
    }


def _state(old: dict[str, Array], facts: dict[str, Any], past: int) -> dict[str, Any]:
    w = facts["passed"]
    slots = len(facts["channel_index"])
    p = old["inputs"].shape[1]
    now = int(old["sample"][0])
    history = min(int(old["history"][0]), len(old["inputs"]))
    inputs = np.zeros((past, p))
    for t in range(now - history, now):
        value = old["inputs"][t % len(old["inputs"])]
        inputs[t % past] = np.where(value == 0, ZERO, value)
    readings = np.zeros((facts["horizon"], slots))
    readings[:, :w] = old["log"].reshape(len(readings), w)
    epoch = old["alarm"] + 1
    spread = np.linalg.norm(old["root"][:, : len(old["xhat"])], axis=0)
    resumes = 0 < old["lag"][0] < HORIZON
    return {name: old[name] for name in (*KEPT, *KEPT_SUMS)} | {
        "appended": [],
        "epoch": epoch,
        "origin": [0],
        "input_stamps": np.zeros(p),
        "recent_inputs": np.zeros((RECENT, p)),
        "channels": 1 + np.arange(w),
        "recent_readings": old["news"],
        "deviation": np.where(old["deviation"] > 0, old["deviation"], spread),
        "posterior": old["xhat"],
        "applied": old["inputs"][(now - 1) % len(old["inputs"])],
        "applied_variance": np.zeros(p),
        "history": [history],
        "holdoff": old["wary"],
        "inputs_logged": np.full(p, now if history else 0),
        "inputs": inputs,
        "variation": np.zeros((p, 38)),
        "logged": np.pad(old["logged"], (0, slots - w)),
        "readings": readings,
        "checkpoint": _checkpoint(old, epoch, slots, resumes),
        "lag": old["lag"] * resumes,
        "rejected": old["refused"],
        "last_reading": old["last"],
        **dict.fromkeys(NEW_SUMS, np.zeros_like(old["last"])),
    }


def _checkpoint(old: dict[str, Array], epoch: Array, slots: int, resumes: bool) -> Array:
    """Lay out a belief, two absent rivals, 5 numbers, 14 a slot and 2 a coefficient."""
    d = len(old["root"])
    belief = np.zeros(d + d * d + 2)
    if resumes:
        belief[:-1] = np.append(old["base"][: d + d * d], epoch)
    return np.concatenate(
        [belief, np.zeros(2 * len(belief) + 5 + 14 * slots), old["lean"], old["unrest"]]
    )
