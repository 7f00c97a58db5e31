"""Run a network against many random admissible sources."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.signal import lfilter

from .._checks import Array, count, instance, positive
from .._draw import draw
from .._progress import progress_bar
from ..errors import SimulationError
from ..network import ObserverNetwork
from ..simulation import NetworkResponse, network_response
from ..simulation.faults import PacketLoss
from ..simulation.request import make_run
from ..source import create_source_iosystem

#: Runs are handed to an executor in at most this many tasks.
TASKS = 200


@dataclass(frozen=True)
class Trial:
    """The recipe that turns a seed into a run."""

    net: ObserverNetwork
    time: Array
    inputs: Array
    disturbance_bound: float
    initial_bound: float
    packet_loss: PacketLoss

    def arguments(self, seed: int) -> dict[str, Any]:
        """Draw the keywords of `network_response`."""
        rng, model = np.random.default_rng(seed), self.net.model
        A = model.A + _in_ball(rng, model.A.shape, model.a_bound)
        B = model.B + _in_ball(rng, model.B.shape, model.b_bound)
        memory = len(self.time) ** rng.random()  # from white to nearly constant
        d = lfilter([1], [1, 1 / memory - 1], rng.normal(size=(model.nstates, len(self.time))))
        return {
            "source": create_source_iosystem(A, B, model.dt),
            "disturbance": d * self.disturbance_bound / np.linalg.norm(d, axis=0).max(),
            "initial_source": _in_ball(rng, (model.nstates, 1), self.initial_bound)[:, 0],
            "packet_loss": self.packet_loss,
            "seed": int(rng.integers(2**63)),
        }

    def run(self, seed: int, **keywords: Any) -> NetworkResponse:
        """Simulate the run of `seed`."""
        return network_response(
            self.net, self.time, self.inputs, **self.arguments(seed), **keywords
        )

    def errors(self, seeds: list[int]) -> Array:
        """Return each node's late error in each run, and keep nothing else of them."""
        errors = np.full((len(seeds), len(self.net.graph.nodes)), math.inf)
        late = {"record_times": self.time[len(self.time) // 2 :], "record_parameters": False}
        for row, seed in zip(errors, seeds, strict=True):
            try:
                error = self.run(seed, progress=False, **late).tracking_error
            except SimulationError:
                continue
            row[:] = np.sqrt(np.mean(np.sum(error**2, axis=1), axis=-1))
        return errors


def _in_ball(rng: np.random.Generator, shape: tuple[int, ...], radius: float) -> Array:
    """Draw a matrix whose spectral norm is `radius` half of the time, and else uniform below."""
    direction, size = rng.normal(size=shape), min(1.0, 2 * rng.random())
    return (
        direction * (radius * size / np.linalg.norm(direction, 2)) if direction.size else direction
    )


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResult:
    """What `monte_carlo` found. Print it for each node's statistics.

    Attributes
    ----------
    seeds : ndarray, shape (runs,)
        Each run's seed.
    errors : ndarray, shape (runs, m)
        The RMS of each node's distance to the source over the second half of each run. It is
        infinite in a run that diverged, or was too stiff to finish.
    """

    seeds: NDArray[np.int64]
    errors: Array
    _trial: Trial

    @property
    def net(self) -> ObserverNetwork:
        """The network that was tried."""
        return self._trial.net

    @property
    def diverged(self) -> NDArray[np.bool_]:
        """Which runs diverged, shape (runs,)."""
        return np.isinf(self.errors.max(axis=1))

    @property
    def worst_seed(self) -> int:
        """The seed of the run with the largest error at any node."""
        return int(self.seeds[self.errors.max(axis=1).argmax()])

    def quantile(self, q: ArrayLike) -> Array:
        """Return each node's error at the quantile `q` of all runs, diverged ones included."""
        return np.quantile(self.errors, np.asarray(q), axis=0, method="higher")

    def case(self, seed: int | None = None) -> dict[str, Any]:
        """Return the keywords of `network_response` for the run of `seed`, by default the worst.

        The ``source`` among them has the attributes ``A`` and ``B``.
        """
        return self._trial.arguments(self.worst_seed if seed is None else seed)

    def replay(self, seed: int | None = None) -> NetworkResponse:
        """Repeat the run of `seed`, by default the worst. One that diverged raises as it did."""
        return self._trial.run(self.worst_seed if seed is None else seed)

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the statistics; the arguments are those of `monte_carlo_plot`."""
        return draw(self, **kwargs)

    def __repr__(self) -> str:
        table, labels = self.quantile([0.5, 0.95, 1]).T, self.net.graph.nodes
        shown = np.sort(np.argsort(-table[:, 2], kind="stable")[:12])
        lines = [
            f"{len(self.seeds)} runs, {self.diverged.sum()} diverged; worst seed {self.worst_seed}"
        ]
        lines.append(f"{'node':>12}{'median':>11}{'95%':>11}{'worst':>11}")
        lines += [f"{labels[i]!s:>12}" + "".join(f"{x:11.3g}" for x in table[i]) for i in shown]
        hidden = len(labels) - len(shown)
        return "\n".join(lines + [f"and {hidden} nodes whose worst is no larger"] * bool(hidden))


def monte_carlo(
    net: ObserverNetwork,
    timepts: ArrayLike,
    inputs: ArrayLike | None = None,
    *,
    runs: int = 100,
    disturbance_bound: float = 0.0,
    initial_bound: float = 1.0,
    packet_loss: PacketLoss = 0.0,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> MonteCarloResult:
    """Simulate a network against random sources within its model's bounds.

    Half of the perturbations lie on the bounds. Disturbances range from white to nearly constant.

    Parameters
    ----------
    net, timepts, inputs, packet_loss, progress
        As for `network_response`. The model's bounds must be finite.
    runs : int
    disturbance_bound, initial_bound : float
        Bounds on the norms of the disturbance and of the source's initial state.
    seed : int
        Determines every run. The results do not depend on the executor.
    executor : concurrent.futures.Executor, optional
        Where to run, such as a process pool or a Dask client. By default in this process.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> net = dae.ObserverNetwork(dae.path_graph(3), dae.SourceModel(0.8, 1, 0.1, 0.1, dt=1))
    >>> result = dae.monte_carlo(net, range(100), 1.0, runs=20, disturbance_bound=0.01)
    >>> result.errors.shape, bool(result.diverged.any())
    ((20, 3), False)
    """
    instance("net", net, ObserverNetwork)
    model = net.model
    if math.isinf(model.a_bound) or (model.ninputs and math.isinf(model.b_bound)):
        raise ValueError("net's model needs a finite a_bound and b_bound to draw sources from")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    nominal = create_source_iosystem(model.A, model.B, model.dt)
    run = make_run(net, timepts, inputs, source=nominal, packet_loss=packet_loss)
    net._equations  # noqa: B018  (worked out here, once, so that every worker has the same)
    bounds = {"disturbance_bound": disturbance_bound, "initial_bound": initial_bound}
    bounds = {name: positive(name, value, zero=True) for name, value in bounds.items()}
    trial = Trial(net, run.time, run.u.T, packet_loss=packet_loss, **bounds)
    seeds = np.random.default_rng(count("seed", seed, 0)).integers(2**32, size=count("runs", runs))
    parts = []
    with progress_bar(runs, "run", progress) as report:
        for errors in _execute(trial, np.array_split(seeds, min(runs, TASKS)), executor):
            parts.append(errors)
            report(sum(map(len, parts)))
    return MonteCarloResult(seeds, np.vstack(parts), trial)


def _execute(trial: Trial, tasks: list[NDArray[Any]], executor: Executor | None) -> Iterator[Array]:
    if executor is None:
        yield from (trial.errors(seeds.tolist()) for seeds in tasks)
        return
    pending: deque[Future[Array]] = deque(executor.submit(trial.errors, s.tolist()) for s in tasks)
    try:
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
