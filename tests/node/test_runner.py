"""The runner within this process, on a clock that the test sets; its lines; and `deploy`."""

import io
import json
import logging
import os
import signal
import socket
import sys
import threading
import time

import control as ct
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae
from ctrl_dae.cli import main
from ctrl_dae.cli import node as command
from ctrl_dae.node.live import callbacks, feeds, journal, loop, transport
from ctrl_dae.node.live.journal import Journal
from ctrl_dae.node.live.outlet import Outlet

NET = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(0.9, 0.5, 0, 0, dt=0.1))


def source_of(payloads):
    return lambda: payloads.pop(0) if payloads else None


class Air:
    """Stands in for Zenoh, and opens no socket."""

    def __init__(self):
        self.opened, self.sent, self.arriving = [], [], []

    def __call__(self, listen, connect):
        self.opened.append(listen)
        return self

    def publisher(self, key):
        return self.sent.append

    def subscribe(self, key, capacity):
        return source_of(self.arriving)

    def close(self):
        pass


@pytest.fixture
def air(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "ctrl_dae")
    monkeypatch.setattr(loop, "Transport", air := Air())
    monkeypatch.setattr(dae.SensorNode, "compile", lambda node: None)
    return air


@pytest.fixture
def file(tmp_path):
    dae.SensorNode(NET, 1).save(tmp_path / "node.json")
    return tmp_path / "node.json"


def run(node, times, read=lambda sample: (1.0, [2.0]), write=None, **options):
    """Run a node whose clock shows the next of `times` after each write, and then SIGTERM."""
    times, written = list(times), []

    def tick(node):
        written.append(node.steps - 1)
        if write:
            write(node)
        if len(written) == len(times):
            signal.raise_signal(signal.SIGTERM)

    return dae.run_node(node, read, tick, clock=lambda: times[len(written)], **options), written


def packet_of_node_1(sample):
    (node := dae.SensorNode(NET, 1, [1.0])).resume(sample)
    return dae.Mailbox(node).encode()


def test_samples_count_from_the_epoch_and_sigterm_saves(air, file, caplog):
    usual, asked = signal.getsignal(signal.SIGTERM), []
    node, written = run(file, [102.0, 102.5, 103.0], asked.append, epoch=100, period=0.5)
    assert asked == written == [4, 5, 6]
    assert node.steps == dae.SensorNode.load(file).steps == 7
    assert "lost 3, late 0, repeated 0, rejected 0, overruns 0, held inputs 3" in caplog.text
    assert signal.getsignal(signal.SIGTERM) == usual


def test_a_node_waits_for_its_epoch_and_greets_its_hearers(air, file):
    times = iter([-5.0, -0.01, 0.0])
    assert dae.run_node(file, clock=lambda: next(times), samples=1).steps == 1
    assert air.sent[0] == dae.Mailbox(dae.SensorNode(NET, 1)).encode()


def test_an_overrun_is_reported_and_made_up(air, caplog):
    asked = []
    read = lambda sample: asked.append(sample) or (1.0, [2.0])  # noqa: E731
    node, written = run(dae.SensorNode(NET, 1), [0, 0.1, 0.45, 0.5, 9.0], read)
    assert asked == written == [0, 1, 4, 5, 90]
    assert "overran, and missed 2 samples" in caplog.text
    assert "overruns 86" in caplog.text
    assert node.steps == 91


def test_a_clock_that_is_set_back_does_not_stall_the_node(air, caplog):
    assert run(dae.SensorNode(NET, 1), [50, 50.1, 2, 2.1])[1] == [500, 501, 20, 21]
    assert "goes back 482 samples" in caplog.text


@pytest.mark.parametrize(
    ("lead", "warning"),
    [
        (0, ""),
        (1, ""),
        (4, "clock of node 1 is about 3 samples ahead"),
        (999, "clock of node 1 is about 998 samples ahead"),
        (-3, "node 1 come 3 samples late: its clock is behind"),
        (None, "hears nothing from node 1"),
    ],
)
def test_a_neighbours_clock_that_is_off_is_reported_once(air, caplog, lead, warning):
    def neighbor(node):
        if lead is not None:
            air.arriving.append(packet_of_node_1(node.steps + lead))

    _, written = run(dae.SensorNode(NET, 2), np.arange(10, 40) / 10, write=neighbor)
    warnings = [r.message for r in caplog.records if r.levelno == logging.WARNING]
    assert [warning in text for text in warnings if "future" not in text] == [True] * bool(warning)
    assert len(written) == 30


