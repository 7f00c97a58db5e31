"""Turn a file into blocks of lines in UTF-8, within limits, and lines into cells."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from .._files import PathLike
from .problems import FileError, within

#: Limits, in bytes after decompression and in lines.
MAX_SIZE, MAX_LINE, MAX_LINES = 10**9, 10**6, 20 * 10**6
#: In order of preference. A space stands for any run of white space.
DELIMITERS = ("\t", ";", ",", "|", " ")
NEWLINE, QUOTE = b'\n"'
_BLOCK = 2**18
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
#: What surrogateescape makes of the bytes that are not UTF-8, and their meaning in Windows-1252.
_WINDOWS = {0xDC00 + k: bytes([k]).decode("cp1252", errors="replace") for k in range(128, 256)}
GUESSED = "it is not UTF-8, and was read as Windows-1252; if names look wrong, give its encoding"
#: The most lines that a quoted cell may span.
MAX_QUOTED = 100
_OPENS = re.compile(rb'(?:[^"]*+"(?:[^"]|"")*+")*+[^"]*+(?<![^,;\t| ])"')
_CLOSES = re.compile(rb'(?:[^"]|"")*+"[,;\t| \n]')
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\xfd7zXZ", b"BZh91", b"\x28\xb5\x2f\xfd")


class File:
    """A file, gzipped or not, that is within the limits and can be read more than once."""

    def __init__(
        self, path: PathLike, encoding: str | None, limit: int = MAX_SIZE, data: bytes | None = None
    ) -> None:
        self.path, self.encoding, self._limit, self._data = Path(path), encoding, limit, data
        if data is None and not self.path.is_file():  # a pipe can be read only once
            with self.path.open("rb") as pipe:
                self._data = pipe.read(limit + 1)
        with self.open() as file:
            self._size = file.seek(0, io.SEEK_END)
        within(self._size, limit, "bytes")
        self.guessed = False  # whether any text so far was taken for Windows-1252
        self.head = next(self._chunks(400), b"")

    def open(self) -> BinaryIO:
        """Open the file as it is stored."""
        return self.path.open("rb") if self._data is None else io.BytesIO(self._data)

    def _chunks(self, size: int = _BLOCK) -> Iterator[bytes]:
        with self.open() as file:
            zipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            stream = gzip.GzipFile(fileobj=file) if zipped else file
            try:
                while chunk := stream.read(size):
                    yield chunk
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                cause = f"the gzip data are damaged ({error})"
                raise FileError(None, cause, "get the file again") from None

    def check(self, longest: int = MAX_LINE) -> None:
        """Refuse what is not text or is past the limits, before any time is spent on parsing."""
        if self.head.startswith(_ARCHIVES):
            raise FileError(None, "this is a workbook or an archive", "save it as CSV")
        end = b"\r" if b"\n" not in self.head and b"\r" in self.head else b"\n"
        size = lines = line = 0
        for chunk in self._chunks():
            first, last = chunk.find(end), chunk.rfind(end)
            within(line + (first if first >= 0 else len(chunk)), longest, "bytes in a line")
            line = len(chunk) - last - 1 + (line if last < 0 else 0)
            within(size := size + len(chunk), self._limit, "bytes after decompression")
            lines += int(np.count_nonzero(codes(chunk) == end[0]))
            within(lines, MAX_LINES, "lines")
        self._size = size

    def blocks(self, large: bool = False) -> Iterator[bytes]:
        """Yield whole lines in UTF-8, each ended by a line feed; if `large`, in few blocks."""
        rest: list[bytes] = []
        size = int(np.clip(self._size // 4, 2 * _BLOCK, 16 * _BLOCK)) if large else _BLOCK
        for chunk in self._decoded(size):
            if cut := (chunk.rfind(b"\n") + 1) or (chunk.rstrip(b"\r").rfind(b"\r") + 1):
                yield self._tidy(b"".join([*rest, memoryview(chunk)[:cut]]))
                rest = []
            rest.append(chunk[cut:])
        if last := b"".join(rest).rstrip(b"\x00\x1a"):
            yield self._tidy(last + b"\n")

    def _tidy(self, block: bytes) -> bytes:
        """Unify line ends, and take what is not UTF-8 for Windows-1252."""
        if not block.isascii():
            text = block.decode(errors="surrogateescape")
            text, guesses = re.subn("[\udc80-\udcff]", lambda byte: _WINDOWS[ord(byte[0])], text)
            self.guessed |= guesses > 0
            block = text.replace("\ufeff", "").encode()
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n")  # the usual case, and quicker than the pattern
        return re.sub(rb"\r\r?\n?", b"\n", block) if b"\r" in block else block

    def _decoded(self, size: int) -> Iterator[bytes]:
        """Yield the chunks, in UTF-8 if the caller or a byte-order mark names their encoding."""
        head = self.head
        encoding = self.encoding or next((x for x in _MARKS if head.startswith(_MARKS[x])), None)
        if encoding is None and head.count(0) > len(head) / 4:
            encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
        if encoding is None:
            yield from self._chunks(size)
            return
        try:
            "".encode(encoding)  # refuses a codec that is not for text
            yield from map(str.encode, codecs.iterdecode(self._chunks(size), encoding))
        except (UnicodeError, LookupError) as error:
            if not self.encoding and encoding not in _MARKS:  # only its zeros suggested UTF-16
                raise FileError(None, "this is not text", "save it as CSV") from None
            cause = f"it cannot be decoded ({error})"
            raise FileError(None, cause, encoding="to name the right one") from None

    def text(self) -> str:
        """Return the whole of a file, whose lines may be of any length."""
        self.check(longest=self._limit)
        return plain(b"".join(self.blocks()), 1).decode()


def codes(block: bytes) -> NDArray[np.uint8]:
    """View bytes as an array."""
    return np.frombuffer(block, np.uint8)


def plain(block: bytes, row: int) -> bytes:
    """Return a block that starts at `row`, or refuse it if it is binary."""
    if 0 in block:
        block = re.sub(rb"(?m)^\0+", b"", block)  # as a power cut leaves them on a memory card
    if (at := block.find(0)) >= 0:
        raise FileError(row + block.count(b"\n", 0, at), "this is not text", "save it as CSV")
    return block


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


def split(line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of a line."""
    if '"' not in line:
        cells = line.split(None if delimiter == " " else delimiter)
    else:
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]
