"""The public strategies, and the Monte Carlo campaign."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context

import networkx as nx
import numpy as np
import pytest
from hypothesis import find, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import asymmetric_case, growth

import ctrl_dae as dae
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


def test_strategies_reach_loops_and_boundaries_and_shrink():
    def loops(graph):
        return not nx.is_directed_acyclic_graph(graph.to_networkx())

    assert len(find(strategies.sensor_graphs(), loops, settings=SEARCH).nodes) == 2
    deltas = strategies.perturbations(dae.SourceModel(np.eye(2), a_bound=0.5))
    dA, _ = find(deltas, lambda pair: np.linalg.norm(pair[0], 2) > 0.4999, settings=SEARCH)
    assert np.count_nonzero(dA) == 1


def campaign(dt=1, length=40, **keywords):
    case = asymmetric_case(dt, length=length)
    return dae.monte_carlo(case.net, case.time, case.u, runs=12, disturbance_bound=0.1, **keywords)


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


def test_a_diverged_run_is_a_result():
    net = dae.ObserverNetwork(dae.cyclic_graph(3), dae.SourceModel(0.5, a_bound=2, dt=1))
    result = dae.monte_carlo(net, range(1000), runs=20)
    assert 0 < result.diverged.sum() < 20
    assert not np.isnan(result.quantile([0, 0.5, 1])).any()
    with pytest.raises(dae.SimulationError):
        result.replay()


def test_a_result_holds_no_trajectories():
    short, long = (len(pickle.dumps(campaign(length=length))) for length in (40, 1040))
    assert long - short < 2.1 * 8 * 1000  # the times and the input


@contextmanager
def dask_executor():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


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


def test_bad_campaigns():
    with pytest.raises(TypeError, match="executor must be"):
        campaign(executor=4)
    with pytest.raises(ValueError, match="finite a_bound"):
        dae.monte_carlo(
            dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel.unknown(1)), range(5)
        )
