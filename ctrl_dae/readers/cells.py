"""Read cells of text as numbers."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array
from .text import FileError

MISSING = {"", "-", "--", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none"}
_TRUTH = {"true": "1", "false": "0"}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_LOOSE_NUMBER = re.compile(
    r"[+\-−]?(?=[.,]?\d)(?:\d{1,3}(?:[.,'’\s]\d{3})+|\d*)(?:[.,]\d+|\.)?(?:[eE][+\-−]?\d+)?"
)
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?"
DATE = r"(?:\d{1,4}[-/. ](?:\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}|[A-Za-z]{3,9} \d{1,2},? \d{4})"
_MOMENT = re.compile(rf"{DATE}|(?:{DATE},?[T ]+)?{CLOCK} ?(?:Z|UTC|[+-]\d\d:?\d\d)?")


def is_value(cell: str) -> bool:
    """Say whether a cell looks like a number or a time, in any convention."""
    return bool(_LOOSE_NUMBER.fullmatch(cell) or _MOMENT.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Say whether a cell looks like a number, in any convention."""
    return bool(_LOOSE_NUMBER.fullmatch(cell))


def _grouped(mark: str) -> str:
    """Match a number whose thousands are set apart by `mark`."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:{mark}\d{{3}})+(?:[.,]\d+)?"


def to_numbers(cells: Any, names: Sequence[str], decimal: str | None, delimiter: str) -> Array:
    """Convert a DataFrame of text, indexed by row number, to (columns, rows); missing is NaN."""
    try:
        if decimal != ",":
            values = cells.to_numpy().astype(float)
            if not np.isinf(values).any() and not cells.map(lambda cell: "_" in cell).any(
                axis=None
            ):
                return values.T
    except ValueError:
        pass
    text = cells.stack().astype(object).str.lower().str.replace("−", "-").replace(_TRUTH)
    text = text.where(~text.isin(MISSING), "nan")

    def fault(marked: Any, cause: str) -> None:
        if marked.any():
            row, column = marked.idxmax()
            raise FileError(row, f"{names[column]} holds {cells.at[row, column]!r}, {cause}")

    spaced = text.str.fullmatch(_grouped(r"['’\s]"))
    text = text.where(~spaced, text.str.replace(r"['’\s]", "", regex=True))
    has = {mark: text.str.contains(mark, regex=False) for mark in ".,"}
    groups = {mark: text.str.fullmatch(_grouped(re.escape(mark))) for mark in ".,"}
    if decimal is None:
        proves = {mark: (has[mark] & ~groups[mark] & text.map(is_number)).sum() for mark in ".,"}
        comma = proves[","] > proves["."] or (delimiter == ";" and not has["."].any())
        decimal, other = ",." if comma else ".,"
        if not (has[decimal] & groups[other]).any():
            unclear = f"where {other!r} may set off thousands or decimals; give decimal='.' or ','"
            fault(groups[other], unclear)
    other = ",.".replace(decimal, "")
    text = text.where(~groups[other], text.str.replace(other, "", regex=False))
    fault(
        has[other] & ~groups[other] & text.map(is_number),
        f"but the decimal mark is {decimal!r}; use one throughout",
    )
    text = text.str.replace(",", ".", regex=False)
    fault(
        ~text.str.fullmatch(_NUMBER + "|nan"),
        "which is not a number; mend it, empty the cell, or choose another column",
    )
    values = text.astype(float)
    fault(np.isinf(values), "which is too large; mend it, or empty the cell")
    return values.to_numpy().reshape(cells.shape).T
