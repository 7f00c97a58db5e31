"""`network_response`: accuracy, recording, refusals, failures and scale."""

import inspect
import os
import pickle
import signal
import subprocess
import sys
import time as clock
import tracemalloc
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import TIGHT, asymmetric_case, digraph

import ctrl_dae as dae
from ctrl_dae.engine.stepping import steps
from ctrl_dae.network import make_batch
from ctrl_dae.scenarios import paper_scenario
from ctrl_dae.simulation import Request, make_experiment
from ctrl_dae.simulation.integrators import discrete


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.1])
def test_shapes_are_never_squeezed(dt):
    response = asymmetric_case(dt, n=1, p=0, length=7, graph=dae.star_graph(1)).run()
    assert response.source_state.shape == (1, 7)
    assert response.inputs.shape == (0, 7)
    for name in ("estimates", "tracking_error", "local_error", "offsets"):
        assert getattr(response, name).shape == (1, 1, 7)
    assert response.parameters.shape == (1, 1, 1, 7)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_single_sample_is_the_initial_state(dt):
    case = asymmetric_case(dt, length=1)
    assert_array_equal(case.run().estimates[..., 0], case.x)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.1])
def test_every_kind_of_source_gives_python_controls_trajectory(dt):
    case = asymmetric_case(dt)
    A, B, eye = case.A0, case.B0, np.eye(2)
    whole = ct.ss(A, np.c_[B, eye], eye, 0, dt)
    expected = ct.forced_response(whole, case.time, np.vstack([case.u, case.d]), case.y).outputs
    general = ct.nlsys(
        lambda t, x, u, params: params["A"] @ x + B @ u, states=2, inputs=1, params={"A": A}, dt=dt
    )
    estimates = case.run().estimates
    for source in (case.source, whole, ct.ss(A, B, eye, 0, dt), general):
        response = case.run(source=source)
        assert_allclose(response.source_state, expected, atol=1e-6)
        assert_allclose(response.estimates, estimates, atol=1e-5)


def test_replaying_a_simulated_source_gives_the_same_run():
    case = asymmetric_case(0.1)
    simulated, none = case.run(), {"source": None, "disturbance": None, "initial_source": None}
    replayed = case.run(**none, measurements=simulated.source_state)
    assert_array_equal(replayed.estimates, simulated.estimates)


@pytest.mark.slow
def test_the_error_follows_the_tolerance_and_the_default_meets_the_papers():
    s = paper_scenario(discrete=False)
    net = s.network(dae.cyclic_graph(4), s.paper_law())
    exact = s.run(net, rtol=1e-12, atol=1e-13).estimates
    assert np.abs(s.run(net).estimates - exact).max() < 2e-5 * np.abs(exact).max()
    assert (
        np.abs(s.run(net, rtol=1e-9, atol=1e-11).estimates - exact).max()
        < 2e-8 * np.abs(exact).max()
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "RK45", "LSODA"])
def test_a_late_pulse_is_not_stepped_over(method):
    time, u = np.linspace(0, 100, 10_001), np.zeros(10_001)
    u[9000] = 100.0  # a triangle of unit area
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel(0.0, 1), dae.LyapunovLaw(), -1)
    source = dae.create_source_iosystem(0.0, 1)
    response = dae.network_response(net, time, u, source=source, method=method)
    assert response.estimates[0, 0, -1] == pytest.approx(1, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["DOP853", "LSODA"])
def test_scipys_solvers_agree_with_the_compiled_one(method):
    case = asymmetric_case(0, length=15).with_paper_law()
    assert_allclose(
        case.run(method=method, **TIGHT).estimates, case.run(**TIGHT).estimates, atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("time", [np.arange(0, 300, 0.1), 1.7e9 + np.linspace(0, 0.3, 4)])
def test_rounding_does_not_spoil_a_discrete_grid(time):
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel.unknown(1, 0, dt=0.1))
    assert_array_equal(dae.network_response(net, time, measurements=0 * time).time, time)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("paper", [False, True])
def test_recording_less_changes_nothing(dt, paper):
    case = asymmetric_case(dt).with_paper_law() if paper else asymmetric_case(dt)
    full, part = case.run(), case.run(record_times=case.time[3::7], record_nodes=[4, 1])
    assert part.nodes == (4, 1)
    for name in ("estimates", "local_error", "parameters", "offsets"):
        assert_allclose(getattr(part, name), getattr(full, name)[[3, 0], ..., 3::7], atol=1e-14)
    assert_array_equal(part.identified_model(4).A, full.parameters[3, :, :2, 38])


