"""Real processes on 127.0.0.1. The test is their clock, and ticks once each packet has arrived."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import defaultdict
from contextlib import ExitStack, closing

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import ctrl_dae as dae
from ctrl_dae.node.live.transport import Transport, topic

pytest.importorskip("zenoh")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name == "nt", reason="needs SIGTERM")]

#: Seconds after which a wait has failed, however busy the machine is.
PATIENCE = 180
#: A simulated, lightly damped oscillator, of which nodes 0 and 2 of a ring read one state each.
A, B, Q, R = np.array([[0.97, 0.2], [-0.2, 0.97]]), np.array([[0.0], [0.5]]), 0.01 * np.eye(2), 0.04
CHANNEL = {0: 0, 2: 1}


def ring(m, **keywords):
    sensors = {label: dae.Sensor(np.eye(2)[k], noise=R) for label, k in CHANNEL.items()}
    model = dae.SourceModel(A, B, dt=0.1, uncertainty={}, process_noise=Q)
    graph = dae.SensorGraph.from_sensors(nx.cycle_graph(m), sensors)
    return dae.ObserverNetwork(graph, model, sensors=sensors, **keywords)


def simulate(length):
    """Return u, the state, and each sensor's readings."""
    rng, x = np.random.default_rng(0), np.full((2, length + 1), 5.0)
    u = np.sin(0.05 * np.arange(length + 1))[None]
    for k in range(length):
        x[:, k + 1] = A @ x[:, k] + B @ u[:, k] + rng.multivariate_normal([0, 0], Q)
    noise = np.sqrt(R) * rng.normal(size=x.shape)
    return u, x, {label: (x + noise)[[k]] for label, k in CHANNEL.items()}


def line(k, u, y):
    return json.dumps({"sample": k, "u": u[:, k].tolist(), "y": None if y is None else [*y[:, k]]})


def free_endpoints(count, protocol="tcp"):
    kind = socket.SOCK_STREAM if protocol == "tcp" else socket.SOCK_DGRAM
    with ExitStack() as stack:
        held = [stack.enter_context(socket.socket(type=kind)) for _ in range(count)]
        for each in held:
            each.bind(("127.0.0.1", 0))
        return [f"{protocol}/127.0.0.1:{each.getsockname()[1]}" for each in held]


class Process:
    """``ctrl-dae node``, with what it has written and logged."""

    def __init__(self, command):
        words = [
            sys.executable,
            "-m",
            "ctrl_dae",
            *command[1:],
            "--clock=input",
            "--log-level=debug",
        ]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self.popen = subprocess.Popen(words, text=True, bufsize=1, **pipes)
        self.log, self.heard, self.lines = "", set(), {}
        self.readers = [threading.Thread(target=read) for read in (self.read_log, self.read_lines)]
        for reader in self.readers:
            reader.start()

    def read_log(self):
        for text in self.popen.stderr:
            if match := re.search(r"packet from (\d+) for sample (\d+)", text):
                self.heard.add((int(match[1]), int(match[2])))
            else:
                self.log += text

    def read_lines(self):
        for content in map(json.loads, self.popen.stdout):
            self.lines[content["sample"]] = content

    def wait_for(self, item, collection, nudge=lambda: None):
        """Wait until `item` is in `collection`, and `nudge` now and then."""
        start = nudged = time.monotonic()
        while item not in collection:
            assert self.popen.poll() is None and time.monotonic() < start + PATIENCE, self.log
            time.sleep(0.001)
            if time.monotonic() > nudged + 0.2:
                nudged = time.monotonic()
                nudge()

    def tick(self, text):
        self.popen.stdin.write(text + "\n")

    def column(self, name, samples):
        return np.transpose([self.lines[k][name] for k in samples])

    def end(self, how):
        how(self.popen)
        status = self.popen.wait(PATIENCE)
        for reader in self.readers:
            reader.join(PATIENCE)
        return status


@pytest.fixture
def start():
    """Return a function that starts a node. Every one is ended after the test."""
    with ExitStack() as stack:

        def start(command):
            process = Process(command)
            stack.enter_context(process.popen)
            stack.callback(process.end, subprocess.Popen.kill)
            return process

        yield start


