"""The file of a running node: locked against a second process, and saved in the background."""

from __future__ import annotations

import copy
import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..._files import PathLike
from ..node import SensorNode, description_of
from .journal import Journal
from .outlet import Outlet
from .shutdown import SAVE_DEADLINE, Shutdown


def _lock(path: PathLike, suffix: str, timeout: float) -> FileLock:
    """Return a lock on an empty file beside `path`, since a save replaces the file itself."""
    target = Path(path).resolve()
    return FileLock(target.with_name(f".{target.name}.{suffix}"), timeout)


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Mark a node's file as in use. The system's lock ends with the process, however killed."""
    Path(path).open("rb").close()  # the lock would make a folder that is missing
    with ExitStack() as stack:
        try:
            stack.enter_context(_lock(path, "lock", 0))
        except Timeout:
            raise OSError(
                f"another process is running the node in {path}; stop that one first, or give "
                "each node its own file"
            ) from None
        except (OSError, NotImplementedError) as error:
            text = "cannot lock %s, so a second process could run it too: %s"
            logging.getLogger("ctrl_dae.node").warning(text, path, error)
        yield


def is_in_use(path: Path) -> bool:
    """Say whether a process is running the node in `path`."""
    if path.exists():
        try:
            with _lock(path, "lock", 0):
                pass
        except (OSError, NotImplementedError) as error:
            return isinstance(error, Timeout)
    return False


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Keep a running node and `deploy` from writing a file at once, where locks exist."""
    with ExitStack() as stack:
        if Path(path).exists():
            with suppress(NotImplementedError):
                stack.enter_context(_lock(path, "write.lock", 10))
        yield


class Saver:
    """Saves a node to its file. A save that fails or hangs is logged, and the node goes on."""

    def __init__(self, path: PathLike, node: SensorNode, journal: Journal) -> None:
        self._path = path
        self._node = node
        self._journal = journal
        self._outlet = Outlet(self._write, capacity=1)  # only the newest state is worth saving
        self.save()
        if not self._outlet.flush(SAVE_DEADLINE):
            self._warn("the disk does not answer")

    def save(self) -> None:
        """Start to save the node as it is now."""
        # A step replaces the node's state, so a shallow copy stays as it is.
        if self._outlet.put(copy.copy(self._node)) and self._outlet.busy_for > SAVE_DEADLINE:
            self._warn("the disk does not answer")

    def finish(self, shutdown: Shutdown) -> None:
        """Save for the last time, and wait for that."""
        self._outlet.put(copy.copy(self._node))
        if not shutdown.wait(self._outlet.flush, SAVE_DEADLINE):
            text = f"stops before its last save to {self._path} has finished"
            self._journal.say(text, logging.WARNING)
        self._outlet.close()

    def _write(self, node: SensorNode) -> None:
        try:
            with writing(self._path):
                if self._holds_another_design():
                    text = f"leaves {self._path} as it is, since that now holds another design"
                    self._journal.warn("redeployed", f"{text}; restart the node to run that one")
                else:
                    node.save(self._path)
        except Exception as error:
            self._warn(str(error))

    def _holds_another_design(self) -> bool:
        """A file that is missing or damaged holds none, and one of version 1 does not say."""
        own = description_of(self._node).fingerprint.hex()
        try:
            return json.loads(Path(self._path).read_bytes())["fingerprint"] != own
        except (FileNotFoundError, ValueError, TypeError, KeyError):
            return False

    def _warn(self, cause: str) -> None:
        text = f"cannot save itself to {self._path}, so a restart loses what it has learnt: {cause}"
        self._journal.warn("save", text)
