"""Read a measured log."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from .._checks import Array, import_extra, positive
from .._files import PathLike
from .cells import CLOCK, DATE, is_number, is_value, to_numbers
from .clock import are_day_numbers, parse_dates, regular_grid, time_unit
from .table import SAMPLE, Table, parse_table
from .text import FileError, read_text

Column = str | int
_TIME_NAME = re.compile(r"t$|t[\s_(\[/]+(s|sec|ms|min|h)\b|.*(time|date|stamp)|elapsed|sec", re.I)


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
    """

    time: Array
    dt: float
    measurements: Array
    inputs: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    start: datetime | None

    def __repr__(self) -> str:
        return (
            f"<Log: {len(self.time)} samples {self.dt:g} s apart, states {list(self.state_names)}, "
            f"inputs {list(self.input_names)}, {np.isnan(self.measurements).sum()} values missing>"
        )


def read_log(
    path: PathLike,
    time: Column | None = None,
    states: Iterable[Column] = (),
    inputs: Iterable[Column] = (),
    *,
    dt: float | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Log:
    """Read a delimited text file of measurements. It needs the extra ``pandas``.

    Columns are given by position from 0, or by name, in which case, spaces and a unit in brackets
    do not matter. What cannot be told from the file raises a ValueError that names the row.

    Parameters
    ----------
    path : path
    time : column, optional
        Seconds or dates. By default, the first column that is named like time, or else the first.
    states, inputs : list of columns
        The source's state y, and its inputs u.
    dt : float, optional
        Instead of `time`: take the rows to be this many seconds apart.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
    encoding : str, optional
        Needed only where the file leaves them open.

    Warns
    -----
    UserWarning
        If missing inputs were filled in, or an incomplete last row was left out.
    """
    import_extra("pandas", "pandas")
    states, inputs = (
        [c] if isinstance(c, str | int) else list(() if c is None else c) for c in (states, inputs)
    )
    if not states:
        raise ValueError("states is empty; name the columns that hold the source's state")
    if dt is not None and time is not None:
        raise ValueError("give either time or dt, which replaces the time stamps")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    try:
        wanted = [column for column in (time, *states, *inputs) if isinstance(column, str)]
        table = parse_table(read_text(path, encoding), wanted)
        columns = [table.find("states", c) for c in states] + [
            table.find("inputs", c) for c in inputs
        ]
        clock = None if dt is not None else _time_column(table, time, columns)
        log = _assemble(table, columns, len(states), clock, dt, decimal, dayfirst)
    except FileError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in table.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return log


def _time_column(table: Table, time: Column | None, taken: list[int]) -> int:
    if time is not None:
        return table.find("time", time)
    valued = [any(map(is_value, cells)) for cells in zip(*table.rows[:SAMPLE], strict=True)]
    named = [k for k, ok in enumerate(valued) if ok and (not table.names or table.names[k])] or [0]
    timely = [k for k in range(len(valued)) if k not in taken and _TIME_NAME.match(table.name(k))]
    column = next((k for k in timely if k in named), named[0])
    if column in taken and timely:  # it holds no times, which reading it will explain
        column = timely[0]
    if column in taken:
        raise FileError(None, "no column is left for the time; give time, or dt if there is none")
    return column


def _assemble(
    table: Table,
    columns: list[int],
    n: int,
    clock: int | None,
    dt: float | None,
    decimal: str | None,
    dayfirst: bool | None,
) -> Log:
    import pandas as pd

    names = [table.name(k) for k in columns]
    if repeated := [name for k, name in zip(columns, names, strict=True) if columns.count(k) > 1]:
        raise FileError(
            None, f"{repeated[0]!r} is chosen twice among states and inputs; choose it once"
        )
    cells = pd.DataFrame(table.rows, index=table.lines, dtype=object)
    numeric_time = clock is not None and sum(map(is_number, cells[clock][:9])) > len(cells[:9]) / 2
    chosen = cells[columns + [clock] * numeric_time].set_axis(
        range(len(columns) + numeric_time), axis=1
    )
    values = to_numbers(chosen, [*names, "the time"], decimal, table.delimiter)
    start, origin = None, 0.0
    if clock is None:
        sample, dt = np.arange(len(cells)), positive("dt", dt)
    else:
        if numeric_time:
            stamps, values = values[-1] * time_unit(table.name(clock)), values[:-1]
            if np.isnan(stamps).any():
                raise FileError(
                    table.lines[np.isnan(stamps).argmax()],
                    "the time is missing; fill it in or delete the row",
                )
            if are_day_numbers(table.name(clock), stamps):
                raise FileError(
                    table.lines[0],
                    "the times look like a spreadsheet's day numbers; "
                    "save them as dates, or give dt",
                )
        else:
            stamps, start = parse_dates(_whole_stamps(cells, clock), dayfirst)
        (sample, dt), origin = regular_grid(stamps, table.lines), stamps[0]
    if (empty := np.isnan(values).all(axis=1)).any():
        raise FileError(None, f"the column {names[empty.argmax()]!r} is empty; choose another")
    grid = np.full((len(values), sample[-1] + 1), np.nan)
    grid[:, sample] = values
    if held := int(np.isnan(values[n:]).sum()):
        row = table.lines[np.isnan(values[n:]).any(axis=0).argmax()]
        table.notes.append(
            f"{held} empty input cells, from row {row} on, took the value before them"
        )
    u = pd.DataFrame(grid[n:].T).ffill().bfill().to_numpy(dtype=float).T.copy()
    time = origin + dt * np.arange(grid.shape[1])
    return Log(time, dt, grid[:n], u, tuple(names[:n]), tuple(names[n:]), start)


def _whole_stamps(cells: Any, k: int) -> Any:
    """Return column k, joined with its neighbour if one holds the date and the other the clock."""
    for left in (k, k - 1):
        if left >= 0 and left + 1 < cells.shape[1]:
            date, clock = cells[left], cells[left + 1]
            if re.fullmatch(DATE, date.iloc[0]) and re.fullmatch(CLOCK, clock.iloc[0]):
                return date + " " + clock
    return cells[k]
