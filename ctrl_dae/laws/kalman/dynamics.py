"""A linear model as the filter needs it: a polynomial in its coefficients.

    [A(c) B(c)]ᵀ = Σ monomial_t(c) terms[t]

The constant comes first, then each coefficient. A model that is stated in discrete time has no more
terms. A sampled one is fitted to its exact zero-order hold, by least squares.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ...description.model import SourceModel, plants_of
from ...engine.kernels import like, padded, scratch
from ...engine.linalg import (
    add_outer,
    add_scaled,
    add_squares,
    copy,
    fill,
    multiply_rows,
    scale,
    stack,
)
from .inputs import Inputs
from .layout import Belief, Size
from .predict import PRECISION, Linearisation

#: The fit is raised in degree until it misses each entry by no more than this share of the entry's
#: range, or would have more than so many terms. Empirical: these trade accuracy against speed.
FIT_TOLERANCE = 1e-4
MOST_TERMS = 100
#: What linearising leaves out keeps its sign for many samples, so its variance counts this many
#: times. Empirical: more widens the error bars, and less lets an early error spoil coefficients.
CAUTION = 16.0


class Polynomial(NamedTuple):
    """The rows of `terms` and `misfit` end in zeros, up to a `padded` length."""

    terms: Array  # (t, x + p, x)
    parent: NDArray[np.int64]  # monomial t is monomial parent[t] times c[factor[t]]
    factor: NDArray[np.int64]
    misfit: Array  # (x + p, x), the polynomial's RMS error

    def linearise(
        self, size: Size, inputs: Inputs, belief: Belief, spread: Array, out: Linearisation
    ) -> None:
        x = size.states
        d = size.estimated
        c = belief.mean[x:]
        phi = scratch(x + size.inputs)
        theta = scratch(x + size.inputs, padded(x))
        term = like(out.value)
        power = scratch(size.terms)  # for each monomial: its value,
        slope = scratch(size.terms, size.coefficients)  # its gradient,
        scatter = scratch(size.terms)  # and its value at the variances of c
        stack(belief.mean[:x], inputs.value, phi)  # φ = [x; u]
        copy(self.terms[0], theta)
        fill(0.0, out.slopes)
        fill(0.0, out.omitted)
        fill(0.0, slope[0])
        power[0] = 1.0
        scatter[0] = 1.0
        for t in range(1, size.terms):
            parent = self.parent[t]
            factor = self.factor[t]
            power[t] = power[parent] * c[factor]
            scatter[t] = scatter[parent] * spread[x + factor]
            scale(c[factor], slope[parent], slope[t])
            slope[t, factor] += power[parent]
            add_scaled(power[t], self.terms[t], theta)
            multiply_rows(phi, self.terms[t], term)
            add_outer(1.0, slope[t], term, out.slopes[x:d])  # ∂x⁺/∂c = Σ term ∂monomial/∂c
            if parent > 0:  # the curvature in c, taken as that at c = 0
                add_squares(scatter[t], term, out.omitted)
            else:  # the product of the errors in c and x, which shields c while x is unknown
                for row in range(d):
                    multiply_rows(belief.root[row, :x], self.terms[t], term)
                    add_squares(scatter[t], term, out.omitted)
        multiply_rows(phi, theta, out.value)  # x⁺ = A(c) x + B(c) u
        copy(theta, out.slopes[:x])
        copy(theta[x:], out.slopes[d:])
        for j in range(x + size.inputs):  # the polynomial's misfit, and rounding
            add_squares(phi[j] * phi[j], self.misfit[j], out.omitted)
            add_squares(PRECISION * PRECISION * phi[j] * phi[j], theta[j], out.omitted)

    def matrices(self, c: Array, x: int) -> Array:
        """Return ``[A(c) B(c)]`` of the x states, for coefficients with any leading axes."""
        return np.tensordot(_monomials(self.parent, self.factor, c), self.terms[..., :x].mT, 1)


def free_entries(model: SourceModel) -> list[tuple[int, int, float]]:
    """List the entries of [A B] that a spectral bound lets move, with that bound."""
    n, p = model.B.shape
    a, b = plants_of(model).stated.ball
    in_a = [(i, j, a) for i in range(n) for j in range(n) if a]
    return in_a + [(i, n + j, b) for i in range(n) for j in range(p) if b]


def polynomial(model: SourceModel) -> tuple[Polynomial, int]:
    """Return the polynomial, and the number of its coefficients."""
    plants = plants_of(model)
    entries = free_entries(model)
    free = np.zeros((len(entries), *plants.nominal.shape))
    for direction, (i, j, radius) in zip(free, entries, strict=True):
        direction[i, j] = radius
    named = len(plants.directions)
    k = named + len(free)
    if k and plants.stated is not plants:
        # Points of the arcsine distribution, which like Chebyshev's keep the fit good at the ends.
        c = np.cos(np.pi * np.random.default_rng(0).random((3 * MOST_TERMS, k)))
        held = [plants.matrices(each[:named], np.tensordot(each[named:], free, 1)) for each in c]
        parent, factor, terms, misfit = _fit(c, np.array(held) - plants.nominal)
        terms[0] += plants.nominal
    else:
        parent, factor = _products(k, 1)
        terms = np.concatenate([[plants.nominal], plants.directions, free])
        misfit = np.zeros_like(plants.nominal)
    n = model.nstates
    return Polynomial(padded_rows(terms.mT, n), parent, factor, padded_rows(misfit.T, n)), k


def padded_rows(rows: Array, size: int) -> Array:
    """Append zeros to the last axis, up to the `padded` length of `size`."""
    longer = np.zeros((*rows.shape[:-1], padded(size)))
    longer[..., : rows.shape[-1]] = rows
    return longer


def _fit(c: Array, change: Array) -> tuple[NDArray[np.int64], NDArray[np.int64], Array, Array]:
    """Fit a polynomial of the least degree that will do to the `change` at each of the points c."""
    if not np.isfinite(change).all():
        raise ValueError(
            "model overflows within one sample at some of its coefficients; "
            "narrow the uncertainty, or sample faster"
        )
    k = c.shape[1]
    values = change.reshape(len(c), -1)
    allowed = FIT_TOLERANCE * np.ptp(values, axis=0) + 1e-15
    for degree in range(1, 9):
        parent, factor = _products(k, degree)
        basis = _monomials(parent, factor, c)
        terms = np.linalg.lstsq(basis, values)[0]
        misfit = np.sqrt(np.mean((basis @ terms - values) ** 2, axis=0))
        if (misfit <= allowed).all() or math.comb(k + degree + 1, k) > MOST_TERMS:
            break
    shape = change.shape[1:]
    return parent, factor, terms.reshape(-1, *shape), misfit.reshape(shape)


def _products(k: int, degree: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """List the monomials in k variables, lowest first, each as an earlier one times a variable."""
    of_degree = (itertools.combinations_with_replacement(range(k), j) for j in range(degree + 1))
    number = {factors: t for t, factors in enumerate(itertools.chain(*of_degree))}
    pairs = [(number[factors[:-1]], factors[-1] if factors else 0) for factors in number]
    parent, factor = np.array(pairs, dtype=np.int64).T.copy()
    return parent, factor


def _monomials(parent: NDArray[np.int64], factor: NDArray[np.int64], c: Array) -> Array:
    values = np.ones((*c.shape[:-1], len(parent)))
    for t in range(1, len(parent)):
        values[..., t] = values[..., parent[t]] * c[..., factor[t]]
    return values
