"""Leave out an error code, such as −9999, that a sensor holds or repeats.

Noise does not repeat itself exactly. So if a value was left out, and comes again while it is still
far from the prediction, it is treated as a missing reading. It then does not widen the gate, and is
no evidence of a jump. A coarse or noiseless sensor does repeat its good readings, so for such a
sensor only a value that is very far off counts as a code.
"""

from typing import NamedTuple

from ...._checks import Array
from ....engine.kernels import field, kernel
from ..innovations import Innovations, is_far
from .validation import is_contradicted

#: Unless another sensor contradicts it, a held value is taken for a reading after so many times.
#: Empirical: this trades the longest code against how soon a saturated sensor is followed.
LONGEST_CODE = 128.0
#: A sensor is coarse if this share of about so many good readings repeated the one before.
COARSE_SHARE = 0.25
REPEAT_MEMORY = 32.0
#: The codes of a coarse sensor are at least so many standard deviations from the prediction.
CODE_DISTANCE = 1000.0


class Codes(NamedTuple):
    code: Array = field("slots")  # the last value that was left out
    held: Array = field(
        "slots"
    )  # 1 more than the times that it has come again in a row; 0 for no code
    last: Array = field("slots")  # the last reading that was used
    repeats: Array = field("slots")  # the share of used readings that equalled the one before


@kernel
def drop_codes(gate: float, y: Array, seen: Innovations, codes: Codes, weight: Array) -> None:
    """Set the `weight` of each error code to zero."""
    for j in range(len(weight)):
        if y[j] == codes.code[j] and codes.held[j] and is_far(seen, j, weight[j], gate):
            codes.held[j] = 1.0 if is_contradicted(seen, j, weight) else codes.held[j] + 1
            weight[j] = 0.0 if codes.held[j] <= LONGEST_CODE else weight[j]


@kernel
def note_codes(y: Array, seen: Innovations, weight: Array, codes: Codes) -> None:
    """Remember the readings that were left out, and how often those that were used repeat."""
    for j in range(len(weight)):
        if weight[j] > 0:
            codes.repeats[j] += ((y[j] == codes.last[j]) - codes.repeats[j]) * (1 / REPEAT_MEMORY)
            codes.last[j] = y[j]
            codes.held[j] = 0.0 if y[j] == codes.code[j] else min(codes.held[j], 1.0)
        elif is_far(seen, j, 1.0, CODE_DISTANCE if codes.repeats[j] > COARSE_SHARE else 0.0):
            # Any value that has come is beyond a distance of zero.
            codes.held[j] = max(codes.held[j], 1.0) if y[j] == codes.code[j] else 1.0
            codes.code[j] = y[j]
