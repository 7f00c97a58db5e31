"""Measure `fit_noise` and `smooth`.

    python examples/benchmarks/fitting.py [plants] [measured] [cost] [speed] [memory] [--runs 20]

plants    Simulated, with the coefficients 18% off and every variance 10,000 times too large or too
          small. The error is that of a chain of three nodes on a fresh run, over its second half,
          at the worst node and state, over the same with the true noises.
measured  The runs of `ranging`, from a cold start. It needs CTRL_DAE_DATA.
cost      The CPU time of a fit of those runs, over that of smoothing them.
speed     10,000 simulated samples of 6 states, with 8 unknown noises, in CPU time.
memory    Smooths a million samples of that model.
"""

import argparse
import os
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import control as ct
import networkx as nx
import numpy as np
import plants as library
import ranging
from scipy.linalg import block_diag

import ctrl_dae as dae

SAMPLES = 2000


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def plants(runs: int) -> None:
    row(
        "plant",
        "noises",
        "converged",
        "error: median, worst",
        "within 1.05",
        "covered",
        "undetermined",
    )
    for name, plant in library.PLANTS.items():
        true = np.r_[np.diag(plant.Q), np.diag(plant.R)]
        ratios, tables, converged = [], [], 0
        for seed in range(runs):
            off = 1e4 ** np.random.default_rng(seed).choice([-1, 1], len(true))
            run = plant.run(SAMPLES, seed)
            fit = dae.fit_noise(chain(plant, true * off), run.t, run.u, measurements=run.y)
            fresh = plant.run(SAMPLES, runs + seed)
            ratios.append((errors(fit.net, fresh) / errors(chain(plant, true), fresh)).max())
            tables.append(fit.to_pandas().assign(true=true[true > 0]))
            converged += fit.converged
        covered = np.mean([each["true"].between(each["low"], each["high"]) for each in tables])
        vague = np.mean([each["status"] == "undetermined" for each in tables])
        error = f"{np.median(ratios):.3f}, {max(ratios):.3f}"
        close = f"{np.sum(np.array(ratios) <= 1.05)} of {runs}"
        shares = (f"{share:.1%}" for share in (covered, vague))
        row(name, len(tables[0]), f"{converged} of {runs}", error, close, *shares)


def chain(plant: library.Plant, variances: np.ndarray) -> dae.ObserverNetwork:
    """Three nodes, of which the first reads the whole state."""
    Q, R = np.split(variances, 2)
    model = plant.continuous().sample(plant.dt, process_noise=Q)
    return dae.ObserverNetwork(dae.path_graph(3), model, sensors=dae.Sensor(np.eye(len(R)), R))


