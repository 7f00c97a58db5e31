"""Turn a table's rows into samples: by their stamps, by resampling, or by counting them."""

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from . import grid
from .clock import Clock
from .problems import FileError, Report, shorten
from .table import MAX_VALUES, Table
from .text import within


@dataclass
class Rows:
    """The chosen columns of a table, states first, as it holds them."""

    lines: NDArray[Any]
    values: Array  # (columns, rows)
    filled: NDArray[Any]  # whether a row holds any of the columns
    stamps: Array  # in seconds; empty until they are read

    def keep(self, kept: Any) -> None:
        """Leave out the other rows."""
        if isinstance(kept, slice) or not kept.all():
            self.lines, self.values = self.lines[kept], self.values[:, kept]
            self.filled, self.stamps = self.filled[kept], self.stamps[kept]


def _read(table: Table, chosen: Sequence[int], clock: Clock | None) -> tuple[Rows, Any]:
    """Return the rows, and the cells of their stamps."""
    lines, values, cells = table.read(
        chosen, clock.columns if clock else [], bool(clock and clock.dated)
    )
    blank = np.isnan(values)
    if (empty := blank.all(axis=1)).any():
        cause = f"the column {table.name(chosen[empty.argmax()])!r} is empty"
        raise FileError(None, cause, "choose another")
    for word, row in list(table.numbers.words.items())[:5]:
        table.report.notes.append(
            f"{shorten(word)!r}, first in row {row}, was taken for a missing value"
        )
    rows = Rows(lines, values, ~blank.all(axis=0), np.broadcast_to(np.nan, len(lines)))
    return rows, cells


def _note_held(rows: Rows, n: int, report: Report) -> None:
    if (empty := np.isnan(rows.values[n:])).any():
        row = rows.lines[empty.any(axis=0).argmax()]
        report.notes.append(
            f"{empty.sum()} empty input cells, from row {row} on, took the value before them"
        )


def _timed(
    rows: Rows, cells: list[Any], clock: Clock, dayfirst: bool | None, report: Report
) -> None:
    """Read the stamps, and keep the rows that have one, oldest first."""
    rows.stamps = clock.seconds(cells, rows.lines, rows.filled, dayfirst, report)
    cells.clear()
    stampless = np.isnan(rows.stamps)
    others = np.setdiff1d(rows.lines[stampless], report.skipped())
    report.skip(others, "skipped {}, where the text is not data")
    rows.keep(~stampless)
    if len(rows.stamps) > 2 and (rows.stamps[1:] < rows.stamps[:-1]).all():
        rows.keep(slice(None, None, -1))
        report.notes.append("the rows run from the newest to the oldest, and were reversed")


def by_stamps(
    table: Table,
    chosen: Sequence[int],
    n: int,
    clock: Clock,
    dayfirst: bool | None,
    resample: float | bool,
) -> tuple[Array, float]:
    """Return the values, as (columns, samples), and the sample time. Start `clock` at the first."""
    rows, cells = _read(table, chosen, clock)
    with clock.blamed():
        _timed(rows, cells, clock, dayfirst, table.report)
        if not rows.filled.all() and (resample or not _blanks_count(rows)):
            table.report.skip(
                rows.lines[~rows.filled], "skipped {}, with none of the chosen columns"
            )
            rows.keep(rows.filled)
        clock.advance(rows.stamps[0])
        if resample:
            return _resampled(rows, n, resample)
        if _take_turns(rows):
            cause = "the chosen columns are logged in separate rows, each at its own times"
            raise FileError(None, cause, resample="to bring them together")
        grid.check_order(rows.stamps, rows.lines)
        rows.keep(grid.separate_repeats(rows.stamps, rows.lines, table.report))
        sample = grid.sample_numbers(rows.stamps, rows.lines, table.report)
    _note_held(rows, n, table.report)
    values, size = rows.values, int(sample[-1]) + 1
    if size > len(sample):
        within(size * len(values), MAX_VALUES, "values, with its gaps")
        values = np.full((len(values), size), np.nan)
        values[:, sample] = rows.values
    return values, grid.sample_time(rows.stamps[-1] - rows.stamps[0], size - 1, clock.resolution)


