"""Tracking bounds against the true gains, summed by brute force: never below, and not far above."""

import pickle

import numpy as np
import pytest
from error_system import corners, error_matrix, papers_law, restated, true_gains
from numpy.testing import assert_allclose
from plants import PLANTS, geometric, ring, sensed
from reference import digraph

import ctrl_dae as dae
from ctrl_dae.analysis.bounds import comparison_systems, impulse
from ctrl_dae.analysis.bounds.from_certificate import from_witnesses
from ctrl_dae.analysis.stability import comparison
from ctrl_dae.analysis.stability.problem import StabilityProblem

pytestmark = pytest.mark.filterwarnings("error", "ignore:errors can be amplified")

TWO_WAY = sensed(ring(4))
TAILED = dae.SensorGraph(digraph([(0, 1, 1), (1, 2, 1), (2, 3, 1), (3, 1, 2), (3, 4, 1)]))


def skewed(dt, graph=TWO_WAY, law=None, size=1.0, equal=True):
    """A damped rotation in uneven units that drives a third state, under a full observer matrix."""
    A = np.array([[0.5, 4, 0], [-0.1, 0.4, 0], [1, 0, 0.6]]) - (not dt) * np.eye(3)
    H = np.array([[0.2, -0.5, 0], [0.02, -0.1, 0], [0.3, 0, 0.1]]) - (not dt) * 3 * np.eye(3)
    uncertainty = {"a": size * np.diag([0.05, 0, 0.1]), "b": size * np.diag([0.01, 1], -1)}
    H = H if equal else H * np.linspace(0.5, 1.5, 4)[:, None, None]
    return dae.ObserverNetwork(graph, dae.SourceModel(A, dt=dt, uncertainty=uncertainty), law, H)


def worst_gains(net, residual=None):
    return np.max([true_gains(net, delta, residual) for delta in corners(net.model)], axis=0)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(("graph", "equal"), [(TWO_WAY, True), (TAILED, False)])
@pytest.mark.parametrize(("size", "slack"), [(0, 1.06), (1, 3)])
def test_bounds_come_state_by_state(dt, graph, equal, size, slack):
    net, residual = skewed(dt, graph, None, size, equal), np.array([[1, 0.01, 3]])
    bounds = dae.tracking_bounds(net, residual)
    for found, true in (
        (bounds.gain_by_state, worst_gains(net)),
        (bounds.bound_by_state, worst_gains(net, residual)),
    ):
        assert (true <= found).all()
        assert (found <= slack * true).all()
    assert_allclose(bounds.bound, np.linalg.norm(bounds.bound_by_state, axis=1), rtol=0.1)
    assert "by state" in str(bounds)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 1])
def test_bounds_by_state_follow_the_units(dt):
    model, units = skewed(dt).model, np.array([1e4, 1, 1e-3])
    plain, scaled = (
        dae.tracking_bounds(dae.ObserverNetwork(TWO_WAY, restated(model, 1, u)), [u * [1, 2, 3]])
        for u in (np.ones(3), units)
    )
    assert_allclose(scaled.bound_by_state, plain.bound_by_state * units, rtol=0.01)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("graph", [TWO_WAY, TAILED])
@pytest.mark.parametrize("cooperative", [False, True])
def test_every_kind_of_witness_gives_a_finite_bound_that_holds(dt, graph, cooperative):
    net = skewed(dt, graph, None if cooperative else papers_law(dt), 0.3)
    problem, true = StabilityProblem.of(net), worst_gains(net)
    systems = [
        comparison_systems.NodeSystem.of(problem, norm) for norm in comparison.norms(problem)
    ]
    for system in (*systems, comparison_systems.by_entry(problem)):
        assert (true <= system.equilibrium(np.ones((4, 4)))[:, :-1]).all()
    for method in ["auto" if cooperative else "modal", *["lmi"] * (graph is TWO_WAY)]:
        system = from_witnesses(problem, dae.certify(net, method).witness)
        found = system.equilibrium(np.ones((4, 4)))[:, :-1]
        assert (true <= found).all()
        assert np.isfinite(found).all()


def test_the_cells_of_an_lmi_measure_tracking_errors_and_not_local_ones():
    net = skewed(1, TWO_WAY, papers_law(1), 0.3, equal=False)
    net = dae.ObserverNetwork(
        net.graph, dae.SourceModel(net.model.A, None, 0, dt=1), net.law, net.observer_matrix
    )
    witnesses, L = (
        dae.certify(net, "lmi").witness,
        np.kron(net.graph.laplacian.toarray(), np.eye(3)),
    )
    system, M = (
        from_witnesses(StabilityProblem.of(net), witnesses),
        error_matrix(net),
    )
    P = L.T @ witnesses[0]["P"] @ L
    assert np.linalg.eigvalsh((1 - system.decay) ** 2 * P - M.T @ P @ M).min() > -1e-9
    assert_allclose(system.enter.toarray()[0] ** 2, P.diagonal())


def test_the_cells_of_single_entries_allow_for_a_ball():
    net = dae.ObserverNetwork(dae.path_graph(3), dae.SourceModel(np.eye(2) / 2, None, 0.3, dt=1))
    assert_allclose(dae.tracking_bounds(net).gain_by_state.T, [[1, 1.8, 2.44]] * 2)