@pytest.mark.slow
def test_a_large_run_records_parameters_only_when_they_are_read():
    case, loss = asymmetric_case(1, length=10_000), {"packet_loss": 0.1}
    lazy = case.run(**loss, seed=np.random.default_rng(3))
    assert len(pickle.dumps(lazy)) < 0.6 * len(pickle.dumps(case.run(record_parameters=True)))
    eager = case.run(**loss, seed=np.random.default_rng(3), record_parameters=True)
    assert_array_equal(lazy.parameters, eager.parameters)
    with pytest.raises(ValueError, match="record_parameters=True"):
        case.run(record_parameters=False).identified_model(1)


@pytest.mark.slow
def test_results_do_not_depend_on_threads_or_specialised_kernels(monkeypatch):
    case, faults = asymmetric_case(1, graph=dae.cyclic_graph(150)), {"packet_loss": 0.2, "seed": 1}
    alone = case.run(**faults).estimates
    monkeypatch.setattr(discrete, "PER_THREAD", 1)
    for threads in (2, 7):
        monkeypatch.setattr(discrete, "thread_count", lambda threads=threads: threads)
        assert_array_equal(case.run(**faults).estimates, alone)
    batch = make_batch(case.net)
    batch.compile()
    monkeypatch.setattr("ctrl_dae.engine.batch.SPECIALISE_AFTER", 0)
    assert_array_equal(case.run(**faults).estimates, alone)
    assert batch.program(steps, batch.frame.size).compiled


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"timepts": np.arange(40) * 0.2}, "timepts does not match the model's dt=0.1"),
        ({"timepts": np.arange(40)[::-1]}, "timepts must increase"),
        ({"timepts": 4.0}, "must list the times"),
        ({"inputs": np.zeros((40, 1))}, "inputs has shape .* transpose it"),
        ({"inputs": np.where(np.arange(40) == 5, np.nan, 0)}, r"inputs\[5\] is nan"),
        ({"disturbance": np.zeros((2, 39))}, "disturbance has shape"),
        ({"initial_source": [1]}, "initial_source has shape"),
        ({"initial_estimates": np.zeros((2, 4))}, "initial_estimates has shape .* transpose it"),
        ({"initial_parameters": np.zeros((2, 2))}, "initial_parameters has shape"),
        ({"source": None}, "exactly one of"),
        ({"measurements": np.zeros((2, 40))}, "exactly one of"),
        ({"source": None, "measurements": np.zeros((2, 40))}, "need source="),
        ({"source": dae.create_source_iosystem(np.eye(2), [0, 1])}, "source has dt=0"),
        ({"source": ct.tf(1, [1, 0.5], 0.1)}, "source has 1 states"),
        ({"source": np.eye(2)}, "source must be a python-control system"),
        ({"record_times": [0.15]}, "record_times holds 0.15"),
        ({"record_nodes": [9]}, "record_nodes: 9 is not a sensing node"),
        ({"method": "Euler"}, "method must be"),
        ({"rtol": 0}, "rtol must be positive"),
    ],
)
def test_bad_arguments(changes, message):
    case = asymmetric_case(0.1)
    with pytest.raises((ValueError, TypeError), match=message):
        dae.network_response(
            case.net, **{"timepts": case.time, "inputs": case.u} | case.keywords | changes
        )


def test_what_cannot_fit_is_refused_with_its_size():
    graph, time = dae.cyclic_graph(200_000), np.arange(10.0**6)
    net = dae.ObserverNetwork(graph, dae.SourceModel.unknown(1))
    with pytest.raises(ValueError, match=r"1,600\.0 GB.*record_times="):
        dae.network_response(net, time, measurements=time)
    with pytest.raises(ValueError, match=r"connect_map .* GB.*network_response"):
        dae.create_network_iosystem(net)
    net = dae.ObserverNetwork(graph, dae.SourceModel(-1), dae.LyapunovLaw())
    with pytest.raises(ValueError, match=r"dense P of 200,000 .* GB.*CooperativeLaw"):
        dae.network_response(net, [0, 1], measurements=[0, 1])


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "method"), [(1, None), (0, None), (0, "RK45")])
def test_a_diverging_network_names_the_node_and_keeps_the_results(dt, method):
    graph = dae.SensorGraph(digraph([(0, "calm", 1), (0, "a", 1), ("a", "b", 1), ("b", "a", 99)]))
    net = dae.ObserverNetwork(graph, dae.SourceModel(2.0, a_bound=0, dt=dt), None, dt - 1)
    with pytest.raises(dae.SimulationError, match=r"t = .* node '[ab]' diverged") as caught:
        dae.network_response(
            net, range(200), measurements=np.ones(200), initial_estimates=3, method=method
        )
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.node in "ab"
    assert 0 < error.time - error.response.time[-1] <= 1
    assert np.isfinite(error.response.estimates).all()


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 1])
def test_a_diverging_source_is_named(dt):
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel(0.5, a_bound=0, dt=dt))
    source = dae.create_source_iosystem(9.0, dt=dt)
    with pytest.raises(dae.SimulationError, match=r"the source \(node 0\) diverged"):
        dae.network_response(net, range(400), source=source, initial_source=1)


