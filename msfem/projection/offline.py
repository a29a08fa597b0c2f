"""The offline stage: everything that a run needs and that no run changes."""

from collections.abc import Sequence
from dataclasses import dataclass

from msfem.lazy import TravelsLight, lazy
from msfem.patches.workers import Workers
from msfem.projection.drift import Drift, drifts
from msfem.projection.fine_matrices import FineMatrices
from msfem.projection.full_load import FullLoad
from msfem.projection.galerkin import Galerkin
from msfem.projection.sampling import Sampling
from msfem.spaces.base import CoarseSpace


@dataclass(eq=False)
class Offline(TravelsLight):
    """The projected equation of each species, and the samples of the reaction if it has any.

    Attributes:
        fine_matrices: Those that were projected, for the check.
    """

    species: list[Galerkin]
    sampling: Sampling | None
    fine_matrices: Sequence[FineMatrices]

    @classmethod
    def build(
        cls,
        fine: Sequence[FineMatrices],
        space: CoarseSpace,
        sampling: float | None,
        workers: Workers,
    ) -> "Offline":
        """Build a basis on each species' grid, project on it, and sample with that tolerance."""
        grids, solver = [each.grid for each in fine], space.coarse_solver()
        built = [
            Galerkin.build(grid, space.build(grid, workers), solver, workers) for grid in grids
        ]
        species, matrices = (list(part) for part in zip(*built, strict=True))
        if sampling is None or any(galerkin.basis.is_nodal for galerkin in species):
            return cls(species, None, fine)
        return cls(species, Sampling.build(species, matrices, sampling, workers), fine)

    @property
    def dofs(self) -> int:
        """The number of unknowns, all species together."""
        return sum(galerkin.size for galerkin in self.species)

    @property
    def is_whole_mesh(self) -> bool:
        """Whether this is the fine mesh itself."""
        return all(galerkin.is_whole_mesh for galerkin in self.species)

    @lazy
    def full_load(self) -> FullLoad:
        """The reaction on all coarse cells."""
        return FullLoad(self.species, range(len(self.species[0].grid.cells)))

    @lazy
    def drifts(self) -> list[list[Drift]]:
        """The time-dependent parts of each species' operator, shared by all runs."""
        return [drifts(galerkin) for galerkin in self.species]
