"""Turn a table's rows into samples: by their stamps, by resampling, or by counting them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..problems import FileError, Report, within
from ..tables import MAX_VALUES, Rows, Table
from . import grid
from .column import TimeColumn

#: Resampling leaves a gap where readings are this many times further apart than usual.
MAX_BRIDGE = 10


def by_stamps(rows: Rows, n: int, clock: TimeColumn, report: Report) -> tuple[Array, float]:
    """Return the values, as (columns, samples), and the sample time. The first n are states."""
    _leave_out(rows, _off_the_grid(rows), report)
    clock.advance(rows.stamps[0])
    if _take_turns(rows):
        cause = "the chosen columns are logged in separate rows, each at its own times"
        raise FileError(None, cause, resample="to bring them together")
    grid.check_order(rows.stamps, rows.lines)
    grid.separate_repeats(rows, report)
    sample = grid.sample_numbers(rows.stamps, rows.lines, report)
    _note_held(rows, n, report)
    values, size = rows.values, int(sample[-1]) + 1
    if size > len(sample):
        within(size * len(values), MAX_VALUES, "values, with its gaps")
        values = np.full((len(values), size), np.nan)
        values[:, sample] = rows.values
    return values, grid.sample_time(rows.stamps[-1] - rows.stamps[0], size - 1, clock.resolution)


def by_resampling(
    rows: Rows, n: int, clock: TimeColumn, dt: float | None, interpolate: bool, report: Report
) -> tuple[Array, float]:
    """Resample each state, and hold each input, from its own readings. Return them and dt."""
    _leave_out(rows, ~rows.filled, report)
    clock.advance(rows.stamps[0])
    columns = []
    for values in rows.values:
        held = ~np.isnan(values)
        grid.check_order(rows.stamps[held], rows.lines[held])
        columns.append((rows.stamps[held], values[held]))
    if dt is None:
        steps = [np.median(np.diff(stamps)) for stamps, _ in columns[:n] if len(stamps) > 1]
        if not steps:
            raise FileError(None, "one row gives no sample time", resample="in seconds")
        dt = float(f"{min(steps):.3g}")
    reach = 1e-6 if interpolate else 0.5  # how far after a sample a stamp still belongs to it
    size = (rows.stamps.max() - rows.stamps[0]) / dt + reach
    if size * (len(columns) + 4) > MAX_VALUES:  # interpolating takes a few more columns
        raise FileError(None, f"samples {dt:g} s apart are too many", resample="a longer step")
    time = rows.stamps[0] + dt * np.arange(int(size) + 1)
    if interpolate:
        states = [_interpolated(*column, time, dt) for column in columns[:n]]
    else:
        states = [_at_nearest(*column, time, dt) for column in columns[:n]]
        if lost := np.isfinite(rows.values[:n]).sum() - np.isfinite(states).sum():
            report.note(f"{lost} readings were left out for nearer ones; resample more finely")
    inputs = [x[np.maximum(np.searchsorted(t, time + reach * dt) - 1, 0)] for t, x in columns[n:]]
    return np.array(states + inputs), dt


def by_count(table: Table, chosen: Sequence[int], n: int, clock: TimeColumn | None) -> Array:
    """Return a sample for each row. The `clock`, if it can be read, only tells events from gaps."""
    rows = table.read(chosen, [], [])
    if clock and not rows.filled.all():
        with suppress(FileError):
            timed = replace(table, report=Report()).read(chosen, clock.text, clock.numeric)
            clock.read(timed, True, Report())
            _leave_out(rows, np.isin(rows.lines, _events(timed)), table.report)
    if rows.lines[-1] in table.report.skipped():  # it was cut short, and marks no gap
        rows.keep(slice(-1))
    _note_held(rows, n, table.report)
    return rows.values


def _leave_out(rows: Rows, others: NDArray[Any], report: Report) -> None:
    report.skip(rows.lines[others], "skipped {}, with none of the chosen columns")
    rows.keep(~others)


def _note_held(rows: Rows, n: int, report: Report) -> None:
    if (empty := np.isnan(rows.values[n:])).any():
        row = rows.lines[empty.any(axis=0).argmax()]
        what = f"{empty.sum()} empty input cells, from row {row} on"
        report.note(f"{what}, took the value before them")


def _off_the_grid(rows: Rows) -> NDArray[Any]:
    """Return the rows without readings, unless they keep the others' time and so mark gaps."""
    blank, among = ~rows.filled, rows.filled[1:] & rows.filled[:-1]
    if not blank.any() or not (among.any() or rows.filled.sum() == 1):
        return blank
    steps = np.diff(rows.stamps)
    if not (usual := grid.typical(steps[among] if among.any() else steps)) > 0:
        return blank
    steps /= usual
    error = np.abs(steps - np.maximum(1, np.rint(steps)))
    jitter = error.max(where=among & (error < 0.5), initial=0)
    first, last = rows.filled.argmax(), len(blank) - 1 - rows.filled[::-1].argmax()
    apart = max(steps[:first].max(initial=0), steps[last:].max(initial=0)) > 1.5  # at either end
    if apart or error.max(where=~among, initial=0) >= min(2 * jitter + 0.1, 0.45):
        return blank
    return np.zeros_like(blank)


def _events(rows: Rows) -> NDArray[Any]:
    """Return the lines without readings for which the stamps of the others leave no room."""
    stamps, lines = rows.stamps[rows.filled], rows.lines[rows.filled]
    steps = np.diff(stamps)
    all_steps = np.diff(rows.stamps)
    if not len(steps) or steps.min() <= 0 or np.ptp(all_steps) < 0.5 * all_steps.mean():
        return lines[:0]
    room = np.r_[False, np.diff(grid.sample_numbers(stamps, lines, Report())) > 1, False]
    return rows.lines[_off_the_grid(rows) & ~room[np.cumsum(rows.filled)]]


def _take_turns(rows: Rows) -> bool:
    """Say whether some columns are never logged together, and their rows keep no common rate."""
    held = ~np.isnan(rows.values[:, :2000])
    apart = ~held[:, held[0]].any(axis=1) & (held.sum(axis=1) > 2) & (held[0].sum() > 2)
    steps = np.diff(rows.stamps[:2000])
    return bool(apart.any() and np.quantile(steps, 0.75) >= 1.5 * np.quantile(steps, 0.2))


def _at_nearest(stamps: Array, values: Array, time: Array, dt: float) -> Array:
    """Put each reading at its nearest sample, and NaN elsewhere. Of several, the nearest stays."""
    sample = np.clip(np.floor((stamps - time[0]) / dt + 0.5), 0, len(time) - 1).astype(int)
    order = np.argsort(abs(stamps - time[sample]), kind="stable")
    taken, first = np.unique(sample[order], return_index=True)
    result = np.full(len(time), np.nan)
    result[taken] = values[order[first]]
    return result


def _interpolated(stamps: Array, values: Array, time: Array, dt: float) -> Array:
    """Return readings at other times, with NaN outside them and in long gaps."""
    slack = 1e-6 * dt  # for rounding
    result = np.interp(time, stamps, values)
    result[(time < stamps[0] - slack) | (time > stamps[-1] + slack)] = np.nan
    if len(steps := np.diff(stamps)):
        for k in np.flatnonzero(steps > max(MAX_BRIDGE * grid.typical(steps), dt)):
            first, stop = np.searchsorted(time, [stamps[k] + slack, stamps[k + 1] - slack])
            result[first:stop] = np.nan
    return result
