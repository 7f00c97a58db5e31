"""The laws in vectorised NumPy and SciPy: the baseline for timing the compiled simulator.

Each function returns the estimates, (m, n, T). As in the package, the nodes that hear the source
share one identifier, and P is solved for beforehand. The cooperative law is that for a model with
bounds, without the guards for missing and resting data, which these runs do not need.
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
        self.leeway = np.repeat([model.a_bound, model.b_bound], model.B.shape)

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
        self,
        data: tuple[Array, Array, float],
        news: Array,
        last: Array,
        anchor: Array,
        signal: Array | None = None,
    ) -> tuple[Array, Array]:
        """Solve the ridge regression for the `signal` channels: return θ and its anchor."""
        (S, spread, samples), n, q = data, self.n, self.q
        scale = np.maximum(np.maximum(S.diagonal(), spread), 1e-300)[q:]
        rows = np.hstack([np.vstack([last, anchor]), -np.tile(np.eye(n), (2, 1))])
        residual, misfit = np.maximum(((rows @ S) * rows).sum(axis=1), 0).reshape(2, -1)
        held = anchor * (scale / np.maximum(misfit, scale))[:, None]
        own, extent = np.maximum(spread[q:], 1e-300), spread[:q].copy()
        if self.net.model.dt:
            extent[:n] = np.maximum(extent[:n], own)
        doubt = np.maximum(np.minimum(residual, own) / samples, 1e-14 * own)[:, None]
        ridge = doubt * (extent / own[:, None] + self.leeway**-2) + 1e-10 * S.diagonal()[:q]
        normal, gradient = S[:q, :q], S[q:, :q] - held @ S[:q, :q]
        if signal is not None and not signal.all():
            live = np.append(signal, np.ones(q - n))
            normal, gradient = normal * np.outer(live, live), gradient * np.outer(signal, live)
            news = news * live
        change = np.linalg.solve(normal + ridge[..., None] * np.eye(q), gradient[..., None])
        theta = self.project(held + change[..., 0])
        return theta, held + np.minimum(news, 1) * (theta - held)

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


def news_in(dev: Array, S: Array, spread: Array, samples: float) -> Array:
    return dev**2 / (samples * np.maximum(np.maximum(S.diagonal(), spread), 1e-300))


class Identifier:
    """The discrete identifier: it screens each transition, and fits those that pass."""

    def __init__(self, s: Setup) -> None:
        n, q = s.n, s.q
        self.s, self.memory = s, s.net.law.window(s.net.model)
        self.theta = self.anchor = s.project(-s.nominal)
        self.mean, self.spread, self.S = np.zeros(q + n), np.zeros(q + n), np.zeros((q + n, q + n))
        self.usual, self.unfitted = np.zeros(n), np.zeros(q)
        self.age, self.stale, self.dropped = 1.0, 0.0, 0
        self.held, self.linked = None, False
        self.next = np.hstack([s.nominal, np.eye(n)])  # gives y⁺ from a sample

    def error(self, v: Array) -> Array:
        dev = v - self.mean
        return dev[self.s.q :] - self.theta @ dev[: self.s.q]

    def surprises(self, e: Array) -> Array:
        return e**2 > 36 * self.usual

    def consider(self, v: Array, y: Array) -> bool:
        """Say whether the transition v was learnt."""
        n, q, e, held = self.s.n, self.s.q, self.error(v), self.held
        limit = 900 * np.exp(36 / self.age) * np.maximum(self.S.diagonal(), self.spread)[:q]
        far = (v[:q] - self.mean[:q]) ** 2
        far[:n] = np.maximum(far[:n], (y - self.mean[:n]) ** 2)
        bad, overdue = ((far > limit) & (limit > 0)).any(), self.dropped >= 8
        if held:
            bypass = e + (self.s.nominal + self.theta)[:, :n] @ held[1]
            bad |= (self.surprises(held[1]) & (abs(bypass) < abs(held[1]) / 4)).any()
        bad &= not overdue
        if confirmed := bool(held and self.linked and not bad):
            self.take(*held)
        waits = self.surprises(e).any() and not (bad or overdue)
        self.linked = bool(self.linked or held or not waits) and not bad
        self.held = (v, e) if waits else None
        if bad or waits:
            self.dropped += 1
            return False
        self.take(v, e)
        self.refit(v, confirmed or overdue)
        return True

    def take(self, v: Array, e: Array) -> None:
        dev, gain = v - self.mean, 1 / min(self.age, self.memory)
        self.mean, self.S = (
            self.mean + gain * dev,
            (1 - gain) * (self.S + gain * np.outer(dev, dev)),
        )
        self.spread += ((1 - gain) * dev**2 - self.spread) / self.age
        self.usual += gain * (e**2 - self.usual)
        self.age, self.dropped = self.age + 1 - self.age / (1000 * self.memory), 0

    def refit(self, v: Array, now: bool) -> None:
        q, S, learnt = self.s.q, self.S, max(self.age - 1, 1)
        if not self.spread.all():
            return
        samples = min(learnt, self.memory)
        news = news_in(v - self.mean, S, self.spread, samples)
        self.stale, self.unfitted = self.stale + 1 / samples, self.unfitted + news[:q]
        if now or max(self.stale, news[:q].max()) >= 1 / 60:
            cross = self.next @ S
            squared = cross[:, :q] ** 2 / np.outer((cross * self.next).sum(1), S.diagonal()[:q])
            counts = squared > 1 - np.exp(-20 / max(min(learnt, 2 * self.memory) - 3, 1))
            signal = counts.any(axis=1) | counts.any(axis=0)[: self.s.n]
            self.theta, self.anchor = self.s.fit(
                (S, self.spread, samples), self.unfitted, self.theta, self.anchor, signal
            )
            self.stale, self.unfitted = 0.0, np.zeros(q)


def cooperative_discrete(s: Setup) -> Array:
    n, q, it = s.n, s.q, Identifier(s)
    X = np.hstack([s.x, np.tile(it.theta.ravel(), (s.m, 1)), np.zeros((s.m, 3 * n))])
    c, r, product, power, smooth, earlier, foretold, strength = np.zeros((8, n))
    y, phi, out = s.scenario.initial_source, np.zeros(q), np.empty((len(s.drive), s.m, n))
    for k, drive in enumerate(s.drive):
        if k:
            v = np.concatenate([phi, y - s.nominal @ phi])
            learnt, e, before = it.consider(v, y), it.error(v), r
            seen = np.full(len(e), learnt or not it.surprises(e).any())
            gain = seen / min(max(it.age / 2, 1), it.memory)
            foretold = foretold + (e * earlier - foretold) * gain
            strength = strength + (earlier**2 - strength) * gain
            smooth, earlier = smooth + seen * (e - smooth) / 4, smooth
            level = np.clip(foretold / (strength + 1e-300), 0, 1) ** 2 * (smooth + earlier) / 2
            r = np.where(seen, e - level, before * product / (power + 1e-300))
            product = product + (r * before - product) * gain
            power = power + ((r**2 + before**2) / 2 - power) * gain
            c = it.mean[q:] - it.theta @ it.mean[:q] + level + r
        message = np.concatenate([y, it.theta, c, r, product / (power + 1e-300)], axis=None)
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
        target, held, news = theta, anchor, news_in(dev, S, spread, kappa * window)
        if (spread[:q] > 0).all():
            target, held = s.fit((S, spread, kappa * window), news[:q], theta, anchor)
        pace = kappa * np.exp(min(1 - news.max(), 0))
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
            pace * (target - theta),
            pace * (held - anchor),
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
