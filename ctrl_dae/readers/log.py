"""Read a measured log."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Array, listing, positive
from .._files import PathLike
from . import frames, grid
from .cells import Numbers
from .clock import Clock, choose_clock, clock_at, evident_clock
from .delimited import open_delimited
from .problems import FileError, reading
from .samples import by_count, by_stamps
from .table import Column, Table
from .text import File
from .units import PACKED, SECONDS, parse_unit, stated_unit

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
    skipped : tuple of int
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
    skipped: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        column, clock = self.time_column or "time (s)", ""
        if not (
            column.lower().startswith("time")
            and stated_unit(column) == "s" == (self.time_unit or "s")
        ):
            clock = f" by {column!r} as {self.time_unit}"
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
        The source's state y, and its inputs u.
    dt : float, optional
        Instead of `time`: take the rows to be this many seconds apart.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d", "hhmmss"}, optional
        The stamps' unit, if the file does not say; in "12:30", that of the first field.
    resample : float or bool
        Interpolate the states, and hold the inputs, onto samples this many seconds apart. True
        takes the log's usual step.
    missing : list of str or float
        Words or codes that stand for no reading, beyond the usual words.
    sheet : str, optional
        The sheet of a workbook (by default the longest), or the variable of a .mat file.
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
    if dt is not None:
        dt = positive("dt", dt)
        for name, value in {
            "time": time,
            "time_unit": time_unit,
            "resample": resample or None,
        }.items():
            if value is not None:
                raise ValueError(f"give either {name} or dt, which replaces the time stamps")
    if not isinstance(resample, bool | None):
        resample = positive("resample", resample)
    unit = None if time_unit is None else parse_unit(str(time_unit))
    if time_unit is not None and not unit:
        raise ValueError(
            f"time_unit must be one of {listing([*SECONDS, *PACKED], 10)}, not {time_unit!r}"
        )
    name = path if isinstance(path, str | os.PathLike) else "the DataFrame"
    with reading(name):
        wanted = [column for column in (time, *states, *inputs) if isinstance(column, str)]
        table = _open(path, wanted, _numbers(decimal, missing), encoding, sheet)
        chosen = [table.find("states", c) for c in states] + [
            table.find("inputs", c) for c in inputs
        ]
        if twice := [table.name(k) for k in chosen if chosen.count(k) > 1]:
            raise FileError(
                None, f"{twice[0]!r} is chosen twice among states and inputs", "choose it once"
            )
        n, clock = len(states), None
        if time is not None:
            clock = clock_at(table, table.find("time", time), unit)
        elif dt is None:
            clock = choose_clock(table, chosen, unit)
        if clock:
            values, dt = by_stamps(table, chosen, n, clock, dayfirst, resample)
            timing = f"the time is {clock}" + f", and resampled {dt:g} s apart" * bool(resample)
        else:
            values = by_count(table, chosen, n, evident_clock(table, chosen, None))
            timing = f"the rows are taken to be {dt or table.interval:g} s apart, as "
            timing += "given" if dt else "the file's settings say"
        log = _log(table, chosen, n, values, dt or table.interval, clock, timing)
    for note in log.notes[1:]:
        warnings.warn(f"{name}: {note}", stacklevel=2)
    return log


def _listed(items: Any) -> list[Any]:
    return [items] if isinstance(items, str | int | float) else list(() if items is None else items)


def _numbers(decimal: str | None, missing: list[Any]) -> Numbers:
    words = [str(item).strip() for item in missing]
    codes = [word for word in words if re.fullmatch(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", word, re.I)]
    words = [word for word in words if word not in codes]
    return Numbers(decimal, words, [float(code.replace(",", ".")) for code in codes])


def _log(
    table: Table,
    chosen: list[int],
    n: int,
    values: Array,
    dt: Any,
    clock: Clock | None,
    timing: str,
) -> Log:
    for column in values[n:]:
        grid.hold(column)
    names, values = tuple(map(table.name, chosen)), np.ascontiguousarray(values)
    time = np.arange(values.shape[1], dtype=float)
    time *= dt
    time += clock.origin if clock else 0
    return Log(
        time,
        dt,
        values[:n],
        values[n:],
        names[:n],
        names[n:],
        start=clock and clock.start,
        time_column=clock and clock.name,
        time_unit=clock and clock.unit,
        skipped=table.report.skipped(),
        notes=(timing, *table.report.sentences()),
    )


def _open(
    source: Any, wanted: Sequence[str], numbers: Numbers, encoding: str | None, sheet: str | None
) -> Table:
    """Find the table in a source of any format."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return frames.open_frame(source, numbers)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"path must be a file's path or a DataFrame, not {type(source).__name__}")
    file = File(source, encoding)
    if frames.is_matlab(file):
        return frames.open_frame(frames.read_matlab(file, sheet), numbers)
    if file.head.startswith(b"PK\x03\x04"):
        file = File(source, None, data=frames.read_workbook(file, sheet))
    elif sheet is not None:
        raise FileError(None, "only a workbook or a .mat file has sheets", "name none")
    elif file.head.startswith(b"PAR1") and 0 in file.head:
        return frames.open_frame(frames.read_parquet(file), numbers)
    return open_delimited(file, wanted, numbers)
