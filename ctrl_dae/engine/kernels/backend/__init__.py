"""Compile a kernel with numba. Only this folder imports numba, or depends on its insides.

Because it does depend on them, pyproject.toml caps numba at the newest series that was tried. To
raise the cap, run the tests with ``CTRL_DAE_COMPILE=1`` on the new series.

functions   makes kernels callable from compiled code, and skips redundant optimisation
lowering    the instructions for the primitives of the kernels' language
cache       keeps compiled code on disk
"""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba

from . import cache, functions, lowering  # noqa: F401  (importing `lowering` registers it)


def disabled() -> bool:
    """Say whether the user has turned compilation off, with ``NUMBA_DISABLE_JIT``."""
    return bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]


def compile_kernel(
    kernel: Callable[..., Any], arguments: Any, variant: str, *, keep: bool, only_cached: bool
) -> Callable[..., Any] | None:
    """Return `kernel` compiled for these `arguments`; with `only_cached`, None if that takes long.

    `variant` names all that the code depends on, besides the arguments' types and the package's
    source. The result is stored on disk if it is to `keep`.
    """
    function = functions.entry_point(kernel, f"entry_{cache.short(variant)}")
    files = cache.attach(function, variant) if keep else None
    signature = tuple(map(function.typeof_pyval, arguments))
    if not (files and files.read(signature, function.targetctx)):
        if only_cached:
            return None
        if sys.stderr is not None and sys.stderr.isatty():
            print("ctrl_dae: compiling for some seconds, on first use…", file=sys.stderr)
    with _young_collections():
        function.compile(signature)
    return function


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
