"""What a law hands to the engine: its kernels, and the fields that they work on.

A law's kernels are the methods of a named tuple of its constants. Vectors arrive flat, and `view`
names their fields; `new` receives next values or derivatives, and must be written in full. But in
discrete time, private fields are in neither `row` nor `new`: they change in place, in `kept(node)`.

    update(node, row, u, new)                   advances one node's row
    identify(node, row, u, new, signal)         advances an identifier, if the law declares one
    couple(node, work)                          fills `node.signals`, if the law has a `Coupling`
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from .kernels import Layout, Pace, standard


class Coupling(NamedTuple):
    """A stage that mixes all nodes at once, which no real network could run."""

    signal: type  # the fields that it leaves for each node
    work: int  # the length of the vector that it may use as it likes
    cost: int  # as a number of states that take as long to integrate


@dataclass(frozen=True)
class Equations:
    """A law worked out for one network. All zeros must be a sensible start for its fields."""

    #: Named tuple of constants, whose methods are the law's kernels.
    kernels: Any
    #: Named tuple of the integers that the fields' shapes name, `n` among them.
    size: Any
    #: The fields that neighbours hear. The first is ``xhat``, the estimate for the coming sample.
    message: type
    #: The fields that a node keeps to itself, declared `after` the message.
    private: type | None = None
    #: Fields that depend on a sensor's readings alone, so nodes that read alike can share them.
    #: Their kernel leaves the message that the source would send if it were a node.
    identifier: type | None = None
    coupling: Coupling | None = None
    #: How many samples late a message may be. Above zero, it needs a field ``sample``.
    max_age: int = 0
    #: In continuous time, the bandwidth of the law's own filters; zero if it has none.
    rate: float = 0.0
    #: The fields that an identifier leaves for its nodes, if more than a message, `after` that.
    told: type | None = None
    #: Numbers of scratch that the kernels take beyond what `batch.SCRATCH` allows.
    scratch: int = 0
    #: False if `kernels` hold Python code, such as a model that could not be traced.
    compilable: bool = True

    @cached_property
    def constants(self) -> Any:
        """`kernels`, with its arrays in the one form that is compiled for."""
        return standard(self.kernels)

    @cached_property
    def pace(self) -> Pace:
        """How many steps of a node the simulator takes in one call, which later runs start from."""
        return Pace()

    @cached_property
    def parts(self) -> tuple[Any, ...]:
        """The names of the named tuples within `kernels`, whose types choose methods too."""
        return _parts(self.kernels)

    @cached_property
    def sent(self) -> Layout:
        """The layout of a message, which starts a node's row."""
        return Layout(self.message, self.size)

    @cached_property
    def row(self) -> Layout:
        """The layout of a node's row: its message, then its private fields."""
        return Layout(self.private or self.message, self.size)

    @cached_property
    def identifier_row(self) -> Layout:
        """The layout of an identifier's row."""
        return Layout(self.identifier, self.size)

    @cached_property
    def signal(self) -> Layout:
        """The layout of what the shared stage leaves for a node."""
        told = self.identifier and (self.told or self.message)
        return Layout(self.coupling.signal if self.coupling else told, self.size)

    @cached_property
    def largest_field(self) -> int:
        """The most entries that any field has."""
        layouts = (self.row, self.identifier_row, self.signal)
        return max(math.prod(shape) for layout in layouts for shape in layout.shapes.values())


def _parts(constants: Any) -> tuple[Any, ...]:
    inner = [part for part in constants if hasattr(part, "_fields")]
    return tuple((type(part).__name__, *_parts(part)) for part in inner)
