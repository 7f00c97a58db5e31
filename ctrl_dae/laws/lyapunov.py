"""The paper's continuous law, with the diagonal blocks of its update.

ei  = xi − zi
r   = (L ⊗ I)ᵀ P e,      C(A)ᵀ P + P C(A) = −I
Θi' = −Γ ri ηiᵀ
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, frozen, positive, real_array, shaped, square
from .._jit import matrix, scratch
from ..graph import SensorGraph
from ..model import SourceModel
from .base import Equations, Law, assumed_matrix
from .lyapunov_matrix import Band, band, multiply, solve_coupling
from .observer import Nodes, average, observe, sizes, stack


@dataclass(frozen=True, eq=False)
class LyapunovLaw(Law):
    """The paper's continuous-time law. It mixes the errors of all nodes, so it is not local.

    Parameters
    ----------
    gain : float or array_like, shape (n, n)
        The gain Γ: a positive number or a positive definite matrix.
    assumed_A : array_like, shape (n, n), optional
        Stands for the unknown state matrix when solving for P: the nominal one by default, and
        the true one to reproduce the paper.
    P : array_like or sparse matrix, shape (m n, m n), optional
        A Lyapunov matrix of the coupling operator, to use instead. That of a `Certificate` holds
        for every source within the model's bounds.
    input_gain : float or array_like, optional
        The gain for B̂, if it differs from `gain`.

    Examples
    --------
    >>> LyapunovLaw(gain=5)
    LyapunovLaw(gain=5.0, assumed_A=None, P=None, input_gain=None)
    """

    gain: Any = 10
    assumed_A: ArrayLike | None = None
    P: Any = None
    input_gain: Any = None

    timebases = ("continuous",)
    why_not_local = "its update mixes the errors of all nodes, through the matrix P"

    def __post_init__(self) -> None:
        vars(self).update(gain=_gain("gain", self.gain))
        if self.input_gain is not None:
            vars(self).update(input_gain=_gain("input_gain", self.input_gain))
        if self.assumed_A is not None:
            vars(self).update(assumed_A=square("assumed_A", self.assumed_A))
        if self.P is not None:
            if self.assumed_A is not None:
                raise ValueError("assumed_A only serves to solve for P; give one of the two")
            P = self.P.toarray() if hasattr(self.P, "toarray") else self.P
            vars(self).update(P=_positive_definite("P", square("P", P)))

    def check(self, graph: SensorGraph, model: SourceModel) -> None:
        super().check(graph, model)
        assumed_matrix(self.assumed_A, model)
        m, n = len(graph.nodes), model.nstates
        self._gains(n)
        if self.P is not None:
            shaped("P", self.P, (m * n, m * n), meaning="a row for each state of each node")

    def equations(self, graph: SensorGraph, model: SourceModel, H: Array) -> Equations:
        P = self.P
        if P is None:
            P = solve_coupling(graph, H, assumed_matrix(self.assumed_A, model))
        state_gain, input_gain = self._gains(model.nstates)
        kernels = LyapunovKernels(state_gain, input_gain, band(P))
        return Equations(kernels, central=True, shared_cost=len(kernels.P.values) // 5)

    def _gains(self, n: int) -> list[Array]:
        """Return the gains for Â and B̂ as matrices."""
        names = ("gain", "gain" if self.input_gain is None else "input_gain")
        gains = [getattr(self, name) for name in names]
        return [
            np.array(square(name, gain, n)) if np.ndim(gain) else gain * np.eye(n)
            for name, gain in zip(names, gains, strict=True)
        ]


class LyapunovKernels(NamedTuple):
    state_gain: Array
    input_gain: Array
    P: Band

    def prepare(
        self, nodes: Nodes, g: int, X: Array, Z: Array, u: Array, y: Array, step: int, new: Array
    ) -> None:
        """Leave each node's ri in its row of `nodes.signals`."""
        m, n, r = len(nodes.slot), len(nodes.states), nodes.signals
        z, e, Pe = scratch(n), nodes.work[0], nodes.work[1]
        for i in range(m):
            average(nodes, i, X, y, True, step, z)
            for k in range(n):
                e[i * n + k] = X[i, k] - z[k]
        multiply(self.P, m * n, e, Pe)
        for i in range(m):
            for k in range(n):
                r[i, k] = Pe[i * n + k]
        for i in range(m):
            for link in range(nodes.first[i], nodes.first[i + 1]):
                for k in range(n):
                    r[nodes.sender[link], k] -= nodes.weight[link] * Pe[i * n + k]

    def update(
        self, nodes: Nodes, i: int, X: Array, u: Array, y: Array, step: int, new: Array
    ) -> None:
        n, q = sizes(nodes)
        z, eta = scratch(n), scratch(q)
        average(nodes, i, X, y, True, step, z)
        stack(nodes, z, u, eta)
        observe(nodes, i, X[i], matrix(X[i], n, n, q), eta, new)

        r, change = nodes.signals[i], matrix(new, n, n, q)
        for row in range(n):
            for_state = for_input = 0.0
            for k in range(n):
                for_state += self.state_gain[row, k] * r[k]
                for_input += self.input_gain[row, k] * r[k]
            for k in range(q):
                change[row, k] = -(for_state if k < n else for_input) * eta[k]


def _gain(name: str, value: Any) -> float | Array:
    gain = real_array(name, value)
    if gain.ndim == 0:
        return positive(name, float(gain))
    if gain.ndim != 2 or gain.shape[0] != gain.shape[1]:
        raise ValueError(
            f"{name} has shape {gain.shape} but must be a number or an (n, n) matrix; "
            "for different gains on Â and B̂, give gain= and input_gain="
        )
    return _positive_definite(name, gain)


def _positive_definite(name: str, value: Array) -> Array:
    symmetric = np.abs(value - value.T).max() <= 1e-9 * np.abs(value).max()
    if not symmetric or np.linalg.eigvalsh(value).min() <= 0:
        raise ValueError(f"{name} must be symmetric and positive definite; check its eigenvalues")
    return frozen((value + value.T) / 2)
