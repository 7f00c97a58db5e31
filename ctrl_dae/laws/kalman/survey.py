"""Work out the `facts` of a network, once, from its description.

The folder's `__init__` defines the terms and letters.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ...description.augmented import ChannelErrors, append_states, sensor_errors
from ...description.model import angle_states, linearised, nonlinear_of, signals_of
from ...description.sensing import Channels, Sensing
from ..base import Setting
from .facts import HORIZON, Index
from .layout import RECENT
from .nearest import nearest_channels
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
        "sensors": 1 if sensing.shared else np.count_nonzero(sensing.kind >= 0),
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
    for kind, band, columns in zip(kinds, bands, sensing.columns, strict=True):
        rows[columns] = np.hstack(_parts(kind))
        noise[columns, : band.shape[1]] = band
        index[columns, Index.OUTPUT] = kind.output
        index[columns, Index.ANGLE] = kind.angle
        index[columns, Index.SENSOR] = 1 + columns[:, :1]
    for column, errors in ((Index.BIAS, biases), (Index.WANDER, slow)):
        places = sensing.channels[errors.node, 0] + errors.channel
        index[places, column] = np.arange(len(places))
    return {"channel_rows": rows, "channel_noise": noise, "channel_index": index}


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
