"""Coefficients and process noise: how they are stated, sampled and saved."""

import itertools
import json
import pickle
import warnings
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from plants import PLANTS
from scipy.integrate import quad_vec
from scipy.linalg import expm

import ctrl_dae as dae
from ctrl_dae.description.model import model_from_json, model_to_json, plants_of, scaled_model
from ctrl_dae.verification import strategies

A, B = np.array([[0.0, 1], [-4, -0.5]]), np.array([[0.0], [2]])
SPRING = np.array([[0, 0], [-0.8, 0]])
STRUCTURED = strategies.source_models(structured=True)
quietly = pytest.mark.filterwarnings("ignore:.*vacuous")


def hold(plant, dt):
    n = len(plant)
    system = ct.ss(plant[:, :n], np.c_[plant[:, n:], np.zeros(n)], np.eye(n), 0).sample(dt)
    return np.c_[system.A, system.B[:, :-1]]


def affine(model, c):
    changes = [ck * np.hstack(pair) for ck, pair in zip(c, model.uncertainty.values(), strict=True)]
    return np.c_[model.A, model.B] + sum(changes)


def norms(change):
    n = len(change)
    return np.array([np.linalg.norm(np.c_[M, np.zeros(n)], 2) for M in np.hsplit(change, [n])])


def corners(model):
    return itertools.product([-1, 1], repeat=len(model.uncertainty))


def test_coefficients_keep_their_order_and_may_be_written_in_any_way():
    given = {"z": ((0, 0), (-0.8, 0)), "mass": (SPRING, [0, 0.4]), "gain": (None, B), "g": [0, B]}
    model = dae.SourceModel(A, B, uncertainty=given)
    assert list(model.uncertainty) == list(given)
    wanted = [(SPRING, 0 * B), (SPRING, 0.2 * B), (0 * A, B), (0 * A, B)]
    assert_array_equal([*map(np.hstack, model.uncertainty.values())], [*map(np.hstack, wanted)])
    scalar = dae.SourceModel(1, 2, uncertainty={"a": 0.1, "both": (0.2, 0.3)})
    assert_allclose([scalar.a_bound, scalar.b_bound], [0.3, 0.3])
    with pytest.raises(TypeError):
        model.uncertainty["more"] = SPRING
    with pytest.raises(ValueError, match="read-only"):
        model.uncertainty["z"][0][0, 0] = 1


def test_an_array_bound_has_a_coefficient_for_each_entry_that_may_move():
    model = dae.SourceModel(A, B, [[0, 0], [0.3, 0.4]], [0, 0.1])
    assert list(model.uncertainty) == ["A[1,0]", "A[1,1]", "B[1,0]"]
    assert_allclose(affine(model, [1, -1, 1]), [[0, 1, 0], [-3.7, -0.9, 2.1]])
    assert (model.a_bound, model.b_bound) == (pytest.approx(0.5), 0.1)
    assert dae.SourceModel(A, B, abs(SPRING)).b_bound == np.inf
    exact = dae.SourceModel(A, B, uncertainty={})
    assert (exact.a_bound, exact.b_bound, dict(exact.uncertainty)) == (0, 0, {})
    assert dae.SourceModel(A, B, 0.1, 0.2).uncertainty is None
    assert replace(dae.SourceModel(A, B, 0.1, 0.2), a_bound=1).a_bound == 1


@pytest.mark.parametrize("K", [1, 3, 10])
def test_the_covering_ball_covers_every_corner_and_touches_one_of_few(K):
    rng = np.random.default_rng(K)
    pairs = {f"c{k}": (rng.normal(size=(2, 2)), rng.normal(size=(2, 1))) for k in range(K)}
    model = dae.SourceModel(A, B, uncertainty=pairs)
    worst = np.max([norms(affine(model, c) - np.c_[A, B]) for c in corners(model)], axis=0)
    ratio = [model.a_bound, model.b_bound] / worst
    assert (ratio > 1 - 1e-12).all()
    assert (ratio < (2 if K > 8 else 1 + 1e-12)).all()


@quietly
@given(st.data(), STRUCTURED, st.sampled_from([0.01, 0.3, 2.0]))
def test_the_sampled_set_holds_every_sampled_plant(data, model, dt):
    sampled, c = model.sample(dt), data.draw(strategies.coefficients(model))
    true = hold(affine(model, c), dt)
    assert list(sampled.uncertainty) == list(model.uncertainty)
    assert_allclose(plants_of(sampled).matrices(c), true, atol=1e-11)
    assert (abs(true - affine(sampled, c)) <= plants_of(sampled).remainder + 1e-11).all()
    bounds = np.array([sampled.a_bound, sampled.b_bound])
    assert (norms(true - np.c_[sampled.A, sampled.B]) <= bounds + 1e-11).all()


