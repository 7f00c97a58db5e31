"""Check the faults that a user describes: lost packets, outages and delays.

Links are numbered as the entries of the graph's adjacency, followed by one from the source to each
node. An outage is a span in which some links lose every packet. It is given in times, which
`Faults.on_grid` turns into samples.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, count
from ..description.graph import SensorGraph
from ..engine.batch import Batch
from ..network import ObserverNetwork, setting_of
from .noises import generator
from .signals import GRID_TOLERANCE

PacketLoss = float | Mapping[tuple[Hashable, Hashable], float]
LinkDelays = int | Mapping[tuple[Hashable, Hashable], int]


@dataclass(frozen=True)
class Faults:
    """Each link's chance of loss, its random stream, its delay, and when it is down."""

    loss: Array
    stream: NDArray[np.uint64]
    delay: NDArray[np.uint32]
    outages: list[tuple[Any, Any, NDArray[Any]]]  # start, stop, links

    def on_grid(self, time: Array) -> Faults:
        """Count the outages in samples: those with start <= time < stop, allowing for rounding."""
        slack = GRID_TOLERANCE * (time[1] - time[0]) if len(time) > 1 else 0
        outages = []
        for start, stop, links in self.outages:
            first, end = np.searchsorted(time + slack, [start, stop]).tolist()
            outages.append((first, end, links))
        return replace(self, outages=outages)

    def changes(self) -> set[Any]:
        """Return when an outage starts or ends."""
        return {sample for start, stop, _ in self.outages for sample in (start, stop)}

    def unreliable(self) -> NDArray[np.bool_]:
        """Mark the links that may ever lose a packet."""
        marks = self.loss > 0
        for _, _, links in self.outages:
            marks[links] = True
        return marks

    def select(self, links: NDArray[Any]) -> Faults:
        """Return the faults of the ascending `links`, numbered by their place among them."""
        outages = [(a, b, np.flatnonzero(np.isin(links, down))) for a, b, down in self.outages]
        return Faults(self.loss[links], self.stream[links], self.delay[links], outages)

    @cached_property
    def _down(self) -> NDArray[Any]:
        """The start, the stop and the link of each link's outages, as three rows."""
        spans = [np.broadcast_arrays(*outage) for outage in self.outages]
        return np.hstack([np.zeros((3, 0), int), *spans])

    def apply(self, batch: Batch, now: float) -> Batch:
        """Return `batch` with the conditions that hold from `now` until the next change."""
        loss = self.loss.copy()
        start, stop, link = self._down
        loss[link[(start <= now) & (now < stop)].astype(int)] = 1.0
        delay = self.delay if self.delay.any() else self.delay[:0]
        return batch.under(loss=loss if loss.any() else loss[:0], stream=self.stream, delay=delay)


def make_faults(
    net: ObserverNetwork,
    packet_loss: PacketLoss,
    link_outages: Iterable[Any],
    node_outages: Iterable[Any],
    link_delays: LinkDelays,
    seed: Any,
) -> Faults | None:
    """Check the arguments of `network_response` that describe faults; None if there are none."""
    given = (packet_loss, link_outages, node_outages, link_delays)
    defaults = zip(given, (0.0, (), (), 0), strict=True)
    if all(type(value) is type(default) and value == default for value, default in defaults):
        return None
    graph = net.graph
    outages = []
    for outage in link_outages:
        start, stop = _span("link_outages", "(sender, hearer, start, stop)", outage, 4)
        outages.append((start, stop, np.array([_link("link_outages", graph, outage[:2])])))
    for outage in node_outages:
        start, stop = _span("node_outages", "(node, start, stop)", outage, 3)
        outages.append((start, stop, _links_of(graph, outage[0])))
    size = graph.adjacency.nnz + len(graph.nodes)
    if isinstance(packet_loss, Mapping):
        loss = np.zeros(size)
        for link, chance in packet_loss.items():
            loss[_link("packet_loss", graph, link)] = _probability(f"packet_loss[{link!r}]", chance)
    else:
        loss = np.broadcast_to(_probability("packet_loss", packet_loss), size)
    delay = checked_delays(graph, link_delays)
    if not (outages or loss.any() or delay.any()):
        return None
    _check_law(net, int(delay.max()))
    streams = generator(seed).integers(2**64, size=size, dtype=np.uint64)
    return Faults(np.array(loss), streams, delay, outages)


