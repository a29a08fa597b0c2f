"""Integrals over facets of the fine mesh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.fem.quadrature import rule


@dataclass(frozen=True, eq=False)
class Surface:
    """Some facets, with their quadrature.

    Attributes:
        nodes: The nodes of each facet, `(corners, facets)`.
        cells: The fine cell behind each facet.
        values: The shape functions, `(corners, points)`.
        x: The quadrature points, `(dim, facets, points)`.
        ds: Their weights, `(facets, points)`.
        monotone: Whether the mass is lumped.
    """

    nodes: Array
    cells: Array
    values: Array
    x: Array
    ds: Array
    monotone: bool = False

    @classmethod
    def of(cls, mesh: Any, facets: Array, monotone: bool = False) -> "Surface":
        """The surface that `facets` form in a scikit-fem mesh."""
        reference = rule(mesh.bndelem.__class__)
        nodes = mesh.facets[:, facets]
        corners = mesh.p[:, nodes]
        tangents = np.einsum("dif,aiq->fqda", corners - corners[:, :1], reference.gradients)
        ds = np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents)) * reference.weights
        x = np.einsum("dif,iq->dfq", corners, reference.values)
        return cls(nodes, mesh.f2t[0, facets], reference.values, x, ds, monotone)

    def normals(self, mesh: Any) -> Array:
        """The unit normals at `x`, pointing away from `cells`."""
        corners, gradients = mesh.p[:, self.nodes], rule(mesh.bndelem.__class__).gradients
        first, *others = np.einsum("dif,aiq->adfq", corners - corners[:, :1], gradients)
        normals = np.cross(first, others[0], axis=0) if others else np.array([first[1], -first[0]])
        outward = self.x - mesh.p[:, mesh.t[:, self.cells]].mean(axis=1)[..., None]
        return normals * np.sign((normals * outward).sum(axis=0)) / np.linalg.norm(normals, axis=0)

    def interpolate(self, values: Array) -> Array:
        """A nodal field at `x`."""
        return values[self.nodes].T @ self.values

    def cut(self, facets: Array, nodes: Array) -> "Surface":
        """Some of the facets, with nodes numbered by their place in the ascending `nodes`."""
        local = np.searchsorted(nodes, self.nodes[:, facets])
        return replace(
            self, nodes=local, cells=self.cells[facets], x=self.x[:, facets], ds=self.ds[facets]
        )

    def mass(self, weight: Array, size: int) -> Sparse:
        """∮ weight φⱼ φᵢ, for a weight of shape `(facets, points)`."""
        if self.monotone:
            return sparse.diags_array(self.load(weight, size), format="csr")
        entries = np.einsum("fq,iq,jq->ijf", weight * self.ds, self.values, self.values)
        rows, columns = np.broadcast_arrays(self.nodes[:, None], self.nodes[None])
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), (size, size))

    def load(self, density: Array, size: int) -> Array:
        """∮ density φᵢ, for a density of shape `(facets, points)`."""
        return self.loads(density[..., None], size)[:, 0]

    def shares(self, density: Array) -> Array:
        """What each facet adds to that at its corners, shaped like `nodes`."""
        return self.values @ (density * self.ds).T

    def exchanged(self, weight: Array, values: Array) -> Array:
        """What each facet adds to `mass(weight) @ values` at its corners, shaped like `nodes`."""
        if self.monotone:
            return self.shares(weight) * values[self.nodes]
        return self.shares(weight * self.interpolate(values))

    def loads(self, densities: Array, size: int) -> Array:
        """∮ density φᵢ as `(size, k)`, for densities of shape `(facets, points, k)`."""
        result = np.zeros((size, densities.shape[2]))
        np.add.at(result, self.nodes, np.einsum("fqk,fq,iq->ifk", densities, self.ds, self.values))
        return result
