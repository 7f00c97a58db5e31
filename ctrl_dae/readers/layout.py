"""Find the table in the first lines of a text file: its delimiter, its header and its rows."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .cells import BLANKS, CLOCK, is_missing, is_number, is_text, is_value
from .problems import FileError
from .table import MAX_COLUMNS, matches
from .text import DELIMITERS, split, within
from .units import names_time

Line = tuple[int, str]  # its number, from 1, and its text
#: How a serial monitor sets its own stamp apart from what the device sent.
_ARROW = re.compile(rf"[^,;|]{{0,20}}?{CLOCK}( -> | > |\] )(.*)")
_REMARKS = re.compile(r"comments?|notes?|remarks?|events?|messages?|markers?|annotations?", re.I)
_INTERVAL = re.compile(r"delta_x|x?increment|[xt]inc", re.I)


@dataclass(frozen=True)
class Shape:
    """What a typical row of the table is like."""

    width: int
    values: list[int]  # the columns that hold numbers or times
    empty: list[int]  # the columns that hold nothing

    def is_typical(self, cells: list[str]) -> bool:
        """Say whether a row is data beyond doubt."""
        return (
            len(cells) >= self.width
            and all(is_value(cells[c]) for c in self.values)
            and not any(is_text(cells[c]) for c in self.empty)
        )

    def is_data(self, cells: list[str]) -> bool:
        """Say whether a row is data, if damaged, rather than a name, a setting or a message."""
        filled = [cells[c] for c in self.values if c < len(cells) and not is_missing(cells[c])]
        words = [cell for cell in filled if not is_value(cell)]
        if not words:
            return bool(filled) and len(cells) >= min(self.width, 2)
        if is_value(filled[0]):  # a stamp and then words alone are a message, or the header
            return is_number(filled[0]) or len(words) < len(filled) - 1
        return len(words) == 1 < len(filled) and not filled[0][0].isalpha()


@dataclass(frozen=True)
class Layout:
    """Where the table lies in a file, and how it is written."""

    delimiter: str
    arrow: str  # a further delimiter, or ""
    shape: Shape
    names: list[str] | None  # may go on past the shape's width
    unnamed: int  # the number of leading columns that the header leaves out
    above: dict[int, list[str]]  # the cells of the lines above the table
    header: int  # the header's line, or 0
    rows: dict[int, list[str]]  # the cells of the table's first lines

    @property
    def interval(self) -> float | None:
        """The sample time that an instrument's settings give, beside or below its name."""
        for k, cells in self.above.items():
            for c in (c for c, cell in enumerate(cells) if _INTERVAL.fullmatch(cell)):
                for cell in cells[c + 1 : c + 2] + self.above.get(k + 1, [])[c : c + 1]:
                    if re.fullmatch(r"\d+([.,]\d*)?([eE][+-]?\d+)?", cell):
                        return float(cell.replace(",", ".")) or None
        return None


def is_blank(line: str) -> bool:
    """Say whether a line holds nothing but delimiters."""
    return not line.strip(' \t;,|"\xa0')


def is_comment(line: str) -> bool:
    """Say whether a line is a comment; a spreadsheet's error, such as #DIV/0!, starts none."""
    return bool(re.match(r"\s*(%|//|#(?!N/A|DIV/0!|[A-Z]+[!?]|#{3,}[,;\t]))", line))


