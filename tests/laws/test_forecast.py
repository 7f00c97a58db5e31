"""ForecastLaw: its arithmetic against NumPy, its promises, and that it runs alike everywhere."""

import control as ct
import networkx as nx
import numpy as np
import pytest
from forecast import load, replay
from forecast_signals import awkward_signals
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from places import STORED
from scipy.signal import lfilter

import ctrl_dae as dae
from ctrl_dae.engine.kernels import Program, length, view
from ctrl_dae.laws.forecast.fit import NestedFit, NestedModels, add_sample, solve
from ctrl_dae.laws.forecast.step import ForecastSize

#: A resonance behind a delay, and a lag: two channels, and three hidden states.
PLANT = [([0, 0, 0, 0.1, 0.05], [1, -1.6, 0.72]), ([0, 0.2], [1, -0.9])]
SPLIT = {0: dae.Sensor([1, 0]), 3: dae.Sensor([0, 1])}


def plant(T=1000, noise=0.01):
    """Return the true channels, their readings and the input."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=T), 5)[None, :T]
    x = np.array([lfilter(*channel, u[0]) for channel in PLANT])
    return x, x + noise * rng.normal(size=x.shape), u


def ring(sensors=SPLIT):
    graph = dae.SensorGraph.from_sensors(nx.cycle_graph(6), sensors)
    return dae.ObserverNetwork(graph, dae.SourceModel.unknown(2, 1), sensors=sensors)


def on_ring(y, u, **keywords):
    readings = {0: y[:1], 3: y[1:]}
    return dae.network_response(ring(), range(y.shape[1]), u, measurements=readings, **keywords)


def ratio(response, x, span, node=-1):
    """Return each channel's RMS error in the `span` of samples, over that of relaying."""
    own, relayed = (
        np.linalg.norm((estimate[node] - x)[:, slice(*span)], axis=1)
        for estimate in (response.estimates, response.relayed)
    )
    return own / relayed


@pytest.fixture(scope="module", autouse=True)
def compiled():
    _, y, u = plant(5000)
    replay(y, u)


@pytest.mark.slow
def test_every_model_is_the_ridge_regression_of_the_faded_samples():
    rng, ends, penalty = np.random.default_rng(0), np.array([1, 3, 5]), np.arange(1.0, 6)
    v = rng.normal(size=(60, 6)) @ rng.normal(size=(6, 6)) * 10.0 ** np.arange(6) + 1e4
    models, size = NestedModels(ends, penalty, 0.98), ForecastSize(1, 1, 1, v=6, models=3)
    fit = view(NestedFit, np.zeros(length(NestedFit, size)), size)
    for sample in v:
        add_sample(models, fit, sample - fit.mean, 1.0)
    solve(models, fit)
    weights = 0.98 ** np.arange(60)[::-1]
    S = np.cov(v.T, aweights=weights, bias=True)
    normal = S[:5, :5] + np.diag(penalty * S.diagonal()[:5] / weights.sum())
    for theta, end in zip(fit.theta, ends, strict=True):
        assert_allclose(theta[:end], np.linalg.solve(normal[:end, :end], S[:end, 5]), rtol=1e-7)
        assert not theta[end:].any()


@pytest.mark.slow
def test_hidden_states_and_a_delay_are_learnt_exactly():
    x, _, u = plant(600)
    response = replay(x + 20, u)
    assert np.abs(response.tracking_error[..., 400:]).max() < 1e-7
    model, z = response.identified_model(4), np.exp(1j * np.array([0, 0.2, 0.5, 1]))
    assert isinstance(model, ct.StateSpace)
    assert (model.ninputs, model.noutputs, model.dt) == (1, 2, 1)
    true = [np.polyval(b[::-1], 1 / z) / np.polyval(a[::-1], 1 / z) for b, a in PLANT]
    assert_allclose(model(z)[:, 0], true, atol=1e-6)


@pytest.mark.slow
def test_the_predictor_of_one_channel_without_inputs_has_its_poles():
    response = replay(np.sin(0.3 * np.arange(300))[None], np.zeros((0, 300)))
    model = response.identified_model(1)
    assert (model.ninputs, model.noutputs) == (0, 1)
    assert np.abs(model.poles() - np.exp(0.3j)).min() < 1e-6
    assert_array_equal(response.identified_model(1, time=0).A, [[1]])


