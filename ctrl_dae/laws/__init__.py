"""The laws: how each node turns what it hears into estimates."""

from .base import Equations, Law, Setting
from .cooperative import CooperativeLaw
from .gradient import NormalizedGradientLaw
from .kalman import KalmanLaw
from .lyapunov import LyapunovLaw

__all__ = [
    "CooperativeLaw",
    "Equations",
    "KalmanLaw",
    "Law",
    "LyapunovLaw",
    "NormalizedGradientLaw",
    "Setting",
]
