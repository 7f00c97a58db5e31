"""Place rows on a regular grid of time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._checks import Array
from .problems import FileError, Report, name_rows

#: A step within this many samples of a whole number of them is on time.
JITTER = 0.3
#: The longest grid, as a multiple of the rows that there are.
MAX_STRETCH = 100
#: Resampling leaves a gap where readings are this many times further apart than usual.
MAX_BRIDGE = 10
#: The rows among which most should be stamped on time.
_WINDOW = 15
#: The most rows that a busy host may take to catch up.
_STALL = 200
#: Windows' clock moves in steps of this many seconds, which then seem to be a log's rate.
_WINDOWS_TICK = 1 / 64
Index = NDArray[Any]


def _typical(values: Array) -> float:
    """Return the lower median, of a selection if there are many."""
    return float(np.quantile(values[:: len(values) // 20_000 | 1], 0.5, method="lower"))


def blanks_are_gaps(stamps: Array, filled: Index) -> bool:
    """Say whether the rows without readings keep the others' time, as events and topics do not."""
    steps, among = np.diff(stamps), filled[1:] & filled[:-1]
    usual = _typical(steps[among] if among.any() else steps)
    if not usual > 0:
        return False
    steps /= usual
    steps -= np.maximum(1, np.rint(steps))
    error = np.abs(steps, out=steps)
    jitter = error.max(where=among & (error < 0.5), initial=0)
    return bool(error.max(where=~among, initial=0) < min(2 * jitter + 0.05, 0.45))


def check_order(stamps: Array, rows: Index) -> None:
    """Refuse time that runs backwards, or stands still at more than a few rows."""
    if (back := stamps[1:] < stamps[:-1]).any():
        k = back.argmax()
        cause = f"time runs backwards, by {stamps[k] - stamps[k + 1]:g} s"
        raise FileError(rows[k + 1], cause, "split the log here", dt="if only the stamps are wrong")
    same = stamps[1:] == stamps[:-1]
    if same.sum() > max(len(stamps) / 20, len(stamps) >= 8):
        remedy = "keep one sensor's rows if several are mixed"
        coarse = "if the rows are evenly spaced and their stamps too coarse"
        raise FileError(rows[same.argmax() + 1], "the time stamp repeats", remedy, dt=coarse)


def separate_repeats(stamps: Array, rows: Index, report: Report) -> Index:
    """Move repeated stamps into free samples beside them. Return which rows have found room."""
    kept, same = np.ones(len(stamps), bool), np.flatnonzero(stamps[1:] == stamps[:-1])
    if not len(same):
        return kept
    steps, moved = np.diff(stamps), []
    usual = _typical(steps[steps > 0])
    if np.mean(np.abs(steps / usual - np.rint(steps / usual)) > JITTER) > 0.1:
        return kept  # among such stamps, a repeat is only more jitter
    for run in np.split(same, np.flatnonzero(np.diff(same) > 1) + 1):
        first, last = run[0], run[-1] + 1
        before = round((stamps[first] - stamps[first - 1]) / usual) - 1 if first else 0
        after = round(steps[last] / usual) - 1 if last < len(steps) else 0
        back = min(max(before, 0), len(run))
        if back + max(after, 0) >= len(run):
            stamps[first : last + 1] += usual * (np.arange(len(run) + 1) - back)
            moved.extend(rows[run + 1].tolist())
        else:
            kept[run + 1] = False
    report.skip(rows[~kept], "skipped {}, where the time stamp repeats")
    if moved:
        report.notes.append(
            f"the time stamp repeats at {name_rows(moved)}, beside a free sample that it now fills"
        )
    return kept


def sample_numbers(stamps: Array, rows: Index, report: Report) -> Index:
    """Return each row's sample number, skipping those that were not logged."""
    if len(stamps) < 2:
        raise FileError(None, "one row gives no sample time", dt="")
    ratio = np.diff(stamps)
    usual = _typical(ratio)
    ratio /= usual
    ratio = ratio.astype(np.float32 if ratio.max() < 1e4 else float)
    count, odd = _count_by_step(ratio)
    ticks = abs(usual / _WINDOWS_TICK - 1) < 0.05 and np.mean(count > 1) > 0.05
    doubtful = (count > 1).any() and np.mean(np.abs(ratio - count) > 0.2) > 0.05
    placed = _count_by_place(stamps) if odd.any() or ticks or doubtful else None
    if placed is not None and (odd.any() or ticks):
        report.notes.append("the stamps are unsteady, which was taken for jitter about one rate")
        count = placed
    elif placed is not None:
        count = min(count, placed, key=lambda count: _lateness(stamps, count).std())
    elif odd.any():
        k = odd.argmax()
        cause = f"the log has no regular rate: this step is {stamps[k + 1] - stamps[k]:g} s "
        cause += f"and the usual one {usual:g} s"
        raise FileError(rows[k + 1], cause, resample="to interpolate it")
    if count.sum(dtype=float) > MAX_STRETCH * len(stamps) + 10_000:
        k = count.argmax()
        cause = f"time jumps by {stamps[k + 1] - stamps[k]:g} s, far more than the log covers"
        raise FileError(rows[k + 1], cause, "split it here")
    sample = np.zeros(len(stamps), np.int64)
    sample[1:] = count
    return np.cumsum(sample, out=sample)


