"""A log's table, whatever its format, and the finding of columns in it."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, listing
from .cells import Numbers
from .problems import FileError, Report, shorten
from .text import within

#: Limits on a table's columns, and on the values that are taken from it.
MAX_COLUMNS, MAX_VALUES = 20_000, 10**8
#: How many lines are examined to tell the layout.
SAMPLE = 400
Column = str | int


@dataclass
class Table(ABC):
    """Columns with their names, and a sample of their cells as text."""

    names: list[str] | None
    units: list[list[str]]  # the other rows of the header
    sample: list[list[str]]  # the first rows, of equal length
    interval: float | None  # the sample time, if a setting states it
    numbers: Numbers
    report: Report

    @abstractmethod
    def parts(
        self, numeric: Sequence[int], stamps: Sequence[int], clock: int | None
    ) -> Iterator[Any]:
        """Yield DataFrames of those columns, indexed by row. Stamps are bytes or datetimes."""

    def read(
        self, chosen: Sequence[int], clock: Sequence[int], dated: bool
    ) -> tuple[NDArray[Any], Array, list[NDArray[Any]]]:
        """Return the rows' numbers, the values as (columns, rows), and the clock's columns."""
        rows, values, stamps, size = [], [], [], 0
        numeric, textual = ([*chosen], clock) if dated else ([*chosen, *clock], [])
        for part in self.parts(numeric, textual, clock[0] if clock else None):
            size += len(part) * len(numeric)
            within(size, MAX_VALUES, "values in the chosen columns", "choose fewer, or split it")
            rows.append(part.index.to_numpy(np.int32))
            values.append(np.array([self.numbers.read(part[k], self.name(k)) for k in chosen]))
            if self.numbers.codes:
                values[-1][np.isin(values[-1], self.numbers.codes)] = np.nan
            blank = np.isnan(values[-1]).all(axis=0)
            stamps.append(
                [part[k].to_numpy() if dated else self._times(part[k], blank) for k in clock]
            )
            stamps[-1] = [_trimmed(column) for column in stamps[-1]]
        if not size:
            raise FileError(None, "no row holds numbers", "check that this is the log")
        return np.hstack(rows), np.hstack(values), [np.hstack(c) for c in zip(*stamps, strict=True)]

    def _times(self, column: Any, blank: NDArray[Any]) -> Array:
        """Convert numeric stamps, where the rows that are `blank` need not have any."""
        import pandas as pd

        if column.dtype.kind in "iuf":
            return self.numbers.read(column, "the time")
        times = np.full(len(column), np.nan)
        times[~blank] = self.numbers.read(column[~blank], "the time")
        text = column[blank].astype(str).str.replace(self.numbers.decimal, ".")
        times[blank] = pd.to_numeric(text, errors="coerce")
        for row, cell in column[np.isnan(times) & ~blank].dropna().items():
            raise FileError(row, f"the time holds {shorten(str(cell))!r}", "mend or delete the row")
        return times

    def name(self, k: int) -> str:
        """Return what to call column k."""
        return (self.names and self.names[k]) or f"column {k}"

    def find(self, argument: str, wanted: Column) -> int:
        """Return the position of a column that is given by name or by position."""
        width = len(self.sample[0])
        if isinstance(wanted, str):
            found, start = matches(self.names or [], wanted), f"{argument} names {wanted!r}"
            if len(found) > 1:
                raise FileError(None, f"{start}, which fits columns {found}", "give one position")
            if found:
                return found[0]
            if not re.fullmatch(r"-?\d+", wanted.strip()):
                names = listing([shorten(name) for name in self.names or []], 30)
                known = f"the columns are {names}" if names else "there is no header"
                remedy = "give a name, quoted if it has spaces, or a position from 0"
                raise FileError(None, f"{start}, but {known}", remedy)
        elif isinstance(wanted, bool) or not isinstance(wanted, Integral):
            raise TypeError(f"{argument} must give columns by name or by position, not {wanted!r}")
        if not -width <= int(wanted) < width:
            raise FileError(
                None, f"{argument} asks for column {wanted}, but they run from 0 to {width - 1}"
            )
        return int(wanted) % width


def _trimmed(column: NDArray[Any]) -> NDArray[Any]:
    """Store bytes in no more room than they need."""
    if column.dtype.kind not in "SO":
        return column
    column = column.astype("S", copy=False)
    return column.astype(f"S{max(np.strings.str_len(column).max(initial=0), 1)}")


def matches(names: Sequence[str], wanted: str) -> list[int]:
    """Match exactly, then without regard to spaces and case, then without a unit."""
    if wanted in names:
        return [k for k, name in enumerate(names) if name and name == wanted]
    loose = [unicodedata.normalize("NFKC", name).casefold() for name in (wanted, *names)]
    target, *loose = (re.sub(r"[\s_]+", "", name[:200]) for name in loose)
    for unit in ("^$", r"[(\[][^()\[\]]*[)\]]$", r"[,(\[].*", "/.*"):
        if found := [
            k for k, name in enumerate(loose) if name and re.sub(unit, "", name) == target
        ]:
            return found
    return []