def errors(net: dae.ObserverNetwork, run: library.Run) -> np.ndarray:
    response = dae.network_response(net, run.t, run.u, measurements=run.y, truth=run.x)
    return np.sqrt(np.mean(response.tracking_error[..., SAMPLES // 2 :] ** 2, axis=-1))


def anchored(run: ranging.Run, wander: Any = None) -> tuple[dae.ObserverNetwork, dict]:
    """Return a ring of the anchors and the vehicle, and the arguments that replay the run."""
    names = run.plant.output_labels
    sensors = {name: dae.Sensor(name, run.noise, bias=run.bias, wander=wander) for name in names}
    graph = dae.SensorGraph.from_sensors(nx.cycle_graph([*names, "vehicle"]), sensors)
    log = {
        "timepts": run.plant.dt * np.arange(run.readings.shape[1]),
        "inputs": run.inputs,
        "measurements": dict(zip(names, run.readings, strict=True)),
    }
    owner = "vehicle" if len(run.inputs) else None
    return dae.ObserverNetwork(graph, run.model(), sensors=sensors, inputs_at=owner), log


def scores(run: ranging.Run, estimates: np.ndarray, std: np.ndarray) -> str:
    """Give the range over the nodes of the error, and of the share within the 95% intervals."""
    late = np.s_[..., :2, run.truth.shape[1] // 4 :]
    error = [run.error(each) for each in estimates]
    covered = np.mean(abs(estimates[late] - run.truth[late]) < 1.96 * std[late], axis=(1, 2))
    if len(error) == 1:
        return f"{error[0]:.3f} m, {covered[0]:.1%}"
    return f"{min(error):.3f} to {max(error):.3f} m, {covered.min():.1%} to {covered.max():.1%}"


def measured(runs: int) -> None:
    row("run", "noises", "nodes: error, covered", "smoothed: error, covered")
    data = Path(os.environ["CTRL_DAE_DATA"])
    cases = [(ranging.labyrinth, None), (ranging.labyrinth, (0.05, 2.0)), (ranging.plaza, None)]
    for load, wander in cases:
        run = load(data)
        stated, log = anchored(run, wander)
        for label, net in (("stated", stated), ("fitted", dae.fit_noise(stated, **log).net)):
            response = dae.network_response(net, **log)
            best = dae.smooth(net, **log)
            nodes = scores(run, response.estimates, response.std)
            smoothed = scores(run, best.estimates[None], best.std[None])
            row(load.__name__, label + ", with a slow error" * bool(wander), nodes, smoothed)


class Masses:
    """Three damped masses in a row. Noise drives their speeds, and five of six states are read."""

    springs = np.array([[-2, 1, 0], [1, -2, 1], [0, 1, -1]])
    plant = np.block([[np.zeros((3, 3)), np.eye(3)], [springs, -0.3 * np.eye(3)]])
    A = ct.ss(plant, np.zeros((6, 1)), np.eye(6), 0).sample(0.1).A
    C = np.eye(6)[:5]
    true = np.array([0.01, 0.02, 0.005, 0.04, 0.01, 0.09, 0.04, 0.02])

    def __init__(self, samples: int) -> None:
        noise = np.random.default_rng(0).normal(size=(8, samples)) * np.sqrt(self.true)[:, None]
        self.t = np.arange(samples)
        system = ct.ss(self.A, np.eye(6, 3, -3), self.C, 0, dt=1)
        self.y = ct.forced_response(system, self.t, noise[:3]).outputs + noise[3:]

    @staticmethod
    def noises(variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return block_diag(np.zeros((3, 3)), np.diag(variances[:3])), np.diag(variances[3:])

    def net(self, variances: np.ndarray) -> dae.ObserverNetwork:
        Q, R = self.noises(variances)
        model = dae.SourceModel(self.A, dt=1, uncertainty={}, process_noise=Q, initial_std=1)
        return dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(self.C, R))

    def ours(self, guess: np.ndarray) -> float:
        return dae.fit_noise(self.net(guess), self.t, measurements=self.y).loglikelihood

    def statsmodels(self, guess: np.ndarray) -> float:
        """Its default optimiser, over the logarithms, and without standard errors."""
        from statsmodels.tsa.statespace.mlemodel import MLEModel

        class Model(MLEModel):
            def update(self, params: np.ndarray, **options: Any) -> None:
                variances = np.exp(super().update(params, **options))
                self["state_cov"], self["obs_cov"] = np.diag(variances[:3]), np.diag(variances[3:])

        model = Model(self.y.T, k_states=6, k_posdef=3)
        model["transition"], model["design"], model["selection"] = self.A, self.C, np.eye(6, 3, -3)
        model.initialize_known(np.zeros(6), np.eye(6))
        with warnings.catch_warnings(action="ignore"):
            return model.loglike(model.fit(np.log(guess), maxiter=500, disp=0, return_params=True))

    def pykalman(self, guess: np.ndarray) -> None:
        """One step of EM, of the many that a fit takes. It fits full covariances."""
        from pykalman import KalmanFilter

        start = {"initial_state_mean": np.zeros(6), "initial_state_covariance": np.eye(6)}
        fitted = ["transition_covariance", "observation_covariance"]
        model = KalmanFilter(self.A, self.C, *self.noises(guess), **start, em_vars=fitted)
        model.em(self.y.T, n_iter=1)


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = call(*arguments)
    return time.process_time() - start, result


def cost(runs: int) -> None:
    row("run", "slow error", "noises", "converged", "smoothings", "smoothed error: stated, fitted")
    data = Path(os.environ["CTRL_DAE_DATA"])
    for load, stop in (
        (ranging.labyrinth, None),
        (ranging.plaza, None),
        (ranging.uwb_trolley, 500),
    ):
        run = load(data).piece(0, stop)
        for wander in (None, (0.05, 2.0)):
            net, log = anchored(run, wander)
            dae.smooth(net, **log)  # compiles
            once, stated = timed(partial(dae.smooth, net, **log))
            seconds, fit = timed(partial(dae.fit_noise, net, **log))
            error = run.error(stated.estimates), run.error(dae.smooth(fit.net, **log).estimates)
            counts = len(fit.to_pandas()), fit.converged, round(seconds / once)
            row(load.__name__, bool(wander), *counts, "{:.3f}, {:.3f}".format(*error))


def speed(runs: int) -> None:
    row("guesses off by", "ours, s", "statsmodels", "one step of EM", "log L, less statsmodels'")
    case = Masses(10_000)
    case.ours(case.true)  # compiles
    for off in (3.0, 100.0, 1e4):
        guess = case.true * off ** np.array([1, -1, 1, -1, 1, 1, -1, -1])
        ours, best = timed(case.ours, guess)
        theirs, reached = timed(case.statsmodels, guess)
        step = timed(case.pykalman, guess)[0]
        times = (f"{seconds / ours:.1f}×" for seconds in (theirs, step))
        row(f"{off:g}", f"{ours:.2f}", *times, f"{best - reached:.1g}")


def memory(runs: int) -> None:
    row("samples", "peak, MB", "µs a sample")
    for samples in (250_000, 1_000_000):
        case = Masses(samples)
        net = case.net(case.true)
        dae.smooth(net, case.t[:SAMPLES], measurements=case.y[:, :SAMPLES])  # compiles
        tracemalloc.start()
        start = time.process_time()
        dae.smooth(net, case.t, measurements=case.y)
        seconds = time.process_time() - start
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(f"{samples:,}", f"{peak / 1e6:.0f}", f"{seconds / samples * 1e6:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (plants, measured, cost, speed, memory)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--runs", type=int, default=20)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in given.parts or parts:
        parts[name](given.runs)
        print()