@pytest.mark.slow
def test_it_nears_the_best_possible_forecast_and_knows_its_error():
    noise = np.random.default_rng(1).normal(size=4000)
    y, impulse = (lfilter([1], [1, -1.6, 0.85], e) for e in (noise, np.eye(1, 4)[0]))
    response, best = replay(y[None], np.zeros((0, 4000))), np.sqrt(np.cumsum(impulse**2))
    error, std = response.tracking_error[:, 0, 1000:], response.std[:, 0, 1000:]
    assert_allclose(error.std(axis=1), best, rtol=0.08)
    assert_allclose(np.mean(np.abs(error) < 1.96 * std, axis=1), 0.95, atol=0.02)
    assert np.isinf(response.std[..., 0]).all()


@pytest.mark.slow
def test_units_and_offsets_do_not_matter():
    _, y, u = plant(400)
    y[1, :60] = np.nan  # so the other channel is first learnt without it
    gain, offset = np.array([[1e-9], [1e6]]), np.array([[1e-6], [1e10]])
    plain, scaled = on_ring(y, u), on_ring(gain * y + offset, 1e5 * u - 1e7)
    assert_allclose(
        (scaled.estimates - offset)[..., 70:] / gain, plain.estimates[..., 70:], atol=1e-6
    )
    assert_allclose(scaled.std[..., 70:] / gain, plain.std[..., 70:], rtol=1e-4)


@pytest.mark.slow
def test_loops_cost_nothing_and_a_cut_link_is_routed_around():
    x, y, u = plant(600)
    graph, k = dae.SensorGraph.from_sensors(nx.cycle_graph(8), [0]), range(600)
    net = dae.ObserverNetwork(graph, dae.SourceModel.unknown(2, 1), dae.ForecastLaw())
    path, looped = replay(y, u, 8), dae.network_response(net, k, u, measurements=y)
    assert_array_equal(looped.estimates[..., 5:], path.estimates[graph.hops - 1][..., 5:])
    for fault in ({"link_outages": [(0, 1, 200, 600)]}, {"node_outages": [(1, 200, 600)]}):
        cut = dae.network_response(net, k, u, measurements=y, **fault)
        assert_array_equal(cut.relayed[2, :, 220:], y[:, 213:-7])
        assert (ratio(cut, x, (220, 600), node=2) < 0.03).all()


@pytest.mark.slow
def test_a_slow_link_is_as_good_as_a_longer_path():
    _, y, u = plant(400)
    assert_array_equal(replay(y, u, 2, link_delays=4).estimates[-1], replay(y, u, 6).estimates[-1])


@pytest.mark.slow
def test_readings_too_old_to_forecast_are_relayed():
    _, y, u = plant(600)
    response = replay(y, u, 2, link_delays=300)
    assert_array_equal(response.estimates[-1], response.relayed[-1])


@pytest.mark.slow
def test_every_node_estimates_channels_that_others_read_despite_loss_and_delay():
    x, y, u = plant()
    response = on_ring(y, u, packet_loss=0.3, link_delays={(0, 1): 3, (3, 4): 1}, seed=0)
    assert isinstance(response.net.law, dae.ForecastLaw)
    assert max(ratio(response, x, (500, 1000), node).max() for node in range(6)) < 0.1


@pytest.mark.slow
def test_a_channel_is_forecast_from_another_that_leads_it():
    lead = np.random.default_rng(0).normal(size=600)
    y = np.array([lead, np.roll(lead, 5)])
    assert ratio(on_ring(y, np.zeros((1, 600))), y, (300, 600), node=1)[1] < 0.01


@pytest.mark.slow
def test_of_many_channels_those_read_nearby_are_partners():
    order = np.random.default_rng(0).permutation(12)
    sensors = {node: dae.Sensor(np.eye(12)[c]) for node, c in enumerate(order)}
    graph = dae.SensorGraph.from_sensors(nx.path_graph(12), sensors)
    net = dae.ObserverNetwork(graph, dae.SourceModel.unknown(12), sensors=sensors)
    assert_array_equal(net._setting.facts["partners"][order[0]], order[1:8])
    assert len(dae.SensorNode(net, 0).message) == 9 * 12 + 1


