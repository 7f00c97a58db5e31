"""Time every law on the grid of the paper's Table 1, beside NumPy and stock python-control.

    python examples/benchmarks/speed.py [numpy] [control] [--nodes 300] [--graphs cyclic]

All times are of whole calls, after compilation, and the best of several.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import control as ct
import numpy as np
import numpy_laws
from report import as_long_runs
from scipy.linalg import solve_continuous_lyapunov

import ctrl_dae as dae
from ctrl_dae.scenarios import GRAPHS, Scenario, paper_scenario

TOLERANCES = {"rtol": 1e-6, "atol": 1e-8}


@as_long_runs()
def best_time(call: Callable[[], Any], budget: float = 1.0) -> float:
    """Repeat `call` for about `budget` seconds, and return its shortest time."""
    call()  # this may compile
    times: list[float] = []
    while sum(times) < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def cases(
    graphs: list[str], sizes: list[int]
) -> Iterator[tuple[str, Scenario, dae.ObserverNetwork]]:
    for discrete in (True, False):
        for cooperative, name, m in product((False, True), graphs, sizes):
            s = paper_scenario(discrete)
            if name == "path" and not discrete:  # the usual source amplifies errors at every hop
                s = replace(s, A0=s.model.A - s.model.a_bound * np.eye(2))
            net = s.network(GRAPHS[name](m), None if cooperative else s.paper_law())
            timebase = "discrete" if discrete else "continuous"
            yield f"{timebase} | {type(net.law).__name__} | {name} | {m}", s, net


def against_numpy(label: str, scenario: Scenario, net: dae.ObserverNetwork) -> None:
    """In continuous time, SciPy gets the loosest tolerance that comes within 2× of our error."""
    ours = partial(
        dae.network_response, net, scenario.time, scenario.inputs, **scenario.arguments(net)
    )
    try:
        estimates = ours().estimates
    except (ValueError, dae.SimulationError) as error:
        print(f"| {label} | refused: {error} |")
        return
    setup, paper = numpy_laws.Setup(scenario, net), not isinstance(net.law, dae.CooperativeLaw)
    if net.model.dt:
        theirs = partial(numpy_laws.gradient if paper else numpy_laws.cooperative_discrete, setup)
        errors = f"equal to {np.abs(theirs() - estimates).max():.0e}"
    else:
        baseline = partial(numpy_laws.cooperative_continuous, setup)
        if paper:
            C = dae.coupling_operator(net, scenario.A0)
            P = solve_continuous_lyapunov(C.T, -np.eye(len(C)))
            LtP = np.kron(net.graph.laplacian.toarray().T, np.eye(2)) @ P
            baseline = partial(numpy_laws.lyapunov, setup, LtP)
        error = np.abs(estimates - ours(rtol=1e-10, atol=1e-12).estimates).max()
        exact = baseline(1e-9)
        for rtol in (1e-4, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7):
            theirs = partial(baseline, rtol)
            if (their_error := np.abs(theirs() - exact).max()) <= 2 * error:
                break
        errors = f"{error:.0e}, {their_error:.0e}; equal to {np.abs(exact - estimates).max():.0e}"
    fast, slow = best_time(ours), best_time(theirs)
    print(
        f"| {label} | {fast * 1e3:.1f} | {slow * 1e3:.0f} | {slow / fast:.1f} | {errors} |",
        flush=True,
    )


def against_stock(label: str, scenario: Scenario, net: dae.ObserverNetwork, share: float) -> None:
    """Both sides simulate the first `share` of the horizon, since stock evaluation is slow."""
    count = round(len(scenario.time) * share)
    part = replace(scenario, time=scenario.time[:count])
    drive = np.vstack([scenario.inputs, scenario.disturbance])[:, :count]
    start = scenario.arguments(net)
    ours = dae.create_network_iosystem(net, start["source"], name="network")
    x0 = ours.initial_state(*(start[f"initial_{x}"] for x in ("source", "estimates", "parameters")))
    labels = {"inputs": ours.input_labels, "outputs": ours.output_labels, "name": "network"}
    stock = ct.InterconnectedSystem(ours.syslist, params={}, **labels)
    stock.connect_map, stock.input_map, stock.output_map = (
        ours.connect_map,
        ours.input_map,
        ours.output_map,
    )

    def nested(network: ct.InterconnectedSystem) -> ct.InterconnectedSystem:
        """Feed the last node's estimate back to the input."""
        signals = {"inputs": ["r", network.output_labels[-1]], "outputs": "u[0]"}
        controller = ct.ss([], [], [], [[1, -0.1]], net.model.dt, name="controller", **signals)
        return ct.interconnect(
            [network, controller], inplist=["r", "d"], outlist="y", check_unused=False
        )

    cells = []
    for pair in ((ours, stock), (nested(ours), nested(stock))):
        options = {"solve_ivp_kwargs": TOLERANCES}
        runs = [partial(ct.input_output_response, s, part.time, drive, x0, **options) for s in pair]
        for system in pair:  # compile
            system.dynamics(0, x0, drive[:, 0])
        fast, slow = map(best_time, runs)
        cells.append(f"{fast:.3f} | {slow:.1f} | {slow / fast:.0f}")
    print(f"| {label} | {share:.0%} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["numpy", "control"])
    parser.add_argument("--nodes", nargs="+", type=int, default=[100, 150, 200, 300])
    parser.add_argument("--graphs", nargs="+", default=list(GRAPHS))
    arguments = parser.parse_args()
    if "numpy" in arguments.tables:
        print("| time | law | graph | nodes | ours, ms | NumPy, ms | ratio | errors |")
        for case in cases(arguments.graphs, arguments.nodes):
            against_numpy(*case)
    if "control" in arguments.tables:
        print(
            "| time | law | graph | nodes | horizon | ours, s | stock, s | ratio "
            "| nested: ours | stock | ratio |"
        )
        for label, scenario, net in cases(arguments.graphs, arguments.nodes):
            try:
                against_stock(label, scenario, net, 0.2 if net.model.dt else 0.02)
            except ValueError as error:
                print(f"| {label} | refused: {error} |")


if __name__ == "__main__":
    main()
