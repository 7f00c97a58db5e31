"""A log's table, whatever its format: its columns by name, and its rows as numbers."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array, listing
from ..cells import BLANKS, Numbers
from ..problems import FileError, Report, shorten, within

#: Limits on a table's columns, and on the values that are taken from it.
MAX_COLUMNS, MAX_VALUES = 20_000, 10**8
#: The most lines that may be neither rows nor blank, beyond one for each row.
MAX_STRAYS = 100_000
#: The type of stamps that are text. It holds any, and is much quicker than Python's strings.
STAMP = "S48"
Column = str | int
Part = tuple[NDArray[Any], dict[int, NDArray[Any]]]  # the rows' lines, and their cells by column


@dataclass
class Rows:
    """The chosen columns of a table, as it holds them."""

    lines: NDArray[Any]
    values: Array  # (columns, rows), NaN where there is no reading
    filled: NDArray[Any]  # whether a row holds any reading
    times: list[NDArray[Any]]  # the time's columns: numbers, bytes or datetimes
    stamps: Array  # in seconds, once a clock has read the times

    def keep(self, kept: Any) -> None:
        """Leave out the other rows."""
        if isinstance(kept, slice) or not kept.all():
            self.lines, self.values = self.lines[kept], self.values[:, kept]
            self.filled, self.stamps = self.filled[kept], self.stamps[kept]


@dataclass
class Table(ABC):
    """Columns with their names, and a sample of their cells as text."""

    names: list[str] | None
    units: list[list[str]]  # the other rows of the header
    settings: list[list[str]]  # all lines above the rows
    sample: list[list[str]]  # the first rows, of equal length
    numbers: Numbers
    report: Report

    @abstractmethod
    def parts(self, numeric: Sequence[int], dated: Sequence[int]) -> Iterator[Part]:
        """Yield those columns, some rows at a time. Dates are bytes or datetimes."""

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.sample[0])

    @property
    def guessed(self) -> bool:
        """Whether the encoding of its text was guessed."""
        return False

    def name(self, k: int) -> str:
        """Return what to call column k."""
        return (self.names and self.names[k]) or f"column {k}"

    def find(self, argument: str, wanted: Column) -> int:
        """Return the position of a column that is given by name or by position."""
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
                if not names and wanted in re.split(r"[,;|\s]", " ".join(chain(*self.settings))):
                    known = "nearly all lines below that name are status lines"
                    remedy = "remove them"
                raise FileError(None, f"{start}, but {known}", remedy)
        elif isinstance(wanted, bool) or not isinstance(wanted, Integral):
            raise TypeError(f"{argument} must give columns by name or by position, not {wanted!r}")
        if not -self.width <= int(wanted) < self.width:
            cause = f"{argument} asks for column {wanted}, but they run from 0 to {self.width - 1}"
            raise FileError(None, cause)
        return int(wanted) % self.width

    def read(self, chosen: Sequence[int], dated: Sequence[int], numeric: Sequence[int]) -> Rows:
        """Read the chosen columns, and those of the time, which hold dates or numbers."""
        lines, values, times, size = [], [], [], 0
        for rows, cells in self.parts([*chosen, *numeric], dated):
            size += len(rows)
            within(size * len(chosen), MAX_VALUES, "values", "choose fewer columns, or split it")
            lines.append(rows.astype(np.int32))
            values.append(self._readings(chosen, rows, cells))
            numbers = [self._stamps(k, cells[k], rows, values[-1]) for k in numeric]
            times.append([cells[k] for k in dated] + numbers)
        if not size:
            raise FileError(None, "no row holds numbers", "check that this is the log")
        table = np.concatenate(values, axis=1)
        del values
        blank = np.isnan(table)
        if (empty := blank.all(axis=1)).any():
            cause = f"the column {self.name(chosen[empty.argmax()])!r} is empty"
            raise FileError(None, cause, "choose another")
        for word, row in list(self.numbers.words.items())[:5]:
            what = f"{shorten(word)!r}, first in row {row}"
            self.report.note(f"{what}, was taken for a missing value")
        return Rows(
            np.concatenate(lines),
            table,
            filled=~blank.all(axis=0),
            times=[np.concatenate(column) for column in zip(*times, strict=True)],
            stamps=np.broadcast_to(np.nan, size),
        )

    def _readings(self, chosen: Sequence[int], rows: NDArray[Any], cells: dict[int, Any]) -> Array:
        """Convert the chosen columns. Words that fill several of them at once are a message."""
        values = np.array([self.numbers.read(cells[k], rows, self.name(k)) for k in chosen])
        for count, r in enumerate(np.flatnonzero(np.isinf(values).any(axis=0))):
            within(count, MAX_STRAYS, "lines that are not rows of its table", "remove them")
            texts = [str(cells[k][r]).strip() for k in chosen]
            if len(texts) < 2 or not all(re.search(r"(?<![\d.] )\b[^\W\d]{4}", x) for x in texts):
                c = np.isinf(values[:, r]).argmax()
                cause = f"{self.name(chosen[c])} holds {shorten(texts[c])!r}, which is not a number"
                remedy = "mend it, choose another column"
                raise FileError(rows[r], cause, remedy, missing="if it stands for no reading")
            self.numbers.words.setdefault(" ".join(texts), rows[r])
            values[:, r] = np.nan
        for code in self.numbers.codes:
            values[values == code] = np.nan
        return values

    def _stamps(self, k: int, cells: Any, rows: Any, values: Array) -> Array:
        """Convert the numeric stamps of column k, which a row without readings need not have."""
        stamps = self.numbers.for_stamps().read(cells, rows, f"the time, {self.name(k)},")
        if (lost := ~np.isfinite(stamps)).any():
            needed = lost & ~np.isnan(values).all(axis=0)
            if needed.any() and (text := str(cells[needed.argmax()]).strip()).lower() not in BLANKS:
                cause = f"the time holds {shorten(text)!r} in {self.name(k)}, which is not a number"
                raise FileError(rows[needed.argmax()], cause, "mend or delete the row")
            stamps[lost] = np.nan
        return stamps


def matches(names: Sequence[str], wanted: str) -> list[int]:
    """Match exactly, then without regard to spaces and case, then without a unit."""
    if wanted in names:
        return [k for k, name in enumerate(names) if name and name == wanted]
    target, loose = _loose(wanted), {k: _loose(name) for k, name in enumerate(names) if name}
    for unit in ("^$", r"[(\[][^()\[\]]*[)\]]$", r"[,(\[].*", "/.*"):
        if found := [k for k, name in loose.items() if re.sub(unit, "", name) == target]:
            return found
    return []


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name[:200]).casefold())
