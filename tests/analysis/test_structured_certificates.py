"""Certificates, radii and designs for models with coefficients."""

import itertools

import numpy as np
import pytest
from error_system import corners, papers_law, restated, switching_growth, worst_growth
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plants import PLANTS, graphs, ring, sensed

import ctrl_dae as dae
from ctrl_dae.analysis.stability.uncertainty import UncertaintySet
from ctrl_dae.verification import strategies

pytestmark = pytest.mark.filterwarnings("error", "ignore:sampled at")

GRAPHS = graphs()


def covering_ball(model):
    return dae.SourceModel(model.A, model.B, model.a_bound, model.b_bound, model.dt)


@pytest.mark.slow
@settings(max_examples=50)
@given(st.data(), st.sampled_from([(0, 0), (1, 0), (0, 0.3)]), st.booleans())
def test_no_admissible_coefficients_destabilise_a_certified_network(data, timebase, cooperative):
    """The box is scaled to near where its first corner fails, so that a slack proof would show."""
    (dt, h), graph = timebase, data.draw(strategies.sensor_graphs(2, 4).filter(has_loops))
    stated = data.draw(strategies.source_models(dt, 3, 0, structured=True).filter(is_uncertain))
    each = data.draw(st.sampled_from([None, len(graph.nodes)]))
    H = data.draw(strategies.observer_matrices(stated.sample(h) if h else stated, each))
    law = None if cooperative else papers_law(dt or h)
    nominal = dae.ObserverNetwork(graph, stated.sample(h) if h else stated, law, H)
    low, high = 0.0, 16.0
    for _ in range(10):
        middle = (low + high) / 2
        stable = all(worst_growth(nominal, d) < 0 for d in corners(restated(stated, middle), h))
        low, high = (middle, high) if stable else (low, middle)
    model = restated(stated, high * data.draw(st.sampled_from([0.9, 0.6, 1.0, 0.98])))
    net = dae.ObserverNetwork(graph, model.sample(h) if h else model, law, H)
    certificate, deltas = dae.certify(net), corners(model, h)
    assert certificate.verify() == (certificate.status != "inconclusive")
    if certificate.status == "certified":
        inside = data.draw(strategies.perturbations(net.model))[0]
        assert max(worst_growth(net, delta) for delta in (inside, *deltas)) < 0
        assert not cooperative or switching_growth(net, deltas) < 1
    if certificate.status == "refuted":
        assert max(map(abs, certificate.coefficients.values())) <= 1
        assert worst_growth(net, certificate.delta_A) > 0


def has_loops(graph):
    return np.linalg.matrix_power(graph.adjacency.toarray(), len(graph.nodes)).any()


def is_uncertain(model):
    return bool(model.uncertainty)


@pytest.mark.parametrize("h", [0, 0.1])
def test_a_spring_that_varies_in_time_is_not_certified_where_it_pumps_the_errors(h):
    """Every constant spring is safe, but one that stiffens and softens in turn is not."""
    model = dae.SourceModel([[0, 1], [-1, 0]], uncertainty={"spring": [[0, 0], [0.6, 0]]})
    graph, H = sensed(ring(8)), (0.7 if h else -3) * np.eye(2)
    net = dae.ObserverNetwork(graph, model.sample(h) if h else model, None, H)
    assert max(worst_growth(net, delta) for delta in corners(model, h)) < 0
    assert switching_growth(net, corners(model, h), steps=66, h=0.1) > 1
    certificate = dae.certify(net)
    assert certificate.status == "inconclusive"
    assert "varies in time" in certificate.reason


@pytest.mark.parametrize(("n", "K", "dense"), [(1, 2, 1), (3, 3, 1), (3, 7, 0.3), (5, 9, 1)])
def test_the_reach_of_a_set_covers_all_of_it_and_little_more(n, K, dense):
    rng = np.random.default_rng(n)
    D = rng.normal(size=(K, n, n)) * (rng.random((K, n, n)) < dense)
    left, right, base = np.eye(n) + 0.2 * rng.normal(size=(3, n, n))
    signs = np.array([*itertools.product([1, -1], repeat=K)])
    for size, ball in ((0, 0), (5, 0), (0, 20)):
        remainder = size * rng.random((n, n))
        spread = UncertaintySet(D, remainder, ball, np.exp(0.2 * rng.normal(size=n)))
        rest = ball * np.linalg.qr(rng.normal(size=(20, 1, n, n)))[0] + remainder
        members = base + np.tensordot(signs, D, 1) + rest
        seen = np.linalg.norm(left @ members @ np.linalg.inv(right), 2, axis=(2, 3)).max()
        assert (
            seen
            <= spread.max_norm(left, right, base)
            <= (2 if K > 4 or rest.any() else 1.001) * seen
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "comparison", "modal", "lmi"])
@pytest.mark.parametrize(("dt", "H", "limit"), [(0, -2, 2 * 0.4 / 0.6), (1, 0, 1 / 0.6)])
def test_the_radius_is_a_multiple_of_the_stated_uncertainty(method, dt, H, limit):
    """The slowest mode is H + 0.6 (A + ΔA − H); what couples the states one way plays no part."""
    uncertainty = {"own": [[0.1, 0], [0, 0]], "coupling": [[0, 1e6], [0, 0]]}
    model = dae.SourceModel([[0.5, 1e3], [0, 0.2]], dt=dt, uncertainty=uncertainty)
    net = dae.ObserverNetwork(dae.cyclic_graph(3), model, papers_law(dt), H * np.eye(2))
    radius = (limit - 0.5) / 0.1
    assert radius * (1 - 3e-4) <= dae.robust_radius(net, method) <= radius


