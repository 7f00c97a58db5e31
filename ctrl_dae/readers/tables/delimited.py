"""Read delimited text: sift its lines by their shape, and let pandas' C parser read the rest."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ..cells import BLANKS, Numbers
from ..problems import FileError, Report, parsing
from ..text import QUOTE, File, plain
from .layout import Layout, Line, find_layout, is_blank, is_comment
from .quotes import join_quoted
from .sieve import Sieve
from .table import Part, Table

#: How many lines of numbers are examined to tell the layout, and the most lines and bytes in all.
SAMPLE, _MOST_LINES, _MOST_BYTES = 400, 20_000, 4 * 10**6
_NUMERIC = re.compile(r"^\W?\d|\d[^,;\t|]{0,9}[,;\t| ]+\W?\d")
_PADDED = re.compile(rb"[\n,;|\t] ")
_BLANKS = sorted({f(word) for word in BLANKS for f in (str, str.upper, str.title)} | {"NaN", "NaT"})
_STAMP = "S48"  # holds any stamp, and is much quicker than Python's strings


def open_delimited(file: File, wanted: Sequence[str], numbers: Numbers, report: Report) -> Table:
    """Find the table in a text file, whose header should hold the names that are `wanted`."""
    file.check()
    layout = find_layout(_first_lines(file), wanted, numbers.given)
    first, shape, names = layout.unnamed, layout.shape, layout.names
    stop = shape.width if names is None else first + len(names)
    rows = [cells for cells in layout.rows.values() if len(cells) >= shape.width]
    sample = [(cells + [""] * stop)[first:stop] for cells in rows]
    units = [x for k, x in layout.above.items() if names and x != names and k >= layout.header - 1]
    lost = [k for k, cells in layout.above.items() if k < layout.header and shape.is_typical(cells)]
    report.skip(lost, "skipped {}, above the header")
    return Delimited(names, units, [*layout.above.values()], sample, numbers, report, file, layout)


def _first_lines(file: File) -> list[Line]:
    """Return the lines that are not blank, until enough of them hold numbers."""
    lines, numeric, size = [], 0, 0
    for row, line in islice(_lines(file), _MOST_LINES):
        if not is_blank(line):
            lines.append((row, line))
            numeric += bool(_NUMERIC.search(line)) and not is_comment(line)
        if numeric == SAMPLE or (size := size + len(line)) > _MOST_BYTES:
            break
    return lines


def _lines(file: File) -> Iterator[Line]:
    """Yield the lines that hold more than delimiters and spaces."""
    row = 1
    for block in join_quoted(file.blocks()):
        block, at = plain(block, row), 0
        for match in re.finditer(rb"(?m)^[,;\t ]*+[^\n]+", block) if block.strip() else ():
            row, at = row + block.count(b"\n", at, match.start()), match.start()
            yield row, match[0].decode()
        row += block.count(b"\n", at)


@dataclass
class Delimited(Table):
    """A table in a text file."""

    file: File
    layout: Layout

    def parts(self, numeric: Sequence[int], dated: Sequence[int]) -> Iterator[Part]:
        """Yield the rows of each block of the file."""
        layout, row = self.layout, 1
        some = [cells[k] for cells in self.sample[:: len(self.sample) // 20 | 1] for k in numeric]
        self.numbers.learn(some, layout.delimiter)
        options = self._options(some)
        sieve = Sieve(layout, self.numbers.missing, self.report)
        for block in join_quoted(self.file.blocks(large=True)):
            if layout.arrow:
                block = block.replace(layout.arrow.encode(), layout.delimiter.encode())
            block, kept = sieve.sift(plain(block, row), row)
            if kept.any():
                cells = self._parse(block, numeric, dict.fromkeys(dated, _STAMP), options)
                if len(cells[numeric[0]]) != len(kept):
                    raise FileError(row, "from here on, the quotes do not pair up", "mend them")
                rows = slice(None) if kept.all() else kept
                yield row + np.flatnonzero(kept), {k: x[rows] for k, x in cells.items()}
            row += len(kept)
        sieve.finish()

    def _options(self, cells: list[str]) -> dict[str, Any]:
        """Return pandas' options for this dialect, with which it gives a row for every line."""
        import pandas as pd

        delimiter = self.layout.delimiter
        options = {"sep": r"\s+" if delimiter == " " else delimiter, "index_col": False}
        options |= {"skip_blank_lines": False, "keep_default_na": False, "low_memory": False}
        old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        if old and max(map(len, cells)) > 15:  # its quick parser may round the 16th digit wrongly
            options["float_precision"] = "round_trip"
        return options

    def _parse(
        self, block: bytes, numeric: Sequence[int], types: dict[int, Any], options: dict[str, Any]
    ) -> dict[int, Any]:
        """Return columns with a cell for each line. Those not of plain numbers are left as text."""
        import pandas as pd

        skip = self.layout.unnamed
        header = self.layout.delimiter.join(map(str, range(-skip, self.width)))
        with parsing("delimited text"):
            frame = pd.read_csv(
                io.BytesIO(f"{header}\n".encode() + block),
                usecols=[k + skip for k in {*numeric, *types}],
                dtype={str(k): kind for k, kind in types.items()} or None,
                na_values=[*_BLANKS, *self.numbers.missing, *islice(self.numbers.words, 100)],
                decimal=self.numbers.decimal,
                skipinitialspace=QUOTE in block or bool(_PADDED.search(block, 0, 4096)),  # slow
                **options,
            )
        cells = {int(name): column.to_numpy() for name, column in frame.items()}
        if infinite := [k for k, x in cells.items() if x.dtype == float and np.isinf(x).any()]:
            cells |= self._parse(block, [], dict.fromkeys(infinite, object), options)  # or 1e999?
        return cells
