"""The Kalman law written plainly, as yardsticks for the benchmarks and references for the tests.

Both versions hold ordinary covariances, so they need a moderate start. They fuse, correct and
predict; they pass on no readings, reject none, and take the model as affine in its coefficients.
"""

from typing import NamedTuple

import numpy as np

import ctrl_dae as dae

inv = np.linalg.inv


class Network(NamedTuple):
    """A network in arrays. All sensors have one number of channels."""

    nominal: np.ndarray  # [A B]
    slopes: np.ndarray  # [dA dB] of each coefficient
    Q: np.ndarray  # of s = [x; c]
    heard: list[np.ndarray]  # by each node
    weights: list[np.ndarray]  # the graph's, of those
    at: np.ndarray  # the nodes with sensors
    C: np.ndarray
    R: np.ndarray

    @classmethod
    def of(cls, net: dae.ObserverNetwork) -> "Network":
        """Unpack a network."""
        model, links, (n, p) = net.model, net.graph.adjacency, net.model.B.shape
        slopes = np.reshape(
            [np.hstack(pair) for pair in model.uncertainty.values()], (-1, n, n + p)
        )
        Q = np.diag([0.0] * n + [net.law.drift**2] * len(slopes))
        Q[:n, :n] = model.process_noise
        C = [np.pad(each.C, ((0, 0), (0, len(slopes)))) for each in net.sensors.values()]
        return cls(
            np.hstack([model.A, model.B]),
            slopes,
            Q,
            np.split(links.indices, links.indptr[1:-1]),
            np.split(links.data, links.indptr[1:-1]),
            np.flatnonzero(net.graph.source_weights),
            np.array(C),
            np.array([each.noise for each in net.sensors.values()]),
        )

    def prior(self, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return every node's mean and covariance: zero, with the states' `std`."""
        P = np.diag([*np.square(std), *[1 / 3] * len(self.slopes)])
        return np.zeros((len(self.heard), len(P))), np.tile(P, (len(self.heard), 1, 1))

    def linearised(self, s: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the next means, and their Jacobians, for a stack of means."""
        (m, d), (k, n, q) = s.shape, self.slopes.shape
        phi = np.hstack([s[:, :n], np.tile(u, (m, 1))])
        theta = self.nominal + (s[:, n:] @ self.slopes.reshape(k, n * q)).reshape(m, n, q)
        F = np.tile(np.eye(d), (m, 1, 1))
        F[:, :n, :n] = theta[..., :n]
        F[:, :n, n:] = (phi @ self.slopes.reshape(k * n, q).T).reshape(m, k, n).mT
        return np.hstack([(theta @ phi[..., None])[..., 0], s[:, n:].clip(-1, 1)]), F


def weight(P: np.ndarray, own: np.ndarray, Pj: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the law's weight of the `other` information matrix."""
    gain = np.maximum(1 - P.shape[-1] / np.einsum("...ab,...ab", P, other), 0)
    loss = np.maximum(1 - P.shape[-1] / np.einsum("...ab,...ab", Pj, own), 0)
    return np.where(gain > 1e-9, gain / (gain + loss + 1e-300), 0)


def batched(
    net: Network, s: np.ndarray, P: np.ndarray, u: np.ndarray, y: np.ndarray, fixed: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Run all nodes at once on y (sensors, r, T). Return estimates and deviations, (m, n, T).

    With `fixed`, a node keeps an equal share for itself, and deals the rest by the graph's weights.
    """
    degree, n, results = np.array([len(each) for each in net.heard]), len(net.nominal), []
    rounds = [np.flatnonzero(degree > j) for j in range(degree.max())]
    senders = [np.array([net.heard[i][j] for i in nodes]) for j, nodes in enumerate(rounds)]
    shares = [np.append(1, len(w) * w / (w.sum() or 1)) for w in net.weights]
    set_weights = [
        np.array([shares[i][j + 1] / shares[i][: j + 2].sum() for i in nodes])
        for j, nodes in enumerate(rounds)
    ]
    for k in range(y.shape[-1]):
        results.append((s[:, :n], np.sqrt(np.einsum("mii->mi", P)[:, :n])))
        sent = inv(P)
        told, Pj, P = sent @ s[..., None], P, P.copy()
        own, vector = sent.copy(), told.copy()
        for i, j, given in zip(rounds, senders, set_weights, strict=True):
            w = given if fixed else weight(P[i], own[i], Pj[j], sent[j])
            i, j, w = i[w > 0], j[w > 0], w[w > 0, None, None]
            own[i] += w * (sent[j] - own[i])
            vector[i] += w * (told[j] - vector[i])
            P[i] = inv(own[i])
        s, seen = P @ vector, net.C @ P[net.at]
        K = np.linalg.solve(seen @ net.C.mT + net.R, seen).mT
        s[net.at] += K @ (y[..., k, None] - net.C @ s[net.at])
        P[net.at] -= K @ seen
        s, F = net.linearised(s[..., 0], u[:, k])
        P = F @ (P + P.mT) / 2 @ F.mT + net.Q
    return tuple(np.moveaxis(results, 0, -1))


def with_filterpy(
    net: Network, s: np.ndarray, P: np.ndarray, u: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Run a FilterPy filter at each node, with the fusion in NumPy. Return the estimates."""
    from filterpy.kalman import KalmanFilter

    filters = [KalmanFilter(s.shape[1], y.shape[1]) for _ in s]
    sensor, results = {i: j for j, i in enumerate(net.at)}, []
    for each, mean, covariance in zip(filters, s, P, strict=True):
        each.x, each.P, each.Q = mean, covariance, net.Q
    for k in range(y.shape[-1]):
        results.append([each.x[: len(net.nominal)] for each in filters])
        sent = [(each.x, each.P, inv(each.P)) for each in filters]
        for i, each in enumerate(filters):
            own = sent[i][2]
            for mean, Pj, other in (sent[j] for j in net.heard[i]):
                if w := weight(each.P, own, Pj, other):
                    own = (1 - w) * own + w * other
                    each.P = inv(own)
                    each.x = each.x + w * each.P @ other @ (mean - each.x)
            if (j := sensor.get(i)) is not None:
                each.update(y[j, :, k], net.R[j], net.C[j])
            (mean,), (F,) = net.linearised(each.x[None], u[:, k])
            each.predict(F=F)
            each.x = mean
    return np.moveaxis(results, 0, -1)
