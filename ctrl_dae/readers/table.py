"""Find the table in a log: its delimiter, its header and its rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from .._checks import listing
from .cells import MISSING, is_value
from .text import DELIMITERS, FileError, split

#: How many lines are examined to tell the layout.
SAMPLE = 400
Row = tuple[int, list[str]]  # the line's number, from 1, and its cells


@dataclass(frozen=True)
class Table:
    """Cells as text, in rows of equal length."""

    names: list[str] | None
    lines: list[int]
    rows: list[list[str]]
    delimiter: str
    notes: list[str]

    def name(self, k: int) -> str:
        """Return what to call column k."""
        return (self.names and self.names[k]) or f"column {k}"

    def find(self, argument: str, wanted: str | int) -> int:
        """Return the position of a column that is given by name or by position."""
        width = len(self.rows[0])
        if isinstance(wanted, str):
            found = _matches(self.names or [], wanted)
            if len(found) > 1:
                raise FileError(
                    None,
                    f"{argument} names {wanted!r}, which fits columns {found}; give one position",
                )
            if found:
                return found[0]
            if not re.fullmatch(r"-?\d+", wanted.strip()):
                known = (
                    f"the columns are {listing(self.names, 30)}"
                    if self.names
                    else "there is no header"
                )
                raise FileError(
                    None,
                    f"{argument} names {wanted!r}, but {known}; give a name or a position from 0",
                )
        elif isinstance(wanted, bool) or not isinstance(wanted, Integral):
            raise TypeError(f"{argument} must give columns by name or by position, not {wanted!r}")
        if not -width <= int(wanted) < width:
            raise FileError(
                None, f"{argument} asks for column {wanted}, but they run from 0 to {width - 1}"
            )
        return int(wanted) % width


def _matches(names: Sequence[str], wanted: str) -> list[int]:
    """Match exactly, then without regard to spaces and case, then without a unit in brackets."""

    def loose(name: str) -> str:
        return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())

    for key in (str, loose, lambda name: re.sub(r"[(\[][^()\[\]]*[)\]]$", "", loose(name))):
        target = wanted if key is str else loose(wanted)
        if found := [k for k, name in enumerate(names) if name and key(name) == target]:
            return found
    return []


def parse_table(text: str, wanted: Sequence[str]) -> Table:
    """Find the table, whose header should hold the names that are `wanted`."""
    numbered = [
        (k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,|"\xa0')
    ]
    body = [(k, line) for k, line in numbered if not _is_comment(line)]
    if not body:
        raise FileError(None, "there are no data in it")
    delimiter = max(DELIMITERS, key=lambda d: _fitness([line for _, line in body[:SAMPLE]], d))
    rows = list(
        zip((k for k, _ in body), split((line for _, line in body), delimiter), strict=True)
    )
    start, width = _first_data_row(rows[:SAMPLE])
    above = [
        (k, line)
        for k, line in numbered[: SAMPLE + len(numbered) - len(body)]
        if k < rows[start][0]
    ]
    rows, notes = rows[start:], []
    if len(rows) > 2 and len(rows[-1][1]) < width:
        notes.append(f"row {rows.pop()[0]}, the last, is incomplete and was left out")
    for k, cells in rows:
        if len(cells) != width and (len(cells) < width or any(cells[width:])):
            raise FileError(
                k, f"it has {len(cells)} fields and the other rows have {width}; mend or delete it"
            )
    names, skip = _header(above, delimiter, [cells for _, cells in rows[:SAMPLE]], width, wanted)
    stop = width if names is None else skip + len(names)
    return Table(
        names, [k for k, _ in rows], [cells[skip:stop] for _, cells in rows], delimiter, notes
    )


def _is_comment(line: str) -> bool:
    """Say whether a line is a comment; a spreadsheet's error, such as #DIV/0!, starts none."""
    return bool(re.match(r"\s*(%|//|#(?!N/A|DIV/0!|[A-Z]+[!?]|#{3,}[,;\t]))", line))


def _fitness(lines: list[str], delimiter: str) -> float:
    """Return the share of letters and digits that lie in values, in the later lines as split."""
    rows = list(split(lines[len(lines) // 3 :], delimiter))
    if sum(len(row) > 1 for row in rows) <= len(rows) / 2:
        return 0.0
    sizes = [(sum(map(str.isalnum, cell)), is_value(cell)) for row in rows for cell in row]
    return sum(size for size, value in sizes if value) / (sum(size for size, _ in sizes) or 1)


def _first_data_row(rows: list[Row]) -> tuple[int, int]:
    """Return the index of the first row of data, and the width of such rows."""
    later = [cells for _, cells in rows[len(rows) // 3 :] if any(map(is_value, cells))]
    if not later:
        raise FileError(None, "no row holds numbers; check that this is the log")
    width = Counter(map(len, later)).most_common(1)[0][0]
    typical = [cells for cells in later if len(cells) == width]
    numeric = [
        c for c in range(width) if sum(is_value(cells[c]) for cells in typical) > len(typical) / 2
    ]

    def is_data(cells: list[str]) -> bool:
        filled = [
            cells[c] for c in numeric if c < len(cells) and cells[c].casefold() not in MISSING
        ]
        values = sum(map(is_value, filled))
        if len(cells) == width and values == len(filled) > 0:
            return True
        return len(cells) > 1 and values > 0 and is_value(filled[0])  # damaged data, to be reported

    start = next((k for k, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if start is None:
        raise FileError(None, "no column holds numbers; check that this is the log")
    while start and len(cells := rows[start - 1][1]) == width:
        if sum(is_value(cells[c]) for c in numeric) < max(len(numeric) - 1, 1):
            break
        start -= 1  # damaged in its first cell
    return start, width


def _header(
    above: list[tuple[int, str]],
    delimiter: str,
    rows: list[list[str]],
    width: int,
    wanted: Sequence[str],
) -> tuple[list[str] | None, int]:
    """Return the names among the lines above the data, and how many leading columns have none."""
    used = max(
        max((c + 1 for c, cell in enumerate(cells[:width]) if cell), default=0) for cells in rows
    )
    first = [cells[0] for cells in rows]
    row_names = len(set(first)) == len(first) and all(x.isdigit() or not is_value(x) for x in first)
    candidates, misfit = [], None
    for k, line in above:
        names = next(iter(split([line.lstrip("#%/ ") if _is_comment(line) else line], delimiter)))
        if delimiter == " " and len(names) > width:
            names = re.split(r"\s{2,}|\t", line.lstrip("#%/ ").strip())
        while len(names) > width and not names[-1]:
            names.pop()
        if sum(map(bool, names)) < max(used / 2, min(2, used)):
            continue  # a title
        if used <= len(names) <= width:
            candidates.append((k, names, 0))
        elif len(names) == width - 1 and row_names:
            candidates.append((k, names, 1))
        elif not _is_comment(line):
            misfit = FileError(
                k,
                f"the header has {len(names)} names and the rows have {width} fields; "
                "make them agree",
            )
    if not candidates:
        if misfit:
            raise misfit
        return None, 0
    comments = {k for k, line in above if _is_comment(line)}

    def merit(candidate: tuple[int, list[str], int]) -> tuple[int, ...]:
        k, names, skip = candidate
        known = sum(bool(_matches(names, name)) for name in wanted)
        return known, k not in comments, -skip, len(set(names)), sum(map(len, names))

    _, names, skip = max(candidates, key=merit)
    return names, skip
