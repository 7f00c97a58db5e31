"""The least error that any estimator could have, given how long readings take to arrive.

A reading crosses one link a sample. So a node that is d links from a sensor lacks that sensor's
last d readings: d is the sensor's *age* at that node. The best estimator is the Kalman predictor
that uses all the rest. Its covariance comes from the Riccati recursion, in *stages*:

1. Readings older than the largest age have arrived from every sensor, so P is in steady state.
2. Towards the present the sensors drop out, the farthest first, and P follows the recursion with
   those that remain.
3. Over the age of the nearest sensor, P is only predicted.

There are m nodes, and n states in the `ExtendedPlant`. As in `riccati`, S is a root of P, N is a
root of the process noise, and W holds a sensor's whitened rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph

from ..._checks import Array, instance, require_memory
from ..._matrices import covariance_root
from ...description.graph import SensorGraph
from ...description.model import declares_noise, require_linear
from ...network import ObserverNetwork
from ...simulation.faults import LinkDelays, checked_delays
from ..numerics.failure import quietly
from . import riccati
from .modes import Modes
from .plant import Reading
from .riccati import RiccatiMap
from .upstream import Detectability

#: An exact reading cannot be whitened, so it is given this deviation, relative to what the process
#: noise adds to it in n samples. Its variance is then at the level of rounding.
EXACT_READING_STD = 1e-8
#: Numbers in the arrays of one batch of nodes: 32 MiB.
BATCH_ENTRIES = 2**22


def causal_limit(net: ObserverNetwork, *, link_delays: LinkDelays = 0) -> Array:
    """Return the least RMS error that any estimator could have at each node, shape (m, n).

    It is the steady error of the Kalman predictor that knows the nominal model to be exact, and
    has each reading as soon as it can arrive: at sample k, a sensor d links away has delivered its
    readings up to k - 1 - d. It is infinite for a state that takes part in a lasting mode which
    no sensor upstream sees. The network's law plays no part.

    Unknown inputs, slow errors and biases count as further states, so a state that the sensors
    cannot separate from a bias is infinite too. Every node is taken to know u at once. Under
    ``inputs_at`` the result is therefore still a lower bound, but one that is reached only for
    inputs that hardly change on their way.

    Parameters
    ----------
    net : ObserverNetwork
        In discrete time, with the model's ``process_noise``. Without ``sensors``, the nodes that
        hear the source read its whole state exactly.
    link_delays : int or dict
        As for `network_response`. Each sample of delay counts as a further link.

    Examples
    --------
    A random walk gains one unit of variance with each hop:

    >>> import ctrl_dae as dae
    >>> model = dae.SourceModel(1, dt=1, uncertainty={}, process_noise=1)
    >>> net = dae.ObserverNetwork(dae.path_graph(3), model, sensors=dae.Sensor(1, noise=2))
    >>> dae.causal_limit(net).T ** 2
    array([[2., 3., 4.]])
    """
    instance("net", net, ObserverNetwork)
    require_linear(net.model, "causal_limit")
    if not net.model.dt:
        raise ValueError("net is in continuous time; build it on model.sample(dt)")
    if not declares_noise(net.model):
        raise ValueError(
            "net's model has no process_noise, on which the limit depends; give it one, "
            "or process_noise=0 if the source has none"
        )
    with quietly():
        errors = _least_errors(net, link_delays)[:, : net.model.nstates]
    return np.where(np.isnan(errors), np.inf, errors)  # overflow: a growing mode, many hops out


def _least_errors(net: ObserverNetwork, link_delays: LinkDelays) -> Array:
    """Return each node's least RMS error in each state, (m, n)."""
    extended, modes, groups = Detectability.of(net)
    kind = extended.kind
    N = covariance_root(extended.Q)
    n = len(N)
    measuring = np.flatnonzero(kind >= 0)
    W = whitened_sensors(extended.sensors, modes, N)
    ages = ages_of(net.graph, measuring, link_delays)
    if detecting := [group for group in groups if not group.undetectable.size]:
        # These all keep the whole state, so they can be computed together.
        merged = detecting[0]._replace(nodes=np.concatenate([group.nodes for group in detecting]))
        groups = [merged, *(group for group in groups if group.undetectable.size)]
    errors = np.full((len(kind), n), np.inf)
    batch = BATCH_ENTRIES // (len(measuring) * n * n) + 1
    for nodes, C, V in groups:
        kept, T = _detectable_part(V, modes.scaled(C).state_scales)
        bounded = ~V[kept].any(axis=1)
        if not bounded.any():
            continue
        plant = T @ modes.A[:, kept], riccati.sum_root(T @ N), W[..., kept]
        for some in np.split(nodes, range(batch, len(nodes), batch)):
            roots = _predictor_roots(*plant, kind[measuring], ages[some])
            errors[np.ix_(some, kept[bounded])] = riccati.deviations(roots)[:, bounded]
    return errors


