"""Measure KalmanLaw on nonlinear plants: its accuracy, its cold starts, and its speed.

    python examples/benchmarks/nonlinear.py [measured] [gate] [starts] [simulated] [speed]

The law's settings are the defaults. Errors are RMS over the last three quarters of a run, and are
those of `estimates`, which do not use the readings of their own sample. All parts but `simulated`
need the folder of measured data, which is ``--data`` or ``CTRL_DAE_DATA``.
"""

import os
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import networkx as nx
import numpy as np
import vehicles
from hazards import BAD_LINKS
from nonlinear_filters import Robot, by_differences, late, with_filterpy, with_stone_soup
from ranging import Run, labyrinth, plaza, uwb_trolley
from ranging_numpy import extended_filter
from report import least_seconds, row, run_parts

import ctrl_dae as dae

#: A start has failed if any node's error is over this many times that of an earlier start.
FAILED = 1.5
STARTS = 100
PIECE = 3000
SEEDS = 10


def ring(run: Run, nodes: int | None = None, **settings: object) -> dae.ObserverNetwork:
    """Put the anchors on a ring, with the vehicle if it has odometry, which only it knows.

    Given the number of `nodes`, spread the anchors evenly over those, and tell all the odometry.
    """
    count = len(run.anchors)
    vehicle = ["vehicle"] if run.plant.ninputs and nodes is None else []
    places = np.repeat(np.arange(count) * (nodes or count) // count, run.plant.noutputs // count)
    names = np.array(run.plant.output_labels)
    sensors = {
        node: dae.Sensor(names[places == node], run.noise, bias=run.bias)
        for node in np.unique(places).tolist()
    }
    radios = nx.cycle_graph([*range(nodes or count), *vehicle])
    radios.remove_edges_from([(0, 0)])
    graph = dae.SensorGraph.from_sensors(radios, sensors)
    law = dae.KalmanLaw(**settings)
    return dae.ObserverNetwork(graph, run.model(), law, inputs_at=vehicle[0] if vehicle else None)


def estimates(
    net: dae.ObserverNetwork, run: Run, start: np.ndarray | None = None, **links: object
) -> np.ndarray:
    readings = dict(zip(net.sensors, np.split(run.readings, len(net.sensors)), strict=True))
    time = net.model.dt * np.arange(run.readings.shape[1])
    inputs = run.inputs if run.plant.ninputs else None
    return dae.network_response(
        net,
        time,
        inputs,
        measurements=readings,
        initial_estimates=start,
        record_parameters=False,
        **links,
    ).estimates


def hops(nodes: int, node: int, places: list[int]) -> np.ndarray:
    apart = abs(np.array(places) - node)
    return np.minimum(apart, nodes - apart)


def measured(data: Path) -> None:
    row("measured run", "each node's error, m", "central filter", "worst / central")
    for load in (plaza, labyrinth, uwb_trolley):
        run = load(data)
        errors = [run.error(each) for each in estimates(ring(run), run)]
        central = run.error(extended_filter(run))
        listed = " ".join(f"{error:.3f}" for error in errors)
        row(load.__name__, listed, f"{central:.3f}", f"{max(errors) / central:.2f}")


def gate(data: Path) -> None:
    """Compare the default law with ``gate=None``, at the worst node."""
    row("measured run", "biases", "R", "error, m", "RMS / plain", "with loss and delay")
    for load, biases, share in product((plaza, labyrinth, uwb_trolley), (True, False), (1, 0.25)):
        run = load(data)
        run = run._replace(noise=share * run.noise)
        if not biases:
            run = run._replace(bias=0, uncertainty={})
        ratios = []
        for links in (BAD_LINKS, {}):
            nets = (ring(run), ring(run, gate=None))
            ours, plain = ([*map(run.error, estimates(net, run, **links))] for net in nets)
            ratios.insert(0, f"{np.divide(ours, plain).max():.2f}")
        declared = "declared" if biases else "left out"
        row(load.__name__, declared, f"× {share}", f"{max(ours):.3f}", *ratios)


def starts(data: Path) -> None:
    """Start at a random sample, place and heading; the first few starts lie on an anchor."""
    row(f"{STARTS} random starts", "failed", "median error, m", "worst", "worst / start of the log")
    for load in (plaza, labyrinth):
        run, rng = load(data), np.random.default_rng(0)
        net = ring(run)
        warm = estimates(net, run)
        errors = np.empty((2, STARTS))
        for k in range(STARTS):
            first = rng.integers(run.readings.shape[1] - PIECE)
            piece = run.piece(first, first + PIECE)
            place = rng.uniform(run.anchors.min(axis=0), run.anchors.max(axis=0))
            start = [*(run.anchors[k] if k < len(run.anchors) else place), rng.uniform(-3.2, 3.2)]
            errors[0, k] = max(map(piece.error, estimates(net, piece, np.array(start))))
            errors[1, k] = max(map(piece.error, warm[..., first : first + PIECE]))
        ratios = errors[0] / errors[1]
        figures = (f"{np.median(errors[0]):.3f}", f"{errors[0].max():.3f}", f"{ratios.max():.2f}")
        row(load.__name__, np.count_nonzero(ratios > FAILED), *figures)


def simulated(data: Path) -> None:
    row(
        f"simulated, {SEEDS} runs", "position error, m", "worst node and state / central", "covered"
    )
    for make in (vehicles.bearings, vehicles.car, vehicles.aircraft):
        case = make()
        net = case.network()
        step, first = by_differences(case)
        delays = [hops(case.nodes, node, case.places) for node in range(case.nodes)]
        scored = np.s_[..., case.samples // 4 :]
        errors, central, covered = [], [], []
        for seed in range(SEEDS):
            x, u, y = case.run(net, seed)
            response = dae.network_response(
                net,
                case.dt * np.arange(case.samples),
                u if len(u) else None,
                measurements=dict(zip(case.places, y, strict=True)),
                truth=x,
            )
            errors.append(response.tracking_error[scored])
            covered.append(abs(errors[-1]) < 1.96 * response.std[scored])
            central.append([(late(step, first, u, y, d)[: len(x)] - x)[scored] for d in delays])
        ours, theirs = (np.sqrt(np.mean(np.square(e), axis=(0, -1))) for e in (errors, central))
        position = np.hypot(*ours[:, :2].T).max()
        ratio = (ours / theirs).max()
        row(make.__name__, f"{position:.3g}", f"{ratio:.2f}", f"{np.mean(covered):.1%}")


def speed(data: Path) -> None:
    """The others get Jacobians by hand. They neither test readings, nor fuse, nor add variance."""
    row("labyrinth", "µs a node and sample", "FilterPy at each node", "Stone Soup at each node")
    run = labyrinth(data)
    robot = Robot(run)
    rivals = {with_filterpy(robot): 400, with_stone_soup(robot): 100}
    for nodes, samples in ((1, 7000), (8, 7000), (100, 400)):
        ours = partial(estimates, ring(run, nodes), run.piece(0, samples))
        calls = {ours: nodes * samples}
        timed = range(0, nodes // 4 or 1, nodes // 12 or 1)  # the others are like these
        for step, length in rivals.items():
            piece = run.piece(0, length)
            one = partial(late, step, robot.first, piece.inputs, piece.readings)
            delays = [hops(nodes, node, [j * nodes // 4 for j in range(4)]) for node in timed]
            calls[lambda one=one, delays=delays: list(map(one, delays))] = len(timed) * length
        ours()
        times = least_seconds(list(calls), budget=0) / list(calls.values())
        label = f"ring of {nodes}" if nodes > 1 else "one node"
        row(label, f"{times[0] * 1e6:.1f}", *(f"{each / times[0]:.0f}×" for each in times[1:]))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "nodes .* rejected")
    run_parts(
        __doc__,
        [measured, gate, starts, simulated, speed],
        "data",
        Path(os.environ.get("CTRL_DAE_DATA", ".")),
    )
