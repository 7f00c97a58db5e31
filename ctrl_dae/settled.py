"""`linear_estimator`: the Kalman estimator of one node, once its gains have settled.

Let a channel's readings reach the node a_j samples late, and let D be the largest of those ages.
Up to D samples ago the node has every reading, so its estimate of that sample is the steady Kalman
predictor's. From there it takes D more steps. Each uses the channels that have arrived, with a
constant gain from the Riccati recursion. The system's state is that predictor's, followed by a
shift register of the last D values of the system's inputs.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from typing import Any

import control as ct
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ._checks import Array, instance, listing, real_array, shaped
from ._matrices import covariance_root
from .analysis.kalman import riccati
from .analysis.kalman.causal_limit import ages_of, noise_drift, noise_root, steady_roots
from .analysis.kalman.certificate import unseen_in_words
from .analysis.kalman.modes import Modes
from .analysis.kalman.plant import ExtendedPlant
from .analysis.numerics.failure import quietly
from .blocks.estimator import estimator_signals
from .description.augmented import append_states, sensor_errors
from .description.model import SourceModel, linearised, nonlinear_of, signals_of
from .description.source import renamed
from .laws import KalmanLaw
from .network import ObserverNetwork, setting_of
from .simulation.faults import LinkDelays, make_faults


def linear_estimator(
    net: ObserverNetwork,
    node: Hashable,
    *,
    link_delays: LinkDelays = 0,
    operating_point: Any = None,
    name: str | None = None,
    inputs: list[str] | None = None,
    outputs: list[str] | None = None,
) -> ct.StateSpace:
    """Return the settled Kalman estimator at one node, with the network's delays in it.

    It has the signals and the `dt` of `create_estimator_iosystem`, and serves python-control's
    tools for linear systems, such as `control.margin`. For an exact linear model it equals the
    node's estimate once that has settled, while nothing is lost or left out. Coefficients and
    biases are held at their nominal values, so their learning is no part of it.

    Parameters
    ----------
    net : ObserverNetwork
        Under `KalmanLaw`.
    node : hashable
    link_delays : int or dict
        As for `network_response`.
    operating_point : (x0, u0) or control.OperatingPoint, optional
        Where to linearise a nonlinear model; by default at its initial state, with no input. `u0`
        has all the plant's inputs, or only the known ones. The signals are deviations from there.
    name, inputs, outputs : optional
        Other names for the system and its signals.

    Warns
    -----
    UserWarning
        If the result cannot be exact, because the node lacks some channels or is told u late.

    Examples
    --------
    One link from the sensor, the estimate of a random walk is a further sample late:

    >>> import ctrl_dae as dae
    >>> model = dae.SourceModel(1, dt=1, uncertainty={}, process_noise=1)
    >>> net = dae.ObserverNetwork(dae.path_graph(2), model, sensors=dae.Sensor(1, noise=2))
    >>> ct.forced_response(dae.linear_estimator(net, 2), np.arange(5), 1).y[0]
    array([0.   , 0.   , 0.5  , 0.75 , 0.875])
    """
    instance("net", net, ObserverNetwork)
    if not isinstance(net.law, KalmanLaw):
        raise ValueError(
            f"net runs {type(net.law).__name__}, which does not settle to a linear filter; build "
            "it with KalmanLaw, from a sampled model with process_noise, and sensors"
        )
    make_faults(net, 0.0, (), (), link_delays, 0)  # refuses delays that the law cannot take
    channels, ages = _channels(net, node, link_delays)
    gains, read, told = estimator_signals(net)
    plant, C, D, R = _matrices(net, _at(net.model, operating_point), channels)
    modes = Modes(plant.A)
    named = ExtendedPlant(plant.A, 0 * plant.A, plant.state_labels, np.zeros(plant.nstates, bool))
    if unseen := unseen_in_words(named, modes, C):
        raise ValueError(
            f"the estimate of node {node!r} does not settle, as no channel that it holds "
            f"{unseen}; add a sensor, or choose another operating_point"
        )
    u = np.eye(len(read))[len(read) - plant.ninputs :]  # picks u from the system's inputs
    with quietly():
        A, B, estimate = _realisation(plant, modes, C, R, ages, gains[channels] - D @ u, u)
    if not np.isfinite(estimate).all():
        raise ValueError(f"node {node!r} is too many links away for so unstable a plant")
    signals = {
        "inputs": renamed("inputs", inputs, read),
        "outputs": renamed("outputs", outputs, told),
    }
    return ct.ss(A, B, estimate[: net.model.nstates], 0, plant.dt, name=name, **signals)


def _channels(
    net: ObserverNetwork, node: Hashable, link_delays: LinkDelays
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the channels that the node's estimate rests on, and the age of each."""
    setting = setting_of(net)
    i = net.graph.index(node)
    owner = np.repeat(np.arange(len(net.graph.nodes)), np.diff(setting.sensing.channels).ravel())
    if setting.sensing.shared:  # every reader has the whole state, so the nearest is enough
        readers = np.flatnonzero(net.graph.source_weights)
        age = ages_of(net.graph, readers, link_delays)[i]
        return np.arange(net.model.nstates), np.full(net.model.nstates, age[age >= 0].min())
    readers, sensor = np.unique(owner, return_inverse=True)
    ages = ages_of(net.graph, readers, link_delays)[i, sensor]
    held = upstream = ages >= 0
    if setting.facts["node_filters"][i]:
        held = np.isin(np.arange(len(ages)), setting.facts["node_slots"][i])
        held &= ages < setting.facts["horizon"] - 1
    elif len(set(sensor[upstream])) > 1:
        raise ValueError(
            f"node {node!r} learns of several sensors only by fusing beliefs, which has no such "
            "linear form; raise KalmanLaw's channels"
        )
    if held.sum() < upstream.sum():
        warnings.warn(
            f"node {node!r} filters only {held.sum()} of the {upstream.sum()} channels that reach "
            "it, as the rest are too many or too late, so this result leaves out what it learns by "
            "fusion; raise KalmanLaw's channels, or check the loop with loop_response",
            stacklevel=3,
        )
    if late := [label for label, at in (net.inputs_at or {}).items() if at != node]:
        warnings.warn(
            f"node {node!r} is told {listing(late)} late, and extrapolates, but this result takes "
            "it to know u at once; check the loop with loop_response",
            stacklevel=3,
        )
    held = held & setting.sensing.is_value
    return np.flatnonzero(held), ages[held]


