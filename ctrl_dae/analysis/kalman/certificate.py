"""Certify or refute that every node's error stays bounded under `KalmanLaw`.

It does if, for each node, (A, C) is detectable, where C stacks the sensors upstream of that node:
every undamped mode, which messages call *lasting*, must show in their readings. Otherwise the error
in that mode does not decay. docs/kalman_guarantees.md has the proof. The state includes the unknown
inputs and the sensors' errors. The inputs of `inputs_at` must also reach every node.

The evidence for each group of nodes is a *witness*: a dict that holds either a stable observer, or
a basis of the undetectable modes, or the name of an input that does not reach them. `verify` checks
the witnesses against the network afresh.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from ..._checks import Array, listing
from ...description.model import plants_of
from ...laws import KalmanLaw
from ...network import ObserverNetwork
from ..numerics.failure import quietly
from ..stability.certificate import Certificate
from ..stability.checks import same_margin
from ..stability.problem import Witness
from .modes import RANK_TOLERANCE, UNDAMPED, Modes
from .observer import find_observer, observer_margin
from .plant import ExtendedPlant
from .upstream import Detectability, NodeGroup, unreached_nodes

METHOD = "detectability"


@dataclass(frozen=True, eq=False, repr=False)
class KalmanCertificate(Certificate):
    """What `certify` found for a `KalmanLaw`: whether every node's error stays bounded.

    There is a witness for each group of ``nodes``, with the rows ``C`` of sensors upstream of them
    all. If certified, it holds an observer's ``gain`` and its Lyapunov matrix ``P``. If refuted,
    it holds a basis of the ``modes`` that those sensors never see, and their ``eigenvalues``;
    or, in place of all that, the name of an ``input`` that cannot reach those nodes.

    The state is the plant's, followed by any unknown inputs, slow errors and biases.
    """

    @property
    def covers(self) -> str:
        """The assumptions under which the question was asked."""
        exact = plants_of(self.net.model).is_exact
        model = "the exact model" if exact else "the nominal model only, with nothing to learn"
        inputs = "; inputs that change by bounded steps" if self.net.inputs_at else ""
        links = "links down or late only briefly"
        return f"{model}; the declared noises; no reading missed; {links}{inputs}"

    @cached_property
    def P(self) -> None:
        """None: the Kalman law has no coupling operator."""
        return None

    @property
    def unseen(self) -> dict[Hashable, NDArray[Any]]:
        """For each node that is refuted, the eigenvalues of the modes that it cannot see."""
        labels = self.net.graph.nodes
        groups = [witness for witness in self.witness if "eigenvalues" in witness]
        return {labels[i]: group["eigenvalues"] for group in groups for i in group["nodes"]}

    def _holds(self) -> bool:
        if not isinstance(self.net.law, KalmanLaw) or self.method != METHOD:
            return False
        if self.delta_A is not None or self.coefficients is not None:
            return False
        if unreached := _input_witnesses(self.net):
            pairs = zip(unreached, self.witness, strict=True)
            same = all(_is_same(expected, witness) for expected, witness in pairs)
            return self.status == "refuted" and self.margin is None and same
        _, modes, groups = Detectability.of(self.net)
        if self.status == "refuted":
            suspects = [group for group in groups if group.undetectable.size]
            refuted = [group for group in suspects if "modes" in _find_witness(modes, group)]
            all_hold = all(
                _refutes(modes, *pair) for pair in zip(refuted, self.witness, strict=True)
            )
            return self.margin is None and bool(refuted) and all_hold
        margins = [_margin(modes, *pair) for pair in zip(groups, self.witness, strict=True)]
        return self.status == "certified" and same_margin(self.margin, np.min(margins))


def _input_witnesses(net: ObserverNetwork) -> tuple[Witness, ...]:
    """Return a witness for each input that fails to reach some nodes."""
    unreached = unreached_nodes(net).items()
    return tuple({"method": METHOD, "nodes": nodes, "input": name} for name, nodes in unreached)


def _is_same(expected: Witness, witness: Witness) -> bool:
    same_keys = expected.keys() == witness.keys()
    return same_keys and all(np.array_equal(expected[key], witness[key]) for key in expected)


def _describes(group: NodeGroup, witness: Witness, *evidence: str) -> bool:
    """Whether a witness is about these nodes and these sensors, and holds just this evidence."""
    same = np.array_equal(witness["nodes"], group.nodes) and np.array_equal(witness["C"], group.C)
    keys = {"method", "nodes", "C", *evidence}
    return same and witness["method"] == METHOD and set(witness) == keys


def _margin(modes: Modes, group: NodeGroup, witness: Witness) -> float:
    """Check a witness that the group's (A, C) is detectable; it holds if positive."""
    if not _describes(group, witness, "gain", "P"):
        return -1.0
    return observer_margin(modes.A, group.C, _real(witness["gain"]), _real(witness["P"]))


def _refutes(modes: Modes, group: NodeGroup, witness: Witness) -> bool:
    """Check that these are all the group's undetectable modes, with their eigenvalues."""
    V = _real(witness["modes"])
    stated = witness["eigenvalues"]
    if (
        not _describes(group, witness, "modes", "eigenvalues")
        or V.shape != group.undetectable.shape
    ):
        return False
    if (values := modes.check_undetectable(group.C, V)) is None or values.shape != stated.shape:
        return False
    # Rounding scatters a repeated eigenvalue, but not the polynomial that has it as a root.
    return np.allclose(np.poly(values), np.poly(stated), rtol=1e-8, atol=1e-8)


def _real(evidence: Any) -> Array:
    """Return evidence in the double precision for which rounding is bounded, or raise."""
    return np.asarray(evidence).astype(float, casting="safe")


