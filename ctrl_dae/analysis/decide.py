"""Choose and run the stability tests."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks import listing
from ..coupling import components, on_loops
from ..network import ObserverNetwork
from . import comparison, lmi, modal, search
from .certificate import Certificate, witness_margin
from .problem import ROUNDING, Problem, Undecided, Witness

METHODS = ("auto", "paper", "lmi", "modal", "comparison")
Test = Callable[[Problem], Witness | None]


class Gap(NamedTuple):
    """Nodes that the tests did not certify."""

    part: Problem
    why: str


class Unstable(Exception):
    """Carries a strong component, and a ΔA that destabilises it."""


def certify(
    net: ObserverNetwork,
    method: str = "auto",
    *,
    solver: str = "cvxopt",
    solver_options: dict[str, Any] | None = None,
) -> Certificate:
    """Decide whether the network's errors are stable for every source within the model's bounds.

    For the paper's laws, that is the stability of the coupling operator for every constant ΔA.
    For `CooperativeLaw` it is stability whatever each node's estimate does within the bound.
    For a known source, give the model ``a_bound=0``: "paper" is then Proposition 1 or 2.

    Parameters
    ----------
    net : ObserverNetwork
    method : {"auto", "paper", "lmi", "modal", "comparison"}
        "auto" splits the graph into strongly connected components and tries cheap tests first.
        If a test fails, a destabilising ΔA is searched for.
    solver : str
        The picos solver for "paper" and "lmi".
    solver_options : dict, optional
        Options for `picos.Problem.solve`.

    Raises
    ------
    ValueError
        If "paper" or "lmi" is asked of a network that is too large for it.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> model = dae.SourceModel([[0, 1], [-1, -0.5]], [[0], [1]], a_bound=0.55)
    >>> dae.certify(dae.ObserverNetwork(dae.cyclic_graph(4), model))
    Certified: the errors are stable for every source within the bounds
      covers  per-node, time-varying estimates Âi with ‖Âi − A‖ ≤ 0.55
      method  comparison
      margin  0.381
    """
    problem, settings = Problem.of(net), lmi.Solver(solver, dict(solver_options or {}))
    _check(problem, method)
    try:
        results = list(_prove(problem, method, settings))
    except Unstable as found:
        loop, delta = found.args
        reason = f"a ΔA of norm {np.linalg.norm(delta, 2):.4g} destabilises the loop of "
        return Certificate(net, "refuted", "search", reason + _name(net, loop), delta_A=delta)
    gaps = [result for result in results if isinstance(result, Gap)]
    witnesses = [result for result in results if not isinstance(result, Gap)]
    if gaps:
        reason = f"for {_name(net, gaps[0].part)}, {gaps[0].why}; no destabilising ΔA was found"
        return Certificate(net, "inconclusive", method, reason)
    tested = [witness for witness in witnesses if witness["method"] != "acyclic"] or witnesses
    return Certificate(
        net,
        "certified",
        ", ".join(sorted({witness["method"] for witness in tested})),
        "the errors are stable for every source within the bounds",
        min(witness["margin"] for witness in tested),
        tuple(witnesses),
        _solver=settings,
    )


def robust_radius(
    net: ObserverNetwork,
    method: str = "auto",
    *,
    solver: str = "cvxopt",
    solver_options: dict[str, Any] | None = None,
) -> float:
    """Return the largest ``a_bound`` that `certify` certifies, to four digits, from below.

    The model's own bound plays no part. The result is infinite if every bound is certified, and
    0 if no positive one is. The arguments are those of `certify`.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> model = dae.SourceModel([[0, 1], [-1, -0.5]], [[0], [1]])
    >>> net = dae.ObserverNetwork(dae.cyclic_graph(4), model, dae.LyapunovLaw(), [[-2, 0], [0, -2]])
    >>> round(dae.robust_radius(net, "modal"), 3)
    1.533
    """
    problem, settings = Problem.of(net), lmi.Solver(solver, dict(solver_options or {}))
    scale = float(np.linalg.norm(problem.A, 2) + np.abs(problem.H).max()) or 1.0
    _check(replace(problem, a=scale), method)

    def holds(a: float) -> bool:
        try:
            results = _prove(replace(problem, a=a), method, settings)
            return not any(isinstance(result, Gap) for result in results)
        except Unstable:
            return False

    low, high = 1e-9 * scale, scale
    if not holds(low):
        return 0.0
    if not (
        problem.adjacency.nnz if method in ("paper", "lmi") else on_loops(problem.adjacency).any()
    ):
        return math.inf
    while high < 1e12 * scale and holds(high):
        low, high = high, 4 * high
    while high - low > 1e-4 * low:
        middle = (low + high) / 2 if high < 16 * low else high / 4
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _name(net: ObserverNetwork, part: Problem) -> str:
    return "nodes " + listing([net.graph.nodes[i] for i in part.nodes])


def _check(problem: Problem, method: str) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    if method in ("paper", "lmi") and lmi.cost(problem, method) > lmi.LARGEST:
        raise ValueError(
            f"method={method!r} is too large to solve for {len(problem.nodes):,} nodes of "
            f"{len(problem.A)} states; use method='auto', or 'comparison' or 'modal', which scale"
        )


def _prove(problem: Problem, method: str, solver: lmi.Solver) -> Iterator[Witness | Gap]:
    """Yield checked witnesses and gaps that together cover all nodes, or raise `Unstable`."""
    why = ""
    if problem.varying and method in ("paper", "modal"):
        why = f"{method!r} covers only one constant ΔA, but this law's estimates vary by node and "
        why += "in time: use 'auto', 'comparison' or 'lmi'"
    elif math.isinf(problem.a):
        free = not on_loops(problem.adjacency).any() and method not in ("paper", "lmi")
        if not free or (problem.varying and problem.adjacency.nnz):
            why = "the model's a_bound is infinite: give a finite one"
    if why:
        _refute(problem)
        yield Gap(problem, why)
    elif method in ("paper", "lmi"):
        test = lmi.prove_paper if method == "paper" else lmi.prove_lmi
        yield _attempt(problem, problem, [partial(test, solver=solver), _refute])
    else:
        yield from _prove_by_component(problem, method, solver)


def _prove_by_component(
    problem: Problem, method: str, solver: lmi.Solver
) -> Iterator[Witness | Gap]:
    left = on_loops(problem.adjacency)
    if not left.all():
        yield _checked(problem, {"method": "acyclic", "nodes": problem.nodes[~left]})
    if left.any() and method != "modal":
        for witness in comparison.prove(problem.among(np.flatnonzero(left))):
            yield _checked(problem, witness)
            left[witness["nodes"]] = False
    if left.any():
        tests: list[Test] = [_refute] if method == "comparison" else [modal.prove, _refute]
        if method == "auto":
            tests.append(partial(_quick_lmi, solver=solver))
        known = [] if method == "modal" else ["the per-hop gains exceed one around a loop"]
        rest = problem.among(np.flatnonzero(left))
        for loop in components(rest.adjacency):
            yield _attempt(problem, rest.among(loop), tests, *known)


def _attempt(whole: Problem, part: Problem, tests: list[Test], *reasons: str) -> Witness | Gap:
    """Return the first witness that one of the `tests` finds and that passes its check."""
    for test in tests:
        try:
            if (witness := test(part)) is not None:
                return _checked(whole, witness)
        except Undecided as why:
            reasons += (str(why),)
    return Gap(part, "; ".join(reasons))


def _checked(problem: Problem, witness: Witness) -> Witness:
    margin = witness_margin(problem, witness)
    if not margin > (0 if witness["method"] == "acyclic" else ROUNDING):
        raise Undecided(f"no solution of the {witness['method']!r} inequalities passed the check")
    return witness | {"margin": margin}


def _refute(problem: Problem) -> None:
    for loop in map(problem.among, components(problem.adjacency)):
        if (delta := search.destabilise(loop)) is not None:
            raise Unstable(loop, delta)


def _quick_lmi(problem: Problem, solver: lmi.Solver) -> Witness:
    if lmi.cost(problem, "lmi") > lmi.QUICK:
        raise Undecided("the loop is too large for a quick LMI")
    return lmi.prove_lmi(problem, solver)
