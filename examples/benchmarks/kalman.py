"""Measure KalmanLaw's accuracy against the causal limit, its speed, and how it scales.

    python examples/benchmarks/kalman.py [chain] [apart] [lossy] [many] [speed] [cost] [scale]

All data are simulated, with the plants' coefficients 18% off, and the law's settings are the
defaults. A ratio is the RMS error over the second half of a run, over that of the causal limit on
the same data, at the worst node and state. "Fixed weights" is the plain NumPy version of the law,
with the graph's weights and no readings passed on; "nominal model" is the law itself, told that the
nominal model is exact. Times are on one thread.
"""

import itertools
import os
import resource
import time
from collections.abc import Callable
from functools import partial

import kalman_numpy
import networkx as nx
import numpy as np
import plants
from plants import PLANTS, Plant, Run
from report import as_long_runs, least_seconds, row, run_parts, seconds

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

    def network(self, model: dae.SourceModel | None = None, **settings: int) -> dae.ObserverNetwork:
        """The network on a model, by default the uncertain one."""
        model, law = model or self.plant.model(), dae.KalmanLaw(**settings)
        return dae.ObserverNetwork(self.graph, model, law, sensors=self.sensors)

    def respond(self, net: dae.ObserverNetwork, **keywords: object) -> tuple[np.ndarray, ...]:
        """Return the law's estimates and their standard deviations."""
        response = dae.network_response(
            net, self.run.t, self.run.u, measurements=self.readings, seed=1, **keywords
        )
        return response.estimates, response.std

    def plainly(
        self, version: Callable, samples: int, channels: int, **keywords: object
    ) -> Callable:
        """Return a call that runs one of the plain versions."""
        net = self.network(channels=channels)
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
            fixed = score(*case.plainly(kalman_numpy.batched, SAMPLES, 0, fixed=True)())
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
    """Compare a dozen nodes with the causal limit, for exact models: the mean over states too.

    "Nearest" is the best filter on just the 32 channels that a node holds. "µs" is the time of a
    whole run, for each node and sample.
    """
    ours = "mean ratio, covered", "µs"
    row("one channel a sensor", "nodes", "sensors", "plant", "nearest", *ours, "channels=0", "µs")
    sizes = (16, 16), (64, 32), (65, 32), (100, 32), (100, 100), (300, 32), (1000, 32)
    for m, count in sizes:
        side = round(m**0.5)
        graphs = {"geometric": plants.geometric(m, seed), "grid": plants.grid(side, side)}
        for label, radios in list(graphs.items())[: 1 if m == 65 else 2]:
            at = np.random.default_rng(seed).permutation(list(radios))[:count].tolist()
            for name in ("target", "four tanks"):
                reads = {i: FEW[name][j % 2] for j, i in enumerate(sorted(at))}
                run = PLANTS[name].run(1000 if m < 300 else 400, seed)
                case = Case(PLANTS[name], run, radios, reads)
                shown = list(radios)[:: len(radios) // 12][:12]
                row(label, len(radios), len(reads), name, *_against_limit(case, shown))


def _against_limit(case: Case, shown: list) -> list[str]:
    run, model, links = case.run, case.plant.exact(), case.graph.to_networkx()
    away = [nx.shortest_path_length(links, target=node) for node in shown]
    ages = np.array([[d[sensor] for sensor in case.sensors] for d in away])
    late = np.s_[..., len(run.t) // 2 :]

    def best(most: int) -> np.ndarray:
        """Return the squared errors of the best filter on each node's `most` nearest sensors."""
        estimates = []
        for age in ages:
            held = np.argsort(age, kind="stable")[:most]
            sensors = dict(list(case.sensors.items())[j] for j in held)
            estimates += [
                *plants.summed_filter(model, sensors, run.u, case.readings, age[None, held])
            ]
        return np.mean((estimates - run.x)[late] ** 2, axis=-1)

    limit = best(len(case.sensors))
    cells = [f"{np.sqrt(best(32) / limit).mean():.2f}"]
    for channels in (32, 0):
        call = partial(case.respond, case.network(model, channels=channels), record_nodes=shown)
        estimates, std = call()
        error = (estimates - run.x)[late]
        ratio = np.sqrt(np.mean(error**2, axis=-1) / limit).mean()
        cost = seconds(call) / len(run.t) / len(case.graph.nodes)
        cells += [both((ratio, np.mean(abs(error) < 1.96 * std[late]))), f"{cost * 1e6:.1f}"]
    return cells


def fighter(radios: nx.Graph, samples: int, seed: int) -> Case:
    """Four states and three coefficients, with one state read at every tenth node."""
    reads = {i: [j % 4] for j, i in enumerate(list(radios)[::10])}
    return Case(PLANTS["fighter"], PLANTS["fighter"].run(samples, seed), radios, reads)


@as_long_runs()
def speed(seed: int) -> None:
    """Time samples 70 to 130, when every reading has had time to come."""
    row("300 nodes", "channels", "µs a node and sample", "batched NumPy", "FilterPy at each node")
    graphs = {
        "geometric": plants.geometric(300),
        "ring": plants.ring(300),
        "directed ring": plants.ring(300, directed=True),
    }
    for (label, radios), channels in itertools.product(graphs.items(), (32, 0)):
        calls = []
        for samples in (70, 130):
            case = fighter(radios, samples, seed)
            calls += [
                partial(case.respond, case.network(channels=channels)),
                case.plainly(kalman_numpy.batched, samples, channels),
                case.plainly(kalman_numpy.with_filterpy, samples, channels, nodes=np.s_[::60]),
            ]
        short, long = least_seconds(calls).reshape(2, 3)
        ours, batched, filterpy = (long - short) * [1, 1, 60] / 60 / 300
        row(
            label,
            channels,
            f"{ours * 1e6:.2f}",
            f"{batched / ours:.1f}×",
            f"{filterpy / ours:.0f}×",
        )


def cost(seed: int) -> None:
    row("32 sensors among 64 nodes, µs a node and sample", "default", "channels=0", "ratio")
    plant, radios = PLANTS["fighter"], plants.geometric(64)
    reads = {i: [j % 4] for j, i in enumerate(list(radios)[::2])}
    case = Case(plant, plant.run(400, seed), radios, reads)
    for label, model in {"4 states": plant.exact(), "and 3 coefficients": plant.model()}.items():
        calls = [partial(case.respond, case.network(model, channels=k)) for k in (32, 0)]
        times = least_seconds(calls) / 400 / 64
        row(label, *(f"{each * 1e6:.1f}" for each in times), f"{times[0] / times[1]:.1f}")


def scale(seed: int) -> None:
    """Run 40 samples on grids with a sensor at every tenth node, from small to large."""
    row("nodes on a grid", "seconds to build", "µs a node and sample", "peak GB of the process")
    for side in (31, 101, 317):
        case = fighter(plants.grid(side, side), 40, seed)
        start = time.perf_counter()
        net = case.network()
        built = time.perf_counter() - start
        call = partial(case.respond, net, record_times=case.run.t[-1:])
        if side < 300:  # compiles
            call()
        cost = seconds(call) / side**2 / 40
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        row(f"{side**2:,}", f"{built:.1f}", f"{cost * 1e6:.1f}", f"{peak:.2f}")


if __name__ == "__main__":
    os.environ["NUMBA_NUM_THREADS"] = "1"
    run_parts(__doc__, [chain, apart, lossy, many, speed, cost, scale], "seed", 0)