def whitened_sensors(sensors: Sequence[Reading], modes: Modes, N: Array) -> Array:
    """Return the whitened rows of each sensor, padded with zeros to one shape."""
    n = len(N)
    drift = noise_drift(modes, N)
    W = np.zeros((len(sensors), min(n, max(len(sensor.C) for sensor in sensors)), n))
    for rows, (C, R) in zip(W, sensors, strict=True):
        rows[: len(C)] = riccati.information_root(np.linalg.solve(noise_root(C, R, drift), C))
    return W


def noise_drift(modes: Modes, N: Array) -> Array:
    """Return the root of what the process noise adds to the state in n samples, without growth."""
    A = modes.A / max(1, abs(modes.values).max())
    drift = N
    for _ in range(len(N) - 1):
        drift = riccati.sum_root(A @ drift, N)
    return drift


def noise_root(C: Array, R: Array, drift: Array) -> Array:
    """Return an invertible S with ``S Sᵀ = R``, after raising a singular R a little."""
    S = covariance_root(R)
    if S.any(axis=0).all():
        return S
    std = np.sqrt(np.diag(R))  # some combination of the channels is exact
    output_drift = riccati.deviations(C @ drift)
    scale = np.where(output_drift > 0, output_drift, np.where(std > 0, std, 1.0))
    scale = np.where(std > 0, np.minimum(std, scale), scale)
    return riccati.sum_root(S, np.diag(EXACT_READING_STD * scale))


def ages_of(graph: SensorGraph, measuring: NDArray[Any], link_delays: Any) -> NDArray[np.int32]:
    """Return the age of each sensor at each node, (m, sensors); −1 where there is no path."""
    m = len(graph.nodes)
    heard = graph.adjacency
    samples = 1.0 + checked_delays(graph, link_delays)[: heard.nnz]
    links = sparse.csr_matrix((samples, heard.indices, heard.indptr), heard.shape).T.tocsr()
    remedy = "ask for a part of the network, or for one with fewer sensors"
    require_memory("the distances from every sensor to every node", 4 * m * len(measuring), remedy)
    ages = np.empty((m, len(measuring)), np.int32)
    batch = BATCH_ENTRIES // m + 1
    for start in range(0, len(measuring), batch):
        some = slice(start, start + batch)
        distances = csgraph.dijkstra(links, indices=measuring[some])
        ages[:, some] = np.where(distances < 2**31, distances, -1).T
    return ages


def _detectable_part(V: Array, state_scales: Array) -> tuple[NDArray[Any], Array]:
    """Divide out the undetectable modes V, as in Kalman's decomposition.

    Return n − k states to keep, and the T with ``T V = 0`` that is the identity on those. Then
    ``T x`` is the state of a detectable plant. Pivoted QR chooses the states to drop.
    """
    n, k = V.shape
    if not k:
        return np.arange(n), np.eye(n)
    V = V * state_scales[:, None]
    dropped, kept = np.split(linalg.qr(V.T, pivoting=True, mode="r")[1], [k])
    T = np.eye(n)[kept]
    T[:, dropped] = -np.linalg.solve(V[dropped].T, V[kept].T).T
    return kept, T * state_scales / state_scales[kept, None]


class _Stage(NamedTuple):
    """Stage k holds what each node has from its sensors at the k smallest distinct ages."""

    nodes: NDArray[Any]  # those with that many distinct ages
    age: NDArray[Any]  # the k-th of them, at each of these nodes
    W: Array  # a stack of whitened rows, one for each distinct combination of sensors
    which: NDArray[Any]  # each node's place in that stack


def _predictor_roots(A: Array, N: Array, W: Array, kind: NDArray[Any], ages: NDArray[Any]) -> Array:
    """Return the root of each node's covariance. Sensor j has the rows ``W[kind[j]]``."""
    S = np.empty((len(ages), *A.shape))
    reached = np.full(len(ages), -1)  # the age down to which S has come; −1 before its first stage
    for nodes, age, rows, which in reversed(_stages(W, kind, ages)):
        steps = RiccatiMap.of(A, rows, N)
        first = reached[nodes] < 0
        if first.any():
            distinct, place = np.unique(which[first], return_inverse=True)
            S[nodes[first]] = steady_roots(steps.take(distinct))[place]
        started = nodes[~first]
        S[started] = _advanced(S[started], steps, which[~first], reached[started] - age[~first])
        reached[nodes] = age
    prediction = RiccatiMap.of(A, np.zeros((1, *A.shape)), N)
    return _advanced(S, prediction, np.zeros(len(S), int), reached)


