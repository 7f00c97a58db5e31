"""Certificates against closed forms, brute force and plain NumPy."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import Kronecker, asymmetric_case, digraph, growth, networks

import ctrl_dae as dae
from ctrl_dae.scenarios import GRAPHS, late_error, paper_scenario
from ctrl_dae.verification import strategies

METHODS = ("auto", "paper", "lmi", "modal", "comparison")


def paper_network(discrete, graph, a=None, cooperative=False):
    s = paper_scenario(discrete)
    model = dae.SourceModel(
        s.model.A, s.model.B, s.model.a_bound if a is None else a, 1, s.model.dt
    )
    return dae.ObserverNetwork(
        graph, model, None if cooperative else s.paper_law(), s.observer_matrix
    )


def worst_growth(net, deltas):
    """The growth of the tracking errors when node i's estimate is off by deltas[i]."""
    paper, n = Kronecker(net, net.model.A, net.model.B), net.model.nstates
    estimates = np.zeros(paper.H.shape)
    for i, delta in enumerate(deltas):
        estimates[i * n : i * n + n, i * n : i * n + n] = net.model.A + delta
    M, links = paper.H @ paper.L + estimates @ paper.Am, nx.DiGraph(net.graph.adjacency)
    rows = [
        np.add.outer(n * np.array([*c]), range(n)).ravel()
        for c in nx.strongly_connected_components(links)
    ]
    return max(growth(M[np.ix_(part, part)], net.model.dt) for part in rows)


def test_coupling_operator_is_the_papers():
    case = asymmetric_case(0)
    assert_allclose(
        dae.coupling_operator(case.net, case.A0), Kronecker(case.net, case.A0, case.B0).C
    )


@pytest.mark.parametrize(
    ("discrete", "graph", "method", "radius"),
    [
        (False, dae.cyclic_graph(4), "paper", 4 / 3),
        (False, dae.path_graph(4), "paper", 0.541),
        (False, dae.path_graph(8), "paper", 0.177),
        (False, dae.cyclic_graph(4), "modal", 1.533),
        (False, dae.cyclic_graph(4), "lmi", 1.533),
        (False, dae.path_graph(4), "modal", np.inf),
        (True, dae.cyclic_graph(4), "paper", 0.379),
        (True, dae.cyclic_graph(4), "modal", 0.395),
    ],
)
def test_radii(discrete, graph, method, radius):
    assert dae.robust_radius(paper_network(discrete, graph), method) == pytest.approx(
        radius, abs=6e-4
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dt", "H", "radius"), [(0, -2, 2 * 0.4 / 0.6 - 0.5), (1, 0, 1 / 0.6 - 0.5)]
)
def test_a_scalar_ring_has_its_closed_form_radius(method, dt, H, radius):
    """The slowest mode is H + 0.6 (A + a − H)."""
    law = dae.NormalizedGradientLaw() if dt else dae.LyapunovLaw()
    net = dae.ObserverNetwork(dae.cyclic_graph(3), dae.SourceModel(0.5, dt=dt), law, H)
    assert radius * (1 - 3e-4) <= dae.robust_radius(net, method) <= radius


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("m", [4, 20_000])
def test_the_papers_scenarios_are_certified(discrete, name, m):
    for cooperative in (False, True):
        certificate = dae.certify(paper_network(discrete, GRAPHS[name](m), cooperative=cooperative))
        assert certificate.status == "certified"
        assert certificate.margin > 0
        assert certificate.verify()


def test_a_failed_sufficient_test_is_inconclusive():
    certificate = dae.certify(paper_network(False, dae.path_graph(4)), "paper")
    assert (certificate.status, certificate.P, certificate.verify()) == (
        "inconclusive",
        None,
        False,
    )


def test_the_ring_is_certified_at_1_5_and_refuted_at_1_7():
    assert dae.certify(paper_network(False, dae.cyclic_graph(4), 1.5)).status == "certified"
    for a in (1.59, 1.7):
        certificate = dae.certify(net := paper_network(False, dae.cyclic_graph(4), a))
        assert certificate.status == "refuted"
        assert certificate.delta_A.dtype == float
        assert np.linalg.norm(certificate.delta_A, 2) <= a
        assert worst_growth(net, [certificate.delta_A] * 4) > 0
        assert "ΔA" in str(certificate).splitlines()[3]


@pytest.mark.parametrize("discrete", [False, True])
def test_propositions_1_and_2_for_a_known_source(discrete):
    certificate = dae.certify(net := paper_network(discrete, dae.cyclic_graph(4), 0), "paper")
    C, P = (
        Kronecker(net, net.model.A, net.model.B).C,
        np.kron(certificate.witness[0]["P_L"], np.eye(2)),
    )
    assert np.linalg.eigvalsh(P).min() > 0
    assert np.linalg.eigvalsh(C.T @ P @ C - P if discrete else C.T @ P + P @ C).max() < 0


@pytest.mark.parametrize("method", METHODS)
def test_a_zero_P_does_not_solve_an_unstable_problem(method):
    net = dae.ObserverNetwork(dae.cyclic_graph(3), dae.SourceModel(5.0, a_bound=0), None, -1)
    assert dae.certify(net, method).status == "refuted"
    assert dae.robust_radius(net, method) == 0


