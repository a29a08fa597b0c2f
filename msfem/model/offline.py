"""The offline stage: everything that a run needs and that no run changes."""

from collections.abc import Sequence
from dataclasses import dataclass

from msfem.fine.equation import Equation
from msfem.lazy import TravelsLight, lazy
from msfem.model.drift import Drift, drifts
from msfem.model.full_load import FullLoad
from msfem.model.galerkin import Galerkin
from msfem.patches.grid import CoarseGrid
from msfem.patches.partition import Partition
from msfem.patches.workers import Workers
from msfem.results.frame import Layout
from msfem.spaces.base import CoarseSpace


@dataclass(eq=False)
class Offline(TravelsLight):
    """The projected equation of each species."""

    species: list[Galerkin]

    @classmethod
    def build(
        cls, equations: Sequence[Equation], space: CoarseSpace, workers: Workers
    ) -> "Offline":
        """Build the bases and project on them."""
        fine = equations[0].fine
        partition = Partition(fine, space.cell_counts(fine), workers)
        grids = [CoarseGrid(partition, equation, workers) for equation in equations]
        solver = space.coarse_solver()
        return cls([Galerkin.build(g, space.build(g, workers), solver, workers) for g in grids])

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
