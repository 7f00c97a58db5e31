"""Replay a measured log through a network that knows nothing of its source."""

import argparse
import csv
from contextlib import ExitStack
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from .._checks import Array
from .._files import replacing
from ..coupling import on_loops
from ..laws import CooperativeLaw
from ..model import SourceModel
from ..network import ObserverNetwork
from ..readers import Log
from ..simulation import NetworkResponse, network_response
from .output import inert, prepare_plot, print_table, printable
from .sources import add_sources, describe_log, load_graph, load_log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add_sources(parser)
    add = parser.add_argument
    add("--outward", action="store_true", help="use only links that lead away from the source")
    add("--memory", type=float, metavar="SAMPLES", help="time constant of forgetting")
    add("--plot", type=Path, metavar="FILE", help="save a plot of the estimates")
    add("--csv", type=Path, metavar="FILE", help="save the estimates")


def run(arguments: argparse.Namespace) -> None:
    """Print each node's error and the identified model, and save what was asked for."""
    outputs = {name: path for name in ("plot", "csv") if (path := getattr(arguments, name))}
    taken = [Path(name).resolve() for name in (arguments.log, arguments.graph)]
    for name, path in outputs.items():
        if path.resolve() in taken:
            raise ValueError(f"--{name} {path} would overwrite another file of this run; rename it")
        taken.append(path.resolve())
    if arguments.plot:
        prepare_plot(arguments.plot)
    with ExitStack() as stack:
        drafts = {name: stack.enter_context(replacing(path)) for name, path in outputs.items()}
        log = load_log(arguments)
        model = SourceModel.unknown(len(log.measurements), len(log.inputs), log.dt)
        graph = load_graph(arguments).outward() if arguments.outward else load_graph(arguments)
        net = ObserverNetwork(graph, model, CooperativeLaw(arguments.memory))
        y = log.measurements
        first = y[np.arange(len(y)), np.isfinite(y).argmax(axis=1)]
        response = network_response(
            net, log.time, log.inputs, measurements=y, initial_estimates=first
        )
        errors = _errors(response, first)
        if arguments.csv:
            _write_csv(drafts["csv"], log, response)
        if arguments.plot:
            figure = response.plot(state_names=log.state_names).figure
            figure.axes[-1].set_xlabel("time (s)")
            figure.savefig(drafts["plot"], dpi=130)
            plt.close(figure)
    _print_report(log, response, errors)
    for path in outputs.values():
        print(f"Saved {printable(path)}")


def _errors(response: NetworkResponse, first: Array) -> Array:
    """Return (m, 2): each node's late error, and that of relaying the last reading to it."""
    y, hops = response.source_state, response.net.graph.hops
    T, seen = y.shape[1], np.isfinite(y)
    latest = np.take_along_axis(y, np.maximum.accumulate(seen * np.arange(T), axis=1), axis=1)
    latest, scale = np.where(np.isnan(latest), first[:, None], latest), np.nanstd(y, axis=1)
    late = seen & (np.arange(T) >= T // 2)
    if not late.any():
        raise ValueError("the second half of the log has no readings to compare with; trim the log")

    def rms(estimate: Array) -> float:
        error = (estimate - y) / np.where(scale > 0, scale, 1)[:, None]
        return float(np.sqrt(np.sum(error[late] ** 2) / late.sum() * len(y)))

    relay = {h: rms(latest[:, np.maximum(np.arange(T) - h, 0)]) for h in set(hops.tolist())}
    return np.array([(rms(x), relay[h]) for x, h in zip(response.estimates, hops, strict=True)])


def _print_report(log: Log, response: NetworkResponse, errors: Array) -> None:
    graph, missing = response.net.graph, np.isnan(log.measurements).sum()
    gaps = f", missing values: {missing}" * bool(missing)
    print(f"{len(log.time)} samples, {log.dt:.6g} s apart{gaps}")
    print(*describe_log(log), sep="\n")
    print(f"The source is node {printable(graph.source)} of the graph.")
    print("RMS error over the second half, with each state in units of its standard deviation:\n")
    rows = [
        [node, hops, own, relay, f"{own / relay:.2f}" if relay else "-"]
        for node, hops, (own, relay) in zip(graph.nodes, graph.hops, errors, strict=True)
    ]
    print_table([["node", "hops", "error", "relaying", "ratio"], *rows])
    if errors[:, 0].mean() > errors[:, 1].mean() and on_loops(graph.adjacency).any():
        print("\nThe graph's loops delay the estimates more than relaying does; try --outward.")
    nearest = graph.nodes[graph.source_weights.argmax()]
    i, excitation = graph.index(nearest), response.excitation[-1]
    print(f"\nIdentified model at node {printable(nearest)}: next state = A x + B u + offset\n")
    model = np.c_[response.parameters[i, :, :, -1], response.offsets[i, :, -1]]
    rows = [[name, *row] for name, row in zip(log.state_names, model, strict=True)]
    print_table([["", *log.state_names, *log.input_names, "offset"], *rows])
    verdict = "too low to believe the matrices" if excitation < 1e-3 else "0 is none, 1 is ideal"
    print(f"\nExcitation at the end: {excitation:.2g} ({verdict})")


def _write_csv(path: Path, log: Log, response: NetworkResponse) -> None:
    names = [inert(f"{name} at node {node}") for node in response.nodes for name in log.state_names]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(["time", *names])
        writer = csv.writer(file, lineterminator="\n")
        for k, t in enumerate(log.time.tolist()):
            writer.writerow([t, *response.estimates[:, :, k].ravel().tolist()])