def test_a_source_that_returns_nan_is_no_success():
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel(-1.0))
    source = ct.nlsys(lambda t, x, u, params: [np.nan if t > 0.5 else 1], states=1, inputs=0)
    with pytest.raises(dae.SimulationError) as caught:
        dae.network_response(net, np.linspace(0, 1, 11), source=source)
    assert np.isfinite(caught.value.response.estimates).all()


@pytest.mark.slow
def test_a_long_path_that_amplifies_errors_is_refused_only_by_the_papers_law():
    s = paper_scenario(discrete=False)
    s = replace(s, A0=s.model.A + 0.55 * np.eye(2))
    with pytest.raises(ValueError, match=r"amplifies errors.*observer_matrix"):
        s.run(s.network(dae.path_graph(300), s.paper_law()))
    assert np.isfinite(s.run(s.network(dae.path_graph(300))).estimates).all()


@pytest.mark.slow
def test_a_stiff_run_stops_and_the_remedy_works():
    law, time = dae.LyapunovLaw(), np.linspace(0, 100, 11)
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel(-1.0), law, observer_matrix=-1e9)
    with pytest.raises(dae.SimulationError, match=r"stiff.*method='LSODA'"):
        dae.network_response(net, time, measurements=np.sin(time))
    response = dae.network_response(net, time, measurements=np.sin(time), method="LSODA")
    assert np.abs(response.tracking_error).max() < 1e-6


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("dt", [0, 1])
def test_a_long_run_shows_progress_on_a_terminal_and_stops_on_ctrl_c(dt):
    import pty
    import termios

    code = f"""
import signal, numpy as np, ctrl_dae as dae
signal.signal(signal.SIGINT, signal.default_int_handler)
net = dae.ObserverNetwork(dae.star_graph(99), dae.SourceModel.unknown(9, 0, {dt}))
k = np.arange(1e6)
dae.network_response(net, k, measurements=np.tile(np.sin(k), (9, 1)), record_times=[0])
"""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with subprocess.Popen([sys.executable, "-c", code], stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        while b"/1000000" not in shown:
            shown += os.read(screen, 1000)
        clock.sleep(0.2)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(timeout=60) == -signal.SIGINT
        finally:
            process.kill()
    os.close(screen)


def test_a_request_has_the_arguments_of_network_response():
    """`mpi_response` passes its keywords straight to `Request`, so the two must agree."""
    request, function = (inspect.signature(f).parameters for f in (Request, dae.network_response))
    assert list(request)[-2:] == ["controllers", "references"]  # of `loop_response`
    assert [(p.name, p.kind, p.default) for p in request.values()][:-2] == [
        (p.name, p.kind, p.default) for p in function.values()
    ]


def test_a_discrete_run_holds_private_fields_once_however_long_the_delays():
    net = dae.ObserverNetwork(dae.path_graph(40), dae.SourceModel.unknown(2), dae.ForecastLaw())
    experiment = make_experiment(
        Request(net, range(9), measurements=np.ones((2, 9)), link_delays=3)
    )
    batch = experiment.batch()
    tracemalloc.start()
    discrete.make_tape(batch, experiment.start, experiment.u, experiment.y, experiment.depth)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    sent = batch.equations.sent.length
    private = batch.equations.row.length - sent
    assert peak == pytest.approx(8 * 40 * (5 * sent + private), rel=0.02)


@pytest.mark.parametrize("law", [dae.CooperativeLaw(), dae.KalmanLaw(), dae.ForecastLaw()])
def test_the_tape_gives_what_separate_nodes_with_whole_rows_do(law):
    model = dae.SourceModel.unknown(1)
    if law.infers_states:
        model = dae.SourceModel(0.9, dt=1, uncertainty={"pole": [[0.05]]}, process_noise=0.1)
    net = dae.ObserverNetwork(dae.path_graph(3), model, law, sensors=dae.Sensor(1, noise=0.1))
    y = np.cos(0.4 * np.arange(16))
    response = dae.network_response(net, range(16), measurements=y)
    first, second, third = (dae.SensorNode(net, label) for label in (1, 2, 3))
    for k in range(16):
        estimates = [first.estimate, second.estimate, third.estimate]
        assert_allclose(response.estimates[..., k], estimates, atol=1e-12)
        third.step({2: second.message})
        second.step({1: first.message})
        first.step({}, y=y[k : k + 1])
    assert np.ptp(response.estimates[2]) > 1
