"""Replay a log of the Temperature Control Lab through a path of four nodes.

    python examples/replay_heater.py LOG [heater.png]

The log's columns are time, two heaters and two temperatures, as in those measured by APMonitor
(J. Hedengren, BYU) and published at https://github.com/APMonitor/arduino.
"""

import argparse

import numpy as np

import ctrl_dae as dae

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("log")
parser.add_argument("plot", nargs="?", default="heater.png")
arguments = parser.parse_args()

log = dae.read_log(arguments.log, time=0, states=[3, 4], inputs=[1, 2])
net = dae.ObserverNetwork(dae.path_graph(4), dae.SourceModel.unknown(2, 2, log.dt))
response = dae.network_response(
    net,
    log.time,
    log.inputs,
    measurements=log.measurements,
    initial_estimates=log.measurements[:, 0],
)

late = np.linalg.norm(response.tracking_error[..., len(log.time) // 2 :], axis=1)
for node, distance in zip(response.nodes, late, strict=True):
    print(f"node {node}: RMS error {np.sqrt(np.nanmean(distance**2)):.3f} degC")
response.plot(state_names=log.state_names).figure.savefig(arguments.plot)