def test_rejected_packets_are_in_the_log(air, caplog):
    air.arriving += [b"?", b"??", packet_of_node_1(0)[:-1] + b"?", packet_of_node_1(0)]
    run(dae.SensorNode(NET, 2), [0])
    assert caplog.text.count("drops a truncated packet") == 1
    assert "used 1 (delayed 0), lost 0" in caplog.text
    assert "rejected 3 (truncated 2, corrupted 1)" in caplog.text


def test_a_restarted_node_is_silent_until_it_has_heard_something(air, file, caplog):
    run(file, [0, 0.1])
    air.sent.clear()
    run(file, [7.0, 7.1, 7.2, 7.3], lambda sample: (0, [2.0] if sample == 72 else None))
    assert "bridges a gap of 68 samples" in caplog.text
    hearer = dae.Mailbox(dae.SensorNode(NET, 2))
    assert [hearer.decode(packet)[1] for packet in air.sent] == [73, 74]


@pytest.mark.parametrize("bad", [None, np.nan, 1e160])
def test_a_missing_or_wild_input_is_held(air, bad):
    node, _ = run(dae.SensorNode(NET, 1), [0, 0.1], lambda k: (bad if k else 4.0, None))
    assert_allclose(node.estimate, 0.9 * 0.5 * 4 + 0.5 * 4)


def test_a_node_saves_at_intervals_and_outlives_a_full_disk(air, file, monkeypatch, caplog):
    saved = []

    def save(node, path):
        saved.append(node.steps)
        if node.steps == 5:
            raise OSError("no space left")

    def await_the_disk(node):
        deadline = time.monotonic() + 60
        while node.steps == 6 and "no space left" not in caplog.text:
            assert time.monotonic() < deadline
            time.sleep(0.01)

    monkeypatch.setattr(dae.SensorNode, "save", save)
    run(file, np.arange(8) / 10, write=await_the_disk, save_every=0.5)
    assert saved == [0, 5, 8]


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_node_that_cannot_save_starts_and_names_its_file(air, file, monkeypatch, caplog):
    def save(node, path):
        raise OSError("no space left")

    monkeypatch.setattr(dae.SensorNode, "save", save)
    assert run(file, [0, 0.1])[0].steps == 2
    assert caplog.records[0].levelno == logging.WARNING
    assert f"cannot save itself to {file}" in caplog.records[0].message


@pytest.mark.slow
def test_a_disk_that_hangs_holds_up_neither_the_steps_nor_the_end(air, file, monkeypatch, caplog):
    answers = threading.Event()
    monkeypatch.setattr(dae.SensorNode, "save", lambda node, path: answers.wait(60))
    assert run(file, np.arange(8) / 10, save_every=0.2)[0].steps == 8
    answers.set()
    assert "the disk does not answer" in caplog.text
    assert "stops before its last save" in caplog.text


@pytest.mark.parametrize("alias", [False, True])
def test_a_file_runs_only_once_at_a_time(air, file, alias):
    name = file.with_name("alias.json") if alias else file
    if alias:
        name.symlink_to(file)

    def start_another(node):  # by now a save has replaced the file
        with pytest.raises(OSError, match=f"another process is running the node in .*{name.name}"):
            dae.run_node(name, samples=0)

    run(file, [0], write=start_another)
    assert dae.run_node(name, samples=0).steps == 1


def test_a_stalled_log_drops_old_records_and_counts_them(air, monkeypatch, caplog):
    monkeypatch.setattr(journal, "LOG_BACKLOG", 4)
    resumed = threading.Event()
    monkeypatch.setattr(caplog.handler, "filter", lambda record: resumed.wait(60))

    def write(node):
        if node.steps == 30:
            resumed.set()

    run(dae.SensorNode(NET, 1), np.arange(30) / 10, write=write, save_every=0.1)
    assert len(caplog.records) <= 1 + 4 + 2  # the stalled one, the backlog, and two afterwards
    assert "dropped log lines 2" in caplog.records[-1].message


