"""The Kalman law's gate in plain NumPy, with ordinary covariances and every update in one piece.

It is for one node with an exact linear model, a stated prior, and independent noises, and takes
readings that have no gaps and never repeat exactly.
"""

from dataclasses import dataclass, replace

import numpy as np

GATE = 5.0


@dataclass
class Gaussian:
    x: np.ndarray
    P: np.ndarray
    onset: int = 0
    origin: int = 0
    lead: float = 0.0


class GatedFilter:
    def __init__(self, A, Q, C, R, x, P):
        self.A, self.Q, self.C, self.R = A, Q, C, R
        self.belief = Gaussian(x, P)
        self.rivals = {}
        self.level = np.ones(len(C))
        self.score, self.abrupt, self.offset, self.power, self.pull = np.zeros((5, len(C)))
        self.receding = np.zeros(len(C))
        self.used, self.aside = np.zeros((2, len(C)), bool)
        self.jumps, self.refuted, self.k = 0.0, False, 0

    def step(self, y):
        """Take a sample. Return the prediction for the next, and which readings were used."""
        tolerance = self.track_noise(y)
        if len(y) >= 3:
            self.test_parity(y, tolerance)
        common = max(self.level.min(), 1)
        noisy = (self.level > 3 * common) & (self.k >= 14) & (self.jumps <= 2.75)
        offered = np.where(noisy, common / self.level, 1.0) * ~self.aside
        prior = self.belief
        e, S = self.innovations(prior, y)
        self.belief, weight = self.screened(prior, y, offered, tolerance)
        self.used = weight > 0
        misfit = ~self.used | (e**2 > GATE**2 * self.excess() * S)
        doubted = misfit & (offered > 0)
        self.refuted = False
        if self.jumps > 2.75:
            self.rivals = {}
        for narrow in (True, False) if self.jumps <= 2.75 else ():
            if (taken := self.contest(narrow, prior, y, offered, weight, doubted)) is not None:
                weight = taken
                break
        for each in (self.belief, *self.rivals.values()):
            each.x, each.P = self.A @ each.x, self.A @ each.P @ self.A.T + self.Q
        self.k += 1
        return self.belief.x, weight > 0

    def excess(self):
        return np.where(self.level > 3, self.level, 1.0)

    def innovations(self, belief, y):
        return y - self.C @ belief.x, np.diag(self.C @ belief.P @ self.C.T) + self.R

    def updated(self, belief, y, weight):
        information = np.linalg.inv(belief.P) + self.C.T * (weight / self.R) @ self.C
        P = np.linalg.inv(information)
        x = belief.x + P @ self.C.T @ (weight / self.R * (y - self.C @ belief.x))
        return replace(belief, x=x, P=P)

    def widened(self, belief, wanted, narrow=False):
        spread = np.diag(belief.P)
        factor = (wanted / (self.C**2 @ spread)).max()
        states = self.C[wanted > 0].any(axis=0) if narrow else 1
        return replace(belief, P=belief.P + np.diag(factor * spread * states))

    def screened(self, belief, y, weight, level):
        """Leave out what is beyond the gate, and then the worst residual, one at a time."""
        e, S = self.innovations(belief, y)
        weight = weight * (e**2 <= GATE**2 * level * S)
        while True:
            after = self.updated(belief, y, weight)
            residual, S = self.innovations(after, y)
            noise = self.R / np.where(weight > 0, weight, 1)
            variance = np.maximum(noise - (S - self.R), 1e-6 * noise)
            score = (weight > 0) * residual**2 / variance / np.maximum(level * weight, 1)
            if score.max() <= GATE**2 or np.count_nonzero(weight) < 2:
                return after, weight
            weight = weight * (score < score.max())

    def track_noise(self, y):
        e, S = self.innovations(self.belief, y)
        square = (e / np.sqrt(S) - self.score) ** 2 / 2
        further = ~self.used & (abs(e / np.sqrt(S)) > abs(self.score))
        self.receding = (self.receding * (not self.refuted) + 1) * (further & ~self.aside)
        self.score = e / np.sqrt(S)
        square = np.where(self.used, square, np.minimum(square, self.score**2))
        clip = 4 * np.maximum(self.level, 1)
        self.abrupt = (self.abrupt + 1) * (square > clip)
        clip = clip * 4.0 ** np.clip(self.abrupt - 4, 0, 16)
        if self.k:
            self.level = self.level + (np.minimum(square, clip) - self.level) / min(self.k + 1, 16)
        tolerance = np.maximum(self.excess(), 16 / min(self.k + 2, 16))
        self.jumps *= 1 - 1 / 200
        beyond = (self.score**2 > GATE**2 * tolerance) & (not self.refuted)
        lasting = beyond & (self.jumps > 2.75) & (square < GATE**2 * tolerance)
        followed = False in self.rivals and self.rivals[False].lead > 1
        lost = self.receding.max() >= 8 and not followed
        self.jumps = 3.75 if lasting.any() or lost else self.jumps
        gradual = beyond & self.used & (self.abrupt == 0)
        return np.where(lasting | gradual, self.score**2, tolerance)

    def test_parity(self, y, tolerance):
        noise = self.excess() * self.R
        free = self.widened(self.belief, 1e6 * noise)
        residual, S = self.innovations(self.updated(free, y, ~self.aside / self.excess()), y)
        variance = np.maximum(noise + np.where(self.aside, 1, -1) * (S - self.R), 1e-6 * noise)
        z = residual / np.sqrt(variance)
        scaled = (
            GATE * z / np.maximum(np.where(self.aside, abs(z), abs(z[~self.aside]).max()), GATE)
        )
        self.offset += (scaled - self.offset) / 32
        self.power += (scaled**2 - self.power) / 32
        evidence = np.maximum(abs(self.offset) * np.sqrt(63), GATE * (self.power - 1) / 2)
        second, first = np.sort(evidence * ~self.aside)[-2:]
        worst = np.argmax(evidence * ~self.aside)
        self.aside &= evidence >= max(2, first)

        e, S = self.innovations(self.belief, y)
        leverage = np.maximum(1 - variance / noise, 1e-6)
        gain = (S - self.R) / (S - self.R + leverage * self.R)
        pull = (1 - gain) * (self.pull + gain * leverage * z * np.sqrt(self.R / (1 - leverage)))
        if first**2 - second**2 > GATE**2:
            cross = self.belief.P @ self.C[worst]
            self.belief.x = self.belief.x - cross * self.pull[worst] / (S - self.R)[worst]
            self.aside[worst] = True
            self.offset *= self.aside
            self.power *= self.aside
            self.pull = 0 * pull
        else:
            self.pull = np.where(e**2 <= GATE**2 * tolerance * S, pull, self.pull) * ~self.aside

    def contest(self, narrow, prior, y, offered, weight, doubted):
        """Let one rival take the sample. If it wins, return the weights that it gave."""
        e, S = self.innovations(prior, y)
        worst = np.argmax(doubted * e**2 / S)
        rival, onset = self.rivals.pop(narrow, None), self.k
        if rival is not None:
            theirs, spread = self.innovations(rival, y)
            missed = doubted & (theirs**2 > GATE**2 * self.excess() * spread)
            if doubted.any() and abs(theirs[worst]) > abs(e[worst]):
                rival = None
            elif missed.any():
                onset = self.k if narrow else rival.onset
                rival = None
        if rival is None:
            if not doubted.any() or (narrow and self.abrupt[worst] != 1):
                return None
            rival = self.widened(prior, doubted * e**2, narrow)
            rival = replace(rival, onset=onset, origin=worst, lead=0.0)

        theirs, spread = self.innovations(rival, y)
        rival, taken = self.screened(rival, y, np.where(doubted, offered, weight), self.excess())
        explained = doubted & (taken > 0)
        self.refuted = ((weight > 0) & ~doubted & (taken == 0)).any()
        self.refuted |= doubted.any() and not explained.any()
        if self.refuted:
            return None
        cost = theirs**2 / spread / self.excess()
        credit = np.maximum(GATE**2 - cost - np.log(np.maximum(spread / S, 1)), 0)
        gains = np.where(doubted, credit, e**2 / S / self.excess() - cost)[taken > 0]
        gain = min(gains.sum() / max(explained.sum(), 1) / GATE**2, 1)
        rival.lead += gain
        if rival.lead < 0 or (weight[rival.origin] and not doubted.any() and gain < 1 / 8):
            return None
        wait = min(8, np.log(4) / (1 - self.R / S)[rival.origin])
        if (
            taken[rival.origin]
            and self.k - rival.onset + 1 >= wait
            and rival.lead > max(2, wait / 2)
        ):
            self.belief, self.rivals = rival, {}
            self.jumps += 1
            return taken
        self.rivals[narrow] = rival
        return None
