"""Choose a log's time column, and turn it into seconds."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .cells import CLOCK, DATE, is_missing, is_number, is_value
from .dates import Moments, parse_stamps
from .problems import FileError, Report, name_rows, shorten
from .table import Table
from .units import (
    PACKED,
    evident_unit,
    is_only_time,
    names_time,
    seconds_in,
    stated_unit,
    unix_unit,
    unpack,
)

_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d(\.\d+)?)?)?")


@dataclass
class Clock:
    """The columns that hold the time, and what is known of it."""

    name: str
    columns: list[int]  # a date and a clock may lie side by side
    dated: bool  # whether the stamps are dates or clock times, rather than numbers
    unit: str | None
    basis: str = ""  # how the unit is known
    origin: float = 0.0  # the first stamp, in seconds, if it is a number
    start: datetime | None = None
    resolution: float = 0.0  # of the stamps as floats, in seconds

    def __str__(self) -> str:
        unit = self.unit if not self.dated or self.basis == "read" else None
        unit = {"date": "dates", None: "dates" if self.dated else "numbers"}.get(unit, unit)
        basis = f" ({self.basis})" if self.basis and not self.dated else ""
        column = self.name if re.fullmatch(r"column \d+", self.name) else repr(shorten(self.name))
        return f"{column}, read as {unit}{basis}"

    def advance(self, seconds: float) -> None:
        """Move the start to the first row that is kept."""
        if self.start:
            self.start += timedelta(seconds=seconds)
        elif not self.dated and self.unit not in PACKED:
            self.origin += seconds

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Say in errors which column and unit were taken."""
        try:
            yield
        except FileError as error:
            error.cause += f" (the time is {self})"
            raise

    def seconds(
        self,
        cells: list[NDArray[Any]],
        rows: NDArray[Any],
        filled: NDArray[Any],
        dayfirst: bool | None,
        report: Report,
    ) -> Array:
        """Return each row's time since the first. It may be NaN where a row is not `filled`."""
        if not self.dated:
            if (lost := np.isnan(cells[0]) & filled).any():
                raise FileError(
                    rows[lost.argmax()], "the time is missing", "fill it in or delete the row"
                )
            return self._from_numbers(cells[0], rows, filled, report)
        text = (
            cells[0]
            if len(cells) == 1
            else np.strings.add(np.strings.add(cells[0], b" "), cells[1])
        )
        moments = parse_stamps(text, rows, dayfirst, self.unit)
        if (lost := np.isnan(moments.seconds) & filled).any():
            cell = (
                text[lost.argmax()].decode(errors="replace").strip()
                if text.dtype.kind == "S"
                else ""
            )
            cause = f"the time {cell!r} is neither a number nor a date like the others"
            raise FileError(
                rows[lost.argmax()], cause if cell else "the time is missing", "mend it"
            )
        told, self.start = self.unit, moments.start
        self.unit, self.basis = moments.form, "read"
        if (
            moments.form == "hh:mm"
            and not told
            and moments.origin + np.nanmax(moments.seconds) > 86_400
        ):
            cause = "the stamps may be hours and minutes, or minutes and seconds"
            raise FileError(
                rows[0], cause, time_unit="to name the first field's unit: 'h' or 'min'"
            )
        self.resolution = np.spacing(np.nanmax(np.abs(moments.seconds)))
        return _unwrapped(moments, rows, report)

    def _from_numbers(
        self, stamps: Array, rows: NDArray[Any], filled: NDArray[Any], report: Report
    ) -> Array:
        known = stamps if filled.all() else stamps[filled]
        if not self.unit:
            self.unit, self.basis = evident_unit(self.name, known, rows[0])
        if self.unit in PACKED:
            seconds = unpack(stamps * PACKED[self.unit])
            if (lost := np.isnan(seconds) & filled).any():
                raise FileError(
                    rows[lost.argmax()], "this is no clock time", time_unit="to name another"
                )
            origin, self.resolution = seconds[filled.argmax()], 1e-10
            return _unwrapped(
                Moments(seconds - origin, None, "hh:mm:ss", origin=origin), rows, report
            )
        unit = seconds_in(self.unit)
        self.origin, self.resolution = (
            known[0] * unit,
            np.spacing(max(known.max(), -known.min())) * unit,
        )
        stamps -= known[0]
        if unit < 1:  # a counter of 32 bits overflows
            _carry(stamps, 2.0**32, lambda at, steps: np.abs(steps + 2.0**32) < 2.0**28)
        stamps *= unit
        return stamps


