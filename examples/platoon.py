"""
Can each node drive its own controller?
=======================================

Simulated vehicles follow a leader whose dynamics they do not know. Each vehicle hears only the one
ahead, and runs its own controller on its own node's estimate.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ctrl_dae as dae

dt, count, gap = 0.1, 4, 10.0
leader = ct.ss([[0, 1], [0, -0.2]], [[0], [1.5]], np.eye(2), 0).sample(dt)  # position, speed
net = dae.ObserverNetwork(dae.path_graph(count), dae.SourceModel.unknown(2, 1, dt))
network = dae.create_network_iosystem(net, leader, name="network")


def vehicle(node: int) -> ct.NonlinearIOSystem:
    """Return a point mass whose PD controller holds `node` gaps behind the estimated leader."""

    def update(t: float, x: np.ndarray, leader: np.ndarray, params: dict) -> np.ndarray:
        force = 4 * (leader[0] - node * gap - x[0]) + 4 * (leader[1] - x[1])
        return x + dt * np.array([x[1], force])

    signals = {"inputs": [f"xhat_{node}[{k}]" for k in (0, 1)], "outputs": [f"s{node}", f"v{node}"]}
    return ct.nlsys(update, states=2, dt=dt, name=f"vehicle{node}", **signals)


nodes = net.graph.nodes
outputs = [f"s{node}" for node in nodes]
platoon = ct.interconnect(
    [network, *map(vehicle, nodes)], inplist="u", outlist=outputs, check_unused=False
)

time = dt * np.arange(600)
throttle = 2 + np.sin(0.3 * time) - 2 * (time > 40)
start = [network.initial_state(), *([-node * gap, 0] for node in nodes)]
result = ct.input_output_response(platoon, time, throttle, start)
response = network.extract_response(result, platoon)
behind = response.source_state[0] - result.outputs

late = slice(len(time) // 2, None)
print(f"largest late estimation error: {np.abs(response.tracking_error[..., late]).max():.1e}")
print(f"largest late spacing error: {np.abs(behind.T - gap * np.array(nodes))[late].max():.2f} m")
figure, axes = plt.subplots(3, sharex=True, figsize=(7, 7), layout="constrained")
response.plot(ax=axes[:2], state_names=["leader's position, m", "leader's speed, m/s"])
axes[2].plot(time, behind.T)
axes[2].set(xlabel="time", ylabel="vehicles' distances\nbehind the leader, m")
axes[1].set_xlabel("")
plt.show()
