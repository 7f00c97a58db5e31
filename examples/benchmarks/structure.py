"""Compare certificates for coefficients with those for the ball that covers them.

    python examples/benchmarks/structure.py [--continuous]

Each plant runs under the cooperative law, with the same observer matrix for both sets. A radius is
a multiple of the stated uncertainty. No test can certify more than the multiple at which a corner
of the box makes the network unstable, which is found by brute force.
"""

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from plants import PLANTS, Plant, graphs
from scipy import linalg

import ctrl_dae as dae

LARGEST = 1e3


def scaled(plant: Plant, dt: float, multiple: float) -> dae.SourceModel:
    """The plant's model with a multiple of its uncertainty."""
    stated = plant.continuous().uncertainty
    uncertainty = {name: multiple * dA for name, (dA, _) in stated.items()}
    model = dae.SourceModel(plant.A, plant.B, uncertainty=uncertainty)
    return model.sample(dt) if dt else model


def largest_multiple(holds: Callable[[float], bool]) -> float:
    """Bisect for where something stops holding."""
    low, high = 1 / LARGEST**2, LARGEST
    if holds(high):
        return math.inf
    while high > 1.0001 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def corners_are_stable(plant: Plant, net: dae.ObserverNetwork, multiple: float) -> bool:
    dt, H = net.model.dt, net.observer_matrix[0]
    modes = np.linalg.eigvals(net.graph.adjacency.toarray())[:, None, None]
    changes = np.array([dA for dA, _ in plant.continuous().uncertainty.values()])
    for signs in itertools.product([multiple, -multiple], repeat=len(changes)):
        A = plant.A + np.tensordot(signs, changes, 1)
        A = np.nan_to_num(linalg.expm(dt * A), posinf=1e99, neginf=-1e99) if dt else A
        poles = np.linalg.eigvals(H + modes * (A - H))
        if (abs(poles).max() - 1 if dt else poles.real.max()) >= 0:
            return False
    return True


def row(plant: Plant, graph: dae.SensorGraph, dt: float) -> tuple[list[str], bool, float]:
    """Return a row's cells, whether the structure did worse, and the seconds that certify took."""
    net = dae.ObserverNetwork(graph, model := scaled(plant, dt, 1))
    ball = dae.SourceModel(model.A, model.B, model.a_bound, model.b_bound, dt)
    covered = dae.ObserverNetwork(graph, ball, observer_matrix=net.observer_matrix)
    start = time.process_time()
    verdict = dae.certify(net).status
    seconds = time.process_time() - start
    radius, a = dae.robust_radius(net), dae.robust_radius(covered)
    ball_radius = largest_multiple(lambda multiple: scaled(plant, dt, multiple).a_bound <= a)
    limit = largest_multiple(partial(corners_are_stable, plant, net))
    ball_verdict = dae.certify(covered).status
    worse = radius < 0.999 * ball_radius or ball_verdict == "certified" != verdict
    cells = [verdict, f"{radius:.3g}", ball_verdict, f"{ball_radius:.3g}", f"{limit:.3g}"]
    return cells, worse, seconds


def main(continuous: bool) -> None:
    print("| Plant | Graph | Coefficients | Radius | Covering ball | Radius | A corner fails at |")
    print("| --- " * 7 + "|")
    results = []
    for (name, plant), (kind, graph) in itertools.product(PLANTS.items(), graphs().items()):
        with warnings.catch_warnings(action="ignore"):  # large multiples are vacuous
            cells, *result = row(plant, graph, 0 if continuous else plant.dt)
        results.append(result)
        print("| " + " | ".join([name, kind, *cells]).replace("inf", "∞") + " |", flush=True)
    worse, seconds = zip(*results, strict=True)
    print(f"\nThe coefficients did worse than the ball in {sum(worse)} of {len(worse)} cases.")
    print(f"certify took at most {max(seconds):.2f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--continuous", action="store_true", help="do not sample the plants")
    main(parser.parse_args().continuous)
