"""Say from a sensor's innovations what is wrong: the sensor, or the declared noises.

If nothing is, innovations in standard deviations are white, with unit variance (Mehra, 1970). A
wrong R shows in the variance of their white part. A wrong Q hardly does, unless it outweighs R, but
it shows in their slow part, or at a resonance as a correlation from one to the next.

A sensor's own lasting error shows in the same way, and a larger Q would make the filter follow it.
So these causes are ruled out before Q is blamed:

    held values    more readings repeat than the sensor's resolution explains
    disagreement   the other channels pull the estimate away from this one's readings, whereas
                   behind a Q that is too small they pull towards them
    an offset      the innovations have a mean, which no white process noise explains

Of two sensors that disagree, neither can be blamed. One is named only if `parity` distrusts it.
A slow error of a sensor that no other checks looks just like a small Q, and the advice says so.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtr, ndtri, pdtrc, stdtrit

from ..._checks import Array
from .tally import SLOW_FACTOR

if TYPE_CHECKING:
    import pandas as pd

#: A misfit is reported if it is beyond this factor, and chance is less likely than this.
FACTOR = 2.0
CHANCE = 0.005
#: That chance, in standard deviations of a normal distribution.
CHANCE_SCORE = -float(ndtri(CHANCE))
#: More than this share of rejected or repeated readings is a misfit, too.
WILD = 0.05
#: With fewer independent values than this, a variance that is ten times off may pass.
LEAST_VALUES = 6
#: One noise is blamed rather than both if its misfit is so many times the other's, as logarithms.
#: Empirical: less names the wrong one more often, and more names neither.
LIKELIER = 1.25
#: Beyond this share of repeats, a resolution is too coarse for its rounding to be white noise.
COARSE = 0.4
#: An excess is taken for a resonance if the correlation shows so many times as much of it as the
#: slow variance does. Empirical: less doubts more verdicts on Q, and more trusts a turned sign.
RESONANT = 4.0

CONTRADICTED = "disagrees with the others"
DISPUTED = "sensors disagree; cannot tell which"
HELD = "held or coarse values"
OFFSET = "offset; cannot tell sensor from model"
COLOURED = "cannot tell: slow error or Q too small"
MASKED = "cannot tell"
ADVICE = {
    CONTRADICTED: "mend it, or declare its bias or wander",
    DISPUTED: "calibrate, or declare bias or wander",
    HELD: "if a value is held, give NaN instead",
    OFFSET: "declare bias, or unknown_inputs",
    MASKED: "mend the other channels first",
    "many rejected": "check the sensor, and the model for missing forces",
    **dict.fromkeys(["Q too small", COLOURED], "declare any wander first, then fit_noise"),
    **dict.fromkeys(["Q too large", "R too small", "R too large"], "fit_noise"),
    **dict.fromkeys(["Q or R too small", "Q or R too large"], "fit_noise"),
}


class Sums(NamedTuple):
    """The fields of `layout.Private` with these names, for all channels. `tally` explains them."""

    accepted: Array
    rejected: Array
    power: Array
    slow_power: Array
    spans: Array
    rejected_aside: Array
    repeated: Array
    least_step: Array
    total: Array
    lagged: Array
    support: Array
    slow_support: Array
    passed: Array  # but this is the law's `channels`


@np.errstate(divide="ignore", invalid="ignore")
def consistency(innovations: Mapping[Hashable, Array]) -> pd.DataFrame:
    """Return a row for each channel, from each node's reported ``innovations``."""
    import pandas as pd

    pairs = [(node, channel) for node, rows in innovations.items() for channel in range(len(rows))]
    sums = Sums(*np.vstack([np.zeros((0, len(Sums._fields))), *innovations.values()]).T)
    verdicts = _verdicts(sums)
    columns = {
        "readings": (sums.accepted + sums.rejected).astype(int),
        "rejected": sums.rejected.astype(int),
        "variance": sums.power / sums.accepted,
        "slow variance": sums.slow_power / sums.accepted,
        "verdict": verdicts,
        "advice": [ADVICE.get(verdict, "") for verdict in verdicts],
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(pairs, names=["node", "channel"]))


