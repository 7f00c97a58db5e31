"""Find the most likely factors on the noises, and an interval for each.

The search is over the variances, and not their logarithms. In logarithms the likelihood is flat
wherever a noise is too small to matter, and an optimiser stops there.

Each step is one of Fisher's scoring, within bounds. The search seeks a zero of the gradient, which
for an extended filter is not exactly the least cost; see `score`. So a step is taken if it lowers
either the cost or the gain that is still expected.
"""

import math

import numpy as np
from scipy import optimize, special

from .._checks import Array
from .likelihood import Expansion, Likelihood

#: An extended filter's likelihood has kinks. A search that gets no further has converged if it
#: expects less than this gain, which is a distance of half a standard error.
KINK = 0.125
#: The most steps, and the most halvings of one. Empirical: about five times what a start that is
#: 10,000 times off needs.
STEPS = 60
HALVINGS = 8
#: A step divides a variance by at most so much, since a longer one may pass over the maximum to a
#: lower one at zero. It stops at this share of its standard error, which no log could tell from
#: zero, and so the noise stays declared.
SHRINK = 10.0
NEGLIGIBLE = 1e-4
#: Added to the information's correlations, for noises of which the log shows only the sum.
RIDGE = 1e-6
#: Intervals have this half-width in standard errors, for 95%.
WIDTH = float(special.ndtri(0.975))
#: Up to this relative standard error, the likelihood counts as quadratic in the logarithm.
QUADRATIC = 0.2


class Quadratic:
    """The expansion in those factors that have an effect, each in its own standard error."""

    def __init__(self, here: Expansion) -> None:
        diagonal = np.diag(here.information)
        self.here = here
        self.active = np.flatnonzero((diagonal > 0) & (here.cost < math.inf))
        self.unit = 1 / np.sqrt(diagonal[self.active])
        correlation = here.information[np.ix_(self.active, self.active)] * self.unit
        correlation = correlation * self.unit[:, None] + RIDGE * np.eye(len(self.unit))
        #: The cost changes by (|root δ + offset|² − |offset|²) / 2.
        self.root = np.linalg.cholesky(correlation).T
        self.offset = np.linalg.solve(self.root.T, self.unit * here.gradient[self.active])
        size = here.point[self.active] / self.unit
        self.least = np.minimum(size, np.maximum(size / SHRINK, NEGLIGIBLE)) - size
        #: The step of scoring, and the gain that it expects.
        self.step = _bounded_least_squares(self.root, -self.offset, self.least)
        moved = self.root @ self.step
        self.gain = float(-moved @ (self.offset + moved / 2))

    def point(self, change: Array) -> Array:
        """Return the factors after a `change` of the active ones."""
        point = self.here.point.copy()
        point[self.active] += self.unit * np.maximum(change, self.least)
        return point

    def ridge(self, k: int, value: float) -> Array:
        """Return the factors with the kth active one at `value`, and the others at their best."""
        change = np.zeros(len(self.unit))
        change[k] = (value - self.here.point[self.active[k]]) / self.unit[k]
        others = np.arange(len(change)) != k
        wanted = -self.offset - self.root @ change
        change[others] = _bounded_least_squares(self.root[:, others], wanted, self.least[others])
        point = self.point(change)
        point[self.active[k]] = value
        return point


def _bounded_least_squares(A: Array, b: Array, least: Array) -> Array:
    """Minimise |A x − b| for x ≥ least."""
    if not len(least):
        return least
    return optimize.lsq_linear(A, b, (least, np.inf), method="bvls").x


def maximise(likelihood: Likelihood, here: Expansion, tolerance: float) -> tuple[Expansion, bool]:
    """Climb until less than `tolerance` is left to gain. Return the end, and if it converged."""
    if here.cost == math.inf:
        return here, False
    model = Quadratic(here)
    for _ in range(STEPS):
        if model.gain <= tolerance:
            break
        if (better := _step(likelihood, model)) is None:
            return model.here, model.gain < KINK
        model = better
    return model.here, model.gain <= max(tolerance, KINK)


def _step(likelihood: Likelihood, model: Quadratic) -> Quadratic | None:
    """Halve the step of scoring until it helps."""
    for halvings in range(HALVINGS):
        there = likelihood.expand(model.point(model.step / 2**halvings))
        if there.cost < math.inf:
            new = Quadratic(there)
            if new.gain < model.gain or (there.cost < model.here.cost and model.gain > KINK):
                return new
    return None


def intervals(likelihood: Likelihood, best: Expansion) -> Array:
    """Return the 95% interval of each factor, (factors, 2). It may reach zero or infinity.

    The curvature gives that of a well-determined noise. For the others it misleads, so their ends
    are where the log-likelihood has fallen by WIDTH² / 2 (Wilks, 1938), along the ridge on which
    the curvature says that the other noises make up for it best.
    """
    model = Quadratic(best)
    ends = np.tile([0.0, math.inf], (len(best.point), 1))
    errors = model.unit * np.linalg.norm(np.linalg.inv(model.root), axis=1)
    for k, place in enumerate(model.active):
        value = best.point[place]
        if errors[k] < QUADRATIC * value:
            ends[place] = value * np.exp(WIDTH * errors[k] / value * np.array([-1, 1]))
        else:
            ends[place] = _likelihood_interval(likelihood, model, k)
    return ends


def _likelihood_interval(likelihood: Likelihood, model: Quadratic, k: int) -> tuple[float, float]:
    best = model.here
    value = best.point[model.active[k]]
    known = {value: -WIDTH}

    def excess(trial: float) -> float:
        """The distance in standard errors, as the likelihood has it, beyond the interval's end."""
        if trial not in known:
            fall = likelihood.cost(model.ridge(k, trial)) - best.cost
            known[trial] = math.sqrt(2 * min(max(fall, 0.0), 1e6)) - WIDTH
        return known[trial]

    def end(inside: float, outside: float) -> float:
        return optimize.brentq(excess, inside, outside, xtol=1e-300, rtol=0.05)

    least = NEGLIGIBLE * min(value, model.unit[k])
    low = end(value, least) if excess(least) > 0 else 0.0
    inside = value
    for outside in value + 4.0 ** np.arange(1, 16) * model.unit[k]:
        if excess(outside) > 0:
            return low, end(inside, outside)
        inside = outside
    return low, math.inf
