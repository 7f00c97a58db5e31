"""Read a measured log."""

from __future__ import annotations

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, listing, positive
from .._files import PathLike
from .cells import Numbers
from .problems import FileError, reading
from .stacked import may_be_fields, refuse_stacked, unstack, value_column
from .tables import Column, Table, open_table
from .text import GUESSED
from .timing.choice import choose_clock, clock_at, evident_clock
from .timing.names import PACKED, SECONDS, interval_setting, parse_unit, stated_unit
from .timing.samples import by_count, by_resampling, by_stamps

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """A log on a regular grid, as `read_log` returns it and `network_response` takes it.

    Attributes
    ----------
    time : ndarray, shape (T,)
        In seconds, exactly `dt` apart. It starts at the first stamp, or at 0 if those are dates.
    dt : float
        The mean sample time.
    measurements : ndarray, shape (n, T)
        NaN where a cell was empty or a sample was skipped.
    inputs : ndarray, shape (p, T)
        Where a value is missing, the one before it is held.
    state_names, input_names : tuple of str
    start : datetime or None
        The first stamp, if the stamps are dates; in UTC if they name a zone.
    time_column : str or None
        The column that gave the time; None if none did.
    time_unit : str or None
        How it was read: a unit such as "ms", or "date", or a clock's form such as "hh:mm:ss".
    skipped : ndarray of int
        The lines, from 1, that were left out. The header, comments and blank lines do not count.
    notes : tuple of str
        How the time was read, then what was left out or mended.
    """

    time: Array
    dt: float
    measurements: Array
    inputs: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    start: datetime | None
    time_column: str | None = None
    time_unit: str | None = None
    skipped: NDArray[Any] = field(default_factory=lambda: np.empty(0, int))
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        column = self.time_column or "time"
        unit = self.time_unit or "s"
        obvious = unit == "s" and (column == "time" or stated_unit(column) == "s")
        clock = "" if obvious else f" by {column!r} as {unit}"
        return (
            f"<Log: {len(self.time)} samples {self.dt:g} s apart{clock}, "
            f"states {list(self.state_names)}, inputs {list(self.input_names)}, "
            f"{np.isnan(self.measurements).sum()} values missing>"
        )


