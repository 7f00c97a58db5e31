"""The constants that the kernels work with, as one node sees them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ...engine.kernels import field, kernel, view
from ...engine.linalg import fill
from .layout import Size


class Model(NamedTuple):
    """How s moves. Vectors are over the states, appended ones included."""

    transition: Any  # its method `linearise` gives the next state; see `predict`
    nonlinear: bool
    caution: float  # how many times the variance of what that leaves out counts
    noise: Array  # Q = diag(noise) + Gᵀ G
    G: Array  # (g, d), in rows of a `padded` length
    drift: float  # the variance that a coefficient gains in a sample
    angle: NDArray[np.bool_]
    start: Array  # the first mean,
    start_std: Array  # its standard deviations,
    start_epoch: float  # and its epoch
    guess_std: Array  # the standard deviations of the default prior
    vague: Array  # variances so large that they say nothing
    input_reach: Array  # (p, x): how far a unit step of each input may have moved the states
    input_scale: Array  # (p,): the size of an input of which nothing has been heard


class ChannelTable(NamedTuple):
    """A row for each channel, which reads ``C s + D u + v``."""

    C: Array  # (rows, d)
    D: Array  # (rows, p)
    noise: Array  # (rows, ·): the variance of v, then its covariances with the next numbers' v
    angle: NDArray[np.bool_]
    number: Array  # the same throughout the network, from 1


class Slots(NamedTuple):
    """The channels of one node side by side, so that it works on many at once."""

    C: Array = field("d", "S")  # a column for each slot; zeros if that is empty
    D: Array = field("p", "S")
    noise: Array = field("s")
    angles: Array = field()  # how many read an angle


class Local(NamedTuple):
    """All that one node's filter knows beforehand."""

    size: Size
    model: Model
    channels: ChannelTable
    rows: NDArray[np.int32]  # each slot's row in `channels`, or −1
    slots: Array  # the `Slots` of those rows
    filters: bool  # whether the node filters the readings of all its slots, or only takes its own
    gate: float  # in standard deviations; infinite for none


@kernel
def fill_slots(local: Local) -> None:
    """Copy the node's rows of the channel table to its `slots`."""
    table = local.channels
    slots = view(Slots, local.slots, local.size)
    fill(0.0, local.slots)
    for j in range(local.size.s):
        row = local.rows[j]
        if row >= 0:
            for k in range(local.size.d):
                slots.C[k, j] = table.C[row, k]
            for k in range(local.size.p):
                slots.D[k, j] = table.D[row, k]
            slots.noise[j] = table.noise[row, 0]
            slots.angles[0] += table.angle[row]
