"""Turn the time column into increasing seconds, also where the logger's clock restarts."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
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
from .units import DAY, add_fields, guess_unit, to_seconds, unix_unit

HOUR = 3600


@dataclass
class TimeColumn:
    """The columns that hold the time, and what is known of it. `read` fills in the rest."""

    name: str
    header: str  # the name, with the header's other cells for the column
    text: list[int]  # the columns with a date or a clock, which may lie side by side
    numeric: list[int]  # the one with numbers, or those with the `fields`
    unit: str | None
    basis: str = ""  # how the unit is known
    fields: list[str] = field(default_factory=list)  # of a stamp that is spread over columns
    origin: float = 0.0  # the first stamp, in seconds, if it is a number
    start: datetime | None = None
    resolution: float = 1e-10  # of the stamps as floats, in seconds

    @property
    def dated(self) -> bool:
        """Whether the stamps are dates or clock times, rather than numbers."""
        return bool(self.text) or "year" in self.fields

    def __str__(self) -> str:
        column = self.name if re.fullmatch(r"column \d+", self.name) else repr(shorten(self.name))
        column += f" with the fields {', '.join(self.fields)}" if self.fields else ""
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
        if self.dated:
            self._read_dates(rows, dayfirst, report)
        else:
            self._read_numbers(rows, report)
        steps = np.diff(rows.stamps)
        if (steps <= 0).all() and np.count_nonzero(steps) > 1:
            rows.keep(slice(None, None, -1))
            report.note("the rows run from the newest to the oldest, and were reversed")

    def advance(self, seconds: float) -> None:
        """Move the start to the first row that is kept."""
        if self.start:
            self.start += timedelta(seconds=seconds)
        elif not self.dated and self.unit not in PACKED:
            self.origin += seconds

    def numbers(self, times: list[Any]) -> Any:
        """Return the numeric part of the stamps: the one column, or the fields in seconds."""
        numeric = times[len(self.text) :]
        if not self.fields:
            return numeric[0] if numeric else 0.0
        counts = "" if self.text or self.fields[0] == "month" else self.fields[0]
        return add_fields(dict(zip(self.fields, numeric, strict=True)), unbounded=counts)

    def moments(self, times: list[Any], lines: NDArray[Any], dayfirst: bool | None) -> Moments:
        """Read stamps that are dates or clock times."""
        parts = times[: len(self.text)] or [np.zeros(len(lines), "M8[us]")]
        cells = reduce(lambda a, b: np.strings.add(np.strings.add(a, b" "), b), parts)
        return parse_stamps(cells, lines, dayfirst, self.unit, self.numbers(times))

    def _read_dates(self, rows: Rows, dayfirst: bool | None, report: Report) -> None:
        moments = self.moments(rows.times, rows.lines, dayfirst)
        self._stamp(rows, moments.seconds, report)
        if moments.form == "hh:mm" and not self.unit and moments.origin + rows.stamps.max() > DAY:
            cause = "the stamps may be hours and minutes, or minutes and seconds"
            raise FileError(rows.lines[0], cause, time_unit="to say which is first: 'h' or 'min'")
        self.unit = moments.form
        self.start = moments.start
        self.resolution = np.spacing(np.abs(rows.stamps).max())
        if not moments.start:
            _run_past_midnight(rows.stamps, HOUR if moments.form == "mm:ss" else DAY)
        if moments.local and moments.form != "mm:ss" and "UTC" not in self.header:
            _run_past_autumn(rows, moments, report)

    def _read_numbers(self, rows: Rows, report: Report) -> None:
        self._stamp(rows, self.numbers(rows.times), report)
        unit = self._settle_unit(rows, report)
        stamps = rows.stamps
        if unit in PACKED:
            seconds = to_seconds(stamps, unit)
            if (lost := np.isnan(seconds)).any():
                cause = f"{stamps[lost.argmax()]:.12g} is no clock time"
                raise FileError(rows.lines[lost.argmax()], cause, time_unit="to name another")
            rows.stamps = seconds - seconds[0]
            _run_past_midnight(rows.stamps, DAY)
            return
        tick = seconds_in(unit)
        self.origin = stamps[0] * tick
        self.resolution = np.spacing(np.abs(stamps).max()) * tick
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

    def _stamp(self, rows: Rows, stamps: Array, report: Report) -> None:
        """Give the rows their stamps. One without a stamp is left out, if it has no readings."""
        stampless = np.isnan(stamps)
        if (lost := stampless & rows.filled).any():
            k = lost.argmax()
            shown = b" ".join(x[k : k + 1].astype("S")[0] for x in rows.times).strip()
            if shown in (b"", b"nan", b"NaT"):
                raise FileError(rows.lines[k], "the time is missing", "give one, or delete the row")
            cause = f"the time {shown.decode(errors='replace')!r} is neither a number nor a date"
            raise FileError(rows.lines[k], f"{cause} like the others", "mend it")
        unreported = np.setdiff1d(rows.lines[stampless], report.skipped())
        report.skip(unreported, "skipped {}, where the text is not data")
        rows.stamps = stamps
        rows.times = []
        rows.keep(~stampless)


def _restarts(seconds: Array, period: float) -> NDArray[Any]:
    """Return the rows where time stalls or falls, and one more period would put it about right."""
    at = np.flatnonzero(seconds[1:] <= seconds[:-1]) + 1
    steps = np.diff(seconds[:2000])
    if not len(at) or np.sum(steps > 0) <= np.sum(steps < 0):
        return at[:0]
    usual = np.median(steps[steps > 0])
    step = seconds[at] - seconds[at - 1] + period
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
