"""The instructions of a trace. Each has two operands; one that needs a single one repeats it."""

import math
from typing import Any

import numpy as np

from ..._checks import Array
from ..kernels import kernel, twin

#: Each instruction in NumPy, by the name that files hold. Its opcode is its place here.
OPERATIONS: dict[str, Any] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "maximum": np.maximum,
    "copysign": np.copysign,
    "keep": lambda a, b: np.where(a != 0, b, 0.0),
    "less": np.less,
    "equal": np.equal,
    "floor": lambda a, b: np.floor(a),
    "sqrt": lambda a, b: np.sqrt(a),
    "sin": lambda a, b: np.sin(a),
    "cos": lambda a, b: np.cos(a),
    "tanh": lambda a, b: np.tanh(a),
    "exp": lambda a, b: np.exp(a),
    "log": lambda a, b: np.log(a),
    "arctan2": np.arctan2,
    "power": np.power,
    "remainder": np.remainder,
    "expm1": lambda a, b: np.expm1(a),
    "log1p": lambda a, b: np.log1p(a),
}
#: The instructions whose second operand is a table. That of "dot" holds a matrix's row, and its
#: first operand is a table too, of the registers that the row multiplies.
TABLE_OPERATIONS: dict[str, Any] = {
    "lookup": lambda a, b: np.append(b, np.nan)[
        np.where((a >= 0) & (a < len(b)), a, -1).astype(int)
    ],
    "search": lambda a, b: np.where(np.isnan(a), np.nan, np.searchsorted(b, a, "right")),
    "dot": lambda a, b: np.tensordot(b, a, 1),
}
NAMES = [*OPERATIONS, *TABLE_OPERATIONS]
#: The instructions whose result is constant between jumps.
STEPS_ONLY = ("less", "equal", "floor", "lookup", "search")
#: Those that may have no slope where their operands are equal, and where their first is zero.
TIES = ("maximum", "less", "equal")
KINKS = ("copysign", "sqrt", "arctan2", "power")
ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, COPYSIGN, KEEP, LESS, EQUAL, FLOOR = range(10)
SQRT, SIN, COS, TANH, EXP, LOG, ARCTAN2, POWER, REMAINDER, EXPM1, LOG1P = range(10, 21)
LOOKUP, SEARCH, DOT = range(21, 24)


def _total(function: Any, fallback: Any) -> Any:
    """Return `function` as compiled code has it: infinite or NaN where Python would raise.

    NumPy's own function serves only there, since it may round differently.
    """

    def quick(*operands: float) -> float:
        try:
            return np.float64(function(*operands))
        except (ValueError, OverflowError):
            return fallback(*operands)

    return twin(quick)


@_total(math.sin, np.sin)
def _sin(a: float) -> float:
    return math.sin(a)


@_total(math.cos, np.cos)
def _cos(a: float) -> float:
    return math.cos(a)


@_total(math.exp, np.exp)
def _exp(a: float) -> float:
    return math.exp(a)


@_total(math.log, np.log)
def _log(a: float) -> float:
    return math.log(a)


@_total(math.pow, np.power)
def _power(a: float, b: float) -> float:
    return math.pow(a, b)


@_total(math.expm1, np.expm1)
def _expm1(a: float) -> float:
    return math.expm1(a)


@_total(math.log1p, np.log1p)
def _log1p(a: float) -> float:
    return math.log1p(a)


@kernel
def operate(opcode: int, a: float, b: float) -> tuple[float, float, float]:
    """Return the result of an instruction, and its derivatives by a and by b."""
    if opcode == ADD:
        return a + b, 1.0, 1.0
    if opcode == SUBTRACT:
        return a - b, 1.0, -1.0
    if opcode == MULTIPLY:
        return a * b, b, a
    if opcode == DIVIDE:
        return a / b, 1 / b, -a / b / b
    if opcode == MAXIMUM:
        return (a, 1.0, 0.0) if a >= b or a != a else (b, 0.0, 1.0)
    if opcode == COPYSIGN:
        return math.copysign(a, b), math.copysign(1.0, a) * math.copysign(1.0, b), 0.0
    if opcode == KEEP:
        return (b, 0.0, 1.0) if a != 0 else (0.0, 0.0, 0.0)
    if opcode == LESS:
        return 1.0 if a < b else 0.0, 0.0, 0.0
    if opcode == EQUAL:
        return 1.0 if a == b else 0.0, 0.0, 0.0
    if opcode == FLOOR:
        return np.floor(a), 0.0, 0.0
    if opcode == SQRT:
        value = np.sqrt(a)
        return value, 0.5 / value, 0.0
    if opcode == SIN:
        return _sin(a), _cos(a), 0.0
    if opcode == COS:
        return _cos(a), -_sin(a), 0.0
    if opcode == TANH:
        value = math.tanh(a)
        return value, 1 - value * value, 0.0
    if opcode == EXP:
        value = _exp(a)
        return value, value, 0.0
    if opcode == LOG:
        return _log(a), 1 / a, 0.0
    if opcode == ARCTAN2:
        square = a * a + b * b
        return math.atan2(a, b), b / square, -a / square
    if opcode == POWER:
        value = _power(a, b)
        return value, b * _power(a, b - 1), value * _log(a)
    if opcode == REMAINDER:
        value = np.remainder(a, b)
        return value, 1.0, (value - a) / b
    if opcode == EXPM1:
        return _expm1(a), _exp(a), 0.0
    return _log1p(a), 1 / (1 + a), 0.0


@kernel
def read_table(opcode: int, data: Array, a: int, b: int, registers: Array) -> float:
    """Return the result of a table's instruction. In `data`, its length comes before each table."""
    length = int(data[b - 1])
    if opcode == DOT:
        total = 0.0
        for k in range(length):
            total += data[b + k] * registers[int(data[a + k])]
        return total
    x = registers[a]
    if opcode == LOOKUP:
        return data[b + int(x)] if 0 <= x < length else np.nan
    low, high = 0, length
    while low < high:  # bisection
        middle = (low + high) // 2
        low, high = (middle + 1, high) if data[b + middle] <= x else (low, middle)
    return np.nan if np.isnan(x) else float(low)
