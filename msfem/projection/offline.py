"""The offline stage: everything that a run needs and that no run changes."""

from collections.abc import Sequence
from dataclasses import dataclass

from msfem.lazy import TravelsLight, lazy
from msfem.patches.grid import CoarseGrid
from msfem.patches.workers import Workers
from msfem.projection.drift import Drift, drifts
from msfem.projection.full_load import FullLoad
from msfem.projection.galerkin import Galerkin
from msfem.projection.layout import Layout
from msfem.projection.sampling import Sampling
from msfem.spaces.base import CoarseSpace


@dataclass(eq=False)
class Offline(TravelsLight):
    """The projected equation of each species, and the samples of the reaction if it has any."""

    species: list[Galerkin]
    sampling: Sampling | None

    @classmethod
    def build(
        cls,
        grids: Sequence[CoarseGrid],
        space: CoarseSpace,
        sampling: float | None,
        workers: Workers,
    ) -> "Offline":
        """Build the bases, project on them, and sample with that tolerance."""
        solver = space.coarse_solver()
        built = [
            Galerkin.build(grid, space.build(grid, workers), solver, workers) for grid in grids
        ]
        species, matrices = (list(part) for part in zip(*built, strict=True))
        if sampling is None or any(galerkin.basis.is_nodal for galerkin in species):
            return cls(species, None)
        return cls(species, Sampling.build(species, matrices, sampling, workers))

    @lazy
    def layout(self) -> Layout:
        """What frames need to turn coefficients into fields."""
        grids, bases = [each.grid for each in self.species], [each.basis for each in self.species]
        return Layout(grids, bases, [each.loads[:, 0] for each in self.species])

    @lazy
    def full_load(self) -> FullLoad:
        """The reaction on all coarse cells."""
        return FullLoad(self.species, range(len(self.species[0].grid.cells)))

    @lazy
    def drifts(self) -> list[list[Drift]]:
        """The time-dependent parts of each species' operator, shared by all runs."""
        return [drifts(galerkin) for galerkin in self.species]
