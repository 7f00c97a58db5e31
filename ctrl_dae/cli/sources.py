"""The options that name a log and a graph, and the reading of both."""

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._checks import require_memory
from ..description.graph import SensorGraph
from ..readers import Log, read_graph, read_log
from ..readers.problems import FileError
from ..scenarios import GRAPHS
from .output import printable

_LOG = ("dt", "time_unit", "resample", "missing", "sheet", "decimal", "dayfirst", "encoding")
_GRAPH = ("source", "undirected", "radio_range", "drop_unreachable")


def add_sources(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("log", type=Path, help="delimited text, or a .mat, .xlsx or Parquet file")
    add = parser.add_argument_group(
        "the log", "Columns go by name, or by position from 0."
    ).add_argument
    add("--states", nargs="+", required=True, metavar="COLUMN", help="the source's state")
    add("--inputs", nargs="*", default=[], metavar="COLUMN", help="the source's inputs")
    add("--time", metavar="COLUMN", help="default: the one most like time, or the first")
    add("--time-unit", metavar="UNIT", help="ns, us, ms, s, min, h, d or hhmmss, if unclear")
    add("--dt", type=float, help="seconds between rows, instead of --time")
    add(
        "--resample",
        type=float,
        nargs="?",
        const=True,
        default=False,
        metavar="SECONDS",
        help="interpolate to a regular rate (default: the usual step)",
    )
    add("--no-interpolate", action="store_true", help="resample each reading to its nearest sample")
    add("--missing", nargs="+", default=[], metavar="WORD", help="words or codes for no reading")
    add("--sheet", metavar="NAME", help="a workbook's sheet, or a .mat file's variable")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if the log is unclear")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="order of unclear dates")
    add("--encoding", help="the log's, if not Unicode or Windows-1252")
    add = parser.add_argument_group("the graph").add_argument
    add("--graph", default="path:4", help="a file, or path:M, star:M, cyclic:M (default: path:4)")
    add("--source", default="0", help="the source's id or label in the graph's file (default: 0)")
    add("--undirected", action="store_true", help="let every edge in the graph's file go both ways")
    add(
        "--weight",
        default="weight",
        metavar="NAME",
        help="the weights' column or attribute, or None",
    )
    add("--radio-range", type=float, metavar="DISTANCE", help="link a table of positions")
    add("--drop-unreachable", action="store_true", help="leave out nodes the source cannot reach")


@contextmanager
def _remedies_as_flags() -> Iterator[None]:
    try:
        yield
    except FileError as error:
        raise ValueError(error.message(_flag)) from None


def _flag(option: str) -> str:
    return (
        "--dayfirst or --no-dayfirst" if option == "dayfirst" else "--" + option.replace("_", "-")
    )


def load_log(arguments: argparse.Namespace) -> Log:
    """Read the log."""
    options = {name: getattr(arguments, name) for name in _LOG}
    options["interpolate"] = not arguments.no_interpolate
    states, inputs = _columns(arguments.states), _columns(arguments.inputs)
    with _remedies_as_flags():
        return read_log(arguments.log, arguments.time, states, inputs, **options)


def _columns(words: list[str]) -> list[str]:
    """Accept positions as "3,4" too; a name may hold a comma."""
    return [
        part for w in words for part in (w.split(",") if re.fullmatch(r"\d+(,\d+)+", w) else [w])
    ]


def describe_log(log: Log) -> list[str]:
    """Return the report's lines on how the time was read, and on what was skipped or mended."""
    return [printable(note[0].upper() + note[1:] + ".") for note in log.notes]


def load_graph(arguments: argparse.Namespace) -> SensorGraph:
    """Read or build the graph."""
    if Path(arguments.graph).exists():
        options = {name: getattr(arguments, name) for name in _GRAPH}
        weight = None if arguments.weight.lower() == "none" else arguments.weight
        with _remedies_as_flags():
            return read_graph(arguments.graph, weight=weight, **options)
    kind, _, size = arguments.graph.partition(":")
    if kind not in GRAPHS or not size.isdecimal() or not int(size):
        raise ValueError(
            f"--graph {arguments.graph} is neither a file nor path:M, star:M or cyclic:M, "
            "with M the number of nodes"
        )
    require_memory(f"--graph {arguments.graph}", 1e3 * int(size), "take fewer nodes")
    return GRAPHS[kind](int(size))
