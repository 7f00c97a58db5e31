"""`fit_noise`, and its result."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from .._progress import progress_bar
from ..network import ObserverNetwork
from .central import FILTER_FAILED, SampleCount, central_filter
from .log import Verdicts, check_logs, warn_rejected
from .noises import Noises
from .rounds import Fitter

if TYPE_CHECKING:
    import pandas as pd

Row = tuple[float, float, float, float, str]
Inputs = ArrayLike | Mapping[str, ArrayLike] | None
Measurements = ArrayLike | Mapping[Hashable, ArrayLike]


@dataclass(frozen=True, repr=False, eq=False)
class NoiseFit:
    """The most likely noises, as returned by `fit_noise`. Print it for a table of them.

    Attributes
    ----------
    net : ObserverNetwork
        The same network with those noises.
    loglikelihood : float
        Of the readings under `net`. A rejected reading counts as if it lay on the gate. If the
        start is not stated, the first readings that fix it do not count.
    converged : bool
        If not, `net` is only the best that was found.
    readings : int
        The number in the log, of which ``rejected`` were left out.
    jumps : int
        The number that were allowed for.
    """

    net: ObserverNetwork
    loglikelihood: float
    converged: bool
    readings: int
    rejected: int
    jumps: int
    _rows: dict[str, Row]

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each noise, by its name, in the units in which it was declared.

        The columns are ``before``, ``after``, the ends ``low`` and ``high`` of the 95% interval,
        and ``status``. That is "fitted", "fixed", or "undetermined" if the interval reaches zero
        or infinity.
        """
        import pandas as pd

        columns = ["before", "after", "low", "high", "status"]
        return pd.DataFrame.from_dict(self._rows, orient="index", columns=columns)

    def __repr__(self) -> str:
        width = max(map(len, self._rows))
        lines = [
            f"{'Most likely noises' if self.converged else 'NOT CONVERGED: best noises so far'}, "
            f"from {self.readings:,} readings ({self.rejected:,} rejected, {self.jumps:,} jumps)",
            f"{'':{width}}  {'before':>9}  {'after':>9}  95% interval",
        ]
        for name, (before, after, low, high, status) in self._rows.items():
            interval = "fixed" if status == "fixed" else f"{low:.3g} to {high:.3g}"
            mark = ", undetermined" if status == "undetermined" else ""
            lines.append(f"{name:{width}}  {before:9.3g}  {after:9.3g}  {interval}{mark}")
        return "\n".join([*lines, f"log-likelihood {self.loglikelihood:.1f}"])


def fit_noise(
    net: ObserverNetwork,
    timepts: ArrayLike | Sequence[ArrayLike],
    inputs: Inputs | Sequence[Inputs] = None,
    *,
    measurements: Measurements | Sequence[Measurements],
    fixed: str | Iterable[str] = (),
    progress: bool | None = None,
) -> NoiseFit:
    """Find the most likely noises of a network from its readings, with no truth.

    It fits each variance that is declared above zero: of the process noise, the unknown inputs,
    the known inputs' noise, and each node's sensor noise and slow error. For a sensor that reports
    its deviations, it finds one factor on them. Zeros, correlations and correlation times are kept.
    The declared values may be 10,000 times off.

    Parameters
    ----------
    net : ObserverNetwork
        Under `KalmanLaw`, whose `gate` decides which readings are wild. The graph plays no part.
    timepts, inputs, measurements
        As for `network_response`. NaN means missing. For several logs, each is a list with an
        entry for each log, and each log starts from the model's prior.
    fixed : str or list of str, optional
        Noises to keep as declared: by the names that the result prints, such as
        ``"process_noise[speed]"`` or ``"noise[2, range]"``, or all of ``"process_noise"``,
        ``"unknown_inputs"``, ``"input_noise"``, ``"noise"``, ``"wander"`` or ``"reports_std"``.
    progress : bool, optional
        By default a count of the samples filtered appears after one second.

    Warns
    -----
    UserWarning
        If the search has not converged, or over a tenth of a channel's readings were left out.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> model = dae.SourceModel(0, dt=1, uncertainty={}, process_noise=1, initial_std=2)
    >>> net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(1))
    >>> fitted = dae.fit_noise(net, range(5), measurements=[0, 3, -3, 3, 3])
    >>> fitted.net.model.process_noise.round(2)
    array([[9.]])
    """
    logs = check_logs(net, timepts, inputs, measurements)
    noises = Noises(net, logs[0], fixed)
    if not noises.names:
        raise ValueError(
            "net declares no noise above zero, and only those are fitted; give SourceModel a "
            "rough process_noise, and each Sensor a rough noise"
        )
    with progress_bar(None, " samples", progress) as report:
        count = SampleCount(report)
        fitter = Fitter([central_filter(net, log, count) for log in logs], noises)
        last, ends = fitter.fit()
        if not np.isfinite(last.best.cost):
            raise ValueError(f"with the declared noises, {FILTER_FAILED}")
    warn_rejected(net, logs, last.verdicts, "check both, or declare that sensor's bias or wander")
    if not last.converged:
        warnings.warn(
            "fit_noise has not converged, so its noises and their intervals are not to be trusted; "
            "check the model, the inputs and the units, or hold some noises with fixed=",
            stacklevel=2,
        )
    return NoiseFit(
        noises.network(last.best.point),
        fitter.loglikelihood(last),
        last.converged,
        readings=sum(int(log.present.sum()) for log in logs),
        rejected=sum(int(each.sum()) for each in map(Verdicts.left_out, last.verdicts, logs)),
        jumps=sum(int(each.jump.sum()) for each in last.verdicts),
        _rows=_table(noises, last.best.point, ends),
    )


def _table(noises: Noises, factors: Array, ends: Array) -> dict[str, Row]:
    scales = np.ones((len(noises.names), 3))
    scales[noises.free] = np.column_stack([factors, ends])
    values = noises.declared[:, None] * scales ** noises.powers[:, None]
    bounded = (scales[:, 1] > 0) & (scales[:, 2] < np.inf)
    status = np.where(noises.free, np.where(bounded, "fitted", "undetermined"), "fixed")
    rows = zip(noises.declared.tolist(), *values.T.tolist(), status.tolist(), strict=True)
    return dict(zip(noises.names, rows, strict=True))
