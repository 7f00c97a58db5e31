"""When a run has diverged or is too stiff, and the messages for that."""

import warnings
from typing import NamedTuple

import numpy as np

from .._checks import CEILING, Array
from ..description.coupling import on_loops
from ..network import ObserverNetwork, setting_of

#: The run warns of an estimate this many times larger than any signal. Empirical: a lower ratio
#: would also warn of the ordinary transients of adaptation.
ABSURD = 1e3
#: At this ratio, about 1 / eps, the signals are below the estimate's rounding, and the run stops.
RUNAWAY = 1e15


LOOP_REMEDY = "the loop is unstable, so check its margins with linear_estimator"


class Failure(NamedTuple):
    """Why a run stopped early."""

    samples: int  # how many samples are good
    time: float
    node: int | None  # position in the graph; None is the source
    what: str  # a predicate, whose subject is the node
    remedy: str


def peak(*signals: Array) -> float:
    """Return the largest magnitude in `signals`, of which any entries may be missing."""
    return float(max(np.fmax.reduce(np.abs(each), axis=None, initial=0.0) for each in signals))


def runaway_limit(*signals: Array) -> float:
    """Return the size beyond which an estimate of these signals has diverged."""
    return min(RUNAWAY * peak(*signals), CEILING)


def absurd_limit(net: ObserverNetwork, u: Array, *states: Array) -> float:
    """Return the size beyond which an estimate of `states`, driven by `u`, deserves a warning.

    There is none for a law with error bars, which report a large error themselves.
    """
    if "std" in setting_of(net).reports:
        return np.inf
    return ABSURD * peak(*states, np.abs(net.model.B) * np.abs(u).max(axis=0, initial=0))


def unstable_loop(time: Array, x: Array) -> Failure | None:
    """Return a failure if a closed loop's states (T, n) still grow exponentially at its end.

    That is so if the peak of some state has doubled in each of the last four eighths of the run,
    and is a hundred times that of the first quarter. The response to a step or a ramp is neither.
    """
    if len(x) < 16:
        return None
    peaks = np.array([abs(part).max(axis=0) for part in np.array_split(x, 8)])
    doubling = (peaks[4:] > 2 * peaks[3:-1]).all(axis=0)
    if not (doubling & (peaks[-1] > 100 * peaks[:2].max(axis=0))).any():
        return None
    return Failure(len(x), time[-1], None, "is growing exponentially", LOOP_REMEDY)


def warn_absurd(net: ObserverNetwork, time: float, node: int) -> None:
    """Say that a node's estimate has passed the `absurd_limit`, and what is likely to help."""
    remedies = ["check the network with certify(net) and tracking_bounds(net)"]
    if on_loops(net.graph.adjacency).any():
        remedies.insert(0, "the graph's loops can amplify errors, so try graph.outward()")
    if np.isinf(net.model.a_bound):
        remedies.append("bound the model, or use ForecastLaw, which needs no model")
    else:
        remedies.append("check the model and its units, or see design_observer")
    warnings.warn(
        f"at time t = {time:g}, the estimate of node {net.graph.nodes[node]!r} is over {ABSURD:g} "
        f"times as large as any signal; {'; '.join(remedies)}",
        RuntimeWarning,
        stacklevel=2,
    )


def diverged(samples: int, time: float, node: int | None) -> Failure:
    """Describe a run in which a node, or the source, grew without bound."""
    remedy = "check the network with certify(net) and tracking_bounds(net)"
    if node is None:
        remedy = "stabilise it or shorten the run"
    return Failure(samples, time, node, "diverged", remedy)


def stiff(samples: int, time: float, node: int | None, step: float) -> Failure:
    """Describe a run whose steps became too short to finish."""
    return Failure(
        samples,
        time,
        node,
        f"is stiff or exploding, and has cut the integration step to {step:.1e}",
        "lower the law's gain or rate, check the network with certify(net), pass method='LSODA' "
        "for an implicit solver, or raise max_steps",
    )
