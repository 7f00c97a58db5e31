"""Each check's allowance for rounding, against exact arithmetic and closed forms."""

from fractions import Fraction

import numpy as np
import pytest
from error_system import papers_law
from reference import digraph
from scipy import sparse

import ctrl_dae as dae
from ctrl_dae.analysis.numerics.enclosures import instability_margin, transformed
from ctrl_dae.analysis.numerics.positive_systems import LoopMatrix
from ctrl_dae.analysis.stability import modal
from ctrl_dae.analysis.stability.problem import StabilityProblem
from ctrl_dae.analysis.stability.uncertainty import UncertaintySet
from ctrl_dae.analysis.stability.weights import WeightedBall


def test_a_loop_gain_that_only_rounds_below_one_does_not_contract():
    N = sparse.csr_array(0.1 * (1 - np.eye(11)))
    assert 10 * Fraction(0.1) > 1 > (N @ np.ones(11)).max()
    assert not LoopMatrix(N).contraction()[1].any()


def test_weights_of_mixed_sign_prove_nothing():
    N = sparse.csr_array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0.0]])
    values, vectors = np.linalg.eigh(N.toarray())
    assert 0 < values[2] < 1 < values[3]
    assert LoopMatrix(N).ratios(vectors[:, 2]).max() > 1


def test_a_change_of_basis_bounds_its_own_error():
    T, M = np.array([[1, 1], [1, 1 + 1e-7]]) / 3, np.array([[0.3, 0.1], [0.7, -0.3]])
    exact = np.vectorize(Fraction)
    (a, b), (c, d) = exact(T)
    X, doubt = transformed(T, M, T)
    error = exact(T) @ exact(M) @ np.array([[d, -b], [-c, a]]) / (a * d - b * c) - exact(X)
    assert 0 < np.linalg.norm(error.astype(float), 2) <= doubt


def test_a_disc_that_touches_a_stable_one_proves_no_instability():
    M, change = np.diag([1.0, -2]), np.array([[0, 0.9], [-5, 0]])
    assert np.linalg.eigvals(M + change).real.max() < 0
    assert instability_margin(M, abs(change), 0) <= 0 < instability_margin(M, abs(change) / 10, 0)


def test_a_mode_bears_the_error_of_its_eigenvalue():
    net = dae.ObserverNetwork(dae.cyclic_graph(3), dae.SourceModel(1, None, 2), papers_law(0), -3)
    problem = StabilityProblem.of(net)
    load = modal.perturbations(
        problem, WeightedBall.of(problem, {}), np.array([0.5]), np.array([0.1])
    )
    assert load == pytest.approx(0.6 * (1 + 2 + 3) - 0.5 * (1 + 3))


def test_links_both_ways_need_not_make_the_modes_orthogonal():
    links = [(0, 1, 1), (1, 2, 9), (2, 3, 9), (3, 1, 9), (2, 1, 1), (3, 2, 1), (1, 3, 1)]
    net = dae.ObserverNetwork(dae.SensorGraph(digraph(links)), dae.SourceModel(1))
    spectrum, true = (
        modal.spectrum(StabilityProblem.of(net)),
        np.linalg.eigvals(net.graph.adjacency.toarray()),
    )
    assert not spectrum.orthogonal
    assert np.sort(spectrum.values) == pytest.approx(np.sort(true[true.imag >= 0]))


def test_nothing_of_a_set_is_lost_in_factoring_it():
    faint = UncertaintySet(np.array([np.diag([1, 0.005])] * 5), np.zeros((2, 2)), 0, np.ones(2))
    assert faint.max_norm(np.diag([1e-6, 1]), np.eye(2)) >= 5 * 0.005
    dense = UncertaintySet(np.zeros((0, 5, 5)), np.ones((5, 5)), 0, np.ones(5))
    assert dense.max_norm(np.eye(5), np.eye(5)) == pytest.approx(5)
