"""Turn the time column into seconds that run on, whatever the logger's clock does."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..problems import FileError, Report, name_rows, shorten
from ..tables import Rows
from .dates import Moments, parse_stamps
from .names import PACKED, seconds_in
from .units import DAY, guess_unit, unix_unit, unpack

HOUR = 3600


@dataclass
class Clock:
    """The columns that hold the time, and what is known of it. `read` fills in the rest."""

    name: str
    header: str  # the name, with the header's other cells for the column
    columns: list[int]  # a date and a clock may lie side by side
    dated: bool  # whether the stamps are dates or clock times, rather than numbers
    unit: str | None
    basis: str = ""  # how the unit is known
    origin: float = 0.0  # the first stamp, in seconds, if it is a number
    start: datetime | None = None
    resolution: float = 1e-10  # of the stamps as floats, in seconds

    def __str__(self) -> str:
        column = self.name if re.fullmatch(r"column \d+", self.name) else repr(shorten(self.name))
        if self.dated:
            return f"{column}, read as {self.unit if ':' in str(self.unit) else 'dates'}"
        return f"{column}, in {self.unit}, {self.basis}" if self.unit else f"{column}, with no unit"

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Say in errors which column and unit were taken."""
        try:
            yield
        except FileError as error:
            error.cause += f" (the time is {self})"
            raise

    def read(self, rows: Rows, dayfirst: bool | None, report: Report) -> None:
        """Set the rows' stamps, in seconds since the first. Keep those with one, oldest first."""
        if rows.fault:
            raise rows.fault
        if self.dated:
            self._read_dates(rows, dayfirst, report)
        else:
            self._read_numbers(rows, report)
        if len(rows.stamps) > 2 and (rows.stamps[1:] < rows.stamps[:-1]).all():
            rows.keep(slice(None, None, -1))
            report.note("the rows run from the newest to the oldest, and were reversed")

    def advance(self, seconds: float) -> None:
        """Move the start to the first row that is kept."""
        if self.start:
            self.start += timedelta(seconds=seconds)
        elif not self.dated and self.unit not in PACKED:
            self.origin += seconds

    def _read_dates(self, rows: Rows, dayfirst: bool | None, report: Report) -> None:
        cells = reduce(lambda a, b: np.strings.add(np.strings.add(a, b" "), b), rows.times)
        moments = parse_stamps(cells, rows.lines, dayfirst, self.unit)
        if (lost := np.isnan(moments.seconds) & rows.filled).any():
            raise _unreadable(cells[lost.argmax()], rows.lines[lost.argmax()])
        _stamp(rows, moments.seconds, report)
        told, self.unit, self.start = self.unit, moments.form, moments.start
        if moments.form == "hh:mm" and not told and moments.origin + rows.stamps.max() > DAY:
            cause = "the stamps may be hours and minutes, or minutes and seconds"
            raise FileError(rows.lines[0], cause, time_unit="to say which is first: 'h' or 'min'")
        self.resolution = np.spacing(np.abs(rows.stamps).max())
        if not moments.start:
            _run_past_midnight(rows.stamps, HOUR if moments.form == "mm:ss" else DAY)
        if moments.local and moments.form != "mm:ss":
            _run_past_autumn(rows, moments, report)

    def _read_numbers(self, rows: Rows, report: Report) -> None:
        if (lost := np.isnan(rows.times[0]) & rows.filled).any():
            raise _unreadable(None, rows.lines[lost.argmax()])
        _stamp(rows, rows.times[0], report)
        unit, stamps = self._settle_unit(rows, report), rows.stamps
        if unit in PACKED:
            seconds = unpack(stamps, unit)
            if (lost := np.isnan(seconds)).any():
                cause = f"{stamps[lost.argmax()]:.12g} is no clock time"
                raise FileError(rows.lines[lost.argmax()], cause, time_unit="to name another")
            rows.stamps = seconds - seconds[0]
            _run_past_midnight(rows.stamps, DAY)
            return
        tick = seconds_in(unit)
        self.origin, self.resolution = stamps[0] * tick, np.spacing(np.abs(stamps).max()) * tick
        stamps -= stamps[0]
        stamps *= tick
        for period in (2**32 * tick, DAY, 7 * DAY):  # a counter, the time of day, GPS time
            if len(at := _carry(stamps, period, _restarts(stamps, period))):
                report.note(f"the stamps start again at {name_rows(rows.lines[at])}; time runs on")

    def _settle_unit(self, rows: Rows, report: Report) -> str:
        """Return the unit of numeric stamps, which they may reveal or contradict."""
        stamps = rows.stamps if rows.filled.all() else rows.stamps[rows.filled]
        if not self.unit:
            self.unit, self.basis, doubt = guess_unit(self.header, stamps, rows.lines[0])
            if doubt:
                report.note(f"{doubt} (the time is {self}); if that is wrong, state the time unit")
        elif self.unit == "s" and self.basis != "as given" and unix_unit(stamps) not in ("s", None):
            cause = f"the stamps look like Unix time in {unix_unit(stamps)}"
            raise FileError(rows.lines[0], cause, time_unit="to say which holds")
        return self.unit


