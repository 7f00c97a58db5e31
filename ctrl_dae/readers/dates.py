"""Read dates and clock times.

A log's stamps come in few patterns, such as ``0000-00-00 00:00:00``, and fall on few days. So each
pattern and each day is parsed once, and the clocks' digits are added up in arrays.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .cells import DATE
from .problems import FileError, shorten

_AFTER = r"(?:[.,:](?P<fraction>0+))?\s?(?P<half>[ap]\.?m\b\.?)?"
#: Where the clock lies in a stamp whose digits are all 0.
_CLOCKS = [
    re.compile(pattern + _AFTER, re.I)
    for pattern in (
        r"(?<=[/-]0000:)(?P<hour>00):(?P<minute>00):(?P<second>00)",
        rf"^{DATE}[T_ -](?P<hour>00?)[.-](?P<minute>00)[.-](?P<second>00)",
        r"(?<![0:])(?P<hour>0+):(?P<minute>00?)(?::(?P<second>00?))?(?!0)",
        r"^0{8}[T_ -]?(?P<hour>00)(?P<minute>00)(?P<second>00)?",
    )
]
_ZONE = re.compile(r"\s*(Z|UTC|GMT)?\s*(?:([+-]\d\d?):?(\d\d)?)?(?:\s*\(?[A-Z]{2,5}\)?)?\]?$")
_BATCH = 2**15


@dataclass(frozen=True)
class Moments:
    """Stamps as seconds since the first, which are NaN where there is no stamp."""

    seconds: Array
    start: datetime | None  # None for clock times
    form: str  # "date", "hh:mm:ss", "hh:mm" or "mm:ss"
    local: bool = False  # whether the stamps name no zone, so that summer time may shift them
    origin: float = 0.0  # the first stamp's seconds since midnight


def parse_stamps(
    cells: NDArray[Any], rows: NDArray[Any], dayfirst: bool | None, lead: str | None = None
) -> Moments:
    """Read stamps, given as bytes or datetimes. `lead` is the first field's unit in "12:30"."""
    if cells.dtype.kind == "M":
        first = cells[np.isnat(cells).argmin()]
        start = first.astype("datetime64[us]").item()
        origin = (first - first.astype("datetime64[D]")) / np.timedelta64(1, "s")
        return Moments((cells - first) / np.timedelta64(1, "s"), start, "date", True, origin)
    whole, fraction = np.zeros(len(cells)), np.zeros(len(cells))
    places, day = np.zeros(len(cells), np.int8), np.zeros(len(cells), np.int32)
    days: dict[bytes, int] = {}  # what is left of the stamps without their clocks
    fields = set()
    for where, text, clock in _by_pattern(cells):
        if clock:
            whole[where], fraction[where], places[where] = _clock(text, clock)
            fields |= {name for name, digits in clock.groupdict().items() if digits}
            text = np.delete(text, np.s_[clock.start("hour") + 1 : clock.end()], axis=1)
            text[:, clock.start("hour")] = ord("|")
        heads = _changes(text)
        found = [days.setdefault(x, len(days)) for x in _strings(text[heads]).tolist()]
        day[where] = np.repeat(found, np.diff(heads, append=len(text)))
    texts = [text.decode(errors="replace").strip(" [") for text in days]
    midnights, dated, local = _midnights(texts, day, rows, cells, dayfirst)
    form = "date" if dated else "hh:mm:ss"
    if not dated and not fields & {"second", "half"}:
        form = "mm:ss" if "fraction" in fields or lead in ("min", "s") else "hh:mm"
        whole /= 60 if form == "mm:ss" else 1
    origin = whole[first := np.isnan(midnights[day] + whole).argmin()]
    whole += midnights[day]
    start = datetime.min + timedelta(seconds=whole[first]) if dated and whole[first] >= 0 else None
    whole -= whole[first]
    fraction = _fractions(whole, fraction, places)
    whole += fraction - fraction[first]
    return Moments(whole, start and start + timedelta(seconds=fraction[first]), form, local, origin)


