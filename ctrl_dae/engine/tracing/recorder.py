"""Numbers that record what is done to them, and the exploration of a function's branches.

A function that asks whether a recorded number is true is run again for the other answer. The
results of its paths are then merged into one expression.
"""

from __future__ import annotations

import dis
import itertools
import linecache
import math
import operator
import sys
import traceback
from collections.abc import Callable, Iterable
from functools import lru_cache, partial, reduce
from pathlib import Path
from types import CodeType
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .operations import NAMES, OPERATIONS
from .record import MAX_REGISTERS, MAX_RESULTS, MAX_TABLE_ENTRIES, Trace

#: The most paths through one function: eight independent `if`s. Tracing then takes under a second.
MAX_PATHS = 256
#: The most questions on one path, and the largest index that becomes a branch. Empirical: more
#: would trace more functions, and take longer to refuse a loop that has no fixed length.
MAX_QUESTIONS = 48
MAX_INDEX = 10
#: The most numbers recorded, with those that no result needs.
MAX_RECORDED = 16 * MAX_REGISTERS
#: The instructions at which Python's own arithmetic or indexing can raise an error.
FALLIBLE = ("divide", "remainder", "sqrt", "exp", "log", "power", "expm1", "log1p", "lookup")
LONG_INDEX = (
    f"an integer that varies picks from over {MAX_INDEX} items, or sets a length; hold a table "
    "in a NumPy array of floats"
)
_OURS = (str(Path(__file__).parent), str(Path(np.__file__).parent))


class Untraceable(BaseException):
    """Why a function has no trace. It is no Exception, so that the function does not catch it."""


def blame(frames: Iterable[Any], reason: str) -> str:
    """Add the user's file, line and code to `reason`; `frames` run from the innermost outward."""
    for frame, line in frames:
        if frame.f_code is Recorder.explore.__code__:
            break
        if not frame.f_code.co_filename.startswith(_OURS):
            place = f"{frame.f_code.co_filename}, line {line}"
            text = linecache.getline(frame.f_code.co_filename, line).strip()
            if not frame.f_globals.get("__name__", "").startswith(("scipy.", "control.")):
                return f"{place}: {reason}" + (f", in `{text}`" if text else "")
    return reason