@pytest.mark.slow
@pytest.mark.parametrize("death", [0, 1, 300])
def test_a_dead_channel_does_not_stop_the_others(death, recwarn):
    x, y, u = plant()
    y[1, death:] = np.nan
    response = on_ring(y, u)
    assert ratio(response, x, (400, 1000), node=2)[0] < 0.02
    assert (response.std[:, 1, -1] > 0.5).all()
    assert len(recwarn) == (death == 0)


@pytest.mark.slow
@pytest.mark.parametrize("code", [-999, 3e38])
@pytest.mark.parametrize("when", [0, 500])
def test_an_error_code_is_not_learnt(code, when):
    x, y, u = plant()
    y[0, when] = code
    response = replay(y, u)
    assert (ratio(response, x, (520, 560)) < 0.02).all()
    assert (response.std[..., 600] < 0.05).all()


@pytest.mark.slow
def test_a_wild_input_and_a_changed_plant_are_forgotten():
    x, y, u = plant(1200)
    wild, changed = u.copy(), np.where(np.arange(1200) < 500, 1, -0.5)
    wild[0, 500] = 1e100
    assert (ratio(replay(y, wild), x, (900, 1200)) < 0.03).all()
    assert (ratio(replay(y * changed, u), x * changed, (900, 1200)) < 0.05).all()


@pytest.mark.slow
def test_a_rest_does_not_erase_what_a_step_taught():
    k = np.arange(3000)
    u = 1.0 * (k // 500 % 2)[None]
    x = lfilter([0, 0, 0.5], [1, -0.5], u)
    response = replay(x + 1e-3 * np.random.default_rng(0).normal(size=3000), u)
    assert ratio(response, x, (1400, 3000)) < 0.2


@pytest.mark.slow
def test_a_forecast_fades_in_an_outage_and_its_error_bar_grows():
    y = lfilter([1], [1, -1.9, 0.95], np.random.default_rng(0).normal(size=(1, 1000)))
    response = replay(y, y[:0], node_outages=[(0, 700, 900)])
    assert_array_equal(response.estimates[-1, 0, 850:900], y[0, 699])
    assert response.std[-1, 0, 890] > y.std() > response.std[-1, 0, 690]


def deviations(response, span):
    """Return the errors in the `span` of samples, in units of their error bars."""
    return np.abs(response.tracking_error / response.std)[..., slice(*span)]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.slow
@pytest.mark.parametrize("gap", [20, 40, 200])
def test_the_error_bar_holds_through_a_gap_and_is_as_narrow_as_before_soon_after(gap):
    _, y, u = plant(noise=0.001)
    response = replay(y, u, node_outages=[(0, 600, 600 + gap)])
    assert deviations(response, (590, 700 + gap)).max() < 5
    assert 0.7 < rms(deviations(response, (620 + gap, 660 + gap))) < 1.3


@pytest.mark.slow
def test_a_node_that_resumes_gives_the_error_bar_of_relaying_while_it_relays():
    x, y, u = plant(700, noise=0.001)
    net = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel.unknown(2, 1), dae.ForecastLaw())
    node = dae.SensorNode(net, 1)
    node.compile()
    for k in range(600):
        node.step({}, u[:, k], y[:, k])
    forecasting = node.std
    node.resume(650)
    assert np.isinf(node.std).all()
    node.step({}, u[:, 650], y[:, 650])
    assert_array_equal(node.estimate, y[:, 650])
    relay_errors = np.diff(y[:, 535:600])
    assert_allclose(node.std, np.sqrt(np.mean(relay_errors**2, axis=1)), rtol=0.03)
    for k in range(651, 665):
        node.step({}, u[:, k], y[:, k])
    assert_allclose(node.std, forecasting, rtol=0.2)
    assert (np.abs(node.estimate - x[:, 665]) < 4 * node.std).all()


@pytest.mark.slow
def test_a_node_that_drops_its_forecast_gives_the_error_bar_of_relaying():
    _, y, u = plant(noise=0.001)
    u[:, 600:] = np.random.default_rng(1).normal(size=400)  # no longer the plant's input
    response = replay(y, u)
    relay_errors = (response.relayed - y)[0]
    dropped = np.argwhere((response.estimates == response.relayed)[0, :, 600:620])
    assert len(dropped) > 8
    for c, k in dropped + np.array([0, 600]):
        assert response.std[0, c, k] >= rms(relay_errors[c, k - 64 : k])


