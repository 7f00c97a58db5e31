"""How equations are run. Nothing here knows of a particular law.

kernels/    the language of the equations, its compilation, and the cache
linalg      the loops of linear algebra
tracing/    a user's nonlinear system as data, and the kernels that run it
equations   what a law hands over: its kernels, and the fields that they work on
delivery    what reaches a node at a sample, under loss and delay
stepping    the kernel that steps a batch of nodes through some samples
batch       nodes laid out in arrays, and evaluated together
"""
