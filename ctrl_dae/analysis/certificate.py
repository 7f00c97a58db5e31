"""The answer to whether a network is stable, with its evidence."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from .._checks import Array
from ..coupling import components, stability_margin
from ..laws.lyapunov_matrix import MAX_ROWS
from ..network import ObserverNetwork
from . import comparison, lmi, modal, search
from .problem import ROUNDING, Problem, Undecided, Witness

_MARGINS = {
    "comparison": comparison.margin,
    "modal": modal.margin,
    "paper": lmi.paper_margin,
    "lmi": lmi.lmi_margin,
    "acyclic": lambda problem, _: stability_margin(np.linalg.eigvals(problem.H), problem.dt).min(),
}


def witness_margin(problem: Problem, witness: Witness) -> float:
    """Check a witness for some of the nodes of a whole network's `problem`, in plain NumPy."""
    arrays = [value for value in witness.values() if not isinstance(value, str)]
    if not all(np.isfinite(array).all() for array in arrays):
        return -1.0
    return float(_MARGINS[witness["method"]](problem.among(witness["nodes"]), witness))


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """What `certify` found. Print it for a summary.

    Attributes
    ----------
    net : ObserverNetwork
    status : str
        "certified", "refuted" or "inconclusive".
    method : str
        The tests that decided, or the one that was asked for.
    reason : str
        Why, in words.
    margin : float or None
        If certified, the least slack in the witnesses' inequalities, each scaled as the guide to
        certificates describes. For the margin in terms of ``a_bound``, see `robust_radius`.
    witness : tuple of dict
        If certified, the evidence for each group of nodes: its ``method``, the positions of its
        ``nodes``, and that method's arrays.
    delta_A : ndarray or None
        If refuted, a real ΔA within the bound that makes the coupling operator unstable.
    """

    net: ObserverNetwork
    status: Literal["certified", "refuted", "inconclusive"]
    method: str
    reason: str
    margin: float | None = None
    witness: tuple[Witness, ...] = ()
    delta_A: Array | None = None
    _solver: lmi.Solver = field(default_factory=lmi.Solver)

    @property
    def covers(self) -> str:
        """The uncertainty for which the question was asked."""
        a = self.net.model.a_bound
        if self.net.law.varying_estimates:
            return f"per-node, time-varying estimates Âi with ‖Âi − A‖ ≤ {a:g}"
        return f"every constant ΔA with ‖ΔA‖ ≤ {a:g}"

    @cached_property
    def P(self) -> Array | None:
        """A Lyapunov matrix of the coupling operator for every source within the bound.

        Give it to `LyapunovLaw`. Unless the witness holds one, reading this solves the "lmi" test
        for the whole network, or for a large one derives it from the comparison test. It is None
        if the status is not "certified", and None with a warning if neither gives one.
        """
        if self.status != "certified":
            return None
        problem, first = Problem.of(self.net), self.witness[0]
        if len(first["nodes"]) == len(problem.nodes) and not problem.varying:
            if first["method"] == "paper":
                return np.kron(first["P_L"], np.eye(len(problem.A)))
            if first["method"] == "lmi":
                return first["P"]
        problem, P = replace(problem, per_node=False), None
        if np.isfinite(problem.a) and len(problem.nodes) * len(problem.A) <= MAX_ROWS:
            cost = lmi.cost(problem, "lmi")
            P = comparison.lyapunov_matrix(problem) if cost > lmi.QUICK else None
            if P is None and cost <= lmi.LARGEST:
                with suppress(Undecided):
                    witness = lmi.prove_lmi(problem, self._solver)
                    P = witness["P"] if witness_margin(problem, witness) > ROUNDING else None
        if P is None:
            warnings.warn(
                "this certificate has no single P: the network or its a_bound is too large, or it "
                "amplifies errors too much; give LyapunovLaw assumed_A instead",
                stacklevel=3,
            )
        return P

    def verify(self) -> bool:
        """Check the witness or the ΔA again, with no solver; False if there is neither."""
        problem = Problem.of(self.net)
        loops = list(components(problem.adjacency))
        if self.delta_A is not None:
            within = np.linalg.norm(self.delta_A, 2) <= problem.a
            return bool(within) and any(
                search.instability(problem.among(loop), self.delta_A) > 0 for loop in loops
            )
        group = np.full(len(problem.nodes), -1)
        for k, witness in enumerate(self.witness):
            group[witness["nodes"]] = k
        whole = (group >= 0).all() and all(
            (group[loop] == group[loop[0]]).all()
            and self.witness[group[loop[0]]]["method"] != "acyclic"
            for loop in loops
        )
        return bool(whole) and all(witness_margin(problem, w) > 0 for w in self.witness)

    def __repr__(self) -> str:
        lines = [f"{self.status.capitalize()}: {self.reason}", f"  covers  {self.covers}"]
        lines.append(f"  method  {self.method}")
        if self.margin is not None:
            lines.append(f"  margin  {self.margin:.3g}")
        if self.delta_A is not None:
            lines.append("  ΔA      " + np.array2string(self.delta_A, precision=4, prefix=" " * 10))
        return "\n".join(lines)