def test_an_outlet_keeps_the_newest_items_in_order():
    resumed = threading.Event()
    delivered = []
    outlet = Outlet(lambda item: resumed.wait(60) and delivered.append(item), capacity=2)
    outlet.put(0)
    until(lambda: outlet.busy_for)
    assert [outlet.put(k) for k in range(1, 5)] == [False, False, True, True]
    assert not outlet.flush(0)
    resumed.set()
    assert outlet.flush(60)
    assert (delivered, outlet.close()) == ([0, 3, 4], 0)


def test_callbacks_take_turns_in_the_callers_thread_with_the_given_node(air):
    given_node = dae.SensorNode(NET, 1)
    calls = []

    def read(sample):
        calls.append(("read", given_node.steps, threading.get_ident()))

    def write(node):
        assert node is given_node
        calls.append(("write", node.steps, threading.get_ident()))
        node.lost = 0

    assert run(given_node, [0, 0.1], read, write)[0] is given_node
    order = [("read", 0), ("write", 1), ("read", 1), ("write", 2)]
    assert calls == [(*call, threading.get_ident()) for call in order]
    assert given_node.lost == 0


@pytest.mark.slow
@pytest.mark.parametrize("stalled", ["read", "write"])
def test_a_stalled_callback_does_not_hold_up_the_steps(air, monkeypatch, caplog, stalled):
    monkeypatch.setattr(callbacks, "STUCK", 0.05)
    node = dae.SensorNode(NET, 1)
    asked = []

    def stall(name):
        if name == stalled and len(asked) == 2:
            sample = node.steps
            until(lambda: len(air.sent) > 20)
            assert node.steps == sample
            assert (len(asked) > 2) == (name == "write")

    def read(sample):
        asked.append(sample)
        stall("read")
        return 0.0, [2.0]

    dae.run_node(node, read, lambda node: stall("write"), period=0.02, samples=40)
    assert node.steps >= asked[0] + 40
    assert f"steps on while {stalled} has not returned" in caplog.text


@pytest.mark.slow
def test_sigterm_interrupts_a_callback_that_never_returns(air, file):
    def write(node):
        signal.raise_signal(signal.SIGTERM)
        threading.Event().wait(60)
        pytest.fail("it was not interrupted")

    assert dae.run_node(file, write=write, clock=lambda: 0).steps == 1
    assert dae.SensorNode.load(file).steps == 1


def test_readings_left_out_are_counted_and_warned_of(air, caplog):
    model = dae.SourceModel(0.9, dt=0.1, uncertainty={}, process_noise=0.01)
    net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor([1], noise=0.01))
    node = dae.SensorNode(net, 1)
    for first in (0, 40):  # the count is of this run, and not of the node's life
        times = np.arange(first, first + 40) / 10
        run(node, times, lambda k: (None, [-9999 if k % 20 == 15 else 0.1 * (-1) ** k]))
        assert caplog.records[-1].message.endswith("readings left out 2")
    assert node.rejected == 4
    assert "has left out 1 of its readings" in caplog.text


@pytest.mark.slow
def test_a_channel_that_is_set_aside_is_warned_of(air, caplog):
    model = dae.SourceModel(0.9, dt=0.1, uncertainty={}, process_noise=0.01)
    net = dae.ObserverNetwork(dae.path_graph(1), model, sensors=dae.Sensor(np.ones((4, 1)), 0.01))
    y = np.random.default_rng(0).normal(0, 0.1, (200, 4))
    y[20:60, 1] += 0.4
    run(dae.SensorNode(net, 1), np.arange(200) / 10, lambda k: (None, y[k]))
    assert caplog.text.count("has set aside") == caplog.text.count("set aside channel 1") == 1
    assert caplog.text.count("uses channel 1 of its sensor again") == 1


def tank(**keywords):
    names = {"states": "volume", "inputs": ["pump", "leak", "valve"], "outputs": "level"}
    plant = ct.ss(0.9, [[1, -1, -2]], 2, 0, 0.1, **names)
    model = dae.SourceModel(plant, uncertainty={}, unknown_inputs={"leak": 0.01})
    return dae.ObserverNetwork(dae.path_graph(2), model, sensors=dae.Sensor("level", 1), **keywords)