def _check_law(net: ObserverNetwork, longest: int) -> None:
    """Refuse a law that cannot cope with missing data, or with the `longest` delay."""
    if not setting_of(net).live:
        raise ValueError(
            "packet_loss, outages and link_delays cannot be simulated here: only a local law in "
            "discrete time copes with missing data; use one, such as CooperativeLaw, with "
            "model.sample(dt) for a continuous model"
        )
    allowed = setting_of(net).equations.max_age
    if longest > allowed:
        remedy = "shorten them" if allowed else "use KalmanLaw or ForecastLaw, or packet_loss="
        raise ValueError(
            f"link_delays reach {longest} samples, but under {type(net.law).__name__} a message "
            f"more than {allowed} samples late counts as lost; {remedy}"
        )


def checked_delays(graph: SensorGraph, given: Any) -> NDArray[np.uint32]:
    """Return each link's delay in samples, from the argument `link_delays`."""
    links = graph.adjacency.nnz
    most = 2**31  # fits in the array's type, and is still more than any law allows
    delay = np.zeros(links + len(graph.nodes), dtype=np.uint32)
    if not isinstance(given, Mapping):
        delay[:links] = min(count("link_delays, in samples,", given, 0), most)
        return delay
    for link, samples in given.items():
        k = _link("link_delays", graph, link)
        delay[k] = min(count(f"link_delays[{link!r}], in samples,", samples, 0), most)
        if k >= links and samples:
            raise ValueError(
                f"link_delays names {link!r}, but a node's own sensor is never late; "
                "delay its links to other nodes, or add delay states to the model"
            )
    return delay


def _probability(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(
            f"{name} must be a probability, not {type(value).__name__}; "
            "for one a link, give {(sender, hearer): probability}"
        )
    if not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a probability between 0 and 1, not {value}")
    return float(value)


def _link(name: str, graph: SensorGraph, link: Any) -> int:
    if isinstance(link, tuple | list) and len(link) == 2 and link[1] != graph.source:
        i = graph.index(link[1])
        adjacency = graph.adjacency
        if link[0] != graph.source:
            first, last = adjacency.indptr[i : i + 2]
            found = np.flatnonzero(adjacency.indices[first:last] == graph.index(link[0]))
            if len(found):
                return first + found[0]
        elif graph.source_weights[i]:
            return adjacency.nnz + i
    raise ValueError(
        f"{name} names {link!r}, which is not a link (sender, hearer) of the graph; "
        "graph.to_networkx().edges lists them"
    )


def _links_of(graph: SensorGraph, node: Hashable) -> NDArray[Any]:
    adjacency = graph.adjacency
    if node == graph.source:
        return adjacency.nnz + np.arange(len(graph.nodes))
    i = graph.index(node)
    incoming = np.arange(adjacency.indptr[i], adjacency.indptr[i + 1])
    return np.concatenate([incoming, np.flatnonzero(adjacency.indices == i), [adjacency.nnz + i]])


def _span(name: str, form: str, outage: Any, length: int) -> tuple[float, float]:
    """Return the times at which an outage starts and stops."""
    fits = isinstance(outage, tuple | list) and len(outage) == length
    if not (fits and all(isinstance(t, numbers.Real) for t in outage[-2:])):
        raise TypeError(f"{name} must be a list of {form}, but holds {outage!r}")
    if not outage[-2] < outage[-1]:
        raise ValueError(f"{name} holds {outage!r}, which must start before it stops")
    return float(outage[-2]), float(outage[-1])
