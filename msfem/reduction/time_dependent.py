"""Velocities and Robin coefficients that change in time.

The basis and A are built with the coefficient of t = 0. Where A is linear in it, the change since
then is expanded in a few modes, found as the run meets them, whose matrices are projected once.
"""

import threading
from abc import ABC, abstractmethod
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from msfem.arrays import Array, Sparse
from msfem.fem.quadrature import rule
from msfem.fem.tensors import diagonal
from msfem.problem.coefficients import depends_on_time
from msfem.reduction.galerkin import Galerkin

_TOLERANCE = 1e-8  # of the expansion, relative to the coefficient
_AUDIT_TOLERANCE = 1e-5  # looser, since the worst place exceeds the worst witness
_MOST_MODES = 32  # then the expansion starts afresh, which bounds its memory
_TIMES_KEPT = 4
_WITNESSES = 256  # cells that check the expansion at each evaluation


class TimeDependentOperator(ABC):
    """D(t) = A(t) − A(0), on one species' basis and lift.

    Attributes:
        is_implicit: Whether a first-order step reads it at its end, as it does the boundary data.
    """

    is_implicit = False

    @abstractmethod
    def matrix(self, t: float) -> Sparse:
        """D(t)."""

    @abstractmethod
    def needs_refreezing(self, frozen_at: float, t: float, dt: float) -> bool:
        """Whether the change since `frozen_at` is too large to be treated explicitly."""

    def apply(self, t: float, coefficients: Array) -> Array:
        """D(t) times a vector."""
        return self.matrix(t) @ coefficients

    def validate(self, t: float) -> bool:
        """Check any shortcut at every place; if it fails there, mend it and return False."""
        return True


class RebuiltDrift(TimeDependentOperator):
    """A is projected anew for each step.

    Fitting and dispersion are not linear in the velocity, and an explicit part would break bounds.
    """

    is_implicit = True

    def __init__(self, galerkin: Galerkin) -> None:
        self._galerkin, self._warned = galerkin, galerkin.grid.equation.is_doubted
        self._known: dict[float, Sparse] = {}
        self._first = self._whole(0.0)

    def matrix(self, t: float) -> Sparse:
        if (matrix := self._known.get(t)) is None:
            matrix = self._whole(t) - self._first
            self._known = dict([*self._known.items()][-_TIMES_KEPT:]) | {t: matrix}
        return matrix

    def needs_refreezing(self, frozen_at: float, t: float, dt: float) -> bool:
        return bool((self.matrix(frozen_at) != self.matrix(t)).nnz)

    def validate(self, t: float) -> bool:
        equation = self._galerkin.grid.equation
        self._warned = self._warned or equation.doubts(*equation.coefficients_at(t))
        return True

    def _whole(self, t: float) -> Sparse:
        grid = self._galerkin.grid
        interior, exchange = grid.interior(t), grid.equation.boundary.exchange(t)

        def of(number: int) -> Sparse:
            cell = grid.cells[number]
            return interior(cell) + cell.surface.mass(exchange[grid.facets_of(number)], len(cell))

        return self._galerkin.projected(of)