def certify_kalman(net: ObserverNetwork, method: str) -> KalmanCertificate:
    """Decide whether every node's error stays bounded, for the nominal model."""
    if method not in ("auto", METHOD):
        raise ValueError(
            f"method={method!r} does not apply to KalmanLaw, which has one exact test; leave it out"
        )
    if unreached := _input_witnesses(net):
        reason = _input_reason(net, unreached)
        return KalmanCertificate(net, "refuted", METHOD, reason, None, unreached)
    with quietly():
        plant, modes, groups = Detectability.of(net)
        found = [_find_witness(modes, group) for group in groups]
    if refuted := tuple(witness for witness in found if "modes" in witness):
        reason = _refutation_reason(net, plant, refuted)
        return KalmanCertificate(net, "refuted", METHOD, reason, None, refuted)
    if doubtful := [i for witness in found if "P" not in witness for i in witness["nodes"]]:
        reason = (
            f"the sensors upstream of {_nodes(net, doubtful)} see a lasting mode so weakly that "
            "rounding hides the answer; add a sensor for it"
        )
        return KalmanCertificate(net, "inconclusive", METHOD, reason)
    margin = min(_margin(modes, *pair) for pair in zip(groups, found, strict=True))
    reason = "every node's error stays bounded: the sensors upstream of it see every lasting mode"
    return KalmanCertificate(net, "certified", METHOD, reason, margin, tuple(found))


def _find_witness(modes: Modes, group: NodeGroup) -> Witness:
    """Return a group's witness, with an observer, or undetectable modes, or neither."""
    witness: Witness = {"method": METHOD, "nodes": group.nodes, "C": group.C}
    values = (
        modes.check_undetectable(group.C, group.undetectable) if group.undetectable.size else None
    )
    # A mode counts as undamped if rounding could make it so. An observer may yet prove it damped.
    may_be_damped = values is None or abs(values).max() < 1 - UNDAMPED
    if may_be_damped and (observer := find_observer(modes, group.C)):
        return witness | {"gain": observer[0], "P": observer[1]}
    return (
        witness
        if values is None
        else witness | {"modes": group.undetectable, "eigenvalues": values}
    )


def _input_reason(net: ObserverNetwork, witnesses: tuple[Witness, ...]) -> str:
    owners = net.inputs_at or {}
    parts = [
        f"the input {witness['input']!r}, known at node {owners[witness['input']]!r}, cannot reach "
        + _nodes(net, witness["nodes"])
        for witness in witnesses
    ]
    return "; ".join(parts) + ". Add links that lead there, or change inputs_at"


def _refutation_reason(
    net: ObserverNetwork, plant: ExtendedPlant, witnesses: tuple[Witness, ...]
) -> str:
    """Name the nodes whose error is not bounded, with the modes and states that they lack."""
    lacking = defaultdict(list)
    for witness in witnesses:
        lacking[_modes_in_words(plant, witness)].extend(witness["nodes"])
    shown = list(lacking.items())[:4]  # to keep the message short
    parts = [f"of {_nodes(net, nodes)} {modes}" for modes, nodes in shown]
    if more := len(lacking) - len(shown):
        parts.append(f"of some other nodes sees {more} more such sets")
    biased = any(witness["modes"][plant.is_bias].any() for witness in witnesses)
    sensor = "an unbiased sensor" if biased else "a sensor"
    return (
        "no sensor upstream " + "; none ".join(parts) + ". The error in those states does not "
        f"decay: add {sensor} for them, or a link from a node that has one"
    )


def unseen_in_words(plant: ExtendedPlant, modes: Modes, C: Array) -> str:
    """Complete "no sensor …" for the rows C, or return nothing if they see every lasting mode."""
    V = modes.undetectable(C)
    values = modes.check_undetectable(C, V) if V.size else None
    return "" if values is None else _modes_in_words(plant, {"modes": V, "eigenvalues": values})


def _modes_in_words(plant: ExtendedPlant, witness: Witness) -> str:
    """Say which modes are unseen whatever the biases, and which states a bias hides."""
    V = witness["modes"]
    rounded = witness["eigenvalues"].round(4) + 0  # adding zero turns −0 into 0
    involved = V.any(axis=1)
    unseen = involved
    phrases = []
    if (biases := involved & plant.is_bias).any():
        V = V / np.where(involved, np.linalg.norm(V, axis=1), 1)[:, None]  # without units
        V = V @ null_space(V[biases], rcond=RANK_TOLERANCE)
        unseen = np.linalg.norm(V, axis=1) > RANK_TOLERANCE
        hidden = involved & ~biases & (np.linalg.norm(V, axis=1) < 1 - RANK_TOLERANCE)
        phrases.append(f"can separate {_names(plant, biases)} from {_names(plant, hidden)}")
        rounded = rounded[np.argsort(-abs(rounded - 1))[: V.shape[1]]]  # a bias's eigenvalue is 1
    if unseen.any():
        values = sorted((z for z in rounded if z.imag >= 0), key=abs)[::-1]
        words = [f"{z.real:g} ± {z.imag:g}j" if z.imag else f"{z.real:g}" for z in values]
        noun = "modes" if len(rounded) > 1 else "mode"
        phrases.append(f"sees the {noun} at z = {', '.join(words)}, in {_names(plant, unseen)}")
    return ", or ".join(phrases)


def _names(plant: ExtendedPlant, marked: NDArray[np.bool_]) -> str:
    return ", ".join(plant.names[i] for i in np.flatnonzero(marked))


def _nodes(net: ObserverNetwork, positions: list[int]) -> str:
    labels = [net.graph.nodes[i] for i in sorted(positions)]
    return f"node{'s' * (len(labels) > 1)} {listing(labels)}"
