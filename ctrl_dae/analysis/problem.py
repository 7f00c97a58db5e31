"""The question that every stability test answers, for a network or for some of its nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from .._checks import Array, instance, require_memory, square
from ..coupling import coupling_matrix
from ..network import ObserverNetwork

#: A test's evidence: its ``method``, the positions of its ``nodes``, and its arrays.
Witness = dict[str, Any]
#: A margin no larger than this could be rounding.
ROUNDING = 1e-11


class Undecided(Exception):
    """A sufficient test did not succeed; the message says why."""


@dataclass(frozen=True)
class Problem:
    """Are the errors of these nodes stable for every ΔA of norm at most `a`?"""

    nodes: NDArray[Any]  # positions in the graph
    adjacency: sparse.csr_array  # among them
    H: Array  # (1 or m, n, n)
    A: Array
    a: float
    dt: float
    per_node: bool  # whether the law lets ΔA differ between nodes and over time

    @classmethod
    def of(cls, net: ObserverNetwork) -> Problem:
        """Pose the question for a whole network."""
        instance("net", net, ObserverNetwork)
        graph, model = net.graph, net.model
        fields = (graph.adjacency, net._observers, model.A, model.a_bound, model.dt)
        return cls(np.arange(len(graph.nodes)), *fields, net.law.varying_estimates)

    @property
    def varying(self) -> bool:
        """Whether a test of one constant ΔA falls short."""
        return self.per_node and self.a > 0

    def among(self, members: NDArray[Any]) -> Problem:
        """Pose it for some of the nodes, given by their place in `nodes`."""
        H = self.H[members] if len(self.H) > 1 else self.H
        adjacency = self.adjacency[members][:, members]
        H = H[:1] if not np.ptp(H, axis=0).any() else H
        return replace(self, nodes=self.nodes[members], adjacency=adjacency, H=H)

    def operator(self, A: Array | None = None, *, tracking: bool = False) -> Array:
        """Return the dense C(A), or the similar matrix that drives the `tracking` errors."""
        H, A = np.broadcast_to(self.H, (len(self.nodes), *self.A.shape)), self.A if A is None else A
        if tracking:  # diag(Hi) (L ⊗ I) + Am ⊗ A
            return coupling_matrix(self.adjacency.T, H.swapaxes(1, 2), A.T).T.toarray()
        return coupling_matrix(self.adjacency, H, A).toarray()


def coupling_operator(net: ObserverNetwork, A: ArrayLike | None = None) -> Array:
    """Return the paper's coupling operator ``(L ⊗ I) diag(Hi) + Am ⊗ A``, shape (m n, m n).

    `A` is the source's state matrix, by default the nominal one. On a long path its computed
    eigenvalues are meaningless; `certify` avoids them.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(1.0), observer_matrix=-2)
    >>> dae.coupling_operator(net)
    array([[-2.,  0.],
           [ 3., -2.]])
    """
    problem = Problem.of(net)
    rows = len(problem.nodes) * len(problem.A)
    remedy = "certify(net) works without it"
    require_memory(f"a dense coupling operator of {rows:,} rows", 8 * rows**2, remedy)
    return problem.operator(None if A is None else square("A", A, len(problem.A)))


def dissipation_margin(
    M: NDArray[Any], Z: Array, P: NDArray[Any], D: Array, a: float, dt: float
) -> float:
    """Check that x* P x decreases along ``x⁺ = M x + Δ Z x`` for all ‖Δ‖ ≤ a that commute with D.

    This is the S-procedure. Return its relative margin, which is positive if it holds.
    """
    Mh, root = M.conj().T, np.sqrt(a)
    if dt:
        block = np.block([[Mh @ P @ M - P, root * Mh @ P], [root * P @ M, a * P - D]])
        block[: len(M), : len(M)] += a * Z.T @ D @ Z
    else:  # in the time unit that makes M and a at most 1
        unit = max(float(np.linalg.norm(M, 2)), a, 1e-300)
        top, side = (Mh @ P + P @ M + a * Z.T @ D @ Z) / unit, root / np.sqrt(unit) * P
        block = np.block([[top, side], [side, -D]])
    scale = max(np.linalg.norm(P, 2), np.linalg.norm(D, 2))
    least = min(np.linalg.eigvalsh(part)[0] for part in (-block, P, D))
    return float(least / scale)
