"""The paper's Kronecker equations in plain NumPy, and networks to try them on.

The equations take only matrices from the package, and none of its arithmetic.
"""

from dataclasses import dataclass
from itertools import pairwise

import control as ct
import networkx as nx
import numpy as np
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, solve_continuous_lyapunov

import ctrl_dae as dae
from ctrl_dae.verification import strategies

#: (sender, hearer, weight): asymmetric, with a directed loop and two nodes that hear the source.
EDGES = [(0, 1, 3), (1, 2, 2), (2, 3, 5), (3, 1, 1), (0, 3, 1), (2, 4, 1), (3, 4, 2)]
TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def digraph(edges=EDGES):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(edges)
    return graph


class Kronecker:
    """A network and its true source, stacked as in the paper's Sections 4.1 and 5.1."""

    def __init__(self, net, A0, B0):
        self.A0, self.B0, self.H = A0, B0, block_diag(*net.observer_matrix)
        self.m, (self.n, self.p) = len(net.graph.nodes), B0.shape
        Am, eye = net.graph.adjacency.toarray(), np.eye(self.n)
        self.Am, self.L = np.kron(Am, eye), np.kron(np.eye(self.m) - Am, eye)
        self.W0 = np.kron(np.diag(1 - Am.sum(axis=1)), eye)
        self.C = self.L @ self.H + self.Am @ np.kron(np.eye(self.m), A0)

    def z(self, x, y):
        return self.Am @ x + self.W0 @ np.tile(y, self.m)

    def eta(self, x, y, u):
        return np.hstack([self.z(x, y).reshape(self.m, self.n), np.tile(u, (self.m, 1))])

    def observer(self, x, y, u, theta):
        return self.H @ (x - self.z(x, y)) + block_diag(*theta) @ self.eta(x, y, u).ravel()

    def error_dynamics(self, x, y, u, d, theta):
        """C e + (L ⊗ I) Ξ η − Ω d"""
        Xi = block_diag(*(theta - np.hstack([self.A0, self.B0])))
        drive = Xi @ self.eta(x, y, u).ravel() - np.tile(d, self.m)
        return self.C @ (x - self.z(x, y)) + self.L @ drive

    def gradient(self, gain, floor, y, x, theta, u, d):
        """Return the estimates and parameters, with ε from the paper's global solve."""
        x, history = x.ravel(), []
        for uk, dk in zip(u.T, d.T, strict=True):
            history.append((x.reshape(self.m, self.n), theta))
            x_next, y_next = self.observer(x, y, uk, theta), self.A0 @ y + self.B0 @ uk + dk
            e, e_next, eta = x - self.z(x, y), x_next - self.z(x_next, y_next), self.eta(x, y, uk)
            epsilon = np.linalg.solve(self.L, e_next - self.C @ e).reshape(self.m, self.n)
            norm = np.maximum(floor, (eta**2).sum(axis=1))[:, None, None]
            x, y, theta = x_next, y_next, theta - gain * epsilon[:, :, None] * eta[:, None] / norm
        return [np.stack(part, axis=-1) for part in zip(*history, strict=True)]

    def lyapunov_matrix(self):
        return solve_continuous_lyapunov(self.C.T, -np.eye(len(self.C)))

    def lyapunov(self, gains, time, y, x, theta, u, d, P=None):
        """Return the estimates and parameters, from the diagonal blocks of the dense update."""
        m, n, p = self.m, self.n, self.p
        P, drive = self.lyapunov_matrix() if P is None else P, np.vstack([u, d])

        def derivative(t, state):
            y, x, theta = state[:n], state[n : n + m * n], state[n + m * n :].reshape(m, n, n + p)
            uk, dk = np.split(np.array([np.interp(t, time, row) for row in drive]), [p])
            dense = np.outer(self.L.T @ P @ (x - self.z(x, y)), self.eta(x, y, uk))
            blocks = np.einsum("irik->irk", dense.reshape(m, n, m, n + p))
            change = np.concatenate([gains[0] @ blocks[..., :n], gains[1] @ blocks[..., n:]], 2)
            parts = [self.A0 @ y + self.B0 @ uk + dk, self.observer(x, y, uk, theta), -change]
            return np.concatenate(parts, axis=None)

        states = [np.concatenate([y, x, theta], axis=None)]
        for span in pairwise(time):
            states.append(solve_ivp(derivative, span, states[-1], "DOP853", **TIGHT).y[:, -1])
        states = np.array(states).T
        return states[n : n + m * n].reshape(m, n, -1), states[n + m * n :].reshape(m, n, n + p, -1)