@settings(max_examples=60)
@given(st.data(), st.sampled_from([0, 1]), st.booleans(), st.sampled_from(METHODS))
def test_verdicts_are_sound(data, dt, cooperative, method):
    law = None if cooperative else dae.NormalizedGradientLaw() if dt else dae.LyapunovLaw()
    net = data.draw(networks(dt, law, max_nodes=4))
    certificate, m = dae.certify(net, method), len(net.graph.nodes)
    assert certificate.verify() == (certificate.status != "inconclusive")
    if certificate.status == "refuted":
        assert np.linalg.norm(certificate.delta_A, 2) <= net.model.a_bound
        assert worst_growth(net, [certificate.delta_A] * m) > 0
    if certificate.status == "certified":
        corners = np.linalg.qr(np.random.default_rng(0).normal(size=(30, m, *net.model.A.shape)))[0]
        drawn = [data.draw(strategies.perturbations(net.model))[0] for _ in range(m)]
        for deltas in (drawn, *net.model.a_bound * corners, *-net.model.a_bound * corners):
            assert worst_growth(net, deltas if cooperative else [deltas[0]] * m) < 0


@pytest.mark.parametrize("discrete", [False, True])
def test_auto_decides_nine_in_ten_random_loops(discrete):
    rng, s, statuses = np.random.default_rng(1), paper_scenario(discrete), []
    for k in range(30):
        m = int(rng.integers(2, 11))
        links = nx.gnp_random_graph(m + 1, 0.3, seed=rng, directed=True)
        links.add_edges_from([(2, 1), *((i, i + 1) for i in range(m))])
        H = s.observer_matrix @ (np.eye(2) + rng.uniform(-0.4, 0.4, (m, 2, 2)))
        net = paper_network(discrete, dae.SensorGraph(links), rng.uniform(0, 3) * s.model.a_bound)
        statuses.append(
            dae.certify(
                dae.ObserverNetwork(net.graph, net.model, net.law, H if k % 2 else H[0])
            ).status
        )
    assert statuses.count("inconclusive") <= 3
    assert {"certified", "refuted"} <= set(statuses)


def test_a_test_of_constant_perturbations_does_not_certify_the_cooperative_law():
    graph = dae.SensorGraph(digraph([(0, 1, 1), (1, 2, 1), (2, 3, 1), (3, 1, 1)]))
    for method in ("paper", "modal"):
        constant, varying = (
            dae.certify(paper_network(False, graph, 0.05, c), method) for c in (False, True)
        )
        assert (constant.status, varying.status) == ("certified", "inconclusive")
        assert "constant" in constant.covers
        assert "time-varying" in varying.covers


@pytest.mark.parametrize("method", ["paper", "lmi", "modal", "comparison"])
def test_a_witness_fails_for_a_bound_that_it_does_not_prove(method):
    certificate = dae.certify(paper_network(False, dae.cyclic_graph(4)), method)
    assert certificate.verify()
    assert not replace(certificate, net=paper_network(False, dae.cyclic_graph(4), 1.7)).verify()


@pytest.mark.parametrize("method", ["auto", "paper", "lmi"])
def test_a_certificates_P_serves_the_lyapunov_law_for_every_source(method):
    s, rng = paper_scenario(False), np.random.default_rng(0)
    P = dae.certify(s.network(dae.cyclic_graph(4), dae.LyapunovLaw()), method).P
    net = s.network(dae.cyclic_graph(4), dae.LyapunovLaw(P=P))
    for source in (s.perturbed(rng) for _ in range(50)):
        C = Kronecker(net, source.A0, source.B0).C
        assert np.linalg.eigvalsh(C.T @ P + P @ C).max() < 0
    assert late_error(s.run(net, disturbance=None).tracking_error) < 0.2


@pytest.mark.parametrize("discrete", [False, True])
def test_a_large_network_has_a_P_too_or_says_why_not(discrete):
    s, rng, links = paper_scenario(discrete), np.random.default_rng(0), nx.DiGraph()
    links.add_edges_from(
        edge for i in range(1, 81) for edge in ((0, i), (i, i % 80 + 1), (i // 2, i))
    )
    net = s.network(dae.SensorGraph(links), s.paper_law())
    P = dae.certify(net).P
    for source in (s.perturbed(rng) for _ in range(10)):
        C = Kronecker(net, source.A0, source.B0).C
        assert np.linalg.eigvalsh(C.T @ P @ C - P if discrete else C.T @ P + P @ C).max() < 0
    with pytest.warns(UserWarning, match="no single P"):
        assert dae.certify(paper_network(discrete, dae.path_graph(300), 2)).P is None


@pytest.mark.parametrize(
    "solver", [{"solver": "no such solver"}, {"solver_options": {"max_iterations": 1}}]
)
def test_solver_failure_is_inconclusive(solver):
    certificate = dae.certify(paper_network(False, dae.cyclic_graph(4), 1.5), "lmi", **solver)
    assert certificate.status == "inconclusive"
    assert "solver" in certificate.reason or "check" in certificate.reason


def test_an_unknown_model_is_not_certified_beyond_the_star():
    model = dae.SourceModel.unknown(2, 1)
    found = {
        name: dae.certify(dae.ObserverNetwork(graph(3), model)) for name, graph in GRAPHS.items()
    }
    assert [c.status for c in found.values()] == ["certified", "refuted", "inconclusive"]
    assert "a_bound is infinite" in found["path"].reason


def test_refusals():
    net = paper_network(False, dae.cyclic_graph(300))
    for method in ("paper", "lmi"):
        with pytest.raises(ValueError, match=r"too large.*method='auto'"):
            dae.certify(net, method)
    with pytest.raises(ValueError, match="method must be one of"):
        dae.robust_radius(net, "best")
    with pytest.raises(TypeError, match="net must be"):
        dae.certify(net.graph)