class Recorder:
    """All that has been worked out from the arguments, each expression once."""

    def __init__(self, arguments: int, dispatch: Callable[..., Any]) -> None:
        self.dispatch = dispatch  # applies a ufunc of NumPy to recorded numbers
        self.known: dict[Any, Number] = {}
        self.numbers: list[Number] = []
        self.arguments = [self._number(("argument", k)) for k in range(arguments)]
        self.paths: list[Any] = []  # for each path explored, whether it is taken
        self.refusal: str | None = None
        self.keys: set[int] = set()  # the whole numbers that the function's dicts have as keys
        self._answers: dict[int, bool] = {}
        self._doubt: str | None = None  # the refusal, unless the present path fails to look up

    def _number(self, key: tuple[Any, ...]) -> Number:
        if key not in self.known:
            if len(self.known) > MAX_RECORDED:
                self.refuse("it takes too many operations")
            self.known[key] = Number(self, len(self.known), key)
            self.numbers.append(self.known[key])
        return self.known[key]

    def lift(self, value: Any) -> Number:
        """Return `value` as a recorded number."""
        if isinstance(value, Number):
            return value
        if np.iscomplexobj(value):
            self.refuse("it uses complex numbers")
        return self._number(("constant", float(value).hex()))

    def record(self, name: str, a: Any, b: Any) -> Number:
        """Return the result of an operation. Zeros and ones drop out, as matrices have many."""
        a, b = self.lift(a), self.lift(b)
        if a.constant is not None and b.constant is not None:
            return self.lift(OPERATIONS[name](a.constant, b.constant))
        if name in ("add", "multiply"):
            a, b = sorted((a, b), key=lambda number: (number.constant is None, number.index))
        if name in ("multiply", "keep") and a.constant == 0:
            return self.lift(0.0)
        if (name, a.constant) in (("add", 0), ("multiply", 1), ("keep", 1)):
            return b
        self._refuse_if_caught(name)
        return self._number((name, a.index, b.index))

    def record_table(self, name: str, a: Number, table: Any) -> Number:
        """Return the result of looking `a` up in a constant table, or of searching for it."""
        self._refuse_if_caught(name)
        return self._number((name, a.index, np.asarray(table, float).tobytes()))

    def record_dot(self, vector: Any, row: Any) -> Number:
        """Return the product of a constant row with a vector."""
        operands = tuple(self.lift(each).index for each in vector)
        return self._number(("dot", operands, np.asarray(row, float).tobytes()))

    def _refuse_if_caught(self, name: str) -> None:
        """A trace raises nothing, so it cannot follow an `except` that guards this instruction."""
        for frame, _ in traceback.walk_stack(sys._getframe()) if name in FALLIBLE else ():
            if frame.f_code is Recorder.explore.__code__:
                break
            if "__traced__" in frame.f_builtins and _is_caught(frame.f_code, frame.f_lasti):
                self.refuse("it relies on try and except; test the operand with `if` instead")

    def choose(self, whole: Number, others: Iterable[int] = ()) -> int:
        """Return the value of a whole number on the present path, for Python to index with.

        Small values, and `others`, are each a branch. The next value on each side stands for all
        beyond it. That is right only if the function then fails to look it up.
        """
        for k in sorted({*range(-MAX_INDEX, MAX_INDEX + 1), *others}, key=abs):
            if whole == k:
                return k
        self._doubt = blame(traceback.walk_stack(sys._getframe()), LONG_INDEX)
        sign = -1 if whole < 0 else 1
        return next(k for k in itertools.count(sign * (MAX_INDEX + 1), sign) if k not in others)

    def refuse(self, reason: str) -> NoReturn:
        """Give up, even if the function goes on to catch the exception."""
        self.refusal = self.refusal or blame(traceback.walk_stack(sys._getframe()), reason)
        raise Untraceable(self.refusal)

    def answer(self, condition: Number) -> bool:
        """Say whether `condition` holds on the present path."""
        if len(self._answers) > MAX_QUESTIONS:
            self.refuse("it has too many branches, or a loop whose length varies")
        return self._answers.setdefault(condition.index, False)

    def explore(self, function: Callable[[], Any], size: int) -> list[Number]:
        """Return the `size` results of `function`, over all its paths."""
        limit = len(self.paths) + MAX_PATHS

        def follow(given: dict[int, bool]) -> list[Number]:
            if len(self.paths) >= limit:
                self.refuse("it has too many branches, or a loop whose length varies")
            results, answers = self._run(function, size, given)
            again, repeated = self._run(function, size, given)
            if answers != repeated or not all(map(operator.is_, results, again)):
                self.refuse("it gives different results for the same arguments")
            path = list(answers.items())
            taken = [select(self.numbers[k], float(holds), float(not holds)) for k, holds in path]
            self.paths.append(reduce(partial(self.record, "multiply"), taken, self.lift(1.0)))
            for k in range(len(path) - 1, len(given) - 1, -1):
                condition = self.numbers[path[k][0]]
                other = follow(dict(path[:k]) | {condition.index: True})
                results = [select(condition, *pair) for pair in zip(other, results, strict=True)]
            return results

        return follow({})

    def _run(self, function: Callable[[], Any], size: int, given: Any) -> tuple[list[Number], Any]:
        """Follow one path. One that leaves the function's domain gives NaN."""
        self._answers = dict(given)
        self._doubt = None
        try:
            results = [self.lift(value) for value in function()]
            self.refusal = self.refusal or self._doubt
        except Exception as error:
            frames = list(traceback.walk_tb(error.__traceback__))[::-1]
            if not (self._answers and _is_out_of_domain(error)):
                reason = blame(frames, "it fails on numbers whose values are not known")
                raise Untraceable(self.refusal or reason) from None
            results = [self.lift(math.nan)] * size
        if self.refusal:
            raise Untraceable(self.refusal)
        if len(results) != size:
            raise ValueError(f"the plant's function returns {len(results)} values; it needs {size}")
        return results, self._answers

    def trace(self, results: list[Number]) -> Trace:
        """Return the instructions that `results` need."""
        needed = {number.index for number in results}
        for number in reversed(self.numbers):
            if number.index in needed and number.key[0] in NAMES:
                name, a, b = number.key
                needed.update(a if name == "dot" else (a, b) if name in OPERATIONS else (a,))
        used = [self.numbers[k] for k in sorted(needed)]
        constants = [number for number in used if number.constant is not None]
        steps = [number for number in used if number.key[0] in NAMES]
        place = {number.index: k for k, number in enumerate(self.arguments + constants + steps)}
        tables: dict[bytes, int] = {}
        code = []
        for name, a, b in (step.key for step in steps):
            if name == "dot":
                a = tables.setdefault(np.array([place[k] for k in a], float).tobytes(), len(tables))
            b = place[b] if name in OPERATIONS else tables.setdefault(b, len(tables))
            code.append((name, a if name == "dot" else place[a], b))
        entries = [tuple(np.frombuffer(table).tolist()) for table in tables]
        if len(place) > MAX_REGISTERS or len(results) > MAX_RESULTS:
            raise Untraceable(f"it has over {MAX_REGISTERS} operations or {MAX_RESULTS} results")
        if sum(map(len, entries)) > MAX_TABLE_ENTRIES:
            raise Untraceable(f"its tables have over {MAX_TABLE_ENTRIES:,} entries")
        outputs = tuple(place[number.index] for number in results)
        return Trace(len(self.arguments), (*map(float, constants),), (*code,), outputs, (*entries,))