def test_a_coefficient_can_close_a_loop_between_states():
    model = dae.SourceModel([[0.5, 2], [0, 0.5]], dt=1, uncertainty={"back": [[0, 0], [2, 0]]})
    assert dae.certify(dae.ObserverNetwork(dae.cyclic_graph(3), model)).status == "refuted"


def test_uncertainty_on_no_loop_has_an_infinite_radius():
    model = dae.SourceModel([[0.5, 1], [0, 0.2]], [0, 1], [[0, 1], [0, 0]], [0, 1], dt=1)
    assert dae.robust_radius(dae.ObserverNetwork(dae.cyclic_graph(3), model)) == np.inf


@pytest.mark.parametrize("h", [0, 0.05])
def test_a_refutation_names_the_coefficients_of_a_real_plant(h):
    A, spring, damper = np.array([[0, 1], [-4, -1.0]]), np.diag([2.0], -1), np.diag([0, 3.0])
    model = dae.SourceModel(A, uncertainty={"spring": spring, "damper": damper})
    net = dae.ObserverNetwork(GRAPHS["grid"], model.sample(h) if h else model)
    certificate = dae.certify(net)
    c = certificate.coefficients
    plant = dae.SourceModel(A + c["spring"] * spring + c["damper"] * damper, uncertainty={})
    assert_allclose(net.model.A + certificate.delta_A, (plant.sample(h) if h else plant).A)
    assert worst_growth(net, certificate.delta_A) > 0
    assert "damper = 1" in str(certificate)
    assert "'spring', 'damper'" in certificate.covers


@pytest.mark.parametrize("name", ["fighter", "motor", "oscillator"])
@pytest.mark.parametrize("sampled", [False, True])
def test_units_change_no_verdict(name, sampled):
    plant = PLANTS[name]
    for scale in (1, 2.5, 8):
        found = []
        for units in (1, np.array([1e5, 1e-4, 3, 1e-6])[: len(plant.A)]):
            model = restated(plant.continuous(), scale, units)
            net = dae.ObserverNetwork(GRAPHS["ring"], model.sample(plant.dt) if sampled else model)
            found.append(dae.certify(net))
        assert (found[0].status, found[0].method) == (found[1].status, found[1].method)
        assert (found[0].margin or 0) == pytest.approx(found[1].margin or 0, rel=1e-3)


def test_the_default_rate_ignores_units_only_for_coefficients():
    model = dae.SourceModel([[0, 1e3], [-4e-3, 0]], uncertainty={"k": [[0, 0], [5e-3, 0]]})
    assert dae.CooperativeLaw().bandwidth(model) == pytest.approx(30)
    assert dae.CooperativeLaw().bandwidth(covering_ball(model)) == pytest.approx(10_000.05)


def test_plants_are_certified_where_their_covering_balls_are_refuted():
    for name in ("fighter", "motor", "quadrotor"):
        models = PLANTS[name].model(), covering_ball(PLANTS[name].model())
        found = [dae.certify(dae.ObserverNetwork(GRAPHS["geometric"], each)) for each in models]
        assert [certificate.status for certificate in found] == ["certified", "refuted"]


def test_many_dense_coefficients_do_no_worse_than_their_ball():
    D = np.random.default_rng(0).normal(size=(8, 4, 4))
    model = dae.SourceModel(
        np.zeros((4, 4)), dt=1, uncertainty=dict(zip("abcdefgh", D, strict=True))
    )
    model = restated(model, 0.999 / 0.6 / model.a_bound)
    for each in (covering_ball(model), model):
        certificate = dae.certify(dae.ObserverNetwork(dae.cyclic_graph(3), each))
        assert (certificate.status, certificate.verify()) == ("certified", True)


def test_a_model_too_large_for_the_solver_is_certified_in_any_units():
    rng = np.random.default_rng(0)
    A, units = rng.normal(size=(30, 30)), 10 ** rng.uniform(-3, 3, 30)
    A *= 0.7 / abs(np.linalg.eigvals(A)).max() * units[:, None] / units
    net = dae.ObserverNetwork(GRAPHS["ring"], dae.SourceModel(A, None, 0.05 * abs(A), dt=1))
    assert dae.certify(net).status == "certified"


def test_a_certificates_P_holds_at_every_corner():
    model = PLANTS["fighter"].continuous()
    net = dae.ObserverNetwork(dae.cyclic_graph(3), model, dae.LyapunovLaw())
    P = dae.certify(net).P
    for delta in corners(model):
        C = dae.coupling_operator(net, model.A + delta)
        np.linalg.cholesky(-C.T @ P - P @ C)
    assert np.linalg.eigvalsh(P).min() > 0


@pytest.mark.slow
def test_a_design_honours_the_coefficients_in_any_units():
    uncertainty = {"spring": [[0, 0], [0.8, 0]], "damper": [[0, 0], [0, 0.2]]}
    stated, graph = dae.SourceModel([[0, 1], [-4, -1]], uncertainty=uncertainty), GRAPHS["ring"]
    model = restated(stated, units=[1e3, 1])
    H = dae.design_observer(graph, model, bandwidth=6)
    assert dae.certify(dae.ObserverNetwork(graph, model, None, H)).status == "certified"
    assert abs(np.linalg.eigvals(H)).max() <= 6 * (1 + 1e-9)
    with pytest.raises(ValueError, match=r"only for 0\.\d+ times the stated uncertainty"):
        dae.design_observer(graph, dae.SourceModel(0.9, uncertainty={"pole": 0.5}, dt=1))
