"""How far the forecast law trusts a channel's forecast, and its error bar.

A node has a reading that is `age` samples old, and its model offers to move that by δ. When the
reading for that sample arrives, it shows the true change d. The estimate is

    x̂ = reading + trust · δ,      0 ≤ trust ≤ 1.

Over past offers, least squares gives the best trust as β = Σ δ d / Σ δ², and any trust between 0
and 2 β would have beaten relaying. The trust is the least of three figures:

    proven    a lower confidence bound of β over the slow memory, times BOLDNESS;
    current   2 β over the quick memory;
    sound     zero while the model's latest steps miss by more than relaying's, and far more than
              they used to. That shows `age` samples before the offers do.

Offers count in units of their own recent size, so no error, however large, leaves a lasting mark.
"""

import math
from typing import NamedTuple

from .._checks import Array
from ..kernels import dot, field, kernel
from .forecast_fit import TINY

#: Time constants in samples: of the evidence for a forecast, of that against it, and of a failure.
SLOW, QUICK, SUDDEN = 64, 16, 4
#: Lets a model that is right be trusted fully, although its β is known only roughly.
BOLDNESS = 1.3
#: A change that is this many times the usual offer tells no more if it is larger.
SHOCK = 8.0


class Issued(NamedTuple):
    """What a node said of one channel at one sample."""

    age: Array = field()  # zero if it had no reading
    reading: Array = field()
    offer: Array = field()  # δ
    estimate: Array = field()


class Ledger(NamedTuple):
    """How a node's forecasts of one channel have turned out."""

    count: Array = field()
    usual_age: Array = field()
    errors: Array = field(SLOW)  # the latest, in a ring
    offers: Array = field(QUICK)  # likewise
    slow: Array = field(2)  # Σ δ d and Σ δ²
    quick: Array = field(2)
    doubt: Array = field()  # the variance of the slow Σ δ d
    misses: Array = field(2)  # the mean square of the model's one-step errors: sudden, and slow
    steps: Array = field()  # and that of relaying's: sudden


@kernel
def note_step(ledger: Ledger, step: float, miss: float) -> None:
    """Enter a channel's `step`, and by how much the model missed it."""
    ledger.misses[0] += (miss * miss - ledger.misses[0]) / SUDDEN
    ledger.misses[1] += (miss * miss - ledger.misses[1]) / SLOW
    ledger.steps[0] += (step * step - ledger.steps[0]) / SUDDEN


@kernel
def judge(ledger: Ledger, issued: Issued, y: float) -> None:
    """Enter how an estimate compares with the reading `y` of its sample."""
    age, count = issued.age[0], int(ledger.count[0])
    ledger.count[0] = count + 1
    ledger.usual_age[0] += (age - ledger.usual_age[0]) / min(count + 1, SLOW)
    ledger.errors[count % SLOW], ledger.offers[count % QUICK] = (
        y - issued.estimate[0],
        issued.offer[0],
    )
    if issued.offer[0] != 0:
        unit = math.sqrt(dot(ledger.offers, ledger.offers) / QUICK + TINY)
        offer, change = issued.offer[0] / unit, (y - issued.reading[0]) / unit
        change = min(max(change, -SHOCK), SHOCK)
        tally(1 - 1 / SLOW, offer, change, ledger.slow)
        tally(1 - 1 / QUICK, offer, change, ledger.quick)
        # Errors overlap for `age` samples, which multiplies the variance of their sum.
        term = offer * min(abs(change - offer), 3.0)
        ledger.doubt[0] = (1 - 2 / SLOW) * ledger.doubt[0] + age * term * term


@kernel
def tally(fade: float, offer: float, change: float, sums: Array) -> None:
    """Add to Σ δ d and Σ δ²."""
    sums[0] = fade * sums[0] + offer * change
    sums[1] = fade * sums[1] + offer * offer


@kernel
def trust(ledger: Ledger) -> float:
    """Return the share of an offer to accept."""
    # Offers as many as the age are really one, and one success proves nothing.
    luck = math.sqrt(ledger.doubt[0]) + min(ledger.usual_age[0], QUICK)
    proven = BOLDNESS * (ledger.slow[0] - luck) / (ledger.slow[1] + TINY)
    current = 2 * ledger.quick[0] / (ledger.quick[1] + TINY)
    sound = 3 - 2 * ledger.misses[0] / (ledger.steps[0] + 2 * ledger.misses[1] + TINY)
    return max(min(proven, current, sound, 1.0), 0.0)


@kernel
def error_bar(ledger: Ledger, age: float, extent: float) -> float:
    """Return the standard deviation of an estimate's error, or zero if no error is known yet.

    It is the RMS of the latest errors, widened as by Student's t since few are independent. Beyond
    the usual age it grows in proportion, up to half the signal's `extent`.
    """
    count = min(ledger.count[0], SLOW)
    if count == 0:
        return 0.0
    widening = 1 + 3 * ledger.usual_age[0] / count
    std = math.sqrt(widening * dot(ledger.errors, ledger.errors) / count + TINY)
    return max(std, min(std * age / ledger.usual_age[0], extent / 2))
