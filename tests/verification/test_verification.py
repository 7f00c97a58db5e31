"""The public strategies, and the Monte Carlo campaign."""

import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context

import control as ct
import networkx as nx
import numpy as np
import pytest
from hypothesis import Phase, find, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from plants import PLANTS, ring, sensed
from reference import asymmetric_case, growth
from scipy.linalg import expm, logm

import ctrl_dae as dae
from ctrl_dae.description.model import plants_of
from ctrl_dae.verification import strategies

SEARCH = settings(max_examples=500)


@given(st.data(), st.sampled_from([0, 0.1]).flatmap(strategies.source_models), st.floats(0, 9))
def test_strategies_keep_their_promises(data, model, bound):
    dA, dB = data.draw(strategies.perturbations(model))
    assert np.linalg.norm(dA, 2) <= model.a_bound
    assert not dB.size or np.linalg.norm(dB, 2) <= model.b_bound
    assert all(growth(H, model.dt) < 0 for H in data.draw(strategies.observer_matrices(model, 2)))
    signal = data.draw(strategies.signals(model.ninputs, 9, bound))
    assert signal.shape == (model.ninputs, 9)
    assert (np.linalg.norm(signal, axis=0) <= bound).all()


@pytest.mark.slow
def test_strategies_reach_loops_and_boundaries_and_shrink():
    def loops(graph):
        return not nx.is_directed_acyclic_graph(graph.to_networkx())

    assert len(find(strategies.sensor_graphs(), loops, settings=SEARCH).nodes) == 2
    deltas = strategies.perturbations(dae.SourceModel(np.eye(2), a_bound=0.5))
    dA, _ = find(deltas, lambda pair: np.linalg.norm(pair[0], 2) > 0.4999, settings=SEARCH)
    assert np.count_nonzero(dA) == 1


@given(st.data(), strategies.source_models(structured=True))
def test_structured_perturbations_move_only_what_may_move(data, model):
    change = np.hstack(data.draw(strategies.perturbations(model)))
    reach = sum(abs(np.hstack(pair)) for pair in model.uncertainty.values())
    assert (abs(change) <= reach * (1 + 1e-12)).all()


@pytest.mark.slow
def test_structured_strategies_reach_corners_and_sampled_models():
    model = dae.SourceModel(-np.eye(2), a_bound=np.full((2, 2), 0.5)).sample(0.1)
    corner = np.array([[-0.5, -0.5], [0.5, -1.5]])

    def at_the_corner(pair):
        return np.allclose(logm(model.A + pair[0]) / 0.1, corner)

    find(strategies.perturbations(model), at_the_corner, settings=SEARCH)
    models = strategies.source_models(0.1, structured=True)
    assert find(models, lambda model: plants_of(model).remainder.any(), settings=SEARCH).dt == 0.1


def campaign(dt=1, length=40, **keywords):
    case = asymmetric_case(dt, length=length)
    return dae.monte_carlo(case.net, case.time, case.u, runs=12, disturbance_bound=0.1, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 1])
def test_the_worst_case_is_admissible_and_replays_from_its_seed(dt):
    result = campaign(dt)
    distance = np.linalg.norm(result.replay().tracking_error[..., 20:], axis=1)
    assert_allclose(np.sqrt(np.mean(distance**2, axis=1)).max(), result.errors.max())
    assert_array_equal(result.quantile(1), result.errors.max(axis=0))
    assert len(np.unique(result.errors[:, 0])) == 12
    assert str(result.worst_seed) in str(result)
    for case in map(result.case, result.seeds):
        assert np.linalg.norm(case["source"].A - result.net.model.A, 2) <= 0.2 + 1e-12
        assert np.linalg.norm(case["disturbance"], axis=0).max() <= 0.1 + 1e-12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*as large as any signal")
def test_a_diverged_run_is_a_result():
    net = dae.ObserverNetwork(dae.cyclic_graph(3), dae.SourceModel(0.5, a_bound=2, dt=1))
    result = dae.monte_carlo(net, range(1000), runs=20)
    assert 0 < result.diverged.sum() < 20
    assert not np.isnan(result.quantile([0, 0.5, 1])).any()
    with pytest.raises(dae.SimulationError):
        result.replay()


