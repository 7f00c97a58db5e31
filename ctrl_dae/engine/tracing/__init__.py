"""A user's nonlinear system as data, and the kernels that run such data.

A function is called on numbers that record what is done to them. Kernels interpret that record,
so a new model needs no compilation, and a file can hold it without holding code.

operations    the instructions, each with its derivatives
record        `Trace`, a list of instructions, and its JSON
recorder      numbers that record, and the exploration of branches
tables        indexing, interpolation and constant matrices, for those numbers
library       arrays of those numbers, and NumPy's universal functions
functions     the other functions of NumPy, SciPy, math and Python
isolation     a private copy of the user's function, which sees that library
systems       `trace_system`: python-control's systems, traced and checked
interpreter   values and Jacobians, from a trace or by differences
curvature     the variance of what linearising leaves out
sampling      one sample of a continuous model
"""

from .curvature import curved_root, omitted_variance, wrapped
from .interpreter import ALL, Untraced, jacobian_at, linearise, runnable, values_at
from .record import Trace
from .sampling import STIFFEST, integrate
from .systems import MEMORY, trace_system

__all__ = [
    "ALL",
    "MEMORY",
    "STIFFEST",
    "Trace",
    "Untraced",
    "curved_root",
    "integrate",
    "jacobian_at",
    "linearise",
    "omitted_variance",
    "runnable",
    "trace_system",
    "values_at",
    "wrapped",
]
