"""Reproduce the paper's numerical section, beside the cooperative law."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from .._files import replacing
from ..scenarios import GRAPHS, Scenario, late_error, paper_scenario
from .output import prepare_plot, print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument(
        "--plot", type=Path, default="paper.png", metavar="FILE", help="default: %(default)s"
    )


def run(arguments: argparse.Namespace) -> None:
    """Print the table of late errors, and save the paper's eight panels."""
    prepare_plot(arguments.plot)
    with replacing(arguments.plot) as draft:
        figure = plt.figure(figsize=(15, 8), layout="constrained")
        axes = figure.subplot_mosaic("abcd;ABCd;efgh;EFGh")
        table = [
            ["", "", "paper's", "paper's", "paper's", "cooperative", "cooperative"],
            ["time", "graph", "x - z", "x - x0", "x - x0, d=0", "x - x0", "x - x0, d=0"],
        ]
        for discrete, letters in ((False, "abcd"), (True, "efgh")):
            table += _timebase(paper_scenario(discrete), axes, letters)
        figure.legend(*axes["a"].get_legend_handles_labels(), loc="outside upper center", ncols=5)
        figure.savefig(draft, dpi=110)
        plt.close(figure)
    print("\nRMS error over the second half, of the worst of four nodes, under the paper's law")
    print("(given the true matrix) and the cooperative law. x - z is the paper's local error,")
    print("x - x0 the distance to the source, and d=0 means without disturbance.\n")
    print_table(table)
    print(f"\nSaved {arguments.plot}")


def _timebase(scenario: Scenario, axes: dict[Any, Any], letters: str) -> list[list[Any]]:
    """Draw one row of the paper's figure, and return its rows of the table."""
    model, rows, summary = scenario.model, [], axes[letters[-1]]
    timebase = "discrete" if model.dt else "continuous"
    dA, dB = (scenario.A0 - model.A).round(4).tolist(), (scenario.B0 - model.B).round(4).tolist()
    print(f"Simulated {timebase} source: nominal plus dA = {dA}, dB = {dB}")
    for letter, (name, graph) in zip(letters, GRAPHS.items(), strict=False):
        paper, cooperative = (
            scenario.network(graph(4), law) for law in (scenario.paper_law(), None)
        )
        response = scenario.run(paper)
        response.plot(ax=[axes[letter], axes[letter.upper()]]).legend.remove()
        axes[letter].set_title(f"({letter}) {name}, {timebase}")
        axes[letter].tick_params(labelbottom=False)
        summary.plot(
            response.time, np.linalg.norm(response.local_error, axis=(0, 1)), label=name, lw=1
        )
        others = [scenario.run(paper, disturbance=None), scenario.run(cooperative)]
        others.append(scenario.run(cooperative, disturbance=None))
        errors = [response.local_error, *(each.tracking_error for each in (response, *others))]
        rows.append([timebase, name, *map(late_error, errors)])
    summary.set(
        title=f"({letters[-1]}) norm of the stacked local error", xlabel="time", yscale="log"
    )
    summary.grid(alpha=0.3)
    summary.legend()
    return rows