@dataclass
class Case:
    """A network, a true source, and a run."""

    net: dae.ObserverNetwork
    A0: np.ndarray
    B0: np.ndarray
    time: np.ndarray
    u: np.ndarray
    d: np.ndarray
    y: np.ndarray
    x: np.ndarray
    theta: np.ndarray

    @property
    def source(self):
        return dae.create_source_iosystem(self.A0, self.B0, self.net.model.dt)

    @property
    def keywords(self):
        start = {"initial_estimates": self.x, "initial_parameters": self.theta}
        return {"source": self.source, "disturbance": self.d, "initial_source": self.y, **start}

    def run(self, **changes):
        return dae.network_response(self.net, self.time, self.u, **self.keywords | changes)

    def with_law(self, law):
        net = dae.ObserverNetwork(self.net.graph, self.net.model, law, self.net.observer_matrix)
        return Case(**vars(self) | {"net": net})

    def with_paper_law(self, **settings):
        law = dae.NormalizedGradientLaw if self.net.model.dt else dae.LyapunovLaw
        return self.with_law(law(**{"assumed_A": self.A0} | settings))


def asymmetric_case(dt, n=2, p=1, length=40, graph=None):
    """Unequal observer matrices and initial values, on the graph of `EDGES` by default."""
    rng, graph = np.random.default_rng(7), graph or dae.SensorGraph(digraph())
    m, time = len(graph.nodes), np.arange(length) * (dt or 0.1)

    def noise(*shape):
        return rng.uniform(-1, 1, shape) / n

    A = (0.7 if dt else -0.5) * np.eye(n) + 0.2 * noise(n, n)
    model = dae.SourceModel(A, noise(n, p), 0.2, 0.2, dt)
    H = (0.3 if dt else -3) * np.eye(n) + 0.2 * noise(m, n, n)
    u = np.sin(np.outer(1 + np.arange(p), 0.4 * np.arange(length)))
    d = 0.1 * np.cos(np.outer(1 + np.arange(n), 0.15 * np.arange(length)))
    theta = np.hstack([A, model.B]) + 0.1 * noise(m, n, n + p)
    A0, B0 = A + 0.1 * noise(n, n), model.B + 0.1 * noise(n, p)
    net = dae.ObserverNetwork(graph, model, observer_matrix=H)
    return Case(net, A0, B0, time, u, d, noise(n), noise(m, n), theta)


@st.composite
def networks(draw, dt, law=None, max_nodes=5):
    graph = draw(strategies.sensor_graphs(max_nodes=max_nodes))
    model = draw(strategies.source_models(dt))
    each = draw(st.sampled_from([None, len(graph.nodes)]))
    return dae.ObserverNetwork(graph, model, law, draw(strategies.observer_matrices(model, each)))


@st.composite
def cases(draw, dt, length=20):
    net = draw(networks(dt))
    model, rng = net.model, np.random.default_rng(draw(st.integers(0, 99)))
    m, (n, p), (dA, dB) = len(net.graph.nodes), model.B.shape, draw(strategies.perturbations(model))
    u, d = draw(strategies.signals(p, length)), draw(strategies.signals(n, length, 0.2))
    theta = np.hstack([model.A, model.B]) + 0.2 * rng.normal(size=(m, n, n + p))
    start = (rng.normal(size=n), rng.normal(size=(m, n)), theta)
    return Case(net, model.A + dA, model.B + dB, np.arange(length) * (dt or 0.1), u, d, *start)


def growth(M, dt):
    """Return how far the least stable eigenvalue of `M` is beyond the stability boundary."""
    values = np.linalg.eigvals(M)
    return np.abs(values).max() - 1 if dt else values.real.max()


def stock(system):
    """Return python-control's own interconnection of the same blocks, with the same maps."""
    labels = {"inputs": system.input_labels, "outputs": system.output_labels}
    plain = ct.InterconnectedSystem(system.syslist, params={}, **labels)
    plain.set_connect_map(np.array(system.connect_map))
    plain.input_map, plain.output_map = np.array(system.input_map), np.array(system.output_map)
    return plain
