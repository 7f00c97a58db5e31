"""Read delimited text: sift its lines by their shape, and let pandas' C parser read the rest."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from .cells import BLANKS, Numbers
from .layout import Layout, Line, find_layout, is_blank, is_comment
from .problems import FileError, Report
from .sieve import Sieve
from .table import SAMPLE, Table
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

    def parts(
        self, numeric: Sequence[int], stamps: Sequence[int], clock: int | None
    ) -> Iterator[Any]:
        """Yield the rows of each block of the file."""
        layout, skip = self.layout, self.layout.unnamed
        self.numbers.learn([row[k] for row in self.sample[:100] for k in numeric], layout.delimiter)
        sieve = Sieve(
            layout, [k + skip for k in numeric if k != clock], self.numbers.missing, self.report
        )
        row = 1
        for block in join_quoted(self.file.blocks()):
            if layout.arrow:
                block = block.replace(layout.arrow.encode(), layout.delimiter.encode())
            block, kept = sieve.sift(plain(block, row), row)
            if kept.any():
                part = self._parse(block, numeric, stamps, self.numbers.decimal)
                if len(part) != len(kept):
                    raise FileError(row, "from here on, the quotes do not pair up", "mend them")
                part.index += row
                yield part if kept.all() else part[kept]
            row += len(kept)
        sieve.finish()

    def _parse(
        self, block: bytes, numeric: Sequence[int], stamps: Sequence[int], decimal: str
    ) -> Any:
        """Return a row for each line. Columns that are not plain numbers are left as text."""
        import pandas as pd

        skip, delimiter = self.layout.unnamed, self.layout.delimiter
        width = skip + len(self.sample[0])
        header = delimiter.join(map(str, range(width))).encode() + b"\n"
        exact = {"float_precision": "round_trip"} if _version(pd) < (3, 1) else {}

        def parse(kind: Any) -> Any:
            return pd.read_csv(
                io.BytesIO(header + block),
                sep=r"\s+" if delimiter == " " else delimiter,
                usecols=[k + skip for k in {*numeric, *stamps}],
                dtype={str(k + skip): kind for k in numeric}
                | {str(k + skip): _STAMP for k in stamps},
                na_values=[*_BLANKS, *self.numbers.missing, *islice(self.numbers.words, 100)],
                keep_default_na=False,
                decimal=decimal,
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **exact,
            ).rename(columns=lambda name: int(name) - skip)

        with suppress(ValueError):
            part = parse(float)
            if not any(np.isinf(part[k].to_numpy()).any() for k in numeric):
                return part
        try:
            return parse(object)
        except pd.errors.ParserError:
            return pd.DataFrame()


def _version(package: Any) -> tuple[int, ...]:
    return tuple(map(int, package.__version__.split(".")[:2]))
