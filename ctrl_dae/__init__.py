"""Distributed adaptive estimation for python-control."""

from .analysis import *
from .blocks import NetworkIOSystem, create_network_iosystem, create_observer_iosystem
from .errors import SimulationError
from .graph import SensorGraph, cyclic_graph, path_graph, star_graph
from .laws import CooperativeLaw, LyapunovLaw, NormalizedGradientLaw
from .model import SourceModel
from .network import ObserverNetwork
from .simulation import NetworkResponse, network_response
from .source import create_source_iosystem

__version__ = "0.1.0"
