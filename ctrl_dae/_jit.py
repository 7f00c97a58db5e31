"""Compile kernels with numba, which is imported only when the first of them runs.

A kernel is a plain function of numbers, arrays and named tuples that never allocates: it writes
to an argument, and takes temporary space from `scratch`. Kernels are inlined into each other and
are compiled without reference counting, so small functions and array views cost nothing.
With ``NUMBA_DISABLE_JIT=1`` they run as ordinary Python, for debugging.
"""

import hashlib
import threading
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ._checks import Array

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: Any = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_kernels: dict[Callable[..., Any], dict[str, Any]] = {}
_methods: list[Callable[..., Any]] = []
_thin: list[Callable[..., Any]] = []
_lock = threading.Lock()


def kernel(function: Function) -> Function:
    """Mark `function` as callable from compiled code."""
    _kernels[function] = {"forceinline": True}
    return function


def large_kernel(function: Function) -> Function:
    """Mark a kernel that is too long to copy into each place that calls it."""
    _kernels[function] = {"forceinline": False}
    return function


def thin_kernel(function: Function) -> Function:
    """Mark a kernel that mostly calls long ones, to be pasted into the entry points that call it.

    numba optimises all that a function calls again with it, so each level of calls costs seconds.
    A thin kernel may not use `scratch`, which would pile up in its caller's loop.
    """
    _thin.append(function)
    return function


def summing_kernel(function: Function) -> Function:
    """Mark a kernel whose sums may be reordered, so that they use vector instructions."""
    _kernels[function] = {"fastmath": {"reassoc", "contract"}}
    return function


def method(function: Function) -> Function:
    """Mark a function that stands for the method of that name of its first argument.

    That argument is a named tuple, so the method is chosen during compilation.
    """
    _methods.append(function)
    return function


def scratch(size: int) -> Array:
    """Return an uninitialised vector that lasts until the calling kernel returns."""
    return np.empty(size)


def matrix(vector: Array, start: int, rows: int, columns: int) -> Array:
    """View part of `vector` as a matrix."""
    return vector[start : start + rows * columns].reshape(rows, columns)


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the kernel `function` compiled, through numba's cache where one can be written."""
    import numba

    with _lock:
        digest = _register()
    # numba notices changes to this function's file only, so the name carries those of the others.
    entry = _pasting(function)
    entry.__qualname__ = f"{function.__qualname__}_{digest}"
    try:
        return numba.njit(entry, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:  # no folder is writable
        return numba.njit(entry, nogil=True, **_OPTIONS)


def _pasting(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a copy of `function` into which numba will paste the thin kernels that it calls."""
    import numba

    names = dict(function.__globals__)
    for thin in _thin:
        if thin.__name__ in function.__code__.co_names:
            names[thin.__name__] = numba.njit(_pasting(thin), inline="always")
    return types.FunctionType(function.__code__, names)


def thread_count() -> int:
    """Return the number of cores that may be used, which ``NUMBA_NUM_THREADS`` overrides."""
    from numba import config

    return config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


@cache
def _register() -> str:
    """Tell numba of all kernels, and return a digest of their source files."""
    from numba import extending, float64, intp

    for function, options in _kernels.items():
        extending.register_jitable(**_OPTIONS, **options)(function)
    for function in _methods:
        extending.overload(function, {**_OPTIONS, "forceinline": True}, strict=False)(
            _chooser(function.__name__)
        )
    extending.type_callable(scratch)(lambda _: lambda size: float64[::1])
    extending.lower_builtin(scratch, intp)(_emit_scratch)
    extending.type_callable(matrix)(lambda _: lambda vector, start, rows, columns: float64[:, ::1])
    extending.lower_builtin(matrix, float64[::1], intp, intp, intp)(_emit_matrix)
    files = sorted(
        {Path(function.__code__.co_filename) for function in (*_kernels, *_methods, *_thin)}
    )
    sources = b"".join(file.read_bytes() for file in files if file.is_file())
    return hashlib.sha256(sources).hexdigest()[:12]


def _chooser(name: str) -> Callable[..., Any]:
    return lambda owner, *args: getattr(owner.instance_class, name)


def _emit_scratch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Compile `scratch` to stack memory, which the optimiser can keep in registers."""
    data = builder.alloca(context.get_data_type(signature.return_type.dtype), size=args[0])
    return _emit_array(context, builder, signature.return_type, data, args)


def _emit_matrix(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Compile `matrix` to pointer arithmetic."""
    vector = context.make_array(signature.args[0])(context, builder, args[0])
    data = builder.gep(vector.data, [args[1]])
    return _emit_array(context, builder, signature.return_type, data, args[2:])


def _emit_array(context: Any, builder: Any, kind: Any, data: Any, shape: Any) -> Any:
    array, item = context.make_array(kind)(context, builder), shape[0].type(8)
    strides = [builder.mul(length, item) for length in shape[1:]] + [item]
    context.populate_array(
        array, data=data, shape=list(shape), strides=strides, itemsize=item, meminfo=None
    )
    return array._getvalue()