def _stages(W: Array, kind: NDArray[Any], ages: NDArray[Any]) -> list[_Stage]:
    """List the stages, from the nearest sensors outwards."""
    n = W.shape[-1]
    W = np.concatenate([W, 0 * W[:1]])  # kind −1 pads a short list of sensors
    # Sort each node's sensors by age. Number the stage that each joins, and its place in that.
    order = np.lexsort((np.broadcast_to(kind, ages.shape), ages))
    ages = np.take_along_axis(ages, order, axis=1)
    kinds = kind[order]
    opens_stage = np.diff(ages, prepend=-1) > 0
    stage = np.cumsum(opens_stage, axis=1) - 1  # −1 for a sensor that is not upstream
    columns = np.arange(len(kind))
    place = columns - np.maximum.accumulate(opens_stage * columns, axis=1)
    entries = np.argsort(stage, axis=None, kind="stable")
    by_stage = np.split(entries, np.cumsum(np.bincount(stage.ravel() + 1))[:-1])[1:]

    stages = []
    rows: Array = np.zeros((1, n, n))
    which = np.zeros(len(ages), int)
    for part in by_stage:
        i, j = np.unravel_index(part, ages.shape)
        nodes, start, row = np.unique(i, return_index=True, return_inverse=True)
        # A combination is a place in the last stage's stack, and then the kinds that join it.
        combinations = np.full((len(nodes), place[i, j].max() + 2), -1)
        combinations[:, 0] = which[nodes]
        combinations[row, place[i, j] + 1] = kinds[i, j]
        combinations, which[nodes] = _distinct(combinations)
        joining = W[combinations[:, 1:]].reshape(len(combinations), -1, n)
        rows = riccati.information_root(rows[combinations[:, 0]], joining)
        stages.append(_Stage(nodes, ages[i, j][start], rows, which[nodes]))
    return stages


def _distinct(rows: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the distinct rows, and each row's place among them."""
    as_bytes = rows.view(f"V{rows[0].nbytes}").ravel()
    _, first, place = np.unique(as_bytes, return_index=True, return_inverse=True)
    return rows[first], place


def steady_roots(steps: RiccatiMap) -> Array:
    """Return the roots at which a stack of predictors settles from a large P.

    The doubling algorithm starts from P = 0. Its result is kept if, to within rounding, it is a
    fixed point and its filter has no growing mode. Newton's method solves the others.
    """
    S = riccati.steady_root(steps)
    solved = np.asarray(np.isfinite(S).all(axis=(1, 2)))
    finite = steps.take(solved)
    std = riccati.deviations(S[solved])
    spectral_radius = abs(np.linalg.eigvals(finite.closed_loop(S[solved])[0])).max(axis=1)
    change = abs(riccati.deviations(finite(S[solved])) - std)
    solved[solved] = (spectral_radius <= 1 + 1e-12) & (change <= 1e-8 * std).all(axis=1)
    for k in np.flatnonzero(~solved).tolist():
        step = steps.take(k)
        plant = Modes(step.F).scaled(step.W)
        extra_noise = np.diag(plant.output_scales.min() / plant.state_scales)
        S[k] = riccati.stabilising_root(step, extra_noise)
    if not np.isfinite(S).all():
        raise ValueError(
            "the causal limit cannot be computed: a lasting mode is seen so weakly that rounding "
            "hides it; add a sensor for it, or leave it out of the model"
        )
    return S


def _advanced(S: Array, steps: RiccatiMap, which: NDArray[Any], counts: NDArray[Any]) -> Array:
    """Apply ``steps[which[i]]`` to ``S[i]``, ``counts[i]`` times, by repeated squaring."""
    log_growth = np.log(max(1.0, abs(np.linalg.eigvals(steps.F[0])).max()))
    counts = counts.copy()
    while counts.any():
        # A map that grows by over e² is not squared, as that loses digits. The limit is empirical.
        square = log_growth < 2 and counts.max() > 1
        due = (counts % 2 if square else counts) > 0
        S[due] = steps.take(which[due])(S[due])
        counts -= due
        if square:
            steps = steps.doubled()
            counts = counts // 2
            log_growth = 2 * log_growth
    return S