def _blanks_count(rows: Rows) -> bool:
    """Say whether the rows without readings are gaps, not the quicker rows of other columns."""
    apart = np.diff(np.flatnonzero(rows.filled)[:2000])
    return np.gcd.reduce(apart) <= 1 and grid.blanks_are_gaps(rows.stamps, rows.filled)


def _take_turns(rows: Rows) -> bool:
    """Say whether some columns are never logged together, and their rows keep no common rate."""
    held = ~np.isnan(rows.values[:, :2000])
    apart = ~held[:, held[0]].any(axis=1) & (held.sum(axis=1) > 2) & (held[0].sum() > 2)
    steps = np.diff(rows.stamps[:2000])
    return bool(apart.any() and np.quantile(steps, 0.75) >= 1.5 * np.quantile(steps, 0.2))


def _resampled(rows: Rows, n: int, dt: float | bool) -> tuple[Array, float]:
    """Interpolate each state, and hold each input, from its own readings."""
    columns = []
    for values in rows.values:
        held = ~np.isnan(values)
        grid.check_order(rows.stamps[held], rows.lines[held])
        columns.append((rows.stamps[held], values[held]))
    if dt is True:
        steps = [np.median(np.diff(stamps)) for stamps, _ in columns[:n] if len(stamps) > 1]
        if not steps:
            raise FileError(None, "one row gives no sample time", resample="in seconds")
        dt = float(f"{min(steps):.3g}")
    size = (rows.stamps.max() - rows.stamps[0]) / dt + 1e-6
    if size * len(columns) > MAX_VALUES:
        cause = f"samples {dt:g} s apart would be over the limit of {MAX_VALUES:,} values"
        raise FileError(None, cause, resample="a longer step")
    time = rows.stamps[0] + dt * np.arange(int(size) + 1)
    states = [grid.interpolate(stamps, values, time) for stamps, values in columns[:n]]
    latest = (np.searchsorted(stamps, time + 1e-6 * dt) - 1 for stamps, _ in columns[n:])
    inputs = [values[np.maximum(k, 0)] for (_, values), k in zip(columns[n:], latest, strict=True)]
    return np.array(states + inputs), dt


def by_count(table: Table, chosen: Sequence[int], n: int, clock: Clock | None) -> Array:
    """Return a sample for each row. The `clock`, if it can be read, only tells events from gaps."""
    report, before = table.report, deepcopy(table.report)
    try:
        rows, cells = _read(table, chosen, clock)
    except FileError:
        if clock is None:
            raise
        table.report = before
        return by_count(table, chosen, n, None)
    kept = np.ones(len(rows.lines), bool)
    kept[-1] = rows.lines[-1] not in report.skipped()
    if clock and not rows.filled.all():
        with suppress(FileError):
            timed = replace(rows)
            _timed(timed, cells, clock, True, Report())
            events = np.isin(rows.lines, _events(timed))
            report.skip(rows.lines[events], "skipped {}, with none of the chosen columns")
            kept &= ~events
    rows.keep(kept)
    _note_held(rows, n, report)
    return rows.values


def _events(rows: Rows) -> NDArray[Any]:
    """Return the lines without readings for which the stamps of the others leave no room."""
    if rows.filled.all() or grid.blanks_are_gaps(rows.stamps, rows.filled):
        return rows.lines[:0]
    stamps, lines = rows.stamps[rows.filled], rows.lines[rows.filled]
    if (stamps[1:] <= stamps[:-1]).any():
        return rows.lines[:0]
    room = np.r_[False, np.diff(grid.sample_numbers(stamps, lines, Report())) > 1, False]
    return rows.lines[~rows.filled & ~room[np.cumsum(rows.filled)]]
