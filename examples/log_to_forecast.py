"""
I have only a log. How well can it be forecast?
===============================================

A hair dryer's outlet temperature follows its heater's voltage after a delay, and through states
that nobody measures. A node four hops from the sensor learns both as the log plays.

If ``CTRL_DAE_DATA`` names the folder of measured data, the log is that of DaISy, the Database for
the Identification of Systems (B. De Moor, editor, KU Leuven). Otherwise it is simulated.
"""

import os
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

import ctrl_dae as dae

file = Path(os.environ.get("CTRL_DAE_DATA", "."), "daisy", "dryer.dat")
if file.exists():
    log = dae.read_log(file, states=[1], inputs=[0], dt=1)
    y, u = log.measurements, log.inputs
else:
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.5, 1.5], (1, 200)), 5, axis=1)
    y = lfilter([0, 0, 0, 0.07, 0.05], [1, -1.25, 0.38], u) + rng.normal(5, 0.03, u.shape)
kind, k = "measured" if file.exists() else "simulated", np.arange(y.shape[1])

# %%
# All that the network is told is the number of channels and of inputs.

net = dae.ObserverNetwork(dae.path_graph(4), dae.SourceModel.unknown(1, 1), dae.ForecastLaw())
response = dae.network_response(net, k, u, measurements=y, initial_estimates=y[:, 0])
print(f"{kind} log")
print(response.compare().round(3).to_string())

# %%
# The far node starts by relaying, and moves to its forecast as that proves itself. What it has
# learnt is an ordinary python-control system, whose step response shows the delay.

model = response.identified_model(4)
print(f"steady-state gain: {model.dcgain():.2f}")

figure, axes = plt.subplot_mosaic("aa;es", figsize=(11, 7), layout="constrained")
figure.suptitle(f"A hair dryer, {kind}, seen from four hops away")
x, std, relayed = (each[-1, 0] for each in (response.estimates, response.std, response.relayed))
axes["a"].plot(k, y[0], "k.", label="readings")
axes["a"].plot(k, relayed, color="0.6", label="relaying")
axes["a"].plot(k, x, label="ForecastLaw")
axes["a"].fill_between(k, x - 2 * std, x + 2 * std, alpha=0.15, label="± 2 std")
axes["a"].set(xlim=(0, 220), ylim=(y.min() - 0.5, y.max() + 1), ylabel="temperature signal")
axes["a"].legend(ncols=4, loc="upper right")
axes["e"].plot(k, relayed - y[0], color="0.6", linewidth=0.7)
axes["e"].plot(k, x - y[0], linewidth=0.7)
axes["e"].set(xlabel="sample", ylabel="error")
step = ct.step_response(model, np.arange(30))
axes["s"].plot(step.time, step.outputs, "o-")
axes["s"].set(xlabel="samples after a step of the input", ylabel="learnt response")
plt.show()
