"""The tracking errors' equations in plain NumPy, with their worst cases by brute force."""

import itertools

import networkx as nx
import numpy as np
from reference import growth
from scipy import linalg

import ctrl_dae as dae


def error_matrix(net, deltas=0.0):
    """The matrix that drives the tracking errors when node i's estimate is off by deltas[i]."""
    H, W = net.observer_matrix, net.graph.adjacency.toarray()
    own = np.einsum("ij,irs->irjs", np.eye(len(W)), H)
    heard = np.einsum("ij,irs->irjs", W, net.model.A + deltas - H)
    return (own + heard).reshape(H[..., 0].size, -1)


def worst_growth(net, deltas):
    """How far beyond the boundary of stability those errors are, taken loop by loop."""
    M, n = error_matrix(net, np.array(deltas)), net.model.nstates
    loops = nx.strongly_connected_components(nx.DiGraph(net.graph.adjacency))
    rows = [np.add.outer(n * np.array([*loop]), range(n)).ravel() for loop in loops]
    return max(growth(M[np.ix_(part, part)], net.model.dt) for part in rows)


def corners(model, h=0):
    """The ΔA at each corner of a model's box; with `h`, that of the plant sampled so."""
    dA = np.reshape([pair[0] for pair in model.uncertainty.values()], (-1, *model.A.shape))
    deltas = np.tensordot([*itertools.product([1.0, -1.0], repeat=len(dA))], dA, 1)
    return linalg.expm(h * (model.A + deltas)) - linalg.expm(h * model.A) if h else deltas


def switching_growth(net, deltas, steps=24, h=0.05):
    """Let every node choose among `deltas` at every step so as to make the errors grow.

    Return the spectral radius of the worst period found, by ascent with the costate.
    """
    (m, n), W = net.observer_matrix.shape[:2], net.graph.adjacency.toarray()
    choice, worst = np.random.default_rng(0).integers(len(deltas), size=(steps, m)), 0.0
    for _ in range(8):
        F = np.array([error_matrix(net, deltas[row]) for row in choice])
        F = F if net.model.dt else linalg.expm(h * F)
        before = [*itertools.accumulate(F, lambda past, step: step @ past, initial=np.eye(m * n))]
        worst = max(worst, abs(np.linalg.eigvals(before[-1])).max())
        U, _, Vt = np.linalg.svd(before[-1])
        costate = U[:, 0]
        for t in reversed(range(steps)):
            heard = W @ (before[t] @ Vt[0]).reshape(m, n)
            choice[t] = np.einsum("ir,crs,is->ic", costate.reshape(m, n), deltas, heard).argmax(1)
            costate = costate @ F[t]
    return worst


def true_gains(net, delta=0.0, residual=None, h=0.02):
    """The largest error in each state, (m, n), from residuals of unit norm or within `residual`.

    In continuous time the residuals are held for `h`, so this is a little below the truth.
    """
    (m, n), F = net.observer_matrix.shape[:2], error_matrix(net, delta)
    g = np.eye(m * n)
    if not net.model.dt:
        F, g = np.hsplit(linalg.expm(h * np.block([[F, g], [0 * g, 0 * g]]))[: m * n], 2)
    g, total = np.array([g]), 0
    for _ in range(5):  # 32 steps at a time
        g, F = np.concatenate([g, F @ g]), F @ F
    for _ in range(2000):
        blocks = abs(g).reshape(-1, m, n, m, n)
        sizes = np.linalg.norm(blocks, axis=4) if residual is None else (blocks * residual).sum(4)
        added = sizes.sum(axis=(0, 3))
        total, g = total + added, F @ g
        if (added <= 1e-7 * total).all():
            break
    return total


def restated(model, scale=1.0, units=1.0):
    """The same model with `scale` times the uncertainty, and with its states times `units`."""
    units = np.broadcast_to(units, model.nstates)
    S = units[:, None] / units
    uncertainty = {name: scale * S * dA for name, (dA, _) in model.uncertainty.items()}
    return dae.SourceModel(S * model.A, dt=model.dt, uncertainty=uncertainty)


def papers_law(dt):
    """A law for which ΔA is one constant matrix."""
    return dae.NormalizedGradientLaw() if dt else dae.LyapunovLaw()