def _unreadable(cell: Any, row: int) -> FileError:
    text = cell.decode(errors="replace").strip() if isinstance(cell, bytes) else ""
    if not text:
        return FileError(row, "the time is missing", "fill it in or delete the row")
    cause = f"the time {text!r} is neither a number nor a date like the others"
    return FileError(row, cause, "mend it")


def _stamp(rows: Rows, stamps: Array, report: Report) -> None:
    """Give the rows their stamps, and leave out those that have none."""
    rows.stamps, rows.times, stampless = stamps, [], np.isnan(stamps)
    unreported = np.setdiff1d(rows.lines[stampless], report.skipped())
    report.skip(unreported, "skipped {}, where the text is not data")
    rows.keep(~stampless)


def _restarts(seconds: Array, period: float) -> NDArray[Any]:
    """Return the rows where time stalls or falls, and one more period would put it about right."""
    at = np.flatnonzero(seconds[1:] <= seconds[:-1]) + 1
    steps = np.diff(seconds[:2000])
    if not len(at) or np.sum(steps > 0) <= np.sum(steps < 0):
        return at[:0]
    usual, step = np.median(steps[steps > 0]), seconds[at] - seconds[at - 1] + period
    return at[(0.5 * usual < step) & (step < 1.5 * usual + period / 60) & (usual < 1.5 * period)]


def _carry(seconds: Array, period: float, at: NDArray[Any]) -> NDArray[Any]:
    """Add one more period from each of these rows on, and return the rows."""
    if len(at):
        seconds += np.repeat(period * np.arange(len(at) + 1), np.diff([0, *at, len(seconds)]))
    return at


def _run_past_midnight(seconds: Array, period: float) -> None:
    """Let a clock without a date start again, even during a pause, and at 13:00 if it lacks PM."""
    _carry(seconds, period, _restarts(seconds, period))
    _carry(seconds, period, np.flatnonzero(np.diff(seconds) < -0.6 * period) + 1)
    _carry(seconds, DAY / 2, _restarts(seconds, DAY / 2))


def _run_past_autumn(rows: Rows, moments: Moments, report: Report) -> None:
    """Let local time go back an hour at night. An hourly log only repeats a stamp, on a Sunday."""
    seconds = rows.stamps
    at = _restarts(seconds, HOUR)
    days, clock = np.divmod(moments.origin + seconds[at], DAY)
    night = (clock >= 23 * HOUR) | (clock < 4 * HOUR)
    sunday = (days + (moments.start or datetime.min).weekday()) % 7 == 6
    if len(at := _carry(seconds, HOUR, at[night & (sunday | (seconds[at] < seconds[at - 1]))])):
        where = name_rows(rows.lines[at])
        report.note(f"the clock goes back an hour at {where}, as when summer time ends")
