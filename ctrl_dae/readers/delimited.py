"""Read delimited text: sift its lines by their shape, and let pandas' C parser read the rest."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from .cells import BLANKS, Numbers
from .layout import Layout, Line, find_layout, is_blank, is_comment
from .problems import FileError, Report, parsing
from .sieve import Sieve
from .table import SAMPLE, Part, Table
from .text import File, join_quoted, plain

_BLANKS = sorted({f(word) for word in BLANKS for f in (str, str.upper, str.title)} | {"NaN", "NaT"})
_STAMP = "S48"  # holds any stamp, and is much quicker than Python's strings


def open_delimited(file: File, wanted: Sequence[str], numbers: Numbers) -> Table:
    """Find the table in a text file, whose header should hold the names that are `wanted`."""
    file.check()
    layout = find_layout(list(islice(_first_lines(file), 50 * SAMPLE)), wanted, numbers.given)
    first, shape = layout.unnamed, layout.shape
    stop = shape.width if layout.names is None else first + len(layout.names)
    rows = [cells for cells in layout.rows.values() if len(cells) >= shape.width]
    sample = [(cells + [""] * stop)[first:stop] for cells in rows]
    units = [cells for k, cells in layout.above.items() if k >= layout.header - 1]
    units = [cells for cells in units if layout.names and cells != layout.names]
    report = Report()
    lost = [k for k, cells in layout.above.items() if shape.is_typical(cells)]
    report.skip(lost, "skipped {}, above the header")
    return Delimited(layout.names, units, sample, layout.interval, numbers, report, file, layout)


def _first_lines(file: File) -> Iterator[Line]:
    """Yield the lines that are not blank, until enough of them are mostly digits."""
    row, enough, size = 1, SAMPLE, 0
    for block in join_quoted(file.blocks()):
        at = 0
        for match in re.finditer(rb"[^\n]+", plain(block, row)) if block.strip(b",;\t \n") else ():
            row, at = row + block.count(b"\n", at, match.start()), match.start()
            if not is_blank(line := match[0].decode()):
                yield row, line
                enough -= bool(
                    re.search(r"\d[^,;\t|]{0,9}[,;\t| ]+\W?\d|^\W?\d", line)
                ) and not is_comment(line)
                size += len(line)
                if not enough or size > 4e6:
                    return
        row += block.count(b"\n", at)


@dataclass
class Delimited(Table):
    """A table in a text file."""

    file: File
    layout: Layout

    def parts(self, readings: Sequence[int], clock: Sequence[int], dated: bool) -> Iterator[Part]:
        """Yield the rows of each block of the file."""
        layout, skip = self.layout, self.layout.unnamed
        numeric, dates = (readings, clock) if dated else ([*readings, *clock], [])
        some = self.sample[:: len(self.sample) // 20 | 1]
        self.numbers.learn([row[k] for row in some for k in numeric], layout.delimiter)
        sieve = Sieve(layout, [k + skip for k in readings], self.numbers.missing, self.report)
        row = 1
        for block in join_quoted(self.file.blocks(large=True)):
            if layout.arrow:
                block = block.replace(layout.arrow.encode(), layout.delimiter.encode())
            block, kept = sieve.sift(plain(block, row), row)
            if kept.any():
                cells = self._parse(block, numeric, dict.fromkeys(dates, _STAMP))
                if len(cells[readings[0]]) != len(kept):
                    raise FileError(row, "from here on, the quotes do not pair up", "mend them")
                some = slice(None) if kept.all() else kept
                yield row + np.flatnonzero(kept), {k: x[some] for k, x in cells.items()}
            row += len(kept)
        sieve.finish()

    def _parse(self, block: bytes, numeric: Sequence[int], types: dict[int, Any]) -> dict[int, Any]:
        """Return columns with a cell for each line. Those not of plain numbers are left as text."""
        import pandas as pd

        skip, delimiter = self.layout.unnamed, self.layout.delimiter
        header = delimiter.join(map(str, range(-skip, len(self.sample[0]))))
        exact = {"float_precision": "round_trip"} if _version(pd) < (3, 1) else {}
        with parsing("delimited text"):
            frame = pd.read_csv(
                io.BytesIO(f"{header}\n".encode() + block),
                sep=r"\s+" if delimiter == " " else delimiter,
                usecols=[k + skip for k in {*numeric, *types}],
                dtype={str(k): kind for k, kind in types.items()} or None,
                na_values=[*_BLANKS, *self.numbers.missing, *islice(self.numbers.words, 100)],
                keep_default_na=False,
                decimal=self.numbers.decimal,
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **exact,
            )
        cells = {int(name): column.to_numpy() for name, column in frame.items()}
        if infinite := [k for k, x in cells.items() if x.dtype == float and np.isinf(x).any()]:
            cells |= self._parse(block, [], dict.fromkeys(infinite, object))  # "inf" or 1e999?
        return cells


def _version(package: Any) -> tuple[int, ...]:
    return tuple(map(int, package.__version__.split(".")[:2]))