def test_the_comparison_system_pays_for_its_norm_on_the_way_in_and_out():
    """A node that hears only the source has the residual for its error."""
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel(np.eye(2), None, 0, dt=1))
    system = comparison_systems.NodeSystem.of(
        StabilityProblem.of(net), comparison.Norm(np.diag([5, 0.5]))
    )
    assert_allclose(system.equilibrium(np.ones((1, 3))), [[1, 10, 10]])


def test_a_network_that_only_its_modes_certify_has_a_bound():
    A = [[0, 2], [-2, 0]]
    net = dae.ObserverNetwork(sensed(ring(6)), dae.SourceModel(A, None, 0.05), None, -2 * np.eye(2))
    assert dae.certify(net).method == "modal"
    bounds = dae.tracking_bounds(net)
    assert (true_gains(net, 0.05 * np.eye(2), h=0.05) <= bounds.gain_by_state).all()
    assert np.isfinite(bounds.gain).all()


@pytest.mark.parametrize("h", [0, 0.1])
def test_an_exact_double_integrator_on_a_geometric_graph_has_a_sharp_bound(h):
    """Its response has one sign, so a constant residual is about the worst."""
    model = dae.SourceModel(PLANTS["target"].A, a_bound=0)
    net = dae.ObserverNetwork(sensed(geometric()), model.sample(h) if h else model)
    steady = np.linalg.solve(bool(h) * np.eye(60) - error_matrix(net), np.tile(np.eye(2), (30, 1)))
    ratio = dae.tracking_bounds(net).gain / np.linalg.norm(steady.reshape(30, 2, 2), 2, axis=(1, 2))
    assert 1 <= ratio.min() <= ratio.max() < 1.1


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(("graph", "slack"), [(dae.path_graph(4), 1.5), (TWO_WAY, 2)])
def test_the_sum_over_hops_serves_any_common_observer_matrix(dt, graph, slack):
    net, residual = skewed(dt, graph, size=0), np.array([1, 0.01, 3])
    sizes = [np.ones((4, 4)), np.tile([*residual, 9], (4, 1))]
    for found, size in zip(
        impulse.by_hops(StabilityProblem.of(net), sizes), (None, residual), strict=True
    ):
        ratio = found[:, :-1] / true_gains(net, 0, size)
        assert 1 - 1e-9 <= ratio.min() <= ratio.max() < slack


def test_a_long_path_has_a_sharp_bound():
    A, H = PLANTS["oscillator"].A, np.diag([-20.0, -40])
    net = dae.ObserverNetwork(dae.path_graph(700), dae.SourceModel(A, a_bound=0), None, H)
    hop = np.linalg.solve(-H, A - H)
    steady = sum(np.linalg.norm(np.linalg.matrix_power(hop, k) / [20, 40], 2) for k in range(700))
    assert steady / 2 < dae.tracking_bounds(net).gain[-1] < 3 * steady


@pytest.mark.parametrize("dt", [0, 1])
def test_the_residuals_that_the_signals_allow(dt):
    model = dae.SourceModel([[0.5, 0], [0, 0]], [1, 0], [[0.1, 0.2], [0, 0]], [0, 0.3], dt)
    net = dae.ObserverNetwork(dae.path_graph(3), model)
    bounds = dae.tracking_bounds(net, state_bound=[1, 10], input_bound=2, disturbance_bound=[1, 0])
    E = np.hypot(2 * (0.1 + 0.2 * 10) + 1, 2 * 0.3 * 2)
    assert_allclose(bounds.residual, E * (8 if dt else 2 + np.array([6, 8, 10]) / np.e), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 1])
def test_an_envelope_holds_state_by_state_also_with_noise_and_loss(size):
    net, rng = skewed(1, size=size), np.random.default_rng(0)
    source = dae.create_source_iosystem(net.model.A + corners(net.model)[1], dt=1)
    arguments = {"source": source, "initial_source": [5, 1, -3]}
    response = dae.network_response(net, range(80), disturbance=rng.random((3, 80)), **arguments)
    bounds = dae.tracking_bounds(net, state_bound=[99, 9, 99], disturbance_bound=[1, 1, 1])
    assert (abs(response.tracking_error) <= bounds.envelope(response, by_state=True) + 1e-9).all()
    readings = rng.normal(size=(3, 80))
    noisy = dae.network_response(net, range(80), measurements=readings, truth=0 * readings)
    lossy = dae.network_response(net, range(80), packet_loss=0.5, seed=0, **arguments)
    for run in (response, noisy, lossy):
        envelope = dae.tracking_bounds(net).envelope(run, by_state=True)
        assert (abs(run.tracking_error) <= envelope + 1e-9).all()


@pytest.mark.slow
def test_an_envelope_refuses_the_run_of_another_network():
    graph, model = dae.path_graph(3), dae.SourceModel(0.9, None, 0.05, dt=1)
    net, source = dae.ObserverNetwork(graph, model), dae.create_source_iosystem(0.9, dt=1)
    response = dae.network_response(net, range(9), source=source, initial_source=10)
    for same in (pickle.loads(pickle.dumps(net)), dae.ObserverNetwork(dae.path_graph(3), model)):
        assert dae.tracking_bounds(same).envelope(response).shape == (3, 9)
    for other in (
        (graph, model, None, 0.95),
        (dae.star_graph(3), model),
        (graph, dae.SourceModel(0.9, None, 0.01, dt=1)),
        (graph, model, papers_law(1)),
        (graph, model, dae.CooperativeLaw(memory=9)),
    ):
        with pytest.raises(ValueError, match="another network"):
            dae.tracking_bounds(dae.ObserverNetwork(*other)).envelope(response)