def _strings(text: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(text).view(f"S{text.shape[1]}")[:, 0]


def _changes(text: NDArray[Any]) -> NDArray[Any]:
    """Return the rows of a matrix that differ from the one before."""
    differ = np.flatnonzero(text[1:] != text[:-1]) // text.shape[1] + 1
    return np.append(0, differ[np.diff(differ, prepend=0) > 0])


def _by_pattern(cells: NDArray[Any]) -> Iterator[tuple[Any, NDArray[Any], re.Match[str] | None]]:
    """Yield the places of stamps that are written alike, their bytes, and where their clock is."""
    import pandas as pd

    for at in range(0, len(cells), _BATCH):
        text = (
            np.ascontiguousarray(cells[at : at + _BATCH]).view(np.uint8).reshape(-1, cells.itemsize)
        )
        digits = text - np.uint8(ord("0"))
        shapes = text - digits * (digits < 10)
        heads = _changes(shapes)
        kinds, patterns = pd.factorize(_strings(shapes[heads]).astype(object))
        kind = np.repeat(kinds, np.diff(heads, append=len(text)))
        for k, pattern in enumerate(patterns[:200]):  # so many that they cannot all be stamps
            clock = next(filter(None, (c.search(pattern.decode("latin-1")) for c in _CLOCKS)), None)
            if len(patterns) == 1:
                yield slice(at, at + _BATCH), text, clock
            else:
                yield at + np.flatnonzero(kind == k), text[kind == k], clock
        if len(patterns) > 200:
            yield at + np.flatnonzero(kind >= 200), 0 * text[kind >= 200], None


def _clock(text: NDArray[Any], clock: re.Match[str]) -> tuple[Array, Array, int]:
    """Return the whole seconds since midnight, and the fraction's digits with their number."""

    def field(name: str) -> Any:
        value = np.zeros(len(text))
        for k in range(*clock.span(name)):
            value = 10 * value + (text[:, k] - ord("0"))
        return value

    hour, minute, second = field("hour"), field("minute"), field("second")
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"][0] in "pP")
    seconds = np.where((minute < 60) & (second < 61), 3600 * hour + 60 * minute + second, np.nan)
    return seconds, field("fraction"), len(clock["fraction"] or "")


def _fractions(whole: Array, digits: Array, places: NDArray[Any]) -> Array:
    """Return the fractions of a second: ".5" is a half, unless leading zeros were dropped."""
    if places.min() == places.max():
        return digits / 10.0 ** places[0]
    readings = digits / 10.0 ** np.arange(places.max() + 1)[places], digits / 10.0 ** places.max()
    return min(readings, key=lambda x: np.sum(np.diff(whole[:2000] + x[:2000]) <= 0))


def _midnights(
    texts: list[str],
    day: NDArray[Any],
    rows: NDArray[Any],
    cells: NDArray[Any],
    dayfirst: bool | None,
) -> tuple[Array, bool, bool]:
    """Return when each day began, in seconds and UTC, whether they are dates, and if local."""
    dates, zones = zip(*map(_without_zone, texts), strict=True)
    if dayfirst is None and any(re.match(r"\d+\.\d+\.", text) for text in dates):
        dayfirst = True  # no convention puts the month first between dots
    either = dayfirst is None and any(re.match(r"(\w+,? )?\d\d?[-/ ]\d\d?[-/ ]", x) for x in dates)
    orders = [True, False] if either else [bool(dayfirst)]
    readings = [np.array([_day(text, order) for text in dates]) for order in orders]
    best, *other = sorted(readings, key=lambda days: np.isnan(days).sum())
    if other and np.isnan(other[0]).sum() == np.isnan(best).sum():
        differ = (np.abs(best - other[0]) > 0)[day]
        if differ.any():
            cell = shorten(cells[differ.argmax()].decode(errors="replace"))
            cause = f"the date {cell!r} is ambiguous: its day or its month may come first"
            raise FileError(rows[differ.argmax()], cause, dayfirst="")
    dated = bool((best > 100 * 365).any()) or any(len(x) > 4 and x[0].isalpha() for x in dates)
    clocks = np.array([not text for text in dates])
    best[clocks] = np.where([not dated and "|" in x for x in np.array(texts)[clocks]], 0, np.nan)
    offsets = np.array([zone or 0 for zone in zones])
    return 86_400 * best - offsets, dated, all(zone is None for zone in zones)


def _without_zone(text: str) -> tuple[str, float | None]:
    """Return the date in a stamp whose clock is replaced by a bar, and its zone's offset."""
    before, _, after = text.partition("|")
    before = re.sub(r"(?<=\d)T$|[\s,/_:-]+$", "", before)
    if not (zone := _ZONE.match(after)):
        return f"{before} {after}", None  # the year may follow the clock
    named, hours, minutes = zone.groups()
    offset = 3600 * int(hours) + 60 * int(hours[0] + (minutes or "0")) if hours else None
    return before, 0 if named and not hours else offset


def _day(text: str, dayfirst: bool) -> float:
    """Return a date's number of days since the year 1, or the days of a duration, or NaN."""
    import pandas as pd

    try:
        if duration := re.fullmatch(r"(\d+) days?", text):
            return float(duration[1])
        if parts := re.fullmatch(
            r"(?:[A-Za-z]+,? )?(\d\d?|\d{4})[-/. ](\d\d?)[-/. ](\d{1,4})", text
        ):
            a, b, c = map(int, parts.groups())
            year = c + 2000 * (c < 100)
            when = date(a, b, c) if a > 99 else date(year, b, a) if dayfirst else date(year, a, b)
            return when.toordinal() - 1.0
        if re.search(r"^\d{4}-?\d\d|\d.*[A-Za-z]{3}|[A-Za-z]{3}.*\d", text):
            with warnings.catch_warnings(action="ignore"):
                stamp = pd.Timestamp(text).to_pydatetime().replace(tzinfo=None)
            return (stamp - datetime.min) / timedelta(days=1)
    except (ValueError, OverflowError):
        pass
    return np.nan
