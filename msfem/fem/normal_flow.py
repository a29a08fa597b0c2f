"""The component of a species' velocity across facets."""

import numpy as np

from msfem.arrays import Array
from msfem.fem.mesh import FineMesh
from msfem.problem.flow import DarcyVelocity
from msfem.problem.problem import Species


class NormalFlow:
    """β·n on some facets, where n points away from the first cell of each."""

    def __init__(self, fine: FineMesh, species: Species, facets: Array) -> None:
        self._fine, self._species, self.facets = fine, species, facets
        self.surface = fine.surface(facets)
        self._normals = self.surface.normals(fine.mesh)

    def at(self, t: float) -> Array:
        """Return β·n at the quadrature points, `(facets, points)`."""
        velocity, surface = self._species.velocity, self.surface
        if velocity is None or not len(self.facets):
            return np.zeros_like(surface.ds)
        if isinstance(velocity, DarcyVelocity):
            return self._of_darcy(velocity)
        label, x = self._species.label("velocity"), surface.x.copy()
        values = self._fine.evaluate(velocity, label, t=t, cells=surface.cells, x=x, vector=True)
        return (values * self._normals).sum(axis=0)

    def _of_darcy(self, flow: DarcyVelocity) -> Array:
        """Return, where the pressure has a condition, the density of its balanced outflow.

        No water passes the other walls. Within the domain, it is the mean of the two cells.
        """
        cells, surface = self._fine.mesh.f2t[:, self.facets], self.surface
        means = flow.values[:, cells].mean(axis=(1, 3))[..., None]
        result = (means * self._normals).sum(axis=0) * (cells[1] >= 0)[:, None]
        _, own, theirs = np.intersect1d(self.facets, flow.facets, return_indices=True)
        result[own] = np.linalg.solve(surface.values, flow.outflow[:, theirs]).T / surface.ds[own]
        return result
