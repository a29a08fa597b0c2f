"""Assembly on any set of fine cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse, zeroed
from msfem.fem.assembly import Pattern, add_matrices
from msfem.fem.edges import edge_fluxes, edge_matrices, edges, is_simplex, rough_conductances
from msfem.fem.quadrature import (
    GAUSS,
    Geometry,
    Quadrature,
    ShapeFunctions,
    circumferences,
    rule,
)
from msfem.fem.shared import LARGEST_SHARED_PATTERN, SharedTables
from msfem.fem.tensors import diagonal, paired
from msfem.fem.terms import CellTerm, Diffusion, Term, transport_terms
from msfem.lazy import DropsCachesWhenPickled, lazy

_CELLS_AT_ONCE = 2**15  # bounds the memory of the cell matrices


@dataclass(eq=False)
class Region(DropsCachesWhenPickled):
    """Some cells of the fine mesh, with their nodes numbered from zero.

    Coefficients are arrays of shape `(components, cells, points)` at the quadrature points; an
    axis of length 1 is broadcast.

    Attributes:
        element: The scikit-fem element class.
        cells: The cells' numbers in the whole mesh, ascending.
        nodes: The nodes' numbers in the whole mesh, ascending.
        points: The nodes' coordinates, `(dim, nodes)`.
        connectivity: The local node numbers of each cell, `(corners, cells)`.
        quadrature: How terms and masses are integrated.
        shared: The tables that it has in common with other regions of its mesh.
    """

    element: Any
    cells: Array
    nodes: Array
    points: Array
    connectivity: Array
    quadrature: Quadrature = GAUSS
    shared: SharedTables = field(default_factory=SharedTables, repr=False)

    @classmethod
    def of(
        cls,
        mesh: Any,
        cells: Array,
        quadrature: Quadrature = GAUSS,
        shared: SharedTables | None = None,
    ) -> "Region":
        """Return the region that `cells` form in a scikit-fem mesh."""
        common = quadrature, shared or SharedTables()
        if len(cells) == mesh.t.shape[1]:
            return cls(mesh.elem, cells, np.arange(mesh.p.shape[1]), mesh.p, mesh.t, *common)
        corners = np.take(mesh.t, cells, axis=1)
        corners -= (first := corners.min())
        is_used = np.zeros(corners.max() + 1, dtype=bool)
        is_used[corners] = True
        used, number = np.flatnonzero(is_used), np.empty(len(is_used), np.int32)
        number[used] = np.arange(len(used))
        points = np.take(mesh.p, nodes := first + used, axis=1)
        return cls(mesh.elem, cells, nodes, points, number.take(corners), *common)

    def cut(self, coefficient: Array) -> Array:
        """Return this region's part of a coefficient on the whole mesh."""
        whole = coefficient.shape[1] in (1, len(self.cells))
        return coefficient if whole else np.take(coefficient, self.cells, 1)

    def holds(self, cells: Array) -> Array:
        """Return whether each of some cells of the whole mesh belongs to this region."""
        return self.cells.take(np.searchsorted(self.cells, cells), mode="clip") == cells

    def assemble(self, terms: Sequence[Term]) -> Sparse:
        """Return the sum of the matrices of terms whose coefficients cover this region."""
        on_cells = [term for term in terms if isinstance(term, CellTerm)]
        matrices = [self._matrix(partial(self._cell_matrices, on_cells))] if on_cells else []
        matrices += [term.matrix(self) for term in terms if not isinstance(term, CellTerm)]
        return reduce(add, matrices) if matrices else sparse.csr_array((len(self.nodes),) * 2)

    def cell_matrices(self, terms: Sequence[CellTerm]) -> Array:
        """Return the terms' matrix on each cell, `(cells or 1, corners, corners)`."""
        corners = len(self.connectivity)
        return self._cell_matrices(terms, slice(None)).reshape(-1, corners, corners)

    def summed(self, matrices: Array) -> Sparse:
        """Return the sum of a matrix on each cell, `(cells, corners, corners)`."""
        return self._matrix(matrices.reshape(len(matrices), -1).__getitem__)

    def row_sums(self, terms: Sequence[Term]) -> Array:
        """Return the exact row sums of `assemble(terms)`."""
        return reduce(add, (term.row_sums(self) for term in terms), np.zeros(len(self.nodes)))

    def assemble_differences(self, terms: Sequence[CellTerm]) -> Sparse:
        """Return `assemble(terms)` less its row sums on the diagonal: Σⱼ aᵢⱼ (uⱼ − uᵢ)."""
        matrix = self.assemble(terms)
        if (sums := self.row_sums(terms)).any():
            matrix.setdiag(matrix.diagonal() - sums)  # a subtraction would change the pattern
        return matrix

    def mass(self, weight: Array) -> Sparse:
        """Return ∫ weight φⱼ φᵢ."""
        if weight.size == 1:
            return self.unit_mass * weight.item()
        return self._matrix(partial(self._masses, weight))

    @lazy
    def unit_mass(self) -> Sparse:
        """∫ φⱼ φᵢ. The equal regions of a uniform box share one matrix, so do not change it."""
        masses, dx = partial(self._masses, np.ones((1, 1, 1))), self._gauss_geometry.dx
        if len(dx) > 1 or self.connectivity.size > LARGEST_SHARED_PATTERN:
            return self._matrix(masses)
        key = self.connectivity.tobytes(), dx.tobytes(), self.quadrature
        if (matrix := self.shared.unit_masses.get(key)) is None:
            matrix = self.shared.unit_masses[key] = self._matrix(masses)
        return matrix

    def stiffness(
        self, diffusion: Array | None, velocity: Array | None = None, links: Array | None = None
    ) -> Sparse:
        """Return ∫ diffusion ∇φⱼ·∇φᵢ + (velocity·∇φⱼ) φᵢ; None leaves a term out.

        Args:
            links: The coefficient of an `EdgeConvection`, which then replaces the velocity.
        """
        return self.assemble(transport_terms(diffusion, velocity, links))

    def link_stiffness(self, diffusion: Array) -> Sparse:
        """Return a diffusion matrix with entries only along the edges, which suits multigrid."""
        if is_simplex(self.element):  # it has only its edges anyway
            return self.stiffness(diffusion)

        def matrices(at: slice) -> Array:
            own, corners = _part(diagonal(diffusion), 1, at), self._corners(at)
            if self.shared.axisymmetric:
                own = own * circumferences(corners[0].mean(axis=0))[:, None]
            return edge_matrices(self.element, rough_conductances(self.element, corners, own))

        matrix = self._matrix(matrices)
        matrix.eliminate_zeros()
        return matrix

    def conductances(self, diffusion: Array) -> Array:
        """Return minus each cell's stiffness between the ends of its edges, `(edges, cells)`."""
        (first, second), terms = edges(self.element), [Diffusion(diffusion)]
        entries = first * len(self.connectivity) + second
        return self._by_edge(lambda at: -self._cell_matrices(terms, at)[:, entries].T)

    def fluxes(self, velocity: Array) -> Array:
        """Return what flows along each cell's edges, `(edges, cells)`: see `edge_fluxes`."""

        def of(at: slice) -> Array:
            return edge_fluxes(self._shapes(at), self._corners(at), _part(velocity, 1, at))

        return self._by_edge(of)

    def load(self, density: Array) -> Array:
        """Return ∫ density φᵢ."""
        if density.size == 1 and not density.item():
            return np.zeros(len(self.nodes))
        shares = rule(self.element).values @ (density[0] * self._gauss_geometry.dx).T
        shares = np.broadcast_to(shares, self.connectivity.shape)
        return np.bincount(self.connectivity.ravel(), shares.ravel(), len(self.nodes))

    def contracted(self, entries: Array, terms: Sequence[CellTerm] | Array) -> Array:
        """Return Σᵢⱼ Sᵢⱼ Bᵢⱼ with each cell's own matrix B, for S with these `entries`.

        Args:
            terms: Those of B; or the weight of a mass matrix.
        """
        result = np.empty(len(self.cells))
        for at in self._batches():
            own = entries[self.shared.slots(self._pattern, self.connectivity, at)]
            if isinstance(terms, np.ndarray):
                result[at] = (own * self._masses(terms, at)).sum(axis=1)
            else:
                result[at] = (own * self._cell_matrices(terms, at)).sum(axis=1)
        return result

    def values(self, values: Array) -> Array:
        """Return a nodal field at the quadrature points, `(cells, points)`."""
        return values[self.connectivity].T @ self.quadrature.rule(self.element).values

    def gradient(self, values: Array) -> Array:
        """Return the gradient of a nodal field at the quadrature points, `(dim, cells, points)`."""
        corners = values[self.connectivity]
        corners -= corners[0]
        gradients, dx = self._geometry
        if len(dx) == 1:
            return corners.T @ gradients[:, :, 0]
        return np.einsum("ie,dieq->deq", corners, gradients)

    def energy(self, diffusion: Array, values: Array) -> float:
        """Return ∫ κ∇u·∇u from the gradients: uᵀAu would cancel to noise at high contrast."""
        slopes, dx = self.gradient(values), self._geometry.dx
        return float((diffusion * np.multiply(*paired(diffusion, slopes, slopes)) * dx).sum())

    @lazy
    def _gauss_geometry(self) -> Geometry:
        """The geometry for masses and loads, which every scheme integrates at the Gauss points."""
        return self.shared.geometry(self.element, GAUSS, self.points, self.connectivity)

    @lazy
    def _geometry(self) -> Geometry:
        """The geometry for terms."""
        if self.quadrature == GAUSS:
            return self._gauss_geometry
        return self.shared.geometry(self.element, self.quadrature, self.points, self.connectivity)

    @lazy
    def _pattern(self) -> Pattern:
        return self.shared.pattern(self.connectivity)

    def _shapes(self, at: slice, quadrature: Quadrature | None = None) -> ShapeFunctions:
        gradients, dx = self._gauss_geometry if quadrature == GAUSS else self._geometry
        values = (quadrature or self.quadrature).rule(self.element).values[None, :, None, :]
        return ShapeFunctions(self.element, values, _part(gradients, 2, at), _part(dx, 0, at))

    def _corners(self, at: slice) -> Array:
        """Return the coordinates of some cells, or of one if they are all alike."""
        alike = len(self._gauss_geometry.dx) == 1
        return self.points[:, self.connectivity[:, slice(1) if alike else at]]

    def _masses(self, weight: Array, at: slice) -> Array:
        phi = self._shapes(at, GAUSS)
        return self.quadrature.masses(phi.integral(_part(weight, 1, at), phi.value, phi.value))

    def _cell_matrices(self, terms: Sequence[CellTerm], at: slice) -> Array:
        phi = self._shapes(at)
        return reduce(add, (t.cell_matrices(_part(t.coefficient, 1, at), phi) for t in terms))

    def _matrix(self, cell_matrices: Callable[[slice], Array]) -> Sparse:
        pattern, shape = self._pattern, (len(self.nodes),) * 2
        data = zeroed(len(pattern.indices))
        for at in self._batches():
            add_matrices(cell_matrices(at), self.shared.slots(pattern, self.connectivity, at), data)
        return sparse.csr_array((data, pattern.indices.copy(), pattern.indptr.copy()), shape=shape)

    def _by_edge(self, values: Callable[[slice], Array]) -> Array:
        result = np.empty((edges(self.element).shape[1], len(self.cells)))
        for at in self._batches():
            result[:, at] = values(at)
        return result

    def _batches(self) -> Iterator[slice]:
        starts = range(0, len(self.cells), _CELLS_AT_ONCE)
        return (slice(start, start + _CELLS_AT_ONCE) for start in starts)


def _part(array: Array, axis: int, cells: slice) -> Array:
    """Return some cells along an axis that has length 1 if they are all alike."""
    return array if array.shape[axis] == 1 else array[(*[slice(None)] * axis, cells)]
