"""
Does my design hold on every graph?
===================================

The claim: with a slow observer, any graph is stable for any admissible source. Hypothesis finds the
smallest graph with a loop that is not, and a fast observer then passes.
"""

import matplotlib.pyplot as plt
import numpy as np
from hypothesis import Phase, given, settings

import ctrl_dae as dae
from ctrl_dae.verification import strategies

model = dae.SourceModel([[0, 1], [-1, -0.5]], [[0], [1]], a_bound=0.55, b_bound=0.5)
tried = []


def check(bandwidth: float) -> None:
    @settings(derandomize=True, deadline=None, phases=[Phase.generate, Phase.shrink])
    @given(graph=strategies.sensor_graphs(max_nodes=3), deltas=strategies.perturbations(model))
    def is_stable(graph: dae.SensorGraph, deltas: tuple[np.ndarray, np.ndarray]) -> None:
        tried.append(graph)
        net = dae.ObserverNetwork(graph, model, observer_matrix=-bandwidth * np.eye(2))
        growth = np.linalg.eigvals(dae.coupling_operator(net, model.A + deltas[0])).real.max()
        assert growth < 0, (
            f"errors grow at {growth:.3f}/s on {graph}\nwith dA = {deltas[0].tolist()}"
        )

    is_stable()


for bandwidth in (0.05, 500.0):
    try:
        check(bandwidth)
        print(f"bandwidth {bandwidth}: no counterexample")
    except AssertionError as failure:
        print(f"bandwidth {bandwidth}: {failure}")
        dae.graph_plot(tried[-1])  # the smallest graph that fails
plt.show()
