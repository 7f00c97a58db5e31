"""The fields of a node under the Kalman law. Their names and shapes are part of the saved format.

A node estimates s = [x; a; c]: the plant's states, the appended states (unknown inputs, then the
sensors' slow errors), and the coefficients (the model's, then the sensors' biases).
"""

import math
from typing import NamedTuple

from ..._checks import Array
from ...engine.kernels import after, field

#: The samples of each channel and input in a message. So many messages in a row may be lost before
#: a reading is. This fixes the packet's format.
RECENT = 8
#: The differences of an input that are watched. Beyond these, rounding outgrows what a smooth input
#: has left, even in double precision.
ORDERS = 8

POSITIVE = (0, math.inf)
FLAG = (0, 1)
WHOLE = (0, 2.0**53)  # floats count exactly up to here


class Size(NamedTuple):
    """The dimensions, which all nodes of a network share."""

    n: int  # the plant's states, as under every law
    appended: int  # unknown inputs and slow errors
    coefficients: int
    biases: int  # the last of the coefficients
    states: int  # n + appended
    estimated: int  # states + coefficients, which is the length of s
    free: int  # the states that can jump: the plant's, and the unknown inputs
    inputs: int  # the known ones
    terms: int  # of a linear model's polynomial; zero for a nonlinear model
    correlated: int  # process noises
    channels: int  # the most that one sensor has
    band: int  # the diagonals of any sensor's R that are not zero
    passed: int  # channels in a message
    slots: int  # of which the first are `passed` on
    horizon: int  # samples in the log of readings,
    past: int  # and in that of inputs
    # `build.completed` works out the rest.
    padded_slots: int = 0
    belief: int = 0  # the length of a `Belief`
    filter: int = 0  # and that of a `gate.Filter`


class Belief(NamedTuple):
    """What a node believes of s at one sample."""

    mean: Array = field("estimated")
    root: Array = field("estimated", "estimated")  # the lower-triangular L, with P = Lᵀ L
    epoch: Array = field()  # GUESS, INFORMED, or else dates the last jump or change; see `fusion`
    origin: Array = field()  # the number of the channel that showed that jump or change


#: The epoch of a default prior that no reading has tested, and that of any other first belief.
GUESS = 0.0
INFORMED = 1.0


class Message(NamedTuple):
    """It starts with a `Belief`."""

    xhat: Array = field("n", start="estimates")
    appended: Array = field("appended", start="appended")
    c: Array = field("coefficients", start="coefficients", within=(-1, 1))
    root: Array = field("estimated", "estimated", start="root")
    epoch: Array = field(start="epoch", within=WHOLE)
    origin: Array = field(within=WHOLE)
    sample: Array = field(start="sample", within=WHOLE)
    input_stamps: Array = field("inputs", within=WHOLE)  # a `Ring`, with the next
    recent_inputs: Array = field(RECENT, "inputs")
    channels: Array = field("passed", within=WHOLE)  # their numbers: ascending, and then zeros
    stamps: Array = field("passed", within=WHOLE)  # a `Ring`, with the next
    recent_readings: Array = field(RECENT, "passed")


@after(Message)
class Private(NamedTuple):
    deviation: Array = field("n", within=POSITIVE)  # √diag P; zero at first, and for a GUESS
    posterior: Array = field("n", late=True)  # the estimate after the node's own reading
    applied: Array = field("inputs", late=True)  # the input that the last step took
    applied_variance: Array = field("inputs", late=True, within=POSITIVE)
    history: Array = field(within=WHOLE)  # samples since the start or a gap, up to `past`
    holdoff: Array = field(within=WHOLE)  # samples for which earlier epochs are still ignored
    inputs_logged: Array = field("inputs", within=WHOLE)  # a `Ring`, with the next
    inputs: Array = field("past", "inputs")
    variation: Array = field("inputs", 6 + 4 * ORDERS)  # an `inputs.Variation` for each
    logged: Array = field("slots", within=WHOLE)  # a `Ring`, with the next
    readings: Array = field("horizon", "slots")
    checkpoint: Array = field("filter")  # the filter, before the first sample that is not complete
    lag: Array = field(within=WHOLE)  # how many samples back that is; 0 starts the filter anew
    # For each of the node's own channels, with z the innovation in deviations; see `tally`.
    aside: Array = field("channels", late=True, within=FLAG)  # 1 while the others contradict it
    accepted: Array = field("channels", late=True, within=POSITIVE)  # counts of readings
    rejected: Array = field("channels", late=True, within=POSITIVE)
    rejected_aside: Array = field(
        "channels", late=True, within=POSITIVE
    )  # of those, while distrusted
    repeated: Array = field(
        "channels", late=True, within=POSITIVE
    )  # accepted, and equal to the last
    least_step: Array = field("channels", late=True, within=POSITIVE)  # between two, in deviations
    total: Array = field("channels", late=True)  # Σ z, over the accepted readings
    power: Array = field("channels", late=True, within=POSITIVE)  # Σ z²
    lagged: Array = field("channels", late=True)  # Σ z times the z before
    slow_power: Array = field(
        "channels", late=True, within=POSITIVE
    )  # Σ smoothed², over its variance
    spans: Array = field("channels", late=True, within=POSITIVE)  # independent values of `smoothed`
    support: Array = field("channels", late=True)  # Σ z times the `pull` before
    slow_support: Array = field("channels", late=True)  # the same for `smoothed`, in its deviations
    pull: Array = field("channels")  # the sign of the other channels' last correction to this one
    smoothed: Array = field("channels")  # z through a low-pass filter
    expected: Array = field("channels", within=POSITIVE)  # its variance, if z is white
    last_score: Array = field("channels")  # the last accepted z
    last_reading: Array = field("channels")


#: The fields that a gap of unknown length makes untrue, besides what `root` says of the state.
DATED = (
    "epoch",
    "origin",
    "input_stamps",
    "stamps",
    "deviation",
    "history",
    "holdoff",
    "inputs_logged",
    "logged",
    "checkpoint",
    "lag",
    "aside",
)
