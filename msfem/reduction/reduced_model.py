"""The result of the offline stage: all that runs share, and that none of them changes."""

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
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.reaction_load import ReactionLoad

ORIGIN = "origin"
_HUGE = 4_000_000  # nodes; the local problems then leave gigabytes behind


@dataclass(eq=False)
class ReducedModel(DropsCachesWhenPickled):
    """The Galerkin projection of each species' equation.

    Attributes:
        deim: The interpolation of reactions; None if they are evaluated at all fine nodes.
        fine_matrices: The matrices that were projected, for the error estimator.
        flux_cache: The flux functionals that results have asked for, each of which costs a solve.
            Under `ORIGIN` is the model with other coefficients whose bases these are, if any.
    """

    species: list[Galerkin]
    deim: DEIM | None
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
        """Build a basis on each species' grid, project on it, and add a DEIM of that tolerance."""
        solver, built = space.coarse_solver(), []
        for grid in grids:
            equation = grid.equation if space.takes_zero_diffusion else grid.equation.mobile()
            basis = space.build(grid.with_equation(equation), workers)
            built.append(Galerkin.build(grid, basis, solver, workers))
        model = cls(*sampled(built, sampling, workers), fine)
        if grids[0].equation.fine.node_count > _HUGE:
            return_free_memory()
        return model

    @property
    def dofs(self) -> int:
        """The number of unknowns, all species together."""
        return sum(galerkin.size for galerkin in self.species)

    @property
    def is_whole_mesh(self) -> bool:
        """Whether this is the fine mesh itself."""
        return all(galerkin.is_whole_mesh for galerkin in self.species)

    @lazy
    def full_load(self) -> ReactionLoad:
        """The load of a reaction from all fine nodes."""
        return ReactionLoad(self.species)


def sampled(
    built: Sequence[tuple[Galerkin, Any]], tolerance: float | None, workers: Workers
) -> tuple[list[Galerkin], DEIM | None]:
    """Return the projections and their DEIM, from what `Galerkin.build` gave for each species."""
    species, matrices = (list(part) for part in zip(*built, strict=True))
    if tolerance is None or any(galerkin.basis.is_nodal for galerkin in species):
        return species, None
    return species, DEIM.build(species, matrices, tolerance, workers)
