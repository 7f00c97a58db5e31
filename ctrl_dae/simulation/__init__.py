"""Simulate a network, or replay measurements through it."""

from .response import NetworkResponse
from .simulate import make_run, network_response

__all__ = ["NetworkResponse", "make_run", "network_response"]
