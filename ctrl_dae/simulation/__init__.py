"""Simulate a network, or replay measurements through it."""

from .response import NetworkResponse
from .simulate import network_response

__all__ = ["NetworkResponse", "network_response"]
