"""The cooperative law: what it may hear, how well it tracks, and that it needs no tuning."""

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import asymmetric_case, cases
from scipy.stats import gmean

import ctrl_dae as dae
from ctrl_dae.scenarios import GRAPHS, late_error, paper_scenario

A0, B0 = np.array([[0.85, 0.2], [-0.15, 0.9]]), np.array([[0.1], [0.3]])
TRUTH = np.hstack([A0, B0])


def simulate(u, A=A0, x0=0, noise=0.0):
    d = noise * np.random.default_rng(1).normal(size=(2, len(u)))
    source = ct.ss(A, np.hstack([B0, np.eye(2)]), np.eye(2), 0, 1)
    return ct.forced_response(source, inputs=np.vstack([u, d]), initial_state=x0).outputs


def rich(length):
    return np.random.default_rng(0).normal(size=length)


def replay(y, u, time=None, **keywords):
    model = dae.SourceModel.unknown(2, 1, dt=1 if time is None else 0)
    net, time = (
        dae.ObserverNetwork(dae.path_graph(4), model),
        np.arange(len(u)) if time is None else time,
    )
    return dae.network_response(net, time, u, measurements=y, **keywords)


@pytest.mark.slow
@given(cases(dt=1), st.integers(0, 12))
def test_news_travels_one_hop_a_step(case, k):
    y = case.run().source_state
    changed = y + (np.arange(y.shape[1]) == k)
    start = {"initial_estimates": case.x, "initial_parameters": case.theta}
    before, after = (
        dae.network_response(case.net, case.time, case.u, measurements=each, **start)
        for each in (y, changed)
    )
    for i, hops in enumerate(case.net.graph.hops):
        for name in ("estimates", "parameters", "offsets"):
            old, new = getattr(before, name)[i], getattr(after, name)[i]
            assert_array_equal(old[..., : k + hops], new[..., : k + hops])
    assert k == 0 or (before.estimates != after.estimates).any()


@pytest.mark.parametrize("dt", [0, 1])
def test_a_block_is_wired_only_to_what_its_node_hears(dt):
    net = asymmetric_case(dt).net
    for node, heard in ((1, "y 3"), (2, "1"), (4, "2 3")):
        labels = dae.create_observer_iosystem(net, node).input_labels
        senders = {label.partition("[")[0].rpartition("_")[2] for label in labels}
        assert senders == {"u", *heard.split()}


@pytest.mark.slow
@given(st.sampled_from([0, 1]).flatmap(lambda dt: cases(dt, length=60)))
def test_parameters_stay_within_bounds_even_if_the_source_does_not(case):
    case.A0, case.B0, model = case.A0 / 3, case.B0 + 2, case.net.model
    n, change = model.nstates, np.moveaxis(case.run().parameters, -1, 1) - np.c_[model.A, model.B]
    for part, bound in ((change[..., :n], model.a_bound), (change[..., n:], model.b_bound)):
        assert not part.size or np.linalg.norm(part, 2, axis=(2, 3)).max() <= bound + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_it_beats_the_papers_law_in_the_papers_scenarios(discrete):
    rng, ratios = np.random.default_rng(5), []
    for s in (paper_scenario(discrete).perturbed(rng) for _ in range(4)):
        for graph in GRAPHS.values():
            nets = s.network(graph(4)), s.network(graph(4), s.paper_law())
            ours, theirs = (s.run(net, disturbance=None) for net in nets)
            assert late_error(ours.tracking_error) < late_error(theirs.tracking_error) / 100
            assert_allclose(ours.parameters[..., -1], [np.c_[s.A0, s.B0]] * 4, atol=1e-6)
            ratios.append(np.divide(*(late_error(s.run(net).tracking_error) for net in nets)))
    assert gmean(ratios) < 0.5