@pytest.mark.slow
def test_absurd_runs_are_counted_and_do_not_warn():
    def unlike_the_model(rng):
        return np.diag([0.5, 0.5]), None

    model = dae.SourceModel([[0.5, 1500], [0, 0.5]], a_bound=0, dt=1)
    net = dae.ObserverNetwork(dae.path_graph(2), model)
    with warnings.catch_warnings(action="error"):
        result = dae.monte_carlo(net, range(60), runs=10, sampler=unlike_the_model)
    assert 0 < result.absurd.sum() < 10
    assert not result.diverged.any()
    assert f"in {result.absurd.sum()} runs that did not diverge" in str(result)
    for seed, absurd in zip(result.seeds, result.absurd, strict=True):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result.replay(seed)
        assert bool(caught) == absurd


@pytest.mark.slow
def test_every_run_has_the_faults_and_errors_come_state_by_state():
    outages = {"node_outages": iter([(1, 10, 35)]), "link_outages": [(1, 2, 0, 5)]}
    model = dae.SourceModel(0.9 * np.eye(2), dt=1, a_bound=0.05, process_noise=[1, 1e-6])
    net = dae.ObserverNetwork(dae.path_graph(2), model)
    whole, cut = (dae.monte_carlo(net, range(40), runs=10, **faults) for faults in ({}, outages))
    assert np.median(cut.errors) > 1.3 * np.median(whole.errors)
    error = cut.replay(cut.seeds[-1]).tracking_error[..., 20:]
    assert_allclose(cut.errors_by_state[-1], np.sqrt(np.mean(error**2, axis=-1)))
    assert cut.coverage is None


@pytest.mark.slow
def test_a_seed_of_a_spectral_ball_always_draws_the_same_case():
    model = dae.SourceModel([[0.5, 0.1], [0, -0.6]], [0, 1], 0.2, 0.1, 1)
    net = dae.ObserverNetwork(dae.path_graph(2), model)
    result = dae.monte_carlo(net, range(30), 1.0, runs=1, disturbance_bound=0.1, seed=4)
    case = result.case()
    drawn = (case["source"].A, case["source"].B, case["disturbance"], case["initial_source"])
    assert_allclose([*map(np.sum, drawn)], [0.0420333846, 0.9191264712, 0.225404357, -1.180944809])


@pytest.mark.slow
def test_sources_are_exact_holds_of_admissible_plants_and_often_at_corners():
    plant = PLANTS["fighter"]
    net = dae.ObserverNetwork(dae.path_graph(2), plant.continuous().sample(plant.dt))
    bounds = {"initial_bound": [5, 0.01, 0, 0], "disturbance_bound": [0.1, 0, 0, 1e-4]}
    result = dae.monte_carlo(net, plant.dt * np.arange(20), 1.0, runs=40, **bounds)
    assert not result.unstable.any()
    uncertain, at_corner = tuple(np.transpose(plant.uncertain)), 0
    for case in map(result.case, result.seeds):
        change = logm(case["source"].A) / plant.dt - plant.A
        c = change[uncertain] / (0.2 * plant.A[uncertain])
        assert abs(c).max() < 1 + 1e-9
        at_corner += np.allclose(abs(c), 1)
        change[uncertain] = 0
        assert abs(change).max() < 1e-9
        assert (abs(case["initial_source"]) <= bounds["initial_bound"]).all()
        assert_allclose(abs(case["disturbance"]).max(axis=1), bounds["disturbance_bound"])
    assert 12 < at_corner < 28


@pytest.mark.slow
def test_huge_errors_count_as_diverged_and_unstable_sources_are_named():
    net = dae.ObserverNetwork(dae.path_graph(3), dae.SourceModel(0.9, a_bound=0.5, dt=1))
    result = dae.monte_carlo(net, range(300), runs=30, disturbance_bound=0.01)
    poles = np.array([result.case(seed)["source"].A.item() for seed in result.seeds])
    assert_array_equal(result.unstable, poles > 1)
    assert 1e20 < result.errors.max() < np.inf
    assert result.diverged[result.errors.max(axis=1) > 1e8].all()
    assert not result.diverged[poles < 1].any()
    assert f"{(poles > 1).sum()} of the 30 drawn sources are unstable" in str(result)


