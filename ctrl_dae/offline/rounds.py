"""Fit the noises and judge the readings, in turn.

The likelihood is smooth in the noises only while the verdicts on the readings are held. So a round
maximises it with the verdicts held, and then lets the law judge the readings with the noises that
it has found. The first round trusts every reading: under a guess that is too small, good readings
would be rejected, and a random walk taken for jumps.

The law lowers the weight of a channel that is noisier than the others, and so hides the very error
in R that is sought. So here a reading that is not left out has its full weight.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._checks import Array
from ..laws.kalman.gate.parity import is_left_out
from ..laws.kalman.layout import GUESS
from .central import DIFFUSE, CentralFilter, central_filter
from .likelihood import Expansion, Likelihood, gaussian_cost
from .log import Verdicts
from .noises import Noises
from .search import KINK, intervals, maximise

#: The most rounds. Empirical: wild readings of several sizes take a round for each size.
ROUNDS = 12
#: Many wild readings inflate the fitted noise until they pass the gate. So after the first rounds,
#: this many, the gate is also applied to a deviation that is estimated from the median innovation.
TRIMMED = 2
#: The median size of a standard normal variable.
MEDIAN = float(special.ndtri(0.75))
#: The rounds end when new verdicts move the noises by less than a standard error each, which lets
#: the log-likelihood gain this much for each noise.
SETTLED = 0.5
#: The last search ends when the log-likelihood can gain less than this for each reading. A variance
#: that all readings bear on is then within 0.01% of its best.
TOLERANCE = 1e-9
#: An extended filter is lost if a noise is far too small, and its likelihood then shows no way out.
#: So its search starts from the best of these factors on the sensors' noises and on the others.
SCALES = (1e-4, 1e-2, 1.0, 1e2, 1e4)


class Round(NamedTuple):
    """The fit under one set of verdicts, with an entry for each log."""

    verdicts: list[Verdicts]
    likelihood: Likelihood
    best: Expansion
    converged: bool


@dataclass
class Fitter:
    """One fit, with a filter for each log."""

    filters: list[CentralFilter]
    noises: Noises

    def fit(self) -> tuple[Round, Array]:
        """Return the last round, with its search taken to the end, and the factors' intervals."""
        last = self._rounds()
        likelihood = last.likelihood
        tolerance = TOLERANCE * likelihood.readings
        best, converged = maximise(likelihood, last.best, tolerance)
        ends = intervals(likelihood, best)
        cost, point = likelihood.lowest
        if cost < best.cost - KINK:  # the search for an interval has come upon a higher maximum
            other = maximise(likelihood, likelihood.expand(point), tolerance)
            if other[0].cost < best.cost - KINK:
                best, converged = other
                ends = intervals(likelihood, best)
        return Round(last.verdicts, likelihood, best, converged and last.converged), ends

    def _rounds(self) -> Round:
        """Fit roughly and judge, until the verdicts settle. The result says whether they did."""
        verdicts = [central.trusting() for central in self.filters]
        starts = self._starts()
        for done in range(ROUNDS):
            likelihood = Likelihood(self.filters, self.noises, verdicts)
            costs = [likelihood.cost(start) for start in starts]
            first = likelihood.expand(starts[np.argmin(costs)])
            last = Round(verdicts, likelihood, maximise(likelihood, first, KINK)[0], True)
            if done > TRIMMED and costs[0] - last.best.cost <= SETTLED * len(first.point):
                return last
            judged = self._judge(last)
            verdicts = self._trimmed(judged, last) if done < TRIMMED else judged
            if all(map(_agree, judged + verdicts, 2 * last.verdicts)):
                return last
            starts = [last.best.point, np.ones_like(first.point)]  # wild readings may mislead it
        return last._replace(converged=False)

    def loglikelihood(self, last: Round) -> float:
        """Return the log-likelihood that users see.

        It leaves out the readings that fix a start that is not stated, since their terms depend on
        `DIFFUSE` and on the guesses: the first, and those whose variance is mostly the prior's.
        """
        local = self.filters[0].local
        runs = (last.likelihood.innovations(last.best.point, k * DIFFUSE) for k in (1, 2))
        total = 0.0
        for verdicts, (error, variance), (_, wider) in zip(last.verdicts, *runs, strict=True):
            counts = ~np.isnan(error) & ~(wider > 2 * variance)
            if local.model.start_epoch == GUESS:
                counts[np.isfinite(error).any(axis=1).argmax()] = False
            squares = np.where(verdicts.weight > 0, error**2 / variance, local.gate**2)
            total -= gaussian_cost(squares[counts], variance[counts])
        return total

    def _starts(self) -> list[Array]:
        """List factors to start from."""
        central = self.filters[0]
        scales = SCALES if central.nonlinear or central.local.size.coefficients else ()
        others = [np.where(self.noises.is_sensor_noise, R, Q) for Q in scales for R in scales]
        return [np.ones(self.noises.free.sum()), *others]

    def _judge(self, last: Round) -> list[Verdicts]:
        """Return the law's verdicts under the fitted noises, with weights of one or zero."""
        net = self.noises.network(last.best.point)
        judged = (central_filter(net, each.log, each.progress).judged() for each in self.filters)
        return [each._replace(weight=1.0 - is_left_out(each.weight)) for each in judged]

    def _trimmed(self, judged: list[Verdicts], last: Round) -> list[Verdicts]:
        """Leave out also the readings that are beyond the gate by their channel's median."""
        runs = Likelihood(self.filters, self.noises, judged).innovations(last.best.point)
        trimmed = []
        for central, verdicts, (error, variance) in zip(self.filters, judged, runs, strict=True):
            scores = np.ma.masked_invalid(abs(error) / np.sqrt(variance))
            deviation = np.ma.median(scores, axis=0).filled(0) / MEDIAN
            least = np.sqrt(central.log.quantisation / variance)
            with np.errstate(invalid="ignore"):
                wild = scores.filled(0) > central.local.gate * np.maximum(deviation, least)
            weight = np.where(wild & (deviation > 0), 0.0, verdicts.weight)
            trimmed.append(verdicts._replace(weight=weight))
        return trimmed


def _agree(one: Verdicts, other: Verdicts) -> bool:
    """Say whether two verdicts use the same readings, and widen the same states."""
    same_readings = np.array_equal(one.weight, other.weight)
    return same_readings and np.array_equal(one.added > 0, other.added > 0)
