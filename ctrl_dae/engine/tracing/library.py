"""Arrays of recorded numbers, and NumPy's universal functions for them.

An array that may hold recorded numbers is an array of objects. NumPy can already index, stack and
multiply those; this file and `functions` have what would need their values.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from . import tables
from .recorder import Number, apply, select


class NumberArray(np.ndarray):
    """An array of floats, any of which may be recorded."""

    def __array_ufunc__(self, *arguments: Any, **keywords: Any) -> Any:
        return dispatch(*arguments, **keywords)

    def __getitem__(self, key: Any) -> Any:
        keys = key if type(key) is tuple else (key,)
        if isinstance(keys[0], Number):
            # A recorded row of a table of constants would unroll it, so two indices become one.
            if len(keys) == self.ndim == 2 and isinstance(keys[1], Number):
                row, column = map(tables.entry, map(np.arange, self.shape), keys)
                return tables.entry(self.ravel(), row * self.shape[1] + column)
            return numbers(tables.entry(self[(slice(None), *keys[1:])], keys[0]))
        if len(keys) == self.ndim == 2 and isinstance(keys[1], Number):
            return self.T[keys[::-1]]
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, NumberArray) and key.shape == self.shape and np.size(value) == 1:
            key, value = ..., chosen(key, value, self)  # as in x[x < 0] = 0
        super().__setitem__(key, value)

    def astype(self, dtype: Any, *arguments: Any, **keywords: Any) -> Any:
        if varies(self) and np.dtype(dtype).kind == "i":
            return np.trunc(self)
        return self.copy() if is_double(dtype) else np.asarray(self).astype(dtype)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return dot_product(self, other)


class NumberList(list[Any]):
    """A list that a recorded number can index, however long it is."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, Number) and all(isinstance(each, int | float | Number) for each in self):
            return tables.entry(self, key)
        return super().__getitem__(key)


SEQUENCES = (list, tuple, NumberList)


def numbers(value: Any) -> Any:
    """Return an array of floats or objects as `NumberArray`, and anything else as it is."""
    if type(value) in (np.ndarray, NumberArray) and value.dtype in (float, object):
        return (
            value.astype(object).view(NumberArray)
            if value.dtype == float
            else value.view(NumberArray)
        )
    return value


def varies(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(varies, value.flat))
    return any(map(varies, value)) if type(value) in SEQUENCES else isinstance(value, Number)


def plain(value: Any) -> Any:
    if type(value) in SEQUENCES:
        return (tuple if type(value) is tuple else list)(map(plain, value))
    return np.array(value, float) if isinstance(value, NumberArray) else value


def is_double(dtype: Any) -> bool:
    return np.dtype(dtype) == float


def _floor_divide(a: Any, b: Any) -> Any:
    return np.rint((a - a % b) / b)  # as Python does it, which is not floor(a / b)


def _power(a: Any, b: Any) -> Any:
    if not isinstance(b, Number) and b in (1, 2, 3, 4):
        return reduce(np.multiply, [a] * int(b))
    return apply("power", a, b)


def _rint(a: Any) -> Any:
    whole = np.floor(a)
    return whole + (a - whole > 0.5) + (a - whole == 0.5) * (whole % 2)  # a tie goes to the even


