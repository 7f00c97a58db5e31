"""A plant with names, feedthrough and an unknown input."""

import control as ct
import numpy as np

import ctrl_dae as dae

A = np.array([[0, 1.0], [-2, -0.5]])
B = np.array([[0, 0], [3, 1.0]])
C = np.array([[1, 0], [-2, -0.5]])
D = np.array([[0, 0], [3, 1.0]])
NAMES = {"states": ["angle", "rate"], "inputs": ["wind", "torque"], "outputs": ["tilt", "jolt"]}
PLANT = ct.ss(A, B, C, D, **NAMES)
T = 0.1 * np.arange(60)
U = np.sin(T)
WIND = 0.2 * np.sign(np.cos(2 * T))
BOTH = dae.Sensor(["tilt", "jolt"])


def network(sensors=BOTH, plant=PLANT, nodes=2, **changes):
    stated = {"uncertainty": {}, "unknown_inputs": {"wind": 0.2}} | changes
    model = dae.SourceModel(plant, **stated).sample(0.1)
    return dae.ObserverNetwork(dae.path_graph(nodes), model, sensors=sensors)
