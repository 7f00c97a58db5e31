"""
How many hops and how much loss can this loop stand?
====================================================

A simulated upright pendulum is balanced by an LQR that is some links away from the only sensor.
Each link delays the readings by a sample, which costs margin. Lost packets delay them further, at
random, so a campaign of simulated runs shows what loss costs.
"""

import control as ct
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import ctrl_dae as dae

dt = 0.05
names = {"states": ["angle", "rate"], "inputs": "torque", "outputs": "encoder"}
pendulum = ct.ss([[0, 1], [4, -0.1]], [[0], [1]], [[1, 0]], 0, **names)
model = dae.SourceModel(pendulum, uncertainty={}, process_noise={"rate": 1e-3}, initial_std=0.05)
model = model.sample(dt)
K = ct.dlqr(model.A, model.B, np.diag([10, 1]), 0.1)[0]


def network(hops: int) -> dae.ObserverNetwork:
    """Return a row of radios. The first has the sensor, and only the last knows the torque."""
    sensors = {0: dae.Sensor("encoder", noise=0.002**2)}
    graph = dae.SensorGraph.from_sensors(nx.path_graph(hops + 1), sensors)
    return dae.ObserverNetwork(graph, model, inputs_at=hops)


# %%
# The loop is broken at the plant's input. An unstable plant has a lower gain margin too, so the
# disk margin, which covers both, is used here.

distances = range(13)
margins = []
for hops in distances:
    estimator = dae.linear_estimator(network(hops), hops)
    gain = ct.ss([], [], [], -K, dt, inputs=estimator.output_labels, outputs="torque")
    controller = ct.interconnect([estimator, gain], inputs="encoder", outputs="torque")
    frequencies = np.geomspace(0.01, np.pi / dt, 300)
    margins.append(ct.disk_margins(-controller * pendulum.sample(dt), frequencies)[1:])
decibels, degrees = np.transpose(margins)

# %%
# At three hops, ten runs for each rate of loss show how far the pendulum swings. The encoder's own
# readings are lost at the same rate.

time = dt * np.arange(200)
losses = [0, 0.2, 0.4, 0.6, 0.7]
peaks = []
for loss in losses:
    campaign = dae.monte_carlo(network(3), time, controllers={3: K}, packet_loss=loss, runs=10)
    peaks.append(campaign.state_peaks[:, 0])
    print(f"{loss:.0%} loss: median peak {np.median(peaks[-1]):.2f} rad")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
left.plot(distances, decibels, "o-")
left.set(xlabel="hops", xticks=distances[::2], ylabel="disk gain margin (dB)", ylim=(0, None))
middle.plot(distances, degrees, "o-")
middle.set(
    xlabel="hops", xticks=distances[::2], ylabel="disk phase margin (degrees)", ylim=(0, None)
)
right.plot(100 * np.array(losses), peaks, "C0.", alpha=0.5)
right.plot(100 * np.array(losses), np.median(peaks, axis=1), "k-", label="median")
right.set(
    xlabel="packet loss at three hops (%)", ylabel="peak angle of a run (rad)", ylim=(0, None)
)
right.legend()
plt.show()
