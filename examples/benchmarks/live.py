"""Measure a live node: the time of a step, its memory, and the rate that eight processes hold.

    python examples/benchmarks/live.py [step] [memory] [rate]

The source is simulated and has 4 states. The nodes form a ring on 127.0.0.1, and have a key.
"""

import logging
import multiprocessing
import re
import secrets
import socket
import sys
import tempfile
import time
from collections import deque
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import psutil

import ctrl_dae as dae

NODES = 8
RATES, SECONDS = (50, 100, 200, 300, 400, 600, 800, 1200, 1600, 2400, 3200), 3.0
#: A rate is held if no node misses more than this share of its samples.
TOLERANCE = 0.01
A = np.kron(np.eye(2), [[0.97, 0.2], [-0.2, 0.97]]) + 0.01 * np.eye(4, k=2)
B = np.array([[0.0], [0.5], [0.0], [0.3]])
LENGTH = 4096


def networks() -> dict[str, dae.ObserverNetwork]:
    """Two opposite nodes have sensors, which read half of the state each if the law allows."""
    graph = dae.SensorGraph.from_sensors(nx.cycle_graph(NODES), [0, 4])
    halves = {0: dae.Sensor(np.eye(4)[:2], noise=0.01), 4: dae.Sensor(np.eye(4)[2:], noise=0.01)}
    doubts = {"damping": 0.01 * np.eye(4), "coupling": 0.01 * np.eye(4, k=2)}
    model = dae.SourceModel(A, B, dt=0.01, uncertainty=doubts, process_noise=0.01 * np.eye(4))
    unknown = dae.SourceModel.unknown(4, 1, dt=0.01)
    return {
        "KalmanLaw": dae.ObserverNetwork(graph, model, sensors=halves),
        "ForecastLaw": dae.ObserverNetwork(graph, unknown, sensors=halves),
        "CooperativeLaw": dae.ObserverNetwork(graph, unknown),
    }


def signals(net: dae.ObserverNetwork, label: int) -> list[tuple[Any, Any]]:
    """Return one node's (u, y) for a stretch that can be repeated without a jump."""
    rng, x, data = np.random.default_rng(0), np.zeros(4), []
    drive, noise = rng.normal(size=(LENGTH, 5)), 0.1 * rng.normal(size=(LENGTH, 4))
    sensor = (net.sensors or {label: dae.Sensor(np.eye(4))}).get(label)
    for row, v in zip([*drive, *drive], [*noise, *noise], strict=True):
        data.append((row[:1], sensor and sensor.C @ (x + v)))
        x = A @ x + B @ row[:1] + 0.1 * row[1:]
    return data[LENGTH:]


def step_times(net: dae.ObserverNetwork, key: Path) -> list[float]:
    """Return each node's median time to take in two packets, step and encode, in µs."""
    nodes = [dae.SensorNode(net, label) for label in range(NODES)]
    boxes, data = (
        [dae.Mailbox(node, key) for node in nodes],
        [signals(net, i) for i in range(NODES)],
    )
    nodes[0].compile()
    packets, times = [box.encode() for box in boxes], np.zeros((1000, NODES))
    for k in range(len(times)):
        heard = packets.copy()
        for i, (node, box) in enumerate(zip(nodes, boxes, strict=True)):
            start = time.thread_time()
            for j in node.neighbors:
                box.receive(heard[j])
            node.step(box.collect(), *data[i][k])
            packets[i] = box.encode()
            times[k, i] = time.thread_time() - start
    assert not any(node.lost for node in nodes)
    return [*(1e6 * np.median(times, axis=0)), len(packets[0])]


def serve(command: list[str], data: list[Any], orders: Any) -> None:
    """Run a node for each of the `orders`, and answer with its log and its memory."""
    records: deque[str] = deque(maxlen=1)
    handler = logging.Handler()
    handler.emit = lambda record: records.append(record.getMessage())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    dae.SensorNode.load(command[2]).compile()
    orders.send("ready")
    while (options := orders.recv()) is not None:
        node, memory = dae.SensorNode.load(command[2]), []

        def write(node: dae.SensorNode, memory: list[float] = memory) -> None:
            if node.steps >= 10_000 * (len(memory) + 1):
                memory.append(psutil.Process().memory_info().rss / 1e6)

        def read(sample: int) -> Any:
            return data[sample % LENGTH]

        links = {"key_file": command[4], "listen": command[6], "connect": command[8::2]}
        dae.run_node(node, read, write, **links, **options)
        orders.send((records[-1], memory))


def run(team: list[Any], rate: float, samples: int) -> list[tuple[dict[str, int], list[float]]]:
    """Return each node's counts and memory."""
    options = {"epoch": time.time() + 1, "period": 1 / rate, "samples": samples}
    for orders in team:
        orders.send(options)
    answers = [orders.recv() for orders in team]
    return [({k: int(n) for k, n in re.findall(r"(\w+) (\d+)", log)}, rss) for log, rss in answers]


def free_endpoints() -> dict[int, str]:
    servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(NODES)]
    ports = [server.getsockname()[1] for server in servers]
    for server in servers:
        server.close()
    return {label: f"tcp/127.0.0.1:{port}" for label, port in enumerate(ports)}


def with_processes(net: dae.ObserverNetwork, folder: Path, parts: list[str]) -> None:
    """Find the highest rate, and then watch the memory of one node beside one neighbour."""
    context, team = multiprocessing.get_context("spawn"), []
    for label, command in dae.deploy(net, folder, free_endpoints(), show=False).items():
        ours, theirs = context.Pipe()
        context.Process(
            target=serve, args=(command, signals(net, label), theirs), daemon=True
        ).start()
        theirs.close()
        team.append(ours)
    for orders in team:
        orders.recv()
    held = 0
    for rate in RATES if "rate" in parts else ():
        results = run(team, rate, samples := int(SECONDS * rate))
        missed, lost = (max(each[key] for each, _ in results) for key in ("overruns", "lost"))
        print(
            f"{rate:5} Hz: at worst {missed / samples:.1%} overrun, {lost / samples / 2:.1%} lost"
        )
        if missed > TOLERANCE * samples:
            break
        held = rate
    if "rate" in parts:
        print(f"{NODES} processes under KalmanLaw hold {held} Hz")
    if "memory" in parts:
        counts, memory = run(team[:2], 3000, 100_000)[0]
        print(f"Resident MB, every 10,000 samples: {np.round(memory, 1)}; {counts['used']} packets")
    for orders in team:
        orders.send(None)


def main(parts: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        (key := Path(name) / "network.key").write_text(secrets.token_hex())
        nets = networks()
        for law, net in nets.items() if "step" in parts else ():
            times = step_times(net, key)
            print(f"{law:15} with a sensor {times[0]:4.0f} µs, without {times[2]:4.0f} µs", end="")
            print(f"; packets of {times[-1]} bytes")
        if {"rate", "memory"} & {*parts}:
            dae.SensorNode(nets["KalmanLaw"], 0).compile()
            with_processes(nets["KalmanLaw"], Path(name), parts)


if __name__ == "__main__":
    main(sys.argv[1:] or ["step", "memory", "rate"])