@lru_cache(maxsize=4096)
def _is_caught(code: CodeType, offset: int) -> bool:
    """Say whether an error at this instruction would reach an `except` in the same function."""
    bytecode: Any = dis.Bytecode(code)
    names = {step.offset: step.opname for step in bytecode}
    while entry := next((e for e in bytecode.exception_entries if e.start <= offset < e.end), None):
        offset = entry.target
        if names[offset] == "PUSH_EXC_INFO" and names[offset + 2] != "WITH_EXCEPT_START":
            return True
    return False


def _is_out_of_domain(error: Exception) -> bool:
    """Whether `error` is a failed look-up, or from the user's own `raise` or `assert`."""
    if isinstance(error, LookupError):
        return True
    last: Any = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    code = last.tb_frame.f_code
    private = "__traced__" in last.tb_frame.f_builtins
    return private and dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


class Number(NDArrayOperatorsMixin):
    """A float whose value is not known. Its operators go to NumPy, and from there to `library`."""

    shape = ()
    ndim = 0
    size = 1
    dtype = np.dtype(object)

    def __init__(self, recorder: Recorder, index: int, key: tuple[Any, ...]) -> None:
        self.recorder = recorder
        self.index = index
        self.key = key
        self.constant = float.fromhex(key[1]) if key[0] == "constant" else None

    def __bool__(self) -> bool:
        return self.recorder.answer(self) if self.constant is None else self.constant != 0

    def __float__(self) -> float:
        if self.constant is None:
            self.recorder.refuse("it needs the value of a number that varies")
        return self.constant

    def __hash__(self) -> int:
        """Branch on each key that a dict may have. Those of a literal are among its constants."""
        if self.constant is not None:
            return hash(self.constant)
        constants = sys._getframe(1).f_code.co_consts
        keys = (k for each in constants for k in (each if type(each) is tuple else [each]))
        if not self.is_whole:
            float(self)  # which refuses
        return hash(self.recorder.choose(self, self.recorder.keys | {*filter(_is_int, keys)}))

    def __index__(self) -> int:
        """Branch on each small integer, such as a gear that picks its ratio from a list."""
        if self.constant is not None:
            return int(self.constant)
        return self.recorder.choose(self)

    @property
    def is_whole(self) -> bool:
        """Whether it is sure to be a whole number, as are sums and products of such."""
        name, *operands = self.key
        if self.constant is not None:
            return self.constant.is_integer()
        if name in ("add", "subtract", "multiply", "maximum", "remainder", "copysign", "keep"):
            relevant = operands[:1] if name == "copysign" else operands
            return all(self.recorder.numbers[k].is_whole for k in relevant)
        return name in ("floor", "less", "equal", "search")

    def __array_ufunc__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.recorder.dispatch(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        """Serve NumPy's loops over objects, which call methods, and refuse what a float has."""
        if isinstance(getattr(np, name, None), np.ufunc):
            return lambda *others: getattr(np, name)(self, *others)
        if name in ("item", "copy", "squeeze"):
            return lambda: self
        if name == "astype":
            return lambda dtype: np.trunc(self) if np.dtype(dtype).kind == "i" else self
        if not name.startswith("_") and hasattr(np.float64, name):
            self.recorder.refuse(f"it uses .{name} of a number that varies")
        raise AttributeError(name)

    def __deepcopy__(self, memo: Any) -> Number:
        return self

    # As for a float, `a += b` makes a new number.
    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = lambda *_: NotImplemented
    __imod__ = __ifloordiv__ = __iand__ = __ior__ = lambda *_: NotImplemented


def _is_int(value: Any) -> bool:
    return type(value) is int


def apply(name: str, a: Any, b: Any = None) -> Any:
    """Return the result of an instruction, on recorded numbers or plain ones."""
    b = a if b is None else b
    for operand in (a, b):
        if isinstance(operand, Number):
            return operand.recorder.record(name, a, b)
    return np.float64(OPERATIONS[name](np.float64(a), np.float64(b)))


def select(condition: Any, a: Any, b: Any) -> Any:
    """a if condition else b"""
    if a is b:
        return a
    otherwise = apply("equal", condition, 0.0)
    return apply("add", apply("keep", condition, a), apply("keep", otherwise, b))
