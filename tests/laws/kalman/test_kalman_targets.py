"""What the Kalman law aims for at its start and with a bad sensor, on random models and sensors."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import ctrl_dae as dae
from ctrl_dae.verification import strategies

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:nodes .* rejected")]

#: Shrinking a failure takes minutes of simulation; remove this to get a small one.
UNSHRUNK = settings(phases=[Phase.generate])
MODELS = strategies.noisy_models(max_inputs=0)
SEEDS = st.integers(0, 1000)
FAULTS = ["burst", "stuck", "drift", "offset", "noisy"]


def network(model, sensors, **options):
    """A ring of four nodes, of which the first have these sensors."""
    graph = dae.SensorGraph.from_sensors(nx.cycle_graph(4), dict(enumerate(sensors)))
    return dae.ObserverNetwork(graph, model, dae.KalmanLaw(**options))


def spread(model):
    """Each state's stationary deviation, as a sum that keeps the digits of the smallest."""
    P = model.process_noise
    for _ in range(500):
        P = model.A @ P @ model.A.T + model.process_noise
    return np.sqrt(abs(np.diag(P)))


@st.composite
def starts(draw, distances):
    """A run that starts so many stationary deviations away, in every state."""
    model = draw(MODELS)
    assume(spread(model).all())
    net = network(model, draw(st.lists(strategies.sensors(model), min_size=1, max_size=2)))
    seed = draw(SEEDS)
    x0 = spread(model) * np.random.default_rng(seed).normal(size=model.nstates)
    x0 *= draw(st.sampled_from(distances))
    source = dae.create_source_iosystem(model.A, dt=1)
    return dae.network_response(net, range(60), source=source, initial_source=x0, seed=seed)


@UNSHRUNK
@given(starts([0, 1, 30, 1e6]))
def test_estimates_stay_within_three_times_the_states(response):
    unit = spread(response.net.model)[:, None]
    assert abs(response.estimates / unit).max() <= 3 * abs(response.source_state / unit).max()


@UNSHRUNK
@given(starts([1e6]))
def test_a_start_a_million_deviations_away_is_found_in_what_is_read(response):
    C = np.vstack([sensor.C for sensor in response.net.sensors.values()])
    std = np.sqrt(np.einsum("ra,mabt,rb->mrt", C, response.covariances, C))
    assert (abs(C @ response.tracking_error) < 6 * std)[..., 16:].all()


@st.composite
def faulty_runs(draw, kind, copies):
    """A network with copies of one sensor, the keywords of a run, and the fault in its readings."""
    model = draw(MODELS)
    assume(spread(model).all())
    net = network(model, [draw(strategies.sensors(model))] * draw(st.sampled_from(copies)))
    result = dae.monte_carlo(
        net, range(1200), runs=1, initial_bound=0, sensor_fault=kind, seed=draw(SEEDS)
    )
    return net, result.case(), result.fault()


def since_the_fault(net, case, fault):
    """Each node's RMS and peak error, in stationary deviations, and the intervals' coverage."""
    response = dae.network_response(net, range(1200), **case)
    error = response.tracking_error[..., fault.start :]
    distance = np.linalg.norm(error / spread(net.model)[:, None], axis=1)
    coverage = np.mean(abs(error) < 1.96 * response.std[..., fault.start :])
    return np.sqrt(np.mean(distance**2, axis=1)), distance.max(axis=1), coverage


@pytest.mark.parametrize("kind", FAULTS)
@UNSHRUNK
@given(data=st.data())
def test_a_contradicted_sensor_costs_little_more_than_its_silence(kind, data):
    net, case, fault = data.draw(faulty_runs(kind, copies=[3]))
    readings = {node: y.copy() for node, y in case["measurements"].items()}
    readings[fault.node][fault.channel, fault.start : fault.stop] = np.nan
    rms, _, coverage = since_the_fault(net, case, fault)
    silent, _, silent_coverage = since_the_fault(net, case | {"measurements": readings}, fault)
    assert (rms <= 1.5 * silent).all()
    assert coverage >= 0.88 or silent_coverage < 0.92  # a slow model has few independent errors


@pytest.mark.parametrize("kind", FAULTS)
@UNSHRUNK
@given(data=st.data())
def test_the_gate_never_doubles_the_errors_of_a_plain_filter(kind, data):
    net, case, fault = data.draw(faulty_runs(kind, copies=[1, 2, 3]))
    plain = network(net.model, net.sensors.values(), gate=None)
    rms, peak, _ = since_the_fault(net, case, fault)
    plain_rms, plain_peak, _ = since_the_fault(plain, case, fault)
    assert (rms <= 2 * plain_rms).all()
    assert (peak <= 2 * plain_peak).all()
