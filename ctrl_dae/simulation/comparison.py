"""Compare a run's estimates with those of plain relaying."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._checks import Array
from ..laws.relay import RelayLaw
from ..network import ObserverNetwork
from .execute import execute
from .run import Run

if TYPE_CHECKING:
    import pandas as pd


def relay(run: Run) -> dict[str, Array]:
    """Return the fields of `RelayLaw`, (times, kept nodes, n), on the same readings and faults."""
    net = run.net
    if not net.model.dt:
        raise ValueError("relaying takes one sample a hop, so it needs a model in discrete time")
    relays = ObserverNetwork(net.graph, net.model, RelayLaw(), sensors=net.sensors)
    row = relays._setting.equations.row
    return row.unpack(execute(replace(run, net=relays), tuple(row.fields))[0].data)


def compare(truth: Array, estimates: Array, relayed: Array, informed: Array) -> pd.DataFrame:
    """Score (m, n, T) estimates against `truth`, (n, T), which may have gaps.

    `informed` marks where a reading had reached the node; the worst error counts only those.
    """
    import pandas as pd

    known = np.isfinite(truth) & np.isfinite(relayed).all(axis=0)
    late = known & (np.arange(truth.shape[1]) >= truth.shape[1] // 2)
    if not late.any():
        raise ValueError(
            "the second half of the run has no readings of a state to compare with; trim the log, "
            "or see .tracking_error"
        )
    scored = known.any(axis=1)
    truth, known, late = np.where(known, truth, np.nan)[scored], known[scored], late[scored]
    spread, extent = np.nanstd(truth, axis=1), np.nanmax(truth, axis=1) - np.nanmin(truth, axis=1)
    spread, extent = (np.where(each > 0, each, 1)[:, None] for each in (spread, extent))
    table = {}
    for rms, worst, x in (("error", "worst", estimates), ("relaying", "worst relaying", relayed)):
        error = np.where(known, x[:, scored] - truth, 0.0)
        table[rms] = np.sqrt(
            np.sum((error / spread * late) ** 2, axis=(1, 2)) * len(late) / late.sum()
        )
        table[worst] = np.abs(error / extent * informed[:, scored]).max(axis=(1, 2))
    frame = pd.DataFrame(table)
    frame["ratio"] = frame["error"] / frame["relaying"].where(frame["relaying"] > 0)
    frame["readings"] = int(late.any(axis=0).sum())
    return frame[["error", "relaying", "ratio", "worst", "worst relaying", "readings"]]
