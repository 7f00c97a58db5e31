"""A private copy of a user's function, and of all that it reaches, which sees `library`.

Nothing is patched, so other threads notice nothing, and whatever the function writes to is a copy.
"""

import builtins
import copy
import dis
import inspect
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum, EnumType
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import control as ct
import numpy as np

from .functions import OBJECTS, Interpolator, standing_in
from .library import NumberList, numbers
from .recorder import Number, Recorder
from .tables import INTERPOLATORS

#: Packages whose functions are called as they are.
LIBRARIES = {"numpy", "scipy", "pandas", "numba", "matplotlib", *sys.stdlib_module_names}
#: Modules whose results do not follow from their arguments.
UNREPEATABLE = ("numpy.random", "random", "_random", "secrets", "time")


class _View:
    """An object whose attributes are worked out on demand."""

    def __init__(self, read: Any) -> None:
        self.__read = read

    def __getattr__(self, name: str) -> Any:
        return self.__read(name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__read("__call__")(*arguments, **keywords)


class Isolation:
    """Makes the copies, each once, and tells whether any has been written to."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._copies: dict[int, tuple[Any, Any]] = {}  # with the original, which keeps its id
        self._watched: list[tuple[Any, list[Any]]] = []
        self._builtins = {
            name: self(value) if id(value) in OBJECTS or name in ("min", "max", "round") else value
            for name, value in vars(builtins).items()
        }
        self._builtins["__import__"] = lambda *a, **k: self(builtins.__import__(*a, **k))
        self._builtins["__traced__"] = True

    def __call__(self, value: Any) -> Any:
        """Return the copy of `value`."""
        if id(value) not in self._copies:
            self._note(value, self._copy(value))
        return self._copies[id(value)][1]

    def changed(self) -> bool:
        """Whether a variable, an attribute, a list or a dict holds anything new."""
        return any(
            [*map(id, _contents(holder))] != [*map(id, before)] for holder, before in self._watched
        )

    def arrays(self) -> list[Any]:
        """Return what the arrays hold now. They may serve as work space, so may change."""
        copies = (twin for _, twin in self._copies.values() if isinstance(twin, np.ndarray))
        return [getattr(entry, "key", entry) for array in copies for entry in array.flat]

    def _note(self, value: Any, twin: Any) -> Any:
        self._copies[id(value)] = value, twin
        return twin

    def _watch(self, holder: Any) -> Any:
        self._watched.append((holder, _contents(holder)))
        return holder

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if id(value) in OBJECTS:
            return OBJECTS[id(value)]
        if isinstance(value, ModuleType):
            view = _View(lambda name: self(getattr(value, name)))
            self._watch(vars(view))
            return view
        if isinstance(value, np.ndarray):
            return numbers(value.copy())
        if isinstance(value, Number | Enum | EnumType):
            return value
        if isinstance(value, (*INTERPOLATORS,)):
            return Interpolator(value)
        if isinstance(value, type) and issubclass(value, (*INTERPOLATORS,)):
            return standing_in(value)
        if kind is dict:
            twin = self._note(value, {})
            self._recorder.keys |= {key for key in value if type(key) is int}
            twin.update({key: self(item) for key, item in value.items()})
            return self._watch(twin)
        if kind is list:
            twin = self._note(value, NumberList())
            twin.extend(map(self, value))
            return self._watch(twin)
        if kind is tuple or (isinstance(value, tuple) and hasattr(value, "_fields")):
            return tuple.__new__(self(kind), map(self, value))
        if kind is partial:
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self(value.__func__))
        if kind is property:
            return property(self(value.fget), self(value.fset))
        owner = getattr(value, "__self__", None)
        home = getattr(value, "__module__", None)
        home = home or type(value if owner is None else owner).__module__
        if any(f"{home}.".startswith(f"{name}.") for name in UNREPEATABLE):
            return _View(lambda name: self._recorder.refuse("it uses random numbers or the clock"))
        if kind is MethodType:
            return MethodType(self(value.__func__), self(owner))
        if home.partition(".")[0] in LIBRARIES and kind is not SimpleNamespace:
            if isinstance(value, set | deque | dict):
                return self._watch(copy.copy(value))
            is_function = inspect.isroutine(value) or isinstance(value, np.ufunc)
            return standing_in(value) if is_function and callable(value) else value
        if kind is FunctionType:
            return self._function(value)
        return self._class(value) if isinstance(value, type) else self._instance(value)

    def _function(self, function: Any) -> Any:
        space = function.__globals__
        if id(space) not in self._copies:
            self._note(space, {"__builtins__": self._builtins})
        scope = self._copies[id(space)][1]
        fresh = [cell for cell in function.__closure__ or () if id(cell) not in self._copies]
        for cell in fresh:
            self._note(cell, CellType())
        cells = tuple(map(self, function.__closure__ or ()))
        twin = self._note(function, FunctionType(function.__code__, scope, closure=cells))
        names = [k for k in ("__name__", "__package__", *_names(function.__code__)) if k in space]
        for name in names:
            if name not in scope:
                scope[name] = self(space[name])
        self._watch((scope, names))
        for cell in fresh:
            if cell != CellType():  # it is not empty
                self(cell).cell_contents = self(cell.cell_contents)
                self._watch(self(cell))
        twin.__defaults__ = self(function.__defaults__)
        twin.__kwdefaults__ = self(function.__kwdefaults__)
        twin.__dict__ = self(vars(function))
        return twin

    def _class(self, kind: Any) -> Any:
        """Copy a class as its own subclass, ahead of which come the copies of its bases."""
        bases = [self(base) for base in kind.__bases__ if self(base) is not base]
        if id(kind) in self._copies:  # a base's method names it
            return self(kind)
        twin = self._note(kind, type(kind)(kind.__name__, (*bases, kind), {}))
        for name, member in vars(kind).items():
            if not name.startswith("__") or isinstance(member, FunctionType):
                setattr(twin, name, self(member))
        self._watch(vars(twin))
        return twin

    def _instance(self, value: Any) -> Any:
        twin = self._note(value, copy.copy(value))
        if twin is not value and hasattr(twin, "__dict__"):
            with suppress(TypeError):  # its class is built in, or has slots
                object.__setattr__(twin, "__class__", self(type(value)))
            vars(twin).update({name: self(item) for name, item in vars(value).items()})
            if not isinstance(value, ct.InputOutputSystem):  # which notes each call's params
                self._watch(vars(twin))
        return twin


def _contents(holder: Any) -> list[Any]:
    if isinstance(holder, CellType):
        return [holder.cell_contents]
    if isinstance(holder, tuple):  # a module's variables, and the names that a function uses
        return [holder[0].get(name) for name in holder[1]]
    return list(holder.values() if isinstance(holder, Mapping) else holder)


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global variables that `code` reads or writes."""
    yield from (step.argval for step in dis.get_instructions(code) if "GLOBAL" in step.opname)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
