"""What a law provides. The blocks, the simulator and the live node rely on nothing else."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..description.graph import SensorGraph
from ..description.model import SourceModel, linearised, nonlinear_of
from ..description.model.nonlinear import LINEARISE
from ..description.sensing import Sensing
from ..engine.equations import Equations

#: The most states and inputs. A step's cost grows with up to their fourth power.
MAX_REGRESSORS = 200

Report = TypeVar("Report", bound=Callable[..., Any])


def reported(method: Report) -> Report:
    """Mark a law's method that gives users the quantity of its name, such as ``parameters``.

    It takes the `Setting`, then fields of a node's row by their names, with any leading axes.
    """
    method.fields = tuple(inspect.signature(method).parameters)[2:]  # type: ignore[attr-defined]
    return method


class Law(ABC):
    """The rule by which nodes estimate. A law is a frozen dataclass of its settings."""

    #: The timebases that the law supports.
    timebases: ClassVar[tuple[str, ...]] = ("discrete",)
    #: Why a node cannot run the law from what it hears; empty if it can.
    why_not_local: ClassVar[str] = ""
    #: Whether nodes run the paper's observer, with an observer matrix and the whole state read.
    is_observer: ClassVar[bool] = False
    #: Whether it estimates states that no sensor reads. Only such a law can use a nonlinear model,
    #: feedthrough, unknown inputs, angles, and sensors' biases and slow errors.
    infers_states: ClassVar[bool] = False
    #: Whether messages carry the inputs, so that a node may lack them. It then gets NaN for u.
    passes_inputs: ClassVar[bool] = False
    #: The reported quantities whose fields every run records, however large it is.
    always_recorded: ClassVar[tuple[str, ...]] = ("estimates",)

    def check_model(self, model: SourceModel) -> None:
        """Refuse a nonlinear model, if the law needs matrices."""
        if nonlinear_of(model) and not self.infers_states:
            raise ValueError(
                f"{type(self).__name__} needs a linear model, but the model is nonlinear; use "
                f"KalmanLaw, or {LINEARISE}"
            )

    def check(self, setting: Setting) -> None:
        """Refuse a model or sensors that do not fit the law."""
        model = setting.model
        self.check_model(model)
        if ("discrete" if model.dt else "continuous") not in self.timebases:
            remedy = "change the model's dt" if model.dt else "pass model.sample(dt)"
            if not nonlinear_of(model):
                remedy += ", or use CooperativeLaw, which serves both"
            raise ValueError(
                f"law {type(self).__name__} is for {self.timebases[0]} time, but the model has "
                f"dt={model.dt}; {remedy}"
            )
        if model.nstates + model.ninputs > MAX_REGRESSORS:
            raise ValueError(
                f"model has {model.nstates + model.ninputs} states and inputs, but at most "
                f"{MAX_REGRESSORS} are supported; reduce it, or split it into decoupled parts"
            )
        if setting.knows_inputs is not None and not self.passes_inputs:
            raise ValueError(
                f"inputs_at needs a law whose messages carry the inputs, but under "
                f"{type(self).__name__} every node must know u; use KalmanLaw, or leave it out"
            )
        if not self.infers_states and (beyond := _beyond_plain_readings(setting)):
            raise ValueError(
                f"{type(self).__name__} takes readings as the states themselves, so it cannot use "
                f"{' or '.join(beyond)}; use KalmanLaw on a discrete model, or leave that out"
            )

    def readers(self, graph: SensorGraph) -> NDArray[np.bool_]:
        """Mark the nodes that get a reading."""
        return graph.source_weights > 0

    def survey(self, setting: Setting) -> dict[str, Any]:
        """Return the finite numbers or arrays that depend on the whole network.

        A live node keeps them. Of one whose name starts with ``node_``, which has an entry for each
        node, it keeps its own.
        """
        return {}

    def localise(self, facts: Mapping[str, Array]) -> Mapping[str, Array]:
        """Return what one node needs of `facts`, whose ``node_`` entries are already its own."""
        return facts

    @abstractmethod
    def equations(self, setting: Setting) -> Equations:
        """Work the law out."""

    def window(self, model: SourceModel) -> float:
        """Return a span of data long enough to identify the source, in samples or in time.

        Least squares with d unknowns a row and exponential memory N adds d / 2N to the variance
        of its predictions, so N = 25 d costs 2%.
        """
        return 25.0 * (model.nstates + model.ninputs + 1)

    def admissible(self, model: SourceModel, theta: Array) -> Array:
        """Return deviations from nominal, (..., n, n + p), moved to where the law keeps them."""
        return theta

    def start(self, setting: Setting, estimates: Array, theta: Array) -> dict[str, Any]:
        """Return the values, for all nodes or for each, that fields name as their `start`."""
        return {"estimates": estimates, "parameters": theta}

    def plausible(self, setting: Setting, message: Mapping[str, Array]) -> bool:
        """Say whether a node could have sent a message whose fields are within their ranges."""
        return True

    def resume(self, setting: Setting, row: Mapping[str, Array]) -> None:  # noqa: B027
        """Forget, in one node's `row`, what a gap of unknown length and inputs makes untrue.

        What was learnt of the model should stay. Fields that start as ``sample`` already hold the
        new sample, which is earlier than the old one if a clock was set back.
        """

    def coefficient_names(self, setting: Setting) -> tuple[str, ...]:
        """Name the reported ``coefficients``."""
        return tuple(setting.model.uncertainty or ())

    def predictor(self, setting: Setting, row: Mapping[str, Array]) -> tuple[Array, ...]:
        """Return (A, B, C, D) from one node's row, for a law that reports no ``parameters``."""
        raise ValueError(f"{type(self).__name__} identifies no model")

    @reported
    def estimates(self, setting: Setting, xhat: Array) -> Array:
        """The estimate of the source's state."""
        return xhat


