"""
What do lossy radio links cost?
===============================

A simulated source is tracked over a radio network that loses packets. If ``CTRL_DAE_DATA`` names
the folder of measured data, the links are those measured on 50 IEEE 802.15.4 nodes in Grenoble, and
published by Inria with the 6TiSCH simulator. Otherwise they are simulated too.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd

import ctrl_dae as dae

file = Path(os.environ.get("CTRL_DAE_DATA", "."), "graph_grenoble", "grenoble.k7.gz")
if file.exists():
    # A burst that nobody received has no row, so divide by the sender's bursts.
    trace = pd.read_csv(file, skiprows=1).dropna(subset=["src", "dst"])
    trace = trace.astype({"src": int, "dst": int})
    bursts = trace.drop_duplicates(["src", "datetime", "channel"]).groupby("src").size()
    delivery = trace.groupby(["src", "dst"]).pdr.sum().div(bursts, level="src").clip(upper=1)
else:
    links = nx.random_geometric_graph(50, 0.25, seed=0).to_directed().edges
    delivery = dict(zip(links, np.random.default_rng(0).uniform(0.2, 1, len(links)), strict=True))

# A weak link is a false shortcut: a node that relied on it would hardly ever hear anything.
radio = nx.DiGraph()
radio.add_weighted_edges_from((u, v, ratio) for (u, v), ratio in delivery.items() if ratio > 0.3)
graph = dae.SensorGraph(radio.subgraph({0} | nx.descendants(radio, 0)), source=0).outward()
loss = {link: 1 - delivery[link] for link in graph.to_networkx().edges}

A = [[0.99, 0.1], [-0.1, 0.97]]
source = dae.create_source_iosystem(A, [[0], [0.1]], dt=1)
net = dae.ObserverNetwork(graph, dae.SourceModel.unknown(2, 1))
k = np.arange(600)
u, d = (
    np.sin(0.05 * k) + np.sin(0.23 * k),
    0.002 * np.random.default_rng(0).normal(size=(2, len(k))),
)

print("measured" if file.exists() else "simulated", "links")
print(f"{graph}, mean delivery ratio {1 - np.mean(list(loss.values())):.2f}")
for name, packet_loss in (("without loss", 0.0), ("with the measured loss", loss)):
    response = dae.network_response(
        net, k, u, source=source, disturbance=d, packet_loss=packet_loss, seed=0
    )
    worst = np.linalg.norm(response.tracking_error[..., 300:], axis=1).max(axis=0)
    print(f"late RMS error of the worst node, {name}: {np.sqrt(np.mean(worst**2)):.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 5.5), layout="constrained")
dae.graph_plot(graph, errors=response, ax=left)
response.plot("tracking_error", ax=right)
plt.show()
