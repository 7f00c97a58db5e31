"""What stands in for the functions of NumPy, SciPy, math and Python, given recorded numbers."""

import builtins
import math
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline, RegularGridInterpolator, interpn

from . import tables
from .library import (
    UFUNCS,
    chosen,
    dispatch,
    dot_product,
    entrywise,
    is_double,
    numbers,
    plain,
    varies,
)
from .recorder import Number, select


def _round(a: Any, decimals: int | None = None) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals if decimals else np.rint(a)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    xp, fp = np.asarray(xp, object), np.asarray(fp, object)
    if period is not None:  # the table is wrapped round, and extended by a point at each end
        x, xp = np.remainder(x, abs(period)), xp.astype(float) % abs(period)
        order = np.argsort(xp)[np.r_[-1, : len(xp), 0]]
        xp, fp = xp[order] + abs(period) * np.r_[-1, np.zeros(len(xp)), 1], fp[order]
    ends = (fp[0] if left is None else left, fp[-1] if right is None else right)
    return entrywise(lambda each: tables.interp(each, xp, fp, *ends), x)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = chosen(condition, choice, default)
    return default


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = np.finfo(float).max
    ends = (largest if posinf is None else posinf, -largest if neginf is None else neginf)
    x = numbers(np.asarray(x, object))
    return _select([x != x, x == math.inf, x == -math.inf], [nan, *ends], x)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return entrywise(lambda p, q: abs(p - q) <= atol + rtol * abs(q), a, b)


class Interpolator:
    """One of SciPy's interpolators, which takes recorded numbers as it takes others."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return numbers(getattr(self._original, name))

    @cached_property
    def _table(self) -> tables.PiecewisePolynomial:
        return tables.PiecewisePolynomial(self._original)

    def __call__(self, *coordinates: Any, grid: bool = True) -> Any:
        if isinstance(self._original, RectBivariateSpline):
            x, y = (numbers(np.asarray(each, object)) for each in coordinates)
            return self.ev(x.reshape(-1, 1), y.ravel()) if grid else self.ev(x, y)
        (x,) = coordinates
        if not isinstance(self._original, RegularGridInterpolator):
            return self.ev(x)
        if type(x) is tuple:
            return self.ev(*x)
        return self.ev(*np.moveaxis(np.atleast_2d(np.asarray(x, object)), -1, 0))

    def ev(self, *coordinates: Any) -> Any:
        return entrywise(self._table, *coordinates)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, ufunc in zip(
        (a_min, min, a_max, max), [np.maximum] * 2 + [np.minimum] * 2, strict=True
    ):
        a = a if limit is None else dispatch(ufunc, "__call__", a, limit)
    return a


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = numbers(np.asarray(x, object))
    if ord in (None, "fro") or (ord == 2 and (x.ndim == 1 or isinstance(axis, int))):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if x.ndim > 1 and not isinstance(axis, int):
        return np.linalg.norm(x, ord, axis, keepdims)  # which refuses
    if ord == math.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _solve(a: Any, b: Any) -> Any:
    """Gauss-Jordan elimination, with partial pivoting."""
    rows = numbers(np.column_stack([np.asarray(a, object), np.asarray(b, object)]))
    n = len(rows)
    for k in range(n):
        for r in range(k + 1, n):
            swap = abs(rows[r, k]) > abs(rows[k, k])
            rows[[k, r]] = chosen(swap, rows[[r, k]], rows[[k, r]])
        rows[k] = rows[k] / rows[k, k]
        for r in {*range(n)} - {k}:
            rows[r] = rows[r] - rows[r, k] * rows[k]
    return rows[:, n:].reshape(np.shape(b))


def _extreme(beats: Any, first: Any, *others: Any) -> Any:
    values = (first, *others) if others else first
    return reduce(lambda best, value: select(beats(value, best), value, best), values)


_SPELLING = {
    "pow": "power",
    "atan2": "arctan2",
    "atan": "arctan",
    "asin": "arcsin",
    "acos": "arccos",
}
#: What stands in for a function when an argument is recorded.
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{
        function: getattr(np, _SPELLING.get(name, name))
        for name, function in vars(math).items()
        if _SPELLING.get(name, name) in UFUNCS and name != "remainder"  # that rounds otherwise
    },
    math.hypot: lambda *sides: _norm(sides),
    math.dist: lambda p, q: _norm([a - b for a, b in zip(p, q, strict=True)]),
    builtins.max: partial(_extreme, np.greater),
    builtins.min: partial(_extreme, np.less),
    math.log: lambda a, base=None: np.log(a) if base is None else np.log(a) / np.log(base),
    builtins.round: lambda a: np.rint(
        a
    ),  # with digits it rounds in decimal, which np.round does not
    np.round: _round,
    np.around: _round,
    np.select: _select,
    np.nan_to_num: _nan_to_num,
    np.isclose: _isclose,
    np.dot: dot_product,
    np.searchsorted: lambda a, v, side="left": entrywise(
        partial(tables.rank, np.array(a, float), side=side), v
    ),
    interpn: lambda points, values, xi, **options: Interpolator(
        RegularGridInterpolator(plain(points), plain(values), **options)
    )(xi),
    np.isscalar: lambda value: isinstance(value, Number),
    np.where: chosen,
    np.clip: _clip,
    np.interp: _interp,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
}


def standing_in(function: Any) -> Callable[..., Any]:
    """Wrap a library's `function`, so that it takes recorded numbers and gives a `NumberArray`."""

    def call(*arguments: Any, **keywords: Any) -> Any:
        writes = "out" in keywords or function in (np.fill_diagonal, np.copyto, np.put)
        if writes or varies([arguments, *keywords.values()]):
            return recorded(*arguments, **keywords)
        constants = {name: plain(value) for name, value in keywords.items()}
        result = function(*plain(arguments), **constants)
        return (
            Interpolator(result)
            if isinstance(result, (*tables.INTERPOLATORS,))
            else numbers(result)
        )

    def recorded(*arguments: Any, **keywords: Any) -> Any:
        if isinstance(function, np.ufunc):
            return dispatch(function, "__call__", *arguments, **keywords)
        if function in (np.array, np.asarray) and len(arguments) == 2:
            return recorded(arguments[0], dtype=arguments[1], **keywords)
        if "dtype" in keywords and is_double(keywords["dtype"]):
            keywords["dtype"] = object
        return numbers(FUNCTIONS.get(function, function)(*arguments, **keywords))

    if isinstance(function, np.ufunc):
        vars(call).update({how: partial(dispatch, function, how) for how in ("reduce", "outer")})
    return call


class _Conversion(type):
    """The class of a stand-in for `float` or `int`, which lets a recorded number through."""

    kind: type

    def __call__(cls, *arguments: Any) -> Any:
        if not varies(arguments):
            return cls.kind(*arguments)
        number = np.asarray(arguments[0], object).item()
        return np.trunc(number) if cls.kind is int else number

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.kind)


def _type(value: Any) -> type:
    if varies(value):
        float(next(filter(varies, np.asarray(value, object).flat)))  # which refuses
    return type(value)


_FLOAT, _INT = (
    _Conversion(k.__name__, (), {"kind": k, "dtype": np.dtype(k)}) for k in (float, int)
)
#: What stands in for an object, whatever the arguments.
OBJECTS: dict[int, Any] = {
    id(float): _FLOAT,
    id(np.float64): _FLOAT,
    id(int): _INT,
    id(type): _type,
    id(isinstance): lambda value, kind: isinstance(
        np.float64(0) if isinstance(value, Number) else value, kind
    ),
}
