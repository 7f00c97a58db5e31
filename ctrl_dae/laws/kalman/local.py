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
    caution: float  # how many times the variance of what that leaves out counts
    noise: Array  # Q = diag(noise) + Gᵀ G
    G: Array  # (g, d), in rows of a `padded` length
    drift: float  # the variance that a coefficient gains in a sample
    angle: NDArray[np.bool_]
    limits: Array  # the least and the greatest value of each of the plant's states; or no rows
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
    noise: Array  # (rows, band): the variance of v, then its covariances with the next numbers' v
    angle: NDArray[np.bool_]
    number: Array  # the same throughout the network, from 1
    output: Array  # the nonlinear output that it reads besides, or −1
    std_offset: Array  # how many channels later its reported deviation is, or zero,
    std_factor: Array  # and what multiplies that


class Slots(NamedTuple):
    """The channels of one node side by side, so that it works on many at once."""

    C: Array = field("estimated", "padded_slots")  # a column for each slot; zeros if that is empty
    D: Array = field("inputs", "padded_slots")
    noise: Array = field("band", "slots")
    angle: Array = field("slots")
    number: Array = field("slots")  # zero if the slot is empty
    output: Array = field("slots")
    std_offset: Array = field("slots")
    std_factor: Array = field("slots")


class Local(NamedTuple):
    """What a filter knows beforehand, besides its `Slots`.

    This is hundreds of words long, and passing it on takes much of the time to compile. So only the
    kernels that need the model take it.
    """

    size: Size
    model: Model
    gate: float  # in standard deviations; infinite for none


@kernel
def fill_slots(size: Size, table: ChannelTable, rows: NDArray[np.int32], out: Array) -> None:
    """Copy these `rows` of the table to the `Slots` in `out`. A row of −1 leaves a slot empty."""
    slots = view(Slots, out, size)
    fill(0.0, out)
    for j in range(size.slots):
        row = rows[j]
        if row >= 0:
            for k in range(size.estimated):
                slots.C[k, j] = table.C[row, k]
            for k in range(size.inputs):
                slots.D[k, j] = table.D[row, k]
            for k in range(size.band):
                slots.noise[k, j] = table.noise[row, k]
            slots.angle[j] = table.angle[row]
            slots.number[j] = table.number[row]
            slots.output[j] = table.output[row]
            slots.std_offset[j] = table.std_offset[row]
            slots.std_factor[j] = table.std_factor[row]
