"""
Where is the trolley, if each anchor knows only its own distance to it?
=======================================================================

Eight ultra-wideband anchors stand round a room. Each measures one range, and talks only to the two
beside it. No anchor can locate the trolley alone, but every one does so with its neighbours' help.

If ``CTRL_DAE_DATA`` names the folder of measured data, the ranges and the motion capture are those
of H. Jiang and others, "Efficient Planar Pose Estimation via UWB Measurements", ICRA 2023
(github.com/LIAS-CUHKSZ/Efficient-Pose-Estimation-via-UWB-measurements, MIT licence).
Otherwise they are simulated.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.patches import Ellipse

import ctrl_dae as dae

dt = 0.05


def measured(folder: Path) -> tuple[np.ndarray, ...]:
    """Return the times, the anchors (8, 2), their ranges to one tag (8, T), and its track."""
    anchors = pd.read_csv(folder / "anchors.csv")[["x", "y"]].to_numpy()
    tag = pd.read_csv(folder / "tags.csv").loc[0]
    radio = pd.read_csv(folder / "UWB_dynamic_exp_fast.csv", header=None, parse_dates=[0])
    camera = pd.read_csv(folder / "motion_capture_dynamic_exp_fast.csv", parse_dates=[0])
    heard, seen = ((log.iloc[:, 0] - radio[0][0]).dt.total_seconds() for log in (radio, camera))
    time = np.arange(0, min(heard.max(), seen.max()), dt)
    latest = np.searchsorted(heard, time, side="right") - 1
    yaw = 2 * np.arctan2(camera.iloc[:, 6], camera.iloc[:, 5])
    place = camera.x + 1j * camera.y + np.exp(1j * yaw) * (tag.x + 1j * tag.y)
    track = np.interp(time, seen, place)
    return (
        time,
        anchors,
        radio.to_numpy()[latest, 1::3].T.astype(float),
        np.c_[track.real, track.imag].T,
    )


def simulated() -> tuple[np.ndarray, ...]:
    """Return the same for a figure of eight."""
    time, angles = np.arange(0, 120, dt), np.pi / 4 * np.arange(8)
    anchors = np.c_[4 * np.cos(angles), 3.5 * np.sin(angles)]
    track = np.array([2 * np.sin(0.25 * time), 1.5 * np.sin(0.5 * time)])
    noise = np.random.default_rng(0).normal(0.15, 0.07, (8, len(time)))
    return time, anchors, np.linalg.norm(track - anchors[..., None], axis=1) + noise, track


folder = Path(os.environ.get("CTRL_DAE_DATA", "."), "uwb_trolley")
kind = "measured" if folder.is_dir() else "simulated"
time, anchors, ranges, track = measured(folder) if folder.is_dir() else simulated()

# %%
# Each radio link reads long by a constant, which the first 20 s calibrate against the motion
# capture. Errors are scored after that.

early = time < 20
excess = ranges - np.linalg.norm(track - anchors[..., None], axis=1)
ranges -= np.nanmedian(excess[:, early], axis=1, keepdims=True)

# %%
# A range r is not linear in the position p. But for an anchor at a, ``r² - |a|² = |p|² - 2 a·p`` is
# linear in p and ``|p|²``. So the state is those three and their rates, which white noise drives.
# A range of about 4 m that is good to 0.1 m gives an r² that is good to 2 · 4 · 0.1 m². That
# includes the slow errors from reflections, which are about as large as the white noise.

motion = np.kron([[0, 1], [0, 0]], np.eye(3))
model = dae.SourceModel(motion, uncertainty={}, process_noise=[0, 0, 0, 0.3, 0.3, 3]).sample(dt)
sensors = {i: dae.Sensor([*(-2 * a), 1, 0, 0, 0], noise=0.8**2) for i, a in enumerate(anchors)}
readings = {i: ranges[i] ** 2 - a @ a for i, a in enumerate(anchors)}

net = dae.ObserverNetwork(
    dae.SensorGraph.from_sensors(nx.cycle_graph(8), sensors), model, sensors=sensors
)
response = dae.network_response(net, time, measurements=readings)

error = (response.estimates[:, :2] - track)[..., ~early]
covered = np.mean(abs(error) < 1.96 * response.std[:, :2, ~early])
print(f"{kind} data")
for node, rms in zip(
    response.nodes, np.sqrt(np.mean(np.sum(error**2, axis=1), axis=1)), strict=True
):
    print(f"anchor {node}, RMS error: {rms:.3f} m")
print(f"share within the 95% intervals: {covered:.3f}")

# %%
# Anchor 0's track over 15 s, with the ellipses that should hold the trolley 95% of the time.

shown = np.flatnonzero((time >= 60) & (time < 75))
estimates, covariances = response.estimates[0, :2], response.covariances[0, :2, :2]
figure, ax = plt.subplots(figsize=(7, 6.5), layout="constrained")
ax.plot(*anchors[[*range(8), 0]].T, "s:", color="0.5", label="anchors, and their links")
ax.annotate("anchor 0", anchors[0], (6, -14), textcoords="offset points")
ax.plot(*track[:, shown], "k", linewidth=1, label="true track")
ax.plot(*estimates[:, shown], "C0", label="anchor 0's estimate")
for k in shown[::15]:
    variances, axes = np.linalg.eigh(covariances[..., k])
    angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
    ax.add_patch(Ellipse(estimates[:, k], *2 * np.sqrt(5.99 * variances), angle=angle, alpha=0.25))
ax.plot(*track[:, shown[::15]], "k.")
ax.set(xlabel="x, m", ylabel="y, m", aspect="equal", title=f"A trolley, from {kind} ranges")
figure.legend(loc="outside lower center", ncols=3)
plt.show()