def _carry(seconds: Array, period: float, wraps: Any) -> NDArray[Any]:
    """Add a period wherever time stalls or falls and `wraps(places, steps)`; return the places."""
    known = np.flatnonzero(~np.isnan(seconds)) if np.isnan(seconds).any() else None
    steps = np.diff(seconds if known is None else seconds[known])
    falls = np.flatnonzero(steps <= 0)
    at = falls + 1 if known is None else known[falls + 1]
    at = at[wraps(at, steps[falls])]
    if len(at):
        seconds += np.repeat(period * np.arange(len(at) + 1), np.diff([0, *at, len(seconds)]))
    return at


def _unwrapped(moments: Moments, rows: NDArray[Any], report: Report) -> Array:
    """Let time run on where a clock starts again, and where summer time ends."""
    seconds, steps = moments.seconds, np.diff(moments.seconds[:2000])
    if np.sum(steps > 0) <= np.sum(steps < 0):
        return seconds
    usual = np.median(steps[steps > 0])

    def on_time(step: Array, period: float) -> NDArray[Any]:
        return (step + period > 0.5 * usual) & (step + period < 1.5 * usual + period / 60)

    def summer_ends(at: NDArray[Any], step: Array) -> NDArray[Any]:
        night = (moments.origin + seconds[at] + 3600) % 86_400 < 5 * 3600  # from 23:00 to 04:00
        day = (moments.origin + seconds[at]) // 86_400 + (moments.start or datetime.min).weekday()
        return night & on_time(step, 3600) & ((step < 0) | (day % 7 == 6)) & (usual < 5400)

    if not moments.start:
        period = 3600 if moments.form == "mm:ss" else 86_400
        _carry(seconds, period, lambda at, step: (step < -period * 0.6) | on_time(step, period))
        _carry(seconds, 43_200, lambda at, step: on_time(step, 43_200))  # without AM and PM
    if moments.local and moments.form != "mm:ss" and len(at := _carry(seconds, 3600, summer_ends)):
        report.notes.append(
            f"the clock goes back an hour at {name_rows(rows[at])}, as when summer time ends"
        )
    return seconds


def clock_at(table: Table, k: int, unit: str | None = None) -> Clock:
    """Describe column k as the time, joined with its neighbour if they are a date and a clock."""
    cells = [row[k] for row in table.sample[:50] if not is_missing(row[k])]
    dated = sum(map(is_number, cells)) < len(cells) / 2
    stated = _unit(table, k)
    packed = bool(cells) and all(map(_PACKED_DATE.fullmatch, cells)) and not (unit or stated)
    columns = [k]
    for left in (k, k - 1):
        pairs = [row[left : left + 2] for row in table.sample[:9] if 0 <= left < len(row) - 1]
        if any(re.fullmatch(DATE, date) and _is_clock(clock) for date, clock in pairs):
            columns = [left, left + 1]
            break
    packed = packed and (
        len(cells[0]) > 8
        or "date" in table.name(k).lower()
        or not any(x[-2:] == "00" for x in cells)
    )
    return Clock(
        table.name(k),
        columns,
        dated or packed,
        unit or stated,
        "given" if unit else "by the header" if stated else "",
    )


def _is_clock(cell: str) -> bool:
    return bool(re.match(CLOCK, cell)) and is_value(cell)


