"""Packets and mailboxes, with no transport."""

import hashlib
import hmac
import struct
import zlib

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ctrl_dae as dae

MODEL = dae.SourceModel(0.9, 0.5, 0.1, 0.1, dt=0.1)
NET = dae.ObserverNetwork(dae.path_graph(3), MODEL)
SECRET = b"sixteen or more bytes"


@pytest.fixture(scope="module")
def key(tmp_path_factory):
    (path := tmp_path_factory.mktemp("key") / "network.key").write_bytes(SECRET + b"\n")
    return path


def packet(sample=0, label=1, net=NET, key=None, **timing):
    node = dae.SensorNode(net, label, initial_estimate=[3.0 + sample])
    node.resume(sample)
    return dae.Mailbox(node, key, **timing).encode()


def test_the_layout_is_as_documented(key):
    node = dae.SensorNode(NET, 1, initial_estimate=[3.0])
    node.resume(7)
    floats = struct.pack(f"<{len(node.message)}d", *node.message)
    for keyed, seal in enumerate(
        [
            lambda body: struct.pack("<I", zlib.crc32(body)),
            lambda body: hmac.new(SECRET, body, hashlib.sha256).digest(),
        ]
    ):
        body = b"CD\x02" + struct.pack("<BI", keyed, len(node.message))
        body += node._description.fingerprint + hashlib.sha256(b"1").digest()[:8]
        body += struct.pack("<ddQ", 1e9, 0.1, 7) + floats
        assert dae.Mailbox(node, key if keyed else None, epoch=1e9).encode() == body + seal(body)


def test_decoding_undoes_encoding(key):
    sender, sample, message = dae.Mailbox(dae.SensorNode(NET, 2), key).decode(packet(5, key=key))
    assert (sender, sample) == (1, 5)
    assert_array_equal(message, dae.SensorNode(NET, 1, [8.0]).message)


def fingerprints(net):
    return {dae.Mailbox(dae.SensorNode(net, label)).encode()[8:16] for label in net.graph.nodes}


def test_a_fingerprint_is_shared_by_one_design_and_by_no_other(tmp_path):
    def design(graph=None, model=MODEL, *arguments, **keywords):
        return dae.ObserverNetwork(graph or dae.cyclic_graph(3), model, *arguments, **keywords)

    radio, law = nx.path_graph(3), dae.CooperativeLaw()
    heavy = nx.Graph([(0, 1, {"weight": 2}), (1, 2)])
    designs = [
        design(),
        design(dae.cyclic_graph(4)),
        design(dae.path_graph(3)),
        design(dae.SensorGraph.from_sensors(radio, [0])),
        design(dae.SensorGraph.from_sensors(radio, [2])),
        design(dae.SensorGraph.from_sensors(heavy, [0])),
        design(dae.SensorGraph.from_sensors(nx.path_graph("abc"), ["a"])),
        design(model=dae.SourceModel(0.9, 0.5, 0.1, 0.1, dt=0.2)),
        design(model=dae.SourceModel(0.9, 0.5, 0.2, 0.1, dt=0.1)),
        design(law=dae.CooperativeLaw(memory=99)),
        design(observer_matrix=[[[0]], [[0]], [[0.1]]]),
        design(law=law, sensors=dae.Sensor([1], noise=1)),
        design(law=law, sensors=dae.Sensor([1], noise=2)),
    ]
    found = [fingerprints(net) for net in designs]
    assert [len(each) for each in found] == [1] * len(designs)
    assert len(set.union(*found)) == len(designs)
    dae.SensorNode(design(), 2).save(tmp_path / "node.json")
    assert {dae.Mailbox(dae.SensorNode.load(tmp_path / "node.json")).encode()[8:16]} == found[0]


def resealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