def deploy(net, folder, protocol="tcp"):
    labels = net.graph.nodes
    dae.SensorNode(net, labels[0]).compile()  # once, for all processes
    hosts = dict(zip(labels, free_endpoints(len(labels), protocol), strict=True))
    return dae.deploy(net, folder, hosts, show=False)


def test_a_ring_equals_the_simulator_and_outlives_a_killed_node(tmp_path, start):
    net, (u, x, y), killed, restarted, end = ring(4), simulate(150), 50, 100, 150
    commands = deploy(net, tmp_path)
    nodes = {i: start([*command, "--save-every=1"]) for i, command in commands.items()}
    for k in range(end):
        if k == killed:
            first = nodes.pop(2)
            assert first.end(subprocess.Popen.kill) == -9
            assert 0 < dae.SensorNode.load(commands[2][2]).steps <= killed
        if k == restarted:
            nodes[2] = start(commands[2])
        for i, node in nodes.items():
            for j in {(i - 1) % 4, (i + 1) % 4} & nodes.keys():
                if (j, k) != (2, restarted):
                    node.wait_for((j, k), node.heard)
        for i, node in nodes.items():
            node.tick(line(k, u, y.get(i)))
        for node in nodes.values():
            node.wait_for(k + 1, node.lines)

    whole = dae.network_response(net, 0.1 * np.arange(end + 1), u, measurements=y)
    for i, node in (nodes | {2: first}).items():
        samples = range(1, killed + 1)
        assert_allclose(node.column("estimate", samples), whole.estimates[i][:, samples], atol=1e-9)
        assert_allclose(node.column("std", samples), whole.std[i][:, samples], rtol=1e-9)
    for i, node in nodes.items():
        samples = range(restarted + 1 if i == 2 else killed, end + 1)
        error, std = node.column("estimate", samples) - x[:, samples], node.column("std", samples)
        assert (abs(error) < 4 * std).all()
        assert i == 2 or std.max() < 0.5  # the state swings by several units
        back = range(restarted + 20, end + 1)
        assert (abs(node.column("estimate", back) - whole.estimates[i][:, back]) < 0.02).all()
        assert node.end(subprocess.Popen.terminate) == 0
        assert dae.SensorNode.load(commands[i][2]).steps == end
    assert "bridges a gap" in nodes[2].log
    assert re.search("hears nothing from node 2.*hears node 2 again", nodes[1].log, re.S)
    assert re.search("lost 5[01], late 0", nodes[1].log.splitlines()[-1])  # the gap is 50
    assert re.search("lost 0, late 0, .* rejected 0, overruns 0", nodes[0].log.splitlines()[-1])


def test_a_plant_is_tracked_when_its_input_is_piped_into_one_node(tmp_path, start):
    net = ring(3, inputs_at=1)
    u, x, y = simulate(60)
    nodes = {i: start(command) for i, command in deploy(net, tmp_path).items()}
    for k in range(60):
        for i, node in nodes.items():
            for j in nodes.keys() - {i}:
                node.wait_for((j, k), node.heard)
        for i, node in nodes.items():
            node.tick(str((u if i == 1 else y[i])[0, k]))
        for node in nodes.values():
            node.wait_for(k + 1, node.lines)

    whole = dae.network_response(net, 0.1 * np.arange(61), u, measurements=y)
    for i, node in nodes.items():
        estimates = node.column("estimate", range(1, 61))
        assert_allclose(estimates, whole.estimates[i, :, 1:], atol=1e-9)
        assert abs(estimates - x[:, 1:])[:, 10:].max() < 0.8
        assert node.end(subprocess.Popen.terminate) == 0
        assert "input" not in node.log
        assert "bad lines" not in node.log


