"""Take a DataFrame, or a MATLAB, Excel or Parquet file, whose size is checked before unpacking."""

import csv
import io
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from ..._checks import import_extra, listing
from ..cells import Numbers
from ..problems import FileError, Report, parsing, within
from ..text import MAX_LINES, MAX_SIZE, File
from .table import MAX_COLUMNS, MAX_VALUES, STAMP, Part, Table, matches

#: Limits on a workbook's unpacked bytes and on a sheet's cells, which are far slower than text.
MAX_WORKBOOK = 5 * 10**8
MAX_SHEET_CELLS = 2 * 10**7


def open_frame(frame: Any, numbers: Numbers) -> Table:
    """Take a DataFrame. An index that is named or holds times counts as its last column."""
    within(frame.shape[1], MAX_COLUMNS, "columns")
    if frame.empty:
        raise FileError(None, "there are no data in it")
    names = [" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.columns]
    columns = [frame.iloc[:, k] for k in range(len(names))]
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        timed = level.dtype.kind in "fMm" or level.inferred_type.startswith(("date", "time", "per"))
        if str(level.name) not in names and (level.name is not None or timed):
            names.append("time" if level.name is None else str(level.name))
            columns.append(level.to_series())
    columns, units = map(list, zip(*map(_plain, columns), strict=True))
    sample = [*map(list, zip(*(_text(column.iloc[:60]) for column in columns), strict=True))]
    return FrameTable(names, [units], [], sample, numbers, Report(), columns)


@dataclass
class FrameTable(Table):
    """A table in memory, whose rows are numbered from 1."""

    columns: list[Any]

    def parts(self, numeric: Sequence[int], dated: Sequence[int]) -> Iterator[Part]:
        """Yield all rows at once."""
        cells = {k: _numbers(self.columns[k]) for k in numeric}
        for k in dated:
            if self.columns[k].dtype.kind == "M" and len(dated) == 1:
                cells[k] = self.columns[k].to_numpy()
            else:
                cells[k] = np.array([cell.encode() for cell in _text(self.columns[k])], STAMP)
        yield np.arange(1, len(self.columns[0]) + 1), cells


def _plain(column: Any) -> tuple[Any, str]:
    """Return a column with durations in seconds and dates as NumPy's, and its unit or zone."""
    import pandas as pd

    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "Mm":
        column = column.array.__arrow_array__().to_pandas(date_as_object=False)
    elif isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        return column.dt.total_seconds(), "s"
    if getattr(column.dtype, "tz", None):
        return column.dt.tz_convert(None), "UTC"
    return column, ""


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


def read_parquet(file: File) -> Any:
    """Return a Parquet file as a DataFrame."""
    parquet = import_extra("pyarrow.parquet", "formats")
    with parsing("Parquet"), file.open() as stream:
        table = parquet.ParquetFile(stream)
        about = table.metadata
        within(about.num_rows, MAX_LINES, "rows")
        within(about.num_rows * about.num_columns, MAX_VALUES, "values")
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        within(size, MAX_SIZE, "bytes after decompression")
        return table.read().to_pandas()


def read_workbook(file: File, sheet: str | None, wanted: Sequence[str], report: Report) -> bytes:
    """Return a sheet as delimited text, so that its titles and footers are told in the same way."""
    _check_workbook(file)
    openpyxl = import_extra("openpyxl", "formats")
    with parsing(".xlsx"), file.open() as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        pages = {page.title: page for page in book.worksheets}
        _check_sheet(sheet, list(pages), "sheet")
        for page in pages.values():
            page.reset_dimensions()  # some programs state them wrongly
        if sheet is None:
            sheet = max(pages, key=lambda title: _promise(pages[title], wanted))
            if len(pages) > 1:
                report.note(f"of its {len(pages)} sheets, {sheet!r} was read")
        rows = []
        width = 0
        for row in pages[sheet].iter_rows(values_only=True):
            rows.append(row)
            within((width := max(width, len(row), 1)) * len(rows), MAX_SHEET_CELLS, "cells")
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([*row, *[None] * (width - len(row))] for row in rows)
    return text.getvalue().encode()


def _promise(page: Any, wanted: Sequence[str]) -> tuple[int, int]:
    """Rank a sheet by the wanted names in its first rows, and then by the rows with numbers."""
    rows = list(islice(page.iter_rows(values_only=True), 100))
    texts = [cell for row in rows for cell in row if isinstance(cell, str)]
    numeric = sum(any(isinstance(cell, int | float) for cell in row) for row in rows)
    return sum(bool(matches(texts, name)) for name in wanted), numeric


def _check_workbook(file: File) -> None:
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    except zipfile.BadZipFile:
        sizes = {}
    if "xl/workbook.xml" not in sizes:
        raise FileError(None, "this is an archive or a damaged workbook", "save it as CSV or .xlsx")
    within(sum(sizes.values()), MAX_WORKBOOK, "bytes after decompression", "save it as CSV")


def _check_sheet(sheet: str | None, known: list[str], kind: str) -> None:
    if sheet is not None and sheet not in known:
        raise FileError(None, f"there is no {kind} {sheet!r}", sheet=f"as one of {listing(known)}")


def is_matlab(file: File) -> bool:
    """Say whether a file is MATLAB's, which its oldest format shows only by its name."""
    old = file.path.suffix.lower() == ".mat" and 0 in file.head[:20]
    return old or (file.head.startswith(b"MATLAB ") and b"MAT-file" in file.head[:20])


def read_matlab(file: File, sheet: str | None) -> Any:
    """Return the numeric arrays of a .mat file, or of its variable `sheet`, as columns."""
    from scipy.io.matlab import loadmat, varmats_from_mat, whosmat

    if file.head.startswith(b"MATLAB 7.3"):
        raise FileError(None, "this is a .mat file of version 7.3", "save it with -v7")
    with parsing("MATLAB data"), file.open() as stream:
        try:
            shapes = {name: shape for name, shape, _ in whosmat(stream)}
            _check_sheet(sheet, list(shapes), "variable")
        except TypeError:  # SciPy cannot list MATLAB's objects, and gives them no name
            plain = [part for name, part in varmats_from_mat(stream) if name not in ("None", "")]
            shapes = {name: shape for part in plain for name, shape, _ in whosmat(part)}
        chosen = [name for name in shapes if sheet in (None, name)]
        within(sum(prod(shapes[name]) for name in chosen), MAX_VALUES, "values")
        variables = loadmat(stream, variable_names=chosen, simplify_cells=True)
    arrays = dict(pair for name in chosen for pair in _arrays(name, variables.get(name)))
    if not arrays:
        cause = "it holds no numeric arrays; MATLAB's tables and timeseries cannot be read"
        raise FileError(None, cause, "save their columns as vectors")
    return _side_by_side(arrays)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the numeric vectors and matrices in a variable; a struct's go by ``struct.field``."""
    if isinstance(value, dict | list):
        for key, field in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _arrays(f"{name}.{key}", field)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim in (1, 2):
        yield name, value


def _side_by_side(arrays: dict[str, Any]) -> Any:
    """Tabulate the arrays that are as long as the largest; a matrix y gives y[0], y[1], …"""
    largest = max(arrays.values(), key=np.size).shape
    vectors = [len(array) for array in arrays.values() if array.ndim == 1]
    length = max(set(vectors) & set(largest) or largest)
    columns = {}
    for name, array in arrays.items():
        if array.shape == (length,):
            columns[name] = array
        elif length in array.shape:
            matrix = array.T if len(array) == length else array
            within(len(matrix), MAX_COLUMNS, "columns")
            columns |= {f"{name}[{k}]": column for k, column in enumerate(matrix)}
    return columns