def _verdicts(sums: Sums) -> NDArray[np.str_]:
    """Give each channel the first verdict that applies."""
    readings = sums.accepted + sums.rejected
    lagged = _correlated(sums.lagged, sums.power, sums.accepted)
    of_R = _misfit((sums.power - lagged) / sums.accepted, sums.accepted)
    of_slow = _misfit(sums.slow_power / sums.accepted, sums.spans)
    # The covariance of successive innovations is about the error's true variance less the
    # declared one. In these units the declared one is the filter's gain.
    of_lag = _misfit(1 + lagged / (SLOW_FACTOR * sums.spans), sums.accepted)
    of_Q = np.where((of_lag > 0) & (of_slow <= 0), of_lag, of_slow)
    misfit = ((of_R != 0) | (of_Q != 0)) & (sums.accepted >= LEAST_VALUES)
    lasting = misfit & (of_Q > LIKELIER * np.maximum(of_R, 0))
    noisy = misfit & (of_R > LIKELIER * np.maximum(of_Q, 0))
    resonant = of_lag > of_slow + np.log(RESONANT)

    support = sums.support / np.sqrt(sums.power)
    # Smoothing finds a weaker disagreement, but at a resonance its lag can turn the sign.
    slow_support = np.where(
        (of_slow > 0) & ~resonant, sums.slow_support / np.sqrt(sums.slow_power), 0
    )
    supported = support > CHANCE_SCORE
    opposed = ~supported & (np.minimum(support, slow_support) < -CHANCE_SCORE)
    wild = _many(sums.rejected, readings)
    coarse = (sums.repeated > COARSE * sums.accepted) & (misfit | wild)
    rules = {
        CONTRADICTED: _many(sums.rejected_aside, readings) & ~noisy,
        HELD: _is_held(sums) | coarse,
        DISPUTED: lasting & opposed,
        OFFSET: lasting & _has_offset(sums, supported),
        COLOURED: lasting & ~supported & ((resonant & (of_slow <= 0)) | (sums.passed == 0)),
        "noises": misfit,
        "many rejected": wild,
        "no readings": sums.accepted == 0,
        "too few readings": sums.accepted < LEAST_VALUES,
        "Q untested; R fits": sums.spans < LEAST_VALUES,
    }
    verdicts = np.select(list(rules.values()), list(rules), "fits")
    return _together(np.where(verdicts == "noises", _blame(of_R, of_Q), verdicts))


def _together(verdicts: NDArray[np.str_]) -> NDArray[np.str_]:
    """Withdraw the verdicts that another channel's fault could cause, by spoiling the estimate."""
    blames_Q = np.isin(verdicts, ["Q too small", "Q too large", COLOURED])
    if np.isin(verdicts, [CONTRADICTED, HELD, "R too small"]).any():
        return np.where(blames_Q | np.isin(verdicts, [DISPUTED, OFFSET]), MASKED, verdicts)
    if DISPUTED in verdicts:
        return np.where(blames_Q | (verdicts == OFFSET), DISPUTED, verdicts)
    return np.where(blames_Q & (OFFSET in verdicts), MASKED, verdicts)


def _blame(of_R: Array, of_Q: Array) -> NDArray[np.str_]:
    """Name the noise with the larger misfit, or both if the misfits are alike."""
    alike = (of_R * of_Q > 0) & (abs(np.log(abs(of_R / of_Q))) <= np.log(LIKELIER))
    culprit = np.select([alike, abs(of_R) > abs(of_Q)], ["Q or R", "R"], "Q")
    too_small = np.where(abs(of_R) > abs(of_Q), of_R, of_Q) > 0
    size = np.where(too_small, " too small", " too large")
    return np.char.add(culprit, size)


def _misfit(ratio: Array, freedom: Array) -> Array:
    """Return the logarithm of each mean square that is clearly not one, and zero for the others."""
    below = chdtr(freedom, freedom * ratio)
    size = np.log(np.maximum(ratio, 1e-300))
    clear = (np.minimum(below, 1 - below) < CHANCE) & (abs(size) > np.log(FACTOR))
    return np.where(clear, size, 0.0)


def _correlated(lagged: Array, power: Array, count: Array) -> Array:
    """Return each sum of lagged products that is clearly positive, and zero for the others."""
    return np.where(lagged > CHANCE_SCORE * power / np.sqrt(count), lagged, 0.0)


def _many(count: Array, readings: Array) -> NDArray[np.bool_]:
    """Say whether a count is clearly over the share `WILD` of the readings."""
    return (count > 0) & (pdtrc(count - 1, WILD * readings) < CHANCE)


def _is_held(sums: Sums) -> NDArray[np.bool_]:
    """Say whether too many readings repeat. Noise σ, rounded to steps q, repeats q / 2√π σ."""
    white = np.sqrt(abs(sums.power - sums.lagged) / sums.accepted)
    by_chance = np.fmin(FACTOR * sums.least_step / (2 * np.sqrt(np.pi) * white), 1)
    return _many(sums.repeated - by_chance * sums.accepted, sums.accepted)


def _has_offset(sums: Sums, supported: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Test the mean innovation against the spectrum of the rest at low frequencies.

    That is their slow variance, and at least what their correlation gives if it lasts as long as
    the filter's memory. If the other channels support them, such a correlation shows no offset.
    """
    square = sums.total**2 / sums.accepted
    lagged = _correlated(sums.lagged - square, sums.power - square, sums.accepted)
    lasting = 2 * lagged / (SLOW_FACTOR * sums.spans)
    least = (sums.power - square) / sums.accepted + lasting
    slow = sums.slow_power / sums.accepted - 2 * square / sums.spans
    student = stdtrit(np.maximum(sums.spans, LEAST_VALUES) / 2, CHANCE)
    return (square > student**2 * np.maximum(slow, least)) & ~(supported & (lasting > FACTOR))
