"""The network as python-control systems."""

from .diagram import NetworkIOSystem, create_network_iosystem
from .observer import create_observer_iosystem

__all__ = ["NetworkIOSystem", "create_network_iosystem", "create_observer_iosystem"]
