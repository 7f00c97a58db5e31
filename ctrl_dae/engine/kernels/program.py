"""Run a kernel from Python: as it is while that is quicker, and compiled once that pays."""

from __future__ import annotations

import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import Array
from .language import source_digest
from .threads import MIB, call_with_stack, start_thread

#: A kernel is compiled once it has taken, or is about to take, this many seconds without.
#: That is about what a small law takes to compile, so the total is at most twice the best possible.
PATIENCE = 4.0
#: Calls are extrapolated only after this many seconds, which is several ticks of a coarse clock.
LEAST_TIMED = 0.05
#: A call returns to Python, which sees Ctrl-C and shows progress, after about so many seconds.
SLICE = 0.05
#: The stack for the compiler, which recurses through every level of calls. Empirical, and ample.
COMPILER_STACK = 8 * MIB
_compiling = threading.Lock()
_at_once = ContextVar("at_once", default=False)

if hasattr(os, "register_at_fork"):  # a child would inherit numba's lock, with no thread to free it
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


class Program:
    """A kernel, for arguments of one set of types; not `compilable` if they hold Python code."""

    def __init__(
        self,
        function: Callable[..., Any],
        law: type | None,
        variant: object,
        compilable: bool = True,
    ) -> None:
        self._function = function
        self._python = np.errstate(all="ignore")(function)
        self._variant = f"{function.__module__}.{function.__name__} {law} {variant}"
        file = getattr(sys.modules.get((law or function).__module__), "__file__", None)
        self._keep = file is not None  # nothing would tell that a notebook's law has changed
        self._variant += source_digest(Path(file).parent) if file else ""
        self._compilable = compilable
        self._compiled: Callable[..., Any] | None = None
        self._background: Future[None] | None = None
        self._looked_in_cache = False
        self._spent = 0.0  # the seconds that the uncompiled calls took
        self._calls = 0
        self.compile_seconds = math.inf  # what its compilation took, here or in an earlier process

    @property
    def compiled(self) -> bool:
        """Whether calls run compiled."""
        return self._compiled is not None

    def __call__(
        self,
        *arguments: Any,
        ahead: float = 0,
        stack: int = 0,
        changes: tuple[Array, ...] = (),
        wait: bool = True,
    ) -> Any:
        """Run the kernel. It must be safe to repeat, once the arrays that it `changes` are reset.

        `ahead` is the number of calls like this one that will follow; infinity compiles at once.
        `stack` is the most bytes of stack that it takes. Without `wait`, compilation happens in
        the background, and calls go on uncompiled meanwhile.
        """
        if self._pending and (_at_once.get() or os.environ.get("CTRL_DAE_COMPILE")):
            self.compile(arguments)
        self.load(arguments)
        if self._pending and ahead < np.inf:
            began = time.thread_time()
            before = [array.copy() for array in changes]
            try:
                result = self._python(*arguments)
            except (ArithmeticError, ValueError):  # where compiled code gives infinity or NaN
                for array, values in zip(changes, before, strict=True):
                    array[...] = values
            else:
                if self.repays(time.thread_time() - began, ahead, PATIENCE):
                    self._start_compiling(arguments, wait)
                return result
        self.compile(arguments)
        if self._compiled is None:
            return self._python(*arguments)
        return call_with_stack(stack, self._compiled, *arguments)

    def load(self, arguments: Any) -> bool:
        """Take the compiled kernel from the cache, if it is there. Say whether it is compiled."""
        if not self._looked_in_cache:
            self._looked_in_cache = True
            self.compile(arguments, only_cached=True)
        return self.compiled

    def compile(self, arguments: Any, only_cached: bool = False) -> None:
        """Compile for these `arguments`, or load the result from the cache."""
        if not self._pending:
            return
        if threading.current_thread() is threading.main_thread():  # where Ctrl-C can stop it
            self._compile(arguments, only_cached)
        else:
            start_thread(COMPILER_STACK, self._compile, arguments, only_cached).result()

    @property
    def _pending(self) -> bool:
        """Whether the kernel is not compiled, but can be."""
        return self._compiled is None and self._compilable

    def repays(self, seconds: float, ahead: float, patience: float) -> bool:
        """Count a call that took so many `seconds` without this program's compiled code.

        Say whether those so far, and so many `ahead`, add up to the seconds of `patience`.
        """
        self._spent += seconds
        self._calls += 1
        typical = min(seconds, self._spent / self._calls) if self._spent > LEAST_TIMED else 0.0
        return self._spent + typical * ahead >= patience

    def _start_compiling(self, arguments: Any, wait: bool) -> None:
        if wait:
            self.compile(arguments)
        elif self._background is None:
            self._background = start_thread(COMPILER_STACK, self._compile, arguments, False)

    def _compile(self, arguments: Any, only_cached: bool) -> None:
        with _compiling:
            if not self._pending:
                return
            try:
                from . import backend

                if backend.disabled():
                    self._compilable = False
                    return
                self._compiled, self.compile_seconds = backend.compile_kernel(
                    self._function,
                    arguments,
                    self._variant,
                    keep=self._keep,
                    only_cached=only_cached,
                )
            except Exception as error:
                self._compilable = False
                warnings.warn(
                    "ctrl_dae could not compile its equations, so they run as Python, with the "
                    "same results but far more slowly; reinstall ctrl_dae to get a version of "
                    f"numba that it supports. The cause is {type(error).__name__}: {error}",
                    RuntimeWarning,
                    stacklevel=2,
                )


@contextmanager
def compiling_at_once() -> Iterator[None]:
    """Compile every kernel that is called meanwhile, as ``CTRL_DAE_COMPILE`` does."""
    token = _at_once.set(True)
    try:
        yield
    finally:
        _at_once.reset(token)


class Pace:
    """How many `units` of work a call should take, so that it lasts for about `SLICE`."""

    def __init__(self) -> None:
        self.units = 1

    @contextmanager
    def timing(self, units: int) -> Iterator[None]:
        """Time a call of so many `units`. They grow by steps, since later work may cost more."""
        began = time.perf_counter()
        yield
        fitting = int(units * SLICE / (time.perf_counter() - began + 1e-9))
        if fitting < units:
            self.units = max(fitting, 1)
        else:
            self.units = max(min(fitting, 8 * units), self.units)


@cache
def program(
    function: Callable[..., Any],
    law: type | None = None,
    variant: Any = None,
    compilable: bool = True,
) -> Program:
    """Return the program of a kernel, for a `law`'s named tuple and a `variant` of its types."""
    return Program(function, law, variant, compilable)
