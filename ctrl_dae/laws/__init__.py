"""Adaptive laws: where each node's model of the source comes from."""

from .base import Equations, Law
from .cooperative import CooperativeLaw
from .gradient import NormalizedGradientLaw
from .lyapunov import LyapunovLaw

__all__ = ["CooperativeLaw", "Equations", "Law", "LyapunovLaw", "NormalizedGradientLaw"]
