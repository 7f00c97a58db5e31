"""Distributed adaptive estimation for python-control."""

from .graph import SensorGraph, cyclic_graph, path_graph, star_graph
from .model import SourceModel

__version__ = "0.1.0"

__all__ = [
    "SensorGraph",
    "SourceModel",
    "cyclic_graph",
    "path_graph",
    "star_graph",
]
