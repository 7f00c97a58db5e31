"""Measure how the cooperative law's time and memory grow, and what starting up costs.

    python examples/benchmarks/scale.py [growth] [start_up] [--plot scaling.png]

Every case runs in a process of its own, so that its peak memory is its own.
"""

import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from report import as_long_runs, run_parts

import ctrl_dae as dae
from ctrl_dae.scenarios import GRAPHS

FIRST_RUN = """
import ctrl_dae as dae, numpy as np
model = dae.SourceModel(0.5, a_bound=0.1, dt={dt}, process_noise=1)
net = dae.ObserverNetwork(dae.path_graph(4), model, dae.{law}Law())
dae.network_response(net, range({samples}), measurements=np.sin(range({samples})))
"""
FIRST_STEP = """
import ctrl_dae as dae
net = dae.ObserverNetwork(dae.path_graph(4), dae.SourceModel.unknown(2, 1))
dae.SensorNode(net, 1).step({}, [0], [1, 2])
"""
NEW_SIZE = """
import ctrl_dae as dae, networkx as nx, numpy as np
model = dae.SourceModel(0.5, dt=1, uncertainty={{}}, process_noise=1)
sensors = dict.fromkeys(range({sensors}), dae.Sensor(1, 1))
net = dae.ObserverNetwork(dae.SensorGraph.from_sensors(nx.cycle_graph(100), sensors), model)
dae.network_response(net, range(100), measurements=np.sin(range(100)))
"""
ROOT = Path(__file__).resolve().parents[2]
LOG = str(ROOT / "examples" / "simulated_log.csv")
COLUMNS = ["--states", "angle", "rate", "--inputs", "torque"]


@as_long_runs()
def run(
    graph: str, m: int, n: int = 2, p: int = 1, steps: int = 300, dt: int = 1
) -> tuple[float, float]:
    """Return the best of three times to build and simulate, and the peak memory in GB."""
    rng, times = np.random.default_rng(0), []
    A = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0] - (1 - dt) * np.eye(n)
    source, k = dae.create_source_iosystem(A, rng.normal(size=(n, p)), dt), np.arange(steps + 1)
    u, t = np.sin(rng.random((p, 1)) * k), k * (dt or 0.02)
    for nodes in (min(m, 100), m, m, m):  # the first run compiles
        start = time.perf_counter()
        net = dae.ObserverNetwork(
            GRAPHS[graph](nodes), dae.SourceModel(0.98 * A, source.B, 0.1, 0.1, dt)
        )
        dae.network_response(net, t, u, source=source, record_times=t[::30], progress=False)
        times.append(time.perf_counter() - start)
    return min(times[1:]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(*case: object) -> tuple[float, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(run, *case).result()


def seconds(arguments: list[str], cache: str) -> float:
    """Time a whole Python process."""
    start, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.check_output([sys.executable, *arguments], env=environment, cwd=cache)
    return time.perf_counter() - start


def growth(plot: str) -> None:
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    sizes = [10**k for k in range(2, 7)]
    print("| graph | time | nodes | seconds | ratio to a tenth of the nodes | peak GB |")
    for graph, dt in (*((graph, 1) for graph in GRAPHS), ("cyclic", 0)):
        timebase, times = "discrete" if dt else "continuous", []
        for m in sizes if dt else sizes[:-1]:
            duration, memory = measure(graph, m, 2, 1, 300, dt)
            ratio = f"{duration / times[-1]:.1f}" if times else ""
            print(
                f"| {graph} | {timebase} | {m:,} | {duration:.3g} | {ratio} | {memory:.2f} |",
                flush=True,
            )
            times.append(duration)
        ax.loglog(sizes[: len(times)], times, "o-", label=f"{graph}, {timebase}")
    ax.loglog(sizes, np.array(sizes) * 1e-6, "k:", label="linear growth")
    ax.set(xlabel="nodes", ylabel="seconds to build and run 300 samples")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(plot, dpi=100)

    print(
        "n = 12, p = 3, 10,000 nodes: {:.2f} s, {:.2f} GB".format(*measure("cyclic", 10_000, 12, 3))
    )
    print("a million steps, 4 nodes: {:.2f} s, {:.2f} GB".format(*measure("path", 4, 2, 1, 10**6)))


def code_of(page: str) -> list[str]:
    """Return the arguments with which Python runs the code in a page of the manual."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return ["-c", "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))]


def start_up(plot: str) -> None:
    jobs = {
        "importing ctrl_dae": ["-c", "import ctrl_dae"],
        "a SensorNode's first step": ["-c", FIRST_STEP],
        "the README's replay": ["-m", "ctrl_dae", "replay", LOG, *COLUMNS, "--plot", "replay.png"],
        "the README's code": code_of("README.md"),
        "the tutorial": code_of("docs/tutorial.md"),
        "ctrl-dae paper": ["-m", "ctrl_dae", "paper"],
    }
    for law, dt in (("Kalman", 1), ("Forecast", 1), ("Cooperative", 1), ("Cooperative", 0)):
        code = FIRST_RUN.format(law=law, dt=dt, samples=20_000 if dt else 10)
        jobs[f"a run that compiles {law}Law, dt={dt}"] = ["-c", code]
    print("| whole process | empty cache, s | over importing control | again, s |")
    for name, job in jobs.items():
        with tempfile.TemporaryDirectory() as cache:
            commands = (["-c", "import control"], job, job)
            control, first, later = (seconds(command, cache) for command in commands)
        print(f"| {name} | {first:.1f} | {first / control:.1f} | {later:.1f} |", flush=True)
    with tempfile.TemporaryDirectory() as cache:
        times = [seconds(["-c", NEW_SIZE.format(sensors=count)], cache) for count in (2, 3, 3)]
    print(f"| a third sensor among 100 nodes, after two | {times[1]:.1f} | | {times[2]:.1f} |")


if __name__ == "__main__":
    run_parts(__doc__, [growth, start_up], "plot", "scaling.png")
