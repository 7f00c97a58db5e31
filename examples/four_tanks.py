"""
Can I control four tanks from two level sensors in different places?
====================================================================

Two pumps fill four simulated tanks, of which the upper two drain into the lower two. Only the lower
levels are measured, at opposite nodes of a ring. The outflows are known to within 20%. A third
node, with no sensor, runs an LQR on its estimate of all four levels, in a python-control diagram.
"""

import control as ct
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import ctrl_dae as dae

# %%
# Levels are in cm and pump voltages in V, both from the operating point. Each outflow is one
# coefficient: what leaves an upper tank enters the one below.

drains = np.array([[-1, 0, 1, 0], [0, -1, 0, 1], [0, 0, -1, 0], [0, 0, 0, -1]]) / [62, 90, 23, 30]
pumps = np.array([[0.083, 0], [0, 0.063], [0, 0.048], [0.031, 0]])
outflows = {f"outflow {j}": 0.2 * drains * np.eye(4)[j] for j in range(4)}
ripple, noise = 0.003, 0.05  # cm a sample, and cm
model = dae.SourceModel(drains, pumps, uncertainty=outflows, process_noise=ripple**2).sample(1.0)
tanks = ct.ss(drains * [1.18, 0.82, 1.18, 0.82], pumps, np.eye(4), 0).sample(1.0)

sensors = {1: dae.Sensor([1, 0, 0, 0], noise**2), 4: dae.Sensor([0, 1, 0, 0], noise**2)}
graph = dae.SensorGraph.from_sensors(nx.cycle_graph(range(1, 7)), sensors)
net = dae.ObserverNetwork(graph, model, sensors=sensors)
print(dae.certify(net).reason)

# %%
# The controller steers to the state that holds the lower tanks at their set points, by the model
# that node 2 has learnt so far. It waits until that node's error bars are small.

gain = ct.dlqr(model.A, model.B, np.diag([1, 1, 0.1, 0.1]), 0.5 * np.eye(2))[0]


def lqr(t: float, x: np.ndarray, signals: np.ndarray, params: dict) -> np.ndarray:
    wanted, estimate, A, B, std = np.split(signals, [2, 6, 22, 30])
    if not 0 < std.max() < 1:  # python-control also tries signals of zero
        return np.zeros(2)
    held = np.linalg.solve(np.eye(4) - A.reshape(4, 4), B.reshape(4, 2))  # levels for each volt
    u = np.linalg.solve(held[:2], wanted)
    return u - gain @ (estimate - held @ u)


source = dae.create_source_iosystem(tanks.A, tanks.B, dt=1.0)
network = dae.create_network_iosystem(net, source, model_outputs=[2], std_outputs=[2])
told = [
    name for name in network.output_labels if name.startswith(("xhat_2", "Ahat", "Bhat", "std"))
]
controller = ct.nlsys(None, lqr, inputs=["r[0]", "r[1]", *told], outputs=["u[0]", "u[1]"], dt=1.0)
outside = ["r[0]", "r[1]", *network.input_labels[2:]]  # then the ripples, and the sensors' noises
loop = ct.interconnect([network, controller], inplist=outside, outlist="y", check_unused=False)

time, rng = np.arange(600.0), np.random.default_rng(0)
wanted = np.repeat([[0, 2, 2, -1], [0, 0, 1.5, 1]], 150, axis=1)
inputs = [wanted, rng.normal(0, ripple, (4, 600)), rng.normal(0, noise, (2, 600))]
start = network.initial_state(source=[1, -1, 0.3, 0.2])
result = ct.input_output_response(loop, time, np.vstack(inputs), start)
response = network.extract_response(result, loop)

miss = abs(response.source_state[:2] - wanted)[:, -30:].mean()
covered = np.mean((abs(response.tracking_error) < 1.96 * response.std)[..., 20:])
print(f"final distance from the set points: {miss:.3f} cm")
print(f"share within the 95% intervals: {covered:.3f}")

# %%
# The levels, and node 2's estimates with their error bars; then the outflows as it learns them.

plot = response.plot(nodes=[2], state_names=[f"tank {j}, cm" for j in range(4)])
for ax, level in zip(plot.axes.flat, wanted, strict=False):
    ax.plot(time, level, "k:", linewidth=1)
response.plot("parameters", nodes=[2])
plt.show()
