"""Turn a file into lines, and lines into cells."""

import codecs
import csv
import gzip
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

from .._files import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: In order of preference. A space stands for any run of white space.
DELIMITERS = ("\t", ";", ",", "|", " ")


class FileError(ValueError):
    """Something wrong in a file, which the reader's entry point names."""

    def __init__(self, row: int | None, cause: str) -> None:
        super().__init__(cause if row is None else f"row {row}: {cause}")


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """Decode a file, gzipped or not: by its byte-order mark, as UTF-8, or else as Windows-1252."""
    data = Path(path).read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise FileError(
                None, f"the gzip data are damaged ({error}); get the file again"
            ) from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FileError(None, "this is a workbook or an archive; save it as CSV")
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-be" if data[:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise FileError(
                None, f"it cannot be decoded ({error}); give the right encoding"
            ) from None
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise FileError(
            text.count("\n", 0, text.index("\x00")) + 1, "this is not text; save it as CSV"
        )
    return re.sub(r"\r+\n|\r", "\n", text)


def split(lines: Iterable[str], delimiter: str) -> Iterable[list[str]]:
    """Yield the trimmed cells of each line. A quoted cell does not go on to the next line."""
    for line in lines:
        if '"' not in line:
            cells = line.split(None if delimiter == " " else delimiter)
        else:
            line = line.replace("\t", " ").strip() if delimiter == " " else line
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                cells = [line]
        yield [cell.strip() for cell in cells]
