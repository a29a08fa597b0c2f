"""The projection of the terms that depend on t.

The basis and A are built with the coefficients of t = 0, and D(t) = A(t) − A(0) is kept apart. For
a term that is linear in its coefficient, D(t) is an affine expansion whose matrices are projected
once. Any other term is assembled and projected anew for each step.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.fem.time_dependent_terms import LinearTerm, TimeDependentTerm, time_dependent_terms
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.qdeim import interpolation_points

_TOLERANCE = 1e-8  # of the expansion, relative to the coefficient
_VALIDATION_TOLERANCE = 1e-5  # looser, since the worst of all places exceeds the worst of a few
_MOST_MODES = 32  # then the expansion starts afresh, which bounds its memory
_TIMES_KEPT = 4  # about the stages of one step
_VALIDATION_PLACES = 256  # they find a change in 2% of the cells with a probability of 99%


class TimeDependentOperator(ABC):
    """A part of D(t) = A(t) − A(0), on one species' basis and lift. It serves one run.

    Attributes:
        is_implicit: Whether a first-order step reads it at its end, as it does the boundary data.
    """

    is_implicit = False

    @abstractmethod
    def matrix(self, t: float) -> Sparse:
        """Return D(t)."""

    @abstractmethod
    def needs_refreezing(self, frozen_at: float, t: float, dt: float) -> bool:
        """Return whether the change since `frozen_at` is too large to be treated explicitly."""

    @abstractmethod
    def validate(self, t: float) -> bool:
        """Check D(t) on the whole mesh. If it was wrong, mend it and return False."""

    def apply(self, t: float, coefficients: Array) -> Array:
        """Return D(t) times a vector."""
        return self.matrix(t) @ coefficients


class Reassembly(TimeDependentOperator):
    """D(t), assembled on the fine mesh and projected for each time. No part of it is explicit."""

    is_implicit = True

    def __init__(self, galerkin: Galerkin, terms: Sequence[TimeDependentTerm]) -> None:
        self._galerkin, self._terms = galerkin, terms
        self._known: dict[float, Sparse] = {}
        self._first = self._projected(0.0)

    def matrix(self, t: float) -> Sparse:
        if (matrix := self._known.get(t)) is None:
            matrix = self._projected(t) - self._first
            self._known = dict([*self._known.items()][-_TIMES_KEPT:]) | {t: matrix}
        return matrix

    def needs_refreezing(self, frozen_at: float, t: float, dt: float) -> bool:
        return bool((self.matrix(frozen_at) != self.matrix(t)).nnz)

    def validate(self, t: float) -> bool:
        for term in self._terms:
            term.warn_of_mesh(t)
        return True

    def _projected(self, t: float) -> Sparse:
        return self._galerkin.project_terms([part for term in self._terms for part in term.at(t)])


class AffineExpansion(TimeDependentOperator):
    """D(t) = Σₖ aₖ(t) Dₖ, by empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004).

    The change of the coefficient since t = 0 is expanded in orthonormal modes, and Dₖ is the
    projected term of mode k. The amplitudes aₖ(t) are fitted by least squares, at interpolation
    places and at random validation places. If the fit misses there, the coefficient is read at all
    places, and what the modes lack becomes a new one.
    """

    def __init__(self, galerkin: Galerkin, term: LinearTerm) -> None:
        self._galerkin, self._term = galerkin, term
        self._initial = term.coefficient(0.0)
        self._size = float(np.abs(self._initial).max())
        self._modes: list[Array] = []
        self._matrices: list[Sparse] = []
        self._places = np.zeros(0, dtype=int)  # of the interpolation
        self._latest: tuple[float, Array] | None = None  # a time and its amplitudes
        self._random = np.random.default_rng(0)
        self._candidates = self._draw(8 * _VALIDATION_PLACES)  # for those places
        self._watched = self._draw(_VALIDATION_PLACES)  # for stability

    def apply(self, t: float, coefficients: Array) -> Array:
        result = np.zeros_like(coefficients)
        for amplitude, matrix in zip(self._amplitudes(t), self._matrices, strict=True):
            result += amplitude * (matrix @ coefficients)
        return result

    def matrix(self, t: float) -> Sparse:
        pairs = zip(self._amplitudes(t), self._matrices, strict=True)
        return sum((a * matrix for a, matrix in pairs), sparse.csr_array(self._galerkin.mass.shape))

    def needs_refreezing(self, frozen_at: float, t: float, dt: float) -> bool:
        self._amplitudes(t)  # a new mode adds the place where it peaks
        return not self._term.is_stable(frozen_at, t, dt, np.append(self._places, self._watched))

    def validate(self, t: float) -> bool:
        miss = self._term.coefficient(t) - self._initial
        for amplitude, mode in zip(self._amplitudes(t), self._modes, strict=True):
            miss -= amplitude * mode
        if np.abs(miss).max() <= _VALIDATION_TOLERANCE * self._size:
            return True
        self._expand(t)
        return False

    def _draw(self, count: int) -> Array:
        places = self._initial.shape[1]
        if places <= count or self._term.is_cheap:
            return np.arange(places)
        return self._random.integers(places, size=count)

    def _amplitudes(self, t: float) -> Array:
        """Return aₖ(t). This may add a mode."""
        if self._latest is None or self._latest[0] != t:
            fitted = self._fit(t, np.append(self._places, self._draw(_VALIDATION_PLACES)))
            self._latest = t, self._expand(t) if fitted is None else fitted
        return self._latest[1]

    def _fit(self, t: float, places: Array) -> Array | None:
        """Return the amplitudes that match the coefficient at some places; None if none do."""
        change = (self._term.coefficient(t, places) - self._initial[:, places]).ravel()
        shapes = np.reshape([mode[:, places] for mode in self._modes], (-1, change.size))
        amplitudes = np.linalg.lstsq(shapes.T, change, rcond=None)[0]
        missed = np.abs(amplitudes @ shapes - change).max()
        return amplitudes if missed <= 10 * _TOLERANCE * self._size else None

    def _expand(self, t: float) -> Array:
        """Return the amplitudes of the coefficient at all places, with a new mode if need be."""
        if len(self._modes) == _MOST_MODES:
            self._modes, self._matrices, self._places = [], [], self._places[:0]
        values = self._term.coefficient(t)
        self._size = max(self._size, float(np.abs(values).max()))
        rest, amplitudes = values - self._initial, np.zeros(len(self._modes))
        for k, mode in 2 * list(enumerate(self._modes)):  # Gram–Schmidt, twice
            overlap = np.vdot(mode, rest)
            amplitudes[k] += overlap
            rest -= overlap * mode
        self._latest = None
        if np.abs(rest).max() <= _TOLERANCE * self._size:
            return amplitudes
        norm = np.linalg.norm(rest)
        self._modes.append(mode := rest / norm)
        self._matrices.append(self._galerkin.project_terms([self._term.with_coefficient(mode)]))
        self._places = self._interpolation_places()
        return np.append(amplitudes, norm)

    def _interpolation_places(self) -> Array:
        """Return the places at which the modes peak, and those that Q-DEIM chooses."""
        peaks = [np.abs(mode).max(axis=(0, 2)).argmax() for mode in self._modes]
        pool = np.unique(np.concatenate([peaks, self._places, self._candidates]))
        table = np.array([mode[:, pool].swapaxes(0, 1).ravel() for mode in self._modes]).T
        return np.union1d(peaks, pool[interpolation_points(table) // (len(table) // len(pool))])


def time_dependent_operators(galerkin: Galerkin) -> list[TimeDependentOperator]:
    """Return the operators that add up to one species' D(t); none if its A is constant."""
    terms = time_dependent_terms(galerkin.grid.equation)
    linear = [term for term in terms if isinstance(term, LinearTerm)]
    # An explicit part would break the bounds.
    if len(linear) < len(terms) or (terms and galerkin.grid.equation.fine.scheme.keeps_bounds):
        return [Reassembly(galerkin, terms)]
    return [AffineExpansion(galerkin, term) for term in linear]
