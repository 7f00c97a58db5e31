"""What a kernel may use besides arithmetic, as Python. `backend` has the compiled forms."""

import hashlib
import math
import re
from collections.abc import Callable, Iterable
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..._checks import Array

Function = TypeVar("Function", bound=Callable[..., Any])

#: The longest dimension that `pin` makes a constant. Longer loops gain nothing by it.
MAX_PINNED = 64
#: The numbers that `multiply_add` takes in one instruction, where the processor can.
LANES = 8

_PROSE = re.compile(rb'""".*?"""|(?<!\S)#[^\n]*', re.DOTALL)

kernels: dict[Callable[..., Any], dict[str, Any]] = {}  # with the compiler's options for each
twins: dict[Callable[..., Any], Callable[..., Any]] = {}  # each one's compiled form
methods: list[Callable[..., Any]] = []


def kernel(function: Function, **options: Any) -> Function:
    """Mark `function` as callable from compiled code."""
    kernels[function] = {"forceinline": True} | options
    return function


def twin(quick: Callable[..., Any]) -> Callable[[Function], Function]:
    """Mark a kernel that runs as the NumPy function `quick` while it is not compiled.

    The two must round alike, or results would depend on the state of the cache.
    """

    def mark(function: Function) -> Function:
        def call(*arguments: Any) -> Any:
            return quick(*arguments)

        twins[update_wrapper(call, function)] = function
        return call  # type: ignore[return-value]

    return mark


def large_kernel(function: Function) -> Function:
    """Mark a kernel that is too long to copy into each place that calls it."""
    return kernel(function, forceinline=False)


def viewing_kernel(function: Function) -> Function:
    """Mark a kernel that returns a view of an array."""
    return kernel(function, returns_view=True)


def summing_kernel(function: Function) -> Function:
    """Mark a kernel whose sums may be reordered, for speed. Its rounding depends on compilation."""
    return kernel(function, forceinline=False, fastmath={"reassoc", "contract"})


def method(name: str) -> Callable[..., None]:
    """Return a kernel that calls the method `name` of its first argument, if it has one.

    That argument is a named tuple, so the method is chosen during compilation.
    """

    def call(owner: Any, *arguments: Any) -> None:
        if hasattr(owner, name):
            getattr(owner, name)(*arguments)

    call.__name__ = name
    methods.append(call)
    return call


def scratch(*shape: int) -> Array:
    """Return an uninitialised array that lasts until the calling kernel returns.

    It is on the stack, so take it outside any loop, or in a kernel that the loop calls. It is
    quickest if taken before the kernel's first branch.
    """
    return np.empty(shape)


def like(array: Array) -> Array:
    """Return `scratch` of the shape of `array`."""
    return np.empty(array.shape)


def flat(array: Array) -> Array:
    """View a contiguous array as a vector."""
    return array if array.ndim == 1 else array.reshape(-1)


def matrix(vector: Array, start: int, rows: int, columns: int) -> Array:
    """View part of `vector` as a matrix."""
    return vector[start : start + rows * columns].reshape(rows, columns)


def each(stop: int) -> Iterable[Any]:
    """`range`, for a loop of plain arithmetic whose passes do not depend on each other.

    Uncompiled, the loop makes one pass, with a slice for its index.
    """
    return (slice(0, stop),)


def between(start: int, stop: int) -> Iterable[Any]:
    """`each` from `start`."""
    return (slice(start, stop),)


@twin(lambda a, b: np.add.accumulate(a * b[: len(a)])[-1] + 0.0 if len(a) else np.float64(0))
def dot(a: Array, b: Array) -> float:
    """aᵀ b, over the length of `a`, summed from first to last."""
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@twin(math.sqrt)
def sqrt(x: float) -> float:
    """√x. This power compiles to one instruction, where `math.sqrt` would call the C library."""
    return x**0.5


def multiply_add(a: Array | float, b: Array | float, c: Array | None, out: Array) -> None:
    """out = a b + c entry by entry, for vectors at least as long as `out`. It rounds as NumPy.

    The compiler leaves short loops scalar. This takes `LANES` entries at a time, and then the rest
    singly, so it is several times faster on vectors of a `padded` length.
    """
    size = len(out)
    a = a[:size] if isinstance(a, np.ndarray) else a
    product = a * (b[:size] if isinstance(b, np.ndarray) else b)
    out[:] = product if c is None else product + c[:size]


def sum_products(a: Array, M: Array, c: Array | None, out: Array) -> None:
    """out = c + a[0] M[0] + a[1] M[1] + …, summed in that order, over the length of `a`.

    Each a[r] is a number, or a row that multiplies entry by entry. Compiled, this takes `LANES`
    entries at a time, as `multiply_add` does, and keeps their sums in a register.
    """
    size = len(out)
    terms = np.empty((1 + len(a), size))
    terms[0] = 0.0 if c is None else c[:size]
    np.multiply(a[:, None] if a.ndim == 1 else a[:, :size], M[: len(a), :size], out=terms[1:])
    out[:] = np.add.accumulate(terms)[-1]


@kernel
def padded(size: int) -> int:
    """Round `size` up to a multiple of `LANES`."""
    return (size + LANES - 1) & -LANES


def pin(size: Any) -> Any:
    """Return a named tuple of dimensions in a form that makes them constants of compiled code."""
    return type(size)(*((0,) * k if k <= MAX_PINNED else k for k in size))


def unpin(size: Any) -> Any:
    """Return dimensions as integers, whether they were pinned or not."""
    return type(size)(*(len(k) if isinstance(k, tuple) else k for k in size))


def standard(value: Any) -> Any:
    """Return `value` with every array in it writable and in C order; others compile anew."""
    if isinstance(value, np.ndarray):
        return (
            value
            if type(value) is np.ndarray and value.flags.carray
            else np.array(value, order="C")
        )
    return type(value)(*map(standard, value)) if hasattr(value, "_fields") else value


@cache
def source_digest(folder: Path) -> str:
    """Return a digest of the Python files in `folder`, as they were when first asked for.

    Comments, docstrings and blank lines are left out, so that editing them keeps the cache.
    """
    digest = hashlib.sha256()
    for file in sorted(folder.glob("*.py")):
        if file.is_file():
            digest.update(re.sub(rb"\s+\n", b"\n", _PROSE.sub(b"", file.read_bytes())))
    return digest.hexdigest()


def _folders(package: Path, *parts: str) -> list[Path]:
    """List `package` itself, and the folders of its `parts` at any depth."""
    inner = {file.parent for part in parts for file in (package / part).rglob("*.py")}
    return [package, *sorted(inner)]


#: Covers all that kernels can import. It is taken now, while the files are those that are running.
FOLDERS = _folders(Path(__file__).parents[2], "engine", "laws", "offline", "simulation")
DIGEST = "".join(map(source_digest, FOLDERS))
