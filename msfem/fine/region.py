"""Assembly on any set of fine cells."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.fine.quadrature import Geometry, geometry, rule
from msfem.lazy import TravelsLight, lazy

_LARGEST_SHARED_PATTERN = 400_000  # entries of the connectivity
_unit_masses: WeakValueDictionary[tuple[bytes, bytes], Sparse] = WeakValueDictionary()


class _Pattern(NamedTuple):
    slots: Array  # where each entry of each cell matrix goes in the CSR data
    indices: Array
    indptr: Array


@dataclass(eq=False)
class Region(TravelsLight):
    """Some cells of the fine mesh, with their nodes numbered from zero.

    Coefficients are arrays of shape `(components, cells, points)` at the quadrature points; an
    axis of length 1 is broadcast.

    Attributes:
        element: The scikit-fem element class.
        cells: The cells' numbers in the whole mesh.
        nodes: The nodes' numbers in the whole mesh, ascending.
        points: The nodes' coordinates, `(dim, nodes)`.
        connectivity: The local node numbers of each cell, `(corners, cells)`.
    """

    element: Any
    cells: Array
    nodes: Array
    points: Array
    connectivity: Array

    @classmethod
    def of(cls, mesh: Any, cells: Array) -> "Region":
        """The region that `cells` form in a scikit-fem mesh."""
        corners = np.take(mesh.t, cells, axis=1)
        ordered = np.sort(corners, axis=None)
        nodes = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        connectivity = np.searchsorted(nodes, corners).astype(np.int32)
        return cls(mesh.elem, cells, nodes, np.take(mesh.p, nodes, axis=1), connectivity)

    def cut(self, coefficient: Array) -> Array:
        """This region's part of a coefficient on the whole mesh."""
        return coefficient if coefficient.shape[1] == 1 else np.take(coefficient, self.cells, 1)

    def mass(self, weight: Array) -> Sparse:
        """∫ weight φⱼ φᵢ."""
        if weight.size == 1:
            return self.unit_mass * weight.item()
        return self._matrix(self._integrate(weight, self._values, self._values))

    @lazy
    def unit_mass(self) -> Sparse:
        """∫ φⱼ φᵢ. The equal regions of a uniform box share one matrix, so do not change it."""
        cell_matrices = self._integrate(np.ones((1, 1, 1)), self._values, self._values)
        if len(cell_matrices) > 1 or self.connectivity.size > _LARGEST_SHARED_PATTERN:
            return self._matrix(cell_matrices)
        key = self.connectivity.tobytes(), cell_matrices.tobytes()
        if (matrix := _unit_masses.get(key)) is None:
            matrix = _unit_masses[key] = self._matrix(cell_matrices)
        return matrix

    def stiffness(self, diffusion: Array | None, velocity: Array | None = None) -> Sparse:
        """∫ diffusion ∇φⱼ·∇φᵢ + (velocity·∇φⱼ) φᵢ; None leaves a term out."""
        gradients = self._geometry.gradients
        terms = ((diffusion, gradients), (velocity, self._values))
        parts = [self._integrate(w, test, gradients) for w, test in terms if w is not None]
        return self._matrix(sum(parts[1:], start=parts[0]))

    def load(self, density: Array) -> Array:
        """∫ density φᵢ."""
        shares = rule(self.element).values @ (density[0] * self._geometry.dx).T
        shares = np.broadcast_to(shares, self.connectivity.shape)
        return np.bincount(self.connectivity.ravel(), shares.ravel(), len(self.nodes))

    def energy(self, diffusion: Array, values: Array) -> float:
        """∫ diffusion |∇u|², from the gradients: uᵀAu would cancel to noise at high contrast."""
        corners = values[self.connectivity]
        corners -= corners[0]
        gradients, dx = self._geometry
        if len(dx) == 1:
            slopes = corners.T @ gradients[:, :, 0]
        else:
            slopes = np.einsum("ie,dieq->deq", corners, gradients)
        return float((diffusion * slopes**2 * dx).sum())

    @property
    def _values(self) -> Array:
        return rule(self.element).values[None, :, None, :]

    @lazy
    def _geometry(self) -> Geometry:
        return geometry(self.element, self.points, self.connectivity)

    @lazy
    def _pattern(self) -> _Pattern:
        # The coarse cells of a box have one connectivity, and so share one pattern.
        shared = self.connectivity.size <= _LARGEST_SHARED_PATTERN
        build = _pattern if shared else _pattern.__wrapped__
        return build(self.connectivity.tobytes(), len(self.connectivity))

    def _integrate(self, weight: Array, test: Array, trial: Array) -> Array:
        """Cell matrices Σ weight · testᵢ · trialⱼ dx, of shape `(cells or 1, corners²)`."""
        dx = self._geometry.dx
        if len(dx) > 1:
            products = np.einsum("dieq,djeq->eij", test * (weight * dx)[:, None], trial)
            return products.reshape(len(dx), -1)
        table = np.einsum("diq,djq,q->dqij", test[:, :, 0], trial[:, :, 0], dx[0])
        constant = tuple(axis for axis, n in enumerate(weight.shape[::2]) if n == 1)
        table = table.sum(axis=constant).reshape(-1, len(self.connectivity) ** 2)
        return weight.swapaxes(0, 1).reshape(weight.shape[1], -1) @ table

    def _matrix(self, cell_matrices: Array) -> Sparse:
        slots, indices, indptr = self._pattern
        entries = np.broadcast_to(cell_matrices, (len(self.cells), cell_matrices.shape[1]))
        data = np.bincount(slots, entries.ravel(), len(indices))
        return sparse.csr_array((data, indices.copy(), indptr.copy()), shape=(len(self.nodes),) * 2)


@lru_cache(maxsize=16)
def _pattern(connectivity: bytes, corners: int) -> _Pattern:
    nodes = np.frombuffer(connectivity, np.int32).reshape(corners, -1).T.astype(np.int64)
    size = nodes.max() + 1
    keys, slots = np.unique(nodes[:, :, None] * size + nodes[:, None, :], return_inverse=True)
    indptr = np.searchsorted(keys, np.arange(size + 1) * size)
    return _Pattern(slots.ravel(), (keys % size).astype(np.int32), indptr.astype(np.int32))
