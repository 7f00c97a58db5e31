"""The value and the Jacobian of a function: from its trace, or else by differences.

    linearise(function, point, which, values, jacobian)

writes entry `which` of `values` and that row of `jacobian`, or all of them for `ALL`. The Jacobian
is by as many leading entries of the point as it has columns. A value outside the function's domain
is NaN. At a kink, such as that of a distance at zero, a slope is the one towards larger values, as
in `control.linearize`. One that does not exist even so, such as that of √x at zero, is 0.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..kernels import large_kernel, like, method, scratch
from ..linalg import copy
from .operations import (
    DOT,
    KINKS,
    LOOKUP,
    NAMES,
    STEPS_ONLY,
    TABLE_OPERATIONS,
    TIES,
    operate,
    read_table,
)
from .record import Trace

ALL = -1
#: Where an instruction may have a kink: where its operands are equal, or its first is zero.
AT_TIE, AT_ZERO = 1, 2
#: The relative step of a central difference, which balances truncation and rounding.
DIFFERENCE_STEP = np.finfo(float).eps ** (1 / 3)
#: At a kink, the slope is taken at these relative distances. It exists if the two agree so closely.
NEAR, NEARER = 2.0**-30, 2.0**-40
AGREEMENT = 0.01
#: The points that NumPy takes at once. Their registers then fill at most 64 MiB.
AT_ONCE = 2048

linearise = method("linearise")


class Traced(NamedTuple):
    """A trace, as kernels take it. All have one type, so all share their compiled code."""

    code: NDArray[np.uint32]  # opcode, operands, register, kink: for all results, then for each
    starts: NDArray[np.int64]  # where each of those lists starts, and where the last ends
    results: NDArray[np.int64]
    constants: Array
    data: Array  # each table's length and entries
    kinked: NDArray[np.int64]  # the arguments in which the function may have a kink
    curved: NDArray[np.int64]  # the estimated arguments in which the function may be nonlinear
    arguments: int

    def linearise(self, point: Array, which: int, values: Array, jacobian: Array) -> None:
        _interpret(self, point, which, values, jacobian)


@large_kernel
def _interpret(f: Traced, point: Array, which: int, values: Array, jacobian: Array) -> None:
    """Find the values and the Jacobian. At a kink, find each column again just beside the point."""
    moved = like(point)
    unused = like(values)
    near = like(jacobian)
    nearer = like(jacobian)
    if not _sweep(f, point, which, values, jacobian):
        return
    for k in f.kinked:
        if k < jacobian.shape[1]:
            copy(point, moved)
            moved[k] = point[k] + NEAR * (abs(point[k]) + 1)
            _sweep(f, moved, which, unused, near)
            moved[k] = point[k] + NEARER * (abs(point[k]) + 1)
            _sweep(f, moved, which, unused, nearer)
            for i in range(max(which, 0), len(f.results) if which == ALL else which + 1):
                if abs(near[i, k] - nearer[i, k]) <= AGREEMENT * abs(nearer[i, k]):
                    jacobian[i, k] = nearer[i, k]


@large_kernel
def _sweep(f: Traced, point: Array, which: int, values: Array, jacobian: Array) -> bool:
    """Sweep forward for the values, and back from each result for its gradient. Say if on a kink.

    This is reverse-mode differentiation (Griewank and Walther, Evaluating Derivatives, 2008).
    """
    code = f.code
    first = f.arguments + len(f.constants)
    size = first + f.starts[1]
    value = scratch(size)
    by_a = scratch(size)  # each instruction's derivatives by its two operands
    by_b = scratch(size)
    adjoint = scratch(size)
    for k in range(f.arguments):
        value[k] = point[k]
    for k in range(len(f.constants)):
        value[f.arguments + k] = f.constants[k]
        adjoint[f.arguments + k] = 0.0
    on_kink = False
    for k in range(f.starts[which + 1], f.starts[which + 2]):
        opcode, a, b, to = int(code[k, 0]), code[k, 1], code[k, 2], code[k, 3]
        if opcode < LOOKUP:
            value[to], by_a[to], by_b[to] = operate(opcode, value[a], value[b])
            if code[k, 4]:
                on_kink |= value[a] == (value[b] if code[k, 4] == AT_TIE else 0.0)
        else:
            value[to] = read_table(opcode, f.data, int(a), int(b), value)
        adjoint[to] = 0.0
    for i in range(max(which, 0), len(f.results) if which == ALL else which + 1):
        for k in range(f.arguments):
            adjoint[k] = 0.0
        adjoint[f.results[i]] = 1.0
        for k in range(f.starts[i + 2] - 1, f.starts[i + 1] - 1, -1):
            a, b, to = code[k, 1], code[k, 2], code[k, 3]
            share = adjoint[to]
            adjoint[to] = 0.0
            if code[k, 0] < LOOKUP:
                if abs(share * by_a[to]) < math.inf:
                    adjoint[a] += share * by_a[to]
                if abs(share * by_b[to]) < math.inf:
                    adjoint[b] += share * by_b[to]
            elif code[k, 0] == DOT:
                for j in range(int(f.data[int(b) - 1])):
                    adjoint[int(f.data[int(a) + j])] += share * f.data[int(b) + j]
        values[i] = value[f.results[i]]
        for k in range(jacobian.shape[1]):
            jacobian[i, k] = adjoint[k]
    return on_kink


class Untraced(NamedTuple):
    """A function that has no trace. A kernel that is given one needs `compilable=False`."""

    function: Callable[[Array], Array]
    arguments: int
    reason: str  # with the file and the line
    curved: Any = ()

    def __call__(self, point: Array) -> Array:
        """Return the results at a point, or a single NaN outside the function's domain."""
        try:
            return self.function(np.array(point[: self.arguments]))
        except (ArithmeticError, ValueError, AssertionError):
            return np.array([math.nan])

    def linearise(self, point: Array, which: int, values: Array, jacobian: Array) -> None:
        rows = slice(None) if which == ALL else which
        centre = np.broadcast_to(self(point), values.shape)
        values[rows] = centre[rows]
        for k in range(jacobian.shape[1]):
            step = np.zeros(len(point))
            step[k] = (point[k] + DIFFERENCE_STEP * max(abs(point[k]), 1.0)) - point[k]
            ahead = (self(point + step) - centre) / step[k]
            behind = (centre - self(point - step)) / step[k]
            # Across a jump, such as an angle's at π, or the domain's edge, one side has the slope.
            gentler = np.where((abs(ahead) < abs(behind)) | np.isnan(behind), ahead, behind)
            jump = ~(abs(ahead - behind) <= 4 * abs(gentler))
            slope = np.where(jump, gentler, (ahead + behind) / 2)
            jacobian[rows, k] = np.where(np.isfinite(slope), slope, 0.0)[rows]