def evident_clock(table: Table, taken: Sequence[int], unit: str | None) -> Clock | None:
    """Return the column that shows best that it is the time, by its name and by what it holds."""
    clocks = (clock_at(table, k, unit) for k in _candidates(table) if k not in taken)
    ranked = [(merit, clock) for clock in clocks if (merit := _merit(table, clock))]
    return max(ranked, key=lambda pair: pair[0])[1] if ranked else None


def choose_clock(table: Table, taken: Sequence[int], unit: str | None) -> Clock | None:
    """Return the evident clock, or else the first column; None if a setting gives the rate."""
    if clock := evident_clock(table, taken, unit):
        return clock
    rows = table.sample[:60]
    for k in range(len(rows[0])):
        cells = [row[k] for row in rows if is_value(row[k])]
        varies = len(set(cells)) > 1 or len(rows) == 1
        if varies and len(cells) > len(rows) / 2 and (not table.names or table.names[k]):
            clock = None if k in taken else clock_at(table, k, unit)
            break
    if table.interval:
        steps = np.diff(_glance(table, clock)) if clock else []
        return clock if len(steps) and abs(np.median(steps) / table.interval - 1) < 0.05 else None
    if clock is None:
        raise FileError(None, "no column is left for the time", time="", dt="if there is none")
    return clock


def _candidates(table: Table) -> Iterator[int]:
    """Yield the columns that are worth a closer look: few of a wide table's are."""
    for k in range(len(table.sample[0])):
        cells = [row[k] for row in table.sample[:9] if is_value(row[k])]
        long = any(len(cell.partition(".")[0]) >= 10 or not is_number(cell) for cell in cells)
        if (
            long
            or is_only_time(table.name(k))
            or (cells and (names_time(table.name(k)) or _unit(table, k)))
        ):
            yield k


def _unit(table: Table, k: int) -> str | None:
    """Return the unit that the header gives column k."""
    if re.search(r"(?<!h:)\bmm?:ss", table.name(k), re.I):
        return "min"
    return stated_unit(table.name(k), (row[k] for row in table.units if k < len(row)))


def _glance(table: Table, clock: Clock) -> Array:
    """Return the first few stamps roughly, as numbers that are in the same order."""
    cells = [" ".join(row[k] for k in clock.columns) for row in table.sample[:60]]
    if clock.dated:
        text = np.array([cell.encode()[:48] for cell in cells])
        stamps = parse_stamps(text, np.arange(len(cells)), True).seconds
        if np.isnan(stamps).any():
            stamps = parse_stamps(text, np.arange(len(cells)), False).seconds
        return stamps[~np.isnan(stamps)]
    numbers, stamps = replace(table.numbers, words={}), []
    numbers.learn(cells)
    for cell in cells:
        with suppress(FileError):
            stamps.append(numbers.number(cell, 0, ""))
    return np.array([x for x in stamps if x == x])


def _merit(table: Table, clock: Clock) -> tuple[int, int] | None:
    """Return how well a column advances and how surely it is the time; None if it is not."""
    stamps, named = _glance(table, clock), names_time(clock.name)
    steps = np.diff(stamps) if len(stamps) > 1 else np.zeros(1)
    rising = max(np.mean(steps > 0), np.mean(steps < 0) * (named or clock.dated))
    advances = 2 if rising > 0.8 else int(rising > 0 and np.mean(steps >= 0) > 0.9)
    unix = not clock.dated and len(stamps) and unix_unit(stamps)
    evidence = (
        3 if named else 2 if clock.dated else 1 if unix or _unit(table, clock.columns[0]) else 0
    )
    # Stamps that are out of order or unreadable are to be reported, not passed over for a counter.
    varies = len({row[clock.columns[0]] for row in table.sample}) > 1
    damaged = (is_only_time(clock.name) and varies) or (clock.dated and rising > 0)
    return (advances, evidence) if evidence and (advances or damaged) else None
