"""The offline stage: everything that a run needs and that no run changes."""

from collections.abc import Sequence
from dataclasses import dataclass

from msfem.fine.equation import Equation
from msfem.lazy import TravelsLight, lazy
from msfem.patches.grid import coarse_grids
from msfem.patches.workers import Workers
from msfem.projection.drift import Drift, drifts
from msfem.projection.fine_matrices import FineMatrices
from msfem.projection.full_load import FullLoad
from msfem.projection.galerkin import Galerkin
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
        equations: Sequence[Equation],
        space: CoarseSpace,
        sampling: float | None,
        workers: Workers,
        checked_until: float | None = None,
    ) -> "Offline":
        """Build the bases, project on them, and sample with that tolerance.

        The check of a run to `checked_until` is set up meanwhile, in the time that the cores idle.
        """
        grids = coarse_grids(equations, space.cell_counts(equations[0].fine), workers)
        solver, fine = space.coarse_solver(), list(map(FineMatrices, grids))
        if checked_until and len(grids[0].cells) > 1:
            for each in fine:
                each.prepare(checked_until)
        built = [
            Galerkin.build(grid, space.build(grid, workers), solver, workers) for grid in grids
        ]
        species, matrices = (list(part) for part in zip(*built, strict=True))
        offline = cls(species, None)
        if sampling is not None and not any(galerkin.basis.is_nodal for galerkin in species):
            offline = cls(species, Sampling.build(species, matrices, sampling, workers))
        vars(offline)["fine_matrices"] = fine  # in place of new ones
        return offline

    @property
    def dofs(self) -> int:
        """The number of unknowns, all species together."""
        return sum(galerkin.size for galerkin in self.species)

    @property
    def is_whole_mesh(self) -> bool:
        """Whether this is the fine mesh itself."""
        return all(galerkin.is_whole_mesh for galerkin in self.species)

    @lazy
    def fine_matrices(self) -> list[FineMatrices]:
        """The matrices that were projected, for the check."""
        return [FineMatrices(galerkin.grid) for galerkin in self.species]

    @lazy
    def full_load(self) -> FullLoad:
        """The reaction on all coarse cells."""
        return FullLoad(self.species, range(len(self.species[0].grid.cells)))

    @lazy
    def drifts(self) -> list[list[Drift]]:
        """The time-dependent parts of each species' operator, shared by all runs."""
        return [drifts(galerkin) for galerkin in self.species]