def _count_by_step(ratio: Array) -> tuple[Array, Index]:
    """Return the samples in each step, judged by its length, and the steps that do not fit."""
    count = np.maximum(1, np.rint(ratio))
    if np.abs(ratio - count).max() < 1e-3:
        return count, np.zeros(0, bool)
    ratio /= ratio.mean(where=np.abs(ratio - 1) < 0.5, dtype=float)
    # A long step holds a skipped sample if it comes as near to one as the jitter explains.
    single = ratio[ratio < 1.5]
    reach = max(0.25, np.quantile(np.abs(single[:: len(single) // 20_000 | 1] - 1), 0.99))
    count = np.maximum(1, np.where(ratio < 2, np.floor(ratio + min(reach, 0.5)), np.rint(ratio)))
    caught_up = (count[:-1] > 1) & (ratio[:-1] + ratio[1:] < count[:-1] + count[1:] - 0.5)
    count[:-1] -= caught_up  # a stamp that was only late

    long, error = count > 2, ratio - count
    off = np.abs(error) > JITTER
    if np.mean(long) > 0.25 and np.mean(np.abs(error[long])) > 0.1:  # two clocks take turns
        return count, long
    off, error = off & ~long, error * ~long
    if off.mean() > 0.15:
        return count, off
    odd = ndimage.minimum_filter1d(off, 6, mode="constant") if off.any() else off
    odd |= (
        ratio + np.maximum(np.append(error[1:], 0), np.append(0, error[:-1])) < 0.5
    )  # an extra row
    drift = np.abs(np.cumsum(error - error.mean()))  # a change of rate builds up; jitter does not
    noise = np.abs(np.diff(error)).mean() if len(error) > 1 else 0.0
    odd[drift.argmax()] |= drift.max() > 5 + len(ratio) / 200 + 4 * noise * np.sqrt(len(ratio))
    return count, odd


def _lateness(stamps: Array, count: Array) -> Array:
    """Return how many samples each stamp lies behind the line that fits them best."""
    sample = np.append(0, np.cumsum(count, dtype=float))
    dt = np.cov(sample, stamps)[0, 1] / sample.var(ddof=1)
    return stamps / dt - sample


def _count_by_place(stamps: Array) -> Array | None:
    """Return the samples in each step of a steady sensor with unsteady stamps, or else None.

    Jitter passes, while a lost sample makes all later rows late. So the median lateness of a few
    rows is a staircase, which rises by one for each lost sample.
    """
    size, index, steps = len(stamps), np.arange(len(stamps), dtype=float), np.diff(stamps)
    dt = steps.mean()
    if size < 8 or np.mean(steps < 0.2 * dt) > 0.2:  # bursts, as from several sensors
        return None
    if np.std(steps[2:] - steps[:-2]) < 0.2 * np.std(steps):  # two sensors take turns
        return None
    makes_up = np.corrcoef(steps[1:], steps[:-1])[0, 1] < -0.2  # a short step follows a long one
    if makes_up and np.ptp(_lateness(stamps, np.ones(size - 1))) < min(1, 0.8 * np.ptp(steps) / dt):
        return np.ones(size - 1)  # every stamp is nearest to its own sample
    if size < 2 * _WINDOW:
        return None
    lost, lag = np.zeros(size), _WINDOW // 2
    for _ in range(4):
        samples = index + lost
        dt = _typical((stamps[lag:] - stamps[:-lag]) / (samples[lag:] - samples[:-lag]))
        late = stamps / dt - index
        level = ndimage.median_filter(late - lost, _WINDOW, mode="mirror")
        turn = ndimage.uniform_filter1d(np.exp(2j * np.pi * level), 6 * _WINDOW)
        late -= np.unwrap(np.angle(turn)) / (2 * np.pi)  # the drift between the two clocks
        lost = np.rint(ndimage.median_filter(late, _WINDOW, mode="mirror"))
        # The median misses a loss near either end, which all the rows beyond it show.
        lost = np.maximum(lost, np.floor(np.minimum.accumulate(late[::-1])[::-1] + 0.35))
        lost = np.minimum(lost, np.ceil(np.maximum.accumulate(late) - 0.35))
        lost = ndimage.minimum_filter1d(lost, _STALL, origin=-_STALL // 2, mode="nearest")
        lag = min(2 * lag, size // 3)
    count, near = 1 + np.diff(lost), np.abs(late - lost) < 0.5
    steady = near.mean() > 0.7 and np.abs(turn).mean() > 0.5
    if steady and np.mean(count > 1) < 0.1 and np.mean(count < 1) < 0.001:
        return np.maximum(count, 1)  # the host's clock may be set back a little
    return None


def sample_time(span: float, samples: int, resolution: float) -> float:
    """Return the mean step, without the digits that only the stamps' rounding supplies."""
    digits = int(np.clip(-np.log10(resolution / span) - 1, 3, 12))
    return float(f"{span / samples:.{digits}g}")


def interpolate(stamps: Array, values: Array, time: Array) -> Array:
    """Return one column at other times, with NaN outside its readings and in long gaps."""
    result = np.interp(time, stamps, values, left=np.nan, right=np.nan)
    if len(stamps) > 1:
        steps = np.diff(stamps)
        within = np.clip(np.searchsorted(stamps, time, "right") - 1, 0, len(steps) - 1)
        between = (time > stamps[within]) & (time < stamps[within + 1])
        longest = max(MAX_BRIDGE * _typical(steps), time[min(1, len(time) - 1)] - time[0])
        result[between & (steps[within] > longest)] = np.nan
    return result


def hold(values: Array) -> None:
    """Fill a column's gaps with the value before them, or at the start with the first there is."""
    gaps = np.flatnonzero(np.isnan(values))
    if len(gaps):
        before = np.maximum.accumulate(np.where(np.diff(gaps, prepend=-2) > 1, gaps - 1, -1))
        values[gaps] = values[np.where(before < 0, np.isnan(values).argmin(), before)]
