"""Fit the noises and judge the readings, in turn.

The likelihood is smooth in the noises only while the verdicts on the readings are held. So a round
maximises it with the verdicts held, and then lets the law judge the readings with the noises that
it has found. The first round trusts every reading: under a guess that is too small, good readings
would be rejected, and a random walk taken for jumps.

The law lowers the weight of a channel that is noisier than the others, and so hides the very error
in R that is sought. So here a reading that is not left out has its full weight.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._checks import Array
from ..description.model import signals_of
from ..laws.kalman.gate.parity import is_left_out
from ..laws.kalman.layout import GUESS
from ..network import ObserverNetwork
from .central import CentralFilter, central_filter
from .likelihood import Expansion, Likelihood, gaussian_cost
from .log import Verdicts
from .noises import Noises
from .search import maximise

#: A start that is not stated has this many times the deviation of the default prior. That is ten
#: times what the true noises would give, if the guesses are 10,000 times too small.
DIFFUSE = 1e3
#: The most rounds. Empirical: wild readings of several sizes take a round for each size.
ROUNDS = 12
#: Many wild readings inflate the fitted noise until they pass the gate. So after the first rounds,
#: this many, the gate is also applied to a deviation that is estimated from the median innovation.
TRIMMED = 2
#: The median size of a standard normal variable.
MEDIAN = float(special.ndtri(0.75))
#: The rounds end when new verdicts let the log-likelihood gain less than this: one standard error.
SETTLED = 0.5
#: A fit starts from that of one part in so many of the log, if that has so many samples.
#: Empirical: a smaller part is quicker, but leaves more steps for the whole log.
HEAD = 8
SHORTEST_HEAD = 200
#: An extended filter is lost if a noise is far too small, and its likelihood then shows no way out.
#: So its search starts from the best of these factors on the sensors' noises and on the others.
SCALES = (1e-4, 1e-2, 1.0, 1e2, 1e4)
#: Passes of the filter that a fit is likely to take for each noise. It decides when to compile.
PASSES = 15


class Round(NamedTuple):
    """The fit under one set of verdicts."""

    verdicts: Verdicts
    likelihood: Likelihood
    best: Expansion
    converged: bool
    net: ObserverNetwork


@dataclass
class Fitter:
    """One fit."""

    central: CentralFilter
    noises: Noises

    def fit(self) -> Round:
        """Return the last round."""
        verdicts = self.central.trusting()
        starts = self._starts(verdicts)
        for done in range(ROUNDS):
            likelihood = self._likelihood(verdicts, starts[0])
            best, converged = maximise(likelihood, min(starts, key=likelihood.cost))
            last = Round(verdicts, likelihood, best, converged, self.noises.network(best.point))
            if done > TRIMMED and likelihood.cost(starts[0]) - best.cost < SETTLED:
                return last
            judged = self._judge(last)
            verdicts = self._trimmed(judged, last) if done < TRIMMED else judged
            if _agree(judged, last.verdicts) and _agree(verdicts, last.verdicts):
                return last
            starts = [best.point, np.ones_like(best.point)]  # wild readings may have led it astray
        return last._replace(converged=False)

    def loglikelihood(self, last: Round) -> float:
        """Return the log-likelihood that users see.

        It leaves out the readings that fix a start that is not stated, since their terms depend on
        `DIFFUSE` and on the guesses: the first, and those whose variance is mostly the prior's.
        """
        error, variance = self._innovations(last.verdicts, last.best.point)
        wider = self._innovations(last.verdicts, last.best.point, 2 * DIFFUSE)[1]
        counts = ~np.isnan(error) & ~(wider > 2 * variance)
        if self.central.local.model.start_epoch == GUESS:
            counts[np.isfinite(error).any(axis=1).argmax()] = False
        squares = np.where(
            last.verdicts.weight > 0, error**2 / variance, self.central.local.gate**2
        )
        return -gaussian_cost(squares[counts], variance[counts])

    def _starts(self, verdicts: Verdicts) -> list[Array]:
        """List factors to start from. For a long log, the first is the fit of its first part."""
        scales = SCALES if self.central.nonlinear or self.central.local.size.k else ()
        starts: list[Array] = [np.ones(self.noises.free.sum())]
        starts += [np.where(self.noises.is_sensor_noise, R, Q) for Q in scales for R in scales]
        count = len(verdicts.weight) // HEAD
        if count < SHORTEST_HEAD or self.central.nonlinear:  # it may show a false maximum
            return starts
        head = Verdicts._make(each[:count] for each in verdicts)
        earlier = self._starts(head)
        likelihood = self._likelihood(head, earlier[0])
        return [maximise(likelihood, min(earlier, key=likelihood.cost)).expansion.point, *starts]

    def _likelihood(self, verdicts: Verdicts, factors: Array) -> Likelihood:
        return Likelihood(partial(self._innovations, verdicts), verdicts.weight > 0, factors)

    def _innovations(
        self, verdicts: Verdicts, factors: Array, width: float = DIFFUSE
    ) -> tuple[Array, Array]:
        """Run the filter with these `factors`, from `width` times the default prior."""
        central = self.noises.scaled(self.central, factors)
        stated = signals_of(self.central.net.model).start_std
        unstated = True if stated is None else np.isinf(stated)
        central.local.model.start_std[: central.local.size.free] *= np.where(unstated, width, 1.0)
        return central.innovations(verdicts, PASSES * len(factors))

    def _judge(self, last: Round) -> Verdicts:
        """Return the law's verdicts under the fitted noises, with weights of one or zero."""
        verdicts = central_filter(last.net, self.central.log, self.central.progress).judged()
        return verdicts._replace(weight=1.0 - is_left_out(verdicts.weight))

    def _trimmed(self, verdicts: Verdicts, last: Round) -> Verdicts:
        """Leave out also the readings that are beyond the gate by their channel's median."""
        error, variance = self._innovations(verdicts, last.best.point)
        scores = np.ma.masked_invalid(abs(error) / np.sqrt(variance))
        deviation = np.ma.median(scores, axis=0).filled(0) / MEDIAN
        least = np.sqrt(self.central.log.quantisation / variance)
        with np.errstate(invalid="ignore"):
            wild = scores.filled(0) > self.central.local.gate * np.maximum(deviation, least)
        return verdicts._replace(weight=np.where(wild & (deviation > 0), 0.0, verdicts.weight))


def _agree(one: Verdicts, other: Verdicts) -> bool:
    """Say whether two verdicts use the same readings, and widen the same states."""
    same_readings = np.array_equal(one.weight, other.weight)
    return same_readings and np.array_equal(one.added > 0, other.added > 0)
