"""The whole network as one python-control system."""

import copy
from collections.abc import Hashable, Iterable
from functools import partial

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, instance
from ..batch import make_batch
from ..errors import finite_inputs, overflow
from ..network import ObserverNetwork
from ..simulation import NetworkResponse
from ..simulation.run import select
from ..source import check_source, indexed, renamed, source_state
from .batched import BatchedInterconnection, signals_within
from .names import node_names
from .observer import CouplingBlock, ObserverBlock
from .wiring import connect_by_name, require_room


class NetworkIOSystem(BatchedInterconnection):
    """The `control.InterconnectedSystem` that `create_network_iosystem` returns.

    Its `syslist` holds the source if there is one, a block for each node, and under `LyapunovLaw`
    the coupling block. Its maps are read-only: change them with `set_connect_map` and its like.

    Attributes
    ----------
    net : ObserverNetwork
    node_names : dict
        The word that stands for each node's label in signal names.
    """

    def __init__(
        self,
        net: ObserverNetwork,
        source: ct.NonlinearIOSystem | None,
        model_outputs: list[int],
        name: str | None,
        inputs: list[str] | None,
        outputs: list[str] | None,
    ) -> None:
        n, p, words = net.model.nstates, net.model.ninputs, node_names(net.graph)
        self.net, self.node_names = net, dict(zip(net.graph.nodes, words, strict=True))
        nodes = [
            ObserverBlock(net, node, i in model_outputs) for i, node in enumerate(net.graph.nodes)
        ]
        blocks: list[ct.NonlinearIOSystem] = [*nodes]
        if net._equations.central:
            blocks.append(CouplingBlock(net))
        self._batch, self._head = make_batch(net), 0 if source is None else n
        read, told = indexed("u", p) + indexed("y", n), indexed("y", self._head)
        if source is not None:
            read = indexed("u", p) + indexed("d", source.ninputs - p)
            blocks.insert(0, _relabelled(source, read, told))

        # Each output of the system is a state plus a constant, as each node's is.
        starts = self._head + np.cumsum([0] + [node.nstates for node in nodes])
        picks = [(i, slice(n)) for i in range(len(nodes))]
        picks += [(i, slice(self._batch.message_size, None)) for i in model_outputs]
        told = told + [label for i, part in picks for label in nodes[i].output_labels[part]]
        shown = [starts[i] + nodes[i].shown[part] for i, part in picks]
        self._shown = np.concatenate([np.arange(self._head), *shown])
        constants = [nodes[i].constant[part] for i, part in picks]
        self._constant = np.concatenate([np.zeros(self._head), *constants])

        # Where each entry of the batch's state is in the system's.
        self._starts, (_, width, _, identifier) = starts, self._batch.layout
        rows = starts[:-1, None] + np.arange(width)
        listeners = starts[:-1][net.graph.source_weights > 0, None]
        self._order = np.append(rows, listeners + width + np.arange(identifier))
        super().__init__(
            blocks,
            params={},
            connection_type="implicit",
            dt=net.model.dt,
            name=name,
            inputs=renamed("inputs", inputs, read),
            outputs=renamed("outputs", outputs, told),
        )
        self._wire(connect_by_name(blocks, read, told), parametrised=source is not None)

    def initial_state(
        self,
        source: ArrayLike | None = None,
        estimates: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
    ) -> Array:
        """Return a state vector for this system; the defaults give zeros.

        The arguments are `network_response`'s ``initial_source``, ``initial_estimates`` and
        ``initial_parameters``.
        """
        if source is not None and not self._head:
            raise ValueError("source has no place in a system whose y is an input; leave it out")
        x = np.zeros(self.nstates)
        x[: self._head] = source_state("source", source, self._head)
        x[self._order] = self._batch.initial_state(*self.net._initial_state(estimates, parameters))
        return x

    def extract_response(
        self, result: ct.TimeResponseData, diagram: ct.NonlinearIOSystem | None = None
    ) -> NetworkResponse:
        """Return the network's part of a python-control simulation.

        Parameters
        ----------
        result : control.TimeResponseData
            What `control.input_output_response` returned.
        diagram : control.InterconnectedSystem, optional
            The system that was simulated, if it is a larger one that contains this, at any depth.
        """
        diagram = self if diagram is None else diagram
        if getattr(result, "state_labels", None) != diagram.state_labels:
            raise ValueError(
                f"result is not a simulation of {diagram.name}; give the result of "
                "control.input_output_response, and as diagram= the system that it simulated"
            )
        signals = signals_within(diagram, self, result)
        if signals is None:
            raise ValueError(f"diagram does not contain {self.name}; give the one that does")
        (x, u), time, p = signals, np.array(result.t, dtype=float), self.net.model.ninputs
        (m, width), n = self._batch.layout[:2], self.net.model.nstates
        data = x[:, self._order[: m * width]].reshape(len(time), m, width)
        if self._batch.equations.late_parameters:
            after = self.dynamics(time[-1], x[-1], u[-1], result.params)[self._order[: m * width]]
            data[:, :, n:] = np.vstack([data[1:], after.reshape(1, m, width)])[:, :, n:]
        y, everything = x[:, :n] if self._head else u[:, p:], select(self.net, time, None, None)
        return NetworkResponse(self.net, time, u[:, :p], y, everything, data)

    def _batch_rhs(self, t: float, x: Array, u: Array) -> Array:
        x, u, head = np.asarray(x, dtype=float), finite_inputs(self, t, u), self._head
        new, y = np.empty(self.nstates), x[:head].copy() if head else u[self.net.model.ninputs :]
        if head:
            new[:head] = self._block_rhs(t, y, u)
        new[self._order] = self._batch.evaluate(x[self._order], u, y)
        if not np.isfinite(new).all():
            block = np.searchsorted(self._starts, np.isfinite(new).argmin(), side="right")
            raise overflow((self.net.graph.source, *self.net.graph.nodes)[block], t)
        return new

    def _batch_out(self, t: float, x: Array, u: Array) -> Array:
        finite_inputs(self, t, u)
        return np.asarray(x)[self._shown] + self._constant


