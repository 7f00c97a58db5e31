"""Certify stability, bound the error and design the observer matrix.

From the top down; tests/test_package.py keeps the imports in this order.

api          `certify` and `tracking_bounds`, which choose by the network's law
kalman/      detectability, steady errors and the causal limit, for `KalmanLaw`
bounds/      error bounds and design, for the laws with an observer matrix
stability/   robust stability of those laws, and `Certificate`
numerics/    eigenvalues with error bounds, positive systems and LMIs
"""

from .api import certify, tracking_bounds
from .bounds.design import design_observer
from .bounds.paper_constants import PaperConstants, paper_constants
from .bounds.tracking import TrackingBounds
from .kalman.bounds import KalmanBounds
from .kalman.causal_limit import causal_limit
from .kalman.placement import SensorPlacement, place_sensors
from .stability.certificate import Certificate
from .stability.problem import coupling_operator
from .stability.robustness import robust_radius

__all__ = [
    "Certificate",
    "KalmanBounds",
    "PaperConstants",
    "SensorPlacement",
    "TrackingBounds",
    "causal_limit",
    "certify",
    "coupling_operator",
    "design_observer",
    "paper_constants",
    "place_sensors",
    "robust_radius",
    "tracking_bounds",
]
