"""The cooperative law on a model whose uncertainty is stated as coefficients."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.optimize import linprog, lsq_linear

import ctrl_dae as dae
from ctrl_dae.description.model import plants_of
from ctrl_dae.laws.cooperative.box import minimise_on_box

A, B = np.array([[0, 1], [-4, -1.0]]), np.array([[0], [1.0]])
CHANGES = {
    "spring": (np.array([[0, 0], [-0.8, 0]]), 0 * B),
    "mass": (np.array([[0, 0], [0.4, 0.1]]), -0.1 * B),
    "damper": (np.array([[0, 0], [0, -0.3]]), 0 * B),
}
MODEL, TRUE = dae.SourceModel(A, B, uncertainty=CHANGES), np.array([0.5, -0.7, 0.9])


def plant(c, dt=0):
    """Return [A0 B0], held over `dt` by SciPy."""
    P = np.c_[A, B] + np.tensordot(c, [np.hstack(pair) for pair in CHANGES.values()], 1)
    return expm(dt * np.vstack([P, np.zeros(3)]))[:2] if dt else P


def simulate(P, length=80, noise=0.0):
    rng, x = np.random.default_rng(0), np.zeros((len(P), length))
    u = np.repeat(rng.normal(size=length // 4), 4)
    for k in range(length - 1):
        x[:, k + 1] = P @ np.append(x[:, k], u[k])
    return x + noise * rng.normal(size=x.shape), u


def replay(model, y, u, law=None, **keywords):
    net, time = dae.ObserverNetwork(dae.path_graph(2), model, law), np.arange(len(u)) * model.dt
    return dae.network_response(net, time, u, measurements=y, **keywords)


def is_allowed(model, parameters):
    """Ask a linear programme for coefficients that leave no more than the remainder."""
    change = (parameters - np.c_[model.A, model.B]).ravel()
    D = np.array([np.hstack(pair).ravel() for pair in model.uncertainty.values()]).T
    slack = plants_of(model).remainder.ravel() + 1e-9
    limits = np.concatenate([change + slack, slack - change])
    return linprog(np.zeros(D.shape[1]), np.vstack([D, -D]), limits, bounds=(-1, 1)).success


@given(st.integers(1, 8), st.integers(0, 999))
def test_the_programme_on_the_box_agrees_with_scipy(count, seed):
    rng, c = np.random.default_rng(seed), np.empty(count)
    M = rng.normal(size=(count + 1, count + 1)) + 2 * rng.normal(size=(count + 1, 1))
    M[:, -1] *= 3
    minimise_on_box(np.tril(M.T @ M), c)
    assert_allclose(c, lsq_linear(M[:, :-1], M[:, -1], (-1, 1), "bvls").x, atol=1e-5)


@pytest.mark.parametrize("dt", [0.02, 0.2])
def test_a_sampled_model_learns_the_plant_and_names_its_coefficients(dt):
    response = replay(MODEL.sample(dt), *simulate(plant(TRUE, dt)))
    assert_allclose(response.parameters[-1, ..., -1], plant(TRUE, dt), atol=1e-6)
    assert response.coefficients.shape == (2, 3, 80)
    assert_allclose(response.coefficients[-1, :, -1], TRUE, atol=0.03)
    assert_array_equal(response.coefficient("mass"), response.coefficients[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize("c", [TRUE, [3, 0, -2]])
def test_in_continuous_time_known_entries_stay_exact(c):
    time, P = np.linspace(0, 7, 71), plant(c)
    net = dae.ObserverNetwork(dae.path_graph(1), MODEL, dae.CooperativeLaw(rate=10))
    source = dae.create_source_iosystem(P[:, :2], P[:, 2:])
    u = np.sin(2 * time) + np.sin(4 * time)
    response = dae.network_response(net, time, u, source=source, rtol=1e-3)
    assert (response.parameters[0, 0].T == [0, 1, 0]).all()
    assert all(is_allowed(MODEL, response.parameters[0, ..., k]) for k in range(40, 71, 6))
    assert_allclose(response.coefficients[0, ::2, -1], np.clip(c, -1, 1)[::2], atol=0.02)


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize(("c", "noise"), [([4, 2, -2], 0.01), ([1.1, 0, 0], 0.0)])
def test_models_stay_in_the_set_whatever_the_source_and_the_start(sampled, c, noise):
    changes = {name: (0.1 * dA, 0.1 * dB) for name, (dA, dB) in CHANGES.items()}
    euler = dae.SourceModel(np.eye(2) + 0.1 * A, 0.1 * B, dt=0.1, uncertainty=changes)
    model, start = MODEL.sample(0.1) if sampled else euler, np.full((2, 3), 7.0)
    y, u = simulate(plant(c, 0.1), noise=noise)
    parameters = replay(model, y, u, initial_parameters=start, packet_loss=0.2, seed=0).parameters
    assert all(is_allowed(model, parameters[i, ..., k]) for i in (0, 1) for k in range(0, 80, 8))
    assert sampled or (parameters[:, 0] == np.c_[[1, 0.1, 0]]).all()


def test_an_allowed_start_is_kept():
    net = dae.ObserverNetwork(dae.path_graph(1), MODEL.sample(0.2))
    node = dae.SensorNode(net, 1, initial_parameters=plant([1, -1, 1], 0.2))
    assert_allclose(node.parameters, plant([1, -1, 1], 0.2), atol=1e-9)
    assert_allclose(node.coefficients, [1, -1, 1], atol=0.05)


def test_the_states_units_change_nothing():
    T = np.array([1e4, 1e-3])
    changes = {name: (T[:, None] * a / T, T[:, None] * b) for name, (a, b) in CHANGES.items()}
    other = dae.SourceModel(T[:, None] * A / T, T[:, None] * B, uncertainty=changes)
    y, u = simulate(plant([2, -0.5, 0.3], 0.1), noise=0.003)
    plain, scaled = replay(MODEL.sample(0.1), y, u), replay(other.sample(0.1), T[:, None] * y, u)
    assert_allclose(scaled.estimates / T[:, None], plain.estimates, atol=1e-6)
    assert_allclose(scaled.coefficients, plain.coefficients, atol=1e-4)


@pytest.mark.parametrize("b_bound", [None, 0.3])
def test_coefficients_and_a_spectral_bound_mix(b_bound):
    P = np.array([[0.9, 0.1, 0.0], [-0.2, 0.7, 1.0]])
    model = dae.SourceModel(P[:, :2], P[:, 2], [[0, 0], [0.1, 0]], b_bound, dt=1)
    P += [[0, 0, 0.1], [0.05, 0, -0.2]]
    response = replay(model, *simulate(P))
    assert_allclose(response.parameters[-1, ..., -1], P, atol=1e-6)
    assert_allclose(response.coefficient("A[1,0]")[-1, -1], 0.5, atol=1e-4)


def test_noise_on_the_readings_does_not_drag_a_coefficient_to_its_limit():
    model = dae.SourceModel(0.9, 0.2, uncertainty={"leak": 0.02}, dt=1)
    y, u = simulate(np.array([[0.91, 0.2]]), 1000, noise=0.15)
    c = replay(model, y, u, dae.CooperativeLaw(memory=1000)).coefficients[-1, 0, -1]
    assert c == pytest.approx(0.5, abs=0.4)


def test_a_message_that_moves_a_known_entry_is_malformed():
    model = dae.SourceModel(np.eye(2) / 2, a_bound=[[0.1, 0], [0, 0.1]], dt=1)
    node = dae.SensorNode(dae.ObserverNetwork(dae.path_graph(2), model), 2)
    for entry, malformed in ((0, 0), (1, 1)):
        message = node.message
        message[2 + entry] = 0.01
        node.step({1: message})
        assert node.malformed == malformed


def test_too_many_coefficients_are_refused():
    model = dae.SourceModel(np.eye(23) / 2, a_bound=np.full((23, 23), 0.01), dt=1)
    with pytest.raises(ValueError, match=r"529 coefficients.*name fewer"):
        dae.SensorNode(dae.ObserverNetwork(dae.path_graph(1), model), 1)