def _relabelled(
    source: ct.NonlinearIOSystem, inputs: list[str], outputs: list[str]
) -> ct.NonlinearIOSystem:
    """Return `source`, or a shallow copy of it, with the network's signal names."""
    linear = isinstance(source, ct.StateSpace)
    if (source.input_labels, source.output_labels) == (inputs, outputs) and not linear:
        return source
    source = copy.copy(source)
    source.update_names(inputs=inputs, outputs=outputs)
    if linear:  # its own functions are lambdas, which do not pickle
        source.updfcn, source.outfcn = partial(_linear, source.A, source.B), None
    return source


def _linear(A: Array, B: Array, t: float, x: Array, u: Array, params: object) -> Array:
    return A @ x + B @ u


def create_network_iosystem(
    net: ObserverNetwork,
    source: ct.NonlinearIOSystem | None = None,
    *,
    model_outputs: Iterable[Hashable] = (),
    name: str | None = None,
    inputs: list[str] | None = None,
    outputs: list[str] | None = None,
) -> NetworkIOSystem:
    """Wire the nodes of a network, and its source if given, into one python-control system.

    With a source, it maps ``u[i]``, ``d[i]`` → ``y[i]``, ``xhat_<node>[i]``. Without, it maps
    ``u[i]``, ``y[i]`` → ``xhat_<node>[i]``. No output depends directly on an input, so the system
    closes no algebraic loop. Its zero state means zero estimates and the nominal model.

    Parameters
    ----------
    net : ObserverNetwork
    source : python-control system, optional
        Any system whose output is its state. Its first p inputs are u, and any others are d.
    model_outputs : list, optional
        Labels of the nodes whose models are appended to the outputs, named as by
        `create_observer_iosystem`.
    name, inputs, outputs : optional
        Other names for the system and its signals.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel.unknown(1, 1))
    >>> dae.create_network_iosystem(net, name="net")
    <NetworkIOSystem net: ['u[0]', 'y[0]'] -> ['xhat_1[0]', 'xhat_2[0]'], dt=1>
    """
    instance("net", net, ObserverNetwork)
    if source is not None:
        check_source(source, net.model)
    modelled = net.graph._indices("model_outputs", model_outputs)
    require_room(net)
    return NetworkIOSystem(net, source, list(dict.fromkeys(modelled)), name, inputs, outputs)
