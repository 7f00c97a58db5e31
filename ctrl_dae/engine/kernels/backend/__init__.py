"""Compile a kernel with numba. Only this folder imports numba, or depends on its insides.

Because it does depend on them, pyproject.toml caps numba at the newest series that was tried. To
raise the cap, run the tests with ``CTRL_DAE_COMPILE=1`` on the new series.

functions   makes kernels callable from compiled code, and skips redundant optimisation
lowering    the instructions for the primitives of the kernels' language
cache       keeps compiled code on disk
"""

import gc
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numba

from ..language import padded
from . import cache, functions, lowering  # noqa: F401  (importing `lowering` registers it)

log = logging.getLogger("ctrl_dae")


def disabled() -> bool:
    """Say whether the user has turned compilation off, with ``NUMBA_DISABLE_JIT``."""
    return bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]


def cache_folder() -> str:
    """Return the cache's folder, or say why nothing would be kept."""
    if disabled():
        raise OSError("compilation is turned off; unset NUMBA_DISABLE_JIT")
    if (files := cache.attach(functions.entry_point(padded, "entry"), "")) is None:
        raise OSError("no folder for the cache can be written; set NUMBA_CACHE_DIR to one")
    return files.cache_path


def compile_kernel(
    kernel: Callable[..., Any], arguments: Any, variant: str, *, keep: bool, only_cached: bool
) -> tuple[Callable[..., Any] | None, float]:
    """Return `kernel` compiled for these `arguments`, and the seconds that compiling it took.

    `variant` names all that the code depends on, besides the arguments' types and the package's
    source. The result is stored on disk if it is to `keep`. With `only_cached`, it is None unless
    it is there already.
    """
    function = functions.entry_point(kernel, f"entry_{cache.short(variant)}")
    files = cache.attach(function, variant) if keep else None
    signature = tuple(map(function.typeof_pyval, arguments))
    cached = files and files.read(signature, function.targetctx)
    if not cached:
        if only_cached:
            return None, math.inf
        log.warning("ctrl_dae is compiling its equations, once; this can take half a minute")
    began = time.perf_counter()
    alone = files.lock(signature, function.targetctx) if files and not cached else nullcontext()
    with alone, _young_collections():
        function.compile(signature)  # which loads the code, if another process has now saved it
    return function, (files and files.seconds) or time.perf_counter() - began


@contextmanager
def _young_collections() -> Iterator[None]:
    """Collect only young garbage, in large batches.

    The usual collections take a seventh of a compilation's time. With none, it needs 0.3 GB more.
    """
    usual = gc.get_threshold()
    gc.set_threshold(100_000, 1, 1_000_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
