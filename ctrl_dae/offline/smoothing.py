"""`smooth`, and its result."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array
from .._draw import draw
from .._progress import progress_bar
from ..network import ObserverNetwork, setting_of
from ..simulation.response import ERROR_BARS
from .central import FILTER_FAILED, CentralFilter, SampleCount, central_filter
from .log import Verdicts, check_log, warn_rejected

if TYPE_CHECKING:
    import pandas as pd

#: A nonlinear filter that starts far away may settle wrongly, and recover by a jump that never
#: happened. So a run with jumps is tried again from its smoothed start, at most so many times, and
#: the one with the fewest is kept. Empirical: each try costs as much as the first.
RESTARTS = 3


@dataclass(frozen=True, repr=False, eq=False)
class SmoothedRun(Mapping[str, Array]):
    """The best estimates in hindsight, as returned by `smooth`. Time is the last axis.

    It also maps the name of each state, output and unknown input to its estimate, as in
    ``best["speed"]``. So it can be the `truth` of `network_response`.

    Attributes
    ----------
    net : ObserverNetwork
    time : ndarray, shape (T,)
    estimates : ndarray, shape (n, T)
        The plant's states. ``std`` has the standard deviations of their errors.
    outputs : ndarray, shape (r, T)
        With ``output_std``.
    unknown_inputs : ndarray, shape (q, T)
        With ``unknown_input_std``.
    coefficients : ndarray, shape (K, T)
        From -1 to 1, in the order of `coefficient_names`, with ``coefficient_std``.
    measurements : dict
        By node, its readings, with a row for each channel.
    rejected : dict
        By node, whether each reading was left out.
    jumps : ndarray
        The times at which the state jumped, or the plant changed.
    """

    net: ObserverNetwork
    time: Array
    estimates: Array
    std: Array
    outputs: Array
    output_std: Array
    unknown_inputs: Array
    unknown_input_std: Array
    coefficients: Array
    coefficient_std: Array
    measurements: dict[Hashable, Array]
    rejected: dict[Hashable, NDArray[np.bool_]]
    jumps: Array

    __eq__ = object.__eq__  # a mapping's own would compare arrays
    __hash__ = object.__hash__

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The names of the model's coefficients, and then of the sensors' biases."""
        return self.net.law.coefficient_names(setting_of(self.net))

    def to_pandas(self) -> pd.DataFrame:
        """Return a table with ``time``, each signal by its name, and its ``std[name]``."""
        import pandas as pd

        columns = {"time": self.time}
        for name, (kind, k) in self._places().items():
            columns[f"x[{name}]" if name == "time" else name] = self[name]
            columns[f"std[{name}]"] = getattr(self, ERROR_BARS[kind])[k]
        return pd.DataFrame(columns)

    def plot(self, kind: str = "estimates", **options: Any) -> ct.ControlPlot:
        """Draw the ``"estimates"``, ``"outputs"`` or ``"unknown_inputs"``, with their readings.

        The options `states`, `state_names` and `ax` are those of `network_response_plot`.
        """
        return draw(self, kind, **options)

    def __getitem__(self, name: str) -> Array:
        kind, k = self._places()[name]
        return getattr(self, kind)[k]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places())

    def __len__(self) -> int:
        return len(self._places())

    def __repr__(self) -> str:
        span = f"{len(self.time)} times from {self.time[0]:g} to {self.time[-1]:g}"
        return f"<SmoothedRun: {len(self.estimates)} states at {span}>"

    def _places(self) -> dict[str, tuple[str, int]]:
        """Find each name's kind and row. Of signals with one name, the first has it."""
        places: dict[str, tuple[str, int]] = {}
        for kind, labels in signal_labels(self.net).items():
            for k, name in enumerate(labels):
                places.setdefault(name, (kind, k))
        return places


def signal_labels(net: ObserverNetwork) -> dict[str, list[str]]:
    """Return the names of each kind of signal."""
    return {
        "estimates": net.model.state_labels,
        "outputs": net.model.output_labels,
        "unknown_inputs": list(net.model.unknown_inputs),
    }


