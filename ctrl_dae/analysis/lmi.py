"""The tests that are linear matrix inequalities: building them, solving them, checking them.

picos takes ``<<`` as non-strict, so P = 0 would solve any of them. Each is therefore normalised,
its margin is maximised, and only the plain eigenvalues of the result count.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import Array
from .problem import Problem, Undecided, Witness, dissipation_margin

#: Limits on (unknowns × rows)², which a solver's time follows: some seconds, and about a minute.
QUICK, LARGEST = 5e9, 1e11


@dataclass(frozen=True)
class Solver:
    """A solver known to picos, with options for `picos.Problem.solve`."""

    name: str = "cvxopt"
    options: dict[str, Any] = field(default_factory=dict)


def cost(problem: Problem, method: str, *, kronecker: bool = True) -> float:
    """Return (unknowns × rows)² for a test."""
    m, n = len(problem.nodes), len(problem.A)
    unknowns = (m if kronecker else m * n) ** 2 / 2
    if method == "lmi" or problem.dt:
        return ((unknowns + (m if problem.varying else m**2 / 2)) * 2 * m * n) ** 2
    return (unknowns * m * (n + 1)) ** 2


def prove_paper(problem: Problem, solver: Solver) -> Witness:
    """Solve Corollary 1 or 2, which for a = 0 are Propositions 1 and 2."""
    import picos

    m, (C, a, unit) = len(problem.nodes), _scaled(problem, problem.operator())
    eye, Am = picos.I(len(problem.A)), picos.Constant(problem.adjacency.toarray())
    P_L, tau, t = (
        picos.SymmetricVariable("P", m),
        picos.RealVariable("tau"),
        picos.RealVariable("t"),
    )
    P, identity = P_L @ eye, picos.I(C.shape[0])  # in picos, @ is the Kronecker product
    nominal = C.T * P * C - P if problem.dt else C.T * P + P * C
    constraints = [nominal << -(tau + t) * identity, P_L >> t * picos.I(m), P_L << picos.I(m)]
    unknowns = {"P_L": P_L, "tau": tau}
    if problem.dt:  # the S-procedure bounds the uncertain terms by τ I for every ΔA
        unknowns["D"] = D = picos.SymmetricVariable("D", m)
        top, side = a * (Am.T * D * Am) @ eye - tau * identity, a**0.5 * P * C
        uncertain = ((top & side.T) // (side & (a * P - D @ eye))).hermitianized
        constraints += [uncertain << -t * picos.I(2 * C.shape[0]), picos.trace(D) <= 1e3 * m]
    else:  # 2 a ‖P_L Am‖ < τ
        bound, side = (tau - t) * picos.I(m), 2 * a * P_L * Am
        constraints.append((bound & side) // (side.T & bound) >> 0)
    values = _solve(t, constraints, unknowns, solver)
    return {"method": "paper", "nodes": problem.nodes, **values, "tau": values["tau"].item() * unit}


def paper_margin(problem: Problem, witness: Witness) -> float:
    """Check a witness of Corollary 1 or 2, and return its least relative slack."""
    C, Am, a = problem.operator(), problem.adjacency.toarray(), problem.a
    P_L, tau, eye = witness["P_L"], witness["tau"], np.eye(len(problem.A))
    P, unit = np.kron(P_L, eye), _scaled(problem, C)[2]
    if problem.dt:
        D, side = witness["D"], np.sqrt(a) * P @ C
        top = a * np.kron(Am.T @ D @ Am, eye) - tau * np.eye(len(P))
        uncertain = np.block([[top, side.T], [side, a * P - np.kron(D, eye)]])
        nominal, slack = C.T @ P @ C - P, -np.linalg.eigvalsh(uncertain)[-1]
    else:
        nominal, slack = C.T @ P + P @ C, tau - 2 * a * np.linalg.norm(P_L @ Am, 2)
    slack = min(slack, -np.linalg.eigvalsh(nominal)[-1] - tau) / unit
    return float(min(slack, np.linalg.eigvalsh(P_L)[0]) / np.linalg.norm(P_L, 2))


def prove_lmi(problem: Problem, solver: Solver, kronecker: bool | None = None) -> Witness:
    """Solve the S-procedure, with a full P if that is quick, and else with ``P_L ⊗ I``.

    Its multiplier is ``D ⊗ I``: any D commutes with a common ΔA, and a diagonal one with all.
    """
    import picos

    if kronecker is None:
        kronecker = cost(problem, "lmi", kronecker=False) > QUICK
    m, (M, a, _) = len(problem.nodes), _scaled(problem, problem.operator(tracking=problem.varying))
    eye, Am = picos.I(len(problem.A)), picos.Constant(problem.adjacency.toarray())
    core, t = picos.SymmetricVariable("P", m if kronecker else M.shape[0]), picos.RealVariable("t")
    P = core @ eye if kronecker else core
    D = (
        picos.diag(picos.RealVariable("D", m))
        if problem.varying
        else picos.SymmetricVariable("D", m)
    )
    top = (M.T * P * M - P if problem.dt else M.T * P + P * M) + a * (Am.T * D * Am) @ eye
    side = a**0.5 * (P * M if problem.dt else P)
    corner = a * P - D @ eye if problem.dt else -D @ eye
    constraints = [
        ((top & side.T) // (side & corner)).hermitianized << -t * picos.I(2 * M.shape[0]),
        core >> t * picos.I(core.shape[0]),
        picos.trace(P) + picos.trace(D) <= M.shape[0],
    ]
    return {
        "method": "lmi",
        "nodes": problem.nodes,
        **_solve(t, constraints, {"P": P, "D": D}, solver),
    }


def lmi_margin(problem: Problem, witness: Witness) -> float:
    """Check a witness of the S-procedure."""
    D, eye = witness["D"], np.eye(len(problem.A))
    if problem.varying and (np.diag(np.diag(D)) != D).any():
        return -1.0
    M, Z = problem.operator(tracking=problem.varying), np.kron(problem.adjacency.toarray(), eye)
    return dissipation_margin(M, Z, witness["P"], np.kron(D, eye), problem.a, problem.dt)


def _scaled(problem: Problem, M: Array) -> tuple[Any, float, float]:
    """Return M for picos, a, and the unit of time that brings both near 1."""
    import picos

    unit = 1.0 if problem.dt else max(float(np.linalg.norm(M, 2)), problem.a)
    return picos.Constant(M / unit), problem.a / unit, unit


def _solve(
    margin: Any, constraints: list[Any], unknowns: dict[str, Any], solver: Solver
) -> dict[str, Any]:
    import picos

    program = picos.Problem()
    program.set_objective("max", margin)
    program.add_list_of_constraints(constraints)
    try:
        program.solve(**{"solver": solver.name, "primals": None, "duals": None} | solver.options)
        return {name: np.array(unknown.np2d) for name, unknown in unknowns.items()}
    except Exception as failure:  # solvers share no type of error
        raise Undecided(f"the solver {solver.name} failed: {failure}") from None
