"""Read time stamps, and place them on a regular grid."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .cells import CLOCK, DATE
from .text import FileError

_UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "msec": 1e-3, "min": 60.0, "h": 3600.0}
#: Customary seconds between the rows of a dated log.
_PERIODS = (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600)
#: A step within this many samples of a whole number of them is on time.
JITTER = 0.3
#: The longest grid, as a multiple of the rows that there are.
MAX_STRETCH = 100


def time_unit(name: str) -> float:
    """Return the seconds in the unit that ends a column's name, as in "Time (ms)" or "t_min"."""
    unit = re.search(r"[\s_(\[/]([a-zµ]+)[)\]]?$", name.lower())
    return _UNITS.get(unit[1], 1.0) if unit else 1.0


def are_day_numbers(name: str, stamps: Array) -> bool:
    """Say whether numeric stamps are days since 1900, as spreadsheets store dates, not seconds."""
    if len(stamps) < 2 or not 2e4 < stamps.min() <= stamps.max() < 8e4:
        return False
    step = 86400 * np.median(np.diff(stamps))
    customary = 0 < step < 1 or np.isclose(step, _PERIODS, rtol=0.01).any()
    return "date" in name.lower() or bool(customary)


def parse_dates(cells: Any, dayfirst: bool | None) -> tuple[Array, datetime | None]:
    """Return the seconds since the first of a Series of dates or clock times, and that date."""
    text = cells.astype(object).str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    first, dated = text.iloc[0], not re.fullmatch(CLOCK, text.iloc[0])
    if re.match(r"\d{1,2}[-/. ]\d{1,2}[-/. ]", first):  # day and month, in either order
        if dayfirst is None and re.match(r"\d+\.\d+\.", first):
            dayfirst = True  # no convention puts the month first between dots
        parts = text.str.extract(r"^(\d{1,2})[-/. ](\d{1,2})[-/. ](\d{4}|\d\d)\b,?(.*)")
        year = parts[2].where(parts[2].str.len() != 2, "20" + parts[2])
        orders = [(1, 0), (0, 1)] if dayfirst is None else [(1, 0) if dayfirst else (0, 1)]
        readings = [_dates(year + "-" + parts[m] + "-" + parts[d] + parts[3]) for m, d in orders]
    else:
        readings = [_dates(text if dated else "2000-01-01 " + text)]
    readings.sort(key=lambda dates: dates.isna().sum())
    dates = readings[0]
    if dates.isna().any():
        row = dates.isna().idxmax()
        raise FileError(
            row, f"the time {cells[row]!r} is neither a number nor a date like the others; mend it"
        )
    if len(readings) > 1 and readings[1].notna().all() and (readings[1] != dates).any():
        row = (readings[1] != dates).idxmax()
        raise FileError(
            row,
            f"the date {cells[row]!r} is ambiguous: its day or its month may come first; "
            "give dayfirst",
        )
    seconds = (dates - dates.iloc[0]).dt.total_seconds().to_numpy()
    return seconds, dates.iloc[0].tz_localize(None).to_pydatetime(warn=False) if dated else None


def _dates(text: Any) -> Any:
    """Read dates whose year comes first or whose month is a word; NaT where that fails."""
    import pandas as pd

    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    wordy = text.str.contains("[A-Za-z]{2}", na=False)  # a month's name, or AM and PM
    wordy &= text.str.contains(DATE, na=False) & ~text.str.match(
        r"\d{4}-(1[3-9]|[2-9]\d)-", na=False
    )
    if (dates.isna() & wordy).any():
        return pd.to_datetime(
            text.where(wordy | dates.notna()), format="mixed", errors="coerce", utc=True
        )
    return dates


def regular_grid(stamps: Array, rows: Sequence[int]) -> tuple[NDArray[Any], float]:
    """Return each row's sample number, skipping those that were not logged, and the sample time."""
    steps = np.diff(stamps)

    def fault(marked: NDArray[Any], cause: str) -> None:
        if marked.any():
            k = int(marked.argmax())
            raise FileError(rows[k + 1], cause.format(step=steps[k]))

    if not len(steps):
        raise FileError(None, "one row gives no sample time; give dt")
    fault(steps < 0, "time runs backwards, by {step:g} s; sort the rows, or split the log here")
    fault(steps == 0, "the time stamp repeats; delete the row, or give dt to ignore the stamps")
    usual = float(np.quantile(steps, 0.5, method="lower"))
    ratio = steps / steps[np.abs(steps / usual - 1) < 0.5].mean()
    # A long step holds a skipped sample if it comes as near to one as the jitter explains.
    reach = max(0.25, np.quantile(np.abs(ratio[ratio < 1.5] - 1), 0.99))
    count = np.maximum(1, np.where(ratio < 2, np.floor(ratio + min(reach, 0.5)), np.rint(ratio)))
    caught_up = (count[:-1] > 1) & (ratio[:-1] + ratio[1:] < count[:-1] + count[1:] - 0.5)
    count[:-1] -= caught_up  # a stamp that was only late

    irregular = (
        f"the log has no regular rate: this step is {{step:g}} s and the usual one {usual:g} s; "
    )
    irregular += "resample it, split it, or give dt to ignore the stamps"
    error = np.where(count > 2, 0.0, ratio - count)
    off = np.abs(error) > JITTER
    fault(off & (off.mean() > 0.15), irregular)
    fault(np.convolve(off, np.ones(6))[5:] >= 6, irregular)
    extra = ratio + np.maximum(np.append(error[1:], 0), np.append(0, error[:-1])) < 0.5
    fault(extra, irregular)
    drift = np.abs(np.cumsum(error - error.mean()))  # a change of rate builds up; jitter does not
    noise = np.abs(np.diff(error)).mean() if len(error) > 1 else 0.0
    fault(
        (drift == drift.max()) & (drift > 5 + len(steps) / 200 + 4 * noise * np.sqrt(len(steps))),
        irregular,
    )
    if count.sum() > MAX_STRETCH * len(stamps) + 10_000:
        fault(
            count == count.max(),
            "time jumps by {step:g} s, far more than the log covers; split it here",
        )
    dt = (stamps[-1] - stamps[0]) / count.sum()
    digits = int(np.clip(-np.log10(np.spacing(np.abs(stamps).max()) / np.ptp(stamps)) - 1, 3, 12))
    return np.append(0, np.cumsum(count)).astype(int), float(f"{dt:.{digits}g}")