def values_at(function: Trace | Untraced, points: Array, results: int) -> Array:
    """Return the results at points that lie along the last axis."""
    rows = points.reshape(-1, function.arguments)
    values = np.empty((len(rows), results))
    if isinstance(function, Untraced):
        with np.errstate(all="ignore"):
            for k, point in enumerate(rows):
                values[k] = function(point)
    else:
        for k in range(0, len(rows), AT_ONCE):
            values[k : k + AT_ONCE] = function(rows[k : k + AT_ONCE].T).T
    return values.reshape(*points.shape[:-1], results)


@np.errstate(all="ignore")
def jacobian_at(function: Trace | Traced | Untraced, point: Array, results: int) -> Array:
    """Return the Jacobian at one point, uncompiled."""
    jacobian = np.zeros((results, len(point)))
    prepared = runnable(function, 0) if isinstance(function, Trace) else function
    linearise(prepared, point, ALL, np.zeros(results), jacobian)
    return jacobian


def runnable(function: Trace | Untraced, estimated: int) -> Traced | Untraced:
    """Return `function` for kernels, whose belief covers the first `estimated` of its arguments."""
    if isinstance(function, Untraced):
        return function._replace(curved=np.arange(estimated))
    places = 1 + np.cumsum([0, *(1 + len(table) for table in function.tables)])
    kinks, kinked = _kinks(function)
    rows = []
    for k, (name, a, b) in enumerate(function.code, function.first):
        operands = (places[a] if name == "dot" else a, places[b] if name in TABLE_OPERATIONS else b)
        rows.append((NAMES.index(name), *operands, k, kinks.get(k, 0)))
    lists = [rows]
    for result in function.results:
        needed = function.needs([result])
        lists.append([row for row in rows if row[3] in needed])
    return Traced(
        np.array([row for each in lists for row in each], np.uint32).reshape(-1, 5),
        np.cumsum([0, *map(len, lists)], dtype=np.int64),
        np.array(function.results, np.int64),
        np.array(function.constants, float),
        np.array([x for table in function.tables for x in (len(table), *table)], float),
        np.array(kinked, np.int64),
        np.array(_curved(function, estimated), np.int64),
        function.arguments,
    )


def _kinks(trace: Trace) -> tuple[dict[int, int], list[int]]:
    """Return where each instruction that can put a kink in the function does so, by its register.

    Return the arguments that can move the point off such a kink, too. The last, t, has no slope.
    """
    moving = [{k} if k < trace.arguments - 1 else set() for k in range(trace.first)]
    kinks = {}
    for register, (name, _, _) in enumerate(trace.code, trace.first):
        arguments = set().union(*(moving[k] for k in trace.operands(register)[name == "keep" :]))
        moving.append(set() if name in STEPS_ONLY else arguments)
        if arguments and name in TIES + KINKS:
            kinks[register] = arguments
    where = {k: AT_TIE if trace.code[k - trace.first][0] in TIES else AT_ZERO for k in kinks}
    return where, sorted(set().union(*kinks.values()))


def _curved(trace: Trace, estimated: int) -> list[int]:
    """Return those of the first `estimated` arguments that enter a nonlinear operation."""
    varies = [k < estimated for k in range(trace.first)]
    operands: list[int] = []
    for register, (name, _, _) in enumerate(trace.code, trace.first):
        varying = [varies[k] for k in trace.operands(register)]
        varies.append(any(varying))
        scaled = (name == "multiply" and not all(varying)) or (name == "divide" and not varying[1])
        if not (name in ("add", "subtract", "dot") or scaled):
            operands += trace.operands(register)
    return sorted(k for k in trace.needs(operands) if k < estimated)
