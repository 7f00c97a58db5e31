"""What a reader has to tell: errors, whose remedies are data, and notes on what it mended."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray


class FileError(ValueError):
    """Something in a file that cannot be read, and what to do about it.

    `row` counts from 1. `remedy` is what to do to the file, if anything. `options` has the reader's
    arguments that would help, each with its purpose or, after "as", its value.
    """

    def __init__(self, row: Any, cause: str, remedy: str = "", **options: str) -> None:
        super().__init__(row, cause, remedy)
        self.file = ""
        self.row = None if row is None else int(row)
        self.cause = cause
        self.remedy = remedy
        self.options = options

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
        self._skips: dict[str, list[int]] = {}

    def note(self, sentence: str) -> None:
        """Record something that was mended, or is in doubt."""
        self._notes += [sentence] * (sentence not in self._notes)

    def skip(self, rows: Any, sentence: str) -> None:
        """Record rows that were left out, which `sentence` will name in place of its braces."""
        if len(rows):
            self._skips.setdefault(sentence, []).extend(rows)

    def skipped(self) -> NDArray[Any]:
        """Return the rows that were left out."""
        return np.unique(np.concatenate([np.empty(0, int), *self._skips.values()]))

    def sentences(self) -> tuple[str, ...]:
        """Return all that there is to tell."""
        skips = (text.format(name_rows(np.unique(rows))) for text, rows in self._skips.items())
        return (*skips, *self._notes)
