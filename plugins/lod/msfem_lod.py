"""Localised orthogonal decomposition (LOD)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import msfem

Array = NDArray[Any]


class LODSpace(msfem.CoarseSpace, name="lod"):
    """Coarse hats λ minus their correctors Σ_T Q_T λ; the Dirichlet lift is corrected too.

    Q_T λ lives on `layers` rings of cells around the cell T, in the kernel W of a quasi-
    interpolation, and solves a(Q_T λ, w) = a_T(λ, w) for all w in W (Målqvist and Peterseim, 2014).

    Args:
        cells: The number of coarse cells per axis; None chooses.
        layers: How far the correctors reach.
        weighted: Whether the quasi-interpolation is weighted by κ.

    Examples:
        >>> problem = msfem.Problem(msfem.box((12, 12)), [msfem.Species("u", source=1.0)])
        >>> msfem.discretize(problem, LODSpace(3, layers=1)).dofs  # one per inner coarse node
        4
    """

    def __init__(
        self, cells: int | Sequence[int] | None = None, layers: int = 2, weighted: bool = False
    ) -> None:
        super().__init__(cells)
        if not isinstance(layers, int | np.integer) or layers < 1:
            raise msfem.InputError(f"layers must be a positive integer, not {layers!r}")
        self.layers, self.weighted = layers, weighted

    def build(self, grid: msfem.CoarseGrid, workers: msfem.Workers) -> msfem.Basis:
        hats = msfem.PolynomialSpace().build(grid, workers)
        interpolation = partial(_interpolation, size=hats.size, weighted=self.weighted)
        duals = workers.map(interpolation, grid.cells, hats.blocks)
        stiffness = workers.map(msfem.CoarseCell.stiffness, grid.cells)
        patches = [grid.patch([number], self.layers) for number in range(len(grid.cells))]
        correctors = workers.map(
            _corrector,
            patches,
            [[stiffness[number] for number in patch.numbers] for patch in patches],
            [[duals[number] for number in patch.numbers] for patch in patches],
            [patch.numbers.index(number) for number, patch in enumerate(patches)],
            hats.blocks,
        )
        terms = [[block] for block in hats.blocks]
        for patch, corrector, block in zip(patches, correctors, hats.blocks, strict=True):
            for number, index in zip(patch.numbers, patch.index, strict=True):
                terms[number].append(msfem.Block(-corrector[index], block.columns))
        return msfem.Basis([_sum(own) for own in terms], hats.size)


def _interpolation(
    cell: msfem.CoarseCell, hats: msfem.Block, size: int, weighted: bool
) -> msfem.Block:
    """Return the cell's L² projection on the hats, each times its weight in the mean over cells."""
    mass = cell.region.mass(cell.diffusion.mean(0)[None]) if weighted else cell.region.unit_mass
    own = hats.columns < size
    loads = mass @ hats.values[:, own]
    gram = hats.values[:, own].T @ loads
    return msfem.Block(loads @ np.linalg.pinv(gram) * loads.sum(axis=0), hats.columns[own])


def _corrector(
    patch: msfem.Patch,
    stiffness: list[Any],
    duals: list[msfem.Block],
    centre: int,
    hats: msfem.Block,
) -> Array:
    """Return Q_T of the centre cell's hats, `(patch.size, hats)`."""
    matrices = iter(stiffness)
    matrix = patch.assemble(lambda _: next(matrices))[patch.free][:, patch.free]
    columns = np.unique(np.concatenate([dual.columns for dual in duals]))
    constraints = np.zeros((patch.size, len(columns)))
    loads = np.zeros((patch.size, len(hats.columns)))
    for index, dual in zip(patch.index, duals, strict=True):
        np.add.at(constraints, np.ix_(index, np.searchsorted(columns, dual.columns)), dual.values)
    np.add.at(loads, patch.index[centre], stiffness[centre] @ hats.values)
    result = np.zeros_like(loads)
    if not patch.free.any():
        return result
    constraints = constraints[patch.free][:, constraints[patch.free].any(axis=0)]
    constraints /= np.linalg.norm(constraints, axis=0)
    # The shift lets a patch that nothing holds be factorised; the constraints then hold it.
    shifted = matrix + sparse.diags_array(1e-12 * matrix.diagonal())
    solve = msfem.LocalSolver.create("superlu").factorize(shifted)
    free, responses = solve(loads[patch.free]), solve(constraints)
    multipliers = np.linalg.lstsq(constraints.T @ responses, constraints.T @ free, rcond=1e-15)[0]
    result[patch.free] = free - responses @ multipliers
    return result


def _sum(terms: list[msfem.Block]) -> msfem.Block:
    columns, place = np.unique(
        np.concatenate([term.columns for term in terms]), return_inverse=True
    )
    return msfem.Block(
        np.hstack([term.values for term in terms]) @ np.eye(len(columns))[place], columns
    )
