"""Run one saved node of a real network, over Zenoh."""

import argparse
import atexit
import gc
import logging
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from functools import partial
from typing import TextIO

from .._checks import positive
from ..node import SensorNode
from ..node.live.feeds import BACKLOG, Feed, Stream, TickingLines, TimedLines, describe
from ..node.live.journal import LOG_BACKLOG
from ..node.live.loop import Options, Runner, open_runner
from ..node.live.outlet import Outlet
from ..node.live.shutdown import LINGER, Shutdown
from ..node.live.transport import Source, endpoints

#: Stands for standard input or output, in place of a Zenoh key.
STANDARD = "-"
#: Estimates that may wait for a stalled reader, beyond what its pipe holds. Old ones are of little
#: use, so this only covers a burst.
OUTPUT_BACKLOG = 64
#: Seconds that a node with --clock input waits for its reader to take a line. Empirical: it lets a
#: file run through a slow reader whole, and is the longest that a frozen reader delays the steps.
READER_PATIENCE = 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    repeated = partial(parser.add_argument, action="append", default=[])
    add("file", metavar="FILE", help="from ctrl_dae.deploy; the node saves itself there")
    repeated("--listen", metavar="ENDPOINT", help="such as tcp/127.0.0.1:7447; may be repeated")
    repeated("--connect", metavar="ENDPOINT", help="a neighbour's endpoint; may be repeated")
    add("--key-file", metavar="FILE", help="the secret that authenticates packets")
    add("--insecure", action="store_true", help="accept unauthenticated data beyond loopback")
    repeated("--input", metavar="KEY", help="a Zenoh key with y and u, or - for stdin (default)")
    repeated("--inp", "--inpu", dest="input", help=argparse.SUPPRESS)  # were unique abbreviations
    repeated("--output", metavar="KEY", help="a Zenoh key for estimates, or - for stdout (default)")
    add(
        "--input-timeout",
        type=float,
        default=math.inf,
        metavar="SECONDS",
        help="exit with status 1 when an input ends, or is silent for so long; default: run on",
    )
    add("--epoch", type=epoch, default=0.0, help="sample 0, in Unix seconds or ISO 8601; default 0")
    add("--period", type=float, metavar="SECONDS", help="between samples; default: the model's dt")
    add(
        "--clock",
        choices=("wall", "input"),
        default="wall",
        help="with input, each line makes its sample due; default: wall",
    )
    add("--save-every", type=float, default=10.0, metavar="SECONDS", help="default: 10")
    add("--samples", type=int, metavar="N", help="stop after so many")
    add("--log-level", choices=("debug", "info", "warning"), default="info", help="default: info")
    parser.epilog = (
        'A line of input holds the numbers of y and then u, or JSON: {"sample": 7, "y": [1.5], '
        '"u": [0]}, with any of these keys. Each line of output is JSON, with sample, time, '
        "estimate and std, and the plant's names where it has them."
    )


def epoch(text: str) -> float:
    """Read a time. A date needs its zone, since machines may differ in theirs."""
    try:
        return float(text)
    except ValueError:
        date = datetime.fromisoformat(text)
    if date.tzinfo is None:
        raise argparse.ArgumentTypeError(f"{text} has no time zone; add Z for UTC")
    return date.timestamp()


def run(arguments: argparse.Namespace) -> None:
    """Run the node until SIGTERM, Ctrl-C, ``--samples`` or the end of a clock's input."""
    for name in ("listen", "connect"):
        endpoints(f"--{name}", getattr(arguments, name))
    options = Options(**{name: getattr(arguments, name) for name in Options.__annotations__})
    timeout = positive("--input-timeout", arguments.input_timeout, infinite=True)
    by_wall = arguments.clock == "wall"
    if timeout < math.inf and not by_wall:
        raise ValueError("--input-timeout needs the wall clock; --clock input ends with its input")
    inputs = {*arguments.input} or {STANDARD}
    outputs = {*arguments.output} or {STANDARD}
    if inputs != {STANDARD}:
        options.refuse_exposure("takes --input from Zenoh, which no key covers", "use stdin")
    shutdown = Shutdown()
    with ExitStack() as stack:
        stack.enter_context(_logging(arguments.log_level, shutdown))
        runner = stack.enter_context(open_runner(arguments.file, options, shutdown))
        mailbox = runner.mailbox
        sinks: list[Callable[[str], None]] = [
            stack.enter_context(_stdout(runner, by_wall))
            if key == STANDARD
            else runner.transport.publisher(key)
            for key in outputs
        ]

        def write(node: SensorNode) -> None:
            line = describe(node, mailbox.epoch + node.steps * mailbox.period)
            for sink in sinks:
                sink(line)

        feed = _feed(runner, inputs, by_wall, timeout)
        runner.run(feed, write)
    atexit.register(gc.freeze)  # spares the last collections, which are most of the time to exit
    if by_wall and feed.ended:
        raise OSError("the node's input has ended or fallen silent; restart it with its feeder")


