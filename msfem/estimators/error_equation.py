"""The linear part of the equation that the error of one species obeys.

The fine residual of a run is r = loads + M₁ R(u) − M u′ − A u, and e = u_fine − u obeys

    M e′ + A e = M₁ (R(u + e) − R(u)) + r.

u′ is the one that the Galerkin equations give, so r holds nothing of the error in time. A term N(u)
with a law is part of r as it is, and its derivative at u joins A.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, Solve, Sparse, finite_or_zero, sum_blocks
from msfem.compiled import Floats, OutTable, kernel
from msfem.linalg.columns import add_scaled
from msfem.reduction.fine_matrices import FineMatrices
from msfem.reduction.galerkin import Galerkin


class Residual(NamedTuple):
    """r = loads + M stored + M₁ density − A values.

    It stays in its terms, so that a step's load takes one pass over the matrices.
    """

    loads: Array
    stored: Array
    density: Array
    values: Array


class ErrorEquation:
    """One species' residuals and matrices on the fine mesh."""

    def __init__(self, galerkin: Galerkin, fine: FineMatrices, offset: float, t_end: float) -> None:
        self._galerkin, self._offset, self._t_end = galerkin, offset, t_end
        self._equation = galerkin.grid.equation
        self._fine = fine
        self.volumes = galerkin.grid.partition.volumes
        self._interior, self._walls = self._fine.first_interior, self._fine.boundary(0.0)
        self._of_laws: Sparse | None = None

    def residual(
        self,
        v: Array,
        reaction: Array,
        rate: Array,
        change: Array,
        dt: float,
        t: float,
        then: float,
        laws: tuple[Array, Sparse] | None = None,
    ) -> Residual:
        """Return r at one state. The steps that follow use the A of that moment.

        Args:
            v: The nodal values at time `t`.
            reaction: R there.
            rate: M c′ there.
            change: The recent change per time of the coefficients of basis and lift.
            dt: The run's step.
            t: The time of the boundary data.
            then: The time of all other data.
            laws: N there, and its derivative.
        """
        galerkin, fine, equation = self._galerkin, self._fine, self._equation
        if equation.transport_varies:
            self._interior = fine.interior(then)
        if equation.boundary.exchange_varies:
            self._walls = fine.boundary(then)
        own, lift = np.split(change, [galerkin.size])
        # The ridge of A slows every step down, which is an error of the space.
        speeds = galerkin.solve_mass(rate - dt * galerkin.operator.ridges[1] * own)
        stored = galerkin.basis.expand(galerkin.grid, -galerkin.coefficients(speeds, lift))
        walls, loads = equation.boundary, galerkin.grid.source_load(then)
        if len(walls.surface.cells):
            loads = loads + walls.inflow(t, self._offset)
        if laws:
            loads, self._of_laws = loads - laws[0] + laws[1] @ v, laws[1]
            if walls.periodic.any():
                self._of_laws = sum_blocks([laws[1]], [walls.master], len(v))
        if walls.periodic.any():
            loads = np.bincount(walls.master, loads, len(v))
        return Residual(loads, stored, reaction, v)

    def transients(
        self, last: Residual, rate: Array, change: Array, dt: float, count: int
    ) -> Iterator[Residual]:
        """Yield r at each of some Euler steps that lead up to the `last`.

        The coarse state takes the same steps, so that its own fast decay is in the residuals.

        Args:
            rate: M c′ at the end.
            change: The change of the coefficients over all the steps.
        """
        galerkin, equation = self._galerkin, self._equation
        # If A or a lift moves, the early residuals cannot be told from the latest one.
        if equation.boundary.data_vary or equation.transport_varies or equation.species.has_laws:
            yield from [last] * count
            return
        operator, no_lift = galerkin.operator, 0 * change[galerkin.size :]
        behind, speeds = -change[: galerkin.size], galerkin.solve_mass(rate)
        for _ in range(count):
            own = operator.shifted(dt)(rate - operator.apply_stiffness(behind))
            behind = behind + dt * own
            slower, v = (
                galerkin.basis.expand(galerkin.grid, np.append(each, no_lift))
                for each in (speeds - own, behind)
            )
            yield last._replace(stored=last.stored + slower, values=last.values + v)

    def step_residual(
        self, shift: float, history: Array, feedback: Array, residual: Residual, guess: Array
    ) -> Array:
        """Return M history + γ (M₁ feedback + r), less (M + γA) guess."""
        stored, density, values = terms = np.empty((3, len(guess)))
        _gather_terms(shift, history, feedback, *residual[1:], guess, terms)
        rest = self._image(stored, density, -shift, values)
        add_scaled(rest[:, None], np.array([shift]), residual.loads[:, None])
        return rest

    def apply(self, shift: float, e: Array, density: Array | None) -> Array:
        """Return (M + γA) e + M₁ density."""
        return self._image(e, density, shift, e)

    def diagonal(self, shift: float) -> Array:
        """Return the diagonal of M + γA; the one of t = 0 is near enough."""
        mass, stiffness = self._fine.diagonals
        return mass + shift * stiffness

    def cycle(self, shift: float) -> Solve:
        """Return a rough inverse of a multiple of M + γA."""
        cycle = self._fine.cycle(shift, self._t_end)
        if self._of_laws is None:
            return cycle
        # By Kirchhoff's transform, the derivative of a diffusion law is A(scale) · diag(law).
        own = (
            self._fine.first_interior.diagonal() + self._walls.diagonal() + self._of_laws.diagonal()
        )
        factors = finite_or_zero(
            self.diagonal(shift) / (self._fine.diagonals[0] + shift * np.abs(own))
        )
        factors = factors[self._equation.boundary.master]
        return lambda load: factors * cycle(load)

    def admissible(self, e: Array) -> Array:
        """Return a field made zero at the Dirichlet nodes, and periodic."""
        walls, e = self._equation.boundary, e.copy()
        e[walls.fixed] = 0.0
        return e[walls.master]

    def norm(self, e: Array) -> float:
        """Return the root mean square of a nodal field."""
        return float(np.sqrt(abs(e @ self._fine.unit_mass.times(e)) / self.volumes.sum()))

    def _image(self, stored: Array, density: Array | None, shift: float, values: Array) -> Array:
        """Return M stored + M₁ density + γ A values."""
        mass, unit_mass = self._fine.mass, self._fine.unit_mass
        more = shift, self._interior, values
        if density is None or mass is unit_mass:
            image = mass.times(stored if density is None else stored + density, more)
        else:
            image = mass.times(stored, more) + unit_mass.times(density)
        if self._of_laws is not None:
            image += shift * (self._of_laws @ values)
        return image + shift * (self._walls @ values) if self._walls.nnz else image


@kernel
def _gather_terms(
    shift: float,
    history: Floats,
    feedback: Floats,
    stored: Floats,
    density: Floats,
    values: Floats,
    guess: Floats,
    terms: OutTable,
) -> None:
    for i in range(len(guess)):
        terms[0, i] = history[i] - guess[i] + shift * stored[i]
        terms[1, i] = shift * (feedback[i] + density[i])
        terms[2, i] = values[i] + guess[i]
