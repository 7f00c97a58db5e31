"""The small language in which the equations are written, and the means to run it.

A kernel is a plain function of numbers, arrays and named tuples that never allocates: it writes
to an argument, and takes temporary space from `scratch`. Compiled kernels are inlined into each
other, without reference counting, so small functions and array views cost nothing. A kernel also
runs as ordinary Python, with the same result to the last bit.

language   the marks for kernels, and the primitives that they may use, as Python
fields     vectors as named fields
program    runs a kernel from Python, and decides when to compile it
threads    gives it enough stack
backend/   compiles and caches it; all that depends on numba
"""

from .fields import Field, Layout, after, field, length, view
from .language import (
    LANES,
    between,
    dot,
    each,
    flat,
    kernel,
    large_kernel,
    like,
    matrix,
    method,
    multiply_add,
    padded,
    pin,
    scratch,
    sqrt,
    standard,
    sum_products,
    summing_kernel,
    twin,
    unpin,
    viewing_kernel,
)
from .program import Pace, Program, compiling_at_once, program
from .threads import thread_count

__all__ = [
    "LANES",
    "Field",
    "Layout",
    "Pace",
    "Program",
    "after",
    "between",
    "compiling_at_once",
    "dot",
    "each",
    "field",
    "flat",
    "kernel",
    "large_kernel",
    "length",
    "like",
    "matrix",
    "method",
    "multiply_add",
    "padded",
    "pin",
    "program",
    "scratch",
    "sqrt",
    "standard",
    "sum_products",
    "summing_kernel",
    "thread_count",
    "twin",
    "unpin",
    "view",
    "viewing_kernel",
]
