"""Assembly on any set of fine cells."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.fine.assembly import LARGEST_SHARED_PATTERN, Pattern, pattern
from msfem.fine.links import link_matrices
from msfem.fine.quadrature import Geometry, geometry, rule
from msfem.fine.tensors import diagonal, paired
from msfem.lazy import TravelsLight, lazy

_CELLS_AT_ONCE = 2**15  # bounds the memory of the cell matrices
_unit_masses: WeakValueDictionary[tuple[bytes, bytes], Sparse] = WeakValueDictionary()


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
        if len(cells) == mesh.t.shape[1]:
            return cls(mesh.elem, cells, np.arange(mesh.p.shape[1]), mesh.p, mesh.t)
        corners = np.take(mesh.t, cells, axis=1)
        ordered = np.sort(corners, axis=None)
        nodes = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        number = np.empty(nodes[-1] - nodes[0] + 1, np.int32)
        number[nodes - nodes[0]] = np.arange(len(nodes))
        points = np.take(mesh.p, nodes, axis=1)
        return cls(mesh.elem, cells, nodes, points, number.take(corners - nodes[0]))

    def cut(self, coefficient: Array) -> Array:
        """This region's part of a coefficient on the whole mesh."""
        whole = coefficient.shape[1] in (1, len(self.cells))
        return coefficient if whole else np.take(coefficient, self.cells, 1)

    def mass(self, weight: Array) -> Sparse:
        """∫ weight φⱼ φᵢ."""
        if weight.size == 1:
            return self.unit_mass * weight.item()
        return self._matrix(partial(self._integrate, weight, False, False))

    @lazy
    def unit_mass(self) -> Sparse:
        """∫ φⱼ φᵢ. The equal regions of a uniform box share one matrix, so do not change it."""
        masses = partial(self._integrate, np.ones((1, 1, 1)), False, False)
        if len(self._geometry.dx) > 1 or self.connectivity.size > LARGEST_SHARED_PATTERN:
            return self._matrix(masses)
        key = self.connectivity.tobytes(), self._geometry.dx.tobytes()
        if (matrix := _unit_masses.get(key)) is None:
            matrix = _unit_masses[key] = self._matrix(masses)
        return matrix

    def stiffness(self, diffusion: Array | None, velocity: Array | None = None) -> Sparse:
        """∫ diffusion ∇φⱼ·∇φᵢ + (velocity·∇φⱼ) φᵢ; None leaves a term out."""
        terms = [(w, by) for w, by in ((diffusion, True), (velocity, False)) if w is not None]
        return self._matrix(lambda at: reduce(add, (self._integrate(*t, True, at) for t in terms)))

    def link_stiffness(self, diffusion: Array) -> Sparse:
        """A stand-in for the diffusion that suits multigrid: see `links`."""
        if len(self.connectivity) < 2 ** len(self.points):  # a simplex has only its edges anyway
            return self.stiffness(diffusion)
        alike = len(self._geometry.dx) == 1

        def matrices(at: slice) -> Array:
            corners = self.points[:, self.connectivity[:, slice(1) if alike else at]]
            return link_matrices(self.element, corners, _part(diagonal(diffusion), 1, at))

        matrix = self._matrix(matrices)
        matrix.eliminate_zeros()
        return matrix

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
        return float((diffusion * np.multiply(*paired(diffusion, slopes, slopes)) * dx).sum())

    @lazy
    def _geometry(self) -> Geometry:
        return geometry(self.element, self.points, self.connectivity)

    @lazy
    def _pattern(self) -> Pattern:
        return pattern(self.connectivity)

    def _integrate(self, weight: Array, of_test: bool, of_trial: bool, at: slice) -> Array:
        """Σ weight · testᵢ · trialⱼ dx on some cells, as `(cells or 1, corners²)`.

        `of_test` and `of_trial` say whether each is a gradient, or else a value.
        """
        (gradients, dx), values = self._geometry, rule(self.element).values[None, :, None, :]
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
        data = np.zeros(len(indices))
        for start in range(0, len(self.cells), _CELLS_AT_ONCE):
            at = slice(start, start + _CELLS_AT_ONCE)
            self._pattern.add(self.connectivity[:, at], cell_matrices(at), data)
        return sparse.csr_array((data, indices.copy(), indptr.copy()), shape=(len(self.nodes),) * 2)


def _part(array: Array, axis: int, cells: slice) -> Array:
    """Some cells along an axis that has length 1 if they are all alike."""
    return array if array.shape[axis] == 1 else array[(*[slice(None)] * axis, cells)]
