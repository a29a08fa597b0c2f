"""Integrals over facets of the fine mesh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.fem.quadrature import GAUSS, Quadrature, circumferences, rule


@dataclass(frozen=True, eq=False)
class Surface:
    """Some facets, with their quadrature.

    Attributes:
        nodes: The nodes of each facet, `(corners, facets)`.
        cells: The fine cell behind each facet.
        values: The shape functions, `(corners, points)`.
        x: The quadrature points, `(dim, facets, points)`.
        ds: Their weights, `(facets, points)`.
        quadrature: How masses are integrated.
    """

    nodes: Array
    cells: Array
    values: Array
    x: Array
    ds: Array
    quadrature: Quadrature = GAUSS

    @classmethod
    def of(
        cls, mesh: Any, facets: Array, quadrature: Quadrature = GAUSS, axisymmetric: bool = False
    ) -> "Surface":
        """Return the surface that `facets` form in a scikit-fem mesh, or sweep around x = 0."""
        nodes = mesh.facets[:, facets]
        corners = mesh.p[:, nodes]
        if len(corners) == 1:
            values, ds = np.ones((1, 1)), np.ones((len(facets), 1))
        else:
            _, weights, values, gradients = rule(mesh.bndelem.__class__)
            tangents = np.einsum("dif,aiq->fqda", corners - corners[:, :1], gradients)
            ds = np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents)) * weights
        x = np.einsum("dif,iq->dfq", corners, values)
        ds = ds * circumferences(x[0]) if axisymmetric else ds
        return cls(nodes, mesh.f2t[0, facets], values, x, ds, quadrature)

    def normals(self, mesh: Any) -> Array:
        """Return the unit normals at `x`, pointing away from `cells`."""
        outward = self.x - mesh.p[:, mesh.t[:, self.cells]].mean(axis=1)[..., None]
        if len(outward) == 1:
            return np.sign(outward)
        corners, gradients = mesh.p[:, self.nodes], rule(mesh.bndelem.__class__).gradients
        first, *others = np.einsum("dif,aiq->adfq", corners - corners[:, :1], gradients)
        normals = np.cross(first, others[0], axis=0) if others else np.array([first[1], -first[0]])
        return normals * np.sign((normals * outward).sum(axis=0)) / np.linalg.norm(normals, axis=0)

    def cut(self, facets: Array, nodes: Array) -> "Surface":
        """Return some facets, with nodes numbered by their place in the ascending `nodes`."""
        local = np.searchsorted(nodes, self.nodes[:, facets])
        return replace(
            self, nodes=local, cells=self.cells[facets], x=self.x[:, facets], ds=self.ds[facets]
        )

    def mass(self, weight: Array, size: int) -> Sparse:
        """Return ∮ weight φⱼ φᵢ, for a weight of shape `(facets, points)`."""
        entries = self._masses(weight)
        rows, columns = np.broadcast_arrays(self.nodes.T[:, :, None], self.nodes.T[:, None])
        kept = entries != 0
        return sparse.csr_array((entries[kept], (rows[kept], columns[kept])), (size, size))

    def load(self, density: Array, size: int) -> Array:
        """Return ∮ density φᵢ, for a density of shape `(facets, points)`."""
        return self.loads(density[..., None], size)[:, 0]

    def shares(self, density: Array) -> Array:
        """Return what each facet adds to `load` at its corners, shaped like `nodes`."""
        return self.values @ (density * self.ds).T

    def density(self, shares: Array) -> Array:
        """Return the density that has these `shares`."""
        return np.linalg.solve(self.values, shares).T / self.ds

    def exchanged(self, weight: Array, values: Array) -> Array:
        """Return what each facet adds to `mass(weight) @ values`, shaped like `nodes`."""
        return np.einsum("fij,jf->if", self._masses(weight), values[self.nodes])

    def loads(self, densities: Array, size: int) -> Array:
        """Return ∮ density φᵢ as `(size, k)`, for densities of shape `(facets, points, k)`."""
        result = np.zeros((size, densities.shape[2]))
        np.add.at(result, self.nodes, np.einsum("fqk,fq,iq->ifk", densities, self.ds, self.values))
        return result

    def _masses(self, weight: Array) -> Array:
        """Return the mass matrix of each facet, `(facets, corners, corners)`."""
        corners = len(self.values)
        products = (self.values[:, None] * self.values).reshape(corners**2, -1)
        return self.quadrature.masses((weight * self.ds) @ products.T).reshape(-1, corners, corners)
