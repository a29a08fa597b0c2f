"""The coarse space interface."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self, TypeAlias

import numpy as np

from msfem.arguments import per_axis, whole_number
from msfem.arrays import Array
from msfem.fem.mesh import FineMesh
from msfem.linalg.multifrontal import Multifrontal
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.basis import Basis
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.snapshots import Snapshots
from msfem.multiscale.workers import Workers
from msfem.registry import Strategy

Cells: TypeAlias = int | Sequence[int] | None
Fields: TypeAlias = Mapping[str, Array]

_DEFAULT_COARSE_CELLS = 64  # 8 × 8 or 4 × 4 × 4: a small coarse system, and tasks for many cores
_FEWEST_FINE_CELLS_ACROSS = 8  # a smaller cell would have about as many functions as nodes


class CoarseSpace(Strategy, kind="space"):
    """A way to build basis functions on a coarse grid.

    The Galerkin matrices, the sampled reaction, executors and the cache work on whatever `build`
    returns. The cache key covers the class's code and the instance's attributes.

    Args:
        cells: The number of coarse cells per axis, or one number for all axes; None chooses.

    Attributes:
        takes_zero_diffusion: Unless a class sets this, `build` sees a little diffusion where there
            is none, so that its local problems can be solved. The projection has the true one.

    Examples:
        >>> msfem.CoarseSpace.create("msfem", cells=(4, 2))
        MsFEMSpace(cells=(4, 2))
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
        """Return the basis of one species. Run the local problems through `workers.map`."""

    def with_cells(self, cells: Cells) -> Self:
        """Return the same space on another coarse grid."""
        other = copy.copy(self)
        CoarseSpace.__init__(other, cells)
        return other

    def enriched(self) -> "CoarseSpace | None":
        """Return a clearly more accurate space for `estimate=True`; None if none is known."""
        return None

    def with_snapshots(self, fields: Fields, time_scale: float, tolerance: float) -> "CoarseSpace":
        """Return a space that also approximates these fields, to about a relative `tolerance`.

        The default serves any space. It adds the leading modes, in each neighbourhood, of the
        partition of unity times what the space misses of the fields. Repeated calls accumulate.
        Beyond some 64 fields per species, their leading singular vectors take their place.

        Args:
            fields: By species name, nodal values of shape `(k, nodes)`. They are ignored on a mesh
                with another number of nodes.
            time_scale: About the length of the runs. It weighs values against gradients: errors
                are measured in the norm of A + σM, with σ = 3 / `time_scale`.
            tolerance: For the root mean square error over the fields, relative to the largest one.

        Examples:
            >>> problem = msfem.Problem(msfem.box((24, 24)), [msfem.Species("u", source=1.0)])
            >>> run = {"t_end": 1.0, "steps": 1, "integrator": "imex-euler", "accuracy": None}
            >>> fine = msfem.solve(problem, space="fine", **run)
            >>> space = msfem.MsFEMSpace(3).with_snapshots({"u": fine["u"][None]}, 1.0, 1e-3)
            >>> msfem.errors(msfem.solve(problem, space=space, **run), fine)["u"].l2 < 1e-3
            True
        """
        from msfem.multiscale.enrichment import EnrichedSpace  # a subclass of this class

        return EnrichedSpace(self, Snapshots().plus(fields, tolerance), time_scale)

    @property
    def has_snapshots(self) -> bool:
        """Whether `with_snapshots` has enriched the space, as `auto` does after a miss."""
        return False

    def coarse_solver(self) -> LocalSolver:
        """Return the solver of the Galerkin systems."""
        return Multifrontal()

    def cell_counts(self, fine: FineMesh) -> tuple[int, ...]:
        """Return the number of coarse cells along each axis."""
        if self.cells is not None:
            return per_axis(self.cells, fine.dim, "cells")
        across = fine.cells_across
        side = float(_FEWEST_FINE_CELLS_ACROSS)
        # Boxes with as many fine cells along every axis; a thin axis gets a single box.
        while np.maximum(1, across / side).prod() > 1.02 * _DEFAULT_COARSE_CELLS:
            side *= 1.005
        return tuple(max(1, round(n / side)) for n in across)