@pytest.mark.slow
def test_the_error_bar_follows_a_ramp_out_of_its_range():
    y = np.arange(600)[None] + 0.01 * np.random.default_rng(0).normal(size=600)
    assert deviations(replay(y, y[:0], node_outages=[(0, 150, 550)]), (100, 600)).max() < 5


@pytest.mark.slow
def test_a_node_of_version_2_regains_the_errors_behind_its_error_bar():
    node = dae.SensorNode.load(STORED / "node_v2_forecast.json")
    before = node.std
    node.step({}, 0.0, node.estimate)
    assert_allclose(node.std, before, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_awkward_signals_do_about_as_well_as_relaying_or_better(seed):
    for name, (y, u) in awkward_signals(seed, 200 * (1 + seed)).items():
        table = replay(y, u, 16).compare()
        assert not table.loc[4, "ratio"] > 1.05, name
        assert not table.loc[16, "ratio"] > 1.2, name


@pytest.mark.slow
def test_a_forecast_ends_soon_after_the_signal_stops():
    k = np.arange(300)
    y = np.sin(np.minimum(k, 217) / 6)[None] + 0.01 * np.random.default_rng(0).normal(size=300)
    assert ratio(replay(y, y[:0]), y, (230, 300)) < 1.1


@pytest.mark.slow
def test_a_first_large_move_of_an_input_is_not_extrapolated():
    x, y, u = plant(400)
    idle = 1e-6 * np.random.default_rng(1).normal(size=400) + (np.arange(400) >= 300)
    assert (ratio(replay(y, np.vstack([u, idle])), x, (300, 310)) <= 1).all()


@pytest.mark.slow
def test_a_model_of_noise_does_not_hold_back_a_step():
    y = np.random.default_rng(0).normal(size=(1, 300)) + 8 * (np.arange(300) >= 200)
    response = replay(y, y[:0])
    assert ratio(response, y, (100, 200)) < 0.8
    assert (response.estimates[-1, 0, 206:] > 4).all()


SHAPES = {
    "rest": lambda k, rng: 0 * k,
    "step": lambda k, rng: 0 * k + 1,
    "spike": lambda k, rng: 1.0 * (k == 0),
    "ramp": lambda k, rng: k / 30,
    "growth": lambda k, rng: 1.1**k - 1,
    "sine": lambda k, rng: np.sin(k * rng.uniform(0.05, 3)),
    "noise": lambda k, rng: rng.normal(size=len(k)),
    "walk": lambda k, rng: rng.normal(size=len(k)).cumsum(),
    "gap": lambda k, rng: np.where(k < len(k) - 1, np.nan, 0),
}
pieces = st.lists(
    st.tuples(
        st.sampled_from(list(SHAPES)), st.integers(1, 120), st.integers(-160, 140) | st.just(0)
    ),
    min_size=2,
    max_size=8,
)


def spliced(parts, rng, T=500):
    signal = [0.0]
    for shape, samples, power in parts:
        piece = SHAPES[shape](np.arange(samples), rng)
        signal.extend(signal[-1] + rng.choice([-1, 1]) * 10.0**power * piece)
    return np.resize(signal, T)


@pytest.mark.slow
@settings(max_examples=100)
@given(pieces, pieces, pieces, st.sampled_from([1, 4, 16, 40]), st.sampled_from([0, 0.3]))
def test_no_signal_takes_an_estimate_far_from_the_range_read_so_far(first, second, u, hops, loss):
    rng = np.random.default_rng(0)
    y, u = np.array([spliced(first, rng), spliced(second, rng)]), np.nan_to_num(spliced(u, rng))
    response = replay(y, u[None], 2, link_delays=hops - 1, packet_loss=loss, seed=0)
    low, high = (ufunc.accumulate(y, axis=1)[:, :-1] for ufunc in (np.fmin, np.fmax))
    margin, x = 0.45 * (high - low) + 1e-14 * np.maximum(-low, high), response.estimates[..., 1:]
    assert ((low - margin <= x) & (x <= high + margin)).all()
    assert (response.std > 0).all()
    assert np.isfinite(response._archive._final).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("heater, 1 s", 0.52),
        ("heater, 3 s", 0.35),
        ("pendulum", 0.35),
        ("hair dryer", 0.11),
        ("CD arm", 0.34),
    ],
)
def test_measured_logs(data, name, target):
    y, u = load(data, name)
    response = replay(y, u, 16)
    table = response.compare()
    assert table.loc[4, "ratio"] <= target
    assert table["ratio"].max() < 1
    assert np.mean((np.abs(response.tracking_error) <= 1.96 * response.std)[3]) >= 0.9
    assert replay(y, u, packet_loss=0.3, seed=0).compare()["ratio"].max() < 1


