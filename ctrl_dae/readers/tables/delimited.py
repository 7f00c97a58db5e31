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
from ..text import QUOTE, File, join_quoted, plain
from .layout import Line, TextLayout, find_layout, is_blank, is_comment
from .sieve import Sieve
from .table import STAMP, Part, Table

#: How many lines of numbers are examined to tell the layout, and the most lines and bytes in all.
SAMPLE, _MOST_LINES, _MOST_BYTES = 400, 20_000, 4 * 10**6
_NUMERIC = re.compile(r"^\W?\d|\d[^,;\t|]{0,9}[,;\t| ]+\W?\d")
_PADDED = re.compile(rb"[\n,;|\t] ")
_BLANKS = sorted({f(word) for word in BLANKS for f in (str, str.upper, str.title)} | {"NaN", "NaT"})


def open_delimited(file: File, wanted: Sequence[str], numbers: Numbers, report: Report) -> Table:
    """Find the table in a text file, whose header should hold the names that are `wanted`."""
    file.check()
    layout = find_layout(_first_lines(file), wanted, numbers.given)
    names = layout.names
    shape = layout.shape
    stop = shape.width if names is None else layout.unnamed + len(names)
    rows = [cells for cells in layout.rows.values() if len(cells) >= shape.width]
    sample = [(x + [""] * stop)[layout.unnamed : stop] for x in rows if shape.is_data(x)]
    heads = {k: x for k, x in layout.above.items() if k >= layout.header - 1 and x != names}
    bad_stamps = [k for k in layout.damaged if layout.above[k][0][:1].isdigit()]  # "5 s" is no unit
    units = [cells for k, cells in heads.items() if names and k not in bad_stamps]
    lost = [k for k, cells in layout.above.items() if k < layout.header and shape.is_typical(cells)]
    report.skip(lost, "skipped {}, above the header")
    report.skip(layout.damaged, "skipped {}, where the text is not data")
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
    layout: TextLayout

    @property
    def guessed(self) -> bool:
        return self.file.guessed

    def parts(self, numeric: Sequence[int], dated: Sequence[int]) -> Iterator[Part]:
        """Yield the rows of each block of the file."""
        layout = self.layout
        row = 1
        some = [cells[k] for cells in self.sample[:: len(self.sample) // 20 | 1] for k in numeric]
        self.numbers.learn(some, layout.delimiter)
        sieve = Sieve(layout, self.numbers.missing, self.report)
        for block in join_quoted(self.file.blocks(large=True)):
            if layout.arrow:
                block = block.replace(layout.arrow.encode(), layout.delimiter.encode())
            block, kept = sieve.sift(plain(block, row), row)
            if kept.any():
                cells = self._parse(block, numeric, dict.fromkeys(dated, STAMP))
                if len(cells[numeric[0]]) != len(kept):
                    raise FileError(row, "from here on, the quotes do not pair up", "mend them")
                for k in dated:  # in no more room than they need
                    stamps = cells[k].astype("S", copy=False)
                    cells[k] = stamps.astype(f"S{np.strings.str_len(stamps).max(initial=1)}")
                rows = slice(None) if kept.all() else kept
                yield row + np.flatnonzero(kept), {k: x[rows] for k, x in cells.items()}
            row += len(kept)
        sieve.finish()

    def _parse(self, block: bytes, numeric: Sequence[int], types: dict[int, Any]) -> dict[int, Any]:
        """Return columns with a cell for each line. Those not of plain numbers are left as text."""
        import pandas as pd

        skip = self.layout.unnamed
        delimiter = self.layout.delimiter
        header = delimiter.join(map(str, range(-skip, self.width)))
        # The quick parser of older pandas drops digits past the 17th, counting leading zeros.
        inexact = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        with parsing("delimited text"):
            frame = pd.read_csv(
                io.BytesIO(f"{header}\n".encode() + block),
                usecols=[k + skip for k in {*numeric, *types}],
                dtype={str(k): kind for k, kind in types.items()} or None,
                na_values=[*_BLANKS, *self.numbers.missing, *islice(self.numbers.words, 100)],
                decimal=self.numbers.decimal,
                skipinitialspace=QUOTE in block or bool(_PADDED.search(block, 0, 4096)),  # slow
                sep=r"\s+" if delimiter == " " else delimiter,
                index_col=False,
                skip_blank_lines=False,
                keep_default_na=False,
                low_memory=False,
                **({"float_precision": "round_trip"} if inexact else {}),
            )
        cells = {int(name): column.to_numpy() for name, column in frame.items()}
        if infinite := [k for k, x in cells.items() if x.dtype == float and np.isinf(x).any()]:
            cells |= self._parse(block, [], dict.fromkeys(infinite, object))  # or 1e999?
        return cells
