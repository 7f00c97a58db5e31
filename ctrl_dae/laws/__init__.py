"""The laws: how each node turns what it hears into estimates."""

from .base import Equations, Law, Setting
from .cooperative import CooperativeLaw
from .forecast import ForecastLaw
from .gradient import NormalizedGradientLaw
from .kalman import KalmanLaw
from .lyapunov import LyapunovLaw

__all__ = [
    "CooperativeLaw",
    "Equations",
    "ForecastLaw",
    "KalmanLaw",
    "Law",
    "LyapunovLaw",
    "NormalizedGradientLaw",
    "Setting",
]
