"""Measure KalmanLaw's accuracy against the causal limit, its speed, and how it scales.

    python examples/benchmarks/kalman.py [chain] [apart] [lossy] [many] [speed] [scale] [--seed 0]

All data are simulated, with the plants' coefficients 18% off, and the law's settings are the
defaults. A ratio is the RMS error over the second half of a run, over that of the causal limit on
the same data, at the worst node and state. "Fixed weights" is the plain NumPy version of the law,
with the graph's weights; "nominal model" is the law itself, told that the nominal model is exact.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import kalman_numpy
import networkx as nx
import numpy as np
import plants
from plants import PLANTS, Plant, Run

import ctrl_dae as dae

SAMPLES = 2000
#: The states that each of two sensors reads.
FEW = {
    "fighter": ([0], [2]),
    "four tanks": ([0], [1]),
    "motor": ([0], [2]),
    "quadrotor": ([0, 1, 2], [6, 7, 8]),
    "target": ([0], [1]),
    "oscillator": ([0], [1]),
}


class Case:
    """A plant's run, read by sensors on a radio graph."""

    def __init__(self, plant: Plant, run: Run, radios: nx.Graph, reads: dict) -> None:
        eye, self.plant, self.run = np.eye(len(plant.A)), plant, run
        self.sensors = {i: dae.Sensor(eye[k], np.diag(plant.R)[k]) for i, k in reads.items()}
        self.graph, rng = plants.sensed(radios, reads), np.random.default_rng(1)
        self.readings, read = {}, set()
        for i, k in reads.items():  # a state that is read again gets noise of its own
            noise = (rng.normal(size=(len(run.t), len(k))) * np.array(plant.sensor_std)[k]).T
            self.readings[i], read = run.x[k] + noise if read & {*k} else run.y[k], read | {*k}

    def network(self, model: dae.SourceModel | None = None) -> dae.ObserverNetwork:
        """The network on a model, by default the uncertain one."""
        return dae.ObserverNetwork(self.graph, model or self.plant.model(), sensors=self.sensors)

    def respond(self, net: dae.ObserverNetwork, **keywords: object) -> tuple[np.ndarray, ...]:
        """Return the law's estimates and their standard deviations."""
        response = dae.network_response(
            net, self.run.t, self.run.u, measurements=self.readings, seed=1, **keywords
        )
        return response.estimates, response.std

    def plainly(self, version: Callable, samples: int, **keywords: object) -> Callable:
        """Return a call that runs one of the plain versions."""
        net = self.network()
        plain, y = kalman_numpy.Network.of(net), np.array([self.readings[i] for i in net.sensors])
        prior = plain.prior(30 * np.array(self.plant.sensor_std) + abs(self.run.x[:, 0]))
        return partial(version, plain, *prior, self.run.u, y[..., :samples], **keywords)

    def scorer(self) -> Callable[..., tuple[float, float]]:
        """Return a function that gives a result's ratio, and the share within its 95% intervals."""
        run, late = self.run, np.s_[..., len(self.run.t) // 2 :]
        best = plants.causal_filter(
            self.plant.exact(), self.graph, self.sensors, run.u, self.readings
        )
        limit = np.mean((best[0] - run.x)[late] ** 2, axis=-1)

        def score(estimates: np.ndarray, std: np.ndarray) -> tuple[float, float]:
            error = (estimates - run.x)[late]
            ratio = np.sqrt(np.mean(error**2, axis=-1) / limit).max()
            return ratio, np.mean(abs(error) < 1.96 * std[late])

        return score


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def both(score: tuple[float, float]) -> str:
    return f"{score[0]:.2f}, {score[1]:.1%}"


def chain(seed: int) -> None:
    row("whole state read, eight hops", "ratio, covered", "nominal model")
    for name, plant in PLANTS.items():
        case = Case(plant, plant.run(SAMPLES, seed), plants.chain(), {1: [*range(len(plant.A))]})
        score, nets = case.scorer(), (case.network(), case.network(plant.exact(0)))
        ours, nominal = (score(*case.respond(net)) for net in nets)
        row(name, both(ours), f"{nominal[0]:.3g}")


def apart(seed: int) -> None:
    row("two sensors", "graph", "ratio, covered", "30% loss", "fixed weights", "nominal model")
    graphs = {
        "geometric, 30": plants.geometric(),
        "directed ring, 12": plants.ring(12, directed=True),
    }
    for label, radios in graphs.items():
        for name, plant in PLANTS.items():
            reads = dict(zip(plants.far_apart(radios, 2), FEW[name], strict=True))
            case = Case(plant, plant.run(SAMPLES, seed), radios, reads)
            score, net = case.scorer(), case.network()
            ours, lossy = (score(*case.respond(net, packet_loss=loss)) for loss in (0, 0.3))
            fixed = score(*case.plainly(kalman_numpy.batched, SAMPLES, fixed=True)())
            nominal = score(*case.respond(case.network(plant.exact(0))))
            row(name, label, both(ours), both(lossy), f"{fixed[0]:.3g}", f"{nominal[0]:.3g}")


def lossy(seed: int) -> None:
    """Compare with the best filter on just the readings that the lost messages let through."""
    row("directed ring of 30, 30% loss", "law / limit", "best / limit", "law / best")
    radios, late = plants.ring(30, directed=True), np.s_[..., SAMPLES // 2 :]
    at, rng = plants.far_apart(radios, 2), np.random.default_rng(seed)
    lost, unread = rng.random((30, SAMPLES)) < 0.3, rng.random((2, SAMPLES)) < 0.3
    shown = np.s_[14::15]  # the two nodes that are farthest from a sensor
    delays, hops = (plants.delays_under_loss(radios, at, x)[shown] for x in (lost, lost & False))
    for name, plant in PLANTS.items():
        run, links = plant.run(SAMPLES, seed), list(radios.edges)
        case = Case(plant, run, radios, dict(zip(at, FEW[name], strict=True)))
        best_on = partial(plants.causal_filter, plant.exact(), case.graph, case.sensors, run.u)
        limit = best_on(case.readings, hops[..., -1:])[0]
        for y, gaps in zip(case.readings.values(), unread, strict=True):
            y[:, gaps] = np.nan
        outages = [(*links[j], run.t[k], run.t[k] + plant.dt) for j, k in np.argwhere(lost)]
        ours = case.respond(case.network(), link_outages=outages)[0][shown]
        ours, best, limit = (
            np.sqrt(np.mean((estimates - run.x)[late] ** 2, axis=-1))
            for estimates in (ours, best_on(case.readings, delays)[0], limit)
        )
        row(name, *(f"{ratio.max():.2f}" for ratio in (ours / limit, best / limit, ours / best)))


def many(seed: int) -> None:
    row("one channel a sensor", "nodes", "sensors", "ratio, covered")
    for name in ("four tanks", "target"):
        for m, count in ((30, 30), (100, 4), (100, 20)):
            plant, radios = PLANTS[name], plants.geometric(m)
            reads = {i: FEW[name][j % 2] for j, i in enumerate(plants.far_apart(radios, count))}
            case = Case(plant, plant.run(SAMPLES // 2, seed), radios, reads)
            row(name, m, count, both(case.scorer()(*case.respond(case.network()))))


def fighter(radios: nx.Graph, samples: int, seed: int) -> Case:
    """Four states and three coefficients, with one state read at every tenth node."""
    reads = {i: [j % 4] for j, i in enumerate(list(radios)[::10])}
    return Case(PLANTS["fighter"], PLANTS["fighter"].run(samples, seed), radios, reads)


def seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def speed(seed: int) -> None:
    row("300 nodes", "µs a node and sample", "batched NumPy", "FilterPy at each node")
    graphs = {
        "geometric": plants.geometric(300),
        "ring": plants.ring(300),
        "directed ring": plants.ring(300, directed=True),
    }
    for label, radios in graphs.items():
        case = fighter(radios, 300, seed)
        calls = {
            partial(case.respond, case.network()): 300,
            case.plainly(kalman_numpy.batched, 50): 50,
            case.plainly(kalman_numpy.with_filterpy, 8): 8,
        }
        times = [[seconds(call) / samples for call, samples in calls.items()] for _ in range(4)]
        ours, batched, filterpy = np.min(times, axis=0)
        row(label, f"{ours / 300 * 1e6:.2f}", f"{batched / ours:.1f}×", f"{filterpy / ours:.0f}×")


def scale(seed: int) -> None:
    row("nodes on a ring", "µs a node and sample", "cores busy", "kB a node")
    for m in (1000, 10_000, 100_000):
        case = fighter(plants.ring(m), max(30, 300_000 // m), seed)
        call = partial(case.respond, case.network(), record_times=case.run.t[-1:])
        call()
        start, busy = time.perf_counter(), seconds(call)
        wall = time.perf_counter() - start
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        cost = wall / m / len(case.run.t)
        row(f"{m:,}", f"{cost * 1e6:.2f}", f"{busy / wall:.1f}", f"{peak / m / 1e3:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (chain, apart, lossy, many, speed, scale)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in given.parts or parts:
        parts[name](given.seed)
        print()
