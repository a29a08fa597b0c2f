"""One species' semi-discrete equation as SciPy matrices, for methods of one's own."""

from collections.abc import Callable

import numpy as np

from msfem.arrays import Array, Sparse, sum_blocks
from msfem.exceptions import InputError
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.multiscale.cell import CoarseCell
from msfem.reduction.extension import HarmonicExtension
from msfem.reduction.galerkin import Galerkin

_ROUNDING = 1e-10  # a smaller share of the Dirichlet data needs no lift of its own


class Matrices(DropsCachesWhenPickled):
    """The matrices of one species. `Model.matrices` makes them.

    Without a reaction, the nodal values are u = basis @ c + lift(t), where

        mass @ c′ + stiffness @ c = load(t),    mass @ c(0) = basis.T @ fine_mass @ initial.

    The lift is orthogonal to the basis in the inner product of `fine_mass`, so its derivative in
    time drops out. The functions of a multiscale basis may be nearly dependent, and `mass` is then
    nearly singular: prefer implicit steps, and add about 1e-12 of its diagonal before a
    factorisation. All matrices are CSR arrays, and changing them does not change the model.

    Args:
        galerkin: The projection of the species.
        offset: The constant that runs subtract from u. The lift holds it exactly.

    Attributes:
        mass: `basis.T @ fine_mass @ basis`.
        stiffness: `basis.T @ fine_stiffness @ basis`.

    Raises:
        InputError: If a coefficient of A depends on t, or the species has a `Nonlinear` one.
    """

    def __init__(self, galerkin: Galerkin, offset: float = 0.0) -> None:
        self._galerkin, self._grid, self._offset = galerkin, galerkin.grid, offset
        self._equation = equation = galerkin.grid.equation
        if equation.species.has_laws:
            raise InputError(
                f"species {equation.name!r} has no single matrices, as it is Nonlinear. For those "
                "of its scales, state these as plain coefficients"
            )
        if equation.operator_varies:
            data = equation.time_dependent_data()
            varying = next((k for k in ("velocity", "diffusion") if k in data), "Robin coefficient")
            raise InputError(
                f"species {equation.name!r} has no single stiffness matrix, as its {varying} "
                "depends on t. For the matrices of one time, state that as a function of x alone"
            )
        own = slice(galerkin.size)
        self.mass: Sparse = galerkin.mass[own, own].copy()
        self.stiffness: Sparse = galerkin.stiffness[own, own].copy()

    def __repr__(self) -> str:
        return f"<Matrices of {self._equation.name!r}: {self._galerkin.size:,} unknowns>"

    @lazy
    def basis(self) -> Sparse:
        """The values of the basis functions, `(nodes, unknowns)`; zero at Dirichlet nodes."""
        nodes = np.arange(self._equation.fine.node_count)
        return self._galerkin.basis.rows(self._grid, nodes)[:, : self._galerkin.size]

    @lazy
    def fine_mass(self) -> Sparse:
        """∫ capacity u v on all nodes, with Dirichlet nodes and both periodic sides."""
        return self._assembled(CoarseCell.mass)

    @lazy
    def fine_stiffness(self) -> Sparse:
        """The sum of all terms of A on those nodes, Robin terms and the form included."""
        return self._assembled(CoarseCell.stiffness)

    def lift(self, t: float = 0.0) -> Array:
        """Return a nodal field that has the Dirichlet data of time t, `(nodes,)`."""
        return self._lift_at(t) if self._equation.boundary.data_vary else self._first_lift.copy()

    def load(self, t: float = 0.0) -> Array:
        """Return basis.T @ (sources + boundary fluxes − fine_stiffness @ lift(t))."""
        if not self._equation.varies_in_time:
            return self._first_load.copy()
        return self._load_at(t)

    @lazy
    def _first_lift(self) -> Array:
        return self._lift_at(0.0)

    @lazy
    def _first_load(self) -> Array:
        return self._load_at(0.0)

    def _lift_at(self, t: float) -> Array:
        """Lift the data with the model's own lifts, and what those lack κ-harmonically."""
        galerkin, modes = self._galerkin, self._equation.dirichlet_modes
        data = self._equation.boundary.dirichlet(t) - self._offset
        amplitudes = modes.T @ data
        lift = galerkin.basis.expand(self._grid, np.append(np.zeros(galerkin.size), amplitudes))
        if np.linalg.norm(rest := data - modes @ amplitudes) > _ROUNDING * np.linalg.norm(data):
            lift += self._extend(rest)
        lift += self._offset
        return lift - galerkin.field(self._fine_mass @ lift)

    def _load_at(self, t: float) -> Array:
        loads = self._grid.source_load(t) + self._equation.boundary.inflow(t)
        return self._galerkin.restrict(loads - self._fine_stiffness @ self.lift(t))

    def _extend(self, data: Array) -> Array:
        if not self._galerkin.is_whole_mesh:
            return self._harmonic_extension(data[:, None])[:, 0]
        field = np.zeros(self._equation.fine.node_count)  # the basis holds all the rest
        field[self._equation.boundary.fixed] = data
        return field

    @lazy
    def _harmonic_extension(self) -> HarmonicExtension:
        boundary = self._equation.boundary
        return HarmonicExtension(self._grid, boundary.fixed, boundary.master)

    # Copies of their own, since scikit-fem's `enforce` and the like may overwrite the public ones.
    @lazy
    def _fine_mass(self) -> Sparse:
        return self._assembled(CoarseCell.mass)

    @lazy
    def _fine_stiffness(self) -> Sparse:
        return self._assembled(CoarseCell.stiffness)

    def _assembled(self, matrix: Callable[[CoarseCell], Sparse]) -> Sparse:
        cells, size = self._grid.cells, self._equation.fine.node_count
        return sum_blocks(list(map(matrix, cells)), [cell.region.nodes for cell in cells], size)
