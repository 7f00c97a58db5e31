"""Test each reading against the model, with a gate that widens for as long as it rejects.

A reading passes if its squared innovation, in standard deviations, is within the squared gate times
the channel's *level*. That is the usual validation gate (Bar-Shalom and Fortmann, 1988), for which
the level is one. Here each rejection multiplies the level by `LEVEL_GROWTH`, and each reading that
passes moves it towards that reading's own square, though never below one.

So spikes and short bursts are left out, but a wrong Q, R or model cannot shut the readings out.
With a gate of 5, a lasting innovation of 10, 100 or 1,000 deviations loses 2, 7 or 12 readings.

A rejection does not widen the gate while a comparable sensor of the same quantity fits the
prediction, because that shows the model to be right.
"""

from ...._checks import Array
from ....engine.kernels import kernel, large_kernel
from ..innovations import Innovations, is_far, squared_score

#: Each rejection multiplies the level by this. Empirical: a larger factor lets bursts in, and a
#: smaller one delays the answer to a force that the model lacks.
LEVEL_GROWTH = 2.5
#: The level follows the readings that pass over about so many samples.
LEVEL_MEMORY = 4.0
#: Two channels read the same quantity if the squared correlation of their predictions is this.
SAME_QUANTITY = 0.99
#: A channel can vouch for the model against another if its noise variance is at most so many times
#: the other's, and its reading is within so many deviations of the prediction.
COMPARABLE = 4.0
FITS = 3.0


@kernel
def validate(gate: float, seen: Innovations, level: Array, weight: Array) -> None:
    """Set the `weight` of each reading beyond its gate to zero, and update each `level`."""
    for j in range(len(weight)):
        if weight[j] > 0:
            square = squared_score(seen, j, weight[j])
            if square <= gate * gate * max(level[j], 1.0):
                level[j] = max(level[j] + (square - level[j]) * (1 / LEVEL_MEMORY), 1.0)
            else:
                if not is_contradicted(seen, j, weight):
                    level[j] = LEVEL_GROWTH * max(level[j], 1.0)
                weight[j] = 0.0


@large_kernel
def is_contradicted(seen: Innovations, j: int, weight: Array) -> bool:
    """Say whether a comparable channel reads the same quantity as slot j, and fits the model."""
    for i in range(len(weight)):
        if i != j and weight[i] > 0 and not is_far(seen, i, weight[i], FITS):
            own = other = shared = 0.0
            for r in range(len(seen.spread)):
                own += seen.spread[r, j] * seen.spread[r, j]
                other += seen.spread[r, i] * seen.spread[r, i]
                shared += seen.spread[r, j] * seen.spread[r, i]
            same = shared / own * (shared / other) >= SAME_QUANTITY
            noise = seen.noise[i] / (weight[i] * other)  # in units of the quantity's variance
            if same and noise <= COMPARABLE * seen.noise[j] / (weight[j] * own):
                return True
    return False
