"""Fill the cache of compiled code, so that no later run waits for the compiler."""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from functools import partial

import control as ct

from ..description.graph import path_graph
from ..description.model import SourceModel
from ..description.sensor import Sensor
from ..engine.kernels import compiling_at_once
from ..laws import CooperativeLaw, ForecastLaw, Law, LyapunovLaw, NormalizedGradientLaw
from ..network import ObserverNetwork, make_batch
from ..node.node import SensorNode, reported
from ..offline import smooth
from ..simulation import network_response


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="*",
        metavar="NODE.json",
        help="compile only what these nodes need; by default, every law",
    )


def run(arguments: argparse.Namespace) -> None:
    from ..engine.kernels.backend import cache_folder

    jobs: dict[str, Callable[[], object]]
    jobs = {file: partial(_node, SensorNode.load(file)) for file in arguments.files} or _all_laws()
    print(f"Compiling into {cache_folder()}")
    logging.disable(logging.WARNING)  # of the wait, which the lines below already show
    try:
        with compiling_at_once(), warnings.catch_warnings():
            warnings.filterwarnings("error", "ctrl_dae could not compile")
            for k, (name, job) in enumerate(jobs.items(), 1):
                print(f"[{k}/{len(jobs)}] {name}: ", end="", flush=True)
                began = time.perf_counter()
                job()
                print(f"{time.perf_counter() - began:.0f} s", flush=True)
    except RuntimeWarning as failure:
        raise OSError(failure) from None
    finally:
        logging.disable(logging.NOTSET)


def _node(node: SensorNode) -> None:
    node.compile()
    reported(node, "output_std")  # those of a nonlinear plant have a kernel of their own


def _all_laws() -> dict[str, Callable[[], object]]:
    """Return a job for each kind of code. That code serves all sizes, so the models are tiny."""
    plant = ct.nlsys(lambda t, x, u, params: x / 2, states=1, inputs=0, dt=1)
    model = SourceModel(plant, process_noise=1, initial_std=1)
    kalman = ObserverNetwork(path_graph(1), model, sensors=Sensor(1, 1))
    forecast = ObserverNetwork(path_graph(1), SourceModel.unknown(1), ForecastLaw())
    jobs: dict[str, Callable[[], object]] = {
        "KalmanLaw": partial(_node, SensorNode(kalman, 1)),
        "fitting and smoothing": partial(smooth, kalman, [0, 1], measurements=[0, 0]),
        "ForecastLaw": lambda: network_response(forecast, [0, 1], measurements=[0, 0]).relayed,
        "NormalizedGradientLaw": partial(
            _observer, NormalizedGradientLaw(), 0.5, dt=1, a_bound=0.1
        ),
        "LyapunovLaw": partial(_observer, LyapunovLaw(), -1, a_bound=0.1),
    }
    jobs["CooperativeLaw without a model"] = partial(_observer, CooperativeLaw(), 0, dt=1)
    for timebase, A, dt in (("discrete", 0.5, 1), ("continuous", -1, 0)):
        for name, value in (("a_bound", 0.1), ("uncertainty", {"pole": 0.1})):
            job = partial(_observer, CooperativeLaw(), A, dt=dt, **{name: value})
            jobs[f"CooperativeLaw in {timebase} time, with {name}"] = job
    return jobs


def _observer(law: Law, A: float, **model: object) -> None:
    net = ObserverNetwork(path_graph(1), SourceModel(A, **model), law)  # type: ignore[arg-type]
    make_batch(net).compile()
    network_response(net, [0, 1], measurements=[0, 0])  # continuous time has an integrator besides
