"""
Can I control a plant whose dynamics I do not know?
===================================================

A simulated unstable plant is stabilised from a node three hops away. The controller sees only that
node's estimate and identified model. It redesigns an LQR from the model at every sample, and a
small probing signal at the start lets the network learn.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ctrl_dae as dae

dt = 0.05
pendulum = ct.ss([[0, 1], [4, -0.1]], [[0], [1]], np.eye(2), 0).sample(dt)  # upright
net = dae.ObserverNetwork(dae.path_graph(3), dae.SourceModel.unknown(2, 1, dt))
network = dae.create_network_iosystem(net, pendulum, model_outputs=[3], name="network")


def lqr(t: float, x: np.ndarray, signals: np.ndarray, params: dict) -> np.ndarray:
    estimate, A, B, probe = signals[:2], signals[2:6].reshape(2, 2), signals[6:8, None], signals[8]
    if t < 1 or np.linalg.matrix_rank(ct.ctrb(A, B)) < 2:  # nothing to design from yet
        return np.array([probe])
    return probe - ct.dlqr(A, B, np.eye(2), 0.1)[0] @ estimate


heard = [name for name in network.output_labels if name.startswith(("xhat_3", "Ahat", "Bhat"))]
controller = ct.nlsys(None, lqr, inputs=[*heard, "probe"], outputs="u[0]", dt=dt, name="lqr")
loop = ct.interconnect([network, controller], inplist="probe", outlist="y", check_unused=False)

time = dt * np.arange(200)
probe = 0.3 * np.random.default_rng(0).normal(size=len(time)) * (time < 1)
result = ct.input_output_response(loop, time, probe, network.initial_state(source=[0.1, 0]))
response = network.extract_response(result, loop)

print("open-loop poles: ", np.sort(pendulum.poles().real).round(4))
print("identified poles:", np.sort(response.identified_model(3).poles().real).round(4))
print(f"final state: {np.linalg.norm(response.source_state[:, -1]):.1e}")
response.plot(state_names=["angle, rad", "rate, rad/s"])
plt.show()