def _feed(runner: Runner, keys: set[str], by_wall: bool, timeout: float) -> Feed:
    node = runner.node
    sources = [runner.transport.subscribe(key, BACKLOG) for key in keys - {STANDARD}]
    # A node that is started on the null device is meant to have no input, and misses none.
    if STANDARD in keys and not (by_wall and _stdin_is_null()):
        sources.append(_stdin())
    if not by_wall:
        return TickingLines(node, runner.journal, sources)
    now = runner.in_samples(time.time)
    return TimedLines(node, runner.journal, sources, now, timeout / runner.mailbox.period)


def _stdin_is_null() -> bool:
    """Windows numbers no device or pipe, so there the null device cannot be told from a feeder."""
    found = os.fstat(0)
    return found.st_ino != 0 and os.path.samestat(found, os.stat(os.devnull))


@contextmanager
def _stdout(runner: Runner, by_wall: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that prints a line, and drops the oldest if the reader has stalled."""
    outlet: Outlet[str] = Outlet(partial(_print, sys.stdout), OUTPUT_BACKLOG)
    dropped = partial(runner.journal.mishap, "dropped lines", "drops output that nothing reads")

    def put(line: str) -> None:
        if outlet.error:
            raise outlet.error
        if outlet.put(line, patience=0 if by_wall else READER_PATIENCE):
            dropped()

    try:
        yield put
        if not by_wall:
            runner.shutdown.wait(outlet.flush, LINGER)
    finally:
        outlet.flush(runner.shutdown.linger)
        if unwritten := outlet.close():
            dropped(unwritten)
    if outlet.error:
        raise outlet.error


def _print(stream: TextIO, line: str) -> None:
    """Write a line past the stream's buffer, as Python cannot exit while a thread holds that."""
    try:
        descriptor = stream.fileno()
    except OSError:  # it is in memory
        print(line, file=stream)
        return
    data = f"{line}\n".encode(stream.encoding, "replace")
    while data:
        data = data[os.write(descriptor, data) :]


def _stdin() -> Source:
    # Not sys.stdin: Python aborts at exit if another thread is blocked on that.
    return Stream(open(0, "rb", closefd=False))


class _StderrHandler(logging.Handler):
    """Writes records to standard error, and never blocks while it holds its lock.

    Python takes that lock at exit, so `logging.StreamHandler` would hang on a stalled reader.
    """

    def __init__(self) -> None:
        super().__init__()
        self.outlet: Outlet[str] = Outlet(partial(_print, sys.stderr), LOG_BACKLOG)
        self._dropped = 0

    def emit(self, record: logging.LogRecord) -> None:
        note = f" [{self._dropped} log lines dropped so far]" if self._dropped else ""
        self._dropped += self.outlet.put(self.format(record) + note)


@contextmanager
def _logging(level: str, shutdown: Shutdown) -> Iterator[None]:
    """Send the node's log, and any warnings, to standard error as they happen."""
    handler = _StderrHandler()
    loggers = ("ctrl_dae", "py.warnings")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    for logger in map(logging.getLogger, loggers):
        logger.addHandler(handler)
        logger.setLevel(level.upper())
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        for logger in map(logging.getLogger, loggers):
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)
        handler.outlet.flush(shutdown.linger)
        handler.outlet.close()
