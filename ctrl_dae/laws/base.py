"""What a law provides. The blocks, the simulator and the live node rely on nothing else."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .._checks import Array, square
from ..graph import SensorGraph
from ..model import SourceModel

#: Kernels keep matrices of side n + p on the stack, which limits it.
MAX_REGRESSORS = 200


@dataclass(frozen=True)
class Equations:
    """A law worked out for one network.

    A node's state is one row: its estimate ``xhat``, then ``theta = [Â B̂]`` minus the nominal
    model, row by row, then the law's `extras`. All zeros must be a sensible start.
    """

    #: Named tuple of constants, whose methods `prepare` and `update` are the law's kernels.
    kernels: Any
    #: Names and lengths of a node's further states. An ``offset``, the c of the observer, is first.
    extras: dict[str, int] = field(default_factory=dict)
    #: Whether neighbours hear a node's whole row, and not only its estimate.
    shares_model: bool = False
    #: Length of the identifier's state, at nodes that hear the source; it starts with its theta.
    identifier: int = 0
    #: Whether every node reads y, whatever the graph says.
    needs_source: bool = False
    #: Whether `prepare` mixes all nodes into a signal of length n for each.
    central: bool = False
    #: What `prepare` costs, as a number of states that take as long to integrate.
    shared_cost: int = 0
    #: Whether the theta of sample k is complete only in the state of sample k + 1.
    late_parameters: bool = False
    #: Longest integration step under which the law's fastest filter still decays.
    max_step: float = math.inf
    #: For the last extras, each of length n, the factors by which they magnify rounding in y.
    magnification: tuple[float, ...] = ()

    def width(self, n: int, p: int) -> int:
        """Return the length of a node's row."""
        return n + n * (n + p) + sum(self.extras.values())


class Law(ABC):
    """An adaptive law: the rule by which nodes obtain their models of the source."""

    #: The timebases that the law supports.
    timebases: ClassVar[tuple[str, ...]] = ("continuous", "discrete")
    #: Why a node cannot run the law from what it hears; empty if it can.
    why_not_local: ClassVar[str] = ""
    #: Whether stability must hold for per-node, time-varying estimates, not one constant ΔA.
    varying_estimates: ClassVar[bool] = False

    def check(self, graph: SensorGraph, model: SourceModel) -> None:
        """Refuse a graph or model that does not fit the law."""
        if ("discrete" if model.dt else "continuous") not in self.timebases:
            raise ValueError(
                f"law {type(self).__name__} is for {self.timebases[0]} time, but the model has "
                f"dt={model.dt}; change the model's dt, or use CooperativeLaw, which serves both"
            )
        if model.nstates + model.ninputs > MAX_REGRESSORS:
            raise ValueError(
                f"model has {model.nstates + model.ninputs} states and inputs, but at most "
                f"{MAX_REGRESSORS} are supported; reduce it, or split it into decoupled parts"
            )

    def bandwidth(self, model: SourceModel) -> float:
        """Return a rate one decade above the fastest admissible continuous source."""
        speed = np.linalg.norm(model.A, 2) + (model.a_bound if model.a_bound < math.inf else 0)
        return 10 * float(speed or 1)

    def window(self, model: SourceModel) -> float:
        """Return a span of data long enough to identify the source, in samples or in time.

        Least squares with d unknowns a row and exponential memory N adds d / 2N to the variance
        of its predictions, so N = 25 d costs 2%. In continuous time, one time constant of the
        filters counts as a sample.
        """
        samples = 25.0 * (model.nstates + model.ninputs + 1)
        return samples if model.dt else samples / self.bandwidth(model)

    def admissible(self, model: SourceModel, theta: Array) -> Array:
        """Return deviations from nominal, (..., n, n + p), moved to where the law keeps them."""
        return theta

    @abstractmethod
    def equations(self, graph: SensorGraph, model: SourceModel, H: Array) -> Equations:
        """Work the law out for observer matrices `H`, of shape (1 or m, n, n)."""


def assumed_matrix(assumed_A: Any, model: SourceModel) -> Array:
    """Return the matrix that stands for the unknown A0 in the paper's laws."""
    return np.array(square("assumed_A", model.A if assumed_A is None else assumed_A, model.nstates))