@pytest.mark.parametrize("bad", [None, [np.inf, 1e160], {}])
def test_the_kalman_law_is_told_that_an_input_is_missing(air, caplog, bad):
    node, _ = run(dae.SensorNode(tank(), 1), [0, 0.1], lambda k: (bad if k else [4, 1], [2.0]))
    told = dae.SensorNode(tank(), 1)
    for u in ([4, 1], [np.nan, np.nan]):
        told.step({}, u, 2.0)
    assert_allclose(node.message, told.message)
    assert "held inputs 1" in caplog.text


def test_a_node_misses_no_input_that_it_is_not_meant_to_know(air, caplog):
    net = tank(inputs_at=1)
    run(dae.SensorNode(net, 2), [0, 0.1], lambda k: None)
    assert not fed(feeds.Stream(io.BytesIO()), timeout=5, net=net, label=2)(1000)
    assert "input" not in caplog.text


@pytest.mark.parametrize("line", [b"7 3", b"7,,3", b'{"y": 7, "u": {"valve": 3}}'])
def test_a_line_needs_only_the_inputs_that_the_node_knows(line):
    node = dae.SensorNode(tank(inputs_at={"pump": 2}), 1)
    _, data = feeds.parse(line, node)
    assert_allclose([*data["y"], *data["u"]], [7, np.nan, 3])
    with pytest.raises(ValueError, match="1 readings and then 1 inputs"):
        feeds.parse(b"7", node)


def test_a_line_of_output_has_the_plants_names_if_there_are_any():
    node = dae.SensorNode(tank(), 1)
    node.step({}, [1, 0], 2.0)
    line = json.loads(feeds.describe(node, 0.1))
    assert line["states"] == ["volume"]
    assert line["outputs"] == {"level": 2 * line["estimate"][0]}
    assert line["output_std"] == {"level": pytest.approx(2 * line["std"][0])}
    assert line["unknown_inputs"] == {"leak": node.unknown_inputs[0]}
    plain = json.loads(feeds.describe(dae.SensorNode(NET, 1), 0))
    assert list(plain) == ["sample", "time", "estimate"]


def test_an_error_in_a_callback_loses_nothing(air, file):
    with pytest.raises(TypeError, match=r"read must return a tuple \(u, y\)"):
        run(file, [0, 0.1, 0.2], lambda sample: [0, 1] if sample == 2 else (0, 1))
    assert dae.SensorNode.load(file).steps == 2


