"""The paper's discrete law.

    εi  = Θi ηi − A (zi − y) − y⁺
    Θi⁺ = Θi − γ εi ηiᵀ / max(φ, ‖ηi‖²)

This ε equals the paper's ``(L⁻¹ ⊗ I)(e⁺ − C(A) e)`` and needs no global solve. It needs y⁺, so a
node keeps ηi and the rest of εi, and finishes the update when the next sample arrives.
"""

import numbers
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from .._checks import Array, positive, square
from .._jit import matrix, scratch
from ..graph import SensorGraph
from ..model import SourceModel
from .base import Equations, Law, assumed_matrix
from .observer import Nodes, average, observe, predict, sizes, stack


@dataclass(frozen=True, eq=False)
class NormalizedGradientLaw(Law):
    """The paper's discrete-time law. Every node needs the source's state, so it is not local.

    Parameters
    ----------
    gain : float
        The step size γ, between 0 and 2.
    floor : float
        The least normalisation φ.
    assumed_A : array_like, shape (n, n), optional
        Stands for the unknown state matrix: the nominal one by default, and the true one to
        reproduce the paper.

    Examples
    --------
    >>> NormalizedGradientLaw(gain=1.0)
    NormalizedGradientLaw(gain=1.0, floor=0.01, assumed_A=None)
    """

    gain: float = 1.3
    floor: float = 0.01
    assumed_A: ArrayLike | None = None

    timebases = ("discrete",)
    why_not_local = "every node needs the source's reading, and the unknown state matrix"

    def __post_init__(self) -> None:
        if isinstance(self.gain, numbers.Real) and not 0 < self.gain < 2:
            raise ValueError(f"gain must lie in (0, 2), or the parameters diverge; not {self.gain}")
        vars(self).update(gain=positive("gain", self.gain), floor=positive("floor", self.floor))
        if self.assumed_A is not None:
            vars(self).update(assumed_A=square("assumed_A", self.assumed_A))

    def check(self, graph: SensorGraph, model: SourceModel) -> None:
        super().check(graph, model)
        assumed_matrix(self.assumed_A, model)

    def equations(self, graph: SensorGraph, model: SourceModel, H: Array) -> Equations:
        return Equations(
            GradientKernels(self.gain, self.floor, assumed_matrix(self.assumed_A, model)),
            extras={"eta": model.nstates + model.ninputs, "expected": model.nstates},
            needs_source=True,
            late_parameters=True,
        )


class GradientKernels(NamedTuple):
    gain: float
    floor: float
    A: Array

    def prepare(
        self, nodes: Nodes, g: int, X: Array, Z: Array, u: Array, y: Array, step: int, new: Array
    ) -> None:
        """Nodes share nothing."""

    def update(
        self, nodes: Nodes, i: int, X: Array, u: Array, y: Array, step: int, new: Array
    ) -> None:
        n, q = sizes(nodes)
        row, eta_at, expected_at = X[i], n + n * q, n + n * q + q
        before, theta = matrix(row, n, n, q), matrix(new, n, n, q)

        # Finish the last sample's update, now that its y⁺ is here.
        norm = 0.0
        for k in range(q):
            norm += row[eta_at + k] ** 2
        rate = self.gain / max(self.floor, norm)
        for r in range(n):
            epsilon = row[expected_at + r] - y[r]
            for k in range(q):
                theta[r, k] = before[r, k] - rate * epsilon * row[eta_at + k]

        z, eta = scratch(n), scratch(q)
        average(nodes, i, X, y, True, step, z)
        stack(nodes, z, u, eta)
        observe(nodes, i, row, theta, eta, new)

        # Keep ηi and Θi ηi − A (zi − y) for the next sample.
        for k in range(q):
            new[eta_at + k] = eta[k]
        for r in range(n):
            expected = predict(nodes, theta, eta, r)
            for k in range(n):
                expected -= self.A[r, k] * (z[k] - y[k])
            new[expected_at + r] = expected
