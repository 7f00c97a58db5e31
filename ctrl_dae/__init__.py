"""Distributed adaptive estimation for python-control."""

from . import _moved  # noqa: F401
from .analysis import (
    Certificate,
    KalmanBounds,
    PaperConstants,
    SensorPlacement,
    TrackingBounds,
    causal_limit,
    certify,
    coupling_operator,
    design_observer,
    paper_constants,
    place_sensors,
    robust_radius,
    tracking_bounds,
)
from .blocks import (
    NetworkIOSystem,
    create_estimator_iosystem,
    create_network_iosystem,
    create_observer_iosystem,
)
from .description.graph import SensorGraph, cyclic_graph, path_graph, star_graph
from .description.model import SourceModel
from .description.sensor import Sensor
from .description.source import create_source_iosystem
from .errors import SimulationError
from .laws import CooperativeLaw, ForecastLaw, KalmanLaw, LyapunovLaw, NormalizedGradientLaw
from .network import ObserverNetwork
from .node import Mailbox, SensorNode, deploy, run_node
from .offline import NoiseFit, SmoothedRun, fit_noise, smooth
from .plotting import graph_plot, monte_carlo_plot, network_response_plot, tracking_bounds_plot
from .readers import Log, read_graph, read_log
from .settled import linear_estimator
from .simulation import NetworkResponse, loop_response, mpi_response, network_response
from .verification import MonteCarloResult, monte_carlo

__version__ = "0.3.0"

__all__ = [
    "Certificate",
    "CooperativeLaw",
    "ForecastLaw",
    "KalmanBounds",
    "KalmanLaw",
    "Log",
    "LyapunovLaw",
    "Mailbox",
    "MonteCarloResult",
    "NetworkIOSystem",
    "NetworkResponse",
    "NoiseFit",
    "NormalizedGradientLaw",
    "ObserverNetwork",
    "PaperConstants",
    "Sensor",
    "SensorGraph",
    "SensorNode",
    "SensorPlacement",
    "SimulationError",
    "SmoothedRun",
    "SourceModel",
    "TrackingBounds",
    "causal_limit",
    "certify",
    "coupling_operator",
    "create_estimator_iosystem",
    "create_network_iosystem",
    "create_observer_iosystem",
    "create_source_iosystem",
    "cyclic_graph",
    "deploy",
    "design_observer",
    "fit_noise",
    "graph_plot",
    "linear_estimator",
    "loop_response",
    "monte_carlo",
    "monte_carlo_plot",
    "mpi_response",
    "network_response",
    "network_response_plot",
    "paper_constants",
    "path_graph",
    "place_sensors",
    "read_graph",
    "read_log",
    "robust_radius",
    "run_node",
    "smooth",
    "star_graph",
    "tracking_bounds",
    "tracking_bounds_plot",
]
