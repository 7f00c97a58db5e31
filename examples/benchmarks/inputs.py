"""What it costs when only one node knows the input: python examples/benchmarks/inputs.py

The plants are simulated, 18% off their models, and 10% of all packets are lost. The sensors read
every state. Each figure is for the worst node, and leaves out the first 200 samples.

For a smooth input, it is the RMS error over that when all nodes know u. The noise is white, through
a Butterworth filter of order 4 whose corner has a period of 200 samples. For steps, it is the share
of errors inside the 95% intervals, and the largest error in its own standard deviations.
"""

import networkx as nx
import numpy as np
from plants import PLANTS, Plant, grid, sensed
from report import row
from scipy import signal

import ctrl_dae as dae

SAMPLES = 1700
SETTLED = 200
K = np.arange(SAMPLES)
RANDOM = np.random.default_rng(0).uniform(-1, 1, (2, SAMPLES))
PHASES = 2 * np.pi * K / 200 + np.c_[[0, 1]]
#: Signals for up to two inputs, in units of their amplitudes.
SMOOTH = {
    "sine, period 200": np.sin(PHASES),
    "period 1,000": np.sin(PHASES / 5),
    "period 200, to four decimals": np.sin(PHASES).round(4),
    "filtered noise": 8 * signal.sosfilt(signal.butter(4, 2 / 200, output="sos"), RANDOM),
}
STEPS = {f"steps every {held}": RANDOM[:, K // held] for held in (25, 300)}
#: The graph, the nodes with sensors, and the node that knows u.
LAYOUTS = {
    "grid, 6 links": (grid(), [4, 13], 1),
    "line, 7 links": (nx.path_graph(range(1, 9)), [1], 8),
    "line, 40 links": (nx.path_graph(range(1, 42)), [1], 41),
}


def simulate(plant: Plant, net: dae.ObserverNetwork, u: np.ndarray) -> np.ndarray:
    """Return the settled errors, and their standard deviations as the nodes see them."""
    true = plant.exact()
    response = dae.network_response(
        net,
        plant.dt * np.arange(SAMPLES),
        np.c_[plant.input_amplitude] * u[: true.ninputs],
        source=dae.create_source_iosystem(true.A, true.B, plant.dt),
        initial_source=plant.x0,
        packet_loss=0.1,
        seed=0,
    )
    return np.array([response.tracking_error, response.std])[..., SETTLED:]


def figures(plant: Plant, radios: nx.Graph, at: list[int], owner: int) -> list[str]:
    """Return one row of the table."""
    sensors = dae.Sensor(np.eye(len(plant.A)), plant.R)
    nets = [
        dae.ObserverNetwork(sensed(radios, at), plant.model(), sensors=sensors, inputs_at=node)
        for node in (owner, None)
    ]
    cells = []
    for u in SMOOTH.values():
        late, prompt = (np.linalg.norm(simulate(plant, net, u)[0], axis=-1) for net in nets)
        cells.append(f"{(late / prompt).mean(axis=1).max():.2f}")
    for u in STEPS.values():
        error, std = simulate(plant, nets[0], u)
        scores = abs(error) / std
        cells.append(f"{(scores < 1.96).mean(axis=(1, 2)).min():.0%}, {scores.max():.0f}")
    return cells


if __name__ == "__main__":
    row("plant", "graph", *SMOOTH, *STEPS)
    for name in ("fighter", "four tanks", "motor"):
        for layout, arguments in LAYOUTS.items():
            row(name, layout, *figures(PLANTS[name], *arguments))