@pytest.mark.slow
def test_under_white_disturbance_it_nears_the_true_predictor():
    u = np.sin(0.1 * np.arange(1000))
    y = ahead = simulate(u, noise=0.05)
    for estimate in replay(y, u).estimates:
        ahead = np.roll(A0 @ ahead + B0 * u, 1, axis=1)
        assert 0.95 < late_error((estimate - y)[None]) / late_error((ahead - y)[None]) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "states", "inputs"),
    [
        ("tclab/data_1s.txt", [3, 4], [1, 2]),
        ("tclab/data_3s.txt", [3, 4], [1, 2]),
        ("double_pendulum/20220812-055032-PM_measured.csv", [1, 2, 3, 4], [5, 6]),
    ],
)
def test_on_measured_logs_it_beats_relaying(data, file, states, inputs):
    log = dae.read_log(data / file, 0, states, inputs)
    y, model = log.measurements, dae.SourceModel.unknown(len(states), len(inputs), log.dt)
    net = dae.ObserverNetwork(dae.path_graph(4), model)
    far = dae.network_response(net, log.time, log.inputs, measurements=y).estimates[-1]
    ours, relay = (late_error((x - y)[None] / y.std(1)[:, None]) for x in (far, np.roll(y, 4, 1)))
    assert ours <= 0.65 * relay


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    ("scale", "offset", "input_scale"),
    [([1e6, 1], [0, 0], 1), ([1, 1e-6], [0, 0], 1e6), ([1, 1], [273.15, 5e6], 1)],
)
def test_units_and_offsets_do_not_matter(continuous, scale, offset, input_scale):
    time = np.arange(600) * 0.05 if continuous else None
    u = np.sin(0.07 * np.arange(600)) + np.sin(0.02 * np.arange(600))
    y, scale = simulate(u, noise=0.01), np.c_[scale]
    plain = replay(y, u, time).tracking_error
    moved = replay(scale * y + np.c_[offset], input_scale * u + offset[0], time).tracking_error
    assert late_error(moved / scale) == pytest.approx(late_error(plain), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_it_survives_a_million_quiet_steps_and_recovers(level):
    u = np.concatenate([rich(200), np.full(10**6, level), rich(300)])
    net = dae.ObserverNetwork(dae.path_graph(4), dae.SourceModel.unknown(2, 1))
    source, k = dae.create_source_iosystem(A0, B0, 1), np.arange(len(u))
    recorded = {"record_times": [199, 10**6, k[-1]], "record_parameters": True}
    response = dae.network_response(net, k, u, source=source, **recorded)
    assert np.abs(response.tracking_error).max() < 1e-6
    assert_allclose(response.parameters[-1], np.dstack([TRUTH] * 3), atol=1e-3)
    assert response.excitation[1] < 1e-3 < response.excitation[[0, 2]].min()


@pytest.mark.slow
@pytest.mark.parametrize("time", [None, np.arange(300) * 0.1])
@pytest.mark.parametrize("level", [0.0, 300.0])
def test_constant_data_are_tracked_and_excite_nothing(time, level):
    response = replay(np.full((2, 300), level), np.full(300, level), time)
    assert np.abs(response.tracking_error[..., 150:]).max() <= 1e-6 * level
    assert not response.excitation.any()


@pytest.mark.slow
@pytest.mark.parametrize("quiet", [1, 3, 100])
@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_a_noisy_source_that_starts_from_rest_causes_no_burst(quiet, noise):
    k = np.arange(200)
    u = (k >= quiet) * (1 + 0.3 * np.sin(0.2 * k))
    y = simulate(u) + noise * np.random.default_rng(0).normal(size=(2, 200))
    assert np.abs(replay(y, u).tracking_error).max() < 3 * np.ptp(y)


@pytest.mark.slow
def test_it_follows_a_source_that_changes():
    u, later = rich(2000), np.array([[0.5, -0.4], [0.4, 0.7]])
    first = simulate(u[:501])
    response = replay(np.hstack([first[:, :-1], simulate(u[500:], later, first[:, -1])]), u)
    assert_allclose(response.identified_model(4, time=499).A, A0, atol=1e-6)
    assert_allclose(response.identified_model(4).A, later, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.5])
def test_it_learns_from_nothing_and_returns_a_state_space(dt):
    A, time = A0 - (not dt) * 1.5 * np.eye(2), np.arange(800) * (dt or 0.05)
    net = dae.ObserverNetwork(asymmetric_case(dt).net.graph, dae.SourceModel.unknown(2, 1, dt))
    u, source = np.sin(time) + np.sin(2.3 * time), dae.create_source_iosystem(A, B0, dt)
    system = dae.network_response(net, time, u, source=source).identified_model(4)
    assert isinstance(system, ct.StateSpace)
    assert system.dt == dt
    assert_allclose(np.c_[system.A, system.B], np.c_[A, B0], atol=1e-4)


@pytest.mark.slow
def test_excitation_is_the_least_eigenvalue_of_the_correlation():
    a, b, c = np.random.default_rng(0).normal(size=(3, 20_000))
    law, model = dae.CooperativeLaw(memory=1e5), dae.SourceModel.unknown(2, 1)
    net, y = dae.ObserverNetwork(dae.star_graph(1), model, law), [a, 0.8 * a + 0.6 * b]
    response = dae.network_response(net, range(len(a)), 1e3 * c, measurements=y)
    assert response.excitation[-1] == pytest.approx(1 - 0.8, abs=0.01)


@pytest.mark.slow
def test_in_continuous_time_a_ramp_disturbance_leaves_no_error():
    model, time = dae.SourceModel(-1, a_bound=0), np.linspace(0, 20, 21)
    net, source = dae.ObserverNetwork(dae.path_graph(4), model), dae.create_source_iosystem(-1)
    response = dae.network_response(net, time, source=source, disturbance=time, **{"rtol": 1e-9})
    assert np.abs(response.tracking_error[..., -1]).max() < 1e-6
    assert_allclose(response.offsets[..., -1], 20, rtol=1e-6)
