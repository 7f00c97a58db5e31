"""Bounds on each node's distance to the source. The proofs are in docs/proofs.md."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from .._checks import Array, positive, real_array, shaped
from .._draw import draw
from ..graph import count_hops
from ..network import ObserverNetwork
from ..simulation import NetworkResponse
from . import comparison
from .problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class TrackingBounds:
    """What `tracking_bounds` proves. Print it for a summary, with the assumptions.

    Attributes
    ----------
    net : ObserverNetwork
    gain : ndarray, shape (m,)
        Each node's distance to the source is ultimately at most this, times the largest residual
        of any node. It is infinite where the comparison test gives no bound.
    hop_gain : ndarray, shape (m,)
        The most by which each node amplifies the errors that it hears.
    residual : ndarray, shape (m,), or None
        The bound on each node's residual, as given or as derived from bounds on the signals.
    bound : ndarray, shape (m,), or None
        The ultimate bound on each node's distance to the source that follows from `residual`.
    assumptions : tuple of str
    """

    net: ObserverNetwork
    gain: Array
    hop_gain: Array
    residual: Array | None
    bound: Array | None
    assumptions: tuple[str, ...]
    _T: Array  # the norm ‖T x‖ of the proof, scaled to be no less than the Euclidean
    _decay: Array

    def envelope(self, response: NetworkResponse) -> Array:
        """Return a bound on each node's distance to the source throughout a run, shape (m, T).

        It starts from the run's initial errors. Without a `residual`, it uses the residuals
        that the run shows: exactly in discrete time, and else as its samples resolve them.
        """
        net, time, error = self.net, response.time, response.tracking_error
        if response.nodes != net.graph.nodes or len(time) != len(response._all[0]) or len(time) < 3:
            raise ValueError("response must hold all of this network's nodes, at all of its times")
        if not np.isfinite(error).all() or not np.isfinite(self.gain).all():
            raise ValueError("there is no bound with missing measurements or an infinite gain")
        if self.residual is None:
            residual = np.linalg.norm(self._T @ _residuals(response), axis=1)
            if not net.model.dt:
                residual = np.maximum(residual[:, 1:], residual[:, :-1])
        else:
            residual = np.outer(self.residual * np.linalg.norm(self._T, 2), np.ones(len(time)))
        m, decay = len(self.gain), sparse.diags_array(self._decay)
        rate = decay @ (
            sparse.diags_array(self.hop_gain) @ net.graph.adjacency - sparse.eye_array(m)
        )
        held = sparse.block_array([[rate, sparse.eye_array(m)], [None, 0 * decay]], format="csr")
        v = np.empty((m, len(time)))
        v[:, 0] = np.linalg.norm(error[:, :, 0] @ self._T.T, axis=1)
        for k, step in enumerate(np.diff(time)):
            if net.model.dt:
                v[:, k + 1] = v[:, k] + rate @ v[:, k] + residual[:, k]
            else:
                v[:, k + 1] = expm_multiply(step * held, np.append(v[:, k], residual[:, k]))[:m]
        return v

    def plot(self, response: NetworkResponse, **kwargs: Any) -> ct.ControlPlot:
        """Draw the bounds against a run; the arguments are those of `tracking_bounds_plot`."""
        return draw(self, response, **kwargs)

    def __repr__(self) -> str:
        worst = self.net.graph.nodes[int(self.gain.argmax())]
        lines = [f"Tracking bounds, worst at node {worst!r}"]
        lines.append(f"  error gain    {self.gain.max():.4g} (ultimate distance per unit residual)")
        if np.isinf(self.gain).any():
            lines[-1] = "  error gain    no bound: the per-hop gains are too large for this graph"
        lines.append(f"  per-hop gain  {self.hop_gain.max():.4g}")
        if self.bound is not None:
            lines.append(f"  distance      ultimately at most {self.bound.max():.4g}")
        return "\n".join([*lines, *(f"  assumes       {text}" for text in self.assumptions)])


def tracking_bounds(
    net: ObserverNetwork,
    residual: ArrayLike | None = None,
    *,
    state_bound: float | None = None,
    input_bound: float | None = None,
    disturbance_bound: float = 0.0,
) -> TrackingBounds:
    """Bound each node's distance to the source, in terms of the residuals of the nodes' models.

    Under `CooperativeLaw`, node i's residual is ``Âi x0 + B̂i u + ci - x0⁺``: the error of its model
    along the true trajectory. Under the paper's laws it is ``(Âi - A0) zi + (B̂i - B0) u - d``.

    Parameters
    ----------
    net : ObserverNetwork
    residual : float or array_like, shape (m,), optional
        A bound on the norm of the residuals.
    state_bound, input_bound, disturbance_bound : float, optional
        Instead, under `CooperativeLaw`, bounds on the norms of x0, u and d, from which a bound on
        the residuals follows. It allows for the worst estimates, so it is loose.

    Warns
    -----
    UserWarning
        If errors can double along the network's paths, though it is stable.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> model = dae.SourceModel(0.8, 1, a_bound=0.1, dt=1)
    >>> dae.tracking_bounds(dae.ObserverNetwork(dae.path_graph(3), model), residual=0.1).bound
    array([0.1  , 0.19 , 0.271])
    """
    problem, m = Problem.of(net), len(net.graph.nodes)
    assumptions = [f"‖A0 − A‖ ≤ {problem.a:g}, exact measurements and no lost messages"]
    if state_bound is not None and residual is None:
        residual, text = _worst_residual(net, state_bound, input_bound, disturbance_bound)
        assumptions.append(text)
    elif state_bound is not None or input_bound is not None or disturbance_bound:
        raise ValueError(
            "give either residual, or state_bound with the bounds on the other signals"
        )
    elif residual is not None:
        residual = shaped(
            "residual", real_array("residual", residual), (), (m,), meaning="one a node"
        )
        positive("residual", residual.min(), zero=True)
        assumptions.append(f"every residual stays within its bound (at most {residual.max():g})")
    rho = None if residual is None else np.broadcast_to(residual, m)
    T, gain = min(
        ((T, error_gain(problem, T, np.ones(m))) for T in comparison.norms(problem)),
        key=lambda pair: (
            np.isinf(pair[1]).sum(),
            pair[1][pair[1] < math.inf].max(initial=0) * 1.0,
        ),
    )
    hop, decay = comparison.hop_gains(problem.A, problem.H, problem.a, problem.dt, T)
    hop = np.broadcast_to(np.where(hop < comparison.HUGE, hop, math.inf), m)
    depth = net.graph.hops.max() - 1
    if depth and math.isfinite(problem.a) and hop[net.graph.hops > 1].max() > 2 ** (1 / depth):
        warnings.warn(
            f"errors can be amplified along this network's paths: the per-hop gain is up to "
            f"{hop.max():.3g}, over {depth} hops; see design_observer, or shorten the paths",
            stacklevel=2,
        )
    bound = None if rho is None else error_gain(problem, T, rho)
    T = T * np.linalg.norm(np.linalg.inv(T), 2)
    return TrackingBounds(
        net, gain, hop, rho, bound, tuple(assumptions), T, np.broadcast_to(decay, m)
    )


def error_gain(problem: Problem, T: Array, residual: Array) -> Array:
    """Return the comparison system's equilibrium in the norm ‖T x‖, as a Euclidean bound."""
    m = len(problem.nodes)
    gain, decay = (
        np.broadcast_to(x, m)
        for x in comparison.hop_gains(problem.A, problem.H, problem.a, problem.dt, T)
    )
    deaf = np.diff(problem.adjacency.indptr) == 0
    lost = (
        ~comparison.contraction(problem, T)[1] | (decay <= 0) | ((gain >= comparison.HUGE) & ~deaf)
    )
    N = sparse.csr_array(sparse.diags_array(gain) @ problem.adjacency)
    v, good = np.full(m, math.inf), ~_downstream(problem.adjacency, lost)
    v[good] = solve_positive(N[good][:, good], np.linalg.cond(T) * residual[good] / decay[good])
    return v


