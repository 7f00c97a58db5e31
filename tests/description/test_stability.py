"""Proofs that a matrix is stable: none at the boundary, and one for each awkward stable matrix."""

import itertools

import numpy as np
import pytest
from scipy import linalg

from ctrl_dae.description.coupling import definite_margin, surely_stable

pytestmark = pytest.mark.filterwarnings("error")


def similar(M, seed=0, count=200, spread=0.0):
    """M in random bases, and then in units that are up to 10 ** spread apart."""
    rng = np.random.default_rng(seed)
    S = rng.normal(size=(count, *np.shape(M))) * 10 ** rng.uniform(0, spread, (count, len(M), 1))
    return S @ M @ np.linalg.inv(S)


def test_small_integer_matrices_are_decided_exactly():
    a, b, c, d = np.array([*itertools.product(range(-4, 5), repeat=4)]).T
    stack, trace, det = np.stack([a, b, c, d], 1).reshape(-1, 2, 2), a + d, a * d - b * c
    assert (surely_stable(stack, 0) == ((trace < 0) & (det > 0))).all()
    assert (surely_stable(stack / 2, 1) == ((det < 4) & (2 * abs(trace) < 4 + det))).all()


@pytest.mark.slow
def test_a_rounded_undamped_matrix_is_not_stable():
    turns = np.arange(1, 100)[:, None, None] / 100 * np.array([[0, 1], [-1, 0]])
    assert not surely_stable(linalg.expm(turns), 1).any()
    assert not surely_stable(np.exp(1j * turns[:, :1, 1:]), 1).any()
    for M in (turns[50], linalg.block_diag(turns[50], -1), np.diag([0.0, -1, -2])):
        assert not surely_stable(similar(M), 0).any()
        assert not surely_stable(similar(linalg.expm(M)), 1).any()


@pytest.mark.parametrize("spread", [0, 12])
@pytest.mark.parametrize(
    ("M", "dt"),
    [
        (np.eye(2, k=1), 1),
        (np.eye(6, k=1), 1),
        (np.eye(3, k=1) + 0.9 * np.eye(3), 1),
        (np.eye(4, k=1) - np.eye(4), 0),
        (np.array([[0.5, 1e4], [0, 0.5]]), 1),
        (np.diag([1 - 1e-8, 0.5j]), 1),
        (np.diag([-1e-4, -1, -1e4]), 0),
    ],
)
def test_awkward_stable_matrices_are_proved(M, dt, spread):
    assert surely_stable(similar(M, count=30, spread=spread), dt).all()


@pytest.mark.slow
def test_extreme_and_large_matrices():
    rng, chain = np.random.default_rng(0), np.eye(150, k=1)
    assert surely_stable(1e9 * chain, 1)
    assert surely_stable(np.kron(np.eye(40), [[0, 1], [-1, -2]]) + np.eye(80, k=2) * 1e6, 0)
    assert surely_stable(rng.normal(size=(150, 150)) / 14, 1)
    assert surely_stable(np.diag([-1e-200, -1e200]), 0)
    assert surely_stable(np.array([[0, 1], [-1, -1e-9]]), 0)
    assert not surely_stable(np.array([[[np.nan]], [[-np.inf]], [[0]]]), 0).any()
    assert surely_stable(np.zeros((0, 3, 2, 2)), 1).shape == (0, 3)


def test_a_definite_margin_ignores_units_and_allows_for_the_error():
    S, units = np.array([[1, 0.9], [0.9, 1]]), np.outer([1, 1e9], [1, 1e9])
    assert definite_margin(S * units, 0.01 * units) == pytest.approx(0.08)
    assert definite_margin(np.array([[1.0, 10], [0, 1]]), 0 * S) < 0
    assert definite_margin(np.diag([1.0, 0]), 0 * S) < 0
