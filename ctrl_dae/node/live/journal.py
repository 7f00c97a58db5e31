"""What a running node says in its log."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from ..node import SensorNode, reported
from .mailbox import Mailbox, log, pop_newest_sample
from .outlet import Outlet
from .shutdown import Shutdown

REJECTIONS = ("truncated", "corrupted", "unauthentic", "foreign", "future")
# The next four are empirical: smaller values warn sooner, and larger ones keep the log shorter.
#: One kind of warning is repeated at most this often, in seconds of samples.
QUIET = 60.0
#: A neighbour's clock counts as off once this many of its packets in a row say so.
STREAK = 5
#: A neighbour or an input counts as silent after this many samples.
SILENCE = 20
#: The law is asked about the node's sensor once in this many samples.
SENSOR_INTERVAL = 10
#: Records that may wait for a stalled log: hours of them, or a burst at the debug level.
LOG_BACKLOG = 4096


class Journal:
    """Counts since the start of the process, and warnings that do not flood."""

    def __init__(self, node: SensorNode, mailbox: Mailbox) -> None:
        self._node = node
        self._mailbox = mailbox
        self._lost_before = node.lost
        self._malformed_before = node.malformed
        self._rejected = reported(node, "rejected")  # over the node's life, when last asked
        self._left_out = 0
        self._set_aside: set[int] = set()
        self._warned: dict[Hashable, int] = {}
        self._off: Counter[Hashable] = Counter()
        self._silent: Counter[Hashable] = Counter()
        self.counts: Counter[str] = Counter()

    @contextmanager
    def in_background(self, shutdown: Shutdown) -> Iterator[None]:
        """Pass the logger's records to its handlers in another thread, since those may block."""
        outlet = Outlet(log.handle, LOG_BACKLOG)

        def divert(record: logging.LogRecord) -> bool:
            if hasattr(record, "diverted"):
                return True
            record.diverted = True
            if outlet.put(record):
                self.mishap("dropped log lines", "drops old lines of its log, which is stalled")
            return False

        log.addFilter(divert)
        try:
            yield
        finally:
            outlet.flush(shutdown.linger)
            outlet.close()
            log.removeFilter(divert)

    def say(self, text: str, level: int = logging.INFO) -> None:
        """Log `text`."""
        log.log(level, "node %r: %s", self._node.label, text)

    def warn(self, topic: Hashable, text: str) -> None:
        """Log a warning, unless there was a recent one on this `topic`."""
        now = self._node.steps
        if abs(now - self._warned.get(topic, -math.inf)) * self._mailbox.period >= QUIET:
            self._warned[topic] = now
            self.say(text, logging.WARNING)

    def mishap(self, name: str, text: str, times: int = 1) -> None:
        """Count something under `name`, and warn of it."""
        self.counts[name] += times
        self.warn(name, text)

    def watch(self) -> None:
        """Look for trouble with the neighbours and the sensor. Call it before each timely step."""
        self._watch_neighbors()
        if self._node.steps % SENSOR_INTERVAL == 0:
            self._watch_sensor()

    def _watch_sensor(self) -> None:
        """Warn of the readings that the law has left out, and of the channels it has set aside."""
        if not self._node.hears_source:
            return
        rejected = reported(self._node, "rejected")
        if rejected is not None and self._rejected is not None:
            if rejected > self._rejected:
                self._left_out += int(rejected - self._rejected)
                text = f"has left out {self._left_out} of its readings"
                self.warn("left out", f"{text}; if that goes on, check the sensor and the model")
            self._rejected = rejected
        if (flags := reported(self._node, "set_aside")) is not None:
            channels = set(np.flatnonzero(flags).tolist())
            for k in channels:
                text = f"has set aside channel {k} of its sensor, as other sensors contradict it"
                self.warn(("set aside", k), f"{text}; check that sensor")
            for k in self._set_aside - channels:
                self.say(f"uses channel {k} of its sensor again")
            self._set_aside = channels

    def _watch_neighbors(self) -> None:
        """Compare the samples of the packets since the last step with that of the coming one."""
        for label in self._node.neighbors:
            sample = pop_newest_sample(self._mailbox, label)
            if sample is None:
                self._silent[label] += 1
                if self._silent[label] >= SILENCE:
                    causes = "it is down or out of reach, or has had no data since it started"
                    self.warn(("silent", label), f"hears nothing from node {label!r}: {causes}")
                continue
            if self._silent.pop(label, 0) >= SILENCE:
                self.say(f"hears node {label!r} again")
            lead = sample - self._node.steps  # 1 if the neighbour has just taken this step
            self._off[label] = 0 if lead in (0, 1) else self._off[label] + 1
            if self._off[label] >= STREAK:
                self.warn(("clock", label), _offset(label, lead))

    def report(self) -> None:
        """Log the counts."""
        self._watch_sensor()
        node = self._node
        packets = self._mailbox.counts
        rejected = {name: packets[name] for name in REJECTIONS}
        rejected["malformed"] = node.malformed - self._malformed_before
        reasons = ", ".join(f"{name} {n}" for name, n in rejected.items() if n)
        parts = [
            f"used {packets['used']} (delayed {packets['delayed']})",
            f"lost {node.lost - self._lost_before}",
            f"late {packets['late']}",
            f"repeated {packets['repeated']}",
            f"rejected {sum(rejected.values())}" + (f" ({reasons})" if reasons else ""),
            *(f"{name} {n}" for name, n in ({"overruns": 0} | self.counts).items()),
        ]
        if node.hears_source and self._rejected is not None:
            parts.append(f"readings left out {self._left_out}")
        self.say(f"at sample {node.steps}: {', '.join(parts)}")


def _offset(label: Hashable, lead: int) -> str:
    if lead > 0:
        return f"the clock of node {label!r} is about {lead - 1} samples ahead; synchronise them"
    return (
        f"packets from node {label!r} come {-lead} samples late: its clock is behind, or the link "
        "is slow; synchronise the clocks, or lengthen the period"
    )
