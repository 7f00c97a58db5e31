"""Declare a vector as named fields with shapes, and view it by those names.

A declaration is a named tuple whose defaults come from `field`:

    class Message(NamedTuple):
        xhat: Array = field("n", start="estimates")
        theta: Array = field("n", "q")

The dimensions' names are those of a `size`, a named tuple of integers such as (n=2, q=3). A
dimension may also be another declaration, and is then its length.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array

Fields = TypeVar("Fields")


@dataclass(frozen=True)
class Field:
    """One field of a declaration; see `field`."""

    shape: tuple[str | int | type, ...]
    start: str | None = None
    within: tuple[float, float] = (-math.inf, math.inf)
    derivative: int = 0
    late: bool = False


def field(*shape: str | int | type, **properties: Any) -> Any:
    """Declare an array of floats; with no `shape`, one number, as an array of length 1.

    start : "estimates", "parameters" or "sample"
        What the field holds at first: the initial estimate, the initial [Â B̂] minus the nominal
        model, or the number of the first sample. Any other field starts at zero.
    within : (low, high)
        The range of its entries. A live node rejects a message, or a file, that leaves it.
    derivative : int
        In continuous time, how often it differentiates the signals, which magnifies their rounding.
    late : bool
        For a private field, whether its value for a sample is complete only after that step.
    """
    return Field(shape or (1,), **properties)


def after(first: type) -> Callable[[type[Fields]], type[Fields]]:
    """Mark a declaration whose fields follow those of `first`, in the same vector."""

    def mark(declaration: type[Fields]) -> type[Fields]:
        declaration._after = first  # type: ignore[attr-defined]
        return declaration

    return mark


def declared(declaration: Any) -> dict[str, Field]:
    """Return the fields of a declaration in order, starting with those that it comes after."""
    if declaration is None:
        return {}
    return declared(getattr(declaration, "_after", None)) | declaration._field_defaults


def _side(dimension: str | int | type, size: Any) -> int:
    if isinstance(dimension, type):
        return length(dimension, size)
    return getattr(size, dimension) if isinstance(dimension, str) else dimension


class Layout:
    """Where the fields of a declaration, and of those before it, lie in a vector."""

    def __init__(self, declaration: type | None, size: Any) -> None:
        self.fields = declared(declaration)
        self.length = 0
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.slices: dict[str, slice] = {}
        for name, spec in self.fields.items():
            shape = tuple(_side(k, size) for k in spec.shape)
            self.shapes[name] = shape
            self.slices[name] = slice(self.length, self.length + math.prod(shape))
            self.length += math.prod(shape)

    def unpack(self, vectors: Array, names: Iterable[str] | None = None) -> dict[str, Array]:
        """View the last axis of `vectors` as all fields, or as `names` if it holds only those."""
        if names is None and vectors.ndim == 1:  # quickly, as a live node does it for each message
            places = zip(self.slices.items(), self.shapes.values(), strict=True)
            return {k: vectors[at].reshape(to) if to[1:] else vectors[at] for (k, at), to in places}
        fields = {}
        start = 0
        for name in self.fields if names is None else names:
            shape = self.shapes[name]
            stop = start + math.prod(shape)
            fields[name] = vectors[..., start:stop].reshape(vectors.shape[:-1] + shape)
            start = stop
        return fields

    def indices(self, names: Iterable[str]) -> NDArray[Any]:
        """Return the positions of the entries of the fields `names`."""
        ranges = [np.arange(self.slices[name].start, self.slices[name].stop) for name in names]
        return np.concatenate(ranges) if ranges else np.arange(0)

    def count(self, names: Iterable[str]) -> int:
        """Return the number of entries of the fields `names`."""
        return sum(math.prod(self.shapes[name]) for name in names)

    def per_entry(self, attribute: str) -> NDArray[Any]:
        """Return an attribute of `Field` for each entry of the vector."""
        values = [getattr(spec, attribute) for spec in self.fields.values()]
        return np.repeat(values, [math.prod(shape) for shape in self.shapes.values()], axis=0)

    @cached_property
    def late(self) -> NDArray[np.bool_]:
        """Marks the entries of the `late` fields."""
        return self.per_entry("late")

    def labels(self, prefix: str = "") -> list[str]:
        """Name every entry, as python-control does."""
        shapes = self.shapes.items()
        return [f"{prefix}{name}[{k}]" for name, shape in shapes for k in range(math.prod(shape))]

    def begin(self, vectors: Array, values: Mapping[str, Any], offset: int = 0) -> None:
        """Fill the fields that declare a `start` with that one of `values`.

        The last axis of `vectors` holds some consecutive fields, from the entry `offset` on.
        """
        for name, spec in self.fields.items():
            first = self.slices[name].start - offset
            if spec.start is not None and 0 <= first < vectors.shape[-1]:
                entries = vectors[..., first : self.slices[name].stop - offset]
                entries.reshape(vectors.shape[:-1] + self.shapes[name])[...] = values[spec.start]


def view(declaration: type[Fields], vector: Array, size: Any) -> Fields:
    """View `vector` as the fields of `declaration`."""
    _, cut, matrices = _places(declaration, size)  # type: ignore[arg-type]
    fields = list(cut(vector))[1:]
    for k, shape in matrices:
        fields[k] = fields[k].reshape(shape)
    return tuple.__new__(declaration, fields)  # type: ignore[type-var]


def length(declaration: type, size: Any) -> int:
    """Return the length of a vector that ends with the fields of `declaration`."""
    return _places(declaration, size)[0]


@lru_cache(maxsize=256)
def _places(declaration: Any, size: Any) -> tuple[int, Any, list[tuple[int, tuple[int, ...]]]]:
    """Return the length, a function that cuts out nothing and then each field, and the matrices.

    Uncompiled kernels take many views, so all that can be is done here, once.
    """
    layout = Layout(declaration, size)
    names = declaration._fields
    cut = itemgetter(slice(0), *(layout.slices[name] for name in names))
    shapes = enumerate(layout.shapes[name] for name in names)
    return layout.length, cut, [(k, shape) for k, shape in shapes if len(shape) > 1]
