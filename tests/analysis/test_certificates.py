"""Certificates against closed forms, brute force and plain NumPy."""

import networkx as nx
import numpy as np
import pytest
from error_system import error_matrix, papers_law, worst_growth
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import Kronecker, asymmetric_case, digraph, networks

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


def test_coupling_operator_is_the_papers():
    case = asymmetric_case(0)
    assert_allclose(
        dae.coupling_operator(case.net, case.A0), Kronecker(case.net, case.A0, case.B0).C
    )


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dt", "H", "radius"), [(0, -2, 2 * 0.4 / 0.6 - 0.5), (1, 0, 1 / 0.6 - 0.5)]
)
def test_a_scalar_ring_has_its_closed_form_radius(method, dt, H, radius):
    """The slowest mode is H + 0.6 (A + a − H)."""
    net = dae.ObserverNetwork(dae.cyclic_graph(3), dae.SourceModel(0.5, dt=dt), papers_law(dt), H)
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


@pytest.mark.slow
def test_the_ring_is_certified_at_1_5_and_refuted_at_1_7():
    assert dae.certify(paper_network(False, dae.cyclic_graph(4), 1.5)).status == "certified"
    for a in (1.59, 1.7):
        certificate = dae.certify(net := paper_network(False, dae.cyclic_graph(4), a))
        assert certificate.status == "refuted"
        assert certificate.delta_A.dtype == float
        assert np.linalg.norm(certificate.delta_A, 2) <= a
        assert worst_growth(net, [certificate.delta_A] * 4) > 0
        assert "ΔA" in str(certificate).splitlines()[3]
        assert "graph.outward()" in certificate.reason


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


@pytest.mark.slow
@settings(max_examples=60)
@given(st.data(), st.sampled_from([0, 1]), st.booleans(), st.sampled_from(METHODS))
def test_verdicts_are_sound(data, dt, cooperative, method):
    law = None if cooperative else papers_law(dt)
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_on_an_undirected_graph_the_modes_cover_the_cooperative_law_at_no_cost():
    constant, varying = (paper_network(False, dae.cyclic_graph(4), 1.5, c) for c in (False, True))
    assert dae.certify(varying).method == "modal"
    assert dae.robust_radius(varying) == pytest.approx(dae.robust_radius(constant, "modal"), 1e-3)


@pytest.mark.slow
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


def test_laws_without_an_observer_are_refused_with_a_remedy():
    graph, model = dae.path_graph(2), dae.SourceModel(0.5, dt=1, uncertainty={}, process_noise=1)
    kalman = dae.ObserverNetwork(graph, model, sensors=dae.Sensor(1, noise=1))
    forecast = dae.ObserverNetwork(graph, dae.SourceModel.unknown(1), dae.ForecastLaw())
    only_observers = [dae.robust_radius, dae.paper_constants, dae.coupling_operator]
    only_observers.append(lambda net: dae.design_observer(net.graph, net.model, net.law))
    for function in only_observers:
        with pytest.raises(ValueError, match=r"KalmanLaw has no.*causal_limit"):
            function(kalman)
    for function in (*only_observers, dae.certify, dae.tracking_bounds):
        with pytest.raises(ValueError, match=r"ForecastLaw has no.*response\.std"):
            function(forecast)


def test_the_comparison_test_pays_for_a_skewed_norm():
    A, a = np.array([[0.5, 4], [0, 0.5]]), 0.01
    net = dae.ObserverNetwork(dae.cyclic_graph(3), dae.SourceModel(A, None, a, dt=1))
    [witness] = (certificate := dae.certify(net, "comparison")).witness
    T, v = witness["T"], witness["v"]
    gain = np.linalg.norm(T @ A @ np.linalg.inv(T), 2) + a * np.linalg.cond(T)
    assert np.linalg.cond(T) > 2
    assert certificate.margin == pytest.approx(1 - (gain * net.graph.adjacency @ v / v).max())


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 1])
def test_the_cooperative_lmi_is_about_the_tracking_errors(dt):
    """With unequal observer matrices, those obey another matrix than the coupling operator."""
    graph = dae.SensorGraph(digraph([(0, 1, 1), (1, 2, 1), (2, 3, 1), (3, 1, 1)]))
    H = np.reshape([-0.7, 0.6, 0.1] if dt else [-1, -8, -30], (3, 1, 1))
    net = dae.ObserverNetwork(graph, dae.SourceModel(0.2, dt=dt), None, H)
    a = 0.99 * dae.robust_radius(net, "lmi")
    net = dae.ObserverNetwork(graph, dae.SourceModel(0.2, None, a, dt=dt), None, H)
    [witness] = dae.certify(net, "lmi").witness
    P, D, M, W = witness["P"], witness["D"], error_matrix(net), graph.adjacency.toarray()
    top, side, corner = (M.T @ P @ M - P, P @ M, a * P - D) if dt else (M.T @ P + P @ M, P, -D)
    block = np.block([[top + a * W.T @ D @ W, a**0.5 * side.T], [a**0.5 * side, corner]])
    assert np.linalg.eigvalsh(block).max() < 0 < np.linalg.eigvalsh(P).min()
    assert np.count_nonzero(D) == 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dt", "A", "H"), [(1, [[0, -2], [2, 2]], 0), (0, [[1, 3], [-1, 1]], -1)])