@dataclass(frozen=True)
class Setting:
    """A law with all that it may know: for a network, or for a live node on its own.

    Arrays with an entry for each node are indexed by `delivery.position`.
    """

    law: Law
    model: SourceModel
    observers: Array  # (1 or m, n, n)
    sensing: Sensing
    facts: Mapping[str, Array]  # from the law's survey
    graph: SensorGraph | None  # None for a live node, so only for a law that is not local
    knows_inputs: NDArray[np.bool_] | None = None  # (m, p), if not every node knows every input

    def only(self, i: int) -> Setting:
        """Return the setting of node i on its own."""
        H = self.observers[[i % len(self.observers)]]
        facts = {k: v[[i]] if k.startswith("node_") else v for k, v in self.facts.items()}
        return Setting(
            self.law, self.model, H, self.sensing.only(i), self.law.localise(facts), None
        )

    def start_values(
        self, estimates: Array | None = None, parameters: Array | None = None, sample: int = 0
    ) -> dict[str, Any]:
        """Return the values that fields name as their `start`, with a first axis of 1 or m."""
        x = np.zeros((1, self.model.nstates)) if estimates is None else estimates
        if estimates is None and self.model.initial_state is not None:
            x[0] = self.model.initial_state
        theta = (self.nominal[None] if parameters is None else parameters) - self.nominal
        values = self.law.start(self, x, self.law.admissible(self.model, theta))
        return {"estimates": x, "sample": np.full((1, 1), sample)} | values

    @cached_property
    def equations(self) -> Equations:
        """The law's equations, worked out once, when they are first run."""
        return self.law.equations(self)

    @cached_property
    def nominal(self) -> Array:
        """The model's ``[A B]``; for a nonlinear one, at its initial state."""
        model = linearised(self.model)
        return np.ascontiguousarray(np.hstack([model.A, model.B]))

    @property
    def live(self) -> bool:
        """Whether the law can run on a real network here, and so copes with missing data."""
        return bool(self.model.dt) and not self.law.why_not_local

    @cached_property
    def reports(self) -> dict[str, tuple[str, ...]]:
        """The quantities that the law reports, each with the fields that it needs."""
        methods = inspect.getmembers(type(self.law), lambda member: hasattr(member, "fields"))
        reports = {name: method.fields for name, method in methods}
        if nonlinear_of(self.model):
            reports.pop("parameters", None)
        return reports

    def needs(self, *quantities: str) -> tuple[str, ...]:
        """Return the fields that give `quantities`, in the order of the row, from ``xhat`` on."""
        if "parameters" in quantities and nonlinear_of(self.model):
            raise ValueError("a nonlinear model has no [A B]; its params are in coefficients")
        for name in quantities:
            if name not in self.reports:
                raise ValueError(
                    f"{type(self.law).__name__} reports no {name}, only "
                    f"{', '.join(self.reports)}; the manual's page on laws says which one does"
                )
        wanted = {"xhat"}.union(*(self.reports[name] for name in quantities))
        return tuple(name for name in self.equations.row.fields if name in wanted)

    def report(self, quantity: str, fields: Mapping[str, Array]) -> Array:
        """Work out a reported quantity."""
        self.needs(quantity)
        return getattr(self.law, quantity)(self, *(fields[name] for name in self.reports[quantity]))


def _beyond_plain_readings(setting: Setting) -> list[str]:
    """Name what the model and the sensors have that needs a filter."""
    kinds = setting.sensing.kinds
    present = {
        "the model's unknown_inputs": bool(setting.model.unknown_inputs),
        "the model's angles": bool(setting.model.angles),
        "the model's state_limits": bool(setting.model.state_limits),
        "a sensor's reports_std": any(kind.sensor.reports_std for kind in kinds),
        "an output with feedthrough (D)": any(kind.D.any() for kind in kinds),
        "a sensor's bias": any(kind.bias.any() for kind in kinds),
        "a sensor's wander": any(kind.wander.any() for kind in kinds),
    }
    return [what for what, found in present.items() if found]


def law_named(name: Any, family: type[Law] = Law) -> type[Law] | None:
    """Return the law class that defines its equations under this name, if there is one."""
    for child in family.__subclasses__():
        found = child if child.__name__ == name and "equations" in vars(child) else None
        if found := found or law_named(name, child):
            return found
    return None
