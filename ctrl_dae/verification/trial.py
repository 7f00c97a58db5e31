"""One run of a Monte Carlo campaign: draw it from a seed, simulate it, and score it.

The seed decides the source, its initial state, its disturbance, the noises and any faulty sensor,
so any run can be replayed. The worst cases usually lie on the boundary of what the model admits, so
half of the draws are put there. There are m nodes, n states and T samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import control as ct
import numpy as np
from scipy import linalg
from scipy.signal import lfilter

from .._checks import Array
from .._matrices import balance
from ..description.coupling import rounding
from ..description.matching import check_source, match_source
from ..description.model import SourceModel, equations_of, nonlinear_of
from ..description.source import create_source_iosystem
from ..errors import SimulationError
from ..network import ObserverNetwork, setting_of
from ..simulation import Request, make_experiment
from ..simulation.api import make_response
from ..simulation.failure import absurd_limit, peak
from ..simulation.recording import record_experiment
from .sensor_fault import SensorFault, draw_fault

Sampler = Callable[[np.random.Generator], Any]

#: An error this many times the size of the run's signals counts as divergence. It is empirical: a
#: smaller ratio blames stable networks that amplify, and a larger one misses slow divergence.
DIVERGENCE_RATIO = 1e6
#: The half-width of a 95% interval, in standard deviations.
Z95 = 1.96


class Scores(NamedTuple):
    """All that is kept of a run, or with a leading axis, of many."""

    errors: Array  # (m, n), the RMS over the second half of the run
    peaks: Array  # (m, n), the largest magnitude over the whole run
    coverage: Array  # (m,), the share of those errors within the 95% intervals
    diverged: Any  # whether the run failed, or an error dwarfed its signals
    absurd: Any  # whether it diverged, or an estimate was ever large enough for a warning
    unstable: Any  # whether the source itself grows exponentially
    state_peaks: Array  # (n,), the largest magnitude of each state
    input_peaks: Array  # (p,), and of each input


@dataclass(frozen=True)
class Trial:
    """What all runs of a campaign share. It is pickled for the workers."""

    net: ObserverNetwork
    time: Array
    inputs: Array
    disturbance_bound: float | Array
    initial_bound: float | Array | None
    keywords: dict[str, Any]  # of the links, and of a closed loop
    sampler: Sampler | None
    sensor_faults: tuple[str, ...]

    def arguments(self, seed: int) -> dict[str, Any]:
        """Draw the keywords of `network_response`, or of `loop_response`."""
        return self._with_fault(seed, self._healthy(seed))

    def fault(self, seed: int) -> SensorFault | None:
        """Draw the faulty sensor, from a stream that leaves the rest of the run as it is."""
        if not self.sensor_faults:
            return None
        rng = np.random.default_rng([seed, 1])
        return draw_fault(rng, self.net, self.sensor_faults, len(self.time))

    def _healthy(self, seed: int) -> dict[str, Any]:
        """Draw the keywords that simulate a source, with sound sensors."""
        rng = np.random.default_rng(seed)
        model = self.net.model
        source = self._draw_source(rng)
        # A source's further inputs are its disturbances. Without any, one acts on each state.
        further = list(match_source(source, model).further) or model.state_labels
        d = _draw_disturbance(rng, len(further), len(self.time), self.disturbance_bound)
        return {
            "source": source,
            "disturbance": dict(zip(further, d, strict=True)) if model.unknown_inputs else d,
            "initial_source": _draw_start(rng, model, self.initial_bound),
            **self.keywords,
            "seed": int(rng.integers(2**63)),
        }

    def _with_fault(self, seed: int, case: dict[str, Any]) -> dict[str, Any]:
        """Return the keywords that replay the readings of `case` with its fault, if it has one."""
        fault = self.fault(seed)
        if fault is None:
            return case
        net = self.net
        run = make_experiment(Request(net, self.time, self.inputs, **case))
        if run.truth is None or len(run.truth) < len(self.time):  # the source itself overflows
            return case
        y = {node: run.y.T[run.sensing.span(net.graph.index(node))] for node in net.sensors or ()}
        truth = dict(zip(net.model.state_labels, run.truth.T, strict=True))
        if run.unknown_inputs is not None:
            truth |= zip(net.model.unknown_inputs, run.unknown_inputs.T, strict=True)
        return {
            "measurements": fault.spoil(y, np.random.default_rng([seed, 2])),
            "truth": truth,
            **self.keywords,
            "seed": case["seed"],
        }

    def _draw_source(self, rng: np.random.Generator) -> ct.NonlinearIOSystem:
        """Draw a source from the model's set, or from the user's sampler, and check it."""
        model = self.net.model
        drawn = _draw_plant(rng, model) if self.sampler is None else self.sampler(rng)
        if isinstance(drawn, tuple) and len(drawn) == 2:
            drawn = create_source_iosystem(drawn[0], drawn[1], model.dt)
        elif not isinstance(drawn, ct.NonlinearIOSystem):
            raise TypeError(
                f"sampler returned a {type(drawn).__name__}; return the tuple (A, B), with B None "
                "if there are no inputs, or a python-control system whose output is its state"
            )
        try:
            (match_source if nonlinear_of(model) else check_source)(drawn, model)
        except ValueError as error:
            raise ValueError(f"sampler's {error}") from None
        return drawn

    def scores(self, seeds: list[int]) -> Scores:
        """Score the run of each seed."""
        return Scores(*map(np.array, zip(*map(self._score, seeds), strict=True)))

    def _score(self, seed: int) -> Scores:
        """Simulate the run of one seed, and keep only its statistics."""
        case = self._healthy(seed)
        net = self.net
        model = self.net.model
        rate = _growth_rate(case["source"].A, model.dt) if hasattr(case["source"], "A") else 0.0
        rate *= "controllers" not in case  # a closed loop must not grow with its plant
        request = Request(net, self.time, self.inputs, **self._with_fault(seed, case))
        run = make_experiment(request)
        options = request.integrator_options()
        m = len(net.graph.nodes)
        try:  # with no warnings, since the campaign counts what they would say
            response = make_response(
                run, *record_experiment(run, run.fields(False), options, False)
            )
        except SimulationError:
            endless = np.full((m, model.nstates), math.inf)
            return Scores(
                endless,
                endless,
                np.zeros(m),
                True,
                True,
                rate > 0,
                endless[0],
                np.full(model.ninputs, math.inf),
            )
        late = np.s_[..., len(self.time) // 2 :]
        x = response.source_state
        error = abs(response.tracking_error[late])
        covered = np.zeros(m)
        if "std" in setting_of(net).reports:
            covered = np.mean(error <= Z95 * response.std[late], axis=(1, 2))
        errors = np.hypot.reduce(error, axis=-1) / math.sqrt(error.shape[-1])
        # The source's size counts without its exponential growth, which is divergence too.
        duration = len(self.time) - 1 if model.dt else self.time[-1] - self.time[0]
        d = case["disturbance"]
        d = np.array(list(d.values())) if model.unknown_inputs else d
        sizes = (x * math.exp(-rate * duration), case["initial_source"], d)
        noise = math.sqrt(max(sensor.noise.max() for sensor in run.sensing.kinds))
        size = max(peak(*sizes, setting_of(net).nominal[:, model.nstates :] @ run.u.T), noise)
        diverged = np.hypot.reduce(errors, axis=1).max() > DIVERGENCE_RATIO * size > 0
        absurd = peak(response.estimates) > absurd_limit(net, run.u, x, run.y)
        peaks = abs(response.tracking_error).max(axis=-1)
        reach = (abs(signals).max(axis=1) for signals in (x, response.inputs))
        return Scores(errors, peaks, covered, diverged, absurd or diverged, rate > 0, *reach)


def _draw_plant(rng: np.random.Generator, model: SourceModel) -> Any:
    """Draw (A, B), or a nonlinear system, with the coefficients at a corner half of the time."""
    coefficients = np.zeros(len(model.uncertainty or ()))
    if len(coefficients):
        coefficients = rng.uniform(-1, 1, len(coefficients))
        if rng.random() < 0.5:
            coefficients = np.sign(coefficients)
    if nonlinear := nonlinear_of(model):
        return nonlinear.system(coefficients)
    plants = equations_of(model).plants
    a_bound, b_bound = plants.stated.ball
    dA = _draw_in_ball(rng, model.A.shape, a_bound)
    dB = _draw_in_ball(rng, equations_of(model).B.shape, b_bound)
    plant = plants.matrices(coefficients, np.hstack([dA, dB]))
    return plant[:, : model.nstates], plant[:, model.nstates :]


def _draw_in_ball(rng: np.random.Generator, shape: tuple[int, ...], radius: float) -> Array:
    """Draw a matrix whose spectral norm is `radius` half of the time, and else uniform below."""
    direction = rng.normal(size=shape)
    size = min(1.0, 2 * rng.random())
    if not direction.size:
        return direction
    return direction * (radius * size / np.linalg.norm(direction, 2))


def _draw_start(rng: np.random.Generator, model: SourceModel, bound: float | Array | None) -> Array:
    """Draw the first state about `initial_state`: within `bound`, or else by `initial_std`."""
    offset = _draw_state(rng, model.nstates, 1.0 if bound is None else bound)
    if bound is None and model.initial_std is not None:
        stated = np.isfinite(model.initial_std)
        offset[stated] = rng.normal(0, model.initial_std[stated])
    return offset if model.initial_state is None else model.initial_state + offset


def _draw_state(rng: np.random.Generator, n: int, bound: float | Array) -> Array:
    """Draw a vector within a bound on its norm, or on each entry."""
    if isinstance(bound, float):
        return _draw_in_ball(rng, (n, 1), bound)[:, 0]
    return bound * np.clip(rng.uniform(-2, 2, n), -1, 1)  # each is at its bound half of the time


def _draw_disturbance(
    rng: np.random.Generator, channels: int, T: int, bound: float | Array
) -> Array:
    """Draw a signal, from white to nearly constant, that just reaches its bound."""
    time_constant = T ** rng.random()  # of a first-order filter: log-uniform from 1 to T samples
    d = lfilter([1], [1, 1 / time_constant - 1], rng.normal(size=(channels, T)))
    if isinstance(bound, float):
        return d * bound / np.linalg.norm(d, axis=0).max()
    if len(bound) != channels:
        raise ValueError(
            f"disturbance_bound has {len(bound)} entries, but the source has {channels} "
            "disturbances; give one for each, or one number"
        )
    return d / abs(d).max(axis=1, keepdims=True) * bound[:, None]


def _growth_rate(A: Array, dt: float) -> float:
    """The fastest exponential growth, a sample or a unit of time; 0 if rounding could explain it.

    An integrator's eigenvalue is computed a little to either side of the boundary.
    """
    A = balance(A)[0]
    values, left, right = linalg.eig(A, left=True)
    # Each eigenvalue's condition number. The cap keeps that of a defective eigenvalue finite.
    condition = 1 / np.maximum(abs(np.sum(left.conj() * right, axis=0)), 1e-10)
    roundoff = rounding(len(A)) * abs(A).max() * condition
    rates = np.log(np.maximum(abs(values), 1)) if dt else values.real
    return float(np.max(rates, where=rates > roundoff, initial=0.0))
