"""The hook by which results draw themselves without importing the plots, which import them."""

from functools import singledispatch
from typing import Any

import control as ct


@singledispatch
def draw(result: object, *args: Any, **kwargs: Any) -> ct.ControlPlot:
    """Plot `result` with the function that `ctrl_dae.plotting` registered for its type."""
    raise TypeError(f"there is no plot for a {type(result).__name__}")
