"""Check the arguments of a simulation, and turn them into a `Run`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._checks import Array, instance
from ..network import ObserverNetwork
from ..source import check_source, source_matrix, source_state
from .faults import make_faults
from .run import CEILING, Run, select
from .signals import signal, time_grid


def make_run(
    net: Any,
    timepts: Any,
    inputs: Any,
    *,
    source: Any = None,
    disturbance: Any = None,
    measurements: Any = None,
    initial_source: Any = None,
    initial_estimates: Any = None,
    initial_parameters: Any = None,
    packet_loss: Any = 0.0,
    link_outages: Iterable[Any] = (),
    node_outages: Iterable[Any] = (),
    seed: Any = None,
    record_times: Any = None,
    record_nodes: Any = None,
) -> Run:
    """Check arguments that mean what they do for `network_response`."""
    instance("net", net, ObserverNetwork)
    if (source is None) == (measurements is None):
        raise ValueError("give exactly one of source= (to simulate) and measurements= (to replay)")
    time = time_grid(timepts, net.model.dt)
    T, n, p = len(time), net.model.nstates, net.model.ninputs
    u = signal("inputs", inputs, p, T).T.copy()
    d: Array = np.zeros((T, 0))
    y = matrix = None
    if source is not None:
        check_source(source, net.model)
        d = signal("disturbance", disturbance, (source.ninputs or 0) - p or n, T).T
        matrix = source_matrix(source, p)
    elif disturbance is not None or initial_source is not None:
        raise ValueError("disturbance and initial_source need source=; measurements include them")
    elif inputs is None and p:
        raise ValueError(f"inputs is missing; give the {p} inputs that drove the measurements")
    else:
        y = signal("measurements", measurements, n, T, missing=True).T.copy()
        if (np.abs(y) > CEILING).any():
            raise ValueError(f"measurements exceed {CEILING:g}; rescale them")
    faults = make_faults(net.graph, time, packet_loss, link_outages, node_outages, seed)
    if not (net.model.dt and not net.law.why_not_local):
        reason = "only CooperativeLaw in discrete time copes with missing data"
        if faults is not None:
            raise ValueError(
                f"packet_loss and outages cannot be simulated here: {reason}; use that law, "
                "with model.sample(dt) for a continuous model"
            )
        if y is not None and np.isnan(y).any():
            k, channel = np.argwhere(np.isnan(y))[0]
            raise ValueError(
                f"measurements[{channel}, {k}] is NaN (t = {time[k]:g}), and {reason}; "
                "use that law, or fill the gaps"
            )
    estimates, theta = net._initial_state(initial_estimates, initial_parameters, "initial_")
    x0 = source_state("initial_source", initial_source, n)
    selection = select(net, time, record_times, record_nodes)
    return Run(net, time, u, y, source, matrix, d, x0, estimates, theta, faults, selection)
