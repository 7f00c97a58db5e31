"""Run nodes on devices, or a network over several processes."""

from .mpi import mpi_response
from .node import SensorNode

__all__ = ["SensorNode", "mpi_response"]
