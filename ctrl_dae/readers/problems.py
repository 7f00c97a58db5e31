"""What a reader has to tell: errors, whose remedies are data, and notes on what it mended."""

import importlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any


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
        except MemoryError:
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


def name_rows(rows: Sequence[int]) -> str:
    """Name the first few of some rows, as in "rows 3, 8, 9 and 20 more"."""
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"


@dataclass
class Report:
    """What was left out of a log or mended in it."""

    notes: list[str] = field(default_factory=list)
    _skips: dict[str, list[int]] = field(default_factory=dict)

    def skip(self, rows: Any, sentence: str) -> None:
        """Record rows that were left out, which `sentence` will name in place of its braces."""
        if len(rows):
            self._skips.setdefault(sentence, []).extend(map(int, rows))

    def skipped(self) -> tuple[int, ...]:
        """Return the rows that were left out."""
        return tuple(sorted({row for rows in self._skips.values() for row in rows}))

    def sentences(self) -> tuple[str, ...]:
        """Return all that there is to tell."""
        skips = (sentence.format(name_rows(rows)) for sentence, rows in self._skips.items())
        return (*skips, *self.notes)