@pytest.mark.parametrize(
    "endpoint",
    [
        "tcp/0.0.0.0:7447",
        "udp/[::]:7447",
        "tcp/192.0.2.1:7447#iface=lo",
        "tcp/127.0.0.1.example.org:7447",
        "udp/224.0.0.224:7447",
        "vsock/VMADDR_CID_ANY:7447",
    ],
)
def test_listening_beyond_loopback_needs_a_key_or_a_flag(air, file, endpoint, capsys):
    listen = ["tcp/127.0.0.1:7447", endpoint]
    (key := file.with_name("key")).write_text("k" * 16)
    with pytest.raises(ValueError, match=r"beyond loopback.*has no key"):
        dae.run_node(file, listen=listen, samples=0)
    words = ["node", str(file), "--listen", endpoint, "--samples", "0"]
    for more in ([], ["--key-file", str(key), "--input", "plant/y"]):
        assert main(words + more) == 1
        assert "--insecure" in capsys.readouterr().err
    assert not air.opened
    dae.run_node(file, listen=listen, samples=0, key_file=key)
    assert main([*words, "--insecure", "--input", "plant/y"]) == 0
    dae.run_node(file, listen=["udp/127.0.0.2:1", "tcp/[::1]:1", "tcp/localhost:1"], samples=0)
    assert len(air.opened) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"listen": "7447"}, "listen has '7447'"),
        ({"connect": ["tcp/127.0.0.1"]}, "connect has"),
        ({"connect": 7447}, "connect has"),
        ({"epoch": np.nan}, "epoch must"),
        ({"period": 0}, "period must"),
        ({"save_every": -1}, "save_every must"),
        ({"samples": 1.5}, "samples must"),
        ({"read": 3}, "read must"),
        ({"key_file": b"secret" * 3}, "not the key"),
    ],
)
def test_bad_options_open_nothing(air, file, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dae.run_node(file, **options)
    assert not air.opened


def test_zenoh_understands_that_it_must_open_nothing_of_its_own():
    zenoh = pytest.importorskip("zenoh")
    config = zenoh.Config.from_json5(json.dumps(transport.configuration([], [])))
    for name in ("scouting/multicast", "scouting/gossip", "transport/shared_memory", "adminspace"):
        assert config.get_json(f"{name}/enabled") == "false"
    assert config.get_json("listen/endpoints") == config.get_json("connect/endpoints") == "[]"


def test_a_port_in_use_is_named(file):
    pytest.importorskip("zenoh")
    with socket.create_server(("127.0.0.1", 0)) as other:
        endpoint = f"tcp/127.0.0.1:{other.getsockname()[1]}"
        with pytest.raises(OSError, match=f"cannot open {endpoint}.* in use"):
            dae.run_node(file, listen=endpoint)


def test_the_command_takes_lines_as_its_clock(air, file, monkeypatch, capsys):
    text = b'y,u\n# volts\n2, 1\n\n4 0\n,2\n{"sample": 1}\n' + b"9" * 70_000
    text += b'\n{"sample": 4, "y": [10], "u": 2}'
    monkeypatch.setattr(command, "_stdin", lambda: feeds.Stream(io.BytesIO(text)))
    assert main(["node", str(file), "--clock", "input", "--epoch", "1970-01-01T00:01Z"]) == 0
    out, log = capsys.readouterr()
    lines = [json.loads(line) for line in out.splitlines()]
    assert [line["sample"] for line in lines] == [1, 2, 3, 5]
    assert_allclose([line["time"] for line in lines], [60.1, 60.2, 60.3, 60.5])
    assert_allclose(lines[0]["estimate"], [0.9 * 2 + 0.5])
    assert "overruns 1, bad lines 2, late lines 1" in log


def test_lines_on_the_wall_clock_belong_to_the_nearest_sample():
    node, now, lines = dae.SensorNode(NET, 1), [0.0], []
    journal = Journal(node, dae.Mailbox(node))
    feed = feeds.TimedLines(node, journal, [source_of(lines)], lambda: now[0])
    lines += [b"1 1", b'{"sample": 1, "y": 7}', b'{"y": 2}', b'{"sample": 99999, "u": 0}']
    assert feed.position() == -0.5
    assert_array_equal(feed.take(0, missed=False), [[1], [2]])
    lines += [b"3 3"]
    feed.position()
    assert feed.take(1, missed=True) == (None, [7])
    assert_array_equal(feed.take(2, missed=False), [[3], [3]])
    assert feed.take(3, missed=False) == (None, None)
    assert journal.counts == {"bad lines": 1}


def fed(source, timeout=np.inf, net=NET, label=1):
    """Return a function that sets the clock of a feed, and says whether the feed has ended."""
    node = dae.SensorNode(net, label)
    now = [0.0]
    log = Journal(node, dae.Mailbox(node))
    feed = feeds.TimedLines(node, log, [source], lambda: now[0], timeout)

    def ended_at(sample):
        now[0] = sample
        feed.position()
        return feed.ended

    return ended_at


@pytest.mark.parametrize("timeout", [np.inf, 500])
def test_input_that_ends_is_warned_of_at_once_and_used_up(caplog, timeout):
    stream = feeds.Stream(io.BytesIO(b'{"sample": 3, "y": 1}'))
    ended_at = fed(stream, timeout)
    until(lambda: ended_at(0) or "its input has ended" in caplog.text)
    assert not ended_at(3.5)
    assert ended_at(4.1) == (timeout == 500)
    assert len(caplog.records) == 1


def test_silence_is_judged_by_the_usual_pause(caplog):
    lines = []
    ended_at = fed(source_of(lines), timeout=100)
    for sample in range(200):
        lines += [b"1 1"] * (sample in (30, 45, 60))
        assert ended_at(sample) == (sample > 160)
        assert caplog.text.count("fallen silent") == (sample > 90)


def test_a_node_that_needs_no_input_misses_none(caplog):
    net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(0.9, dt=0.1))
    assert not fed(feeds.Stream(io.BytesIO()), timeout=5, net=net, label=2)(1000)
    assert not caplog.records


