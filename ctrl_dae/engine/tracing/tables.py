"""Tables for recorded numbers: indexing, searching, interpolation and constant matrices.

A table's entries are kept beside the trace, so its length adds no instructions.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate

from ..._checks import Array
from .recorder import Number, Untraceable, apply, select

#: A row of a constant matrix is one instruction if it has at least so many entries besides zeros.
DENSE_ROW = 8
#: The degrees of polynomial with which an interpolator is tried, and the relative error allowed.
DEGREES = (1, 3, 5)
FIT_ERROR = 1e-10
#: SciPy's piecewise polynomials, each with a function that gives its breakpoints along each axis.
INTERPOLATORS: dict[type, Callable[[Any], Any]] = {
    interpolate.interp1d: lambda f: [f.x],
    interpolate.PPoly: lambda f: [f.x],
    interpolate.BSpline: lambda f: [f.t],
    interpolate.UnivariateSpline: lambda f: [f.get_knots()],
    interpolate.RegularGridInterpolator: lambda f: f.grid,
    interpolate.RectBivariateSpline: lambda f: f.get_knots(),
}


def entry(table: Any, index: Any) -> Any:
    """Return ``table[index]``, where the index may count from the end, and is NaN beyond it."""
    if not isinstance(index, Number):
        return table[int(index)]
    index = index + len(table) * (index < 0)
    columns = np.moveaxis(np.asarray(table, object), 0, -1)
    result = np.empty(columns.shape[:-1], object)
    for place in np.ndindex(result.shape):
        if any(isinstance(each, Number) for each in columns[place]):
            result[place] = np.nan
            for k, each in enumerate(columns[place]):
                result[place] = select(index == k, each, result[place])
        else:
            result[place] = index.recorder.record_table("lookup", index, columns[place])
    return result[()]


def rank(table: Array, x: Any, side: str = "left") -> Any:
    """Return `numpy.searchsorted` of one number in an ascending table."""
    if not isinstance(x, Number):
        return np.searchsorted(table, x, side)  # type: ignore[call-overload]
    if side == "right":
        return x.recorder.record_table("search", x, table)
    return len(table) - rank(-table[::-1], -x, "right")


def interp(x: Any, xp: Any, fp: Any, left: Any, right: Any) -> Any:
    """Return `numpy.interp` of one number."""
    if any(isinstance(each, Number) for each in xp):
        after = sum(np.less_equal(each, x) for each in xp)
    else:
        after = rank(np.asarray(xp, float), x, "right")
    k = apply("maximum", np.minimum(after, len(xp) - 1) - 1, 0.0)
    x0, x1, y0, y1 = (entry(row, at) for row in (xp, fp) for at in (k, k + (len(xp) > 1)))
    inside = select(np.equal(x, xp[-1]), fp[-1], apply("divide", y1 - y0, x1 - x0) * (x - x0) + y0)
    return select(np.less(x, xp[0]), left, select(np.greater(x, xp[-1]), right, inside))


def product(row: Any, vector: Any) -> Any:
    """Return the inner product of two vectors, as one instruction if one is long and constant."""
    for constant, other in ((row, vector), (vector, row)):
        recorded = [each for each in other if isinstance(each, Number)]
        if recorded and not any(isinstance(each, Number) for each in constant):
            used = np.flatnonzero(np.asarray(constant, float))
            if len(used) >= DENSE_ROW:
                return recorded[0].recorder.record_dot(other[used], constant[used])
    return np.dot(row, vector)


class PiecewisePolynomial:
    """One of SciPy's `INTERPOLATORS`, as a polynomial in each cell of a grid.

    The polynomials are fitted to its own values, and then checked against others. So this needs no
    knowledge of how it interpolates, or of what it does outside its table.
    """

    def __init__(self, original: Any) -> None:
        self._original = original
        knots = next(
            get(original) for kind, get in INTERPOLATORS.items() if isinstance(original, kind)
        )
        for degree, halved in itertools.product(DEGREES, (False, True)):
            self._edges = [_edges(np.unique(axis), halved) for axis in knots]
            self._fit(degree)
            if self._is_right():
                return
        raise Untraceable(f"its {type(original).__name__} is no piecewise polynomial of one value")

    def __call__(self, *point: Any) -> Any:
        """Return the value at one point, which has a number for each axis."""
        cell: Any = 0
        shares = []
        for x, edges in zip(point, self._edges, strict=True):
            k = rank(_inner(edges), x, "right")
            shares.append((x - entry(edges, k)) / entry(np.diff(edges), k))
            cell = cell * (len(edges) - 1) + k
        value = entry(self._coefficients, cell)
        for share in shares:
            value = _horner(value, share)
        return value

    def _fit(self, degree: int) -> None:
        nodes = (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
        axes = [
            (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel() for edges in self._edges
        ]
        values = self._sampled(np.stack(np.meshgrid(*axes, indexing="ij"), -1))
        values = values.reshape(
            [size for edges in self._edges for size in (len(edges) - 1, degree + 1)]
        )
        for k in range(len(axes)):  # each axis of nodes becomes one of powers, at the end
            values = np.tensordot(values, np.linalg.inv(np.vander(nodes)), (k + 1, 1))
        scale = abs(values).max(axis=tuple(range(len(axes), values.ndim)), keepdims=True)
        values[abs(values) < FIT_ERROR / 1000 * scale] = 0  # rounding would grow outside the table
        self._coefficients = values.reshape(-1, *values.shape[len(axes) :])

    def _is_right(self) -> bool:
        """Compare with the original on the breakpoints, between them, and far outside."""
        rng = np.random.default_rng(0)
        kinds = []
        for edges in self._edges:
            far = edges[0] + np.ptp(edges) * np.array([-3, 4])
            kinds.append((edges[1:-1], rng.uniform(edges[0], edges[-1], 99), far))
        points = np.array(
            [[rng.choice(axis[rng.integers(3)]) for axis in kinds] for _ in range(300)]
        )
        theirs = self._sampled(points)
        ours = np.array([self(*point) for point in points], float)
        atol = FIT_ERROR * np.median(abs(theirs[np.isfinite(theirs)]))
        return np.allclose(ours, theirs, rtol=FIT_ERROR, atol=atol, equal_nan=True)

    def _sampled(self, points: Array) -> Array:
        """Return the original's values, which are NaN outside its table if it refuses those."""
        rows = points.reshape(-1, points.shape[-1])
        low, high = np.array([edges[[1, -2]] for edges in self._edges]).T
        values = np.full(len(rows), np.nan)
        for chosen in (np.ones(len(rows), bool), ((low <= rows) & (rows <= high)).all(axis=1)):
            try:
                values[chosen] = self._evaluate(rows[chosen])
            except ValueError:
                continue
            return values
        raise Untraceable(f"its {type(self._original).__name__} has several values at each point")

    def _evaluate(self, rows: Array) -> Array:
        if isinstance(self._original, interpolate.RectBivariateSpline):
            return self._original.ev(*rows.T)
        is_grid = isinstance(self._original, interpolate.RegularGridInterpolator)
        return self._original(rows if is_grid else rows[:, 0])


def _edges(knots: Array, halved: bool) -> Array:
    """Return the edges of the cells, with one cell beyond each end, and perhaps the midpoints."""
    if halved:
        knots = np.union1d(knots, (knots[1:] + knots[:-1]) / 2)
    span = np.ptp(knots)
    return np.r_[knots[0] - span, knots, knots[-1] + span]


def _inner(edges: Array) -> Array:
    """Return where each cell after the first starts. The last knot still belongs to the table."""
    return np.r_[edges[1:-2], np.nextafter(edges[-2], np.inf)]


def _horner(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for row in coefficients[1:]:
        total = total * x + row
    return total
