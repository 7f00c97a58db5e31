"""A progress bar that appears on a terminal or in a notebook, once a job has proved slow."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    total: int | None, unit: str, show: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that reports how many of `total` are done; `show` overrides the default."""
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if not (watched if show is None else show):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, delay=0 if show else 1, leave=False) as bar:
        yield lambda done: bar.update(done - bar.n)
