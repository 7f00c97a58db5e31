"""One sensing node, as it runs on a device."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import CEILING, Array, count, real_array, shaped
from .._files import PathLike
from ..description.model import nonlinear_of
from ..description.names import by_name
from ..engine.batch import rows_of
from ..errors import GUARD_PLANT, PLANT_FAILS, SimulationError, overflow
from ..laws.kalman.consistency import consistency
from ..network import ObserverNetwork, start_values
from ..simulation.table import name_channels
from .description import NodeDescription
from .storage import COUNTS, LAST_SAMPLE, SavedNode, read_node, write_node

if TYPE_CHECKING:
    import pandas as pd

#: The longest gap, in samples, that a node without inputs predicts its way through.
LONGEST_COAST = 1000
LOOK_FOR_WILD = "look for a wild value in its recent inputs and readings, or an unstable model"


class WildInput(SimulationError, ValueError):
    """A bad argument that would make a node diverge, so a handler for either catches it."""


class SensorNode:
    """One node of a discrete-time network under a local law, stepped once a sample.

    It keeps only its own weights and state, in constant memory, and not the network. On first use
    its steps run uncompiled, and so more slowly, until `compile` is called or has come to pay.

    Parameters
    ----------
    net : ObserverNetwork
    label : hashable
        The node's label in the graph.
    initial_estimate : array_like, shape (n,), optional
    initial_parameters : array_like, shape (n, n + p), optional
        By default the model's `initial_state`, or zero, and nominal.

    Attributes
    ----------
    label : hashable
    neighbors : tuple
        Labels of the sensing nodes that it hears.
    hears_source : bool
    steps : int
        The number of the coming sample: those stepped so far, and those that `resume` skipped.
    lost : int
        Messages, and whole readings of the source, that were due and absent or unusable.
    malformed, late : int
        Those of the lost messages that did arrive: but damaged, or from a sample too far off.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(0.5, dt=1))
    >>> near, far = dae.SensorNode(net, 1), dae.SensorNode(net, 2)
    >>> near.step({}, y=[8.0])
    >>> far.step({1: near.message})
    >>> near.estimate, far.estimate
    (array([4.]), array([2.]))
    """

    def __init__(
        self,
        net: ObserverNetwork,
        label: Hashable,
        initial_estimate: ArrayLike | None = None,
        initial_parameters: ArrayLike | None = None,
    ) -> None:
        self._set_up(NodeDescription.of(net, label))
        start = start_values(net, initial_estimate, initial_parameters, "initial_")
        self._state = self._batch.initial_state(rows_of(start, [net.graph.index(label)]))

    def _set_up(self, node: NodeDescription) -> None:
        self._description, self._setting, self._batch = node, node.setting, node.batch()
        self.label, self.neighbors = node.label, node.neighbors
        self.hears_source = node.source_weight > 0
        self.steps = self.lost = self.malformed = self.late = 0

    @property
    def message(self) -> Array:
        """What to send to the nodes that hear this one: a vector of floats, of constant length."""
        return self._state[: self._batch.equations.sent.length].copy()

    @property
    def estimate(self) -> Array:
        """The estimate of the source's state at the coming sample, shape (n,)."""
        return self._state[: self._setting.model.nstates].copy()

    @property
    def std(self) -> Array:
        """The standard deviation of its error, shape (n,), under a law that has error bars."""
        return self._report("std")

    @property
    def filtered(self) -> Array:
        """The estimate of the last sample's state, after the node's own reading of it, (n,).

        Under `KalmanLaw`, as are `outputs`, `output_std` and `unknown_inputs`.
        """
        return self._report("filtered")

    @property
    def outputs(self) -> Array:
        """The estimate of the model's outputs."""
        return self._report("outputs")

    @property
    def output_std(self) -> Array:
        """The standard deviation of the error in each of `outputs`."""
        return self._report("output_std")

    @property
    def unknown_inputs(self) -> Array:
        """The estimate of each of the model's unknown inputs."""
        return self._report("unknown_inputs")

    @property
    def unknown_input_std(self) -> Array:
        """The standard deviation of their errors."""
        return self._report("unknown_input_std")

    @property
    def covariance(self) -> Array:
        """The covariance of its error under `KalmanLaw`, shape (n, n)."""
        return self._report("covariances")

    @property
    def parameters(self) -> Array:
        """The node's ``[Â B̂]``, shape (n, n + p)."""
        return self._report("parameters")

    @property
    def coefficients(self) -> Array:
        """Its values for the model's coefficients, in the order of `uncertainty`."""
        return self._report("coefficients")

    @property
    def rejected(self) -> int:
        """How many wild values of its own readings it has rejected, under `KalmanLaw`."""
        return int(self._report("rejected"))

    def consistency(self) -> pd.DataFrame:
        """Say whether its innovations so far fit the noises, as `NetworkResponse` does."""
        values = self._setting.sensing.of_node(0).values if self.hears_source else 0
        table = consistency({self.label: self._report("innovations")[:values]})
        return name_channels(table, lambda _: self._setting.sensing.of_node(0))

    def compile(self) -> None:
        """Compile the node's step now, so that all steps are quick. Call it before a timed loop."""
        self._batch.compile()

    def step(
        self,
        messages: Mapping[Hashable, ArrayLike | None],
        u: ArrayLike | Mapping[str, float] | None = None,
        y: ArrayLike | None = None,
    ) -> None:
        """Advance one sample. If it raises an error, the node is as it was.

        Parameters
        ----------
        messages : dict
            Each neighbour's `message`, by label. One that is absent, None or malformed is lost, and
            those of other nodes are ignored. Under `CooperativeLaw` it must be from before that
            neighbour's own step of this sample. Under the other laws it knows its sample, so it may
            come late, twice or out of order.
        u : array_like, shape (p,), or dict
            The source's input. Under `KalmanLaw`, NaN or a name that is left out is a value that
            this node lacks; it then takes its neighbours' a sample later. It ignores the inputs
            that `inputs_at` gives to other nodes, and needs no u if those are all.
        y : array_like, shape (r,), optional
            The node's own reading, or None if there was none. A channel that is not finite is
            missing. A node that does not hear the source ignores it.
        """
        if not isinstance(messages, Mapping):
            raise TypeError("messages must be a dict {neighbour's label: its message}, or {}")
        if isinstance(u, Mapping):
            u = by_name("u", u, self._setting.model.input_labels, "known inputs", default=np.nan)
        u, y = self._inputs(u), self._reading(y)
        heard = self._batch.tables(self._state)[0][1:, : self._batch.frame.sent]
        loss = self._batch.frame.conditions.loss
        usable = malformed = late = 0
        for k, neighbor in enumerate(self.neighbors):
            heard[k], loss[k] = 0, 1
            if (given := messages.get(neighbor)) is None:
                continue
            if (message := self._decode(given)) is None:
                malformed += 1
            elif not self._is_timely(message):
                late += 1
            else:
                heard[k], loss[k] = message, 0
                usable += 1
        self._state = self._advance(u, y)
        self.steps += 1
        self.malformed += malformed
        self.late += late
        self.lost += len(self.neighbors) - usable + bool(self.hears_source and np.isnan(y).all())

    def resume(self, sample: int) -> None:
        """Go on at `sample`, after a gap in which the node saw neither inputs nor messages.

        If the source has no inputs, the node predicts its way through up to 1000 samples. Otherwise
        it keeps what it has learnt of the model, and forgets what it knew of the state. A node that
        has never stepped simply starts there.
        """
        sample, lost = count("sample", sample, 0), self.lost
        if sample >= LAST_SAMPLE:
            raise ValueError(f"sample must be below 2**53, not {sample}; count from a later epoch")
        u = np.full(self._batch.inputs, np.nan if self._setting.law.passes_inputs else 0.0)
        if not self.steps:
            self._set_sample(sample)
        elif 0 <= sample - self.steps <= (0 if len(u) else LONGEST_COAST):
            while self.steps < sample:
                self.step({}, u)
        else:
            self.step({}, u)  # tells the law that readings are missing
            self._setting.law.resume(self._setting, self._set_sample(sample))
        self.lost = lost

    def _set_sample(self, sample: int) -> dict[str, Array]:
        """Renumber the coming sample, and return the fields of the node's row."""
        layout, self.steps, self._state = self._batch.equations.row, sample, self._state.copy()
        row = layout.unpack(self._state)
        for name, field in layout.fields.items():
            if field.start == "sample":
                row[name][...] = sample
        return row

    def _blank(self) -> Array:
        """Return the state of a node that starts at this sample, and knows nothing."""
        return self._batch.initial_state(self._setting.start_values(sample=self.steps))

    def _inputs(self, u: ArrayLike | None) -> Array:
        p = self._batch.inputs
        may_lack = self._setting.law.passes_inputs
        knows = self._description.knows_inputs
        if u is None and not knows.any():
            return np.full(p, np.nan)
        u = np.atleast_1d(real_array("u", () if u is None else u, missing=may_lack))
        meaning = "a value for each input" + ", or NaN for one that is missing" * may_lack
        u = np.where(knows, shaped("u", u, (p,), (p, 1), meaning=meaning).ravel(), np.nan)
        if (np.abs(u) > CEILING).any():
            text = f"u exceeds {CEILING:g}; step again with the input's last good value"
            raise WildInput(text, self.label, self.steps * self._setting.model.dt)
        return u

    def _reading(self, y: ArrayLike | None) -> Array:
        r = self._batch.readings
        if y is None or not self.hears_source:
            return np.full(r, np.nan)
        y = np.atleast_1d(real_array("y", y, finite=False))
        y = shaped("y", y, (r,), (r, 1), meaning="a value for each channel").ravel()
        usable = np.abs(y) < CEILING
        if (sensor := self._setting.sensing.of_node(0)).sensor.reports_std:
            usable[: sensor.values] &= ~(y[sensor.values :] >= CEILING)
        return np.where(usable, y, np.nan)

    def _decode(self, message: Any) -> Array | None:
        """Return `message` as floats, if a node of this network could have sent it."""
        try:
            values = np.asarray(message)
        except (TypeError, ValueError):
            return None
        if values.dtype.kind not in "fiu" or np.ma.is_masked(message):
            return None
        values = values.astype(float)
        return values if self._description.could_send(values) else None

    def _is_timely(self, message: Array) -> bool:
        equations = self._batch.equations
        if not equations.max_age:
            return True
        age = self.steps - message[equations.sent.slices["sample"]].item()
        return age.is_integer() and 0 <= age <= equations.max_age

    def _advance(self, u: Array, y: Array) -> Array:
        """Return the next state. If what the node holds overflows, it starts afresh."""
        new = self._batch.evaluate(self._state, u, y, wait=False)
        if not self._is_finite(new):
            model = self._setting.model
            fresh = self._blank()
            self._batch.tables(fresh)[0][1:] = self._batch.tables(self._state)[0][1:]
            new = self._batch.evaluate(fresh, u, y, wait=False)
            if not self._is_finite(new):
                raise overflow(self.label, (self.steps + 1) * model.dt, nonlinear_of(model))
            what = f"{PLANT_FAILS}," if nonlinear_of(model) else "overflowed"
            remedy = GUARD_PLANT if nonlinear_of(model) else LOOK_FOR_WILD
            warnings.warn(
                f"node {self.label!r} {what} at step {self.steps}, and starts afresh; {remedy}",
                RuntimeWarning,
                stacklevel=3,
            )
        return new

    def _is_finite(self, state: Array) -> bool:
        X, Z = self._batch.tables(state)
        return bool(np.isfinite(X[0]).all() and (not Z.size or np.isfinite(Z).all()))

    def _report(self, quantity: str) -> Array:
        row = self._batch.equations.row.unpack(self._state)
        return np.array(self._setting.report(quantity, row))

    def save(self, path: PathLike) -> None:
        """Write the node, with its state and counts, as versioned JSON."""
        write_node(path, saved_node(self))

    @classmethod
    def load(cls, path: PathLike) -> SensorNode:
        """Read a node that `save` wrote. It goes on exactly as the saved one would have."""
        saved, node = read_node(path), cls.__new__(cls)
        node._set_up(saved.description)
        node._state = np.zeros(node._batch.size)
        X, Z = node._batch.tables(node._state)
        X[0], Z[:] = saved.row, saved.identifier.reshape(Z.shape)
        vars(node).update(saved.counts)
        return node

    def __repr__(self) -> str:
        heard = [*["the source"] * self.hears_source, *map(repr, self.neighbors)]
        return f"<SensorNode {self.label!r}: hears {', '.join(heard)}; {self.steps} steps>"


def description_of(node: SensorNode) -> NodeDescription:
    """Return what the node knows of its network."""
    return node._description


def saved_node(node: SensorNode) -> SavedNode:
    """Return what the node's file would hold."""
    X, Z = node._batch.tables(node._state)
    counts = {name: getattr(node, name) for name in COUNTS}
    return SavedNode(node._description, X[0], Z.ravel(), counts)


def data_lengths(node: SensorNode) -> dict[str, int]:
    """Return the lengths of the ``y`` and the ``u`` that the node's step takes."""
    return {"y": node._batch.readings, "u": node._batch.inputs}


def reported(node: SensorNode, quantity: str) -> Array | None:
    """Return the present value of a quantity, or None if the node's law does not report it."""
    return node._report(quantity) if quantity in node._setting.reports else None


def copy_state(source: SensorNode, target: SensorNode) -> None:
    """Bring `target`, a shallow copy of `source`, to the same sample, state and counts."""
    vars(target).update(vars(source))
