"""The laws in vectorised NumPy and SciPy: the baseline for timing the compiled simulator.

Each function returns the estimates, (m, n, T). As in the package, the nodes that hear the source
share one identifier, and P is solved for beforehand. The cooperative law leaves out the guards for
missing and resting data, which these runs do not need.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

import ctrl_dae as dae
from ctrl_dae.scenarios import Scenario

Array = np.ndarray


class Setup:
    """A scenario on a network, in the arrays that the baselines use."""

    def __init__(self, scenario: Scenario, net: dae.ObserverNetwork) -> None:
        self.scenario, self.net, model = scenario, net, net.model
        self.W, self.w0 = net.graph.adjacency, net.graph.source_weights[:, None]
        self.x = scenario.arguments(net)["initial_estimates"]
        (self.m, self.n), self.q = self.x.shape, model.nstates + model.ninputs
        self.nominal, self.Ht = np.hstack([model.A, model.B]), scenario.observer_matrix.T
        self.drive = np.vstack([scenario.inputs, scenario.disturbance]).T.copy()
        self.source = np.hstack([scenario.A0, scenario.B0, np.eye(self.n)])
        self.eta = np.empty((self.m, self.q))

    def regressors(self, z: Array, drive: Array) -> Array:
        self.eta[:, : self.n], self.eta[:, self.n :] = z, drive[: self.q - self.n]
        return self.eta

    def project(self, theta: Array) -> Array:
        parts, model = [], self.net.model
        for part, bound in (
            (theta[:, : self.n], model.a_bound),
            (theta[:, self.n :], model.b_bound),
        ):
            if np.vdot(part, part) > bound**2:
                U, sigma, Vt = np.linalg.svd(part, full_matrices=False)
                part = (U * np.minimum(sigma, bound)) @ Vt
            parts.append(part)
        return np.hstack(parts)

    def fit(
        self, S: Array, spread: Array, dev: Array, last: Array, anchor: Array, samples: float
    ) -> tuple[Array, Array]:
        """One step of the ridge regression: return θ and its anchor."""
        q, scale = self.q, np.maximum(np.maximum(S.diagonal(), spread), 1e-300)
        news = dev**2 / (samples * scale)
        if not (spread[:q] > 0).all():
            return last, anchor
        rows = np.hstack([np.vstack([last, anchor]), -np.tile(np.eye(self.n), (2, 1))])
        residual, misfit = np.maximum(((rows @ S) * rows).sum(axis=1), 0).reshape(2, -1)
        held = anchor * (scale[q:] / np.maximum(misfit, scale[q:]))[:, None]
        prior = np.maximum(
            np.minimum(residual / np.maximum(spread[q:], 1e-300), 1) / samples, 1e-14
        )
        reach = spread[:q].copy()
        if self.net.model.dt:
            reach[: self.n] = np.maximum(reach[: self.n], spread[q:])
        normal = (
            S[:q, :q] + prior[:, None, None] * np.diag(reach) + 1e-10 * np.diag(S.diagonal()[:q])
        )
        theta = self.project(
            held + np.linalg.solve(normal, (S[q:, :q] - held @ S[:q, :q])[..., None])[..., 0]
        )
        held += np.minimum(news[:q], 1) * (theta - held)
        moving = np.exp(min(1 - news.max(), 0))
        return last + moving * (theta - last), anchor + moving * (held - anchor)

    def integrate(self, rate: Callable[..., list[Array]], parts: list[Array], rtol: float) -> Array:
        """Integrate `parts`, whose first two are the estimates and the source."""
        time, ends = self.scenario.time, np.cumsum([part.size for part in parts])
        spans = [(end - part.size, end, part.shape) for part, end in zip(parts, ends, strict=True)]

        def derivative(t: float, state: Array) -> Array:
            position = t / time[1]
            k = min(int(position), len(time) - 2)
            drive = self.drive[k] + (position - k) * (self.drive[k + 1] - self.drive[k])
            x, y, *rest = (state[a:b].reshape(shape) for a, b, shape in spans)
            dx, *others = rate(t, drive, x, y, *rest)
            return np.concatenate(
                [dx, self.source @ np.concatenate([y, drive]), *others], axis=None
            )

        start = np.concatenate(parts, axis=None)
        result = solve_ivp(
            derivative, time[[0, -1]], start, t_eval=time, rtol=rtol, atol=rtol / 100
        )
        return result.y[: ends[0]].reshape(self.m, self.n, -1)


def gradient(s: Setup) -> Array:
    x, y, law = s.x, s.scenario.initial_source, s.net.law
    theta, out = np.zeros((s.m, s.n, s.q)), np.empty((len(s.drive), s.m, s.n))
    for k, drive in enumerate(s.drive):
        out[k], z = x, s.W @ x + s.w0 * y
        eta, y_next = s.regressors(z, drive), s.source @ np.concatenate([y, drive])
        predicted = np.einsum("mij,mj->mi", theta, eta)
        epsilon = predicted - (z - y) @ law.assumed_A.T - y_next
        epsilon *= (law.gain / np.maximum(law.floor, np.einsum("mj,mj->m", eta, eta)))[:, None]
        theta -= np.einsum("mi,mj->mij", epsilon, eta)
        x, y = (x - z) @ s.Ht + predicted, y_next
    return out.transpose(1, 2, 0)


def lyapunov(s: Setup, LtP: Array, rtol: float) -> Array:
    def rate(t: float, drive: Array, x: Array, y: Array, theta: Array) -> list[Array]:
        z = s.W @ x + s.w0 * y
        e, eta = x - z, s.regressors(z, drive)
        r = -s.net.law.gain * (LtP @ e.ravel()).reshape(s.m, s.n)
        return [e @ s.Ht + np.einsum("mij,mj->mi", theta, eta), np.einsum("mi,mj->mij", r, eta)]

    return s.integrate(rate, [s.x, s.scenario.initial_source, np.zeros((s.m, s.n, s.q))], rtol)


def cooperative_discrete(s: Setup) -> Array:
    n, q, memory = s.n, s.q, s.net.law.window(s.net.model)
    theta = anchor = s.project(-s.nominal)
    X = np.hstack([s.x, np.tile(theta.ravel(), (s.m, 1)), np.zeros((s.m, 3 * n))])
    mean, spread, S = np.zeros(q + n), np.zeros(q + n), np.zeros((q + n, q + n))
    c, r, product, power, smooth, earlier, foretold, strength = np.zeros((8, n))
    y, phi, age = s.scenario.initial_source, np.zeros(q), 1.0
    out = np.empty((len(s.drive), s.m, n))
    for k, drive in enumerate(s.drive):
        if k:
            v, samples = np.concatenate([phi, y - s.nominal @ phi]), min(age, memory)
            dev, gain = v - mean, 1 / samples
            mean, S = mean + gain * dev, (1 - gain) * (S + gain * np.outer(dev, dev))
            spread = spread + ((1 - gain) * dev**2 - spread) / age
            theta, anchor = s.fit(S, spread, v - mean, theta, anchor, samples)
            c, before = v[q:] - theta @ phi, r
            e = c - mean[q:] + theta @ mean[:q]
            foretold = foretold + (e * earlier - foretold) * gain
            strength = strength + (earlier**2 - strength) * gain
            smooth, earlier = smooth + (e - smooth) / 4, smooth
            r = e - np.clip(foretold / (strength + 1e-300), 0, 1) ** 2 * (smooth + earlier) / 2
            product = product + (r * before - product) * gain
            power = power + ((r**2 + before**2) / 2 - power) * gain
            age += 1 - age / (1000 * memory)
        message = np.concatenate([y, theta, c, r, product / (power + 1e-300)], axis=None)
        out[k] = x = X[:, :n]
        X = s.W @ X + s.w0 * message
        offset, residual, rho = X[:, -3 * n : -2 * n], X[:, -2 * n : -n], X[:, -n:]
        offset -= (1 - rho) * residual
        residual *= rho
        z, model = X[:, :n], X[:, n : -3 * n].reshape(s.m, n, q) + s.nominal
        X[:, :n] = (x - z) @ s.Ht + np.einsum("mij,mj->mi", model, s.regressors(z, drive)) + offset
        phi, y = np.concatenate([y, drive[: q - n]]), s.source @ np.concatenate([y, drive])
    return out.transpose(1, 2, 0)


def cooperative_continuous(s: Setup, rtol: float) -> Array:
    n, q, law = s.n, s.q, s.net.law
    kappa, memory = law.bandwidth(s.net.model), law.window(s.net.model)

    def fade_in(time: float) -> float:
        x = min(max(time / 4, 0.0), 1.0)
        return x**3 * (10 - 15 * x + 6 * x**2)

    def rate(
        t: float, drive: Array, x: Array, y: Array, M: Array, *identifier: Array
    ) -> list[Array]:
        theta, anchor, mean, S, spread, filtered, speed = identifier
        trust, learning = fade_in(kappa * t - 20), fade_in(kappa * t - 40)
        age = -1000 * memory * np.expm1(-t / (1000 * memory))
        span = max(age - 40 / kappa, 0) + 1 / kappa
        window, model = min(span, memory), s.nominal + theta
        acceleration = kappa * (
            kappa * (np.concatenate([y, drive[: q - n]]) - filtered) - 2 * speed
        )
        dev = np.concatenate([filtered, speed[:n] - s.nominal @ filtered]) - mean
        target, held = s.fit(S, spread, dev, theta, anchor, kappa * window)
        slope = acceleration[:n] - model @ speed
        c = speed[:n] - model @ filtered + 2 * slope / kappa
        z = s.W @ x + s.w0 * y
        dM = kappa * (
            s.W @ M + s.w0 * np.concatenate([theta, trust * c, trust * slope], axis=None) - M
        )
        dM[:, -2 * n : -n] += M[:, -n:]
        models = M[:, : -2 * n].reshape(s.m, n, q) + s.nominal
        dx = (x - z) @ s.Ht + np.einsum("mij,mj->mi", models, s.regressors(z, drive))
        return [
            dx + M[:, -2 * n : -n],
            dM,
            kappa * (target - theta),
            kappa * (held - anchor),
            (learning / window + (1 - learning) * kappa) * dev,
            learning / window * (np.outer(dev, dev) - S) - (1 - learning) * kappa * S,
            learning / span * (dev**2 - spread) - (1 - learning) * kappa * spread,
            speed,
            acceleration,
        ]

    theta = s.project(-s.nominal)
    M = np.hstack([np.tile(theta.ravel(), (s.m, 1)), np.zeros((s.m, 2 * n))])
    zeros = [np.zeros(shape) for shape in (q + n, (q + n, q + n), q + n, q, q)]
    return s.integrate(rate, [s.x, s.scenario.initial_source, M, theta, theta, *zeros], rtol)
