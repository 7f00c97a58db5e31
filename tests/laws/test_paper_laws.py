"""The paper's laws against its Kronecker equations and its theorems."""

import control as ct
import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import TIGHT, Kronecker, asymmetric_case, cases, digraph, growth

import ctrl_dae as dae
from ctrl_dae.scenarios import GRAPHS, late_error, paper_scenario


def in_python_control(case):
    system = dae.create_network_iosystem(case.net, case.source)
    x0, drive = system.initial_state(case.y, case.x, case.theta), np.vstack([case.u, case.d])
    result = ct.input_output_response(system, case.time, drive, x0, solve_ivp_kwargs=TIGHT)
    return system.extract_response(result)


def by_the_paper(case, gains=None, P=None):
    paper, run = Kronecker(case.net, case.A0, case.B0), (case.y, case.x, case.theta, case.u, case.d)
    if case.net.model.dt:
        return paper.gradient(1.3, 0.01, *run)
    return paper.lyapunov(gains or [10 * np.eye(paper.n)] * 2, case.time, *run, P=P)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("n", "p"), [(2, 1), (1, 0), (3, 2)])
def test_three_routes_agree(dt, n, p):
    case = asymmetric_case(dt, n, p, length=25).with_paper_law()
    estimates, parameters = by_the_paper(case)
    for response in (case.run(**TIGHT), in_python_control(case)):
        assert_allclose(response.estimates, estimates, atol=1e-12 if dt else 1e-7, rtol=0)
        assert_allclose(response.parameters, parameters, atol=1e-12 if dt else 1e-7, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("n", "p"), [(2, 1), (1, 0)])
def test_simulator_and_blocks_agree_under_the_cooperative_law(dt, n, p):
    case = asymmetric_case(dt, n, p, length=60)
    ours, theirs = case.run(**TIGHT), in_python_control(case)
    for name in ("estimates", "parameters", "offsets", "local_error"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9 if dt else 1e-5)


@pytest.mark.slow
def test_matrix_gains_and_a_given_P():
    gains, P = [np.array([[3, 1], [1, 2]]), 0.5 * np.eye(2)], np.eye(8) + 0.1
    case = asymmetric_case(0, length=15).with_law(dae.LyapunovLaw(gains[0], P=P, input_gain=0.5))
    assert_allclose(case.run().parameters, by_the_paper(case, gains, P)[1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", GRAPHS)
def test_the_structure_of_P_changes_nothing(name):
    """Equal observer matrices take the shortcuts: modes, decay, and independent nodes."""
    case = asymmetric_case(0, length=4, graph=GRAPHS[name](45))
    case.net = dae.ObserverNetwork(case.net.graph, case.net.model, observer_matrix=-2 * np.eye(2))
    case = case.with_paper_law()
    assert_allclose(case.run(**TIGHT).parameters, by_the_paper(case)[1], atol=1e-8, rtol=0)


@given(cases(dt=1, length=8))
def test_discrete_error_dynamics_are_an_identity(case):
    case = case.with_paper_law()
    r, paper = case.run(), Kronecker(case.net, case.A0, case.B0)
    for k in range(7):
        now = (r.estimates[..., k].ravel(), r.source_state[:, k], case.u[:, k], case.d[:, k])
        expected = paper.error_dynamics(*now, r.parameters[..., k])
        assert_allclose(r.local_error[..., k + 1].ravel(), expected, atol=1e-9)


@pytest.mark.slow
@given(cases(dt=0, length=2))
def test_continuous_error_dynamics_are_an_identity(case):
    paper = Kronecker(case.net, case.A0, case.B0)
    net = case.with_law(dae.LyapunovLaw(P=np.eye(len(paper.C)))).net
    system, (u, d) = dae.create_network_iosystem(net, case.source), (case.u[:, 0], case.d[:, 0])
    slope = system.dynamics(0, system.initial_state(case.y, case.x, case.theta), np.append(u, d))
    dy, dx = np.split(system.output(0, slope, np.append(u, d)), [paper.n])
    expected = paper.error_dynamics(case.x.ravel(), case.y, u, d, case.theta)
    assert_allclose(dx - paper.z(dx, dy), expected, atol=1e-11)


@pytest.mark.slow
@given(cases(dt=0))
def test_theorem_1_lyapunov_function_does_not_increase(case):
    paper = Kronecker(case.net, case.A0, case.B0)
    assume(growth(paper.C, 0) < -0.05)
    r = case.with_paper_law().run(disturbance=None, **TIGHT)
    e = r.local_error.reshape(len(paper.C), -1)
    missed = r.parameters - np.hstack([case.A0, case.B0])[..., None]
    V = np.sum(e * (paper.lyapunov_matrix() @ e), axis=0) + np.sum(missed**2, axis=(0, 1, 2)) / 10
    assert np.diff(V).max() <= 1e-8 * V[0]


@pytest.mark.slow
@given(cases(dt=1), st.floats(0.01, 1.99))
def test_lemma_1_parameter_error_does_not_increase(case, gain):
    r = case.with_paper_law(gain=gain).run(disturbance=None)
    V = np.sum((r.parameters - np.hstack([case.A0, case.B0])[..., None]) ** 2, axis=(1, 2))
    assert np.diff(V).max() <= 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("name", GRAPHS)
def test_theorems_1_and_3_errors_vanish_without_disturbance(discrete, name):
    s = paper_scenario(discrete)
    net, time = s.network(GRAPHS[name](4), s.paper_law()), np.arange(8000) * (s.model.dt or 0.1)
    u = np.sin(0.5 * time) + np.cos(1.3 * time)
    response = dae.network_response(net, time, u, **s.arguments(net) | {"disturbance": None})
    assert late_error(response.local_error[..., -200:]) < 1e-3


@pytest.mark.slow
@given(st.sampled_from([0, 1]).flatmap(cases), st.booleans(), st.randoms())
def test_relabelling_nodes_changes_nothing(case, cooperative, random):
    assume(growth(Kronecker(case.net, case.A0, case.B0).C, case.net.model.dt) < -0.05)
    case = case if cooperative else case.with_paper_law()
    net, order = case.net, random.sample(range(len(case.x)), len(case.x))
    links = nx.DiGraph()
    links.add_nodes_from(f"n{i + 1}" for i in order)
    links.update(nx.relabel_nodes(net.graph.to_networkx(), "n{}".format))
    original = case.run(**TIGHT).estimates
    graph, H = dae.SensorGraph(links, "n0"), net.observer_matrix[order]
    case.net = dae.ObserverNetwork(graph, net.model, net.law, H)
    case.x, case.theta = case.x[order], case.theta[order]
    assert_allclose(case.run(**TIGHT).estimates, original[order], atol=1e-6)


def test_an_unstable_coupling_operator_has_no_P():
    for edges in ([(0, 1, 1), (1, 2, 1), (2, 1, 9)], [(0, 1, 1), (0, 2, 1), (1, 2, 9), (2, 1, 9)]):
        graph, model = dae.SensorGraph(digraph(edges)), dae.SourceModel(1.0)
        net = dae.ObserverNetwork(graph, model, dae.LyapunovLaw(), observer_matrix=-1)
        with pytest.raises(ValueError, match=r"not Hurwitz.*faster observer_matrix"):
            dae.network_response(net, [0, 1], measurements=[0, 1])
