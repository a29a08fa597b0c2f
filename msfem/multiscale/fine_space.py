"""The fine mesh as a coarse space."""

import numpy as np
from scipy import sparse

from msfem.fem.mesh import FineMesh
from msfem.linalg.automatic import BySize
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.basis import Basis, Block
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.space import CoarseSpace, Fields
from msfem.multiscale.workers import Workers


class FineSpace(CoarseSpace, name="fine"):
    """Plain finite elements on the fine mesh: the reference.

    Args:
        solver: A `LocalSolver` or its name. None chooses a sparse LU or multigrid by size.

    Examples:
        >>> problem = msfem.Problem(msfem.box((16, 16)), [msfem.Species("u", source=1.0)])
        >>> msfem.discretize(problem, msfem.FineSpace()).dofs
        225
    """

    takes_zero_diffusion = True

    def __init__(self, *, solver: LocalSolver | str | None = None) -> None:
        self.solver = None if solver is None else LocalSolver.create(solver)

    def build(self, grid: CoarseGrid, workers: Workers) -> Basis:
        (cell,) = grid.cells
        identity = sparse.eye_array(len(cell), format="csr")
        free = ~cell.nodes.fixed
        unknowns = np.flatnonzero(np.bincount(cell.nodes.master[free], minlength=len(cell)))
        hats = sparse.diags_array(free.astype(float)) @ identity[cell.nodes.master][:, unknowns]
        lift = identity[:, cell.nodes.fixed] @ sparse.csr_array(cell.dirichlet_modes)
        values = sparse.csr_array(sparse.hstack([hats, lift]))
        return Basis([Block(values, np.arange(values.shape[1]))], len(unknowns))

    def cell_counts(self, fine: FineMesh) -> tuple[int, ...]:
        return (1,) * fine.dim

    def enriched(self) -> CoarseSpace:
        return self

    def with_snapshots(self, fields: Fields, time_scale: float, tolerance: float) -> CoarseSpace:
        return self

    def coarse_solver(self) -> LocalSolver:
        return self.solver or BySize(many_solves=True)
