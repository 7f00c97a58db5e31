"""A Monte Carlo campaign: run a network against many random sources that its model admits.

This file checks the arguments, hands out the seeds and gathers the statistics, for m nodes and n
states. `trial` draws and scores each run.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array, count, instance, positive, real_array
from .._draw import draw
from .._progress import progress_bar
from ..description.model import equations_of, linearised, plants_of
from ..description.source import create_source_iosystem
from ..network import ObserverNetwork, setting_of
from ..simulation import NetworkResponse, Request, loop_response, make_experiment, network_response
from ..simulation.failure import ABSURD
from ..simulation.faults import LinkDelays, PacketLoss
from .sensor_fault import SensorFault, check_kinds
from .trial import Sampler, Scores, Trial

#: Runs are handed to an executor in at most this many tasks. It is empirical: more share the load
#: better, but the network is pickled for each.
MAX_TASKS = 200
#: The summary lists this many nodes, the worst ones, so that it fits on a screen.
SHOWN_NODES = 12


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResult:
    """What `monte_carlo` found. Print it for each node's statistics.

    Attributes
    ----------
    seeds : ndarray, shape (runs,)
        Each run's seed.
    errors_by_state : ndarray, shape (runs, m, n)
        The RMS of each node's error in each state, over the second half of each run. It is
        infinite in a run that overflowed, or was too stiff to finish.
    peaks : ndarray, shape (runs, m, n)
        The largest of each node's errors in each state over the whole run, its start included.
    coverage : ndarray, shape (runs, m), or None
        Under a law with error bars, the share of the second half's errors within the 95% intervals.
    diverged : ndarray of bool, shape (runs,)
        The runs with an infinite error, or one over a million times the size of their signals,
        and those in which a closed loop is growing exponentially at its end.
    absurd : ndarray of bool, shape (runs,)
        Those, and the runs in which an estimate was ever so large that `network_response` warns.
    unstable : ndarray of bool, shape (runs,)
        The runs whose source is linear and grows exponentially, if no loop is closed around it.
    state_peaks, input_peaks : ndarray, shape (runs, n) and (runs, p)
        The largest magnitude of each of the plant's states, and of each input or command.
    """

    seeds: NDArray[np.int64]
    errors_by_state: Array
    peaks: Array
    coverage: Array | None
    diverged: NDArray[np.bool_]
    absurd: NDArray[np.bool_]
    unstable: NDArray[np.bool_]
    state_peaks: Array
    input_peaks: Array
    _trial: Trial

    @property
    def net(self) -> ObserverNetwork:
        """The network that was tried."""
        return self._trial.net

    @cached_property
    def errors(self) -> Array:
        """The RMS of each node's distance to the source over the second half, shape (runs, m)."""
        return np.hypot.reduce(self.errors_by_state, axis=-1)

    @property
    def worst_seed(self) -> int:
        """The seed of the run with the largest error at any node."""
        return int(self.seeds[self.errors.max(axis=1).argmax()])

    def quantile(self, q: ArrayLike) -> Array:
        """Return each node's error at the quantile `q` of all runs, diverged ones included."""
        return np.quantile(self.errors, np.asarray(q), axis=0, method="higher")

    def case(self, seed: int | None = None) -> dict[str, Any]:
        """Return the keywords of `network_response` for the run of `seed`, by default the worst.

        A linear ``source`` among them has the attributes ``A`` and ``B``. With a `sensor_fault`,
        ``measurements`` and ``truth`` take its place. With `controllers`, they are keywords of
        `loop_response`.
        """
        return self._trial.arguments(self.worst_seed if seed is None else seed)

    def fault(self, seed: int | None = None) -> SensorFault | None:
        """Return the `sensor_fault` of the run of `seed`, by default the worst, if there is one.

        It has a ``kind``, ``node``, ``channel`` and ``size``, and the samples ``start`` and
        ``stop``.
        """
        return self._trial.fault(self.worst_seed if seed is None else seed)

    def replay(self, seed: int | None = None) -> NetworkResponse:
        """Repeat the run of `seed`, by default the worst. One that overflowed raises again."""
        case = self.case(seed)
        respond: Any = loop_response if "controllers" in case else network_response
        return respond(self.net, timepts=self._trial.time, inputs=self._trial.inputs, **case)

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the statistics; the arguments are those of `monte_carlo_plot`."""
        return draw(self, **kwargs)

    def __repr__(self) -> str:
        table = self.quantile([0.5, 0.95, 1]).T
        labels = self.net.graph.nodes
        shown = np.sort(np.argsort(-table[:, 2], kind="stable")[:SHOWN_NODES])
        lines = [
            f"{len(self.seeds)} runs, {self.diverged.sum()} diverged; worst seed {self.worst_seed}"
        ]
        if self.unstable.any():
            lines.append(self._instability())
        if briefly := (self.absurd & ~self.diverged).sum():
            lines.append(
                f"in {briefly} runs that did not diverge, an estimate was at times over {ABSURD:g} "
                "times as large as any signal; replay one of .seeds[.absurd] for the remedy"
            )
        if self.coverage is not None:
            lines.append(
                f"the 95% intervals held {self.coverage.mean():.1%} of the errors, and "
                f"{self.coverage.mean(axis=0).min():.1%} at the worst node"
            )
        if "controllers" in self._trial.keywords and not self.diverged.all():
            for name, sizes in (("state", self.state_peaks), ("command", self.input_peaks)):
                reach = " ".join(f"{x:.3g}" for x in sizes[~self.diverged].max(axis=0))
                lines.append(
                    f"in the loops that did not diverge, the peak of each {name} is {reach}"
                )
        peaks = " ".join(f"{x:.3g}" for x in self.peaks.max(axis=(0, 1)))
        lines.append(f"the peak error in each state, over whole runs, is {peaks}")
        if self.net.model.nstates > 1 and self.net.model.uncertainty is not None:
            worst = " ".join(f"{x:.3g}" for x in self.errors_by_state.max(axis=(0, 1)))
            lines.append(f"the worst RMS error in each state is {worst}; below, their norm")
        lines.append(f"{'node':>12}{'median':>11}{'95%':>11}{'worst':>11}")
        lines += [f"{labels[i]!s:>12}" + "".join(f"{x:11.3g}" for x in table[i]) for i in shown]
        if hidden := len(labels) - len(shown):
            lines.append(f"and {hidden} nodes whose worst is no larger")
        return "\n".join(lines)

    def _instability(self) -> str:
        """Say how many sources were unstable, and what may be done about it."""
        line = f"{self.unstable.sum()} of the {len(self.seeds)} drawn sources are unstable"
        if self.diverged.any():
            line += f", which includes {(self.unstable & self.diverged).sum()} of the diverged runs"
        if self._trial.sampler is None and plants_of(self.net.model).ball[0]:
            line += (
                "\nif the plant cannot be, say which entries are uncertain, with uncertainty= or an"
                " array as a_bound"
            )
        return line


def monte_carlo(
    net: ObserverNetwork,
    timepts: ArrayLike,
    inputs: ArrayLike | None = None,
    *,
    runs: int = 100,
    controllers: Mapping[Hashable, Any] | None = None,
    references: ArrayLike | Mapping[str, ArrayLike] | None = None,
    sampler: Sampler | None = None,
    disturbance_bound: ArrayLike = 0.0,
    initial_bound: ArrayLike | None = None,
    sensor_fault: str | Iterable[str] | None = None,
    packet_loss: PacketLoss = 0.0,
    link_outages: Iterable[tuple[Hashable, Hashable, float, float]] = (),
    node_outages: Iterable[tuple[Hashable, float, float]] = (),
    link_delays: LinkDelays = 0,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> MonteCarloResult:
    """Simulate a network against random sources within its model's bounds.

    Half of the sources have their coefficients at a corner, or lie on a spectral bound. Those of a
    sampled model with coefficients are continuous plants, sampled exactly. Disturbances range from
    white to nearly constant. Each run also draws all that the model and the sensors declare:
    noises, unknown inputs, biases and slow errors.

    Parameters
    ----------
    net, timepts, inputs, packet_loss, link_outages, node_outages, link_delays, progress
        As for `network_response`.
    runs : int
    controllers, references : optional
        Close a loop in each run, as `loop_response` does. `inputs` is then its feedforward.
    sampler : callable, optional
        Draws the sources instead, as it must if the model's bounds are infinite. It is given a
        `numpy.random.Generator`, and returns ``(A, B)`` in the model's timebase, or any source
        that `network_response` takes.
    disturbance_bound, initial_bound : float or array_like
        Bounds on the disturbance and on the source's distance from the model's `initial_state`: a
        number for the norm, or a vector for the entries. By default the start is Gaussian with the
        model's `initial_std`, and within 1 where none is stated.
    sensor_fault : {"burst", "stuck", "drift", "offset", "noisy"} or list of them, optional
        In each run one channel has such a fault, of 2 to 100 deviations of its noise, from a sample
        in the third quarter. All else in the run is as without it.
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
    model = linearised(net.model)
    a, b = plants_of(model).stated.ball
    if sampler is None and (math.isinf(a) or (model.ninputs and math.isinf(b))):
        raise ValueError(
            "net's model needs a finite a_bound and b_bound to draw sources from; give both (0 if "
            "the matrix is exact), or give uncertainty=, or draw them yourself with sampler="
        )
    if sampler is not None and (not callable(sampler) or isinstance(sampler, ct.InputOutputSystem)):
        raise TypeError("sampler must be a function, such as lambda rng: (A, rng.normal() * B)")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    nominal = create_source_iosystem(model.A, equations_of(model).B, model.dt)
    keywords: dict[str, Any] = {"packet_loss": packet_loss, "link_delays": link_delays}
    keywords |= {"link_outages": tuple(link_outages), "node_outages": tuple(node_outages)}
    if controllers is not None:
        if sensor_fault is not None:
            raise ValueError(
                "sensor_fault spoils a log after the run, so it cannot go with controllers"
            )
        keywords |= {"controllers": controllers, "references": references}
    elif references is not None:
        raise ValueError("references needs controllers, as a dict {node: controller}")
    run = make_experiment(Request(net, timepts, inputs, source=nominal, **keywords))
    # The equations are built here, once, so that every worker has the same.
    setting_of(net).equations  # noqa: B018
    disturbance = _bound("disturbance_bound", disturbance_bound)
    initial = None if initial_bound is None else _bound("initial_bound", initial_bound)
    if isinstance(initial, np.ndarray) and initial.shape != (model.nstates,):
        raise ValueError(f"initial_bound must be a number, or {model.nstates}, one for each state")
    kinds = check_kinds(sensor_fault, net)
    trial = Trial(net, run.time, run.u.T, disturbance, initial, keywords, sampler, kinds)
    seeds = np.random.default_rng(count("seed", seed, 0)).integers(2**32, size=count("runs", runs))
    trial.arguments(seeds[0])  # so that a bad sampler fails here, and not in a worker
    parts = []
    with progress_bar(runs, "run", progress) as report:
        for scores in _execute(trial, np.array_split(seeds, min(runs, MAX_TASKS)), executor):
            parts.append(scores)
            report(sum(len(part.errors) for part in parts))
    scored = Scores(*map(np.concatenate, zip(*parts, strict=True)))._asdict()
    if "std" not in setting_of(net).reports:
        scored["coverage"] = None
    return MonteCarloResult(seeds, scored.pop("errors"), **scored, _trial=trial)


def _bound(name: str, value: Any) -> float | Array:
    """Check a bound on a vector's norm, or on each of its entries."""
    if np.ndim(value) == 0:
        return positive(name, value, zero=True)
    bounds = real_array(name, value)
    if bounds.ndim > 1 or (bounds < 0).any():
        raise ValueError(f"{name} must be a number or a vector, and not negative")
    return bounds


def _execute(
    trial: Trial, tasks: list[NDArray[Any]], executor: Executor | None
) -> Iterator[Scores]:
    """Yield the scores of each task's seeds, in order. If that is interrupted, cancel the rest."""
    if executor is None:
        yield from (trial.scores(seeds.tolist()) for seeds in tasks)
        return
    pending: deque[Future[Scores]] = deque(executor.submit(trial.scores, s.tolist()) for s in tasks)
    try:
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
