"""The stack that a batch claims covers what its kernels take, and they get it on any thread."""

import subprocess
import sys
import threading

import networkx as nx
import numpy as np
import pytest

import ctrl_dae as dae
from ctrl_dae.engine.batch import CALL_STACK
from ctrl_dae.engine.kernels import Program, language, like, scratch, threads
from ctrl_dae.network import make_batch, start_values


class ScratchMeter:
    """Stands in for NumPy in the kernels' language, and follows the scratch as a stack would."""

    def __init__(self):
        self.held = {}  # bytes, by the frame of the kernel that took them
        self.peak = 0

    def __getattr__(self, name):
        return getattr(np, name)

    def empty(self, shape):
        array = np.empty(shape)
        kernel = frame = sys._getframe(2)
        active = {}
        while frame is not None:
            active[frame] = self.held.get(frame, 0)
            frame = frame.f_back
        active[kernel] += array.nbytes + 8 * language.LANES  # with room to align it
        self.held = active
        self.peak = max(self.peak, sum(active.values()))
        return array


@pytest.fixture
def meter(monkeypatch):
    meter = ScratchMeter()
    monkeypatch.setattr(language, "np", meter)
    return meter


def test_the_meter_adds_up_nested_scratch_and_frees_it_on_return(meter):
    def inner():
        like(scratch(100))

    def outer():
        for _ in range(3):
            scratch(10)  # in a loop, the stack grows at every pass
            inner()

    outer()
    assert meter.peak == 8 * (3 * 10 + 2 * 100) + 5 * 64


def model(n, coefficients=None, dt=1, **options):
    rng = np.random.default_rng(0)
    A = (0.5 if dt else -1) * np.eye(n)
    if coefficients is None:
        options |= {"a_bound": 0.01, "b_bound": 0.01}
    else:
        directions = 0.01 * rng.normal(size=(coefficients, n, n))
        options["uncertainty"] = {f"c{k}": D for k, D in enumerate(directions)}
    return dae.SourceModel(A, np.ones((n, 1)), dt=dt, **options)


def filters(n, coefficients, channels):
    rng = np.random.default_rng(1)
    sensors = {k: dae.Sensor(rng.normal(size=(channels, n)), noise=1) for k in (1, 3)}
    graph = dae.SensorGraph.from_sensors(nx.path_graph([1, 2, 3]), sensors)
    return dae.ObserverNetwork(graph, model(n, coefficients, process_noise=1), sensors=sensors)


def observers(model, law):
    return dae.ObserverNetwork(dae.path_graph(2), model, law)


NETWORKS = {
    "Kalman, a wide sensor": lambda: filters(2, 0, 128),
    "Kalman, many states": lambda: filters(16, 1, 1),
    "Kalman, many coefficients": lambda: filters(2, 8, 2),
    "Kalman, small": lambda: filters(1, 0, 1),
    "forecast": lambda: observers(dae.SourceModel.unknown(3, 1), dae.ForecastLaw()),
    "cooperative, a ball": lambda: observers(model(12), dae.CooperativeLaw()),
    "cooperative, coefficients": lambda: observers(model(3, 8), dae.CooperativeLaw()),
    "cooperative, unbounded": lambda: observers(dae.SourceModel.unknown(6, 1), None),
    "cooperative, continuous": lambda: observers(model(12, dt=0), dae.CooperativeLaw()),
    "gradient": lambda: observers(model(12), dae.NormalizedGradientLaw()),
    "Lyapunov": lambda: observers(model(12, dt=0), dae.LyapunovLaw()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_the_claim_covers_the_scratch_that_a_law_takes(name, meter, monkeypatch):
    """If this fails, add what the law takes beyond the default to its `Equations.scratch`."""
    monkeypatch.setattr(Program, "__call__", lambda self, *arguments, **_: self._python(*arguments))
    net = NETWORKS[name]()
    batch = make_batch(net)
    rng = np.random.default_rng(2)
    state = batch.initial_state(start_values(net, None, None))
    for k in range(12):
        size = 1000 if k > 8 else 1  # wild readings at the end take the rarer branches
        new = batch.evaluate(state, rng.normal(size=1), size * rng.normal(size=batch.readings))
        state = new if net.model.dt else state + 1e-3 * new
    assert 0 < meter.peak <= batch.stack - CALL_STACK


def on_a_thread(stack, function):
    results = []
    usual = threading.stack_size(stack)
    try:
        thread = threading.Thread(target=lambda: results.append(function()))
        thread.start()
    finally:
        threading.stack_size(usual)
    thread.join()
    return results[0]


def test_a_kernel_stays_on_its_thread_only_if_that_has_stack_to_spare():
    def stays():
        here = threading.get_ident()
        return threads.call_with_stack(100_000, threading.get_ident) == here

    assert stays()
    assert not on_a_thread(256 * 1024, stays)
    assert on_a_thread(2**23, stays) == (sys.platform == "linux")


@pytest.mark.slow
def test_a_compiled_node_with_the_widest_sensor_steps_on_a_small_stack():
    code = """
import threading, numpy as np, ctrl_dae as dae
sensor = dae.Sensor(np.linspace([1, 0], [0, 1], 128), noise=0.01)
plant = dae.SourceModel(np.eye(2), dt=1, uncertainty={}, process_noise=1)
node = dae.SensorNode(dae.ObserverNetwork(dae.star_graph(1), plant, sensors=sensor), 1)
node.compile()
threading.stack_size(128 * 1024)  # the default of musl
thread = threading.Thread(target=lambda: [node.step({}, y=sensor.C @ [1, 2]) for _ in range(20)])
thread.start()
thread.join()
print(node.estimate.round(2))
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "[1. 2.]\n"), result.stderr
