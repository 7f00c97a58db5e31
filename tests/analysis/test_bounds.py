"""Error bounds, the paper's constants, and the design of the observer matrix."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import TIGHT, asymmetric_case, cases, digraph

import ctrl_dae as dae
from ctrl_dae.scenarios import paper_scenario

pytestmark = pytest.mark.filterwarnings("ignore:errors can be amplified")


def size(signal, axis=0):
    return np.linalg.norm(signal, axis=axis)


@pytest.mark.parametrize(("dt", "H", "hop", "decay"), [(1, 0.5, 0.8, 0.5), (0, -4, 4.9 / 4, 4)])
def test_gains_along_a_path_are_a_geometric_series(dt, H, hop, decay):
    net = dae.ObserverNetwork(dae.path_graph(5), dae.SourceModel(0.8, 1, 0.1, dt=dt), None, H)
    bounds = dae.tracking_bounds(net, residual=3)
    assert_allclose(bounds.hop_gain, hop)
    assert_allclose(bounds.gain, np.cumsum(hop ** np.arange(5)) / decay)
    assert_allclose(bounds.bound, 3 * bounds.gain)


@pytest.mark.slow
def test_the_bound_is_attained():
    model = dae.SourceModel(0.8, 1, a_bound=0, dt=1)
    net = dae.ObserverNetwork(dae.cyclic_graph(4), model, dae.NormalizedGradientLaw(1e-12), 0.2)
    source = dae.create_source_iosystem(0.8, 1, dt=1)
    response = dae.network_response(net, range(200), source=source, disturbance=0.1)
    bounds = dae.tracking_bounds(net, residual=0.1)
    assert_allclose(np.abs(response.tracking_error[:, 0, -1]), bounds.bound)
    assert_allclose(np.abs(response.tracking_error[:, 0]), bounds.envelope(response), atol=1e-8)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.sampled_from([0, 1]).flatmap(lambda dt: cases(dt, length=60)))
def test_no_simulation_exceeds_the_bound_from_the_sizes_of_the_signals(case):
    assume(np.isfinite(dae.tracking_bounds(case.net).gain).all())
    response = case.run(initial_estimates=0)
    sizes = {"input_bound": size(case.u).max(), "disturbance_bound": size(case.d).max()}
    bounds = dae.tracking_bounds(case.net, state_bound=size(response.source_state).max(), **sizes)
    assert (size(response.tracking_error, 1) <= bounds.envelope(response) + 1e-5).all()


@pytest.mark.slow
@settings(max_examples=60)
@given(cases(dt=1, length=40), st.booleans())
def test_no_simulation_exceeds_the_bound_from_its_residuals(case, paper):
    case = case.with_paper_law() if paper else case
    assume(np.isfinite(dae.tracking_bounds(case.net).gain).all())
    r, truth = case.run(), np.hstack([case.A0, case.B0])[..., None]
    theta, c = (r.parameters[..., :-1], 0) if paper else (r.parameters[..., 1:], r.offsets[..., 1:])
    z = r.estimates - r.local_error if paper else np.broadcast_to(r.source_state, r.estimates.shape)
    eta = np.concatenate([z, np.broadcast_to(case.u, (len(z), *case.u.shape))], axis=1)[..., :-1]
    residual = np.einsum("irkt,ikt->irt", theta - truth, eta) + c - case.d[:, :-1]
    for given_bound in (size(residual, 1).max(axis=1), None):
        envelope = dae.tracking_bounds(case.net, given_bound).envelope(r)
        assert (size(r.tracking_error, 1) <= envelope * (1 + 1e-9) + 1e-9).all()


def test_a_stable_path_that_amplifies_errors_is_warned_of():
    net = paper_scenario(False).network(dae.path_graph(50))
    assert dae.certify(net).status == "certified"
    with pytest.warns(UserWarning, match="amplified along .* 49 hops"):
        dae.tracking_bounds(net)


def test_there_is_no_bound_downstream_of_a_loop_that_gains():
    graph = dae.SensorGraph(digraph([(0, 1, 1), (1, 2, 1), (2, 3, 1), (3, 2, 9), (3, 4, 1)]))
    bounds = dae.tracking_bounds(
        dae.ObserverNetwork(graph, dae.SourceModel(1.0, a_bound=0.5, dt=1))
    )
    assert bounds.gain.tolist() == [1, np.inf, np.inf, np.inf]
    assert "no bound" in str(bounds)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"residual": -1}, "residual must be zero or positive"),
        ({"residual": [1, 2]}, "residual has shape"),
        ({"residual": 1, "state_bound": 1}, "give either"),
        ({"state_bound": 1}, "input_bound is missing"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        dae.tracking_bounds(asymmetric_case(1).net, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(("U", "peak"), [(1, 19), (10, 176), (100, 1764)])
def test_theorem_4s_constant_is_not_a_guarantee(U, peak):
    k, law = np.arange(40_000), dae.NormalizedGradientLaw(1.3, 0.01)
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel(0.9, 1, dt=1), law, 0.5)
    u, d = np.where(k % 400, 0.1 * np.cos(2.1 * k), U), 0.05 * np.sign(np.sin(1.7 * k))
    source = dae.create_source_iosystem(0.9, 1, dt=1)
    error = dae.network_response(net, k, u, source=source, disturbance=d).local_error
    claimed = dae.paper_constants(net)
    assert np.abs(error[..., 20_000:]).max() / 0.05 == pytest.approx(peak, rel=0.15)
    assert claimed.constant == pytest.approx(8 / 3)  # P = 4/3, β = 2 P², α = 1 / 2P
    assert "not a guarantee" in str(claimed)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "peak"), [(0.02, 4), (0.01, 8)])
def test_theorem_2s_constant_is_not_a_guarantee(d, peak):
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel(-1, 1), dae.LyapunovLaw(), -2)
    time, source = np.arange(0, 12 * (0.2 / d**2 + 10), 0.1), dae.create_source_iosystem(-1, 1)
    u = np.where(time % (0.2 / d**2 + 10) < 0.2 / d**2, d, 1)
    error = dae.network_response(net, time, u, source=source, disturbance=d).local_error
    assert np.abs(error[..., len(time) // 2 :]).max() / d == pytest.approx(peak, rel=0.15)


@pytest.mark.slow
def test_theorem_2s_constant_and_the_mean_square_bound_that_holds():
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel(-1), dae.LyapunovLaw(), -2)
    assert dae.paper_constants(net).constant == pytest.approx(1)  # P = 1/4, β = 2 P², α = 1/2
    assert_allclose(dae.paper_constants(net).rms_gain, 0.5)
    case = asymmetric_case(0, length=3000).with_paper_law()
    rms = np.sqrt(np.mean(size(case.run(**TIGHT).tracking_error, 1) ** 2, axis=1))
    assert (rms < dae.paper_constants(case.net).rms_gain * size(case.d).max()).all()


@pytest.mark.slow
def test_the_design_for_a_long_path_is_ten_times_better_than_the_papers():
    s, graph = paper_scenario(False), dae.path_graph(50)
    theirs = dae.tracking_bounds(s.network(graph)).gain.max()
    for bandwidth in (5, None):
        H = dae.design_observer(graph, s.model, bandwidth=bandwidth)
        assert np.linalg.norm(H, 2) <= (bandwidth or 18.4)
        assert (
            dae.tracking_bounds(dae.ObserverNetwork(graph, s.model, None, H)).gain.max()
            < theirs / 10
        )


@pytest.mark.slow
@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[0, 1], [2, 0]]], ids=["marginal", "unstable"])
@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("graph", [dae.cyclic_graph(5), dae.SensorGraph(digraph())])
def test_designs_are_certified_and_track(A, dt, graph):
    model = dae.SourceModel(A, [0, 1], 0.2, 0.2)
    model, truth = (m.sample(dt) if dt else m for m in (model, dae.SourceModel(A, [0, 1.1])))
    net = dae.ObserverNetwork(graph, model, observer_matrix=dae.design_observer(graph, model))
    assert dae.certify(net).status == "certified"
    time, source = 0.05 * np.arange(160), dae.create_source_iosystem(truth.A, truth.B, dt)
    response = dae.network_response(
        net, time, np.sin(3 * time), source=source, initial_source=[1, 0]
    )
    assert size(response.tracking_error[..., -1], 1).max() < 1e-3 * size(
        response.source_state[:, -1]
    )


def test_where_no_design_is_found_it_says_why():
    with pytest.raises(ValueError, match=r"certified only up to a_bound = 0\.333.*raise bandwidth"):
        dae.design_observer(dae.cyclic_graph(4), dae.SourceModel(1.0, a_bound=1), bandwidth=2)
    with pytest.raises(ValueError, match="infinite a_bound"):
        dae.design_observer(dae.cyclic_graph(4), dae.SourceModel(1.0))