def test_a_loop_exactly_on_the_boundary_is_neither_certified_nor_refuted(method, dt, A, H):
    graph = dae.SensorGraph(digraph([(0, 1, 1), (0, 2, 1), (1, 2, 1), (2, 1, 1)]))
    net = dae.ObserverNetwork(graph, dae.SourceModel(A, None, 0, dt=dt), None, H * np.eye(2))
    assert worst_growth(net, 0) == pytest.approx(0, abs=1e-14)
    assert dae.certify(net, method).status == "inconclusive"


def test_an_undamped_observer_matrix_is_refused():
    model = dae.SourceModel(0.5 * np.eye(2), a_bound=0, dt=1)
    with pytest.raises(ValueError, match="within rounding"):
        dae.ObserverNetwork(dae.path_graph(3), model, None, [[0, -1], [1, 1]])


def test_a_huge_gain_is_not_capped():
    graph = dae.SensorGraph(digraph([(0, 1, 1), (2, 1, 1e-205), (1, 2, 1)]))
    certificate = dae.certify(dae.ObserverNetwork(graph, dae.SourceModel(0.0, None, 1e104, dt=1)))
    assert (certificate.status, certificate.verify()) == ("refuted", True)


def test_a_node_that_does_not_decay_in_a_norm_is_not_certified_in_it():
    m, H = 200, np.zeros((200, 2, 2))
    H[0, 0, 1] = 5
    links = [edge for i in range(1, m + 1) for edge in ((0, i, 1), (i, i % m + 1, 0.1))]
    model = dae.SourceModel(0.5 * np.eye(2), None, 0.1, dt=1)
    net = dae.ObserverNetwork(dae.SensorGraph(digraph(links)), model, None, H)
    T = dae.certify(net, "comparison").witness[0]["T"]
    assert np.linalg.norm(T @ H[0] @ np.linalg.inv(T), 2) < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore:errors can be amplified")
@pytest.mark.parametrize("shape", [1, np.array([[0, 1], [1, 1]])], ids=["ball", "entries"])
@pytest.mark.parametrize(("dt", "status"), [(0, "certified"), (1, "refuted")])
def test_a_bound_of_1e200_is_answered_quietly(dt, status, shape):
    model = dae.SourceModel([[0, 1], [-1, -0.5]], None, 1e200 * shape, dt=dt)
    net = dae.ObserverNetwork(dae.cyclic_graph(3), model)
    for method in ("auto", "lmi"):
        certificate = dae.certify(net, method)
        assert (certificate.status, certificate.verify()) == (status, True)
    assert (dae.tracking_bounds(net, state_bound=1).gain > 0).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_an_ill_conditioned_problem_leaks_no_warning_and_limits_the_solver(method, monkeypatch):
    import cvxopt.solvers

    calls, solve = [], cvxopt.solvers.conelp

    def counted(*arguments, **keywords):
        calls.append((cvxopt.solvers.options["maxiters"], keywords["kktsolver"]))
        return solve(*arguments, **keywords)

    monkeypatch.setattr(cvxopt.solvers, "conelp", counted)
    graph = dae.SensorGraph(digraph([(0, 1, 1), (1, 2, 1), (2, 3, 1), (3, 1, 1)]))
    model = dae.SourceModel([[1000.5, -1000], [1000, -999.5]], a_bound=1e-6, dt=1)
    certificate = dae.certify(dae.ObserverNetwork(graph, model, papers_law(1)), method)
    assert certificate.status == "certified" or method == "paper"
    assert calls == [(100, "chol")] * (method in ("lmi", "paper"))
