"""The offline stage: everything that a run needs and that no run changes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.linalg.size import return_free_memory
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.reduction.deim import DEIM
from msfem.reduction.fine_matrices import FineMatrices
from msfem.reduction.full_load import FullLoad
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.time_dependent import TimeDependentOperator, time_dependent_operators

_HUGE = 4_000_000  # nodes; the local problems then leave gigabytes behind


@dataclass(eq=False)
class ReducedModel(DropsCachesWhenPickled):
    """The projected equation of each species, and the samples of the reaction if it has any.

    Attributes:
        fine_matrices: Those that were projected, for the check.
        flux_cache: By species and part of the boundary, those that results have asked for so far.
    """

    species: list[Galerkin]
    sampling: DEIM | None
    fine_matrices: Sequence[FineMatrices]
    flux_cache: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        grids: Sequence[CoarseGrid],
        space: CoarseSpace,
        sampling: float | None,
        workers: Workers,
        fine: Sequence[FineMatrices],
    ) -> "ReducedModel":
        """Build a basis on each species' grid, project on it, and sample with that tolerance."""
        solver, built = space.coarse_solver(), []
        for grid in grids:
            equation = grid.equation if space.takes_zero_diffusion else grid.equation.mobile()
            basis = space.build(grid.with_equation(equation), workers)
            built.append(Galerkin.build(grid, basis, solver, workers))
        offline = cls(*sampled(built, sampling, workers), fine)
        if grids[0].equation.fine.node_count > _HUGE:
            return_free_memory()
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
    def full_load(self) -> FullLoad:
        """The reaction on all coarse cells."""
        return FullLoad(self.species, range(len(self.species[0].grid.cells)))

    @lazy
    def drifts(self) -> list[list[TimeDependentOperator]]:
        """The time-dependent parts of each species' operator, shared by all runs."""
        return [time_dependent_operators(galerkin) for galerkin in self.species]


def sampled(
    built: Sequence[tuple[Galerkin, Any]], tolerance: float | None, workers: Workers
) -> tuple[list[Galerkin], DEIM | None]:
    """The projections, and their samples, from what `Galerkin.build` gave for each species."""
    species, matrices = (list(part) for part in zip(*built, strict=True))
    if tolerance is None or any(galerkin.basis.is_nodal for galerkin in species):
        return species, None
    return species, DEIM.build(species, matrices, tolerance, workers)
