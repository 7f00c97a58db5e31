"""The steady standard deviations that a network of Kalman filters guarantees for an exact model.

Each node's covariance bounds that of its true error, and does not depend on the data
(docs/kalman_guarantees.md). So the law is simulated on readings of zero until the covariances
settle, and none of its equations is written again here. There are m nodes and n states.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ...description.model import (
    SourceModel,
    assemble_model,
    continuous_of,
    equations_of,
    plants_of,
    signals_of,
)
from ...network import ObserverNetwork, setting_of
from ...simulation import network_response
from ..numerics.failure import quietly
from .upstream import Detectability, unreached_nodes

#: The relative change, over the second half of a run, below which it has settled: far finer than
#: the four digits that are shown, and far coarser than rounding.
SETTLED_CHANGE = 1e-7
#: No run is lengthened beyond these samples, or nodes × samples. Both are empirical, and trade the
#: wait against a bound that is still falling.
MAX_SAMPLES = 2**16
MAX_NODE_SAMPLES = 2**21
#: Covariance entries recorded in each of the two windows that are compared: 32 MiB.
WINDOW_ENTRIES = 2**22


@dataclass(frozen=True, eq=False, repr=False)
class KalmanBounds:
    """What `tracking_bounds` gives for a `KalmanLaw`. Print it for a summary.

    Attributes
    ----------
    net : ObserverNetwork
    std : ndarray, shape (m, n)
        The RMS error of each node in each state is ultimately at most this. It is infinite for a
        state that takes part in a lasting mode which no sensor upstream sees, or can separate from
        a bias, and at a node that an input cannot reach.
    assumptions : tuple of str
    """

    net: ObserverNetwork
    std: Array
    assumptions: tuple[str, ...]

    @property
    def bound(self) -> Array:
        """The ultimate bound on each node's RMS distance to the source, shape (m,)."""
        return np.hypot.reduce(self.std, axis=1)

    def __repr__(self) -> str:
        labels = self.net.graph.nodes
        lines = ["Guaranteed standard deviations"]
        for name, std in zip(self.net.model.state_labels, self.std.T, strict=True):
            worst = labels[std.argmax()]
            lines.append(f"  {name:8} {std.min():.4g} to {std.max():.4g}, worst at node {worst!r}")
        return "\n".join([*lines, *(f"  assumes  {text}" for text in self.assumptions)])


def kalman_bounds(net: ObserverNetwork) -> KalmanBounds:
    """Return the standard deviations at which the law settles, with the nominal model as exact."""
    model = net.model
    equations = setting_of(net).equations
    vague = np.sqrt(equations.kernels.model.vague[: equations.size.free])
    exact_net = ObserverNetwork(
        net.graph, _exact_model(model, vague), net.law, sensors=net.sensors, inputs_at=net.inputs_at
    )
    assumptions = ["an exact model, and the declared noises"]
    if not plants_of(model).is_exact:
        warnings.warn(
            "KalmanLaw guarantees nothing while it learns a model's coefficients, so these bounds "
            "take the nominal model as exact; measure the real errors with monte_carlo",
            stacklevel=3,
        )
        assumptions = ["the nominal model is exact, with nothing to learn; the declared noises"]
    assumptions.append("no reading or message is lost, late or rejected")
    if any(sensor.bias.any() for sensor in setting_of(net).sensing.kinds):
        assumptions.append("each bias is uniform within its bound")
    if net.inputs_at:
        assumptions.append("the inputs do not change on their way; a change widens the error bars")
    std, note = _steady_std(exact_net, _unbounded_states(exact_net))
    return KalmanBounds(net, std, (*assumptions, note))


def _exact_model(model: SourceModel, std: Array) -> SourceModel:
    """Return `model` without its uncertainty, and with a start at zero of the deviations `std`."""
    equations = equations_of(model)
    plants = equations.plants
    exact = replace(
        plants,
        names=(),
        directions=plants.directions[:0],
        ball=(0.0, 0.0),
        remainder=np.zeros_like(plants.nominal),
        continuous=None,
    )
    signals = replace(signals_of(model), start=None, start_std=std, limits=None)
    continuous = continuous_of(model)
    if continuous is not None:
        continuous = _exact_model(continuous, std)
    return assemble_model(
        replace(equations, plants=exact), signals, model.process_noise, continuous
    )


def _unbounded_states(net: ObserverNetwork) -> NDArray[np.bool_]:
    """Mark the states, (m, n), in modes that a node cannot detect; all, if it lacks an input."""
    n = net.model.nstates
    marked = np.zeros((len(net.graph.nodes), n), bool)
    with quietly():
        for group in Detectability.of(net).groups:
            marked[group.nodes] = group.undetectable[:n].any(axis=1)
    for nodes in unreached_nodes(net).values():
        marked[nodes] = True
    return marked


def _steady_std(net: ObserverNetwork, unbounded: NDArray[np.bool_]) -> tuple[Array, str]:
    """Simulate ever longer runs; return the last standard deviations, and from when they hold."""
    m, n = unbounded.shape
    # Readings must have time to cross the network. Nodes with `unbounded` states are left out of
    # the test for settling, so each may hide one more sample of delay.
    crossing = int(net.graph.hops.max() + unbounded.any(axis=1).sum()) + n
    length = max(256, 4 * crossing)  # an empirical start, which only affects the time taken
    while True:
        before, after = (np.where(unbounded, 1.0, std) for std in _peaks(net, length))
        settled = np.allclose(after, before, rtol=SETTLED_CHANGE, atol=0)
        if settled or 4 * length > min(MAX_SAMPLES, MAX_NODE_SAMPLES // m):
            break
        length *= 4
    std = np.where(unbounded, np.inf, np.maximum(before, after) if settled else after)
    if settled:
        return std, f"the start is forgotten, which takes at most {length // 2} samples"
    rising = after > 1.001 * before  # enough to show in four digits
    if rising.any():
        warnings.warn(
            f"the standard deviations of node {net.graph.nodes[rising.any(axis=1).argmax()]!r} "
            f"still rise after {length} samples, so some have no bound; see certify(net)",
            stacklevel=4,
        )
    return np.where(rising, np.inf, std), f"{length} samples have passed; the errors still fall"


def _peaks(net: ObserverNetwork, length: int) -> list[Array]:
    """Return the largest standard deviations in a window at the middle of a run, and at its end.

    One that has not fallen below its initial value, which stands for no knowledge, is infinite.
    """
    n, p = net.model.B.shape
    sensing = setting_of(net).sensing
    labels = net.graph.nodes
    time = net.model.dt * np.arange(length)
    window = np.arange(-np.clip(WINDOW_ENTRIES // (len(labels) * n * n), 4, length // 8), 0)
    measuring = sensing.readers.tolist()
    zeros = {labels[i]: np.zeros((len(sensing.of_node(i).C), length)) for i in measuring}
    recorded = time[np.r_[0, length // 2 + window, length + window]]
    std = network_response(
        net, time, np.zeros((p, length)), measurements=zeros, record_times=recorded
    ).std
    later = np.where(std[..., 1:] < std[..., :1], std[..., 1:], np.inf)
    return [part.max(axis=-1) for part in np.split(later, 2, axis=-1)]
