"""The derivatives of the misfit by the scales of `Nonlinear` diffusions and storages."""

import numpy as np

from msfem.arrays import Array
from msfem.fem.corners import Corners
from msfem.fem.terms import Diffusion
from msfem.reduction.reduced_system import ReducedSystem


class ScaleSensitivities:
    """Adds up λᵀ ∂(term)/∂(scale) on the fine mesh. Both terms are linear in their scales."""

    def __init__(self, system: ReducedSystem) -> None:
        self._system, self._laws = system, system.query.laws
        self._fine = system.reconstruction.fine
        corners, cells = self._fine.mesh.t.shape
        # By species: Σ k̄ λᵢ uⱼ for each cell's pairs of corners, and Σ law λᵢ for its corners.
        self._pairs = {s: np.zeros((corners, corners, cells)) for s in self._laws.diffusions}
        self._amounts = {s: np.zeros((corners, cells)) for s in self._laws.storages}

    def add_losses(self, weights: Array, c: Array, t: float) -> None:
        """Count the diffusion terms at the state c."""
        u = self._u(c, t := self._system._data_time(t)) if self._pairs else c
        for s, total in self._pairs.items():
            own = u[s].take(self._fine.mesh.t)
            flow = (own - own[0]) * self._laws.diffusions[s].means(u, t)
            total += self._at_corners(weights, s)[:, None] * flow

    def add_amounts(self, weights: Array, c: Array, t: float) -> None:
        """Count the stored amounts at the state c."""
        u = self._u(c, t := self._system.breaks.beside(t)) if self._amounts else c
        for s, total in self._amounts.items():
            values = self._laws.storages[s].at_corners(u, t).reshape(total.shape)
            total += self._at_corners(weights, s) * values

    def by_diffusion(self, s: int, change: Array) -> Array:
        """Return what each fine cell contributes for a change of a diffusion's scale."""
        matrices = self._fine.region().cell_matrices([Diffusion(change)])
        return (self._pairs[s].transpose(2, 0, 1) * matrices).sum(axis=(1, 2))

    def by_storage(self, s: int, change: Array) -> Array:
        """Return the same for a storage's scale."""
        corners = Corners.of(self._fine, np.arange(self._fine.cell_count))
        shares = corners.integrals(self._fine, change) * self._amounts[s].ravel()
        return np.bincount(corners.cells, shares)

    def _u(self, c: Array, t: float) -> Array:
        system = self._system
        v = system.reconstruction.expand(np.concatenate(system._by_species(c, t)))
        return v + system.query.offsets[:, None]

    def _at_corners(self, weights: Array, s: int) -> Array:
        galerkin, own = self._system.model.species[s], weights[self._system.parts[s]]
        field = galerkin.basis.expand(
            galerkin.grid, np.pad(own, (0, len(galerkin.loads) - len(own)))
        )
        return field.take(self._fine.mesh.t)
