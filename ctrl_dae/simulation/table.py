"""A response as a table with a row for each time, and the plant's names in tables."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._checks import Array
from ..description.model import outputs_state
from ..description.names import indexed, is_generic, node_names
from ..description.sensing import Channels
from ..network import ObserverNetwork, setting_of
from .experiment import Experiment, recorded_truth

if TYPE_CHECKING:
    import pandas as pd

Columns = Iterator[tuple[str, Array]]
Report = Callable[[str], Array]  # gives an attribute of the response by its name


def uses_names(net: ObserverNetwork) -> bool:
    """Say whether results carry the plant's names by default.

    They do not for a plant whose outputs are its states, with no input or sensor chosen by name.
    Programs rely on the numbered names that such networks have always had.
    """
    by_name = any(kind.by_name for kind in setting_of(net).sensing.kinds)
    return by_name or bool(net.model.unknown_inputs) or not outputs_state(net.model)


def name_channels(table: pd.DataFrame, sensor_at: Callable[[Hashable], Channels]) -> pd.DataFrame:
    """In a table indexed by node and channel, name the channels of sensors that read by name."""

    def named(row: tuple[Hashable, int]) -> tuple[Hashable, int | str]:
        node, channel = row
        kind = sensor_at(node)
        return node, kind.labels[channel] if kind.by_name else channel

    return table.set_axis(table.index.map(named)) if len(table) else table


def response_table(
    experiment: Experiment, nodes: Sequence[Hashable], report: Report, named: bool
) -> pd.DataFrame:
    """Do the work of `NetworkResponse.to_pandas`."""
    import pandas as pd

    columns = {"time": report("time")}
    for base, names, rows in _source_signals(experiment, report("inputs"), named):
        for name, row in zip(names, rows, strict=True):
            columns[f"{base}[{name}]" if name in columns else name] = row
    columns.update(_node_columns(experiment.net, nodes, report, named))
    return pd.DataFrame(np.vstack(list(columns.values())).T, columns=list(columns))


def _source_signals(
    experiment: Experiment, u: Array, named: bool
) -> Iterator[tuple[str, Sequence[str], Array]]:
    """Yield the letter, the names and the values of each of the source's vector signals."""
    model = experiment.net.model
    truth = recorded_truth(experiment)
    yield "u", model.input_labels if named else indexed("u", model.ninputs), u
    yield "x", model.state_labels if named else indexed("x", model.nstates), truth.states.T
    if named:
        yield "w", list(model.unknown_inputs), truth.unknown_inputs.T
    if named and not outputs_state(model):
        yield "y", model.output_labels, truth.outputs.T


def _node_columns(
    net: ObserverNetwork, nodes: Sequence[Hashable], report: Report, named: bool
) -> Columns:
    model = net.model
    states = _subscripts(model.state_labels if named else indexed("x", model.nstates), "x")
    quantities = {"estimates": ("xhat", states), "std": ("std", states)}
    if named and model.unknown_inputs:
        quantities["unknown_inputs"] = ("what", list(model.unknown_inputs))
    if named and not outputs_state(model):
        outputs = _subscripts(model.output_labels, "y")
        quantities |= {"outputs": ("yhat", outputs), "output_std": ("ystd", outputs)}
    reports = setting_of(net).reports
    for i, node in enumerate(nodes):
        word = node_names(net.graph)[net.graph.index(node)]
        for quantity, (base, subscripts) in quantities.items():
            if quantity in reports:
                names = (f"{base}_{word}[{subscript}]" for subscript in subscripts)
                yield from zip(names, report(quantity)[i], strict=True)


def _subscripts(labels: list[str], base: str) -> list[str]:
    """Return `labels`, or plain numbers in place of python-control's default ones."""
    return [str(k) for k in range(len(labels))] if is_generic(labels, base) else labels
