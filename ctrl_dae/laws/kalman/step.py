"""One sample of the Kalman law at one node.

    listen    log the readings and inputs that the messages bring, and fuse their beliefs
    correct   take in the readings
    predict   advance the belief, which is the next message

A late message is first predicted up to the present.

A node that holds the channels of several sensors also runs a filter of its own over their logged
readings, apart from fusion; see `replay`. The result is fused as one more belief.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ...engine.delivery import Node, arrived, kept, links, message, position, reading
from ...engine.kernels import dot, kernel, large_kernel, length, scratch, sqrt, view
from ...engine.linalg import copy
from .correct import update
from .fusion import HOLDOFF, fuse, is_compatible, supersedes
from .gate.assimilate import Filter, assimilate, predict_jump
from .gate.jump import drop_jump
from .gate.parity import Parity
from .gaussian import confine_states, variances, widen
from .innovations import Innovations, Sample, innovate
from .inputs import Inputs, earlier_effect, note_input, recall_inputs, recent_size
from .layout import GUESS, INFORMED, Belief, Message, Private, Size
from .local import ChannelTable, Local, Model, Slots, fill_slots
from .predict import predict, start_root
from .readings import Ring, enter, extend, extend_matching
from .replay import first_awaited, recall_readings, replay
from .tally import note_pull, tally


class KalmanKernels(NamedTuple):
    """The step of every node, with all that it knows beforehand. `build` makes this."""

    model: Model
    channels: ChannelTable
    gate: float
    rows: NDArray[np.int32]  # for each node: its slots' rows in `channels`, or −1,
    own_slot: NDArray[np.int32]  # the first slot of its own sensor,
    filters: NDArray[np.bool_]  # whether it filters all its slots,
    knows: NDArray[np.bool_]  # and which inputs it is told

    def update(self, node: Node, row: Array, u: Array, new: Array) -> None:
        size = node.size
        i = position(node)
        y = reading(node)
        own_slot = self.own_slot[i]
        slots = scratch(length(Slots, size))
        filters = self.filters[i]
        local = Local(size, self.model, self.gate)
        copy(row, new[: length(Message, size)])
        out = view(Message, new, size)
        own = view(Private, kept(node), size)
        belief = view(Belief, new, size)
        inputs = view(Inputs, scratch(length(Inputs, size)), size)
        counted = scratch(size.inputs)
        now = int(out.sample[0])
        if own.history[0] == 0:
            _begin(size, self.model, belief)
            for j in range(size.passed):  # a first message lacks these
                held = self.rows[i, j]
                out.channels[j] = self.channels.number[held] if held >= 0 else 0.0

        copy(own.inputs_logged, counted)
        _listen(local, node, out.channels[: size.passed * filters], now, new)
        for j in range(size.inputs):
            if self.knows[i, j] and not np.isnan(u[j]):
                enter(u[j], now, j, Ring(own.inputs_logged, own.inputs))
            note_input(size, own, j, int(counted[j]), now)
        for j in range(len(y)):
            enter(y[j], now, own_slot + j, Ring(own.logged, own.readings))
        recall_inputs(size, local.model.input_scale, own, now, inputs)
        if own.history[0] == 0 and belief.epoch[0] == GUESS:
            _allow_for_inputs(size, self.model, own, belief)

        if filters or len(y):
            innovations = scratch(length(Innovations, size))
            sample = Sample(
                slots,
                scratch(size.slots),
                inputs,
                innovations,
                scratch(size.slots),
                scratch(size.estimated),
            )
            fill_slots(size, self.channels, self.rows[i], slots)
            _correct(local, filters, sample, own_slot, y, kept(node), new)
            if len(y):
                note_pull(size, sample, own_slot, len(y), view(Belief, row, size), belief, own)
        confine_states(belief, self.model.limits, size.states)
        copy(belief.mean, own.posterior)
        if not predict(local, inputs, new) and size.terms == 0:
            # A nonlinear model fails at the estimate, which the caller reports.
            out.xhat[0] = np.nan
        _publish(size, inputs, own, out)


@kernel
def _begin(size: Size, model: Model, belief: Belief) -> None:
    """Fill in the first belief if it is absent, as a block's state may be all zeros."""
    if belief.root[0, 0] == 0:
        start_root(model.start_std, belief.root)
        belief.epoch[0] = model.start_epoch
        if dot(belief.mean, belief.mean) == 0:
            copy(model.start, belief.mean[: size.states])


