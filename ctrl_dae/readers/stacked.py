"""Read a long table, which has its fields' names in one column and all their values in another."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import listing
from .problems import FileError, Report
from .tables import Rows, Table, matches
from .timing.column import TimeColumn

_VALUE = re.compile(r"_?(value|val|reading|state)\b.*", re.IGNORECASE)


def value_column(table: Table) -> int | None:
    """Return the one column that is named as a long table's values are, if there is one."""
    found = [k for k, name in enumerate(table.names or []) if _VALUE.fullmatch(name)]
    return found[0] if len(found) == 1 else None


def may_be_fields(table: Table, wanted: Sequence[Any]) -> bool:
    """Say whether all that is `wanted` is given by name, and the first is not a column."""
    named = all(isinstance(name, str) and not name.isdecimal() for name in wanted)
    return named and not matches(table.names or [], wanted[0])


def unstack(
    table: Table, fields: Sequence[str], value: int, clock: TimeColumn, dayfirst: bool | None
) -> Rows | None:
    """Return a row for each time, with these `fields` as columns; or None if none is named."""
    for _, rows, labels, stamps in _labelled(table, value, clock, dayfirst):
        known, label = np.unique(labels, return_inverse=True)
        names = [name.decode(errors="replace") for name in known]
        found = [matches(names, field) for field in fields]
        if not any(found):
            continue
        if lacking := [x for x, fits in zip(fields, found, strict=True) if len(fits) != 1]:
            cause = f"{lacking[0]!r} is not one of the fields {listing(names, 30)}"
            raise FileError(None, cause, "choose among those")
        others = [name.rstrip(".") for k, name in enumerate(names) if [k] not in found]
        if alike := [field for field in fields if matches(others, field)]:
            table.report.note(f"rows whose field is only spelt like {alike[0]!r} were left out")
        return _side_by_side(rows, stamps, np.array([np.isin(label, k) for k in found]), fields)
    return None


def refuse_stacked(table: Table, value: int, clock: TimeColumn) -> None:
    """Refuse to read the values as one series, if a column's names explain why stamps repeat."""
    import pandas as pd

    columns = []
    with suppress(FileError):  # reading the log reports any fault that matters
        columns = list(_labelled(replace(table, report=Report()), value, clock, dayfirst=True))
    for column, _, labels, stamps in columns:
        repeats = pd.DataFrame({"stamp": stamps, "label": labels}).duplicated().sum()
        if pd.Series(stamps).duplicated().sum() > 2 * repeats + 1:
            names = listing([x.decode(errors="replace") for x in np.unique(labels)], 30)
            cause = (
                f"{table.name(value)!r} holds several fields, which {table.name(column)!r} names"
            )
            raise FileError(None, cause, f"choose the states among {names}")


def _labelled(
    table: Table, value: int, clock: TimeColumn, dayfirst: bool | None
) -> Iterator[tuple[int, Rows, NDArray[Any], NDArray[Any]]]:
    """For each column of words, yield its place, the rows, their words and their plain stamps."""
    for k, cell in enumerate(table.sample[0]):
        if k not in (value, *clock.text) and re.match(r"[^\W\d]", cell):
            rows = table.read([value], [*clock.text, k], clock.numeric)
            labels = np.strings.strip(rows.times.pop(len(clock.text)))
            if clock.dated:
                yield k, rows, labels, clock.moments(rows.times, rows.lines, dayfirst).seconds
            else:
                yield k, rows, labels, clock.numbers(rows.times)


def _side_by_side(
    rows: Rows, stamps: NDArray[Any], of_field: NDArray[np.bool_], fields: Sequence[str]
) -> Rows:
    """Join the rows that have one stamp. Sort them, unless the fields take turns in the file.

    A clock that passes midnight then keeps its order.
    """
    kept = np.flatnonzero(of_field.any(axis=0))
    _, first, place = np.unique(stamps[kept], return_index=True, return_inverse=True)
    changes = np.count_nonzero(np.diff(of_field[:, kept].argmax(axis=0)))
    if changes > len(kept) / 2 or len(fields) == 1:
        first, place = np.sort(first), np.argsort(np.argsort(first))[place]
    values = np.full((len(fields), len(first)), np.nan)
    for field, own, column in zip(fields, of_field[:, kept], values, strict=True):
        given = rows.values[0, kept[own]]
        column[place[own]] = given
        if (lost := (column[place[own]] != given) & ~np.isnan(given)).any():
            cause = f"{field!r} has several values at this time"
            raise FileError(rows.lines[kept[own][lost.argmax()]], cause, "keep one sensor's rows")
    at = kept[first]
    times = [column[at] for column in rows.times]
    return Rows(rows.lines[at], values, ~np.isnan(values).all(axis=0), times, rows.stamps[at])
