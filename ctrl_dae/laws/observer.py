"""The equations that every law shares, for a batch of nodes.

    zi  = Σj wij xj + wi0 y
    xi⁺ = Hi (xi − zi) + Θi ηi + ci,      ηi = [zi; u]

`X` holds the nodes' states, a row each, and `new` receives their derivatives or next values. In
a row, ``matrix(row, n, n, q)`` is theta, which is Θ minus the nominal model; q is n + p.
"""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._jit import kernel, method


class Nodes(NamedTuple):
    """What a batch of nodes knows. Rows of `X` past theirs hold messages from elsewhere."""

    states: Sized  # of length n; a tuple makes that a constant of the compiled code
    regressors: Sized  # of length n + p, likewise
    nominal: Array  # (n, n + p)
    H: Array  # (1 or m, n, n)
    first: NDArray[np.uint32]  # node i hears links first[i] to first[i + 1]
    sender: NDArray[np.uint32]  # each link's row of X
    weight: Array  # each link's wij
    source_weight: Array  # each node's wi0
    slot: NDArray[np.uint32]  # each node's row of `signals`, and its identifier
    signals: Array  # what `prepare` leaves for `update`
    work: Array  # (2, 2 m n + 8), for a central law's `prepare` to use as it likes
    loss: Array  # each link's probability of loss; empty if none is lossy
    stream: NDArray[np.uint64]  # each link's random stream
    source_loss: Array  # the same two for each identifier's link from the source
    source_stream: NDArray[np.uint64]


@method
def prepare(
    law: Any, nodes: Nodes, g: int, X: Array, Z: Array, u: Array, y: Array, step: int, new: Array
) -> None:
    """Do the work that nodes share, and leave the result in `nodes.signals`.

    It runs for each identifier g, whose row of `Z` it advances into `new`;
    once for a law that has none.
    """
    law.prepare(nodes, g, X, Z, u, y, step, new)


@method
def update(
    law: Any, nodes: Nodes, i: int, X: Array, u: Array, y: Array, step: int, new: Array
) -> None:
    """Write the derivative or next value of node i's row into the vector `new`."""
    law.update(nodes, i, X, u, y, step, new)


@kernel
def sizes(nodes: Nodes) -> tuple[int, int]:
    """Return n and n + p."""
    return len(nodes.states), len(nodes.regressors)


@kernel
def is_lost(probability: float, stream: Any, step: int) -> bool:
    """Draw whether a link fails at `step`.

    The draw is that element of the link's SplitMix64 sequence, so it needs no state and does not
    depend on how the nodes are spread over threads or processes.
    """
    bits = stream + np.uint64(step + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (bits ^ (bits >> np.uint64(31))) >> np.uint64(11) < probability * 2.0**53


@kernel
def average(
    nodes: Nodes, i: int, X: Array, source: Array, heard: bool, step: int, mean: Array
) -> None:
    """Average the leading entries of the messages that reach node i; the first n give zi.

    Weights are renormalised over what arrived, and a node that hears nothing keeps its own
    values. The same holds for each channel of y that is NaN in the source's message.
    """
    n, total, complete = len(nodes.states), 0.0, True
    for k in range(len(mean)):
        mean[k] = 0.0
    for link in range(nodes.first[i], nodes.first[i + 1]):
        if len(nodes.loss) and is_lost(nodes.loss[link], nodes.stream[link], step):
            complete = False
            continue
        weight, message = nodes.weight[link], X[nodes.sender[link]]
        total += weight
        for k in range(len(mean)):
            mean[k] += weight * message[k]
    weight = nodes.source_weight[i]
    if weight > 0 and heard:
        for k in range(n):
            if np.isnan(source[k]):
                mean[k] += weight * (mean[k] / total if total > 0 else X[i, k])
            else:
                mean[k] += weight * source[k]
        for k in range(n, len(mean)):
            mean[k] += weight * source[k]
        total += weight
    elif weight > 0:
        complete = False
    if not complete:
        for k in range(len(mean)):
            mean[k] = mean[k] / total if total > 0 else X[i, k]


@kernel
def stack(nodes: Nodes, z: Array, u: Array, eta: Array) -> None:
    """η = [z; u]"""
    n, q = sizes(nodes)
    for k in range(n):
        eta[k] = z[k]
    for k in range(n, q):
        eta[k] = u[k - n]


@kernel
def predict(nodes: Nodes, theta: Array, eta: Array, r: int) -> float:
    """Return row r of Θ η, where Θ is the nominal model plus `theta`."""
    total = 0.0
    for k in range(len(nodes.regressors)):
        total += (nodes.nominal[r, k] + theta[r, k]) * eta[k]
    return total


@kernel
def observe(nodes: Nodes, i: int, x: Array, theta: Array, eta: Array, new: Array) -> None:
    """xi⁺ = Hi (xi − zi) + Θi ηi"""
    n, H = len(nodes.states), nodes.H[i if len(nodes.H) > 1 else 0]
    for r in range(n):
        total = predict(nodes, theta, eta, r)
        for k in range(n):
            total += H[r, k] * (x[k] - eta[k])
        new[r] = total
