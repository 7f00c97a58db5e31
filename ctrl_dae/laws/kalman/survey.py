"""Work out the `facts` of a network, once, from its description."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._checks import Array
from ...description.augmented import ChannelErrors, append_states, sensor_errors
from ...description.model import angle_states, linearised, nonlinear_of, signals_of
from ...description.sensing import Channels, Sensing
from ..base import Setting
from .facts import HORIZON, Index
from .layout import RECENT
from .prior import SMALLEST, default_prior

#: The logs of all nodes together hold at most so many readings, a quarter of a gigabyte. In a very
#: large network that shortens the horizon, though not below what one message carries.
LOGGED = 2**25
LEAST_HORIZON = RECENT + 2


def survey(setting: Setting, most: int) -> dict[str, Any]:
    """Return the facts, for nodes that pass on at most so many channels."""
    graph = setting.graph
    sensing = setting.sensing
    assert graph is not None
    biases, slow = sensor_errors(graph, sensing)
    wanders = np.column_stack([slow.size, slow.time])
    table = _channel_table(sensing, biases, slow)
    knows = setting.knows_inputs
    if knows is None:
        knows = np.ones((len(graph.nodes), setting.model.ninputs), dtype=bool)
    return {
        "guess_std": _guess(setting, wanders),
        "biases": biases.size,
        "wanders": wanders,
        "node_knows": knows,
        **table,
        **_slots(setting, most, inputs_travel=not knows.all()),
    }


def _guess(setting: Setting, wanders: Array) -> Array:
    model = append_states(linearised(setting.model))
    kinds = setting.sensing.kinds
    Q = np.zeros_like(model.A) if model.process_noise is None else model.process_noise
    C = np.vstack([np.hstack([kind.C, kind.E]) for kind in kinds])
    noise = np.concatenate([np.diag(kind.noise) for kind in kinds])
    guess = default_prior(model.A, model.B, Q, C, noise)
    std = signals_of(model).start_std
    if nonlinear_of(setting.model) and std is not None:  # a linearisation says little of the scales
        stated = np.maximum(std, np.pi * angle_states(model))
        guess = np.where((stated > SMALLEST) & (stated < 1 / SMALLEST), stated, guess)
    return np.append(guess, wanders[:, 0])


def _channel_table(
    sensing: Sensing, biases: ChannelErrors, slow: ChannelErrors
) -> dict[str, Array]:
    """Describe every channel, in the order of all readings."""
    kinds = sensing.kinds
    bands = [_band(kind) for kind in kinds]
    rows = np.zeros((sensing.width, sum(part.shape[1] for part in _parts(kinds[0]))))
    noise = np.zeros((sensing.width, max(band.shape[1] for band in bands)))
    index = np.full((sensing.width, len(Index)), -1.0)
    index[:, Index.NUMBER] = 1 + np.arange(sensing.width)
    std = np.zeros((sensing.width, 2))
    for kind, band, columns in zip(kinds, bands, sensing.columns, strict=True):
        rows[columns] = np.hstack(_parts(kind))
        noise[columns, : band.shape[1]] = band
        index[columns, Index.OUTPUT] = kind.output
        index[columns, Index.ANGLE] = kind.angle
        if factor := kind.sensor.reports_std:
            std[columns[:, : kind.values]] = kind.values, factor
    for column, errors in ((Index.BIAS, biases), (Index.WANDER, slow)):
        places = sensing.channels[errors.node, 0] + errors.channel
        index[places, column] = np.arange(len(places))
    return {
        "channel_rows": rows,
        "channel_noise": noise,
        "channel_index": index,
        "channel_std": std,
    }


def _parts(kind: Channels) -> tuple[Array, Array, Array]:
    return kind.C, kind.E, kind.D


def _band(kind: Channels) -> Array:
    """Return the diagonals of a sensor's R as columns, up to the last that is not zero."""
    i, j = np.nonzero(np.triu(kind.noise))
    band = np.zeros((len(kind.noise), 1 + (j - i).max(initial=0)))
    band[i, j - i] = kind.noise[i, j]
    return band


def _slots(setting: Setting, most: int, inputs_travel: bool) -> dict[str, Any]:
    """Choose each node's channels.

    A node filters them if it has more than one sensor's, or if inputs come late. Otherwise fusion
    alone is as good. If no node filters, no reading is passed on.
    """
    graph = setting.graph
    sensing = setting.sensing
    assert graph is not None
    start, stop = sensing.channels.astype(np.intp).T
    m = len(start)
    own = start[:, None] + np.arange((stop - start).max())
    own[own >= stop[:, None]] = -1
    alone = {"passed": 0, "horizon": 1, "node_slots": own}
    alone |= {"node_first": np.zeros(m), "node_filters": np.zeros(m)}
    if sensing.shared or not most or (np.count_nonzero(stop - start) < 2 and not inputs_travel):
        return alone

    def horizon(slots: int) -> int:
        return int(np.clip(LOGGED // (m * int(slots)), LEAST_HORIZON, HORIZON))

    owner = np.repeat(np.arange(m), stop - start)
    slots = nearest_channels(graph.adjacency, owner, most, lambda slots: horizon(slots) - 2)
    passed = slots.shape[1]
    if own.shape[1] > passed:  # a node takes all its own channels, but passes on only the first
        slots = np.hstack([slots, own[:, passed:]])
    holds = slots[:, 0] >= 0
    filters = holds if inputs_travel else holds & _several(slots, owner)
    if not filters.any():
        return alone
    first = np.count_nonzero((slots >= 0) & (slots < start[:, None]), axis=1) * (stop > start)
    facts = {"passed": passed, "horizon": horizon(passed), "node_slots": slots}
    return facts | {"node_first": first, "node_filters": filters}


def _several(slots: NDArray[Any], owner: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Mark the nodes that hold channels of more than one sensor."""
    return owner[slots[:, 0]] != owner[slots.max(axis=1)]


def nearest_channels(
    adjacency: sparse.csr_array, owner: NDArray[np.intp], most: int, reach: Callable[[int], int]
) -> NDArray[np.int32]:
    """Return each node's `most` nearest channels, ascending and then −1.

    `owner` gives each channel's node, and `reach` the most links to one if a node holds so many.
    Among equally near channels, the first are taken. If a channel is among a node's nearest, it is
    then among those of the neighbour on the shortest path to it. So it is enough that each node
    passes on what it holds. This is a breadth-first search from all channels at once.
    """
    shape = (adjacency.shape[0], len(owner))
    links = adjacency.astype(bool)
    offered = sparse.csr_array((np.ones(len(owner), bool), (owner, np.arange(len(owner)))), shape)
    held = sparse.csr_array(shape, dtype=bool)
    for distance in itertools.count():
        taken = offered > held
        taken.sort_indices()
        row, rank = _places(taken)
        taken.data = rank < (most - np.diff(held.indptr))[row]
        taken.eliminate_zeros()
        if not taken.nnz or distance > reach(np.diff(held.indptr + taken.indptr).max()):
            break
        held = held + taken
        has_room = np.diff(held.indptr) < most
        offered = sparse.csr_array(links.multiply(has_room[:, None])) @ taken
    held.sort_indices()
    channels = np.full((shape[0], np.diff(held.indptr).max()), -1, dtype=np.int32)
    channels[_places(held)] = held.indices
    return channels


def _places(matrix: sparse.csr_array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the row of each stored entry, and its rank within that row."""
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return row, np.arange(matrix.nnz) - matrix.indptr[row]