@quietly
@given(st.data(), STRUCTURED, st.sampled_from([0.01, 0.3, 2.0]), st.booleans())
def test_an_array_beside_a_ball_is_covered_after_sampling(data, model, dt, ball_on_A):
    entries = abs(plants_of(model).directions).sum(axis=0)
    a, b = np.hsplit(entries, [model.nstates])
    mixed = dae.SourceModel(model.A, model.B, *((0.3, b) if ball_on_A else (a, 0.3)))
    sampled, change = mixed.sample(dt), np.hstack(data.draw(strategies.perturbations(mixed)))
    true = hold(np.c_[model.A, model.B] + change, dt)
    bounds = np.array([sampled.a_bound, sampled.b_bound])
    assert (norms(true - np.c_[sampled.A, sampled.B]) <= bounds + 1e-11).all()


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize(("slower", "slack"), [(1, 1.05), (10, 1.5)])
def test_sampled_bounds_are_tight_on_physical_plants(name, slower, slack):
    model, dt = PLANTS[name].continuous(), slower * PLANTS[name].dt
    sampled, nominal = model.sample(dt), hold(np.c_[model.A, model.B], dt)
    true = np.max([norms(hold(affine(model, c), dt) - nominal) for c in corners(model)], axis=0)
    bounds = np.array([sampled.a_bound, sampled.b_bound])
    assert (true <= bounds).all()
    assert (bounds <= slack * true).all()


def test_a_fast_oscillation_does_not_spoil_the_sampled_bound():
    spin = np.array([[0.0, 50], [-50, 0]])  # eight turns a sample
    sampled = dae.SourceModel(spin, uncertainty={"speed": 1e-3 * spin}).sample(1)
    assert 2 * np.sin(0.025) <= sampled.a_bound < 0.06


def test_sampling_keeps_known_entries_and_ignores_units():
    model = PLANTS["quadrotor"].continuous()
    sampled, units = model.sample(0.01), np.logspace(-6, 6, 12)
    assert not plants_of(sampled).directions[:, 6:].any()
    assert not plants_of(sampled).remainder[6:].any()
    assert_array_equal(plants_of(sampled).matrices([1, -1, 1])[6:], np.c_[sampled.A, sampled.B][6:])
    T = units[:, None] / np.r_[units, np.ones(4)]
    pairs = {name: T[:, :12] * dA for name, (dA, _) in model.uncertainty.items()}
    other = dae.SourceModel(T[:, :12] * model.A, T[:, 12:] * model.B, uncertainty=pairs).sample(
        0.01
    )
    assert_allclose(plants_of(other).remainder, T * plants_of(sampled).remainder, rtol=1e-9)
    assert_allclose(plants_of(other).directions, T * plants_of(sampled).directions, rtol=1e-9)
    assert_allclose(np.c_[other.A, other.B], T * np.c_[sampled.A, sampled.B], rtol=1e-9)


def test_scaling_a_sampled_set_samples_the_scaled_set():
    thrice = dae.SourceModel(A, B, uncertainty={"k": 3 * SPRING}).sample(0.2, process_noise=1)
    once = dae.SourceModel(A, B, uncertainty={"k": SPRING}).sample(0.2, process_noise=1)
    assert model_to_json(scaled_model(once, 3)) == model_to_json(thrice)
    assert plants_of(scaled_model(dae.SourceModel(A, B, 0.5), 2)).ball == (1, np.inf)


def test_a_ball_is_sampled_tightly_where_the_logarithmic_norm_is_large():
    fast = np.array([[0.0, 1], [-100, -2]])  # its logarithmic norm is 49
    sampled, rng = dae.SourceModel(fast, a_bound=1e-3).sample(0.5), np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(300, 2, 2)))[0]
    true = np.linalg.norm(expm(0.5 * (fast + 1e-3 * turns)) - sampled.A, 2, axis=(1, 2)).max()
    assert true <= sampled.a_bound < 3 * true


def test_only_a_bound_that_has_become_vacuous_warns():
    motor = PLANTS["motor"]
    for dt in (1e-3, 1e-2):
        with pytest.warns(UserWarning, match="vacuous.*uncertainty="):
            dae.SourceModel(motor.A, motor.B, 0.2 * abs(motor.A[2, 2]), 0).sample(dt)
    with pytest.warns(UserWarning, match="vacuous.*sample faster"):
        dae.SourceModel(-1, uncertainty={"pole": 3}).sample(1)
    with warnings.catch_warnings(action="error"):
        motor.continuous().sample(0.01)
        dae.SourceModel(A, B).sample(1)
        dae.SourceModel(A, B, 0.1, 0.1).sample(0.1)


@pytest.mark.parametrize("bound", [1e200, 1.7e308, np.full((2, 2), 1e200)])
def test_huge_bounds_become_infinite(bound):
    with pytest.warns(UserWarning, match="vacuous") as caught:
        sampled = dae.SourceModel(A, B, bound, 1e200).sample(0.1)
    assert (sampled.a_bound, sampled.b_bound, len(caught)) == (np.inf, np.inf, 1)
    assert not np.isnan(plants_of(sampled).remainder).any()


