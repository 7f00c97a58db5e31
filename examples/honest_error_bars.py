"""
I have a log, and only guesses of the noises. Can I trust the error bars?
=========================================================================

A simulated car drives over hills. One node has a satellite receiver, whose error drifts. Another
has a wheel sensor, which now and then sends nonsense. A third node has no sensor. The noises are
guessed, and then found from the log alone.
"""

import control as ct
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import ctrl_dae as dae

car = ct.ss(
    [[0, 1], [0, -0.1]],
    [[0, 0], [1, -9.8]],
    np.eye(2),
    0,
    states=["position", "speed"],
    inputs=["throttle", "slope"],
    outputs=["receiver", "wheel"],
)


def network(
    gusts: float, hills: float, receiver: float, drift: float, wheel: float
) -> dae.ObserverNetwork:
    model = dae.SourceModel(
        car, uncertainty={}, process_noise={"speed": gusts}, unknown_inputs={"slope": hills}
    )
    sensors = {
        "roof": dae.Sensor("receiver", receiver, wander=(drift, 2.0)),
        "axle": dae.Sensor("wheel", wheel),
    }
    graph = dae.SensorGraph.from_sensors(nx.path_graph(["roof", "dash", "axle"]), sensors)
    return dae.ObserverNetwork(graph, model.sample(0.1))


# %%
# The log is ten minutes of a simulation, with a tunnel and some wild readings. Its true noises and
# states serve only to score the results.

t = 0.1 * np.arange(6000)
throttle = 1.5 + 0.5 * np.sign(np.sin(t / 8))
real = network(gusts=0.02, hills=1e-5, receiver=0.25, drift=1.5, wheel=0.5)
drive = dae.network_response(real, t, throttle, source=car, seed=1)
readings = {node: y.copy() for node, y in drive.measurements.items()}
readings["roof"][:, 2000:2300] = np.nan
readings["axle"][:, 50::170] = 255

# %%
# Fit the noises, starting from guesses that are up to a thousand times off.

guess = network(gusts=1e-4, hills=1e-2, receiver=0.01, drift=0.1, wheel=10.0)
fitted = dae.fit_noise(guess, t, throttle, measurements=readings)
print(fitted)

# %%
# The error in the position at the node without a sensor, before and after.

_, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(7, 4.5), layout="constrained")
for ax, label, net in zip(axes, ["guessed", "fitted"], [guess, fitted.net], strict=True):
    replay = dae.network_response(net, t, throttle, measurements=readings, truth=drive.source_state)
    replay.plot("state_errors", nodes=["dash"], states="position", ax=ax)
    ax.set(title=f"{label} noises", ylim=(-7, 10), ylabel="error in position, m")
    error, std = (
        each[replay.index("dash"), 0, 10:] for each in (replay.tracking_error, replay.std)
    )
    print(f"{label}: RMS error {np.sqrt(np.mean(error**2)):.2f} m", end=", ")
    print(f"share within the 95% intervals {np.mean(abs(error) < 1.96 * std):.2f}")

# %%
# In hindsight every reading helps, the later ones too. Here is the slope, which no sensor reads.

best = dae.smooth(fitted.net, t, throttle, measurements=readings)
error = best["position"] - drive.source_state[0]
print(f"smoothed: RMS error {np.sqrt(np.mean(error**2)):.2f} m")

_, axes = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
best.plot("outputs", states="wheel", ax=axes[0])
best.plot("unknown_inputs", ax=axes[1])
axes[1].plot(t, drive.to_pandas()["slope"], "k", linewidth=0.6, label="true")
axes[1].legend(fontsize="small")
plt.show()
