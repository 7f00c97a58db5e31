"""The options that name a log and a graph, and the reading of both."""

import argparse
import re
from pathlib import Path

from .._checks import require_memory
from ..graph import SensorGraph
from ..readers import Log, read_graph, read_log
from ..scenarios import GRAPHS


def add_sources(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("log", type=Path, help="delimited text; columns are given by name, or by position from 0")
    add("--states", nargs="+", required=True, metavar="COLUMN", help="the source's state")
    add("--inputs", nargs="*", default=[], metavar="COLUMN", help="the source's inputs")
    add("--time", metavar="COLUMN", help="default: the one named like time, or the first")
    add("--dt", type=float, help="seconds between rows, instead of --time")
    add("--graph", default="path:4", help="a file, or path:M, star:M, cyclic:M (default: path:4)")
    add("--source", default="0", help="the source's id or label in the graph's file (default: 0)")
    add("--undirected", action="store_true", help="let every edge in the graph's file go both ways")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if the log is unclear")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="order of unclear dates")
    add("--encoding", help="the log's, if not Unicode or Windows-1252")


def load_log(arguments: argparse.Namespace) -> Log:
    """Read the log, with remedies in terms of the command's flags."""
    options = {name: getattr(arguments, name) for name in ("dt", "decimal", "dayfirst", "encoding")}
    states, inputs = _columns(arguments.states), _columns(arguments.inputs)
    try:
        return read_log(arguments.log, arguments.time, states, inputs, **options)
    except ValueError as error:
        text = re.sub(r"\b(give|either|or) (time|dt|decimal|dayfirst)\b", r"\1 --\2", str(error))
        text = text.replace("--dayfirst", "--dayfirst or --no-dayfirst")
        raise ValueError(
            text.replace("give a name", "give a name, quoted if it has spaces,")
        ) from None


def _columns(words: list[str]) -> list[str]:
    """Accept positions as "3,4" too; a name may hold a comma."""
    return [
        part for w in words for part in (w.split(",") if re.fullmatch(r"\d+(,\d+)+", w) else [w])
    ]


def load_graph(arguments: argparse.Namespace) -> SensorGraph:
    """Read or build the graph."""
    if Path(arguments.graph).exists():
        return read_graph(arguments.graph, arguments.source, undirected=arguments.undirected)
    kind, _, size = arguments.graph.partition(":")
    if kind not in GRAPHS or not size.isdecimal() or not int(size):
        raise ValueError(
            f"--graph {arguments.graph} is neither a file nor path:M, star:M or cyclic:M, "
            "with M the number of nodes"
        )
    require_memory(f"--graph {arguments.graph}", 1e3 * int(size), "take fewer nodes")
    return GRAPHS[kind](int(size))


def describe_log(log: Log) -> list[str]:
    """Return the report's lines on how the log was read."""
    return [f"The log starts at {log.start}."] if log.start else []