@pytest.mark.parametrize(
    ("reason", "make"),
    [
        ("truncated", lambda: b""),
        ("truncated", lambda: packet()[:-1]),
        ("corrupted", lambda: packet() + b"\0"),
        ("corrupted", lambda: packet()[:50] + b"\xff" + packet()[51:]),
        ("foreign", lambda: resealed(b"XY" + packet()[2:-4])),
        ("foreign", lambda: resealed(b"CD\x03" + packet()[3:-4])),
        ("foreign", lambda: packet(net=dae.ObserverNetwork(dae.path_graph(4), MODEL))),
        ("foreign", lambda: packet(label=3)),
        ("foreign", lambda: packet(label=2)),
        ("foreign", lambda: packet(epoch=1)),
        ("foreign", lambda: packet(period=1)),
        ("future", lambda: packet(33)),
        ("future", lambda: resealed(packet()[:40] + b"\xff" * 8 + packet()[48:-4])),
    ],
)
def test_a_bad_packet_is_counted_and_dropped(reason, make):
    mailbox = dae.Mailbox(dae.SensorNode(NET, 2))
    assert mailbox.receive(make()).startswith(reason)
    assert (mailbox.collect(), mailbox.counts) == ({}, {reason: 1})
    assert mailbox.receive(packet()) is None
    assert mailbox.collect()[1][0] == 3


def test_a_packet_of_version_1_is_used_if_the_laws_message_is_unchanged():
    mailbox = dae.Mailbox(dae.SensorNode(NET, 2))
    assert mailbox.receive(resealed(b"CD\x01" + packet()[3:-4])) is None
    assert mailbox.collect()[1][0] == 3


def test_only_the_right_key_opens_a_packet(key, tmp_path):
    (other := tmp_path / "other.key").write_bytes(SECRET.upper())
    for mine, theirs in ((key, other), (key, None), (None, key)):
        mailbox = dae.Mailbox(dae.SensorNode(NET, 2), mine)
        mailbox.receive(packet(key=theirs))
        assert (mailbox.collect(), mailbox.counts) == ({}, {"unauthentic": 1})
    other.write_text("short")
    with pytest.raises(ValueError, match="16 to 4096 bytes"):
        dae.Mailbox(dae.SensorNode(NET, 2), other)


def test_under_the_cooperative_law_a_late_packet_is_lost_and_an_early_one_waits():
    mailbox = dae.Mailbox(node := dae.SensorNode(NET, 2))
    heard = []
    for arrivals in ([2], [0], [], [3, 3, 2]):
        for sample in arrivals:
            mailbox.receive(packet(sample))
        messages = mailbox.collect()
        heard.append([message[0] for message in messages.values()])
        node.step(messages, 0)
    assert heard == [[], [], [5], [6]]
    assert (node.lost, mailbox.counts) == (2, {"used": 2, "late": 1, "repeated": 2})


def test_a_mailbox_follows_a_clock_that_is_set_back():
    mailbox = dae.Mailbox(node := dae.SensorNode(NET, 2))
    for sample in (500, 3):
        node.resume(sample)
        mailbox.receive(packet(sample))
        assert mailbox.collect()[1][0] == 3 + sample


@pytest.mark.slow
@pytest.mark.parametrize("keyed", [False, True])
@settings(max_examples=200)
@given(at=st.integers(0, 130), cut=st.integers(0, 130), insert=st.binary(max_size=8))
def test_no_fuzzed_packet_gets_through(key, keyed, at, cut, insert):
    good = packet(key=key if keyed else None)
    if (fuzzed := good[:at] + insert + good[at + cut :]) != good:
        mailbox = dae.Mailbox(dae.SensorNode(NET, 2), key if keyed else None)
        with pytest.raises(ValueError, match="packet"):
            mailbox.decode(fuzzed)
        assert mailbox.receive(fuzzed)
        assert (mailbox.collect(), mailbox.counts.total()) == ({}, 1)


@pytest.mark.filterwarnings("error")
@settings(max_examples=200)
@given(at=st.integers(0, 11), word=st.binary(min_size=8, max_size=8) | st.floats())
def test_a_fuzzed_packet_with_a_right_checksum_cannot_break_a_node(at, word):
    body, word = packet()[:-4], struct.pack("<d", word) if isinstance(word, float) else word
    mailbox = dae.Mailbox(node := dae.SensorNode(NET, 2))
    mailbox.receive(resealed(body[: 8 * at] + word + body[8 * at + 8 :]))
    node.step(mailbox.collect(), 1.0)
    assert np.isfinite(node.message).all()
