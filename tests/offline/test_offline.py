"""`fit_noise` and `smooth`, against statsmodels, closed forms and simulated truth."""

import pickle
import tracemalloc

import control as ct
import fitting
import networkx as nx
import numpy as np
import pytest
import ranging
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, stats
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import ctrl_dae as dae
from ctrl_dae.offline import central, search

slow = pytest.mark.slow
EVERYTHING = ["process_noise", "unknown_inputs", "noise", "wander"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def network(model, sensors, **law):
    sensors = dict(enumerate(sensors, 1))
    graph = dae.SensorGraph.from_sensors(nx.path_graph(range(1, len(sensors) + 2)), sensors)
    return dae.ObserverNetwork(graph, model, dae.KalmanLaw(**law), sensors=sensors)


def level(Q=1.0, R=1.0, **law):
    """A random walk, read in noise."""
    model = dae.SourceModel(1, dt=1, uncertainty={}, process_noise=Q)
    return network(model, [dae.Sensor(1, R)], **law)


def walk(samples, Q=0.1, R=1.0, seed=0):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.normal(0, Q**0.5, samples))
    return np.arange(samples), x, x + rng.normal(0, R**0.5, samples)


def fitted_values(fit):
    return fit.to_pandas()["after"].to_numpy()


class RandomCase:
    """A linear model with correlated noises, feedthrough and gaps, and a run of it."""

    def __init__(self, seed, samples=40, rank=3, exact=False):
        rng = np.random.default_rng(seed)
        A, B, C, D = (rng.normal(size=shape) for shape in [(3, 3), (3, 1), (3, 3), (3, 1)])
        A *= rng.uniform(0.6, 1.02) / abs(np.linalg.eigvals(A)).max()
        G = rng.normal(size=(3, rank))
        V = linalg.block_diag(rng.normal(size=(2, 2)), 0.0 if exact else 0.5)
        self.matrices = A, B, C, D
        self.Q = G @ G.T
        self.R = V @ V.T
        self.start = rng.normal(size=3)
        self.std = rng.uniform(0.5, 3, 3)
        self.t = np.arange(samples)
        self.u = rng.normal(size=(1, samples))
        x = self.start + self.std * rng.normal(size=3)
        self.y = np.empty((3, samples))
        for k, u in enumerate(self.u.T):
            self.y[:, k] = C @ x + D @ u + V @ rng.normal(size=3)
            x = A @ x + B @ u + G @ rng.normal(size=rank)
        self.y[rng.random(self.y.shape) < 0.2] = np.nan
        self.y[:, 10:14] = np.nan
        self.log = {"inputs": self.u, "measurements": {1: self.y[:2], 2: self.y[2:]}}

    def net(self, units=(1, 1, 1)):
        A, B, C, D = self.matrices
        S = np.diag(units)
        plant = ct.ss(S @ A / units, S @ B, C / units, D, dt=1)
        start = {"initial_state": S @ self.start, "initial_std": S @ self.std}
        model = dae.SourceModel(plant, uncertainty={}, process_noise=S @ self.Q @ S, **start)
        sensors = [dae.Sensor(["y[0]", "y[1]"], self.R[:2, :2]), dae.Sensor("y[2]", self.R[2, 2])]
        return network(model, sensors)

    def reference(self, Q, R):
        A, B, C, D = self.matrices
        smoother = KalmanSmoother(3, 3, tolerance=0)
        smoother.bind(self.y.T.copy())
        given = {"design": C, "obs_intercept": D @ self.u, "obs_cov": R, "transition": A}
        given |= {"state_intercept": B @ self.u, "selection": np.eye(3), "state_cov": Q}
        for name, value in given.items():
            smoother[name] = value
        smoother.initialize_known(self.start, np.diag(self.std**2))
        return smoother


