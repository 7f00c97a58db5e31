"""One node on its own, as it runs on a device.

node          `SensorNode`, which steps once a sample
description   all that a node knows of its network
identity      fingerprints and labels that hold from one process to another
storage       the node's file
inheritance   what the nodes of a new design keep from the old ones
migration/    files of earlier format versions
live/         packets, the transport, and the loop that runs a node by the clock
"""

from .live import Mailbox, deploy, run_node
from .node import SensorNode

__all__ = ["Mailbox", "SensorNode", "deploy", "run_node"]
