"""Replay a measured log through a network that knows nothing of its source."""

from __future__ import annotations

import argparse
import csv
import warnings
from collections.abc import Hashable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np

from .._checks import Array
from .._files import replacing
from ..description.coupling import on_loops
from ..description.model import SourceModel
from ..laws import CooperativeLaw, ForecastLaw, Law
from ..laws.forecast.law import LEAST_MEMORY
from ..network import ObserverNetwork
from ..readers import Log
from ..simulation import NetworkResponse, network_response
from .output import inert, prepare_plot, print_table, printable
from .sources import add_sources, describe_log, load_graph, load_log

if TYPE_CHECKING:
    import pandas as pd

LAWS = {"forecast": ForecastLaw, "cooperative": CooperativeLaw}
#: An RMS of fewer readings than this is uncertain by more than a quarter, at 95% confidence.
FEW_READINGS = 30
#: A value this many ranges away from all the others may be a logger's error code.
STRAY = 20
#: The samples at which a step response is shown.
AFTER = (1, 2, 4, 8, 16)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add_sources(parser)
    add = parser.add_argument
    add("--law", choices=LAWS, default="forecast", help="how nodes estimate (default: forecast)")
    add("--outward", action="store_true", help="use only links that lead away from the source")
    add("--memory", type=float, metavar="SAMPLES", help="time constant of forgetting")
    add("--plot", type=Path, metavar="FILE", help="save a plot of the estimates")
    add("--csv", type=Path, metavar="FILE", help="save the estimates")
    # Abbreviations that were unique in an earlier release
    add("--t", "--ti", "--tim", dest="time", help=argparse.SUPPRESS)
    add(
        "--n",
        "--no",
        "--no-",
        dest="dayfirst",
        action="store_false",
        default=None,
        help=argparse.SUPPRESS,
    )
    add("--m", dest="memory", type=float, help=argparse.SUPPRESS)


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
        net = ObserverNetwork(graph, model, _make_law(arguments.law, arguments.memory, model))
        y = log.measurements
        first = np.nan_to_num(y[np.arange(len(y)), np.isfinite(y).argmax(axis=1)])
        response = network_response(
            net, log.time, log.inputs, measurements=y, initial_estimates=first
        )
        table = response.compare()
        if arguments.csv:
            _write_csv(drafts["csv"], log, response)
        if arguments.plot:
            figure = response.plot(state_names=log.state_names).figure
            figure.axes[-1].set_xlabel("time (s)")
            figure.savefig(drafts["plot"], dpi=130)
            plt.close(figure)
    _print_errors(log, response, table)
    nearest = graph.nodes[graph.source_weights.argmax()]
    if isinstance(net.law, ForecastLaw):
        _print_predictor(log, response, nearest)
    else:
        if table["error"].mean() > table["relaying"].mean() and on_loops(graph.adjacency).any():
            print("\nThe graph's loops delay the estimates more than relaying does; try --outward.")
        _print_matrices(log, response, nearest)
    for path in outputs.values():
        print(f"Saved {printable(path)}")


def _make_law(name: str, memory: float | None, model: SourceModel) -> Law:
    """Return the law. Any `memory` that the cooperative law takes serves for both."""
    unknowns = model.nstates + model.ninputs + 1
    if name == "forecast" and memory is not None and unknowns <= memory < LEAST_MEMORY:
        text = f"--memory {memory:g} was raised to {LEAST_MEMORY:g}, the forecast law's least"
        warnings.warn(text, stacklevel=1)
        memory = LEAST_MEMORY
    return LAWS[name](memory)