def test_a_sensor_is_replaced_and_a_node_added_while_the_network_runs(tmp_path, start):
    def design(m, noise):
        sensors = {0: dae.Sensor([1, 0], R), 2: dae.Sensor([0, 1], noise)}
        drive = {"drive": (0 * A, B / 2)}
        model = dae.SourceModel(A, 0.8 * B, dt=0.1, uncertainty=drive, process_noise=Q)
        return dae.ObserverNetwork(dae.SensorGraph.from_sensors(nx.cycle_graph(m), sensors), model)

    def run(nodes, samples, quiet=()):
        for k in samples:
            for i, node in nodes.items():
                for j in {(i - 1) % len(nodes), (i + 1) % len(nodes)} if k not in quiet else ():
                    node.wait_for((j, k), node.heard)
            for i, node in nodes.items():
                node.tick(line(k, u, y.get(i)))
            for node in nodes.values():
                node.wait_for(k + 1, node.lines)

    u, x, y = simulate(130)
    commands = deploy(design(3, 4 * R), tmp_path)
    old = {i: start([*command, "--save-every=0.1"]) for i, command in commands.items()}
    run(old, range(100))
    deadline = time.monotonic() + PATIENCE
    while min(dae.SensorNode.load(command[2]).steps for command in commands.values()) < 100:
        assert time.monotonic() < deadline
    learnt = dae.SensorNode.load(commands[1][2]).coefficients
    assert learnt == pytest.approx(0.5, abs=0.15)

    hosts = dict(enumerate(free_endpoints(4)))
    with pytest.warns(UserWarning, match="are in use"):
        commands = dae.deploy(design(4, R), tmp_path, hosts, overwrite=True, show=False)
    for node in old.values():
        assert node.end(subprocess.Popen.terminate) == 0
        assert "now holds another design" in node.log
    assert dae.SensorNode.load(commands[1][2]).coefficients == pytest.approx(learnt)
    new = {i: start(command) for i, command in commands.items()}
    run(new, range(100, 130), quiet=range(100, 103))  # a node sends once it has had news
    for node in new.values():
        assert abs(node.column("estimate", range(101, 131)) - x[:, 101:]).max() < 0.8


def test_a_program_exits_cleanly_when_a_frozen_peer_lets_go():
    (at,) = free_endpoints(1)
    head = "import time; from ctrl_dae.node.live.transport import Transport\n"
    listen = f"t = Transport(['{at}'], []); s = t.subscribe('k', 4); print(flush=True); input()"
    send = (
        f"t = Transport([], ['{at}']); put = t.publisher('k'); time.sleep(1); print(flush=True)\n"
        "input()\n"
        "for _ in range(600): put(bytes(20000)); time.sleep(0.001)\n"
        "t.close(); print(flush=True)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with ExitStack() as stack:
        processes = []
        for code in (listen, send):
            process = subprocess.Popen([sys.executable, "-c", head + code], bufsize=0, **pipes)
            stack.callback(stack.enter_context(process).kill)
            process.stdout.readline()
            processes.append(process)
        peer, node = processes
        peer.send_signal(signal.SIGSTOP)
        node.stdin.write(b"\n")
        node.stdout.readline()
        time.sleep(0.03)
        peer.kill()
        assert node.wait(PATIENCE) == 0


def test_the_cooperative_law_over_udp_with_lines_on_zenoh_keys(tmp_path, start):
    net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel.unknown(2, 1))
    (u, x, _), commands, (here,) = simulate(30), deploy(net, tmp_path, "udp"), free_endpoints(1)
    with closing(Transport([here], [])) as plant:
        put, estimates, lines = plant.publisher("plant/u"), plant.subscribe("far/x", 99), {}
        near = start(commands[1])
        far = start([*commands[2], "--connect", here, "--input=plant/u", "--output=far/x"])

        def nudge():
            put(line(k, u, None))
            time.sleep(0.01)
            while text := estimates():
                lines[json.loads(text)["sample"]] = json.loads(text)["estimate"]

        for k in range(30):
            far.wait_for((1, k), far.heard)
            near.tick(" ".join(map(str, [*x[:, k], *u[:, k]])))
            nudge()
            far.wait_for(k + 1, lines, nudge)
    assert near.end(lambda popen: popen.stdin.close()) == 0
    expected = dae.network_response(net, np.arange(31), u, measurements=x).estimates
    assert_allclose(near.column("estimate", range(1, 31)), expected[0, :, 1:], atol=1e-8)
    assert_allclose(np.transpose([*lines.values()]), expected[1, :, 1:], atol=1e-8)


