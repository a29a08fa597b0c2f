"""Assembly on any set of fine cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse, zeroed
from msfem.fem.assembly import LARGEST_SHARED_PATTERN, Pattern, add_matrices, pattern, slots
from msfem.fem.edges import edge_fluxes, edges, is_simplex, link_matrices, rough_conductances
from msfem.fem.quadrature import Geometry, geometry, rule
from msfem.fem.tensors import diagonal, paired
from msfem.lazy import DropsCachesWhenPickled, lazy

_CELLS_AT_ONCE = 2**15  # bounds the memory of the cell matrices
_unit_masses: WeakValueDictionary[tuple[bytes, bytes, bool], Sparse] = WeakValueDictionary()


@dataclass(eq=False)
class Region(DropsCachesWhenPickled):
    """Some cells of the fine mesh, with their nodes numbered from zero.

    Coefficients are arrays of shape `(components, cells, points)` at the quadrature points; an
    axis of length 1 is broadcast.

    Attributes:
        element: The scikit-fem element class.
        cells: The cells' numbers in the whole mesh.
        nodes: The nodes' numbers in the whole mesh, ascending.
        points: The nodes' coordinates, `(dim, nodes)`.
        connectivity: The local node numbers of each cell, `(corners, cells)`.
        monotone: Whether masses are lumped, and gradients are taken at the corners.
    """

    element: Any
    cells: Array
    nodes: Array
    points: Array
    connectivity: Array
    monotone: bool = False

    @classmethod
    def of(cls, mesh: Any, cells: Array, monotone: bool = False) -> "Region":
        """The region that `cells` form in a scikit-fem mesh."""
        if len(cells) == mesh.t.shape[1]:
            return cls(mesh.elem, cells, np.arange(mesh.p.shape[1]), mesh.p, mesh.t, monotone)
        corners = np.take(mesh.t, cells, axis=1)
        corners -= (first := corners.min())
        is_used = np.zeros(corners.max() + 1, dtype=bool)
        is_used[corners] = True
        used, number = np.flatnonzero(is_used), np.empty(len(is_used), np.int32)
        number[used] = np.arange(len(used))
        points = np.take(mesh.p, nodes := first + used, axis=1)
        return cls(mesh.elem, cells, nodes, points, number.take(corners), monotone)

    def cut(self, coefficient: Array) -> Array:
        """This region's part of a coefficient on the whole mesh."""
        whole = coefficient.shape[1] in (1, len(self.cells))
        return coefficient if whole else np.take(coefficient, self.cells, 1)

    def mass(self, weight: Array) -> Sparse:
        """∫ weight φⱼ φᵢ."""
        if weight.size == 1:
            return self.unit_mass * weight.item()
        return self._matrix(partial(self._masses, weight))

    @lazy
    def unit_mass(self) -> Sparse:
        """∫ φⱼ φᵢ. The equal regions of a uniform box share one matrix, so do not change it."""
        masses = partial(self._masses, np.ones((1, 1, 1)))
        if len(self._geometry.dx) > 1 or self.connectivity.size > LARGEST_SHARED_PATTERN:
            return self._matrix(masses)
        key = self.connectivity.tobytes(), self._geometry.dx.tobytes(), self.monotone
        if (matrix := _unit_masses.get(key)) is None:
            matrix = _unit_masses[key] = self._matrix(masses)
        return matrix

    def stiffness(
        self, diffusion: Array | None, velocity: Array | None = None, links: Array | None = None
    ) -> Sparse:
        """∫ diffusion ∇φⱼ·∇φᵢ + (velocity·∇φⱼ) φᵢ; None leaves a term out.

        `links` stand for the second term if they are given: see `link_matrices`.
        """
        terms: list[Callable[[slice], Array]] = []
        if diffusion is not None:
            terms.append(partial(self._integrate, diffusion, True, True))
        if links is not None:
            terms.append(lambda at: link_matrices(self.element, _part(links, 1, at)))
        elif velocity is not None:
            terms.append(partial(self._integrate, velocity, False, True))
        return self._matrix(lambda at: reduce(add, (term(at) for term in terms)))

    def link_stiffness(self, diffusion: Array) -> Sparse:
        """A stand-in for the diffusion that suits multigrid: see `rough_conductances`."""
        if is_simplex(self.element):  # it has only its edges anyway
            return self.stiffness(diffusion)

        def matrices(at: slice) -> Array:
            own = _part(diagonal(diffusion), 1, at)
            return link_matrices(
                self.element, rough_conductances(self.element, self._corners(at), own)
            )

        matrix = self._matrix(matrices)
        matrix.eliminate_zeros()
        return matrix

    def conductances(self, diffusion: Array) -> Array:
        """Minus each cell's stiffness between the ends of its edges, `(edges, cells)`."""
        first, second = edges(self.element)
        entries = first * len(self.connectivity) + second
        return self._by_edge(lambda at: -self._integrate(diffusion, True, True, at)[:, entries].T)

    def fluxes(self, velocity: Array) -> Array:
        """What flows along each cell's edges, `(edges, cells)`: see `edge_fluxes`."""
        (gradients, dx), reference = self._slopes, rule(self.element, self.monotone)

        def of(at: slice) -> Array:
            own = Geometry(_part(gradients, 2, at), _part(dx, 0, at))
            return edge_fluxes(
                self.element, reference, own, self._corners(at), _part(velocity, 1, at)
            )

        return self._by_edge(of)

    def load(self, density: Array) -> Array:
        """∫ density φᵢ."""
        if density.size == 1 and not density.item():
            return np.zeros(len(self.nodes))
        shares = rule(self.element).values @ (density[0] * self._geometry.dx).T
        shares = np.broadcast_to(shares, self.connectivity.shape)
        return np.bincount(self.connectivity.ravel(), shares.ravel(), len(self.nodes))

    def gradient(self, values: Array) -> Array:
        """∇u at the quadrature points, `(dim, cells, points)`."""
        corners = values[self.connectivity]
        corners -= corners[0]
        gradients, dx = self._slopes
        if len(dx) == 1:
            return corners.T @ gradients[:, :, 0]
        return np.einsum("ie,dieq->deq", corners, gradients)

    def energy(self, diffusion: Array, values: Array) -> float:
        """∫ diffusion |∇u|², from the gradients: uᵀAu would cancel to noise at high contrast."""
        slopes, dx = self.gradient(values), self._slopes.dx
        return float((diffusion * np.multiply(*paired(diffusion, slopes, slopes)) * dx).sum())

    @lazy
    def _geometry(self) -> Geometry:
        return geometry(self.element, False, self.points, self.connectivity)

    @lazy
    def _slopes(self) -> Geometry:
        """That of the terms with a gradient."""
        if not self.monotone:
            return self._geometry
        return geometry(self.element, True, self.points, self.connectivity)

    @lazy
    def _pattern(self) -> Pattern:
        return pattern(self.connectivity)

    def _corners(self, at: slice) -> Array:
        """The coordinates of some cells, or of one if they are all alike."""
        return self.points[:, self.connectivity[:, slice(1) if len(self._geometry.dx) == 1 else at]]

    def _masses(self, weight: Array, at: slice) -> Array:
        matrices, size = self._integrate(weight, False, False, at), len(self.connectivity)
        if not self.monotone:
            return matrices
        return (matrices.reshape(-1, size, size).sum(axis=2)[..., None] * np.eye(size)).reshape(
            matrices.shape
        )

    def _integrate(self, weight: Array, of_test: bool, of_trial: bool, at: slice) -> Array:
        """Σ weight · testᵢ · trialⱼ dx on some cells, as `(cells or 1, corners²)`.

        `of_test` and `of_trial` say whether each is a gradient, or else a value.
        """
        gradients, dx = self._slopes if of_trial else self._geometry
        values = rule(self.element, self.monotone and of_trial).values[None, :, None, :]
        test, trial = (_part(gradients, 2, at) if of else values for of in (of_test, of_trial))
        weight, (test, trial) = _part(weight, 1, at), paired(weight, test, trial)
        if len(dx) > 1:
            products = np.einsum("dieq,djeq->eij", test * (weight * dx[at])[:, None], trial)
            return products.reshape(len(products), -1)
        table = np.einsum("diq,djq,q->dqij", test[:, :, 0], trial[:, :, 0], dx[0])
        constant = tuple(axis for axis, n in enumerate(weight.shape[::2]) if n == 1)
        table = table.sum(axis=constant).reshape(-1, len(self.connectivity) ** 2)
        return np.dot(weight.swapaxes(0, 1).reshape(weight.shape[1], -1), table)

    def _matrix(self, cell_matrices: Callable[[slice], Array]) -> Sparse:
        indices, indptr = self._pattern
        data = zeroed(len(indices))
        for at in self._batches():
            add_matrices(cell_matrices(at), slots(self._pattern, self.connectivity, at), data)
        return sparse.csr_array((data, indices.copy(), indptr.copy()), shape=(len(self.nodes),) * 2)

    def _by_edge(self, values: Callable[[slice], Array]) -> Array:
        result = np.empty((edges(self.element).shape[1], len(self.cells)))
        for at in self._batches():
            result[:, at] = values(at)
        return result

    def _batches(self) -> Iterator[slice]:
        starts = range(0, len(self.cells), _CELLS_AT_ONCE)
        return (slice(start, start + _CELLS_AT_ONCE) for start in starts)


def _part(array: Array, axis: int, cells: slice) -> Array:
    """Some cells along an axis that has length 1 if they are all alike."""
    return array if array.shape[axis] == 1 else array[(*[slice(None)] * axis, cells)]
