"""Time and memory of read_log, as multiples of pandas.read_csv's, on simulated logs."""

import argparse
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ctrl_dae as dae


def logs(rows: int) -> dict[str, Callable[[], tuple[pd.DataFrame, dict[str, str]]]]:
    """Return for each kind of log a function that gives its table and pandas' options for it."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(rows, 5)).round(4), columns=[*"abcdu"])
    table.insert(0, "time", np.arange(rows) / 100)
    gaps = table.assign(a=table.a.mask(random.random(rows) < 0.05))[random.random(rows) > 0.01]
    jitter = (table.time + random.uniform(-0.004, 0.004, rows)).round(5)

    def dates(dotted: bool) -> pd.Series:
        stamps = np.datetime64("2024-03-04T00:00:00") + np.arange(rows)
        text = pd.Series(np.datetime_as_string(stamps))
        return text.str.replace(r"(....)-(..)-(..)T", r"\3.\2.\1 ", regex=True) if dotted else text

    return {
        "plain": lambda: (table, {}),
        "empty cells and skipped rows": lambda: (gaps, {}),
        "the same, three columns": lambda: (gaps[["time", "a", "b"]], {}),
        "a word for a missing value": lambda: (gaps.astype(object).fillna("unavailable"), {}),
        "a host's jitter and gaps": lambda: (gaps.assign(time=jitter), {}),
        "ISO dates and gaps": lambda: (gaps.assign(time=dates(False)), {}),
        "dotted dates, decimal commas": lambda: (
            table.assign(time=dates(True)),
            {"sep": ";", "decimal": ","},
        ),
    }


def cpu_time(read: Callable[[], object]) -> float:
    """Return the CPU time of one run."""
    start = time.process_time()
    read()
    return time.process_time() - start


def memory(read: Callable[[], object]) -> float:
    """Return the peak of the memory that Python traces."""
    tracemalloc.start()
    result = read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if isinstance(result, pd.DataFrame):  # Arrow's strings are not traced
        peak = max(peak, result.memory_usage(deep=True).sum())
    return peak


def compare(path: Path, names: list[str], options: dict[str, str], repeats: int) -> str:
    """Return the table's cells for one file, from the best of runs that take turns."""
    ours = partial(dae.read_log, path, states=names[:-1], inputs=names[-1:])
    theirs = partial(pd.read_csv, path, **options)
    seconds, base = np.min([(cpu_time(ours), cpu_time(theirs)) for _ in range(repeats)], axis=0)
    peak = memory(ours)
    return f"{seconds:.3f} | {seconds / base:.1f} | {peak / 1e6:.0f} | {peak / memory(theirs):.1f}"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    warnings.simplefilter("ignore", UserWarning)
    print(f"Six columns; pandas {pd.__version__}, which leaves the dates as text.\n")
    print("| Log | Rows | Seconds | × pandas | MB | × pandas |\n" + "| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for rows in parser.parse_args().rows:
            for kind, make in logs(rows).items():
                table, options = make()
                table.to_csv(path, index=False, **options)
                cells = compare(path, list(table)[1:], options, repeats=3 if rows > 200_000 else 10)
                print(f"| {kind} | {rows:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