_DIRECT = "add subtract multiply divide maximum copysign less equal floor sqrt sin cos tanh exp log"
#: NumPy's universal functions, by name, for single numbers.
UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in [*_DIRECT.split(), "arctan2"]},
    **{name: partial(apply, name) for name in ("remainder", "expm1", "log1p")},
    **dict.fromkeys(["absolute", "fabs"], lambda a: apply("copysign", a, 1.0)),
    **dict.fromkeys(["power", "float_power"], _power),
    **dict.fromkeys(["positive", "conjugate"], lambda a: a),
    **dict.fromkeys(["radians", "deg2rad"], lambda a: a * (math.pi / 180)),
    **dict.fromkeys(["degrees", "rad2deg"], lambda a: a * (180 / math.pi)),
    **dict.fromkeys(["logical_and", "bitwise_and"], lambda a, b: select(a, b != 0, 0.0)),
    **dict.fromkeys(["logical_or", "bitwise_or"], lambda a, b: select(a, 1.0, b != 0)),
    **dict.fromkeys(["logical_not", "invert"], lambda a: a == 0),
    "negative": lambda a: -1.0 * a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: apply("divide", 1.0, a),
    "minimum": lambda a, b: -apply("maximum", -a, -b),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "greater": lambda a, b: apply("less", b, a),
    "less_equal": lambda a, b: apply("less", a, b) + apply("equal", a, b),
    "greater_equal": lambda a, b: apply("less", b, a) + apply("equal", a, b),
    "not_equal": lambda a, b: 1 - apply("equal", a, b),
    "isnan": lambda a: a != a,
    "isfinite": lambda a: abs(a) < math.inf,
    "sign": lambda a: select(a == a, apply("less", 0.0, a) - apply("less", a, 0.0), a),
    "heaviside": lambda a, b: select(a == 0, b, a > 0),
    "ceil": lambda a: -np.floor(-a),
    "trunc": lambda a: np.copysign(np.floor(abs(a)), a),
    "rint": _rint,
    "fmod": lambda a, b: np.copysign(abs(a) % abs(b), a),
    "floor_divide": _floor_divide,
    "fmax": lambda a, b: select(b != b, a, select(a >= b, a, b)),
    "fmin": lambda a, b: select(b != b, a, select(a <= b, a, b)),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "cbrt": lambda a: np.copysign(abs(a) ** (1 / 3), a),
    "tan": lambda a: np.sin(a) / np.cos(a),
    "arctan": lambda a: np.arctan2(a, 1.0),
    "arcsin": lambda a: np.arctan2(a, np.sqrt((1 - a) * (1 + a))),
    "arccos": lambda a: np.arctan2(np.sqrt((1 - a) * (1 + a)), a),
    "sinh": lambda a: np.tanh(a) * np.cosh(a),
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "log10": lambda a: np.log(a) / math.log(10),
    "log2": lambda a: np.log(a) / math.log(2),
    "expit": lambda a: 1 / (1 + np.exp(-a)),
}


def dispatch(ufunc: Any, how: str, *inputs: Any, out: Any = None, **keywords: Any) -> Any:
    """Apply a universal function, or one of its methods such as `reduce`."""
    out = out[0] if type(out) is tuple else out
    where = keywords.pop("where", True) if how == "__call__" and out is not None else True
    if not varies(inputs):
        result = getattr(ufunc, how)(*plain(inputs), **keywords)
    elif ufunc is np.matmul:
        result = _matmul(*(np.asarray(each, object) for each in inputs))
    else:
        if ufunc.__name__ not in UFUNCS:
            recorded = (k for each in inputs for k in np.asarray(each, object).flat)
            next(filter(varies, recorded)).recorder.refuse(f"it calls {ufunc.__name__}")
        ufunc = np.frompyfunc(UFUNCS[ufunc.__name__], ufunc.nin, 1, identity=ufunc.identity)
        keywords.pop("dtype", None)
        result = getattr(ufunc, how)(*(np.asarray(each, object) for each in inputs), **keywords)
    if out is None:
        return numbers(result)
    out[...] = result if where is True else chosen(where, result, out)
    return out


def _matmul(a: Any, b: Any) -> Any:
    if not (a.ndim in (1, 2) and b.ndim in (1, 2) and a.shape[-1] == len(b)):
        return np.matmul(a, b)
    result = np.empty(a.shape[:-1] + b.shape[1:], object)
    for place in np.ndindex(result.shape):
        result[place] = tables.product(a[place[: a.ndim - 1]], b.T[place[a.ndim - 1 :]])
    return result[()]


def dot_product(a: Any, b: Any) -> Any:
    a, b = np.asarray(a, object), np.asarray(b, object)
    return numbers(_matmul(a, b) if {a.ndim, b.ndim} <= {1, 2} else np.dot(a, b))


def entrywise(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a function of single numbers to each entry of `arrays`."""
    return numbers(
        np.frompyfunc(function, len(arrays), 1)(*(np.asarray(a, object) for a in arrays))
    )


def chosen(*arrays: Any) -> Any:
    return entrywise(select, *arrays)
