"""What the benchmarks share: their command line, their tables, and their clock."""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from ctrl_dae.engine import batch, kernels


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def seconds(call: Callable[[], object]) -> float:
    """Return the CPU time that `call` takes."""
    start = time.process_time()
    call()
    return time.process_time() - start


def least_seconds(calls: Sequence[Callable[[], object]], budget: float = 20.0) -> np.ndarray:
    """Return the least CPU time of each call. They take turns, thrice or for `budget` seconds."""
    times: list[list[float]] = []
    while len(times) < 3 or np.sum(times[1:]) < budget:  # the first round may compile
        times.append([seconds(call) for call in calls])
    return np.min(times, axis=0)


@contextmanager
def as_long_runs() -> Iterator[None]:
    """Compile for each size at once, so that a short run has the speed of a long one."""
    with patch.object(batch, "SPECIALISE_AFTER", 0), kernels.compiling_at_once():
        yield


def run_parts(doc: str, functions: list[Callable], option: str, default: object) -> None:
    """Run the `functions` that the command line names, each on the value of its one `option`."""
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument(f"--{option}", type=type(default), default=default)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in given.parts or parts:
        parts[name](getattr(given, option))
        print()
