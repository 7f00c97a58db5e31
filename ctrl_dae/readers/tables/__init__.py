"""Find the table in a log of any format, and read its columns.

===========  =========================================================================
`delimited`  text: `layout` finds the table in the first lines, `quotes` puts each row
             on one line, `sieve` empties the other lines, and pandas parses the rest
`frames`     DataFrames
`binary`     MATLAB and Parquet files as DataFrames, and workbooks as text
`table`      what all formats share: names, a sample of cells, and the rows once read
===========  =========================================================================
"""

import os
from collections.abc import Sequence
from typing import Any

from ..cells import Numbers
from ..problems import FileError, Report
from ..text import File
from . import binary
from .delimited import open_delimited
from .frames import open_frame
from .table import MAX_COLUMNS, MAX_VALUES, Column, Rows, Table, matches

__all__ = ["MAX_COLUMNS", "MAX_VALUES", "Column", "Rows", "Table", "matches", "open_table"]


def open_table(
    source: Any, wanted: Sequence[str], numbers: Numbers, encoding: str | None, sheet: str | None
) -> Table:
    """Find the table in a file or a DataFrame. Its header should hold the `wanted` names."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return open_frame(source, numbers)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"path must be a file's path or a DataFrame, not {type(source).__name__}")
    file, report = File(source, encoding), Report()
    if binary.is_matlab(file):
        return open_frame(binary.read_matlab(file, sheet), numbers)
    if file.head.startswith(b"PK\x03\x04"):
        file = File(source, None, data=binary.read_workbook(file, sheet, wanted, report))
    elif sheet is not None:
        raise FileError(None, "only a workbook or a .mat file has sheets", "name none")
    elif file.head.startswith(b"PAR1") and 0 in file.head:
        return open_frame(binary.read_parquet(file), numbers)
    return open_delimited(file, wanted, numbers, report)
