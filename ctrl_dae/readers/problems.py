"""What a reader has to tell: errors, whose remedies are data, and notes on what it mended."""

import importlib
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray


class FileError(ValueError):
    """Something in a file that cannot be read, and what to do about it.

    Attributes
    ----------
    file : str
    row : int or None
        The line's number, from 1.
    cause : str
    remedy : str
        What to do to the file, if anything.
    options : dict
        The reader's arguments that would help, each with its purpose or, after "as", its value.
    """

    def __init__(self, row: Any, cause: str, remedy: str = "", **options: str) -> None:
        super().__init__(row, cause, remedy)
        self.file, self.row = "", None if row is None else int(row)
        self.cause, self.remedy, self.options = cause, remedy, options

    def message(self, spell: Callable[[str], str] = str) -> str:
        """Return the whole message, with each option's name as `spell` writes it."""
        options = ", or ".join(
            f"as {spell(name)}{use[2:]}"
            if use.startswith("as ")
            else f"{spell(name)} {use}".strip()
            for name, use in self.options.items()
        )
        remedies = ", or ".join(filter(None, [self.remedy, options and f"give {options}"]))
        parts = [self.file, self.row and f"row {self.row}", self.cause]
        return ": ".join(map(str, filter(None, parts))) + (remedies and f"; {remedies}")

    __str__ = message


@contextmanager
def reading(file: object) -> Iterator[None]:
    """Name the file in the errors that reading it raises."""
    try:
        try:
            yield
        except MemoryError as error:
            traceback.clear_frames(error.__traceback__)  # frees what was read
            raise FileError(None, "it does not fit in memory", "split it") from None
    except FileError as error:
        error.file = str(file)
        raise


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn the errors of another library's parser, which are of many types, into a FileError."""
    try:
        yield
    except (FileError, ImportError, MemoryError):
        raise
    except Exception as error:
        cause = shorten(str(error).partition("\n")[0], 120)
        raise FileError(None, f"this is not valid {kind} ({cause})", "export it again") from None


def within(size: float, limit: float, what: str, remedy: str = "split it") -> None:
    """Refuse a file that is past a limit."""
    if size > limit:
        raise FileError(None, f"it is over the limit of {limit:,.0f} {what}", remedy)


def need(package: str, kind: str) -> Any:
    """Import the package that reads a `kind` of file, or say how to get it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        name = package.partition(".")[0]
        raise ImportError(f"reading {kind} needs {name}: run `pip install {name}`") from error


def shorten(text: str, most: int = 60) -> str:
    """Cut text from a file to a length that suits a message."""
    return text if len(text) <= most else text[: most - 1] + "…"


def name_rows(rows: NDArray[Any]) -> str:
    """Name the first few of some rows, as in "rows 3, 8, 9 and 20 more"."""
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"


class Report:
    """What was left out of a log or mended in it."""

    def __init__(self) -> None:
        self._notes: list[str] = []
        self._skips: dict[str, list[Any]] = {}

    def note(self, sentence: str) -> None:
        """Record something that was mended, or is in doubt."""
        self._notes.append(sentence)

    def skip(self, rows: Any, sentence: str) -> None:
        """Record rows that were left out, which `sentence` will name in place of its braces."""
        if len(rows):
            self._skips.setdefault(sentence, []).append(rows)

    def skipped(self) -> NDArray[Any]:
        """Return the rows that were left out."""
        return _merged([part for parts in self._skips.values() for part in parts])

    def sentences(self) -> tuple[str, ...]:
        """Return all that there is to tell."""
        skips = (text.format(name_rows(_merged(parts))) for text, parts in self._skips.items())
        return (*skips, *self._notes)


def _merged(parts: list[Any]) -> NDArray[Any]:
    rows = np.sort(np.concatenate([np.empty(0, int), *parts]))
    return rows[np.diff(rows, prepend=0) > 0]