@pytest.mark.parametrize(
    ("seed", "rank", "exact"), [(0, 3, False), (1, 1, False), (2, 2, True), (3, 0, False)]
)
def test_the_likelihood_and_the_smoother_equal_statsmodels_in_any_units(seed, rank, exact):
    case = RandomCase(seed, rank=rank, exact=exact)
    units = np.array([1e-6, 1, 1e5])
    net = case.net(units)
    theirs = case.reference(case.Q, case.R).smooth()
    fit = dae.fit_noise(net, case.t, **case.log, fixed=EVERYTHING)
    assert fit.loglikelihood == pytest.approx(theirs.llf, rel=1e-10)

    best = dae.smooth(net, case.t, **case.log)
    _, _, C, D = case.matrices
    P = theirs.smoothed_state_cov
    assert_allclose(best.estimates / units[:, None], theirs.smoothed_state, atol=1e-7)
    assert_allclose((best.std / units[:, None]) ** 2, np.einsum("iik->ik", P), atol=1e-7)
    assert_allclose(best.outputs, C @ theirs.smoothed_state + D @ case.u, atol=1e-7)
    assert_allclose(best.output_std**2, np.einsum("ai,ijk,aj->ak", C, P, C), atol=1e-7)


def test_a_mode_that_decays_without_noise_is_smoothed_back_to_its_start():
    case = RandomCase(4, samples=60, rank=0)
    turn = linalg.qr(case.matrices[0])[0]
    case.matrices = (turn @ np.diag([1, 0.3, 0]) @ turn.T, *case.matrices[1:])
    net = case.net()
    net = network(net.model, net.sensors.values(), gate=None)
    theirs = case.reference(case.Q, case.R).smooth()
    assert_allclose(dae.smooth(net, case.t, **case.log).estimates, theirs.smoothed_state, atol=1e-6)


def test_the_result_does_not_depend_on_how_the_log_is_cut(monkeypatch):
    t, _, y = walk(50)
    y[27:] += 100
    whole = dae.smooth(level(0.1), t, measurements=y)
    monkeypatch.setattr(central, "STRETCH", 4 * 9)
    cut = dae.smooth(level(0.1), t, measurements=y)
    assert cut.jumps.tolist() == [27]
    assert_array_equal(cut.estimates, whole.estimates)
    assert_array_equal(cut.std, whole.std)


@slow
@pytest.mark.parametrize("off_Q", [1e-4, 1, 1e4])
@pytest.mark.parametrize("off_R", [1e-4, 1, 1e4])
def test_the_niles_published_fit(off_Q, off_R):
    flow = nile.load_pandas().data["volume"]
    fit = dae.fit_noise(level(1469 * off_Q, 15099 * off_R), range(100), measurements=flow)
    assert fit.converged
    assert_allclose(fitted_values(fit), [1469.1, 15099], rtol=5e-4)  # Durbin and Koopman
    assert fit.loglikelihood == pytest.approx(-632.5456, abs=1e-3)
    assert fit.net.model.process_noise.item() == pytest.approx(fitted_values(fit)[0])
    assert fit.net.sensors[1].noise.item() == pytest.approx(fitted_values(fit)[1])


@slow
def test_the_fit_keeps_correlations_and_is_the_maximum_of_statsmodels_likelihood():
    case = RandomCase(5, samples=600)
    true_Q, true_R = case.Q, case.R
    off = np.array([100, 0.01, 1])
    case.Q = true_Q * np.outer(off, off)
    case.R = true_R / np.outer(off, off)
    fit = dae.fit_noise(case.net(), case.t, **case.log)

    def noises(logs):
        q, r = np.exp(logs).reshape(2, 3)
        return true_Q * np.outer(q, q), true_R * np.outer(r, r)

    theirs = optimize.minimize(lambda logs: -case.reference(*noises(logs)).loglike(), np.zeros(6))
    Q, R = noises(theirs.x)
    assert fit.loglikelihood == pytest.approx(-theirs.fun, abs=1e-3)
    assert_allclose(fit.net.model.process_noise, Q, rtol=0.01)
    assert_allclose(linalg.block_diag(*(s.noise for s in fit.net.sensors.values())), R, rtol=0.01)


def cart(force=0.02, slope=1e-3, R=(0.01, 0.04), wander=0.3, form=ct.ss, **sampling):
    """A sampled plant with every kind of noise."""
    names = {"states": ["place", "speed"], "inputs": ["push", "slope"], "outputs": ["gps", "wheel"]}
    plant = ct.ss([[0, 1], [0, -0.5]], [[0, 0], [1, -1]], np.eye(2), 0, **names)
    model = dae.SourceModel(
        form(plant),
        uncertainty={},
        process_noise={"speed": force},
        unknown_inputs={"slope": slope},
        initial_std={"place": 1, "speed": 1, "slope": 0.1},
    )
    sensors = [dae.Sensor("gps", R[0], wander=(wander, 2.0)), dae.Sensor("wheel", R[1])]
    return plant, network(model.sample(0.1, **sampling), sensors)


