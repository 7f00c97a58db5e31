"""Every use of python-control's private hooks: `_rhs`, `_out`, `_update_params` and
`_compute_static_io`, as they are in its 0.10 series.
"""

from typing import Any

import control as ct
import numpy as np
from scipy import sparse

from .._checks import Array, frozen

_MAPS = ("connect_map", "input_map", "output_map")


class BatchedInterconnection(ct.InterconnectedSystem):
    """An interconnection that a subclass evaluates in one batch while its wiring is as built.

    The maps are read-only, so a change must come through `set_connect_map` or its like. From then
    on, and if `syslist` is changed, python-control's own evaluation takes over.
    """

    def _wire(self, maps: list[sparse.coo_array], parametrised: int) -> None:
        """Set the three maps. Only the first `parametrised` blocks read their parameters."""
        self._sparse_maps, self._parametrised = maps, parametrised
        self._blocks = list(self.syslist)
        for name in _MAPS:
            delattr(self, name)
        self._expand()
        # python-control's own are closures, which would tie a copy to its original.
        self.updfcn, self.outfcn = self.dynamics, self.output

    def _expand(self) -> None:
        self._maps = [frozen(matrix.toarray()) for matrix in self._sparse_maps]
        for name, matrix in zip(_MAPS, self._maps, strict=True):
            self.__dict__.setdefault(name, matrix)

    def _as_built(self) -> bool:
        connect, inputs, outputs = self._maps
        maps = self.connect_map is connect and self.input_map is inputs
        return maps and self.output_map is outputs and self.syslist == self._blocks

    def _batch_rhs(self, t: float, x: Array, u: Array) -> Array:
        raise NotImplementedError

    def _batch_out(self, t: float, x: Array, u: Array) -> Array:
        raise NotImplementedError

    def _rhs(self, t: float, x: Array, u: Array) -> Array:
        return self._batch_rhs(t, x, u) if self._as_built() else super()._rhs(t, x, u)

    def _out(self, t: float, x: Array, u: Array) -> Array:
        return self._batch_out(t, x, u) if self._as_built() else super()._out(t, x, u)

    def _update_params(self, params: dict[str, Any] | None) -> None:
        for block in self.syslist[: self._parametrised] if self._as_built() else self.syslist:
            block._update_params(block.params | self.params | (params or {}))

    def _block_rhs(self, t: float, x: Array, u: Array) -> Array:
        """Evaluate the first block with the parameters that it was last given."""
        return self.syslist[0]._rhs(t, x, u)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the dense maps that are as built, which can be hundreds of megabytes."""
        built = {
            name for name, own in zip(_MAPS, self._maps, strict=True) if vars(self)[name] is own
        }
        return {key: value for key, value in vars(self).items() if key not in {"_maps", *built}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._expand()


def signals_within(
    diagram: ct.NonlinearIOSystem, block: ct.NonlinearIOSystem, result: ct.TimeResponseData
) -> tuple[Array, Array] | None:
    """Return the states and inputs of `block`, (T, ·), from a simulation of `diagram`."""
    route = _route(diagram, block)
    if route is None:
        return None
    diagram._update_params(result.params)
    T = len(result.t)
    x, u = result.x.reshape(-1, T).T, result.u.reshape(-1, T).T
    for outer, k in route:
        inner, at, to = outer.syslist[k], outer.state_offset[k], outer.input_offset[k]
        fed = [outer._compute_static_io(*sample)[0] for sample in zip(result.t, x, u, strict=True)]
        x, u = x[:, at : at + inner.nstates], np.array(fed)[:, to : to + inner.ninputs]
    return x, u


def _route(diagram: Any, block: ct.NonlinearIOSystem) -> list[tuple[Any, int]] | None:
    """Find `block`, or its namesake in a copied diagram, among nested interconnections."""
    if type(diagram) is type(block) and diagram.name == block.name:
        return []
    for k, inner in enumerate(getattr(diagram, "syslist", ())):
        if (rest := _route(inner, block)) is not None:
            return [(diagram, k), *rest]
    return None
