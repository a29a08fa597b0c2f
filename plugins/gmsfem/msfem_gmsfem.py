"""The generalised multiscale finite element space (GMsFEM)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

import msfem

Array = NDArray[Any]


class GMsFEMSpace(msfem.CoarseSpace, name="gmsfem"):
    """χᵢ times the lowest eigenfunctions of −∇·(κ∇φ) = λ w φ in each neighbourhood.

    The method is that of Efendiev, Galvis and Hou (2013).

    Args:
        cells: The number of coarse cells per axis; None chooses.
        modes: The number of eigenfunctions per neighbourhood.
        weight: w is `"diffusion"`, the classical choice, or `"capacity"`, which gives the modes
            that decay slowest in time.

    Examples:
        >>> problem = msfem.Problem(msfem.box((12, 12)), [msfem.Species("u", boundary={})])
        >>> msfem.discretize(problem, GMsFEMSpace(2, modes=3)).dofs  # three per coarse node
        27
    """

    def __init__(
        self, cells: int | Sequence[int] | None = None, modes: int = 12, weight: str = "capacity"
    ) -> None:
        super().__init__(cells)
        if not isinstance(modes, int | np.integer) or modes < 1:
            raise msfem.InputError(f"modes must be a positive integer, not {modes!r}")
        if weight not in ("diffusion", "capacity"):
            raise msfem.InputError(f"weight must be 'diffusion' or 'capacity', not {weight!r}")
        self.modes, self.weight = modes, weight

    def build(self, grid: msfem.CoarseGrid, workers: msfem.Workers) -> msfem.Basis:
        unity = workers.map(msfem.partition_of_unity, grid.cells)
        patches, chis = [], []
        for number, around in enumerate(grid.neighbourhoods):
            patches.append(patch := grid.patch(around.cells))
            chis.append(
                patch.join([unity[c] @ (grid.corner_numbers[c] == number) for c in patch.numbers])
            )
        solve = partial(_functions, modes=self.modes, weight=self.weight)
        functions = workers.map(solve, patches, chis)
        return msfem.Basis.from_patches(grid, patches, functions, msfem.dirichlet_lift(grid, unity))


def _functions(patch: msfem.Patch, chi: Array, modes: int, weight: str) -> Array:
    # Where χ does not vanish on a Dirichlet wall, the eigenfunctions must.
    kept = ~patch.fixed if chi[patch.fixed].any() else np.ones(patch.size, dtype=bool)
    stiffness = patch.assemble(lambda cell: cell.region.stiffness(cell.diffusion))
    mass = patch.assemble(lambda cell: cell.region.mass(getattr(cell, weight).mean(0)[None]))
    stiffness, mass = stiffness[kept][:, kept], mass[kept][:, kept]
    size, count = int(kept.sum()), min(modes, int(kept.sum()))
    vectors = np.zeros((patch.size, count))
    if size > 10 * modes + 50:
        # A shift a little below the spectrum, whose lowest value is zero.
        shift = -(stiffness.diagonal() / mass.diagonal()).min() / size
        start = np.random.default_rng(0).random(size)
        vectors[kept] = eigsh(stiffness, count, mass, sigma=shift, v0=start, tol=1e-9)[1]
    elif size:
        vectors[kept] = eigh(stiffness.toarray(), mass.toarray(), subset_by_index=(0, count - 1))[1]
    left, singular, _ = np.linalg.svd(
        chi[patch.free, None] * vectors[patch.free], full_matrices=False
    )
    independent = singular > 1e-10 * singular.max(initial=0.0)
    functions = np.zeros((patch.size, independent.sum()))
    functions[patch.free] = left[:, independent]
    return functions
