"""
Is my network provably stable, and for how much uncertainty?
============================================================

Thirty radios estimate the motion of a mass on a spring, which only one of them measures. Their
links work both ways, so errors come back around loops. The plant and the radios' grid are invented.
"""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.patches import Rectangle

import ctrl_dae as dae

# %%
# The position is in millimetres and the speed in metres a second. The spring is known within 20%,
# and the damper within 30%.

A, dt = np.array([[0, 1000], [-0.004, -1]]), 0.02
spring, damper = np.array([[0, 0], [-0.0008, 0]]), np.array([[0, 0], [0, -0.3]])
radios = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 6), 1).to_directed()
radios.add_edge(0, 1)  # the source is 0
graph = dae.SensorGraph(radios)


def network(multiple: float) -> dae.ObserverNetwork:
    """Return the network for a multiple of the stated uncertainty."""
    uncertainty = {"spring": multiple * spring, "damper": multiple * damper}
    return dae.ObserverNetwork(graph, dae.SourceModel(A, uncertainty=uncertainty).sample(dt))


net = network(1)
certificate, radius = dae.certify(net), dae.robust_radius(net)
print(certificate)
print(f"checked again without a solver: {certificate.verify()}")
print(f"certified multiple: {radius:.3f}")

# %%
# Well beyond that multiple, the answer names a plant that breaks the network. One spectral bound
# for the same set fails at once, since it lets every entry move, whatever its unit.

print(refutation := dae.certify(network(5)))
ball = dae.SourceModel(net.model.A, a_bound=net.model.a_bound, dt=dt)
print("with one spectral bound:", dae.certify(dae.ObserverNetwork(graph, ball)).status)

# %%
# Stable is not small. Suppose that no node's model is off by more than 0.01 mm and 0.1 mm/s in a
# sample. The loops add those errors up, which ``graph.outward()`` avoids.

residual = [[0.01, 1e-4]]
bounds = {
    "with loops": dae.tracking_bounds(net, residual),
    "outward": dae.tracking_bounds(dae.ObserverNetwork(graph.outward(), net.model), residual),
}
for name, bound in bounds.items():
    print(f"position error {name}: {bound.bound_by_state[:, 0].max():.3g} mm")

# %%
# The certified box stops short of the unstable plants, because it also covers estimates that vary
# from node to node and in time.

slowest = np.linalg.eigvals(graph.adjacency.toarray()).real.max()
springs, dampers = np.meshgrid(*[np.linspace(-6, 6, 121)] * 2)
plants = A + springs[..., None, None] * spring + dampers[..., None, None] * damper
growth = np.linalg.eigvals(plants).real.max(axis=-1) + np.log(slowest) / dt

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
left.contourf(springs, dampers, growth, [0, np.inf], colors="C3", alpha=0.25)
left.fill([], [], color="C3", alpha=0.25, label="unstable")
for size, label, color in ((radius, "certified", "C2"), (1, "stated", "C0")):
    left.add_patch(Rectangle((-size, -size), 2 * size, 2 * size, fc=color, alpha=0.5, label=label))
left.plot(*(5 * c for c in refutation.coefficients.values()), "kx", label="counterexample")
left.set(xlabel="spring, in stated limits", ylabel="damper, in stated limits", aspect=1)
left.legend(loc="upper right")
for name, bound in bounds.items():
    right.semilogy(graph.hops, bound.bound_by_state[:, 0], "o", label=name)
right.set(xlabel="hops from the source", ylabel="bound on the position's error (mm)")
right.legend()
plt.show()