@pytest.fixture
def uncompiled(monkeypatch):
    def run(program, *arguments, **options):
        with np.errstate(all="ignore"):
            return program._function(*arguments)

    return lambda: monkeypatch.setattr(Program, "__call__", run)


@pytest.mark.slow
def test_compiled_simulator_plain_nodes_and_blocks_agree_to_the_bit(uncompiled):
    _, y, u = plant(90)
    y[0, [40, 41, 60]], y[1, 70] = np.nan, 99.0
    response, net = on_ring(y, u), ring()
    assert (response.estimates != response.relayed).mean() > 0.3
    uncompiled()
    nodes = [dae.SensorNode(net, i) for i in range(6)]
    for k in range(90):
        assert_array_equal([node.estimate for node in nodes], response.estimates[..., k])
        assert_array_equal([node.std for node in nodes], response.std[..., k])
        messages = {node.label: node.message for node in nodes}
        for node in nodes:
            node.step(messages, u[:, k], y[node.label // 3, k])
    blocks = dae.create_network_iosystem(net)
    outputs = ct.input_output_response(blocks, np.arange(40), np.vstack([u, y])[:, :40]).outputs
    assert_array_equal(outputs, response.estimates[..., :40].reshape(12, 40))


@pytest.mark.slow
def test_late_repeated_and_reordered_messages_are_harmless(uncompiled):
    uncompiled()
    _, y, u = plant(120)
    net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel.unknown(2, 1), dae.ForecastLaw())
    near, jumbled, orderly = (dae.SensorNode(net, label) for label in (1, 2, 2))
    sent, newest = [], -1
    for k, delay in enumerate(np.random.default_rng(0).integers(0, 6, 120)):
        sent.append(near.message)
        then = max(k - delay, 0)
        jumbled.step({1: sent[then]}, u[:, k])
        orderly.step({1: sent[then]} if then > newest else {}, u[:, k])
        near.step({}, u[:, k], y[:, k])
        newest = max(newest, then)
        assert_array_equal(jumbled.message, orderly.message)
    assert jumbled.lost == 0 < orderly.lost
    for place, stamp in ((3, 1e9), (3, 117.5), (4, 117.0)):  # future, fractional, misplaced
        forged = near.message
        forged[place] = stamp
        jumbled.step({1: forged}, u[:, 0])
    assert jumbled.malformed == 3


@pytest.mark.slow
def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"must pick one channel.*\[1\.0, 1\.0\].*KalmanLaw"):
        ring({0: dae.Sensor([1, 1])})
    with pytest.raises(ValueError, match="memory=3 is too short"):
        dae.ForecastLaw(memory=3)
    for model, message in (((1, 0, 0), "for discrete time"), ((201,), "at most 200")):
        with pytest.raises(ValueError, match=message):
            dae.ObserverNetwork(
                dae.path_graph(1), dae.SourceModel.unknown(*model), dae.ForecastLaw()
            )


@pytest.mark.slow
def test_a_short_memory_follows_a_drifting_plant_more_closely():
    k, u = np.arange(1500), np.random.default_rng(0).normal(size=(1, 1500))
    y, errors = np.roll(u, 1) * np.sin(k / 100), []
    for memory in (20, None):
        law = dae.ForecastLaw(memory)
        net = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel.unknown(1, 1), law)
        errors.append(dae.network_response(net, k, u, measurements=y).tracking_error.std())
    assert errors[0] < 0.8 * errors[1]
