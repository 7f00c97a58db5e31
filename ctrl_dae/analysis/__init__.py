"""Certify stability, bound the error and design the observer matrix."""

from .bounds import TrackingBounds, tracking_bounds
from .certificate import Certificate
from .decide import certify, robust_radius
from .design import design_observer
from .paper_constants import PaperConstants, paper_constants
from .problem import coupling_operator

__all__ = [
    "Certificate",
    "PaperConstants",
    "TrackingBounds",
    "certify",
    "coupling_operator",
    "design_observer",
    "paper_constants",
    "robust_radius",
    "tracking_bounds",
]