def find_layout(lines: list[Line], wanted: Sequence[str], decimal: str | None) -> Layout:
    """Find the table, whose header should hold the names that are `wanted`."""
    body = [(k, line) for k, line in lines if not is_comment(line)]
    if not body:
        raise FileError(None, "there are no data in it")
    later = _spread([line for _, line in body[len(body) // 3 :] if re.search(r"\d", line)])
    within(max((x.count(d) for x in later for d in ",;\t|"), default=0) + 1, MAX_COLUMNS, "columns")
    delimiter, arrow = _delimiters(later, decimal)

    def cut(line: str) -> list[str]:
        return split(line.replace(arrow, delimiter) if arrow else line, delimiter)

    shape = _shape([cut(line) for line in later])
    rows = {k: cut(line) for k, line in body}
    typical = (
        k
        for (k, a), b in zip(rows.items(), [*rows.values()][1:], strict=False)
        if shape.is_typical(a) and shape.is_typical(b)
    )
    sure = next(typical, None) or next(k for k, cells in rows.items() if shape.is_typical(cells))
    heads = {}
    for k, line in lines:
        if k < sure and not (k in rows and shape.is_data(rows[k])):
            heads[k] = _names(line if k in rows else line.lstrip("#%/ "), cut, delimiter, shape)
    header, names, unnamed = _header(heads, rows, shape, wanted)
    start = next(k for k, cells in rows.items() if k > header and shape.is_data(cells))
    above = {k: heads.get(k) or cut(line) for k, line in lines if k < start}
    table = {k: cells for k, cells in rows.items() if k >= start}
    return Layout(delimiter, arrow, shape, names, unnamed, above, header, table)


def _spread(lines: list[str]) -> list[str]:
    """Return enough of the lines to judge by: about 30, and fewer if they are long."""
    most = max(1, min(30, 100_000 // max(map(len, lines), default=1)))
    step = len(lines) // most | 1  # odd, for rows of two kinds may alternate
    return lines[::step][: 2 * most]


def _delimiters(lines: list[str], decimal: str | None) -> tuple[str, str]:
    """Return the delimiter, and the arrow after a serial monitor's stamp if that is one too."""
    stamped = [match for line in lines if (match := _ARROW.match(line))]
    if len(stamped) > len(lines) / 2:
        sent = [match[2] for match in stamped]
        delimiter = max(DELIMITERS, key=lambda d: _fitness(sent, d) * (d != decimal))
        if delimiter in ",;|":  # among white space, the arrow is a column of its own
            return delimiter, stamped[0][1]
        return " ", ""
    return max(DELIMITERS, key=lambda d: _fitness(lines, d)), ""


def _fitness(lines: list[str], delimiter: str) -> float:
    """Return the share of letters and digits that lie in values, in the lines as split."""
    rows = [split(line, delimiter)[:100] for line in lines]
    if (
        sum(len(line) for line, row in zip(lines, rows, strict=True) if len(row) > 1)
        <= sum(map(len, lines)) / 2
    ):
        return 0.0
    sizes = [(len(re.sub(r"\W", "", cell)), is_value(cell)) for row in rows for cell in row]
    return sum(size for size, value in sizes if value) / (sum(size for size, _ in sizes) or 1)


def _shape(rows: list[list[str]]) -> Shape:
    """Return the shape of the kind of row that holds the most values."""
    kinds = Counter(
        "".join("v" if is_value(c) else "t" if c.lower() not in BLANKS else "_" for c in cells)
        for cells in rows
    )
    best = max(kinds, key=lambda kind: kinds[kind] * kind.count("v"), default="")
    if "v" not in best:
        raise FileError(None, "no row holds numbers", "check that this is the log")
    within(len(best), MAX_COLUMNS, "columns")
    return Shape(len(best), *([c for c, x in enumerate(best) if x == kind] for kind in "v_"))


def _names(line: str, cut: Callable[[str], list[str]], delimiter: str, shape: Shape) -> list[str]:
    """Split a line that may be the header, whose names may hold the delimiter."""
    names = cut(line)
    while len(names) > shape.width and not names[-1]:
        names.pop()
    if len(names) > shape.width and delimiter in " ,":
        gaps = [r"\s{2,}|\t", r"\s+(?![\s(\[])"] if delimiter == " " else [r",(?! )"]
        for gap in gaps:
            if len(fewer := re.split(gap, line.strip())) <= shape.width and len(fewer) > 1:
                return [name.strip() for name in fewer]
    if names and re.fullmatch(rf"\[?{CLOCK}", names[0]):  # a serial monitor stamps every line
        names[0] = "time"
    return names


def _header(
    heads: dict[int, list[str]], rows: dict[int, list[str]], shape: Shape, wanted: Sequence[str]
) -> tuple[int, list[str] | None, int]:
    """Return the header's line, its names, and how many leading columns have none."""
    data = [cells for k, cells in rows.items() if k not in heads and len(cells) == shape.width]
    used = max(c + 1 for c in range(shape.width) if any(cells[c] for cells in data))
    first = [cells[0] for cells in data]
    row_names = len(set(first)) == len(first) and all(x.isdigit() or not is_value(x) for x in first)
    candidates, misfit = [], None
    for k, names in heads.items():
        if sum(map(bool, names)) < max(used / 2, min(2, used)):
            continue  # a title
        spare = range(shape.width, len(names))  # for remarks, or for columns that some rows have
        below = max((len(cells) for j, cells in rows.items() if j > k), default=0)
        if len(names) >= used and all(c < below or _REMARKS.fullmatch(names[c]) for c in spare):
            candidates.append((k, names, 0))
        elif len(names) == shape.width - 1 and row_names:
            candidates.append((k, names, 1))
        elif k in rows and not any(map(is_value, names)):
            cause = f"the header has {len(names)} names and the rows have {shape.width} fields"
            misfit = FileError(k, cause, "make them agree")

    def merit(candidate: tuple[int, list[str], int]) -> tuple[int, ...]:
        k, names, unnamed = candidate
        known = sum(bool(matches(names, name)) for name in wanted)
        words = {name for name in names[: shape.width] if not is_value(name)}
        timely = any(map(names_time, names[:10]))
        return known, k in rows, -unnamed, len(words), timely, sum(map(len, names))

    if misfit and not candidates:
        raise misfit
    return max(candidates, key=merit, default=(0, None, 0))