@pytest.mark.slow
def test_integrators_and_sources_that_come_to_rest_are_neither_unstable_nor_diverged():
    def integrators(rng):
        T = rng.normal(size=(3, 3))
        return T @ (np.eye(3) + 0.1 * np.eye(3, k=1)) @ np.linalg.inv(T), None

    net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel.unknown(3))
    for sampler in (integrators, lambda _: (np.zeros((3, 3)), None)):
        result = dae.monte_carlo(net, range(50), runs=20, sampler=sampler)
        assert not (result.unstable | result.diverged).any()
        assert "unstable" not in str(result)


@pytest.mark.slow
def test_a_sampler_may_draw_nonlinear_sources():
    def sampler(rng):
        gain = rng.uniform(0.5, 0.9)
        return ct.nlsys(lambda t, x, u, _: gain * np.sin(x) + u, inputs=1, states=1, dt=1)

    net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel.unknown(1, 1))
    result = dae.monte_carlo(net, range(40), np.sin(np.arange(40)), runs=3, sampler=sampler)
    error = result.replay().tracking_error[:, 0, 20:]
    assert_allclose(np.sqrt(np.mean(error**2, axis=1)).max(), result.errors.max())
    assert len(np.unique(result.errors[:, 0])) == 3


@pytest.mark.slow
def test_a_result_holds_no_trajectories():
    short, long = (len(pickle.dumps(campaign(length=length))) for length in (40, 1040))
    assert long - short < 2.1 * 8 * 1000  # the times and the input


@contextmanager
def dask_executor():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [ThreadPoolExecutor, lambda: ProcessPoolExecutor(2, get_context("spawn")), dask_executor],
    ids=["threads", "spawn", "dask"],
)
def test_every_executor_gives_the_same_results(start):
    with start() as executor:
        for kind in ({"packet_loss": 0.2}, {"dt": 0}):
            assert_array_equal(campaign(executor=executor, **kind).errors, campaign(**kind).errors)