def _print_errors(log: Log, response: NetworkResponse, table: pd.DataFrame) -> None:
    graph, missing = response.net.graph, np.isnan(log.measurements).sum()
    gaps = f", missing values: {missing}" * bool(missing)
    print(f"{len(log.time)} samples, {log.dt:.6g} s apart{gaps}", *describe_log(log), sep="\n")
    print(f"The source is node {printable(graph.source)} of the graph.")
    print("RMS error over the second half, with each state in units of its standard deviation:\n")
    ratios = ["-" if np.isnan(ratio) else f"{ratio:.2f}" for ratio in table["ratio"]]
    rows = zip(graph.nodes, graph.hops, table["error"], table["relaying"], ratios, strict=True)
    print_table([["node", "hops", "error", "relaying", "ratio"], *rows])
    i = table["worst"].argmax()
    print(
        f"\nThe worst error of the whole run is {table['worst'].iloc[i]:.2f} times its state's "
        f"range, at node {printable(graph.nodes[i])}; relaying's is "
        f"{table['worst relaying'].max():.2f} times."
    )
    late = np.isfinite(log.measurements[:, len(log.time) // 2 :]).sum(axis=1)
    if few := [
        f"{k} of {name}" for name, k in zip(log.state_names, late, strict=True) if k < FEW_READINGS
    ]:
        print(f"The score rests on few readings: the second half has {printable(', '.join(few))}.")
    for name, y in zip(log.state_names, log.measurements, strict=True):
        if codes := " ".join(f"{code:g}" for code in _error_codes(y)):
            print(
                f"{printable(name)} has stray values, which distort the scores; if they are error "
                f"codes, add --missing {codes}"
            )


def _error_codes(y: Array) -> Array:
    """Return up to three rare values that lie `STRAY` times the others' range from those."""
    values, counts = np.unique(y[np.isfinite(y)], return_counts=True)
    for k in range(1, min(4, len(values) - 2)):
        stray = np.argsort(np.abs(values - values[len(values) // 2]))[-k:]
        usual = np.delete(values, stray)
        apart = np.abs(values[stray] - usual.mean()).min() > STRAY * np.ptp(usual)
        if apart and counts[stray].sum() < counts.sum() / 10:
            return values[stray]
    return values[:0]


def _print_predictor(log: Log, response: NetworkResponse, node: Hashable) -> None:
    error, std = np.abs(response.tracking_error), response.std
    if (judged := np.isfinite(error) & np.isfinite(std)).any():
        print(
            f"The 95% intervals held {np.mean((error <= 1.96 * std)[judged]):.0%} of the readings."
        )
    model = response.identified_model(node)
    hidden = model.nstates - model.noutputs
    print(f"\nIdentified model at node {printable(node)}: a predictor with {hidden} hidden states.")
    if not model.ninputs:
        return
    x, responses = np.zeros(model.B.shape), []
    for _ in range(AFTER[-1]):
        x = model.A @ x + model.B
        responses.append(model.C @ x)
    rows = [
        [f"{cause} → {effect}", *(responses[k - 1][c, j] for k in AFTER)]
        for j, cause in enumerate(log.input_names)
        for c, effect in enumerate(log.state_names)
    ]
    print("Its response to a unit step of each input, after so many samples:\n")
    print_table([["", *AFTER], *rows])


def _print_matrices(log: Log, response: NetworkResponse, node: Hashable) -> None:
    i, excitation = response.index(node), response.excitation[-1]
    print(f"\nIdentified model at node {printable(node)}: next state = A x + B u + offset\n")
    model = np.c_[response.parameters[i, :, :, -1], response.offsets[i, :, -1]]
    rows = [[name, *row] for name, row in zip(log.state_names, model, strict=True)]
    print_table([["", *log.state_names, *log.input_names, "offset"], *rows])
    verdict = "too low to believe the matrices" if excitation < 1e-3 else "0 is none, 1 is ideal"
    print(f"\nExcitation at the end: {excitation:.2g} ({verdict})")
    if (share := response.noise_share[-1]) > 0.1:
        print(f"Up to {share:.0%} of the recent variation is noise, which biases the matrices")


def _write_csv(path: Path, log: Log, response: NetworkResponse) -> None:
    names = [inert(f"{name} at node {node}") for node in response.nodes for name in log.state_names]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(["time", *names])
        writer = csv.writer(file, lineterminator="\n")
        for k, t in enumerate(log.time.tolist()):
            writer.writerow([t, *response.estimates[:, :, k].ravel().tolist()])
