"""
How do I spread a large network over machines?
==============================================

`mpi_response` takes the arguments of `network_response` and gives the same result. Start this
simulation with::

    mpiexec -n 2 python -m mpi4py examples/many_ranks.py
"""

import numpy as np

import ctrl_dae as dae

net = dae.ObserverNetwork(dae.cyclic_graph(80), dae.SourceModel.unknown(2, 1))
source = dae.create_source_iosystem([[0.9, 0.1], [-0.1, 0.95]], [[0], [0.1]], dt=1)
k = np.arange(300)
response = dae.mpi_response(net, k, np.sin(k), source=source, record_times=k[::10])
if response is not None:  # on rank 0
    print(f"largest final error: {np.abs(response.tracking_error[..., -1]).max():.1e}")
    response.plot("tracking_error")