def read_log(
    path: PathLike | pd.DataFrame,
    time: Column | None = None,
    states: Iterable[Column] = (),
    inputs: Iterable[Column] = (),
    *,
    dt: float | None = None,
    time_unit: str | None = None,
    resample: float | bool = False,
    interpolate: bool = True,
    missing: Iterable[str | float] = (),
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Log:
    """Read measurements from delimited text, a DataFrame, or a .mat, .xlsx or Parquet file.

    Columns are given by position from 0, or by name, in which case, spaces and a unit do not
    matter. What cannot be told from the file raises a ValueError that names the row and a remedy.

    Parameters
    ----------
    path : path or DataFrame
    time : column, optional
        Numbers, dates or clock times. By default, the column that looks most like time, by its
        name and by what it holds, or else the first.
    states, inputs : list of columns
        The source's state y, and its inputs u. In a long table, which has all values in one
        column, such as "value" or "_value", they may be the names of its fields.
    dt : float, optional
        Instead of `time`: take the rows to be this many seconds apart.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d", "hhmmss"}, optional
        The stamps' unit, if the file does not say; in "12:30", that of the first field.
    resample : float or bool
        Interpolate the states, and hold the inputs, onto samples this many seconds apart. True
        takes the log's usual step.
    interpolate : bool
        If False, `resample` puts each reading at its nearest sample, and leaves NaN between them.
    missing : list of str or float
        Words or codes that stand for no reading, beyond the usual words.
    sheet : str, optional
        The sheet of a workbook, or the variable of a .mat file. By default, a sheet is found by
        its columns and its numbers.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
    encoding : str, optional
        Needed only where the file leaves them open.

    Warns
    -----
    UserWarning
        For each thing that was left out or mended, as in the log's `notes`.
    """
    states, inputs, missing = map(_listed, (states, inputs, missing))
    if not states:
        raise ValueError("states is empty; name the columns that hold the source's state")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    step = None if isinstance(resample, bool | None) else positive("resample", resample)
    if dt is not None:
        dt = positive("dt", dt)
        others = {"time": time, "time_unit": time_unit, "resample": resample or None}
        if given := [name for name, value in others.items() if value is not None]:
            raise ValueError(f"give either {given[0]} or dt, which replaces the time stamps")
    unit = None if time_unit is None else parse_unit(str(time_unit))
    if time_unit is not None and unit is None:
        known = listing([*SECONDS, *PACKED], 20)
        raise ValueError(f"time_unit must be one of {known}, or as '10 ms', not {time_unit!r}")
    file = path if isinstance(path, str | os.PathLike) else "the DataFrame"
    with reading(file):
        wanted = [column for column in (time, *states, *inputs) if isinstance(column, str)]
        table = open_table(path, wanted, _numbers(decimal, missing), encoding, sheet)
        n = len(states)
        clock = None if time is None else clock_at(table, table.find("time", time), unit)
        rows = None
        value = value_column(table)
        names: tuple[Any, ...] = (*states, *inputs)
        if value is not None and may_be_fields(table, names):
            stamped = clock or choose_clock(table, [value], unit)
            if stamped and (rows := unstack(table, names, value, stamped, dayfirst)):
                clock = stamped
                if dt:
                    raise FileError(None, "a long table's fields are joined by time", "give no dt")
        if rows is None:
            chosen = _positions(table, states, inputs)
            names = tuple(map(table.name, chosen))
            clock = clock or (None if dt else choose_clock(table, chosen, unit))
            if value in chosen and (stamped := clock or evident_clock(table, chosen, None)):
                refuse_stacked(table, value, stamped)
        if clock:
            rows = rows or table.read(chosen, clock.text, clock.numeric)
            with clock.blamed():
                clock.read(rows, dayfirst, table.report)
                if resample:
                    values, dt = by_resampling(rows, n, clock, step, interpolate, table.report)
                else:
                    values, dt = by_stamps(rows, n, clock, table.report)
            timing = f"the time is {clock}"
            timing += f", and was resampled {dt:g} s apart" if resample else ""
        else:
            basis = "as given" if dt else "as the file's settings say"
            dt = dt or cast(float, interval_setting(table.settings))
            values = by_count(table, chosen, n, evident_clock(table, chosen, None))
            timing = f"the rows are taken to be {dt:g} s apart, {basis}"
        log = _log(table, names, n, np.ascontiguousarray(values), dt, clock, timing)
    for note in log.notes[1:]:
        warnings.warn(f"{file}: {note}", stacklevel=2)
    return log


def _listed(items: Any) -> list[Any]:
    return [items] if isinstance(items, str | int | float) else list(() if items is None else items)


def _numbers(decimal: str | None, missing: list[Any]) -> Numbers:
    words = [str(item).strip() for item in missing]
    codes = [word for word in words if re.fullmatch(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", word, re.I)]
    words = [word for word in words if word not in codes]
    return Numbers(decimal, words, [float(code.replace(",", ".")) for code in codes])


def _positions(table: Table, states: list[Column], inputs: list[Column]) -> list[int]:
    """Return the positions of the states, and then of the inputs."""
    chosen = [table.find("states", c) for c in states] + [table.find("inputs", c) for c in inputs]
    if twice := [k for k, times in Counter(chosen).items() if times > 1]:
        cause = f"{table.name(twice[0])!r} is chosen twice among states and inputs"
        raise FileError(None, cause, "choose it once")
    return chosen


def _log(
    table: Table, names: tuple[str, ...], n: int, values: Array, dt: float, clock: Any, timing: str
) -> Log:
    """Return the log of `values`, whose first n are states. The `clock` may be None."""
    for column in values[n:]:  # a gap in an input takes the value before it, or else the first
        if (gaps := np.isnan(column)).any():
            held = np.where(gaps, gaps.argmin(), np.arange(len(column)))
            column[:] = column[np.maximum.accumulate(held)]
    if table.guessed and not "".join(names).isascii():
        table.report.note(GUESSED)
    time = dt * np.arange(values.shape[1], dtype=float) + (clock.origin if clock else 0)
    log = Log(time, dt, values[:n], values[n:], names[:n], names[n:], start=None)
    if clock:
        log = replace(log, start=clock.start, time_column=clock.name, time_unit=clock.unit)
    return replace(log, skipped=table.report.skipped(), notes=(timing, *table.report.sentences()))
