"""Take a pandas DataFrame as a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cells import Numbers
from ..problems import FileError, Report, within
from .table import MAX_COLUMNS, Part, Table


def open_frame(frame: Any, numbers: Numbers) -> Table:
    """Take a DataFrame. An index that is named or holds times counts as its last column."""
    within(frame.shape[1], MAX_COLUMNS, "columns")
    if frame.empty:
        raise FileError(None, "there are no data in it")
    names = [" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.columns]
    columns = [frame.iloc[:, k] for k in range(len(names))]
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        if str(level.name) not in names and (level.name is not None or level.dtype.kind in "fMm"):
            names.append("time" if level.name is None else str(level.name))
            columns.append(level.to_series())
    units = ["s" if column.dtype.kind == "m" else "" for column in columns]
    columns = [_plain(column) for column in columns]
    sample = [*map(list, zip(*(_text(column.iloc[:60]) for column in columns), strict=True))]
    return Frame(names, [units], [], sample, numbers, Report(), columns)


@dataclass
class Frame(Table):
    """A table in memory, whose rows are numbered from 1."""

    columns: list[Any]

    def parts(self, numeric: Sequence[int], dated: Sequence[int]) -> Iterator[Part]:
        """Yield all rows at once."""
        cells = {k: _numbers(self.columns[k]) for k in numeric}
        for k in dated:
            if self.columns[k].dtype.kind == "M" and len(dated) == 1:
                cells[k] = self.columns[k].to_numpy()
            else:
                cells[k] = np.array([cell.encode()[:48] for cell in _text(self.columns[k])])
        yield np.arange(1, len(self.columns[0]) + 1), cells


def _plain(column: Any) -> Any:
    """Return a column with durations in seconds, and zoned dates in UTC."""
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    elif getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert(None)
    return column.reset_index(drop=True)


def _numbers(column: Any) -> Any:
    """Return a column as floats if they are all finite or missing, and else as objects."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
        if not np.isinf(values).any():
            return values
    return column.to_numpy(object)


def _text(column: Any) -> list[str]:
    """Write a column's cells as a file would hold them."""
    return column.astype(str).where(column.notna(), "").str.strip().tolist()