def test_progress_can_be_asked_for(capsys):
    campaign(progress=True)
    assert "/12" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"executor": 4}, "executor must be"),
        ({"sampler": np.eye(2)}, "sampler must be a function"),
        ({"sampler": lambda _: np.eye(2)}, r"return the tuple \(A, B\)"),
        ({"sampler": lambda _: (np.eye(3), np.ones(3))}, "sampler's source has 3 states"),
        ({"initial_bound": [1, 2, 3]}, "one for each state"),
        ({"initial_bound": [1, -2]}, "not negative"),
    ],
)
def test_bad_campaigns(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        campaign(**keywords)


@pytest.mark.slow
def test_infinite_bounds_need_a_sampler():
    for model in (dae.SourceModel.unknown(1), dae.SourceModel(0.5, 1, [0.1], dt=1)):
        with pytest.raises(ValueError, match=r"finite a_bound.*sampler="):
            dae.monte_carlo(dae.ObserverNetwork(dae.star_graph(1), model), range(5))


@pytest.mark.slow
def test_a_campaign_under_the_kalman_law_draws_the_noises_and_reports_its_coverage():
    plant = PLANTS["four tanks"]
    sensors = {1 + 2 * i: dae.Sensor(np.eye(4)[i], plant.R[i, i]) for i in range(2)}
    net = dae.ObserverNetwork(sensed(ring(5), sensors), plant.model(), sensors=sensors)
    u = plant.run(600).u
    result = dae.monte_carlo(net, range(600), u, runs=12, packet_loss=0.2, link_delays=1)
    assert not result.absurd.any()
    assert 0.9 < result.coverage.mean() < 0.995
    assert f"held {result.coverage.mean():.1%}" in str(result)
    assert (result.errors_by_state.mean(axis=0) > 0.9 * dae.causal_limit(net)).all()
    worst = result.replay()
    inside = abs(worst.tracking_error) <= 1.96 * worst.std
    assert_allclose(
        result.coverage[result.seeds == result.worst_seed][0], inside[..., 300:].mean(axis=(1, 2))
    )


@pytest.mark.slow
def test_a_campaign_under_the_forecast_law_takes_its_sources_from_a_sampler():
    def oscillators(rng):
        turn = rng.uniform(0.1, 0.4) * np.array([[0, 1], [-1, 0]])
        return 0.97 * expm(turn), [0, 1]

    net = dae.ObserverNetwork(dae.path_graph(3), dae.SourceModel.unknown(2, 1), dae.ForecastLaw())
    k, faults = np.arange(500), {"packet_loss": 0.1, "link_delays": 1}
    result = dae.monte_carlo(
        net, k, np.sin(k / 10), runs=8, sampler=oscillators, disturbance_bound=0.05, **faults
    )
    assert not result.absurd.any()
    assert 0.9 < result.coverage.mean() < 0.995
    worst = result.replay()
    relaying = np.sqrt(np.mean((worst.relayed - worst.source_state)[..., 250:] ** 2, axis=-1))
    assert (result.errors_by_state[result.seeds == result.worst_seed] < relaying).all()


def thermometers(**keywords):
    model = dae.SourceModel(0.9, 1, dt=1, uncertainty={}, process_noise=0.01, initial_state=20)
    sensors = {0: dae.Sensor([[1], [2]], [0.01, 0]), 2: dae.Sensor(1, 4)}
    graph = dae.SensorGraph.from_sensors(nx.path_graph(3), sensors)
    net = dae.ObserverNetwork(graph, model, inputs_at=1)
    k = np.arange(40)
    return dae.monte_carlo(net, k, np.sin(k), runs=6, packet_loss=0.2, **keywords)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:nodes .* rejected")
@pytest.mark.parametrize("kind", ["burst", "stuck", "drift", "offset", "noisy"])
def test_a_sensor_fault_changes_one_channel_and_nothing_else(kind):
    healthy = thermometers()
    result = thermometers(sensor_fault=kind)
    assert healthy.fault() is None
    for seed, peaks in zip(result.seeds, result.peaks, strict=True):
        fault = result.fault(seed)
        before = healthy.replay(seed)
        after = result.replay(seed)
        assert_array_equal(peaks, abs(after.tracking_error).max(axis=-1))
        assert_array_equal(after.source_state, before.source_state)
        assert_array_equal(after.estimates[..., :21], before.estimates[..., :21])
        assert (fault.kind, fault.channel) == (kind, 0)  # the exact channel has no scale
        assert 2 <= abs(fault.size) / {0: 0.1, 2: 2}[fault.node] <= 100
        added = {node: y - before.measurements[node] for node, y in after.measurements.items()}
        span = np.s_[0, fault.start : fault.stop]
        error = added[fault.node][span] / fault.size
        if kind == "stuck":
            assert np.ptp(after.measurements[fault.node][span]) == 0
        elif kind == "noisy":
            assert 0.4 < error.std() < 1.6
        else:
            ramp = np.linspace(0, 1, len(error) + 1)[1:]
            assert_allclose(error, ramp if kind == "drift" else 1)
        added[fault.node][span] = 0
        assert not any(each.any() for each in added.values())


@pytest.mark.slow
def test_a_bound_on_the_start_is_about_the_stated_one_and_faults_may_be_mixed():
    result = thermometers(initial_bound=0.5, sensor_fault=["stuck", "drift"])
    assert {result.fault(seed).kind for seed in result.seeds} == {"stuck", "drift"}
    assert all(abs(result.case(seed)["truth"]["x[0]"][0] - 20) <= 0.5 for seed in result.seeds)


def test_a_sensor_fault_needs_a_known_kind_and_a_noisy_sensor():
    with pytest.raises(ValueError, match="choose one of 'burst'"):
        thermometers(sensor_fault="frozen")
    with pytest.raises(ValueError, match="no sensor with any"):
        campaign(sensor_fault="stuck")


@given(st.data(), strategies.noisy_models())
def test_noisy_models_are_stable_and_their_sensors_fit(data, model):
    sensor = data.draw(strategies.sensors(model))
    assert abs(np.linalg.eigvals(model.A)).max() < 1
    assert model.process_noise.any()
    assert (np.diag(sensor.noise) > 0).all()
    assert dae.ObserverNetwork(dae.path_graph(1), model, sensors=sensor).law == dae.KalmanLaw()


@pytest.mark.slow
def test_noisy_models_reach_weak_couplings_mixed_units_and_singular_noise():
    def is_hard(model):
        Q = np.diag(model.process_noise)
        weak = ((model.A != 0) & (abs(model.A) < 1e-10)).any()
        return weak and not Q.all() and Q.max() > 1e3

    search = settings(SEARCH, phases=[Phase.generate])
    assert is_hard(find(strategies.noisy_models(), is_hard, settings=search))
