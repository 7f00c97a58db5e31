"""The command ``ctrl-dae``.

compile, node, paper, replay   its subcommands
sources                        the options that name a log and a graph
output                         shows and saves results
"""

import argparse
import atexit
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..errors import SimulationError
from ..node.live.transport import is_closing
from . import compile, node, paper, replay
from .output import printable


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)}; see {self.prog} --help\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    status = _run(argv)
    if is_closing():  # a node has saved itself by now, and must not wait for a frozen peer
        atexit.register(lambda: is_closing() and os._exit(status))
    return status


def _run(argv: Sequence[str] | None) -> int:
    parser = _Parser(prog="ctrl-dae", description="Distributed adaptive estimation.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (replay, node, paper, compile):
        name = command.__name__.rpartition(".")[2]
        sub = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(sub)
        sub.set_defaults(run=command.run)
    arguments = parser.parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a console may lack the letters of a user's names
    with warnings.catch_warnings(record=True) as notes:
        try:
            arguments.run(arguments)
        except BrokenPipeError:  # the reader, such as head, has had enough
            return 1
        except (ValueError, TypeError, OSError, ImportError, SimulationError) as error:
            _report(error)
            return 1
        except KeyboardInterrupt:
            _report("interrupted")
            return 130
    for note in dict.fromkeys(str(note.message) for note in notes):
        _report(f"note: {note}")
    return 0


def _report(message: Any) -> None:
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    print(f"ctrl-dae: {printable(message)}", file=sys.stderr)