def cart_log(samples, seed=0, **options):
    plant, net = cart(**options)
    t = 0.1 * np.arange(samples)
    run = dae.network_response(net, t, np.sin(t), source=plant, seed=seed, record_nodes=[1])
    return t, {"inputs": np.sin(t), "measurements": run.measurements}, run.source_state


@slow
@pytest.mark.parametrize("a_sample", [False, True])
def test_every_kind_of_noise_is_found_in_its_declared_unit(a_sample):
    true, guess = ({"process_noise": [0, q]} if a_sample else {} for q in (0.02, 200))
    t, log, _ = cart_log(6000, **true)
    fit = dae.fit_noise(cart(200, 1e-7, (1e-6, 400), 0.003, **guess)[1], t, **log)
    table = fit.to_pandas()
    assert list(table.index) == [
        "process_noise[speed]",
        "unknown_inputs[slope]",
        "noise[1, gps]",
        "noise[2, wheel]",
        "wander[1, gps]",
    ]
    assert_allclose(table["before"], [200, 1e-7, 1e-6, 400, 0.003])
    assert_allclose(table["after"].iloc[[0, 2, 3, 4]], [0.02, 0.01, 0.04, 0.3], rtol=0.2)
    assert table["low"].iloc[1] < 1e-3 < table["high"].iloc[1]

    # The fitted network, and one declared afresh from the table, have the likelihood of the fit.
    force, slope, *R, wander = table["after"]
    sampling = {"process_noise": [0, force]} if a_sample else {}
    for net in (fit.net, cart(force, slope, R, wander, **sampling)[1]):
        again = dae.fit_noise(net, t, **log, fixed=EVERYTHING)
        assert again.loglikelihood == pytest.approx(fit.loglikelihood, abs=1e-6)


@slow
def test_fixed_noises_stay_as_declared():
    t, log, _ = cart_log(500)
    fit = dae.fit_noise(cart(force=1, R=(1, 1))[1], t, **log, fixed=["wander", "noise[2,wheel]"])
    assert fit.net.sensors[2].noise == 1
    assert fit.net.sensors[1].wander.tolist() == [[0.3, 2.0]]
    assert fit.net.sensors[1].noise < 0.02
    assert "noise[2, wheel]                1          1  fixed" in str(fit)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


@slow
def test_the_interval_of_a_plain_variance_is_that_of_chi_square():
    model = dae.SourceModel(0, dt=1, uncertainty={}, process_noise=1, initial_std=1)
    net = network(model, [dae.Sensor(1)])
    for count, tolerance in ((20, 0.08), (2000, 0.003)):
        y = np.random.default_rng(0).normal(size=count + 1)
        row = dae.fit_noise(net, range(count + 1), measurements=y).to_pandas().iloc[0]
        exact = y[1:] @ y[1:] / stats.chi2.ppf([0.975, 0.025], count)
        assert_allclose([row["low"], row["high"]], exact, rtol=tolerance)


@slow
def test_noises_that_the_log_cannot_determine_are_marked():
    # The first state is white, like the sensor's noise. Nothing reads the third.
    model = dae.SourceModel(np.diag([0, 1, 0.5]), dt=1, uncertainty={}, process_noise=[3, 1, 7])
    t, _, y = walk(1000)
    fit = dae.fit_noise(network(model, [dae.Sensor([1, 1, 0], 5)]), t, measurements=y)
    table = fit.to_pandas()
    assert fit.converged
    assert list(table["status"]) == ["undetermined", "fitted", "undetermined", "undetermined"]
    assert table["after"].iloc[0] + table["after"].iloc[3] == pytest.approx(1, rel=0.15)
    assert table["high"].iloc[0] < 1.5
    assert table.iloc[2, :4].tolist() == [7, 7, 0, np.inf]
    assert str(fit).count("undetermined") == 3


def spoil(y, fault):
    rng = np.random.default_rng(1)
    y = y.copy()
    if fault == "spikes":
        y += (rng.random(len(y)) < 0.08) * 60 * (-1) ** np.arange(len(y))
    elif fault == "few spikes":
        y[17::41] += 60 * (-1) ** np.arange(len(y[17::41]))
    elif fault == "codes":
        y[[5, 700, 1500]] = [-9999, 1e30, 65535]
        y[1000:1040] = -9999
    else:
        y[500:] += 300
        y[1400:] -= 40
    return y