def _at(model: SourceModel, point: Any) -> SourceModel:
    """Return the linear model about the argument `operating_point`."""
    plant = nonlinear_of(model)
    if point is None or plant is None:
        return linearised(model)
    if isinstance(point, ct.OperatingPoint):
        point = (point.states, point.inputs)
    if not isinstance(point, tuple | list) or len(point) != 2:
        raise TypeError(
            "operating_point must be (x0, u0), or come from control.find_operating_point"
        )
    x = np.atleast_1d(real_array("operating_point's x0", point[0]))
    u = np.atleast_1d(real_array("operating_point's u0", point[1]))
    signals = signals_of(model)
    shaped("operating_point's x0", x, (model.nstates,), meaning="a value for each state")
    w = plant.start[model.nstates :][: len(signals.unknown)]
    if u.shape == (len(signals.labels.inputs),):
        w, u = u[signals.unknown], u[signals.known]
    shaped("operating_point's u0", u, (model.ninputs,), meaning="a value for each known input")
    return linearised(model, plant.points(np.append(x, w), 0.0, u, 0.0))


def _matrices(
    net: ObserverNetwork, linear: SourceModel, channels: NDArray[Any]
) -> tuple[SourceModel, Array, Array, Array]:
    """Return the plant with its appended states, and C, D and R of these `channels`."""
    sensing = setting_of(net).sensing
    slow = sensor_errors(net.graph, sensing).slow
    plant = append_states(linear, np.column_stack([slow.size, slow.time]), slow.names)
    sensors = [sensing.of_node(i) for i in sensing.distinct_readers]
    C = np.zeros((sensing.width, plant.nstates))
    C[:, : plant.nstates - len(slow.size)] = np.vstack([np.hstack([s.C, s.E]) for s in sensors])
    D = np.vstack([sensor.D for sensor in sensors])
    output = np.concatenate([sensor.output for sensor in sensors])
    by_name = output >= 0  # those of a nonlinear model depend on the operating point
    C[by_name], D[by_name] = plant.C[output[by_name]], plant.D[output[by_name]]
    wandering = sensing.channels[slow.node, 0] + slow.channel
    C[wandering, plant.nstates - len(slow.size) + np.arange(len(slow.size))] = 1
    R = block_diag(*(sensor.noise for sensor in sensors))
    return plant, C[channels], D[channels], R[np.ix_(channels, channels)]


def _realisation(
    plant: SourceModel, modes: Modes, C: Array, R: Array, ages: NDArray[Any], y: Array, u: Array
) -> tuple[Array, Array, Array]:
    """Return A, B and the map from the state to the estimate.

    `y` and `u` give the readings, less their feedthrough, and u from the system's inputs.
    """
    n = plant.nstates
    width = u.shape[1]
    depth = int(ages.max())
    N = covariance_root(np.zeros((n, n)) if plant.process_noise is None else plant.process_noise)
    drift = noise_drift(modes, N)
    whole = np.eye(n + (depth + 1) * width)  # the state, and then the present inputs

    def step(S: Array, estimate: Array, k: int, used: NDArray[np.bool_]) -> tuple[Array, Array]:
        """Advance the root of P and the estimate over the sample that is k after the oldest."""
        signals = whole[n + k * width :][:width]
        if used.any():
            root = noise_root(C[used], R[np.ix_(used, used)], drift)
            S, gain = riccati.measurement_update(S, np.linalg.solve(root, C[used]))
            innovation = y[used] @ signals - C[used] @ estimate
            estimate = estimate + gain @ np.linalg.solve(root, innovation)
        return riccati.sum_root(plant.A @ S, N), plant.A @ estimate + plant.B @ u @ signals

    W = riccati.information_root(np.linalg.solve(noise_root(C, R, drift), C), np.zeros((n, n)))
    S = steady_roots(riccati.RiccatiMap.of(plant.A, W[None], N))[0]
    estimate: Array = whole[:n]
    update = np.vstack([step(S, estimate, 0, ages >= 0)[1], whole[n + width :]])
    for k in range(depth):
        S, estimate = step(S, estimate, k, ages < depth - k)
    return update[:, :-width], update[:, -width:], estimate[:, :-width]
