"""`Certificate.verify` on corrupted and forged evidence."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from error_system import papers_law
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import digraph

import ctrl_dae as dae
from ctrl_dae.analysis.stability.checks import witness_margin
from ctrl_dae.analysis.stability.problem import StabilityProblem

pytestmark = pytest.mark.filterwarnings("error")

A, H = np.array([[0, 1], [-1, -0.5]]), -2 * np.eye(2)
RING, PAPER = dae.cyclic_graph(4), dae.LyapunovLaw()
ONE_WAY = dae.SensorGraph(digraph([(0, 1, 1), (1, 2, 1), (2, 3, 1), (3, 1, 1)]))
GARBAGE = [None, "P", np.nan, np.inf, -1, [], {}, [[1], [1, 2]], np.ones((7, 7)), object()]


def network(a, law=PAPER, graph=RING):
    return dae.ObserverNetwork(graph, dae.SourceModel(A, None, a), law, H)


def boxed(size):
    return network(size * np.array([[0, 0], [0.5, 1]]))


@cache
def valid():
    found = {name: dae.certify(network(0.8), name) for name in ("paper", "lmi", "modal")}
    found |= {f"box {name}": dae.certify(boxed(1), name) for name in ("lmi", "modal", "comparison")}
    return found | {
        "comparison": dae.certify(network(0.5, None)),
        "acyclic": dae.certify(network(0.5, None, dae.path_graph(4))),
        "refuted": dae.certify(network(1.7)),
        "box refuted": dae.certify(boxed(5)),
    }


def forged(certificate, net=None, **changes):
    """Change a witness or its network, and state the margin that the check itself then finds."""
    net, witness = net or certificate.net, certificate.witness[0] | changes
    with np.errstate(all="ignore"):
        margin = witness_margin(StabilityProblem.of(net), witness)
    witness |= {"margin": margin}
    return replace(
        certificate, net=net, witness=(witness,), margin=margin, method=witness["method"]
    )


@pytest.mark.slow
def test_valid_certificates_verify_also_when_pickled():
    for name, certificate in valid().items():
        assert (certificate.status == "refuted") == ("refuted" in name)
        assert pickle.loads(pickle.dumps(certificate)).verify() is True
    assert forged(valid()["lmi"], network(0.7)).verify()


@st.composite
def spoiled(draw, value):
    """Something else in place of an array, a number or a name."""
    options = [*GARBAGE]
    if isinstance(value, float):
        options += [value * 2, value / 2, -value, value + 1e-6]
    if isinstance(value, np.ndarray):
        holed = value * 1.0
        holed.flat[draw(st.integers(0, value.size - 1))] = np.nan
        options += [holed, 0 * value, value[:-1], value[None], value + 1j, value.astype(str)]
    return draw(st.sampled_from(options))


@pytest.mark.slow
@settings(max_examples=400)
@given(st.data())
def test_no_corrupted_certificate_verifies_or_raises(data):
    certificate = valid()[data.draw(st.sampled_from(sorted(valid())))]
    names = ["status", "method", "margin", "witness", "net", "delta_A", "coefficients"]
    name = data.draw(st.sampled_from(names + 7 * ["inside"] * bool(certificate.witness)))
    if name == "inside":
        witness = dict(certificate.witness[0])
        value = witness.pop(key := data.draw(st.sampled_from(sorted(witness))))
        if data.draw(st.integers(0, 5)) < 5:
            witness[key] = data.draw(spoiled(value))
        name, new = "witness", (witness, *certificate.witness[1:])
    else:
        old = getattr(certificate, name)
        others = [getattr(other, name) for other in valid().values() if name != "net"]
        new = data.draw(spoiled(old) | st.sampled_from(["inconclusive", *others]))
        if repr(new) == repr(old) or (name == "witness" and old == () and new in ([], {})):
            return
    assert replace(certificate, **{name: new}).verify() is False


@pytest.mark.parametrize("name", ["paper", "lmi", "modal", "comparison"])
def test_a_witness_does_not_serve_a_larger_bound(name):
    assert not forged(valid()[name], network(1.7)).verify()
    if name != "paper":
        assert not forged(valid()[f"box {name}"], boxed(5)).verify()


@pytest.mark.parametrize("method", ["paper", "lmi", "modal"])
def test_a_witness_for_a_constant_source_does_not_serve_the_cooperative_law(method):
    certificate = dae.certify(network(0.05, graph=ONE_WAY), method)
    assert certificate.verify()
    assert not forged(certificate, network(0.05, None, ONE_WAY)).verify()


def test_the_papers_witness_does_not_ignore_coefficients():
    assert not forged(valid()["paper"], boxed(5), states=np.arange(2)).verify()


@pytest.mark.parametrize(("method", "key"), [("lmi", "P"), ("paper", "P_L"), ("modal", "P")])
def test_a_matrix_must_be_symmetric(method, key):
    P = valid()[method].witness[0][key].copy()
    P[..., 1, 0] += 1e-9
    assert not forged(valid()[method], **{key: P}).verify()


@pytest.mark.parametrize("dt", [0, 1])
def test_a_negative_definite_matrix_does_not_certify_an_unstable_network(dt):
    graph = dae.SensorGraph(digraph([(0, 1, 1), (0, 2, 1), (1, 2, 1), (2, 1, 1)]))
    net = dae.ObserverNetwork(graph, dae.SourceModel(9.0, None, 0, dt=dt), papers_law(dt), dt - 1.0)
    P_L = -np.eye(2) if dt else -np.array([[0.0, 1], [1, 0]])
    arrays = {"nodes": np.arange(2), "P_L": P_L, "tau": 0.1, "D": np.eye(2)}
    assert not forged(valid()["paper"], net, **arrays).verify()


def test_weights_must_be_positive():
    unstable, certificate = network(1.7), valid()["comparison"]
    for v in ([1.0, -1, 1, -1], [0.0, 0, 0, 0], [-1.0, -1, -1, -1]):
        assert not forged(certificate, unstable, v=np.array(v)).verify()


def test_witnesses_must_cover_every_node_and_split_no_loop():
    def split(net, parts):
        blank = replace(valid()["acyclic"], net=net)
        witnesses = tuple(forged(blank, **part).witness[0] for part in parts)
        return replace(blank, witness=witnesses, margin=min(w["margin"] for w in witnesses))

    path, alone = valid()["acyclic"].net, [{"nodes": np.array([i])} for i in range(4)]
    assert split(path, alone).verify()
    assert not split(path, alone[:3]).verify()
    assert not split(path, [*alone[:3], {"nodes": np.array([-1])}]).verify()
    assert not split(network(1.7), alone).verify()
    assert not split(network(1.7), [{"nodes": np.arange(4)}]).verify()
    assert not split(network(np.inf, None, path.graph), alone).verify()


def test_witnesses_must_not_split_states_that_act_on_each_other():
    model = dae.SourceModel([[0, 2], [2, 0]], uncertainty={}, dt=1)
    net, T = dae.ObserverNetwork(RING, model), np.eye(1)
    parts = [forged(valid()["comparison"], net, states=np.array([s]), T=T) for s in (0, 1)]
    assert parts[0].margin > 0
    assert not replace(parts[0], witness=parts[0].witness + parts[1].witness).verify()


def test_a_refutation_must_be_admissible_and_destabilise():
    ball, box = valid()["refuted"], valid()["box refuted"]
    assert not replace(ball, net=network(1.5)).verify()
    assert not replace(ball, delta_A=ball.delta_A / 2).verify()
    assert not replace(ball, delta_A=np.array([[1.7]])).verify()
    scalar = dae.certify(dae.ObserverNetwork(RING, dae.SourceModel(1, None, 1), None, -1))
    assert not replace(scalar, delta_A=np.diag([1.0, 0])).verify()
    assert not replace(box, delta_A=2 * box.delta_A).verify()
    doubled = {name: 2 * c for name, c in box.coefficients.items()}
    assert not replace(box, delta_A=2 * box.delta_A, coefficients=doubled).verify()
    assert not replace(box, coefficients=box.coefficients | {"other": 0.0}).verify()
