"""Read tables that are not text: DataFrames, and MATLAB, Excel and Parquet files."""

import csv
import io
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from .._checks import listing
from .cells import Numbers
from .problems import FileError, Report, need, parsing
from .table import MAX_COLUMNS, MAX_VALUES, Part, Table
from .text import MAX_LINES, MAX_SIZE, File, within

#: The limit on a workbook's unpacked bytes, which are far slower to read than text.
MAX_WORKBOOK = 5 * 10**8


@dataclass
class Frame(Table):
    """A table in memory, whose rows are numbered from 1."""

    columns: list[Any]

    def parts(self, readings: Sequence[int], clock: Sequence[int], dated: bool) -> Iterator[Part]:
        """Yield all rows at once."""
        cells = {k: self._numeric(k) for k in (readings if dated else [*readings, *clock])}
        for k in clock if dated else ():
            as_is = self.columns[k].dtype.kind == "M" and len(clock) == 1
            text = (cell.encode()[:48] for cell in _text(self.columns[k][: 0 if as_is else None]))
            cells[k] = self.columns[k].to_numpy() if as_is else np.array(list(text))
        yield np.arange(1, len(self.columns[0]) + 1), cells

    def _numeric(self, k: int) -> Any:
        """Return a column as floats if they are all finite or missing, and else as objects."""
        column = self.columns[k]
        if column.dtype.kind in "biuf":
            values = column.to_numpy(float, na_value=np.nan)
            if not np.isinf(values).any():
                return values
        return column.to_numpy(object)


def _text(column: Any) -> list[str]:
    """Write a column's cells as a file would hold them."""
    return column.astype(str).where(column.notna(), "").str.strip().tolist()


def open_frame(frame: Any, numbers: Numbers) -> Table:
    """Take a DataFrame. An index that is named or holds times counts as its last column."""
    within(frame.shape[1], MAX_COLUMNS, "columns")
    if frame.empty:
        raise FileError(None, "there are no data in it")
    names = [" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.columns]
    columns = [frame.iloc[:, k] for k in range(len(names))]
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        if str(level.name) not in names and (level.name is not None or level.dtype.kind in "fMm"):
            names.append("time index" if level.name is None else str(level.name))
            columns.append(level.to_series())
    units = ["s" if column.dtype.kind == "m" else "" for column in columns]
    for k, column in enumerate(columns):
        if column.dtype.kind == "m":
            column = column.dt.total_seconds()
        elif getattr(column.dtype, "tz", None):
            column = column.dt.tz_convert(None)
        columns[k] = column.reset_index(drop=True)
    sample = [
        list(row) for row in zip(*(_text(column.iloc[:60]) for column in columns), strict=True)
    ]
    return Frame(names, [units], sample, None, numbers, Report(), columns)


def is_matlab(file: File) -> bool:
    """Say whether a file is MATLAB's, which its oldest format shows only by its name."""
    old = file.path.suffix.lower() == ".mat" and 0 in file.head[:20]
    return old or (file.head.startswith(b"MATLAB ") and b"MAT-file" in file.head[:20])


def read_parquet(file: File) -> Any:
    """Return a Parquet file as a DataFrame."""
    parquet = need("pyarrow.parquet", "Parquet")
    with parsing("Parquet"), file.open() as stream:
        table = parquet.ParquetFile(stream)
        about = table.metadata
        within(about.num_rows, MAX_LINES, "rows")
        within(about.num_rows * about.num_columns, MAX_VALUES, "values")
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        within(size, MAX_SIZE, "bytes after decompression")
        return table.read().to_pandas()


def read_workbook(file: File, sheet: str | None) -> bytes:
    """Return a sheet as delimited text, so that its titles and footers are told in the same way."""
    import pandas as pd

    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    except zipfile.BadZipFile:
        sizes = {}
    if "xl/workbook.xml" not in sizes:
        raise FileError(None, "this is an archive or a damaged workbook", "save it as CSV or .xlsx")
    within(sum(sizes.values()), MAX_WORKBOOK, "bytes after decompression", "save it as CSV")
    need("openpyxl", "a workbook")
    with parsing(".xlsx"), file.open() as stream, pd.ExcelFile(stream, "openpyxl") as book:
        sheets = {page.title: page for page in book.book.worksheets}
        if sheet is None:
            sheet = max(sheets, key=lambda title: sheets[title].max_row or 0)
        elif sheet not in sheets:
            cause = f"there is no sheet {sheet!r}"
            raise FileError(None, cause, sheet=f"as one of {listing(list(sheets))}")
        sheets[sheet].reset_dimensions()
        text, size = io.StringIO(), 0
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        rows = []
        for row in sheets[sheet].iter_rows(values_only=True):
            within(size := size + len(row) + 1, MAX_VALUES / 5, "cells", "save it as CSV")
            rows.append(row)
        width = max(map(len, rows), default=0)
        within(width * len(rows), MAX_VALUES / 5, "cells", "save it as CSV")
        writer.writerows([*row, *[None] * (width - len(row))] for row in rows)
    return text.getvalue().encode()


def read_matlab(file: File, sheet: str | None) -> Any:
    """Return as a DataFrame the arrays of a .mat file that are as long as its largest one.

    A vector is a column, a matrix `y` gives ``y[0]``, ``y[1]``, …, and a struct's fields go by
    ``struct.field``. With `sheet`, only that variable is read.
    """
    import pandas as pd
    from scipy.io import loadmat, whosmat

    if file.head.startswith(b"MATLAB 7.3"):
        raise FileError(None, "this is a .mat file of version 7.3", "save it with -v7")
    with parsing("MATLAB data"), file.open() as stream:
        shapes = {name: shape for name, shape, _ in whosmat(stream)}
        if sheet is not None and sheet not in shapes:
            cause = f"there is no variable {sheet!r}"
            raise FileError(None, cause, sheet=f"as one of {listing(list(shapes))}")
        chosen = list(shapes) if sheet is None else [sheet]
        within(sum(prod(shapes[name]) for name in chosen), MAX_VALUES, "values")
        variables = loadmat(stream, variable_names=chosen, simplify_cells=True)
    arrays = dict(pair for name in chosen for pair in _arrays(name, variables.get(name)))
    if not arrays:
        cause = "it holds no numeric arrays; MATLAB's tables and timeseries cannot be read"
        raise FileError(None, cause, "save their columns as vectors")
    vectors = [array for array in arrays.values() if array.ndim == 1]
    largest = max(arrays.values(), key=np.size)
    length = max((len(v) for v in vectors if len(v) in largest.shape), default=max(largest.shape))
    columns = {}
    for name, array in arrays.items():
        if array.shape == (length,):
            columns[name] = array
        elif length in array.shape:
            matrix = array.T if len(array) == length else array
            within(len(matrix), MAX_COLUMNS, "columns")
            columns |= {f"{name}[{k}]": column for k, column in enumerate(matrix)}
    return pd.DataFrame(columns, copy=False)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the numeric vectors and matrices in a variable."""
    if isinstance(value, dict | list):
        for key, field in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _arrays(f"{name}.{key}", field)
    elif (
        isinstance(value, np.ndarray)
        and value.dtype.kind in "biuf"
        and value.ndim in (1, 2)
        and value.size
    ):
        yield name, value