def solve_positive(N: sparse.csr_array, b: Array) -> Array:
    """Solve v = N v + b for N ≥ 0 of spectral radius below one; infinite where that overflows."""
    v, term = b.copy(), b
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(comparison.SWEEPS):
            term = N @ term
            v += term
            if (term <= 1e-15 * v).all():
                return v
        v = comparison.factor_solve(N, b)
        wrong = ~(np.abs(N @ v + b - v) <= 1e-9 * v)
    return np.where(_downstream(N, wrong), math.inf, v)


def _downstream(adjacency: sparse.csr_array, marked: Any) -> Any:
    """Mark the nodes that hear, however indirectly, one that is `marked`."""
    if not marked.any():
        return marked
    hearer, sender = adjacency.nonzero()
    return count_hops(len(marked), sender, hearer, np.flatnonzero(marked)) < math.inf


def _worst_residual(net: ObserverNetwork, X: float, U: float | None, D: float) -> tuple[Array, str]:
    """Bound the cooperative law's residuals for signals of these sizes."""
    model = net.model
    if not net.law.varying_estimates:
        raise ValueError(
            "state_bound needs CooperativeLaw, which keeps its estimates within the model's "
            "bounds; for the paper's laws give residual, or see paper_constants"
        )
    if U is None and model.ninputs:
        raise ValueError("input_bound is missing; give a bound on the norm of u with state_bound")
    X, D = positive("state_bound", X, zero=True), positive("disturbance_bound", D, zero=True)
    U = positive("input_bound", U or 0.0, zero=True) * bool(model.ninputs)
    E = (2 * model.a_bound * X if X else 0.0) + (2 * model.b_bound * U if U else 0.0) + D
    if math.isinf(E):
        raise ValueError("state_bound needs a model with a finite a_bound and b_bound")
    text = f"‖B0 − B‖ ≤ {model.b_bound:g}, ‖x0‖ ≤ {X:g}, ‖u‖ ≤ {U:g}, ‖d‖ ≤ {D:g}"
    if model.dt:
        return np.array(8 * E), text
    mean_hops = solve_positive(net.graph.adjacency, np.ones(len(net.graph.nodes)))
    return (E + 1e-7 * net.law.bandwidth(model) * X) * (2 + (4 + 2 * mean_hops) / math.e), text


def _residuals(response: NetworkResponse) -> Array:
    """Return what drives the tracking errors of a run, shape (m, n, T), or T − 1 if discrete."""
    net, error, local = response.net, response.tracking_error, response.local_error
    n, A = net.model.nstates, net.model.A[None, :, :, None]
    if net.law.varying_estimates:  # a node steps with the model that it holds afterwards
        A = response.parameters[:, :, :n, 1 if net.model.dt else 0 :]
    if net.model.dt:
        change, error, local = error[..., 1:], error[..., :-1], local[..., :-1]
    else:
        change = np.gradient(error, response.time, axis=-1, edge_order=2)
    return change - net.observer_matrix @ local - (A * (error - local)[:, None]).sum(axis=2)