def test_forecast_nodes_equal_the_simulator(tmp_path, start):
    length = 120
    net = dae.ObserverNetwork(
        dae.path_graph(2), dae.SourceModel.unknown(1, dt=1), dae.ForecastLaw()
    )
    noise = np.random.default_rng(0).normal(size=(1, length + 1))
    y = np.sin(0.3 * np.arange(length + 1)) + 0.05 * noise
    near, far = map(start, deploy(net, tmp_path).values())
    for k in range(length):
        far.wait_for((1, k), far.heard)
        near.tick(json.dumps({"y": [y[0, k]]}))
        far.tick("{}")
        far.wait_for(k + 1, far.lines)
    whole = dae.network_response(net, np.arange(length + 1), measurements=y)
    for i, node in enumerate([near, far]):
        assert node.end(lambda popen: popen.stdin.close()) == 0
        samples = range(1, length + 1)
        assert_allclose(node.column("estimate", samples), whole.estimates[i, :, 1:], atol=1e-8)
        assert_allclose(node.column("std", samples[20:]), whole.std[i, :, 21:], rtol=1e-6)


@pytest.fixture
def spawn():
    """Return a function that starts a node on the wall clock, with pipes that nothing reads."""
    with ExitStack() as stack:

        def spawn(command, *options, **streams):
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | streams
            words = [sys.executable, "-m", "ctrl_dae", *command[1:], *options]
            popen = stack.enter_context(subprocess.Popen(words, bufsize=0, **pipes))
            watchdog = threading.Timer(PATIENCE, popen.kill)
            watchdog.start()
            stack.callback(watchdog.cancel)
            stack.callback(popen.kill)
            return popen

        yield spawn


def logs(popen, text):
    return any(text in line.decode() for line in popen.stderr)


def test_a_node_with_full_pipes_and_a_frozen_neighbour_steps_and_stops(tmp_path, spawn):
    commands = deploy(ring(3), tmp_path)
    frozen = spawn(commands[0], "--period=0.005")
    assert logs(frozen, "ready")
    frozen.send_signal(signal.SIGSTOP)
    unread, full = os.pipe()
    with open(unread), open(full, "wb", buffering=0) as pipe:
        os.set_blocking(full, False)
        while pipe.write(b"." * 512):
            pass
        os.set_blocking(full, True)
        node = spawn(commands[1], "--period=0.005", "--save-every=0.5", stdout=pipe, stderr=pipe)
        saved = set()
        while len(saved) < 4:
            assert node.poll() is None
            saved.add(dae.SensorNode.load(commands[1][2]).steps)
            time.sleep(0.1)
        node.terminate()
        assert node.wait(6) == 0  # Zenoh alone would wait for 10 s, and the pipes for ever


def test_a_node_exits_with_its_feeder_and_shares_its_file_with_none(tmp_path, spawn):
    command = deploy(ring(3), tmp_path)[0]
    node = spawn(command, "--input-timeout=600", "--period=0.002", "--save-every=0.5")
    assert logs(node, "dropped lines")
    with pytest.raises(OSError, match="another process"):
        dae.run_node(command[2], samples=0)
    node.stdin.close()
    assert logs(node, "WARNING node 0: its input has ended")
    assert node.wait(PATIENCE) == 1
    unfed = spawn(command, "--input-timeout=0.01", "--samples=5", stdin=subprocess.DEVNULL)
    assert not logs(unfed, "its input has")
    assert unfed.wait(PATIENCE) == 0


def bad_air(senders, length):
    """Return the (sender, sample) that arrive at each sample: 10% never, the rest 0 to 5 late."""
    rng, arrivals = np.random.default_rng(1), defaultdict(list)
    for k in range(length):
        for j in senders:
            if rng.random() >= 0.1:
                arrivals[due := k + rng.integers(6)].append((j, k))
                if rng.random() < 0.3:
                    arrivals[due + rng.integers(3)].append((j, k))
    return arrivals


def over_bad_air(net, u, y, length, key=None, meddle=lambda sent, k: []):
    """Return the estimates and their error bars from sample 1 on, in this process, (m, n, T)."""
    nodes = [dae.SensorNode(net, label) for label in net.graph.nodes]
    boxes, sent, history = [dae.Mailbox(node, key) for node in nodes], {}, []
    arrivals = bad_air(net.graph.nodes, length)
    for k in range(length):
        sent |= {(j, k): box.encode() for j, box in enumerate(boxes)}
        for node, box in zip(nodes, boxes, strict=True):
            for packet in [*meddle(sent, k), *(sent[each] for each in arrivals[k])]:
                box.receive(packet)
            node.step(box.collect(), u[:, k], y[node.label][:, k] if node.hears_source else None)
        history.append([[node.estimate for node in nodes], [node.std for node in nodes]])
    return np.stack(history, axis=-1)