def test_noise_intensity_becomes_a_covariance():
    target = dae.SourceModel([[0, 1], [0, 0]], process_noise=[0, 3]).sample(2)
    assert_allclose(target.process_noise, [[8, 6], [6, 6]])
    Q = np.array([[1, 0.5], [0.5, 2]])
    wanted = quad_vec(lambda t: expm(A * t) @ Q @ expm(A * t).T, 0, 3)[0]
    assert_allclose(dae.SourceModel(A, process_noise=Q).sample(3).process_noise, wanted)
    stiff = dae.SourceModel(np.diag([-1e9, -1]), process_noise=2).sample(1)
    assert_allclose(stiff.process_noise, np.diag([1e-9, 1 - np.exp(-2)]), rtol=1e-12)
    assert_array_equal(dae.SourceModel(A).sample(3, process_noise=Q).process_noise, Q)
    assert dae.SourceModel(A).sample(3).process_noise is None


MODELS = [
    dae.SourceModel.unknown(2, dt=True),
    dae.SourceModel(A, B, 0.1, 0.2).sample(0.1),
    dae.SourceModel(A, B, abs(SPRING), process_noise=[0, 1 / 3]),
    dae.SourceModel(A, uncertainty={}, dt=1),
    PLANTS["motor"].model(),
    PLANTS["oscillator"].model(),
]


@pytest.mark.parametrize("model", MODELS)
def test_a_model_survives_json_and_pickle_bit_for_bit(model):
    text = json.dumps(model_to_json(model), allow_nan=False)
    for copy in (model_from_json(json.loads(text)), pickle.loads(pickle.dumps(model))):
        assert repr(copy) == repr(model)
        for name in ("A", "B", "a_bound", "process_noise"):
            assert_array_equal(getattr(copy, name), getattr(model, name))
        for name in ("directions", "remainder", "ball"):
            assert_array_equal(getattr(plants_of(copy), name), getattr(plants_of(model), name))
        assert not copy.A.flags.writeable


def test_a_pickle_with_only_spectral_bounds_opens():
    model = object.__new__(dae.SourceModel)
    model.__setstate__({"A": A, "B": B, "a_bound": 0.1, "b_bound": np.inf, "dt": 0})
    assert repr(model) == repr(dae.SourceModel(A, B, 0.1))


@pytest.mark.parametrize("junk", ["x", [[np.nan]], {"a": 1}, -1, 10**400, [[1, 2, 3]]], ids=type)
def test_a_damaged_dict_is_refused(junk):
    whole = model_to_json(MODELS[4])
    for content in (whole, whole["continuous"]):
        for key in content:
            lacking = {k: v for k, v in content.items() if k != key}
            for damaged in (lacking, {**content, key: junk}):
                with pytest.raises((ValueError, TypeError)):
                    model_from_json(damaged)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"uncertainty": {}, "a_bound": 1}, "leave out a_bound"),
        ({"uncertainty": {"k": SPRING}, "b_bound": B}, "leave out b_bound"),
        ({"uncertainty": [SPRING]}, "must be a dict"),
        ({"uncertainty": {1: SPRING}}, "make 1 a string"),
        ({"uncertainty": {"k": 0.2}}, r"uncertainty\['k'\] has shape \(\) but must be \(2, 2\)"),
        ({"uncertainty": {"k": (SPRING, SPRING)}}, r"\['k'\]\[1\] has shape .* shape of B"),
        ({"uncertainty": {"k": (SPRING,)}}, "has shape"),
        ({"uncertainty": {"k": [[0, 0], [np.nan, 0]]}}, r"\['k'\]\[1, 0\] is nan"),
        ({"uncertainty": {"k": 1j * SPRING}}, "real numbers"),
        ({"a_bound": 0.2 * A}, r"a_bound\[1, 0\] is -0.8.*abs\(A\)"),
        ({"a_bound": [1, 1]}, "a_bound has shape"),
        ({"a_bound": {"k": SPRING}}, "as uncertainty="),
        ({"b_bound": [0, np.inf]}, r"b_bound\[1\] is inf"),
        ({"b_bound": B.T}, "transpose it"),
        ({"process_noise": np.eye(3)}, "process_noise has shape"),
        ({"process_noise": [1, -1e-30]}, r"process_noise\[1, 1\] is -1e-30"),
        ({"process_noise": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"process_noise": [[1e12, 2], [2, 1e-12]]}, "indefinite"),
        ({"process_noise": [[0, 1e-9], [1e-9, 1]]}, "indefinite"),
        ({"process_noise": [1, np.nan]}, "is nan"),
    ],
)
def test_bad_models_say_what_to_change(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dae.SourceModel(A, B, **keywords)


def test_noise_may_be_singular_but_not_indefinite_as_a_whole():
    G = np.array([[1e-6], [1 / 3], [1e6]])
    assert_array_equal(dae.SourceModel(np.eye(3), process_noise=G @ G.T).process_noise, G @ G.T)
    with pytest.raises(ValueError, match="indefinite"):
        dae.SourceModel(np.eye(3), process_noise=1.9 * np.eye(3) - 0.9)
    with pytest.raises(ValueError, match=r"overflows.*sample faster"):
        dae.SourceModel(1000.0, process_noise=1).sample(1)
