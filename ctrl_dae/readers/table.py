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
Part = tuple[NDArray[Any], dict[int, NDArray[Any]]]  # the rows' numbers, and cells by column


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
    def parts(self, readings: Sequence[int], clock: Sequence[int], dated: bool) -> Iterator[Part]:
        """Yield those columns, some rows at a time. Dates are bytes or datetimes."""

    def read(
        self, readings: Sequence[int], clock: Sequence[int], dated: bool
    ) -> tuple[NDArray[Any], Array, list[NDArray[Any]]]:
        """Return the rows' numbers, the readings as (columns, rows), and the clock's columns."""
        lines, size = [], 0
        values: list[list[Array]] = [[] for _ in readings]
        stamps: list[Any] = [[] for _ in clock]
        for rows, cells in self.parts(readings, clock, dated):
            size += len(rows)
            within(size * len(readings), MAX_VALUES, "values", "choose fewer columns, or split it")
            lines.append(rows.astype(np.int32))
            for k, column in zip(readings, values, strict=True):
                column.append(self.numbers.read(cells[k], rows, self.name(k)))
            for k, column in zip(clock, stamps, strict=True):
                part = [pieces[-1] for pieces in values]
                column.append(_trimmed(cells[k]) if dated else self._times(cells[k], rows, part))
        if not size:
            raise FileError(None, "no row holds numbers", "check that this is the log")
        stamps = [np.concatenate(column) for column in stamps]
        table = np.concatenate([piece for column in values for piece in column]).reshape(-1, size)
        for code in self.numbers.codes:
            table[table == code] = np.nan
        return np.concatenate(lines), table, stamps

    def _times(self, cells: NDArray[Any], rows: NDArray[Any], readings: list[Array]) -> Array:
        """Convert numeric stamps, which a row without readings need not have."""
        if cells.dtype.kind != "O":
            return cells.astype(float)
        needed = ~np.isnan(readings).all(axis=0)
        return self.numbers.read(cells, rows, "the time", needed)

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