def causal_limit(m, i, delay):
    """The RMS error of the best predictor at node i, if every link takes `delay` more samples."""
    hops = np.array([min((i - j) % m, (j - i) % m) for j in CHANNEL])
    ages, P = 1 + hops * (1 + delay), solve_discrete_are(A.T, np.eye(2), Q, R * np.eye(2))
    for age in range(ages.max() - 1, 0, -1):
        P = A @ np.linalg.inv(np.linalg.inv(P) + np.diag(ages <= age) / R) @ A.T + Q
    return np.sqrt(np.trace(P))


def assert_near_the_limit(estimates, std, x):
    error, std = (estimates - x[:, 1:])[..., 30:], std[..., 30:]
    for i in range(m := len(error)):
        limit = (causal_limit(m, i, 2) + causal_limit(m, i, 3)) / 2
        assert np.sqrt(np.mean(np.sum(error[i] ** 2, axis=0))) < 1.3 * limit
        assert np.mean(abs(error[i]) < 1.96 * std[i]) > 0.92


def test_kalman_stays_near_the_limit_over_bad_air():
    net, (u, x, y) = ring(6), simulate(1500)
    dae.SensorNode(net, 0).compile()
    assert_near_the_limit(*over_bad_air(net, u, y, 1500), x)


def test_replays_and_forgeries_change_nothing(tmp_path):
    net, (u, _, y), arrivals = ring(3), simulate(60), bad_air(range(3), 60)
    (key := tmp_path / "key").write_text("the right key of this network")
    (wrong := tmp_path / "wrong").write_text("the key of another network")

    def meddle(sent, k):
        liar = dae.SensorNode(net, k % 3, initial_estimate=[99, 99])
        liar.resume(k + k % 2)
        forged = [dae.Mailbox(liar, wrong), dae.Mailbox(liar), dae.Mailbox(liar, key, epoch=-9)]
        replayed = [sent[each] for before in range(k) for each in arrivals[before]]
        return [box.encode() for box in forged] + replayed

    assert (over_bad_air(net, u, y, 60, key, meddle) == over_bad_air(net, u, y, 60, key)).all()


def test_processes_stay_near_the_limit_over_bad_air(tmp_path, start):
    """The nodes are linked only to the test, which passes their packets on."""
    net, (u, x, y), (here,), length = ring(3), simulate(250), free_endpoints(1), 250
    commands, arrivals, sent = deploy(net, tmp_path), bad_air(range(3), length), {}
    with closing(Transport([here], [])) as air:
        sources = [air.subscribe(topic(j), 99) for j in range(3)]
        puts = [air.publisher(topic(j)) for j in range(3)]
        nodes = [start([*commands[i][:5], "--connect", here]) for i in range(3)]

        def listen():
            for j, source in enumerate(sources):
                while packet := source():
                    sent[j, int.from_bytes(packet[40:48], "little")] = packet

        def pass_on():
            for j, sample in arrivals[k]:
                puts[j](sent[j, sample])

        for k in range(length):
            listen()
            for j, node in enumerate(nodes):
                node.wait_for((j, k), sent, listen)
            pass_on()
            for i, node in enumerate(nodes):
                for packet in (packet for packet in arrivals[k] if packet[0] != i):
                    node.wait_for(packet, node.heard, pass_on)
                node.tick(line(k, u, y.get(i)))
            for node in nodes:
                node.wait_for(k + 1, node.lines)
    samples = range(1, length + 1)
    results = [[node.column(name, samples) for node in nodes] for name in ("estimate", "std")]
    assert_allclose(results, over_bad_air(net, u, y, length), rtol=1e-9, atol=1e-9)
    assert_near_the_limit(*np.array(results), x)
    nodes[0].end(subprocess.Popen.terminate)
    assert re.search(r"delayed [1-9].*lost [1-9].*late [1-9].*repeated [1-9]", nodes[0].log)