class ExpandedDrift(TimeDependentOperator):
    """D(t) = Σₖ aₖ(t) Dₖ.

    Coefficients have shape `(components, places, points)`; a place is a fine cell or a facet.
    """

    def __init__(self, galerkin: Galerkin, initial: Array) -> None:
        self._galerkin, self._equation = galerkin, galerkin.grid.equation
        self._initial = initial
        self._size = float(np.abs(initial).max())
        self._modes: list[Array] = []
        self._matrices: list[Sparse] = []
        self._anchors = np.zeros(0, dtype=int)
        self._latest: tuple[float, Array] | None = None
        self._lock = threading.Lock()  # runs on several threads may share a model
        self._random = np.random.default_rng(0)
        self._witnesses = self._draw(8 * _WITNESSES)

    @abstractmethod
    def _evaluate(self, t: float, places: Array | None) -> Array:
        """The coefficient at some places, or at all."""

    @abstractmethod
    def _cell_matrix(self, change: Array, number: int) -> Sparse:
        """The fine matrix of a change on one coarse cell."""

    def apply(self, t: float, coefficients: Array) -> Array:
        result = np.zeros_like(coefficients)
        for amplitude, _, matrix in self._terms(t):
            result += amplitude * (matrix @ coefficients)
        return result

    def matrix(self, t: float) -> Sparse:
        return sum(
            (a * matrix for a, _, matrix in self._terms(t)),
            sparse.csr_array(self._galerkin.mass.shape),
        )

    def validate(self, t: float) -> bool:
        change = self._evaluate(t, None) - self._initial
        for amplitude, mode, _ in self._terms(t):
            change -= amplitude * mode
        if np.abs(change).max() <= _AUDIT_TOLERANCE * self._size:
            return True
        with self._lock:
            self._learn(t)
        return False

    def _draw(self, count: int) -> Array:
        places = self._initial.shape[1]
        return np.arange(places) if places <= count else self._random.integers(places, size=count)

    def _terms(self, t: float) -> list[tuple[float, Array, Sparse]]:
        """The amplitude, shape and matrix of each mode."""
        with self._lock:
            if self._latest is None or self._latest[0] != t:
                fitted = self._fit(t, np.append(self._anchors, self._draw(_WITNESSES)))
                self._latest = t, self._learn(t) if fitted is None else fitted
            return list(zip(self._latest[1], self._modes, self._matrices, strict=True))

    def _fit(self, t: float, places: Array) -> Array | None:
        change = (self._evaluate(t, places) - self._initial[:, places]).ravel()
        shapes = np.array([mode[:, places].ravel() for mode in self._modes]).reshape(
            -1, change.size
        )
        amplitudes = np.linalg.lstsq(shapes.T, change, rcond=None)[0]
        missed = np.abs(amplitudes @ shapes - change).max()
        return amplitudes if missed <= 10 * _TOLERANCE * self._size else None

    def _learn(self, t: float) -> Array:
        """Expand the coefficient at all places, with a new mode if need be."""
        if len(self._modes) == _MOST_MODES:
            self._modes, self._matrices, self._anchors = [], [], self._anchors[:0]
        values = self._evaluate(t, None)
        self._size = max(self._size, float(np.abs(values).max()))
        rest, amplitudes = values - self._initial, np.zeros(len(self._modes))
        for k, mode in 2 * list(enumerate(self._modes)):
            overlap = np.vdot(mode, rest)
            amplitudes[k] += overlap
            rest -= overlap * mode
        self._latest = None
        if np.abs(rest).max() <= _TOLERANCE * self._size:
            return amplitudes
        norm = np.linalg.norm(rest)
        self._modes.append(rest / norm)
        self._matrices.append(self._galerkin.projected(partial(self._cell_matrix, self._modes[-1])))
        # Anchors are the entries that tell the modes apart best.
        peaks = [np.abs(mode).max(axis=(0, 2)).argmax() for mode in self._modes]
        pool = np.unique(np.concatenate([peaks, self._anchors, self._witnesses]))
        table = np.array([mode[:, pool].swapaxes(0, 1).ravel() for mode in self._modes])
        pivots = qr(table, mode="r", pivoting=True)[1][: len(table)]
        self._anchors = np.union1d(peaks, pool[pivots // (table.shape[1] // len(pool))])
        return np.append(amplitudes, norm)


class VelocityDrift(ExpandedDrift):
    """A velocity β(x, t)."""

    def __init__(self, galerkin: Galerkin, initial: Array) -> None:
        equation = galerkin.grid.equation
        fine = equation.fine
        self._shape = fine.dim, fine.cell_count, len(rule(fine.mesh.elem).weights)
        super().__init__(galerkin, np.broadcast_to(initial, self._shape))
        damping = (diagonal(equation.diffusion) * equation.capacity).min(axis=(0, 2))
        self._damping = np.broadcast_to(damping, fine.cell_count)
        weakest = np.argsort(self._damping, kind="stable")[:_WITNESSES]
        self._watched = np.append(self._draw(_WITNESSES), weakest)
        self._warned = equation.is_doubted

    def _evaluate(self, t: float, places: Array | None) -> Array:
        values = self._equation.velocity_at(t, places)
        if places is None and not self._warned:
            self._warned = self._equation.doubts(self._equation.diffusion, values)
        count = self._shape[1] if places is None else len(places)
        return np.broadcast_to(values, (self._shape[0], count, self._shape[2]))

    def _cell_matrix(self, change: Array, number: int) -> Sparse:
        region = self._galerkin.grid.cells[number].region
        return region.stiffness(None, region.cut(change))

    def needs_refreezing(self, frozen_at: float, t: float, dt: float) -> bool:
        # Diffusion damps explicit convection while Δt |δβ|² ≤ 2 κ capacity.
        self._terms(t)  # a new mode brings the place where it peaks
        places = np.append(self._anchors, self._watched)
        change = self._evaluate(t, places) - self._evaluate(frozen_at, places)
        return bool((dt * (change**2).sum(axis=0).max(axis=1) > self._damping[places] / 4).any())


class ExchangeDrift(ExpandedDrift):
    """A Robin coefficient α(x, t)."""

    def _evaluate(self, t: float, places: Array | None) -> Array:
        values = self._equation.boundary.exchange(t)[None]
        return values if places is None else values[:, places]

    def _draw(self, count: int) -> Array:
        return np.arange(self._initial.shape[1])  # the boundary is small enough to check whole

    def _cell_matrix(self, change: Array, number: int) -> Sparse:
        grid = self._galerkin.grid
        cell = grid.cells[number]
        return cell.surface.mass(change[0, grid.facets_of(number)], len(cell))

    def needs_refreezing(self, frozen_at: float, t: float, dt: float) -> bool:
        frozen = self._evaluate(frozen_at, None)
        return bool((np.abs(self._evaluate(t, None) - frozen) > np.abs(frozen) / 4).any())


def time_dependent_operators(galerkin: Galerkin) -> list[TimeDependentOperator]:
    """The drifts of one species; none if its operator is constant."""
    equation = galerkin.grid.equation
    turns, found = depends_on_time(equation.species.velocity), list[TimeDependentOperator]()
    varies = turns or equation.boundary.exchange_varies
    if equation.diffusion_varies or (equation.fine.monotone and varies):
        return [RebuiltDrift(galerkin)]
    if turns:
        found.append(VelocityDrift(galerkin, equation.velocity_at(0.0)))
    if equation.boundary.exchange_varies:
        found.append(ExchangeDrift(galerkin, equation.exchange[None]))
    return found
