"""Design the observer matrix."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize

from .._checks import Array, positive
from ..coupling import components, stability_margin
from ..graph import SensorGraph
from ..laws import Law
from ..model import SourceModel
from ..network import ObserverNetwork
from . import comparison, modal
from .bounds import solve_positive
from .decide import certify, robust_radius
from .problem import Problem, Undecided


def design_observer(
    graph: SensorGraph,
    model: SourceModel,
    law: Law | None = None,
    *,
    bandwidth: float | None = None,
) -> Array:
    """Return an observer matrix that is certified, and keeps the worst node's error gain small.

    It minimises the gain of `tracking_bounds`. In discrete time zero does that, if it is certified.
    Where no matrix has a finite gain, it is the one whose modes are furthest from instability.

    Parameters
    ----------
    graph : SensorGraph
    model : SourceModel
        With a finite ``a_bound``.
    law : optional
        The law for which it must be certified. What serves the default serves the others too.
    bandwidth : float, optional
        In continuous time, a limit on the matrix's norm. The default is ``10 (‖A‖ + a_bound)``.

    Raises
    ------
    ValueError
        If none is found, with the reason.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> model = dae.SourceModel(1.0, a_bound=0.2)
    >>> dae.design_observer(dae.path_graph(5), model, bandwidth=8).round(3)
    array([[-8.]])
    """
    net = ObserverNetwork(graph, model, law)
    if math.isinf(model.a_bound):
        raise ValueError(
            "model has an infinite a_bound, for which nothing can be designed; give one"
        )
    if model.dt and bandwidth is not None:
        raise ValueError(f"bandwidth is for continuous time, but dt={model.dt}; leave it out")
    limit = net.law.bandwidth(model) if bandwidth is None else positive("bandwidth", bandwidth)
    problem = Problem.of(net)
    tried = []
    for H in _candidates(problem, 1.0 if model.dt else limit):
        if stability_margin(np.linalg.eigvals(H), model.dt) > 0:
            tried.append(ObserverNetwork(graph, model, law, H))
            if certify(tried[-1]).status == "certified":
                return H
    radius = max(map(robust_radius, tried))
    best = f"is certified only up to a_bound = {radius:.3g}, not {model.a_bound:g}"
    remedy = "sample faster" if model.dt else f"raise bandwidth (now {limit:g})"
    raise ValueError(
        "no observer matrix was found: the graph's loops feed errors back faster than the source "
        f"corrects them, and the best matrix {best if radius else 'fails for the nominal source'}; "
        f"{remedy}, give the source more weight, or remove loops from the graph"
    )


def _candidates(problem: Problem, limit: float) -> Iterator[Array]:
    """Yield matrices, those with the better error gain first."""
    n = len(problem.A)
    start = np.diag([0.0 if problem.dt else -limit] * n)
    # In discrete time, ‖A − H‖ + ‖H‖ ≥ ‖A‖ makes zero the best in every norm.
    yield start if problem.dt else _minimise(_log_gain(problem, start), start, limit, problem.dt)
    yield start
    try:
        yield _minimise(_modal_risk(problem, start), start, limit, problem.dt)
    except Undecided:
        return


def _minimise(cost: Callable[[Array], float], start: Array, limit: float, dt: float) -> Array:
    """Improve on `start`, among matrices whose norm is within `limit` in continuous time."""

    def matrix(entries: Array) -> Array:
        H = limit * entries.reshape(start.shape)
        return H if dt else H / max(1.0, float(np.linalg.norm(H, 2)) / limit * (1 + 1e-15))

    simplex = start.ravel() / limit + 0.05 * np.eye(start.size + 1, start.size, -1)
    options = {"initial_simplex": simplex, "maxfev": 1000, "adaptive": start.size > 1}
    result = optimize.minimize(
        lambda x: cost(matrix(x)), simplex[0], method="Nelder-Mead", options=options
    )
    return matrix(result.x)


def _log_gain(problem: Problem, start: Array) -> Callable[[Array], float]:
    """Return the logarithm of the worst error gain as a function of H.

    The graph enters only through the per-hop gain, so its part is tabulated once, up to the gain
    of `start`: a matrix with a larger one cannot do better, as none decays faster.
    """
    eye, ones = np.eye(len(start)), np.ones(len(problem.nodes))

    def hop(H: Array) -> tuple[float, float]:
        gain, decay = comparison.hop_gains(problem.A, H[None], problem.a, problem.dt, eye)
        return gain[0], decay[0]

    if not comparison.contraction(replace(problem, H=start[None]), eye)[1].all():
        return lambda H: hop(H)[0]  # first of all, get the loop gain below one
    grid = hop(start)[0] * (1 - np.linspace(1, 0, 12) ** 3)
    table = [np.log(min(solve_positive(g * problem.adjacency, ones).max(), 1e300)) for g in grid]

    def cost(H: Array) -> float:
        gain, decay = hop(H)
        beyond = max(gain - grid[-1], 0.0) * len(ones)
        return np.interp(gain, grid, table) + beyond - math.log(max(decay, 1e-300))

    return cost


def _modal_risk(problem: Problem, start: Array) -> Callable[[Array], float]:
    """Return, as a function of H, a number that is negative if the outer modes pass their test."""
    problem = replace(problem, H=start[None])
    spectra = [modal.spectrum(problem.among(loop))[0] for loop in components(problem.adjacency)]
    values = np.concatenate([*spectra, [0.0]])  # zero stands for H itself
    outer = (values[:, None] * np.exp(-1j * np.linspace(0, np.pi, 7))).real.argmax(axis=0)
    values = np.append(values[np.unique(outer)], 0.0)

    def risk(H: Array) -> float:
        matrices, load = modal.modes(replace(problem, H=H[None]), values, np.zeros(len(values)))
        inside = stability_margin(np.linalg.eigvals(matrices), problem.dt)
        radii = [modal.stability_radius(M, problem.dt) for M in matrices]
        return float((load - np.where(inside > 0, radii, inside)).max())

    return risk
