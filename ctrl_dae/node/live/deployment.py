"""Write the files of a whole network, and the commands that start its nodes."""

from __future__ import annotations

import os
import re
import secrets
import shlex
import warnings
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path

from numpy.typing import ArrayLike

from ..._checks import count, instance, listing
from ..._files import PathLike
from ...network import ObserverNetwork
from ..identity import fingerprint, label_to_json
from ..inheritance import inherited
from ..node import SensorNode, saved_node
from ..storage import SavedNode, read_node, write_node
from .node_file import is_in_use, writing
from .packets import read_key
from .transport import endpoints, is_local


def deploy(
    net: ObserverNetwork,
    folder: PathLike,
    hosts: Mapping[Hashable, str] | None = None,
    *,
    port: int = 7447,
    initial_estimates: ArrayLike | None = None,
    initial_parameters: ArrayLike | None = None,
    overwrite: bool = False,
    show: bool = True,
) -> dict[Hashable, list[str]]:
    """Write each node's file and a shared key, and show the commands that start the nodes.

    Parameters
    ----------
    net : ObserverNetwork
    folder : path
        Gets ``node_<label>.json`` for each node, and ``network.key`` unless it has one. Each
        machine needs its nodes' files and the key, in a folder of the same name.
    hosts : dict, optional
        Where each node listens: an address such as ``"10.0.0.5"``, or a whole endpoint such as
        ``"udp/10.0.0.5:7000"``. By default all are on 127.0.0.1.
    port : int
        The nodes at one address take the TCP ports from this one on.
    initial_estimates, initial_parameters : array_like, optional
        As for `network_response`.
    overwrite : bool
        Replace the files of nodes that have run. If the design has changed but its plant has not,
        and no initial values are given, the new nodes keep what the old ones have learnt. If the
        design is the same, they start afresh.
    show : bool
        Print the commands.

    Returns
    -------
    dict
        Each node's command, as a list of arguments for `subprocess.Popen`.

    Warns
    -----
    UserWarning
        If a process is running one of the files, and must be restarted.
    """
    instance("net", net, ObserverNetwork)
    labels = net.graph.nodes
    folder = Path(folder)
    label_to_json(labels)  # refuses labels that a file cannot hold
    places = _endpoints(labels, hosts, count("port", port))
    nodes = [SensorNode(net, label, initial_estimates, initial_parameters) for label in labels]
    paths = [folder / name for name in _file_names(labels)]
    key = folder / "network.key"
    earlier = _earlier_nodes(paths, overwrite)
    running = [str(path) for path in paths if is_in_use(path)]
    saved = {node.label: saved_node(node) for node in nodes}
    if initial_estimates is None and initial_parameters is None:
        design = fingerprint(net)
        changed = any(node.description.fingerprint != design for node in earlier.values())
        saved = inherited(saved, earlier if changed or running else {})
    folder.mkdir(parents=True, exist_ok=True)
    if not key.exists():
        with open(os.open(key, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            print(secrets.token_hex(), file=file)
    read_key(key)
    # Both ends of a link connect, so that whichever restarts is back at once.
    peers = {node.label: list(node.neighbors) for node in nodes}
    for node in nodes:
        for neighbor in node.neighbors:
            peers[neighbor].append(node.label)
    commands = {}
    for node, path in zip(nodes, paths, strict=True):
        with writing(path) if str(path) in running else nullcontext():
            write_node(path, saved[node.label])
        command = ["ctrl-dae", "node", str(path), "--key-file", str(key)]
        command += ["--listen", places[node.label]]
        for peer in dict.fromkeys(peers[node.label]):
            command += ["--connect", places[peer]]
        commands[node.label] = command
    if running:
        warnings.warn(
            f"{listing(running)} are in use, and their nodes go on as before; restart each node "
            "with its new command",
            stacklevel=2,
        )
    if show:
        print(*map(shlex.join, commands.values()), sep="\n")
    return commands


def _endpoints(
    labels: Sequence[Hashable], hosts: Mapping[Hashable, str] | None, port: int
) -> dict[Hashable, str]:
    hosts = dict.fromkeys(labels, "127.0.0.1") if hosts is None else hosts
    if not isinstance(hosts, Mapping) or not all(isinstance(at, str) for at in hosts.values()):
        raise TypeError('hosts must be a dict {node: address}, such as {1: "10.0.0.5"}')
    if odd := sorted(hosts.keys() ^ set(labels), key=str):
        raise ValueError(f"hosts and the graph differ in {listing(odd)}; give each node an address")
    taken: Counter[str] = Counter()
    places = {}
    for label in labels:
        place = host = hosts[label]
        if "/" not in host:
            name = f"[{host}]" if host.count(":") > 1 and "[" not in host else host
            place = (
                f"tcp/{name}" if re.search(r":\d+$", name) else f"tcp/{name}:{port + taken[host]}"
            )
            taken[host] += 1
        (places[label],) = endpoints(f"hosts[{label!r}]", place)
    if twice := [place for place, n in Counter(places.values()).items() if n > 1]:
        raise ValueError(f"hosts puts several nodes at {listing(twice)}; give each its own port")
    if len(set(map(is_local, places.values()))) > 1:
        raise ValueError(
            "hosts mixes loopback with other addresses, and other machines cannot reach loopback; "
            "give each node the address by which the others know its machine"
        )
    return places


def _file_names(labels: Sequence[Hashable]) -> list[str]:
    """Name files after the labels, or by number if those do not make distinct names."""
    names = [re.sub(r"[^A-Za-z0-9.-]+", "_", str(label)).strip("_")[:100] for label in labels]
    if len({name.lower() for name in names}) < len(names):
        names = [f"{k}_{name}" for k, name in enumerate(names)]
    return [f"node_{name}.json" for name in names]


def _earlier_nodes(paths: list[Path], overwrite: bool) -> dict[Hashable, SavedNode]:
    """Return the nodes in these files that have run. Without `overwrite`, refuse to lose any."""
    nodes = {}
    used = []
    for path in filter(Path.exists, paths):
        try:
            node = read_node(path)
        except ValueError:
            used.append(str(path))
            continue
        if node.counts["steps"]:
            used.append(str(path))
            nodes[node.description.label] = node
    if used and not overwrite:
        raise FileExistsError(
            f"{listing(used)} hold nodes that have run, or other data; choose another folder, or "
            "give overwrite=True, with which a changed design of the same plant keeps its estimates"
        )
    return nodes
