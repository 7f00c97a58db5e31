"""Tell the unit of time stamps, from a column's name or from the stamps themselves."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from .._checks import Array
from .problems import FileError

#: Each unit's symbol, its seconds, and its spellings.
_UNITS = {
    "ns": (1e-9, "ns|nsecs?|nanos?|nano ?se[ck]\\w*"),
    "us": (1e-6, "[uμ]s|[uμ]secs?|micros?|mi[ck]ro ?se[ck]\\w*"),
    "ms": (1e-3, "ms|msecs?|mill?is?|mill?i ?se[ckg]\\w*|毫秒"),
    "s": (1.0, "s|se[ck]s?|se[ckg][ou]nd\\w*|秒"),
    "min": (60.0, "mins?|minut\\w*"),
    "h": (3600.0, "h|hrs?|hours?|stunden?|heures?|horas?"),
    "d": (86400.0, "d|days?|tage|jours?|doy"),
    "week": (604800.0, "weeks?"),
}
SECONDS = {symbol: seconds for symbol, (seconds, _) in _UNITS.items()}
#: Clock times that lack their colons, with the factor that turns each kind into the first.
PACKED = {"hhmmss": 1, "hhmm": 100}
_TIME_WORD = (
    r"\w*(?:time|date|stamp)|elapsed|epoch|clock|unix|utc|\w*zeit|datum|temps|tiempo|tempo|tijd"
    r"|tid|czas|aika|fecha|время|时间|時間|時刻"
)
#: Customary seconds between the rows of a dated log.
_PERIODS = (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600)
_HOURS = 3600 * np.array([2, 3, 4, 6, 8])
#: Unix time from 2000 to 2050.
_UNIX = (9.4e8, 2.5e9)


def _words(name: str) -> list[str]:
    """Split a name at signs, digits and capitals, and after a word for time."""
    name = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=^t)(?=[A-Z])", " ", unicodedata.normalize("NFKC", name[:200])
    )
    name = re.sub(r"(time|stamp|epoch|elapsed)(?!s\b)", r"\1 ", name.lower())
    return re.findall(r"[^\W\d_]+", re.sub(r"(milli|micro|nano)[ _-](?=sec)", r"\1", name))


def _symbol(word: str) -> str | None:
    return next((s for s, (_, spelt) in _UNITS.items() if re.fullmatch(spelt, word)), None)


def names_time(name: str) -> bool:
    """Say whether a name holds a word for time, or is just "t" or a unit, as "millis" is."""
    words = _words(name)
    bare = [word for word in words if not _symbol(word) and word not in ("t", "ts", "in")]
    alone = bool(words) and not bare and (words[0] in ("t", "ts", "ms", "us") or len(words[0]) > 2)
    return alone or any(re.fullmatch(f"(?:{_TIME_WORD})s?", word) for word in words)


def is_only_time(name: str) -> bool:
    """Say whether a name means the time and nothing else, as "loop time" does not."""
    words = [word for word in _words(name) if not _symbol(word)]
    return bool(words) and all(re.fullmatch(f"t|{_TIME_WORD}", word) for word in words)


def parse_unit(text: str) -> str | None:
    """Return the unit that `text` spells and does no more than spell, as "(ms)" or "10 ms" do."""
    text = unicodedata.normalize("NFKC", text).strip("()[]{}<> ").lower()
    if packed := re.fullmatch(r"(hhmm|hhmmss)(\.s+)?", text):
        return packed[1]
    match = re.fullmatch(r"(?:in |[x×*] ?)?(\d*\.?\d+(?:e-?\d)?|1/[1-9]\d*)? ?([^\W\d]+)\.?", text)
    if match and (symbol := _symbol(match[2])) and float((match[1] or "1").split("/")[0]):
        return f"{match[1]} {symbol}" if match[1] else symbol
    return None


def seconds_in(unit: str) -> float:
    """Return the length of a unit as `parse_unit` writes it."""
    factor, _, symbol = unit.rpartition(" ")
    above, _, below = (factor or "1").partition("/")
    return float(above) / float(below or 1) * SECONDS[symbol]


def stated_unit(name: str, beside: Iterable[str] = ()) -> str | None:
    """Return the unit in a column's name, or else in the header's other cells for that column."""
    name, timely = name[:200], names_time(name)
    spelt = re.findall(r"[(\[]([^()\[\]]*)[)\]]", name)
    spelt = ["min" if timely and text == "m" else text for text in spelt]
    if timely or "/" not in name:  # as in "Time/s", but not in "m/s"
        spelt += re.findall("hhmm(?:ss)?", name.lower())
        words = _words(name)
        pairs = zip(["", *words], words, strict=False)
        stated = [word for before, word in pairs if before not in ("of", "per")]
        last = stated[-1:] if len(words) > 1 or timely else []
        spelt += last + [word for word in stated if len(word) > 1 and timely]
    return next(filter(None, map(parse_unit, [*spelt, *beside])), None)


def unix_unit(stamps: Array) -> str | None:
    """Return the unit in which the stamps are Unix time, if there is one."""
    low, high = stamps.min(), stamps.max()
    fits = (
        u
        for u in ("s", "ms", "us", "ns")
        if _UNIX[0] < low * SECONDS[u] <= high * SECONDS[u] < _UNIX[1]
    )
    return next(fits, None)


def unpack(stamps: Array) -> Array:
    """Return the seconds since midnight of stamps written hhmmss; NaN where they cannot be that."""
    hours, minutes, seconds = stamps // 10_000, stamps // 100 % 100, stamps % 100
    valid = (stamps >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)
    return np.where(valid, 3600 * hours + 60 * minutes + seconds, np.nan)


def evident_unit(name: str, stamps: Array, row: int) -> tuple[str, str]:
    """Return the unit of stamps that state none, and how it is known. Refuse those in doubt."""

    def doubt(cause: str, units: str) -> FileError:
        return FileError(row, cause, time_unit=f"to say which: {units}")

    if len(stamps) < 2:
        return "s", "assumed"
    step = abs(float(np.median(np.diff(stamps[:2000]))))
    unix = unix_unit(stamps)
    if _are_days(name, stamps, step):
        raise doubt("the times look like a spreadsheet's day numbers", "'d' or 's'")
    if stamps.min() >= 1e6 and unix != "s" and _is_odd(step * SECONDS[unix or "s"]):
        raise doubt(f"the stamps are {step:g} apart, in no stated unit", "'ns', 'us', 'ms' or 's'")
    if unix:
        return unix, "Unix time"
    if stamps.max() < 240_000 and not np.isnan(unpack(stamps[:: len(stamps) // 2000 | 1])).any():
        carries = _uneven(unpack(stamps)) < _uneven(stamps)  # 101559 is followed by 101600
        if carries and stamps.max() > 2400:
            return "hhmmss", "by its steps"
        if carries and stamps.min() >= 100:
            raise doubt(
                "the stamps look like hours and minutes, or minutes and seconds",
                "'hhmm', 'hhmmss' or 's'",
            )
        if step % 100 == 0 < step and stamps.min() >= 10_000 and stamps.min() > 10 * step:
            raise doubt("the stamps may be clock times without their colons", "'hhmmss' or 's'")
    return "s", "assumed"


def _uneven(stamps: Array) -> float:
    """Count the steps that are not of about the usual size."""
    steps = np.diff(stamps) % 86_400
    return (
        np.inf
        if np.isnan(steps).any()
        else np.sum(np.abs(steps - np.median(steps)) > 0.3 * np.median(steps))
    )


def _is_odd(step: float) -> bool:
    """Say whether a step is too long for a logger to take unless it is whole minutes."""
    return step >= 1000 and abs(step - 60 * round(step / 60)) > 2


def _are_days(name: str, stamps: Array, step: float) -> bool:
    """Say whether stamps may count days, as a spreadsheet, MATLAB or an astronomer does."""
    low, high, period = stamps.min(), stamps.max(), 86_400 * step

    def near(periods: Iterable[float], tolerance: float) -> bool:
        return bool(np.isclose(period, list(periods), rtol=tolerance).any())

    if 2 * step < low and high < 1:  # the time of day
        return near(_PERIODS, 1e-3)
    if 730_000 < low <= high < 750_000 or 2_451_000 < low <= high < 2_470_000:
        return near([*_PERIODS, 7200], 1e-3) or "date" in name.lower()
    if not 2e4 < low <= high < 8e4:
        return False
    recent = 36_500 < low <= high < 55_000  # 2000 to 2050
    hours = [*_HOURS, 43_200] if "stamp" in name.lower() else _HOURS
    return (
        "date" in name.lower()
        or 0 < period < 1
        or near(_PERIODS, 0.01)
        or (recent and near(hours, 1e-3))
    )
