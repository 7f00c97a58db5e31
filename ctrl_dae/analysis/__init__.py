"""Certify stability, bound the error and design the observer matrix."""

from .bounds import TrackingBounds, tracking_bounds
from .certificate import Certificate
from .decide import certify, robust_radius
from .design import design_observer
from .kalman_bounds import KalmanBounds
from .kalman_limit import causal_limit
from .paper_constants import PaperConstants, paper_constants
from .problem import coupling_operator

__all__ = [
    "Certificate",
    "KalmanBounds",
    "PaperConstants",
    "TrackingBounds",
    "causal_limit",
    "certify",
    "coupling_operator",
    "design_observer",
    "paper_constants",
    "robust_radius",
    "tracking_bounds",
]
