"""Simulated logs on which a forecaster can do harm. Each is (y, u), of shapes (n, T) and (p, T)."""

import numpy as np
from scipy.signal import lfilter, sawtooth

Signals = dict[str, tuple[np.ndarray, np.ndarray]]


def awkward_signals(seed: int, T: int) -> Signals:
    """Return signals that are unpredictable, or that change somewhere in their second half."""
    rng, k = np.random.default_rng(seed), np.arange(T)
    event = int(T * rng.uniform(0.55, 0.9))
    after = k > event

    def noise(size: float = 1.0) -> np.ndarray:
        return size * rng.normal(size=T)

    def held(samples: int) -> np.ndarray:
        return np.repeat(noise(), rng.integers(samples // 2, 2 * samples, T))[:T]

    def ringing(impulses: np.ndarray) -> np.ndarray:
        return lfilter([1], [1, -1.6, 0.85], impulses)

    free = {
        "random walk": noise().cumsum(),
        "random walk, quantised": np.round(noise(0.2).cumsum()),
        "random walk, heavy tails": rng.standard_cauchy(T).cumsum(),
        "noise on an offset of 1e9": 1e9 + noise(),
        "rest, then a knock": noise(0.01) + ringing(10.0 * (k == event)),
        "rest, then a step": noise() + rng.choice([4, 8, 20, 1000]) * after,
        "rest, then a ramp": noise() + rng.choice([0.1, 0.5, 3]) * (k - event) * after,
        "zeros, then a sine": np.sin((k - event) / 5) * after,
        "a sine that stops": np.sin(np.minimum(k, event) / 6) + noise(0.01),
        "one error code": np.where(k == event, -127, 21 + np.sin(k / 30) + noise(0.03)),
        "many error codes": np.where(rng.random(T) < 0.02, -999, np.sin(k / 20) + noise(0.02)),
        "a heading that wraps": (rng.uniform(1, 12) * k + noise()) % 360,
        "set points": held(20) + noise(0.02),
        "square wave": np.sign(np.sin(k / rng.uniform(3, 15))) + noise(0.01),
        "triangle wave": sawtooth(k / rng.uniform(5, 25), 0.5) + noise(0.003),
        "saturated sine": np.clip(3 * np.sin(k / 15), -1, 1) + noise(0.005),
        "chirp": np.sin(k * k / (3 * T)) + noise(0.01),
    }
    signals = {name: (y[None], np.zeros((0, T))) for name, y in free.items()}
    u = held(8)
    lagged, reversed_ = (lfilter([0, 0.3], [1, -0.7], v) for v in (u, np.where(after, -u, u)))
    driven = {
        "a useless input, and a constant channel": [noise().cumsum(), np.ones(T)],
        "a gain that changes sign": [reversed_ + noise(0.01)],
        "a sensor that sticks": [lagged[np.minimum(k, event)] + noise(0.01)],
    }
    return signals | {name: (np.array(y), u[None]) for name, y in driven.items()}
