"""Real MPI jobs on this machine. Each runs this file, with the name of one of its jobs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import control as ct
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import asymmetric_case

import ctrl_dae as dae
from ctrl_dae.simulation import Request, make_experiment, partition

MPIEXEC = shutil.which(
    "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.defpath])
)
FAULTS = {"packet_loss": 0.2, "seed": 4, "node_outages": [(0, 5, 8), (7, 10, 20)]}


def tangled_case():
    links = nx.gnp_random_graph(24, 0.1, seed=1, directed=True)
    nx.add_path(links, range(24))
    return asymmetric_case(1, graph=dae.SensorGraph(links))


def job_agree(rank):
    case = tangled_case()
    for changes in ({}, FAULTS, {"record_nodes": [9, 2], "record_times": [0, 39]}):
        arguments = (case.net, case.time, case.u) if rank == 0 else (None,)
        spread = dae.mpi_response(*arguments, record_parameters=True, **case.keywords, **changes)
        assert (spread is None) == (rank > 0)
        for name in ("estimates", "parameters", "local_error") if spread else ():
            assert_array_equal(getattr(spread, name), getattr(case.run(**changes), name))

    with pytest.raises(ValueError if rank == 0 else RuntimeError, match="timepts must increase"):
        dae.mpi_response(case.net, [1, 0], source=case.source)
    with pytest.raises(TypeError if rank == 0 else RuntimeError, match="no controllers"):
        dae.mpi_response(case.net, case.time, source=case.source, controllers={})
    net = dae.ObserverNetwork(dae.cyclic_graph(6), dae.SourceModel(9.0, a_bound=0, dt=1))
    with pytest.raises(RuntimeError, match="node 1 diverged"):
        dae.mpi_response(net, range(500), measurements=np.ones(500))
    print(f"rank {rank} agrees")


def job_forecast(rank):
    sensors, k = {0: dae.Sensor([1, 0]), 3: dae.Sensor([0, 1])}, np.arange(70)
    graph = dae.SensorGraph.from_sensors(nx.cycle_graph(6), sensors)
    net = dae.ObserverNetwork(graph, dae.SourceModel.unknown(2), sensors=sensors)
    keywords = {"measurements": {0: np.sin(k / 3), 3: np.cos(k / 2)}, "link_delays": 1, "seed": 0}
    keywords |= {"packet_loss": 0.1, "link_outages": [(0, 1, 40, 50)]}
    if spread := dae.mpi_response(net, k, **keywords):
        alone = dae.network_response(net, k, **keywords)
        assert (alone.estimates != alone.relayed).any()
        assert_array_equal([spread.estimates, spread.std], [alone.estimates, alone.std])
        print("the forecasts agree")


def job_nonlinear(rank):
    """Only the first rank has the plant, whose lambdas could not be pickled."""
    plant = ct.nlsys(
        lambda t, x, u, p: np.cos(x) + u,
        lambda t, x, u, p: x**3,
        states=1,
        inputs=1,
        outputs=1,
        dt=1,
    )
    model = dae.SourceModel(plant, process_noise=0.01, initial_std=1)
    net = dae.ObserverNetwork(dae.cyclic_graph(4), model, sensors=dae.Sensor("y[0]", 0.01))
    arguments = (net, range(10), 0.5) if rank == 0 else (None,)
    if spread := dae.mpi_response(*arguments, source=plant, seed=1):
        whole = dae.network_response(*arguments, source=plant, seed=1)
        assert_array_equal([spread.estimates, spread.std], [whole.estimates, whole.std])
        print("the nonlinear filters agree")


def job_kalman(rank):
    model = dae.SourceModel(
        [[1, 0.1], [0, 0.9]], [0, 1], [[0, 0], [0, 0.1]], 0, 1, process_noise=0.01
    )
    sensors = {0: dae.Sensor([1, 0], 0.1), 3: dae.Sensor([0, 1], 0.1)}
    graph = dae.SensorGraph.from_sensors(nx.cycle_graph(6), sensors)
    net = dae.ObserverNetwork(graph, model, sensors=sensors, inputs_at=4)
    u = np.sin(np.arange(20))
    source = dae.create_source_iosystem(model.A, model.B, dt=1)
    keywords = {"source": source, "packet_loss": 0.2, "link_delays": 2, "seed": 1}
    spread = dae.mpi_response(net, range(20), u, record_parameters=True, **keywords)
    if spread:
        whole = dae.network_response(net, range(20), u, **keywords)
        for name in ("estimates", "std", "covariances", "coefficients"):
            assert_array_equal(getattr(spread, name), getattr(whole, name))
        assert spread.consistency().equals(whole.consistency())
        print("the ranks agree")


def job_fail(rank):
    def broken(*arguments):
        raise MemoryError("rank 1 is broken")

    if rank == 1:
        partition.Stepper.advance = broken
    case = tangled_case()
    dae.mpi_response(case.net, case.time, case.u, **case.keywords)


def launch(ranks, job):
    if MPIEXEC is None:
        pytest.skip("needs mpiexec")
    command = [MPIEXEC, "-n", str(ranks), sys.executable, __file__, job]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.run(command, capture_output=True, text=True, timeout=150, env=env)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_give_the_single_process_result_and_refuse_together(ranks):
    result = launch(ranks, "agree")
    assert (result.returncode, result.stdout.count("agrees")) == (0, ranks), result.stderr


@pytest.mark.slow
def test_ranks_forecast_as_one_process_does():
    result = launch(2, "forecast")
    assert "the forecasts agree" in result.stdout, result.stderr


@pytest.mark.slow
def test_ranks_agree_under_the_kalman_law_with_loss_and_delay():
    result = launch(2, "kalman")
    assert "the ranks agree" in result.stdout, result.stderr


@pytest.mark.slow
def test_ranks_agree_on_a_nonlinear_plant():
    result = launch(2, "nonlinear")
    assert "the nonlinear filters agree" in result.stdout, result.stderr


@pytest.mark.slow
def test_an_error_on_one_rank_ends_the_job():
    result = launch(2, "fail")
    assert result.returncode != 0
    assert "rank 1 is broken" in result.stderr


def test_a_rank_holds_only_its_nodes_and_sends_only_on_cut_edges():
    net = dae.ObserverNetwork(dae.cyclic_graph(90), dae.SourceModel.unknown(1))
    run = make_experiment(Request(net, range(3), measurements=np.ones(3)))
    for shard in partition.shards(run, ("xhat",), partition.owners(net.graph.adjacency, 3)):
        sent, received = (sum(map(len, rows.values())) for rows in (shard.send, shard.receive))
        assert len(shard.members) == shard.batch.frame.tables.rows - received == 30
        assert sent == received <= 4


if __name__ == "__main__":
    from mpi4py import MPI

    globals()[f"job_{sys.argv[1]}"](MPI.COMM_WORLD.rank)
