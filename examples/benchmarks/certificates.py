"""Measure the certificates: their radii, their speed, how often they decide, and the design.

python examples/benchmarks/certificates.py
"""

import time
import warnings
from collections import Counter

import networkx as nx
import numpy as np

import ctrl_dae as dae
from ctrl_dae.scenarios import GRAPHS, paper_scenario

METHODS = ("paper", "lmi", "modal", "comparison", "auto")
SCENARIOS = {"continuous": paper_scenario(False), "discrete": paper_scenario(True)}


def radii() -> None:
    print("| time | graph | " + " | ".join(METHODS) + " |")
    for timebase, s in SCENARIOS.items():
        for name, m in (("cyclic", 4), ("path", 4), ("path", 8)):
            net = s.network(GRAPHS[name](m), s.paper_law())
            cells = [f"{dae.robust_radius(net, method):.4g}" for method in METHODS]
            print(f"| {timebase} | {name}({m}) | {' | '.join(cells)} |")


def speed() -> None:
    print("\n| nodes | longest of the six scenarios, each with both laws, s | all certified |")
    for m in (300, 100_000):
        times, statuses = [], set()
        for s in SCENARIOS.values():
            for graph in GRAPHS.values():
                for law in (s.paper_law(), None):
                    start = time.perf_counter()
                    statuses.add(dae.certify(s.network(graph(m), law)).status)
                    times.append(time.perf_counter() - start)
        print(f"| {m:,} | {max(times):.3f} | {statuses == {'certified'}} |")


def random_network(rng: np.random.Generator, timebase: str, equal: bool) -> dae.ObserverNetwork:
    """The paper's model with a random bound of up to three times its own, on a graph with loops."""
    s, m = SCENARIOS[timebase], int(rng.integers(2, 11))
    links = nx.gnp_random_graph(m + 1, rng.uniform(0.1, 0.5), seed=rng, directed=True)
    links.add_edges_from([(1, 2), (2, 1), *((int(rng.integers(i)), i) for i in range(1, m + 1))])
    nx.set_edge_attributes(links, {edge: rng.uniform(0.1, 1) for edge in links.edges}, "weight")
    model = dae.SourceModel(
        s.model.A, s.model.B, rng.uniform(0, 3) * s.model.a_bound, dt=s.model.dt
    )
    H = s.observer_matrix @ (np.eye(2) + rng.uniform(-0.4, 0.4, (1 if equal else m, 2, 2)))
    return dae.ObserverNetwork(dae.SensorGraph(links), model, s.paper_law(), H[0] if equal else H)


def decisions(count: int = 100) -> None:
    print("\n| time | observer matrices | certified | refuted | inconclusive |")
    for timebase in SCENARIOS:
        for equal in (True, False):
            rng = np.random.default_rng(0)
            found = Counter(
                dae.certify(random_network(rng, timebase, equal)).status for _ in range(count)
            )
            cells = [str(found[status]) for status in ("certified", "refuted", "inconclusive")]
            print(f"| {timebase} | {'equal' if equal else 'unequal'} | {' | '.join(cells)} |")


def design() -> None:
    s, graph = SCENARIOS["continuous"], dae.path_graph(50)
    choices = {"the paper's": s.observer_matrix}
    for bandwidth in (5, None):
        choices[f"bandwidth={bandwidth}"] = dae.design_observer(graph, s.model, bandwidth=bandwidth)
    print("\n| observer matrix on path(50) | per-hop gain | worst error gain |")
    for name, H in choices.items():
        with warnings.catch_warnings(action="ignore"):
            bounds = dae.tracking_bounds(dae.ObserverNetwork(graph, s.model, observer_matrix=H))
        print(f"| {name} | {bounds.hop_gain.max():.3f} | {bounds.gain.max():.3g} |")


if __name__ == "__main__":
    radii()
    speed()
    decisions()
    design()
