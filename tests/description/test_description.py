"""Models, laws and networks: what they accept and what they refuse."""

import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ctrl_dae as dae
from ctrl_dae.verification import strategies

A, B, GRAPH = [[0, 1], [-1, -0.5]], [[0], [1]], dae.path_graph(3)
CONTINUOUS, DISCRETE = dae.SourceModel(A, B), dae.SourceModel(A, B, dt=1)


def test_model_from_a_state_space():
    model = dae.SourceModel(ct.ss(A, B, np.eye(2), 0, 0.1), a_bound=0.2)
    assert (model.dt, model.a_bound, model.b_bound) == (0.1, 0.2, np.inf)
    assert_array_equal(np.hstack([model.A, model.B]), np.hstack([A, B]))


@given(st.data(), strategies.source_models(), st.sampled_from([0.01, 0.3, 2.0]))
def test_sampled_bounds_cover_every_sampled_source(data, model, dt):
    def hold(A, B):
        system = ct.ss(A, np.c_[B, np.zeros(len(A))], np.eye(len(A)), 0).sample(dt)
        return system.A, system.B[:, :-1]

    sampled, (dA, dB) = model.sample(dt), data.draw(strategies.perturbations(model))
    assert_allclose(
        np.hstack([sampled.A, sampled.B]), np.hstack(hold(model.A, model.B)), atol=1e-12
    )
    A0, B0 = hold(model.A + dA, model.B + dB)
    assert np.linalg.norm(A0 - sampled.A, 2) <= sampled.a_bound + 1e-12
    assert not B0.size or np.linalg.norm(B0 - sampled.B, 2) <= sampled.b_bound + 1e-12


def test_sampled_bounds_are_tight_for_a_scalar_and_may_be_infinite():
    sampled = dae.SourceModel(-1, 1, 0.5, 0.25).sample(0.2)
    assert_allclose(sampled.a_bound, np.exp(-0.1) - np.exp(-0.2))
    assert_allclose(sampled.b_bound, 2.5 * (1 - np.exp(-0.1)) - (1 - np.exp(-0.2)))
    assert (CONTINUOUS.sample(0.1).a_bound, CONTINUOUS.sample(0.1).b_bound) == (np.inf, np.inf)


def test_a_network_is_immutable_and_owns_its_arrays():
    H = -np.eye(2)
    net = dae.ObserverNetwork(GRAPH, CONTINUOUS, observer_matrix=H)
    H[0, 0] = 5
    assert_array_equal(pickle.loads(pickle.dumps(net)).observer_matrix, [-np.eye(2)] * 3)
    with pytest.raises(AttributeError):
        net.law = None
    with pytest.raises(ValueError, match="read-only"):
        net.model.A[0, 0] = 1


def test_default_observer_matrix_follows_the_time_scale():
    slow, fast = (dae.SourceModel(k * np.array(A), B, a_bound=k / 2) for k in (1, 1000))
    slow, fast = (dae.ObserverNetwork(GRAPH, model).observer_matrix for model in (slow, fast))
    assert_allclose(fast, 1000 * slow)


def network(*args, **keywords):
    return dae.ObserverNetwork(GRAPH, *args, **keywords)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dae.SourceModel([[1, 2, 3]]), "A has shape .* square"),
        (lambda: dae.SourceModel(A, [[0, 1]]), "B has shape .* transpose it"),
        (lambda: dae.SourceModel([[0, np.nan], [0, 0]]), r"A\[0, 1\] is nan"),
        (lambda: dae.SourceModel(1j), "A must be an array of real"),
        (lambda: dae.SourceModel(A, B, a_bound=-1), "a_bound must be zero or positive"),
        (lambda: dae.SourceModel(A, B, b_bound=np.nan), "b_bound must be"),
        (lambda: dae.SourceModel(A, B, dt=-1), "dt must be"),
        (
            lambda: network(dae.SourceModel(ct.ss(A, B, [[1, 0]], 0)), dae.LyapunovLaw()),
            "whole state",
        ),
        (lambda: dae.SourceModel(ct.frd([1, 2], [1, 2])), "control.ss"),
        (lambda: dae.SourceModel.unknown(0), "nstates must be at least 1"),
        (lambda: DISCRETE.sample(1), "already discrete"),
        (lambda: dae.path_graph(2.5), "m must be an integer"),
        (lambda: dae.NormalizedGradientLaw(gain=2), r"gain must lie in \(0, 2\)"),
        (lambda: dae.NormalizedGradientLaw(gain=0), r"gain must lie in \(0, 2\)"),
        (lambda: dae.NormalizedGradientLaw(floor=0), "floor must be positive"),
        (lambda: dae.LyapunovLaw(gain=-1), "gain must be positive"),
        (lambda: dae.LyapunovLaw(gain=[[1, 2], [2, 1]]), "gain must be symmetric and positive"),
        (lambda: dae.LyapunovLaw(assumed_A=A, P=np.eye(6)), "give one of the two"),
        (lambda: network(CONTINUOUS, dae.LyapunovLaw(P=np.eye(2))), r"P has shape .* \(6, 6\)"),
        (lambda: network(CONTINUOUS, dae.LyapunovLaw(assumed_A=1)), "assumed_A has shape"),
        (lambda: network(DISCRETE, dae.LyapunovLaw()), "for continuous time"),
        (lambda: network(CONTINUOUS, dae.NormalizedGradientLaw()), "for discrete time"),
        (lambda: network(CONTINUOUS, dae.CooperativeLaw), "law must be a law such as"),
        (lambda: network(DISCRETE, dae.CooperativeLaw(rate=5)), "rate is for continuous time"),
        (lambda: network(DISCRETE, dae.CooperativeLaw(memory=0.99)), "too short"),
        (lambda: network(CONTINUOUS, observer_matrix=np.zeros((2, 2))), "not Hurwitz"),
        (lambda: network(DISCRETE, observer_matrix=np.eye(2) * [[[0]], [[1]], [[0]]]), "node 2"),
        (lambda: network(DISCRETE, observer_matrix=np.zeros((2, 2, 2))), "observer_matrix has"),
        (lambda: dae.ObserverNetwork(GRAPH.to_networkx(), DISCRETE), "must be a SensorGraph"),
    ],
)
def test_bad_descriptions(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