@slow
@pytest.mark.parametrize("fault", ["spikes", "codes", "steps"])
@pytest.mark.parametrize(("Q", "R"), [(1e-5, 1e-4), (1e-5, 1e4), (1e3, 1e-4), (1e3, 1e4)])
def test_wild_readings_and_jumps_hardly_move_the_fit(fault, Q, R):
    t, _, y = walk(2000)
    clean = dae.fit_noise(level(), t, measurements=y)
    fit = dae.fit_noise(level(Q, R), t, measurements=spoil(y, fault))
    assert fit.converged
    assert_allclose(fitted_values(fit), fitted_values(clean), rtol=0.1)
    assert (clean.rejected, clean.jumps) == (0, 0)
    if fault == "steps":
        assert (fit.rejected, fit.jumps) == (0, 2)


def test_a_rejected_reading_costs_what_one_on_the_gate_would():
    model = dae.SourceModel(0, dt=1, uncertainty={}, process_noise=3, initial_std=3**0.5)
    net = network(model, [dae.Sensor(1, 1)])
    fit = dae.fit_noise(net, range(4), measurements=[1, -2, 1e6, 3], fixed=EVERYTHING)
    assert fit.rejected == 1
    assert fit.loglikelihood == pytest.approx(stats.norm(0, 2).logpdf([1, -2, 10, 3]).sum())


@slow
@pytest.mark.parametrize("fault", ["few spikes", "codes", "steps"])
def test_smoothing_leaves_out_wild_readings_and_keeps_a_jump_sharp(fault):
    t, x, y = walk(2000)
    best = dae.smooth(level(0.1), t, measurements=spoil(y, fault))
    if fault == "steps":
        x = spoil(x, fault)
        assert best.jumps.tolist() == [500, 1400]
    else:
        assert_array_equal(best.rejected[1][0], spoil(y, fault) != y)
    assert abs((best.estimates - x) / best.std).max() < 4.5


@slow
def test_a_fit_that_has_not_converged_says_so(monkeypatch):
    t, _, y = walk(300)
    monkeypatch.setattr(search, "STEPS", 1)
    with pytest.warns(UserWarning, match="has not converged"):
        fit = dae.fit_noise(level(1e3, 1e-4, gate=None), t, measurements=y)
    assert not fit.converged
    assert str(fit).startswith("NOT CONVERGED")


@slow
def test_coefficients_and_biases_are_learnt_while_fitting_and_smoothing():
    rng = np.random.default_rng(0)
    t = np.arange(3000)
    u = np.repeat(rng.normal(size=100), 30)
    pushes = 0.1 * u + rng.normal(0, 0.05, 3000)
    x = ct.forced_response(ct.ss(0.86, 1, 1, 0, dt=1), t, pushes).outputs
    y = {1: x + rng.normal(0, 0.1, 3000), 2: x + 0.4 + rng.normal(0, 0.2, 3000)}
    model = dae.SourceModel(0.9, 0.1, dt=1, uncertainty={"pole": 0.05}, process_noise=10)
    net = network(model, [dae.Sensor(1, 1e-6), dae.Sensor(1, 100, bias=1)])
    fit = dae.fit_noise(net, t, u, measurements=y)
    assert_allclose(fitted_values(fit), [0.05**2, 0.1**2, 0.2**2], rtol=0.12)
    best = dae.smooth(fit.net, t, u, measurements=y)
    assert best.coefficient_names == ("pole", "bias[2, x[0]]")
    assert (abs(best.coefficients[:, 0] - [-0.8, 0.4]) < 3 * best.coefficient_std[:, 0]).all()
    assert (best.coefficient_std[:, 0] < 0.05).all()
    assert 0.93 < np.mean(abs(best.estimates - x) < 1.96 * best.std) < 0.97


def test_angles_are_smoothed_the_short_way_round():
    t, x, y = walk(60, Q=0.04, R=0.01)
    x, y = x + 0.3 * t, y + 0.3 * t
    model = dae.SourceModel(1, 1, dt=1, uncertainty={}, process_noise=0.04, angles=["x[0]"])
    readings = np.angle(np.exp(1j * y))
    best = dae.smooth(network(model, [dae.Sensor(1, 0.01)]), t, 0.3, measurements=readings)
    assert abs(np.angle(np.exp(1j * (best.estimates - x)))).max() < 0.3


