"""Time one large network on all MPI ranks, against one thread of one process.

NUMBA_NUM_THREADS=1 mpiexec -n 2 python -m mpi4py examples/benchmarks/ranks.py [nodes]
"""

import sys
import time

import numpy as np
from mpi4py import MPI

import ctrl_dae as dae
from ctrl_dae.scenarios import paper_scenario

comm, scenario = MPI.COMM_WORLD, paper_scenario(discrete=True)
for m in (1000, int(sys.argv[1]) if sys.argv[1:] else 1_000_000):  # the first run compiles
    net, keywords = None, {}
    if comm.rank == 0:
        net = scenario.network(dae.cyclic_graph(m))
        keywords = scenario.arguments(net) | {"record_times": scenario.time[::30]}
    start = time.perf_counter()
    spread = dae.mpi_response(net, scenario.time, scenario.inputs, **keywords)
    middle = time.perf_counter()
    if comm.rank == 0:
        alone = dae.network_response(net, scenario.time, scenario.inputs, **keywords)
        parallel, serial = middle - start, time.perf_counter() - middle
        same = np.array_equal(spread.estimates, alone.estimates)
        print(f"{m:,} nodes: {serial:.2f} s alone, {parallel:.2f} s on {comm.size} ranks, ", end="")
        print(f"speed-up {serial / parallel:.2f}, identical: {same}")
