"""Read users' logs and graphs."""

from .graph import read_graph
from .log import Log, read_log

__all__ = ["Log", "read_graph", "read_log"]