def test_a_slow_reader_gets_every_line_of_an_input_clock(air, file, monkeypatch):
    class Slow(io.StringIO):
        def write(self, text):
            time.sleep(0.001)
            return super().write(text)

    monkeypatch.setattr(command, "OUTPUT_BACKLOG", 2)
    monkeypatch.setattr(command, "_stdin", lambda: feeds.Stream(io.BytesIO(b"1 1\n" * 50)))
    monkeypatch.setattr(sys, "stdout", out := Slow())
    assert main(["node", str(file), "--clock", "input"]) == 0
    assert [json.loads(line)["sample"] for line in out.getvalue().splitlines()] == [*range(1, 51)]


VALUES = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=2), st.lists, max_leaves=3
)


@pytest.mark.slow
@settings(max_examples=100)
@given(st.binary() | st.dictionaries(st.sampled_from(["sample", "y", "u", "x"]), VALUES))
def test_no_line_breaks_a_node(content):
    lines = [content if isinstance(content, bytes) else json.dumps(content).encode()]
    node = dae.SensorNode(NET, 1)
    feed = feeds.TickingLines(node, Journal(node, dae.Mailbox(node)), [source_of(lines)])
    for values in feed.take(feed.position(), missed=False):
        assert values is None or values.shape == (1,)


def test_deploy_writes_files_and_shows_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    net = dae.ObserverNetwork(dae.path_graph(3), NET.model)
    hosts = {1: "192.0.2.1", 2: "192.0.2.1", 3: "udp/192.0.2.3:9"}
    commands = dae.deploy(net, "site", hosts, initial_estimates=[[1], [2], [3]])
    assert " ".join(commands[2]).replace(os.sep, "/") == (
        "ctrl-dae node site/node_2.json --key-file site/network.key --listen tcp/192.0.2.1:7448 "
        "--connect tcp/192.0.2.1:7447 --connect udp/192.0.2.3:9"
    )
    assert len(capsys.readouterr().out.splitlines()) == 3
    assert [dae.SensorNode.load(words[2]).estimate for words in commands.values()] == [1, 2, 3]
    assert os.name == "nt" or os.stat("site/network.key").st_mode & 0o077 == 0


def test_deploy_keeps_the_key_and_what_nodes_have_learnt(tmp_path):
    path = dae.deploy(NET, tmp_path)[1][2]
    key, node = (tmp_path / "network.key").read_text(), dae.SensorNode.load(path)
    dae.deploy(NET, tmp_path)
    node.step({}, 0)
    node.save(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        dae.deploy(NET, tmp_path)
    assert dae.SensorNode.load(path).steps == 1
    dae.deploy(NET, tmp_path, overwrite=True)
    assert (dae.SensorNode.load(path).steps, (tmp_path / "network.key").read_text()) == (0, key)


def test_any_labels_get_files_of_their_own(tmp_path):
    labels = ["../a", "A", "a", (1, 2), "1 2"]
    graph = dae.SensorGraph.from_sensors(nx.path_graph(labels), ["A"])
    dae.deploy(dae.ObserverNetwork(graph, NET.model), tmp_path)
    assert {dae.SensorNode.load(path).label for path in tmp_path.glob("*.json")} == {*labels}


@pytest.mark.parametrize(
    ("hosts", "message"),
    [
        ({1: "192.0.2.1"}, "differ in 2"),
        ({1: "192.0.2.1", 2: "127.0.0.1"}, "mixes loopback"),
        ({1: "192.0.2.1:7447", 2: "192.0.2.1"}, "several nodes"),
        ({1: "tcp/192.0.2.1", 2: "192.0.2.1"}, r"hosts\[1\]"),
    ],
)
def test_deploy_refuses_hosts_that_cannot_work(tmp_path, hosts, message):
    with pytest.raises(ValueError, match=message):
        dae.deploy(NET, tmp_path, hosts)
    assert not list(tmp_path.iterdir())