def test_a_smoothed_run_is_a_truth_a_table_and_a_plot():
    t, log, _ = cart_log(20)
    net = cart()[1]
    log["measurements"][2][0, 10] = 50
    best = dae.smooth(net, t, **log)
    replay = dae.network_response(net, t, **log, truth=best)
    assert_array_equal(replay.source_state, best.estimates)
    assert_array_equal(replay.to_pandas()["slope"], best.unknown_inputs[0])
    table = best.to_pandas()
    assert list(table)[:3] == ["time", "place", "std[place]"]
    assert_array_equal(table["std[wheel]"], best.output_std[1])

    place, speed = best.plot().axes.flat
    assert_array_equal(place.lines[0].get_ydata(), best["place"])
    assert speed.get_ylim()[1] < 5
    assert speed.lines[-1].get_xdata() == t[10]
    assert best.plot("unknown_inputs").axes[0, 0].get_ylabel() == "slope"
    with pytest.raises(ValueError, match="kind must be one of"):
        best.plot("errors")


def test_one_array_for_several_nodes_counts_once():
    t, _, y = walk(20)
    one = level()
    two = network(one.model, [one.sensors[1]] * 2)
    assert_allclose(*(dae.smooth(net, t, measurements=y).std for net in (one, two)))


def test_a_sensor_that_loses_many_readings_is_named():
    t, _, y = walk(60)
    stuck = np.where(t < 30, y, -9999)
    net = network(level(0.1).model, [dae.Sensor(1, 1)] * 2)
    with pytest.warns(UserWarning, match=r"over a tenth of the readings of '2, x\[0\]'"):
        dae.smooth(net, t, measurements={1: y, 2: stuck})


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"fixed": "noise[3]"}, ValueError, r"no noise of net; choose from .*noise\[1, x\[0\]\]"),
        ({"fixed": {"noise": 1}}, TypeError, "fixed must list names"),
        ({"net": level(0, 0)}, ValueError, "declares no noise above zero"),
        ({"net": level().model}, TypeError, "net must be a ObserverNetwork"),
        ({"net": dae.ObserverNetwork(dae.path_graph(1), level().model)}, ValueError, "KalmanLaw"),
        ({"measurements": [1, 2]}, ValueError, "measurements has shape"),
        ({"measurements": None}, ValueError, "measurements is None"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        dae.fit_noise(**{"net": level(), "timepts": range(3), "measurements": [1, 2, 3]} | change)


def as_functions(plant):
    def update(t, x, u, params):
        return plant.A @ x + plant.B @ u

    names = {"states": plant.state_labels, "inputs": plant.input_labels}
    return ct.nlsys(update, lambda t, x, u, params: 1.0 * x, outputs=plant.output_labels, **names)


@slow
@pytest.mark.parametrize("sampling", [{}, {"process_noise": [0, 0.02]}])
def test_a_linear_plant_that_is_written_as_functions_gives_the_linear_results(sampling):
    t, log, _ = cart_log(300, **sampling)
    nets = [cart(force=1, R=(1, 1), form=form, **sampling)[1] for form in (ct.ss, as_functions)]
    linear, traced = (dae.fit_noise(net, t, **log) for net in nets)
    assert traced.loglikelihood == pytest.approx(linear.loglikelihood, abs=1e-4)
    assert_allclose(fitted_values(traced), fitted_values(linear), rtol=0.02, atol=1e-5)
    linear, traced = (dae.smooth(fit.net, t, **log).to_pandas() for fit in (linear, traced))
    assert_allclose(traced, linear, atol=1e-3)


def test_a_model_that_gives_nan_is_no_success():
    plant = ct.nlsys(lambda t, x, u, params: np.sqrt(x), states=1, inputs=0, dt=1)
    model = dae.SourceModel(plant, process_noise=1, initial_state=1, initial_std=1)
    net = network(model, [dae.Sensor(1, 1e-4)], gate=None)
    with pytest.raises(ValueError, match="at t = 2, the filter overflowed, or the model gave NaN"):
        dae.smooth(net, range(5), measurements=[1, 1, -1, 1, 1])
    with pytest.raises(ValueError, match="the model gave NaN"):
        dae.fit_noise(net, range(5), measurements=[1, 1, -1, 1, 1], fixed="noise")


@slow
def test_the_steps_of_a_coarse_sensor_are_not_wild():
    t, x, y = walk(3000)
    coarse = np.round(x / 3 + (y - x) / 50)
    guarded, plain = (dae.fit_noise(level(gate=gate), t, measurements=coarse) for gate in (5, None))
    assert guarded.rejected == 0
    assert_allclose(fitted_values(guarded), fitted_values(plain), rtol=0.05)


@slow
def test_steps_that_are_too_frequent_to_be_jumps_are_not_wild():
    t, _, y = walk(3000)
    fit = dae.fit_noise(level(), t, measurements=y + 100 * (t // 60 % 2))
    assert fit.converged
    assert fit.rejected < 60


@slow
def test_readings_after_a_long_rest_are_not_wild():
    t, x, y = walk(3000)
    y = np.where(t < 2000, 0, y - x[2000])
    assert dae.fit_noise(level(), t, measurements=y).rejected < 10


@slow
def test_the_intervals_hold_the_true_noises_as_often_as_they_claim():
    held = []
    for seed in range(100):
        t, _, y = walk(200, Q=0.02, seed=seed)
        table = dae.fit_noise(level(), t, measurements=y).to_pandas()
        held.append((table["low"] < [0.02, 1]) & (table["high"] > [0.02, 1]))
    assert 0.9 < np.mean(held) < 0.99


@slow
def test_smoothing_keeps_no_covariance_for_each_sample(monkeypatch):
    monkeypatch.setattr(central, "STRETCH", 2**14)
    model = dae.SourceModel(0.5 * np.eye(16), dt=1, uncertainty={}, process_noise=1)
    net = network(model, [dae.Sensor(np.eye(16)[0], 1)])
    y = np.random.default_rng(0).normal(size=10_000)
    dae.smooth(net, range(2000), measurements=y[:2000])  # compiles
    tracemalloc.start()
    dae.smooth(net, range(len(y)), measurements=y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(y) * 16**2 * 8 / 2


@slow
def test_the_labyrinth_gets_honest_error_bars_from_a_slow_error(data):
    run = ranging.labyrinth(data)
    stated, log = fitting.anchored(run, wander=(0.05, 2.0))
    net = dae.fit_noise(stated, **log).net
    response = dae.network_response(net, **log)
    errors = [run.error(each) for each in response.estimates]
    inside = abs(response.estimates[:, :2] - run.truth) < 1.96 * response.std[:, :2]
    assert max(errors) < 0.095
    assert inside.mean(axis=(1, 2)).min() > 0.9
    assert run.error(dae.smooth(net, **log).estimates) < 0.85 * min(errors)


@slow
def test_plaza_is_smoothed_from_a_cold_start(data):
    run = ranging.plaza(data)
    net, log = fitting.anchored(run)
    best = dae.smooth(net, **log)
    errors = [run.error(each) for each in dae.network_response(net, **log).estimates]
    assert run.error(best.estimates) < 0.85 * min(errors)
    assert np.hypot(*(best.estimates[:2] - run.truth)).max() < 1


@slow
def test_a_nonlinear_fit_converges_from_noises_that_are_far_too_small(data):
    run = ranging.plaza(data).piece(0, 2500)
    small = run._replace(process_noise=run.process_noise / 1e4, noise=run.noise / 1e4)
    near, far = (dae.fit_noise(net, **log) for net, log in map(fitting.anchored, (run, small)))
    assert far.loglikelihood == pytest.approx(near.loglikelihood, abs=0.1)


def test_a_plant_that_depends_on_time_is_smoothed_at_the_times_of_its_log():
    def smoothed(start, delay):
        plant = ct.nlsys(
            lambda t, x, u, params: 0.5 * x + np.sin(t + delay),
            lambda t, x, u, params: x + np.cos(t + delay),
            states=1,
            outputs=["y"],
            dt=1,
        )
        model = dae.SourceModel(plant, process_noise=1, initial_std=1)
        net = network(model, [dae.Sensor("y", 1)])
        return dae.smooth(net, start + np.arange(5), measurements=[0.3, 1, -1, 0.5, 0])

    late, shifted = smoothed(start=3, delay=0), smoothed(start=0, delay=3)
    assert_allclose(late.estimates, shifted.estimates)
    assert_allclose(late.outputs, shifted.outputs)
