"""The likelihood of the logs' innovations, as a function of positive factors on the noises.

With e a reading's innovation given all readings before it, and S its variance, the cost is the
negative log-likelihood, ½ Σ (log 2πS + e² / S).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .central import DIFFUSE, CentralFilter
from .log import Verdicts
from .noises import Noises
from .score import Score, score

#: A noise that explains less than this share of the readings' variance is lost in rounding.
NO_EFFECT = 1e-14


class Expansion(NamedTuple):
    """The cost about a point, to second order. A factor without effect has no information."""

    point: Array
    cost: float
    gradient: Array
    information: Array


class Likelihood:
    """That of each filter's log, under its verdicts.

    The readings that count are those that have a weight, and an innovation at the first point.
    """

    def __init__(
        self, filters: Sequence[CentralFilter], noises: Noises, verdicts: Sequence[Verdicts]
    ) -> None:
        self._logs = list(zip(filters, verdicts, strict=True))
        self._noises = noises
        self._used = np.vstack([each.weight for each in verdicts]) > 0
        self._counts: NDArray[np.bool_] | None = None
        self.readings = int(self._used.sum())
        #: The least that `cost` has returned, and its point.
        self.lowest: tuple[float, Array] = (math.inf, np.zeros(0))

    def innovations(self, point: Array, width: float = DIFFUSE) -> list[tuple[Array, Array]]:
        """Return e and S for each log, from `width` times the default prior."""
        return [
            self._noises.scaled(central, point).diffuse(width).innovations(verdicts)
            for central, verdicts in self._logs
        ]

    def cost(self, point: Array) -> float:
        """Return the negative log-likelihood, or infinity where the filter fails."""
        cost = self._cost(self.innovations(point))
        if cost < self.lowest[0]:
            self.lowest = (cost, point)
        return cost

    @np.errstate(all="ignore")
    def expand(self, point: Array) -> Expansion:
        """Return the expansion about `point`. Its cost is infinite if it cannot be found."""
        terms = []
        scores = [Score(0 * point, 0 * point, 0 * np.outer(point, point))]
        for unscaled, verdicts in self._logs:
            central = self._noises.scaled(unscaled, point).diffuse()
            change = self._noises.derivatives(central, point)
            for stretch, record in central.recorded(verdicts, len(point)):
                terms.append((record.error, record.variance))
                if len(point) and not np.isinf(record.variance).any():
                    size = central.local.size
                    scores.append(score(size, central.channels, stretch, record, change))
        expected, observed, average = (sum(sums) for sums in zip(*scores, strict=True))

        # The average information grows with the power that is observed. Scaled to the power that is
        # expected, it stands for Fisher's, with which one step undoes any common factor.
        ratio = np.sqrt(np.where((observed > 0) & (expected > 0), expected / observed, 1.0))
        information = average * np.outer(ratio, ratio)
        least = 2 * expected**2 / self.readings  # of Fisher's, by Cauchy and Schwarz
        np.fill_diagonal(information, np.maximum(np.diag(information), least))
        cost = self._cost(terms) if np.isfinite(information).all() else math.inf
        per_factor = (abs(expected) > NO_EFFECT * self.readings) / point
        information = information * np.outer(per_factor, per_factor)
        return Expansion(point, cost, (expected - observed) / point, information)

    @np.errstate(all="ignore")
    def _cost(self, terms: Sequence[tuple[Array, Array]]) -> float:
        error, variance = map(np.vstack, zip(*terms, strict=True))
        if self._counts is None:
            self._counts = self._used & np.isfinite(error)
        error, variance = error[self._counts], variance[self._counts]
        total = gaussian_cost(error * error / variance, variance)
        return total if math.isfinite(total) else math.inf


def gaussian_cost(squares: Array, variance: Array) -> float:
    """Return the negative log-likelihood of innovations with these e² / S and S."""
    return float(np.sum(np.log(2 * math.pi * variance) + squares) / 2)