@kernel
def _allow_for_inputs(size: Size, model: Model, own: Private, belief: Belief) -> None:
    """Widen a default prior by what inputs of their recent size may have done before it."""
    u = scratch(size.inputs)
    added = scratch(size.estimated)
    for j in range(size.inputs):
        u[j] = recent_size(size, own, j)
    earlier_effect(model.input_reach, model.vague, u, added)
    widen(belief, added)


@kernel
def _listen(local: Local, node: Node, filtered: Array, now: int, new: Array) -> None:
    """Log the news in each message that has come, and fuse its belief into the one in `new`.

    `filtered` has the numbers of the channels that the node filters itself.
    """
    size = local.size
    out = view(Message, new, size)
    own = view(Private, kept(node), size)
    belief = view(Belief, new, size)
    spare = scratch(size.belief)
    inputs = view(Inputs, scratch(length(Inputs, size)), size)
    for link in links(node):
        if not arrived(node, link):
            continue
        heard = view(Message, message(node, link), size)
        other = view(Belief, message(node, link), size)
        age = now - heard.sample[0]
        if age < 0:
            continue
        for j in range(size.inputs):
            sent = Ring(heard.input_stamps, heard.recent_inputs)
            extend(sent, j, j, Ring(own.inputs_logged, own.inputs))
        sent = Ring(heard.stamps, heard.recent_readings)
        extend_matching(sent, heard.channels, out.channels, Ring(own.logged, own.readings))

        replaces = supersedes(filtered, other, belief)
        usable = replaces or is_compatible(size, other, belief, now, own.holdoff[0])
        if not usable or age > own.history[0] or other.root[0, 0] == 0:
            continue
        copy(message(node, link), spare)
        for t in range(now - int(age), now):
            recall_inputs(size, local.model.input_scale, own, t, inputs)
            predict(local, inputs, spare)
        if not replaces:
            fuse(size, local.gate, local.model.angle, new, spare)
            continue
        copy(spare, new[: size.belief])
        own.holdoff[0] = HOLDOFF
        if belief.epoch[0] > INFORMED:  # the node's own filter is out of date
            own.lag[0] = 0.0
            drop_jump(view(Filter, own.checkpoint, size).jump)


@large_kernel
def _correct(
    local: Local, filters: bool, sample: Sample, own_slot: int, y: Array, private: Array, new: Array
) -> None:
    """Correct the belief in `new`. The node's own reading y is logged from `own_slot` on."""
    size = local.size
    own = view(Private, private, size)
    belief = view(Belief, new, size)
    spare = scratch(size.filter)
    state = spare if filters else own.checkpoint
    filtered = view(Belief, state, size)
    now = int(sample.inputs.sample[0])
    if own.lag[0] == 0:
        copy(new, own.checkpoint[: size.belief])
    if filters:
        replay(local, sample.slots, now, private, state)
    if len(y):  # no other reading of this sample can have come
        complete = own.lag[0] == 0 or (
            own.lag[0] == 1 and first_awaited(size, sample.slots, own, now) > now
        )
        recall_readings(size, own, sample)
        assimilate(local, sample, complete, state)
        parity = view(Parity, view(Filter, state, size).parity, size)
        tally(size, sample, parity.distrust, own_slot, y, own)
    if not filters:
        predict_jump(local, sample.inputs, state)

    if filtered.epoch[0] == GUESS and belief.epoch[0] != GUESS:
        return
    if filtered.epoch[0] != belief.epoch[0]:
        own.holdoff[0] = HOLDOFF
    elif filters:  # the filter's verdict on the reading holds for the fused belief too
        if len(y):
            innovate(local, sample, new)
            update(size, sample, new)
        fuse(size, local.gate, local.model.angle, new, state)
        return
    copy(state, new[: size.belief])


@kernel
def _publish(size: Size, inputs: Inputs, own: Private, out: Message) -> None:
    """Complete the next message, and the fields that users read."""
    for j in range(size.passed):
        extend(Ring(own.logged, own.readings), j, j, Ring(out.stamps, out.recent_readings))
    for j in range(size.inputs):
        extend(Ring(own.inputs_logged, own.inputs), j, j, Ring(out.input_stamps, out.recent_inputs))
    out.sample[0] += 1
    own.history[0] = min(own.history[0] + 1, size.past)
    own.holdoff[0] = max(own.holdoff[0] - 1, 0.0)
    copy(inputs.value, own.applied)
    copy(inputs.variance, own.applied_variance)
    variances(out.root, own.deviation)
    for k in range(size.n):
        own.deviation[k] = 0.0 if out.epoch[0] == GUESS else sqrt(own.deviation[k])
