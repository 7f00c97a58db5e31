"""Simulate a network, or replay measurements through it."""

from .response import NetworkResponse, SimulationError
from .simulate import network_response

__all__ = ["NetworkResponse", "SimulationError", "network_response"]
