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

    n: int  # the plant's states
    a: int  # appended states
    k: int  # coefficients
    b: int  # the last of those, which are biases
    x: int  # n + a
    d: int  # n + a + k
    free: int  # the states that can jump: the plant's, and the unknown inputs
    p: int  # known inputs
    t: int  # terms of a linear model's polynomial; zero for a nonlinear model
    g: int  # correlated process noises
    r: int  # the most channels of one sensor
    band: int  # the diagonals of any sensor's R that are not zero
    w: int  # channels in a message
    s: int  # slots (not the vector s), of which the first w are passed on
    horizon: int  # samples in the log of readings,
    past: int  # and in that of inputs
    # `build.completed` works out the rest.
    S: int = 0  # s, rounded up to a `padded` length
    belief: int = 0  # the length of a `Belief`
    filter: int = 0  # and that of a `gate.Filter`


class Belief(NamedTuple):
    """What a node believes of s at one sample."""

    mean: Array = field("d")
    root: Array = field("d", "d")  # the lower-triangular L, with P = Lᵀ L
    epoch: Array = field()  # GUESS, INFORMED, or else dates the last jump or change; see `fusion`
    origin: Array = field()  # the number of the channel that showed that jump or change


#: The epoch of a default prior that no reading has tested, and that of any other first belief.
GUESS = 0.0
INFORMED = 1.0


class Message(NamedTuple):
    """It starts with a `Belief`."""

    xhat: Array = field("n", start="estimates")
    appended: Array = field("a", start="appended")
    c: Array = field("k", start="coefficients", within=(-1, 1))
    root: Array = field("d", "d", start="root")
    epoch: Array = field(start="epoch", within=WHOLE)
    origin: Array = field(within=WHOLE)
    sample: Array = field(start="sample", within=WHOLE)
    input_stamps: Array = field("p", within=WHOLE)  # a `Ring`, with the next
    recent_inputs: Array = field(RECENT, "p")
    channels: Array = field("w", within=WHOLE)  # their numbers: ascending, and then zeros
    stamps: Array = field("w", within=WHOLE)  # a `Ring`, with the next
    recent_readings: Array = field(RECENT, "w")


@after(Message)
class Private(NamedTuple):
    deviation: Array = field("n", within=POSITIVE)  # √diag P; zero at first, and for a GUESS
    posterior: Array = field("n", late=True)  # the estimate after the node's own reading
    applied: Array = field("p", late=True)  # the input that the last step took
    applied_variance: Array = field("p", late=True, within=POSITIVE)
    history: Array = field(within=WHOLE)  # samples since the start or a gap, up to `past`
    holdoff: Array = field(within=WHOLE)  # samples for which earlier epochs are still ignored
    inputs_logged: Array = field("p", within=WHOLE)  # a `Ring`, with the next
    inputs: Array = field("past", "p")
    variation: Array = field("p", 6 + 4 * ORDERS)  # an `inputs.Variation` for each
    logged: Array = field("s", within=WHOLE)  # a `Ring`, with the next
    readings: Array = field("horizon", "s")
    checkpoint: Array = field("filter")  # the filter, before the first sample that is not complete
    lag: Array = field(within=WHOLE)  # how many samples back that is; 0 starts the filter anew
    # For each of the node's own channels, with z the innovation in deviations; see `tally`.
    aside: Array = field("r", late=True, within=FLAG)  # 1 while the others contradict it
    accepted: Array = field("r", late=True, within=POSITIVE)  # counts of readings
    rejected: Array = field("r", late=True, within=POSITIVE)
    rejected_aside: Array = field("r", late=True, within=POSITIVE)  # of those, while distrusted
    repeated: Array = field("r", late=True, within=POSITIVE)  # accepted, and equal to the last
    least_step: Array = field("r", late=True, within=POSITIVE)  # between two, in deviations
    total: Array = field("r", late=True)  # Σ z, over the accepted readings
    power: Array = field("r", late=True, within=POSITIVE)  # Σ z²
    lagged: Array = field("r", late=True)  # Σ z times the z before
    slow_power: Array = field("r", late=True, within=POSITIVE)  # Σ smoothed², over its variance
    spans: Array = field("r", late=True, within=POSITIVE)  # independent values of `smoothed`
    support: Array = field("r", late=True)  # Σ z times the `pull` before
    slow_support: Array = field("r", late=True)  # the same for `smoothed`, in its deviations
    pull: Array = field("r")  # the sign of the other channels' last correction to this one
    smoothed: Array = field("r")  # z through a low-pass filter
    expected: Array = field("r", within=POSITIVE)  # its variance, if z is white
    last_score: Array = field("r")  # the last accepted z
    last_reading: Array = field("r")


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
