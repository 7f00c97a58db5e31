"""Join the lines of a row whose quoted cells hold line breaks, and ignore stray quotes."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..text import NEWLINE, QUOTE, codes

#: The most lines that a quoted cell may span.
MAX_QUOTED = 100
_OPENS = re.compile(rb'(?:[^"]*+"(?:[^"]|"")*+")*+[^"]*+(?<![^,;\t| ])"')
_CLOSES = re.compile(rb'(?:[^"]|"")*+"[,;\t| \n]')


def unpaired_quotes(block: bytes, ends: NDArray[Any]) -> NDArray[Any]:
    """Return which lines, given by their ends, hold an odd number of quotes."""
    before = np.searchsorted(np.flatnonzero(codes(block) == QUOTE), ends)
    return np.flatnonzero(np.diff(before, prepend=0) % 2)


def join_quoted(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Put each row on one line. Blank lines make up for quoted breaks, so that numbers hold."""
    held = b""
    for more in blocks:
        block, held = held + more, b""
        if QUOTE in block:
            block, held = _join(block)
        yield block
    yield held


def _join(block: bytes) -> tuple[bytes, bytes]:
    """Return the block with its rows joined, and apart from it a last row that is still open."""
    odd = unpaired_quotes(block, np.flatnonzero(codes(block) == NEWLINE)).tolist()
    if not odd:
        return block, b""
    lines, opened = block.splitlines(keepends=True), None
    for k in odd:
        if opened is not None and k - opened < MAX_QUOTED and _closes(lines[opened], lines[k]):
            row = b"".join(lines[opened : k + 1]).replace(b"\n", b" ")[:-1]
            lines[opened : k + 1] = [row + b"\n"] + [b"\n"] * (k - opened)
            opened = None
        else:
            opened = k if _OPENS.match(lines[k]) else None
    cut = len(lines) if opened is None or len(lines) - opened > MAX_QUOTED else opened
    return b"".join(lines[:cut]), b"".join(lines[cut:])


def _closes(first: bytes, last: bytes) -> bool:
    """Say whether `last` ends the cell that `first` opens, and is no row with a stray quote."""
    lead = [re.sub(rb"[^,;\t|]+", b"", line.partition(b'"')[0]) for line in (first, last)]
    return bool(_CLOSES.match(last)) and not (lead[0] == lead[1] != b"" and last[:1].isdigit())
