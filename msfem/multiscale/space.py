"""The coarse space interface."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self, TypeAlias

import numpy as np

from msfem.arguments import per_axis, whole_number
from msfem.fem.mesh import FineMesh
from msfem.linalg.multifrontal import Multifrontal
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.basis import Basis
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.workers import Workers
from msfem.registry import Strategy

Cells: TypeAlias = int | Sequence[int] | None

_DEFAULT_COARSE_CELLS = 64
_FEWEST_FINE_CELLS_ACROSS = 8


class CoarseSpace(Strategy, kind="space"):
    """A way to build basis functions on a coarse grid.

    The Galerkin matrices, the sampled reaction, executors and the cache work on whatever `build`
    returns. The cache key covers the class's code and the instance's attributes.

    Args:
        cells: The number of coarse cells per axis, or one number for all axes; None chooses.

    Attributes:
        takes_zero_diffusion: Unless a class sets this, `build` sees a little diffusion where there
            is none, so that its local problems can be solved. The projection has the true one.
    """

    cells: Cells = None
    takes_zero_diffusion: ClassVar[bool] = False

    def __init__(self, cells: Cells = None) -> None:
        if isinstance(cells, list | tuple | np.ndarray):
            self.cells = tuple(whole_number(n, "cells") for n in cells)
        else:
            self.cells = None if cells is None else whole_number(cells, "cells")

    @abstractmethod
    def build(self, grid: CoarseGrid, workers: Workers) -> Basis:
        """The basis of one species. Run the local problems through `workers.map`."""

    def with_cells(self, cells: Cells) -> Self:
        """The same space on another coarse grid."""
        other = copy.copy(self)
        CoarseSpace.__init__(other, cells)
        return other

    def enriched(self) -> "CoarseSpace | None":
        """A clearly more accurate space, which `estimate=True` compares with; None if unknown."""
        return None

    def coarse_solver(self) -> LocalSolver:
        """The solver of the Galerkin systems."""
        return Multifrontal()

    def cell_counts(self, fine: FineMesh) -> tuple[int, ...]:
        """The number of coarse cells along each axis."""
        if self.cells is not None:
            return per_axis(self.cells, fine.dim, "cells")
        across = fine.cells_across
        side = float(_FEWEST_FINE_CELLS_ACROSS)
        # Boxes with as many fine cells along every axis; a thin axis gets a single box.
        while np.maximum(1, across / side).prod() > 1.02 * _DEFAULT_COARSE_CELLS:
            side *= 1.005
        return tuple(max(1, round(n / side)) for n in across)
