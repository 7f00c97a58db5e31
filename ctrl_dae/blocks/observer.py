"""One sensing node as a block, and the block through which `LyapunovLaw` couples all of them.

Their functions are bound methods, so that copies and pickles refer to themselves. They have no
`params`, which an interconnection would merge across its blocks.
"""

from collections.abc import Hashable
from typing import Any

import control as ct
import numpy as np

from .._checks import Array, instance
from ..batch import make_batch
from ..errors import finite_inputs, overflow
from ..network import ObserverNetwork
from ..source import indexed, renamed
from .names import node_names


class ObserverBlock(ct.NonlinearIOSystem):
    """A batch of one node. Its state is its row, then that of its identifier if it has one."""

    def __init__(
        self,
        net: ObserverNetwork,
        node: Hashable,
        model_outputs: bool,
        name: str | None = None,
        inputs: list[str] | None = None,
        outputs: list[str] | None = None,
    ) -> None:
        i, names = net.graph.index(node), node_names(net.graph)
        self.node, self._batch = node, make_batch(net, np.array([i]))
        batch, equations, own = self._batch, net._equations, names[i]
        n, p = net.model.nstates, net.model.ninputs

        def message(word: str) -> list[str]:
            return indexed(f"xhat_{word}", n) + indexed(f"message_{word}", batch.message_size - n)

        self._reads_y = equations.needs_source or bool(net.graph.source_weights[i])
        heard = indexed("u", p) + indexed("y", n * self._reads_y)
        heard += [signal for j in batch.outsiders for signal in message(names[j])]
        heard += indexed(f"r_{own}", n * equations.central)
        parts = {"xhat": n, "theta": n * (n + p), **equations.extras}
        parts["identifier"] = batch.layout.identifiers * equations.identifier

        # Every output is a state, plus a constant.
        told, self.shown = message(own), np.arange(batch.message_size)
        self.constant = np.zeros(len(told))
        if model_outputs:
            theta, c = n + np.arange(n * (n + p)).reshape(n, n + p), parts.get("offset", 0)
            told += indexed(f"Ahat_{own}", n * n) + indexed(f"Bhat_{own}", n * p)
            told += indexed(f"offset_{own}", c)
            columns = (theta[:, :n].flat, theta[:, n:].flat, n + theta.size + np.arange(c))
            self.shown = np.r_[self.shown, *columns]
            self.constant = np.r_[self.constant, net.model.A.flat, net.model.B.flat, np.zeros(c)]
        super().__init__(
            self._update,
            self._output,
            dt=net.model.dt,
            name=f"node_{own}" if name is None else name,
            inputs=renamed("inputs", inputs, heard),
            outputs=renamed("outputs", outputs, told),
            states=[label for part, length in parts.items() for label in indexed(part, length)],
        )

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return x[self.shown] + self.constant

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        batch, u = self._batch, finite_inputs(self, t, u)
        (n, q), (rows, width) = batch.nodes.nominal.shape, batch.layout[:2]
        state, start = np.zeros(batch.size), q if self._reads_y else q - n
        X, Z = batch.tables(state)
        X[0], Z[:] = x[:width], x[width:].reshape(Z.shape)
        stop = start + (rows - 1) * batch.message_size
        X[1:, : batch.message_size] = u[start:stop].reshape(rows - 1, batch.message_size)
        if batch.equations.central:
            batch.nodes.signals[0] = u[stop:]
        y = u[q - n : q] if self._reads_y else np.zeros(n)
        new = batch.evaluate(state, u, y, shared=not batch.equations.central)
        if not np.isfinite(new).all():
            raise overflow(self.node, t)
        return np.concatenate([new[:width], new[rows * width :]])


class CouplingBlock(ct.NonlinearIOSystem):
    """The static map from y and all estimates to each node's r."""

    def __init__(self, net: ObserverNetwork) -> None:
        self._batch, names, n = make_batch(net), node_names(net.graph), net.model.nstates
        super().__init__(
            None,
            self._output,
            dt=net.model.dt,
            name="coupling",
            inputs=indexed("y", n) + [s for word in names for s in indexed(f"xhat_{word}", n)],
            outputs=[signal for word in names for signal in indexed(f"r_{word}", n)],
        )
        self.updfcn = self._update  # python-control's stand-in is a lambda, which does not pickle

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return np.zeros(0)

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        batch, u = self._batch, finite_inputs(self, t, u)
        state, n = np.zeros(batch.size), len(batch.nodes.states)
        batch.tables(state)[0][:, :n] = u[n:].reshape(-1, n)
        batch.evaluate(state, u, u[:n], own=False)
        return batch.nodes.signals.flatten()


def create_observer_iosystem(
    net: ObserverNetwork,
    node: Hashable,
    *,
    model_outputs: bool = False,
    name: str | None = None,
    inputs: list[str] | None = None,
    outputs: list[str] | None = None,
) -> ct.NonlinearIOSystem:
    """Return one sensing node as a block, named so that `control.interconnect` can wire it.

    Its inputs are ``u[i]``, then ``y[i]`` if it needs the source, then the outputs of its
    in-neighbours, and under `LyapunovLaw` last the coupling signal ``r_<node>[i]``. Its outputs
    are ``xhat_<node>[i]`` and, under `CooperativeLaw`, ``message_<node>[i]``.

    Parameters
    ----------
    net : ObserverNetwork
    node : hashable
        The node's label.
    model_outputs : bool
        Also output the node's model: ``Ahat_<node>[i]`` and ``Bhat_<node>[i]``, row by row, and
        under `CooperativeLaw` ``offset_<node>[i]``.
    name, inputs, outputs : optional
        Other names for the block and its signals.

    Examples
    --------
    >>> import ctrl_dae as dae
    >>> net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(-1, 1), dae.LyapunovLaw())
    >>> dae.create_observer_iosystem(net, 2)
    <ObserverBlock node_2: ['u[0]', 'xhat_1[0]', 'r_2[0]'] -> ['xhat_2[0]']>
    """
    instance("net", net, ObserverNetwork)
    return ObserverBlock(net, node, model_outputs, name, inputs, outputs)
