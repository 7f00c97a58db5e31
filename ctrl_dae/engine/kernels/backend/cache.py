"""Keep compiled code on disk, so that no state of the disk costs more than compiling again.

numba's own files share an index that has no lock, carry no checksum, and are renewed only when one
source file changes. Here each compilation has one file, which is named after all that it depends
on, starts with its checksum, and appears in one step. It also holds the seconds that the
compilation took, from which `batch` tells whether another would repay.
"""

import hashlib
import os
import pickle
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import caching, serialize

from ..language import DIGEST


def short(*facts: object) -> str:
    """Return a word that stands for `facts`."""
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


class Cache(caching.FunctionCache):
    """The files of one variant of a function, in the folder that numba chooses."""

    def __init__(self, variant: str) -> None:
        super().__init__(short)  # any function of this file, so that all kernels share one folder
        self._variant = variant
        self._began = time.thread_time()
        self.seconds = 0.0  # of the compilation that was loaded

    def _file(self, signature: Any, context: Any) -> Path:
        config: Any = numba.config
        tools = (
            numba.__version__,
            sys.version,
            config.BOUNDSCHECK,
            context.codegen().magic_tuple(),
        )
        name = f"{short(DIGEST)}-{short(self._variant, str(signature), tools)}.kernel"
        return Path(self.cache_path) / name

    def read(self, signature: Any, context: Any) -> bytes | None:
        """Return what was saved for `signature`, if it is whole."""
        try:
            content = self._file(signature, context).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:32], content[32:]
        return payload if hashlib.sha256(payload).digest() == checksum else None

    @contextmanager
    def lock(self, signature: Any, context: Any) -> Iterator[None]:
        """Wait for any other process that compiles the same. Without locks, each compiles."""
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(self._file(signature, context).with_suffix(".lock")))
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        payload = self.read(sig, target_context)
        with suppress(Exception):  # such as a class that is no longer where it was
            self.seconds, reduced = pickle.loads(payload or b"")
            return self._impl.rebuild(target_context, reduced)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        file = self._file(sig, data.target_context)
        draft = file.with_name(f"{file.stem}-{uuid.uuid4().hex}.kernel")
        if not self._impl.check_cachable(data):
            return
        payload = serialize.dumps((time.thread_time() - self._began, self._impl.reduce(data)))
        with suppress(OSError):
            try:
                file.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                os.replace(draft, file)
            finally:
                draft.unlink(missing_ok=True)
            for other in (*file.parent.glob("*.kernel"), *file.parent.glob("*.lock")):
                if not other.name.startswith(short(DIGEST)):
                    other.unlink()


def attach(dispatcher: Any, variant: str) -> Cache | None:
    """Give a numba function its cache, unless no folder can be written."""
    try:
        dispatcher._cache = Cache(variant)
    except (RuntimeError, OSError):
        return None
    return dispatcher._cache
