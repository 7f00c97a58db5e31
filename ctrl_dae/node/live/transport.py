"""A Zenoh session that opens the endpoints that it is given, and nothing else."""

from __future__ import annotations

import atexit
import ipaddress
import json
import re
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from ..._checks import import_extra
from .packets import address
from .shutdown import LINGER

#: Returns the oldest payload that has arrived and is unread, or None.
Source = Callable[[], bytes | None]

_ENDPOINT = re.compile(r"(?P<protocol>[a-z-]+)/(?P<address>[^?#\s]+)([?#].*)?")
_OVER_IP = ("tcp", "udp", "tls", "quic", "ws")
_CLOSER = "ctrl_dae closes a session"


def topic(label: Hashable) -> str:
    """Return the Zenoh key of a node's packets."""
    return f"ctrl_dae/packets/{address(label).hex()}"


def endpoints(name: str, given: str | Iterable[str]) -> tuple[str, ...]:
    """Check one endpoint or several."""
    listed = (
        tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    )
    for endpoint in listed:
        parts = _ENDPOINT.fullmatch(endpoint) if isinstance(endpoint, str) else None
        port = re.fullmatch(r".+:(\d{1,5})", parts["address"]) if parts else None
        if not parts or (parts["protocol"] in _OVER_IP and not (port and int(port[1]) < 2**16)):
            raise ValueError(
                f"{name} has {endpoint!r}, which is no endpoint; write it like tcp/127.0.0.1:7447"
            )
    return listed


def is_local(endpoint: str) -> bool:
    """Say whether only this machine can reach `endpoint`. Names are not looked up."""
    parts = _ENDPOINT.fullmatch(endpoint)
    if parts is None or parts["protocol"] not in _OVER_IP:
        return endpoint.startswith("unixsock-stream/")
    host = parts["address"].rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def configuration(listen: Sequence[str], connect: Sequence[str]) -> dict[str, Any]:
    """Return Zenoh's settings for a node."""
    return {
        "mode": "peer",
        "listen": {"endpoints": list(listen)},  # replaces the default, which is every interface
        "connect": {
            "endpoints": list(connect),
            "timeout_ms": -1,  # keeps trying, in the background
            "exit_on_failure": False,
            "retry": {"period_init_ms": 50, "period_max_ms": 500, "period_increase_factor": 2},
        },
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}, "delay": 0},
        "open": {"return_conditions": {"connect_scouted": False, "declares": False}},
        "transport": {"shared_memory": {"enabled": False}},
    }


def is_closing() -> bool:
    """Say whether a session that was closed still waits for a frozen peer."""
    return any(thread.name == _CLOSER for thread in threading.enumerate())


class Transport:
    """An open session. Neither sending nor receiving waits for the other end."""

    def __init__(self, listen: Sequence[str], connect: Sequence[str]) -> None:
        self._zenoh = zenoh = import_extra("zenoh", "zenoh", "eclipse-zenoh")
        with self._explained(OSError, f"cannot open {', '.join([*listen, *connect])}"):
            settings = zenoh.Config.from_json5(json.dumps(configuration(listen, connect)))
            self._session = zenoh.open(settings)

    def subscribe(self, key: str, capacity: int) -> Source:
        """Return the source of what is put on `key`, which keeps the latest `capacity` payloads."""
        ring = self._zenoh.handlers.RingChannel(capacity)
        with self._explained(ValueError, f"cannot subscribe to {key!r}"):
            subscriber = self._session.declare_subscriber(key, ring)

        def poll() -> bytes | None:
            sample = subscriber.try_recv()
            return None if sample is None else sample.payload.to_bytes()

        return poll

    def publisher(self, key: str) -> Callable[[bytes | str], None]:
        """Return a function that puts a payload on `key` at once, or drops it on a full link."""
        drop = self._zenoh.CongestionControl.DROP
        with self._explained(ValueError, f"cannot publish on {key!r}"):
            return self._session.declare_publisher(key, congestion_control=drop, express=True).put

    def close(self) -> None:
        """Close every link. Zenoh waits 10 s for a frozen peer, so that is left to a thread.

        Python waits for that thread at its exit, since ending it inside Zenoh aborts the process.
        """
        closer = threading.Thread(target=self._close, name=_CLOSER, daemon=True)
        closer.start()
        closer.join(LINGER)
        if closer.is_alive():
            atexit.register(closer.join)

    def _close(self) -> None:
        with suppress(self._zenoh.ZError):  # it has given up on that peer
            self._session.close()

    @contextmanager
    def _explained(self, kind: type[Exception], what: str) -> Iterator[None]:
        try:
            yield
        except self._zenoh.ZError as error:
            cause = re.sub(r" at \S+\.rs:\d+\.?", "", str(error))  # places in Zenoh's own source
            raise kind(f"{what}: {cause}") from None
