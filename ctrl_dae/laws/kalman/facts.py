"""The facts of a whole network that its nodes need, as arrays of numbers that a file can hold.

`survey` works them out. In their shapes, m counts the nodes, x the states with the appended ones,
s the slots, and p the known inputs.

guess_std       (x,)        the default prior
biases          (·,)        the bound on each bias of the network's sensors
wanders         (·, 2)      the deviation and the correlation time of each slow error
passed          ()          the channels in a message
horizon         ()          the samples in a node's log
channel_rows    (·, ·)      for each channel: [C E D], over states, unknown inputs and inputs,
channel_noise   (·, ·)      its variance and its covariances with the next channels,
channel_index   (·, 5)      its `Index`,
channel_std     (·, 2)      how many channels later its deviation is, and the factor on that; or 0
node_slots      (m, s)      for each node: the channels that it holds, or −1,
node_first      (m,)        the first slot of its own sensor,
node_filters    (m,)        whether it filters them all,
node_knows      (m, p)      and which inputs it is told
"""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from ..._checks import Array
from ..base import Setting
from .prior import SMALLEST

#: The most samples that a reading may be late. Filtering costs a prediction for each of them.
HORIZON = 64
#: No network gives a node more slots than this, so a file with more is damaged.
MAX_SLOTS = 256


class Index(IntEnum):
    """The columns of ``channel_index``."""

    NUMBER = 0  # from 1, throughout the network
    OUTPUT = 1  # these three are −1 for none
    BIAS = 2
    WANDER = 3
    ANGLE = 4  # 0 or 1


def facts_of_node(facts: Mapping[str, Array]) -> dict[str, Array]:
    """Keep only the channels that one node holds, in facts whose ``node_`` entries are its own."""
    slots = facts["node_slots"]
    held = slots[slots >= 0].astype(int)
    own = {name: fact[held] for name, fact in facts.items() if name.startswith("channel_")}
    renumbered = np.where(slots >= 0, np.cumsum(slots >= 0) - 1.0, -1.0)
    return {**facts, **own, "node_slots": renumbered}


def checked_facts(setting: Setting) -> dict[str, Array]:
    """Return the facts in their shapes. They may be from a damaged file, and kernels trust them."""
    model = setting.model
    facts = dict(setting.facts)
    m = len(setting.sensing.kind)
    free = model.nstates + len(model.unknown_inputs)
    count = len(facts["channel_index"])
    shapes = {  # JSON keeps no shape of an empty array
        "biases": (-1,),
        "wanders": (-1, 2),
        "passed": (),
        "horizon": (),
        "channel_rows": (count, free + model.ninputs),
        "channel_noise": (count, -1 if count else 1),
        "channel_index": (count, len(Index)),
        "channel_std": (count, 2),
        "node_slots": (m, facts["node_slots"].size // m),
        "node_first": (m,),
        "node_filters": (m,),
        "node_knows": (m, model.ninputs),
    }
    facts |= {name: facts[name].reshape(shape) for name, shape in shapes.items()}
    slots = facts["node_slots"]
    index = facts["channel_index"]
    guess = facts["guess_std"]
    output = index[:, Index.OUTPUT]
    own = np.diff(setting.sensing.channels).ravel()
    place = np.arange(slots.shape[1]) - facts["node_first"][:, None].astype(int)
    own_held = ((place >= 0) & (place < own[:, None]) & (slots >= 0)).sum(axis=1)
    rules = {
        "guess_std must cover each state": guess.shape == (free + len(facts["wanders"]),),
        "guess_std is out of range": (guess >= SMALLEST) & (guess <= 1 / SMALLEST),
        "wanders must be positive": facts["wanders"] > 0,
        "passed is out of range": 0 <= facts["passed"] <= slots.shape[1],
        "horizon is out of range": 1 <= facts["horizon"] <= HORIZON,
        "node_slots must be whole numbers": slots % 1 == 0,
        "node_slots names a channel that is not there": (slots >= -1) & (slots < count),
        "node_slots is too long": slots.shape[1] <= MAX_SLOTS,
        "node_first must be whole numbers": facts["node_first"] % 1 == 0,
        "node_first must be the start of the node's own channels": own_held == own,
        "channel_index must be whole numbers": index % 1 == 0,
        "channel_index names an unknown output": (output >= -1) & (output < model.noutputs),
        "channel_index names an unknown bias": index[:, Index.BIAS] < len(facts["biases"]),
        "channel_index names an unknown wander": index[:, Index.WANDER] < len(facts["wanders"]),
        "channel_std is out of range": (facts["channel_std"] >= 0)
        & (facts["channel_std"] < [MAX_SLOTS, np.inf]),
        "channel_noise is too wide": facts["channel_noise"].shape[1] <= MAX_SLOTS,
        "channel_noise has a negative variance": facts["channel_noise"][:, 0] >= 0,
    }
    for fault, holds in rules.items():
        if not np.all(holds):
            raise ValueError(f"the facts of the network do not fit its model and sensors: {fault}")
    return facts