def smooth(
    net: ObserverNetwork,
    timepts: ArrayLike,
    inputs: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    measurements: ArrayLike | Mapping[Hashable, ArrayLike],
    progress: bool | None = None,
) -> SmoothedRun:
    """Estimate every sample of a run from all its readings, past and future.

    It learns the coefficients and the biases, leaves out wild readings, and allows for jumps, as
    the network's law does. The error bars are right if the noises are; see `fit_noise`.

    Parameters
    ----------
    net : ObserverNetwork
        Under `KalmanLaw`. The graph plays no part.
    timepts, inputs, measurements
        As for `network_response`. NaN means missing.
    progress : bool, optional
        By default a count of the samples filtered appears after one second.

    Examples
    --------
    A gap in the exact readings of a random walk is bridged by a straight line:

    >>> import ctrl_dae as dae
    >>> model = dae.SourceModel(1, dt=1, uncertainty={}, process_noise=1)
    >>> net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(1))
    >>> best = dae.smooth(net, range(5), measurements=[1, np.nan, np.nan, np.nan, 3])
    >>> best.estimates.round(2), best.std.round(2)
    (array([[1. , 1.5, 2. , 2.5, 3. ]]), array([[0.  , 0.87, 1.  , 0.87, 0.  ]]))
    """
    log = check_log(net, timepts, inputs, measurements)
    with progress_bar(None, " samples", progress) as report:
        central = central_filter(net, log, SampleCount(report))
        verdicts, results = _smooth_once(central)
        latest = results
        for _ in range(RESTARTS if central.nonlinear else 0):
            if not verdicts.jump.any():
                break
            again, latest = _smooth_once(central.starting_at(latest["estimates"][:, 0]))
            if again.jump.sum() < verdicts.jump.sum():
                verdicts = again
                results = latest
    warn_rejected(net, [log], [verdicts], "check both, and find the noises with fit_noise")
    columns = {net.graph.nodes[i]: log.sensing.span(i) for i in log.sensing.readers}
    rejected = verdicts.left_out(log)
    return SmoothedRun(
        net,
        log.time,
        **results,
        measurements={node: log.y[:, own].T for node, own in columns.items()},
        rejected={node: rejected[:, own].T for node, own in columns.items()},
        jumps=log.time[verdicts.jump],
    )


def _smooth_once(central: CentralFilter) -> tuple[Verdicts, dict[str, Array]]:
    """Return the verdicts, and the result's signals by their attributes' names."""
    total = len(central.log.time)
    verdicts = central.judged()
    if not central.nonlinear:  # whose linearisation needs a narrow prior
        # A state that is first read late, and far from its default prior, looks like a jump.
        central = central.diffuse(added=verdicts.added.sum(axis=0)[: central.local.size.free])
        if verdicts.jump.any():
            verdicts = central.judged()
    results: dict[str, Array] = {}
    for part, fields in central.smoothed(verdicts):
        for name, values in _quantities(central.net, fields, central.log.u[part]).items():
            if name not in results:
                results[name] = np.empty((values.shape[1], total))
            results[name][:, part] = values.T
    if not all(np.isfinite(values).all() for values in results.values()):
        raise ValueError(f"in smoothing, {FILTER_FAILED}")
    return verdicts, results


def _quantities(net: ObserverNetwork, fields: dict[str, Array], u: Array) -> dict[str, Array]:
    """Work out the result's signals, (samples, ·), from the `fields` of smoothed beliefs."""
    setting = setting_of(net)
    size = setting.equations.size
    fields = fields | {"applied": u, "applied_variance": np.zeros_like(u)}
    std = np.linalg.norm(fields["root"], axis=1)
    reported = ("estimates", "outputs", "output_std", "unknown_inputs", "coefficients")
    return {name: setting.report(name, fields) for name in reported} | {
        "std": std[:, : size.n],
        "unknown_input_std": std[:, size.n : size.free],
        "coefficient_std": std[:, size.states :],
    }
