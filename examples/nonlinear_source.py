"""
What if my plant is not linear?
===============================

Nodes with linear models track a simulated Van der Pol oscillator. What a linear model cannot
explain goes into the residual, which the nodes pass on too.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ctrl_dae as dae


def van_der_pol(t: float, x: np.ndarray, u: np.ndarray, params: dict) -> list[float]:
    return [x[1], params["mu"] * (1 - x[0] ** 2) * x[1] - x[0] + u[0]]


plant = ct.nlsys(van_der_pol, states=2, inputs=1, params={"mu": 1.0})
model = dae.SourceModel([[0, 1], [-1, 0]], [[0], [1]], a_bound=2, b_bound=0.5)
net = dae.ObserverNetwork(dae.path_graph(3), model)

time = np.linspace(0, 20, 401)
response = dae.network_response(
    net, time, 0.5 * np.sin(2 * time), source=plant, initial_source=[1, 0]
)

late = np.abs(response.tracking_error[..., time > 10]).max()
print(
    f"largest late error: {late:.3f}, of an amplitude of {np.abs(response.source_state).max():.1f}"
)
response.plot(state_names=["position", "speed"])
plt.show()
