"""What is known of the source beforehand."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.special import exprel

from ._checks import Array, count, frozen, positive, real_array, shaped, square


@dataclass(frozen=True, init=False, eq=False)
class SourceModel:
    """A nominal model of the source ``x⁺ = A0 x + B0 u + d``, and how wrong it may be.

    ``x⁺`` is the derivative in continuous time and the next sample in discrete time.

    Parameters
    ----------
    A : array_like, shape (n, n), or control.StateSpace
        Nominal state matrix, or a system whose output is its state, which also gives `B` and `dt`.
    B : array_like, shape (n, p), optional
        Nominal input matrix. Leave it out for a source without inputs.
    a_bound, b_bound : float
        Bounds on the spectral norms of ``A0 - A`` and ``B0 - B``.
    dt : float, optional
        Sample time; 0, the default, is continuous time, and True an unspecified sample time.

    Examples
    --------
    >>> model = SourceModel([[0, 1], [-1, -0.5]], [[0], [1]], a_bound=0.55, b_bound=0.5)
    >>> model.nstates, model.ninputs, model.dt
    (2, 1, 0)
    """

    A: Array
    B: Array
    a_bound: float
    b_bound: float
    dt: float

    def __init__(
        self,
        A: ArrayLike | ct.StateSpace,
        B: ArrayLike | None = None,
        a_bound: float = math.inf,
        b_bound: float = math.inf,
        dt: float | None = None,
    ) -> None:
        if isinstance(A, ct.InputOutputSystem):
            A, B, dt = _unpack(A, B, dt)
        A, B = system_matrices(A, B)
        vars(self).update(
            A=A,
            B=B,
            a_bound=positive("a_bound", a_bound, zero=True, infinite=True),
            b_bound=positive("b_bound", b_bound, zero=True, infinite=True),
            dt=timebase(dt),
        )

    @classmethod
    def unknown(cls, nstates: int, ninputs: int = 0, dt: float = 1) -> SourceModel:
        """Return the model of a source of which only the dimensions are known.

        Its nominal state stays where it is, so nodes start by relaying the last reading.

        Examples
        --------
        >>> SourceModel.unknown(1, 1)
        SourceModel(A=array([[1.]]), B=array([[0.]]), a_bound=inf, b_bound=inf, dt=1)
        """
        n, p = count("nstates", nstates), count("ninputs", ninputs, 0)
        return cls(np.eye(n) * bool(timebase(dt)), np.zeros((n, p)), dt=dt)

    @property
    def nstates(self) -> int:
        """The number of states, n."""
        return self.B.shape[0]

    @property
    def ninputs(self) -> int:
        """The number of inputs, p."""
        return self.B.shape[1]

    def sample(self, dt: float) -> SourceModel:
        r"""Return the zero-order-hold equivalent, with bounds that cover every admissible source.

        With :math:`\mu` the logarithmic norm of `A`, the Dyson series gives
        :math:`\|e^{(A+\Delta)t} - e^{At}\| \le e^{\mu t}(e^{at} - 1)`, which is the new `a_bound`.
        The new `b_bound` is the integral, over one sample, of :math:`\|B\|` times that plus
        :math:`b e^{(\mu + a) t}`.

        Examples
        --------
        >>> round(SourceModel(-1, 1, a_bound=0.5, b_bound=0).sample(0.1).a_bound, 4)
        0.0464
        """
        if self.dt:
            raise ValueError(f"the model is already discrete (dt={self.dt}); use it as it is")
        h, n, p = positive("dt", dt), self.nstates, self.ninputs
        a, b = self.a_bound, self.b_bound
        hold = expm(h * np.block([[self.A, self.B], [np.zeros((p, n + p))]]))[:n]
        mu = np.linalg.eigvalsh(self.A + self.A.T)[-1] / 2
        size = np.linalg.norm(self.B, 2) if p else 0.0
        with np.errstate(over="ignore", invalid="ignore"):  # an infinite bound is still valid
            widest, nominal = h * exprel((mu + a) * h), h * exprel(mu * h)
            new_a = np.exp((mu + a) * h) * -np.expm1(-a * h) if a else 0.0
            new_b = (size * (widest - nominal) if size and a else 0.0) + (b * widest if b else 0.0)
        new_b = math.inf if math.isnan(new_b) else new_b
        return SourceModel(hold[:, :n], hold[:, n:], new_a, new_b, dt)


def system_matrices(A: Any, B: Any, names: tuple[str, str] = ("A", "B")) -> tuple[Array, Array]:
    """Check a state matrix and an input matrix, of which a vector is the only column."""
    A = square(names[0], A)
    n = len(A)
    B = np.zeros((n, 0)) if B is None else real_array(names[1], B)
    if B.size == 0 or (B.ndim < 2 and (B.size == n or n == 1)):
        B = B.reshape(n, B.size // n)
    p = B.shape[0] if B.ndim == 2 and B.shape[0] != n == B.shape[1] else (*B.shape, 1, 1)[1]
    return A, frozen(shaped(names[1], B, (n, p), meaning="a row a state and a column an input"))


def timebase(dt: Any) -> float:
    """Check a python-control timebase; None counts as continuous."""
    if dt is None or isinstance(dt, bool):
        return dt or 0
    period = positive("dt", dt, zero=True)
    return dt if isinstance(dt, int) else period


def _unpack(system: Any, B: Any, dt: float | None) -> tuple[Array, Array, float | None]:
    if not isinstance(system, ct.StateSpace):
        raise TypeError(
            f"A must be a matrix or a StateSpace, not a {type(system).__name__}; "
            "convert it with control.ss or control.linearize"
        )
    if B is not None or (None not in (dt, system.dt) and dt != system.dt):
        raise ValueError("B and dt come from the StateSpace given as A; leave them out")
    require_state_output("A", system)
    return system.A, system.B, dt if system.dt is None else system.dt


def require_state_output(name: str, system: ct.StateSpace) -> None:
    """Refuse a linear system whose output is not its state."""
    if not np.array_equal(system.C, np.eye(system.nstates)) or system.D.any():
        raise ValueError(
            f"{name} must output its whole state (C = I, D = 0), since nodes measure all of it; "
            "pass control.ss(sys.A, sys.B, numpy.eye(sys.nstates), 0, sys.dt)"
        )
