"""A function as a list of instructions, with no jumps.

Registers are numbered: first the arguments, then the constants, then one for each instruction,
which reads only earlier ones. Both sides of a branch are worked out, and `keep` picks one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array
from .operations import OPERATIONS, TABLE_OPERATIONS

#: The most registers and results. The interpreter then fits in the stack that any thread has.
MAX_REGISTERS = 4096
MAX_RESULTS = 512
#: The most entries of all a trace's tables together, which a node's file holds as text.
MAX_TABLE_ENTRIES = 1_000_000


@dataclass(frozen=True)
class Trace:
    """A function from a vector to a vector. It is checked here, as kernels check no index."""

    arguments: int
    constants: tuple[float, ...]
    code: tuple[tuple[str, int, int], ...]  # an operation's name, and its operands' registers
    results: tuple[int, ...]
    tables: tuple[tuple[float, ...], ...] = ()

    def __post_init__(self) -> None:
        if not _below(MAX_REGISTERS, self.arguments) or self.size > MAX_REGISTERS:
            raise ValueError(f"a trace must have between 0 and {MAX_REGISTERS} registers")
        for register, step in enumerate(self.code, self.first):
            if not self._is_valid(register, *step):
                raise ValueError(f"a trace has an invalid instruction for register {register}")
        if len(self.results) > MAX_RESULTS or not _below(self.size, *self.results):
            raise ValueError(f"a trace must have at most {MAX_RESULTS} results, each a register")

    def _is_valid(self, register: int, name: Any, a: Any, b: Any) -> bool:
        if name == "dot":
            paired = _below(len(self.tables), a, b) and len(self.tables[a]) == len(self.tables[b])
            return paired and all(0 <= k < register and k % 1 == 0 for k in self.tables[a])
        if name in ("lookup", "search"):
            return _below(register, a) and _below(len(self.tables), b)
        return isinstance(name, str) and name in OPERATIONS and _below(register, a, b)

    def operands(self, register: int) -> Sequence[int]:
        """Return the registers that the instruction for `register` reads."""
        name, a, b = self.code[register - self.first]
        if name == "dot":
            return [int(k) for k in self.tables[a]]
        return (a,) if name in TABLE_OPERATIONS else (a, b)

    @cached_property
    def _arrays(self) -> list[Array]:
        return [np.array(table) for table in self.tables]

    @property
    def first(self) -> int:
        """The register of the first instruction."""
        return self.arguments + len(self.constants)

    @property
    def size(self) -> int:
        """The number of registers."""
        return self.first + len(self.code)

    def registers(self, points: Array) -> Array:
        """Return every register at a point, or at each column of `points`, by NumPy."""
        values = np.empty((self.size, *np.shape(points)[1:]))
        values[: self.arguments] = points
        values[self.arguments : self.first].T[...] = self.constants
        with np.errstate(all="ignore"):
            for register, (name, a, b) in enumerate(self.code, self.first):
                if name in OPERATIONS:
                    values[register] = OPERATIONS[name](values[a], values[b])
                else:
                    read = values[self.operands(register) if name == "dot" else a]
                    values[register] = TABLE_OPERATIONS[name](read, self._arrays[b])
        return values

    def __call__(self, points: Array) -> Array:
        """Return the results at a point, or at each column of `points`."""
        return self.registers(points)[list(self.results)]

    def needs(self, registers: Iterable[int]) -> set[int]:
        """Return `registers`, and all that they are worked out from."""
        needed = set(registers)
        first = self.first
        for register in range(self.size - 1, first - 1, -1):
            if register in needed:
                needed.update(self.operands(register))
        return needed

    def to_json(self) -> dict[str, Any]:
        """Return the trace as the values of strict JSON, which has no infinity or NaN."""
        return {
            "arguments": self.arguments,
            "constants": _strict(self.constants),
            "code": [list(instruction) for instruction in self.code],
            "results": list(self.results),
        } | ({"tables": [*map(_strict, self.tables)]} if self.tables else {})

    @classmethod
    def from_json(cls, data: Any) -> Trace:
        """Read what `to_json` gave. Anything else raises ValueError."""
        names = [each.name for each in fields(cls)][:-1]
        if not isinstance(data, dict) or set(data) - {"tables"} != set(names):
            raise ValueError(f"a trace must have exactly the entries {names}, and perhaps tables")
        arguments, constants, code, results = (data[name] for name in names)
        for part in (constants, code, results):
            if not isinstance(part, list) or len(part) > MAX_REGISTERS:
                raise ValueError(f"a trace must hold lists of at most {MAX_REGISTERS} entries")
        if not all(isinstance(row, list) and len(row) == 3 for row in code):
            raise ValueError("a trace's instructions must each be a name and two registers")
        tables = data.get("tables", [])
        if not (isinstance(tables, list) and all(isinstance(table, list) for table in tables)):
            raise ValueError("a trace's tables must be lists of numbers")
        constants, *tables = (tuple(map(_number, each)) for each in (constants, *tables))
        return cls(arguments, constants, (*map(tuple, code),), tuple(results), tuple(tables))


def _strict(numbers: Iterable[float]) -> list[Any]:
    return [number if math.isfinite(number) else str(number) for number in numbers]


def _below(limit: int, *indices: Any) -> bool:
    return all(type(index) is int and 0 <= index < limit for index in indices)


def _number(value: Any) -> float:
    whole = type(value) is int and abs(value) <= 2**53  # other writers of JSON drop the ".0"
    if not (whole or type(value) is float or value in ("inf", "-inf", "nan")):
        raise ValueError("a trace's constants must be numbers")
    return float(value)
