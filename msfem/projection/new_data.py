"""An offline stage for another source or other boundary data, on the bases that it has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from msfem.fine.equation import Equation
from msfem.patches.grid import CoarseGrid
from msfem.patches.workers import Workers
from msfem.projection.extension import extension
from msfem.projection.fine_matrices import FineMatrices
from msfem.projection.galerkin import Galerkin
from msfem.projection.offline import Offline, sampled
from msfem.spaces.basis import Basis, Block


def with_data(offline: Offline, equations: Sequence[Equation], workers: Workers) -> Offline:
    """The stage for equations whose Dirichlet modes start with its own.

    Only new modes or a new Robin coefficient make it project the matrices again.
    """
    pairs = list(zip(offline.species, equations, strict=True))
    grids = [old.grid.with_equation(equation) for old, equation in pairs]
    same = [_has_same_exchange(old.grid.equation, equation) for old, equation in pairs]
    given = list(zip(offline.species, grids, same, strict=True))
    if all(kept and old.basis.width(grid) == len(old.loads) for old, grid, kept in given):
        return replace(offline, species=[old.with_loads(grid, workers) for old, grid, _ in given])
    built = []
    for old, grid, kept in given:
        galerkin, blocks = Galerkin.build(grid, _lifted(old, grid), old.solver, workers)
        built.append((replace(galerkin, like=old if kept else None), blocks))
    fine = offline.fine_matrices if all(same) else list(map(FineMatrices, grids))
    tolerance = offline.sampling.tolerance if offline.sampling else None
    return Offline(*sampled(built, tolerance, workers), fine, offline.gauges)


def _has_same_exchange(old: Equation, new: Equation) -> bool:
    varies = old.walls.exchange_varies or new.walls.exchange_varies
    return old.walls is new.walls or (not varies and np.array_equal(old.exchange, new.exchange))


def _lifted(old: Galerkin, grid: CoarseGrid) -> Basis:
    """Its basis, with a lift for each further mode of the grid."""
    basis, walls, first = old.basis, grid.equation.walls, len(old.loads)
    modes = grid.equation.dirichlet_modes[:, first - basis.size :]
    if not modes.size:
        return basis
    if basis.is_nodal:
        lifts = np.zeros((len(walls.twin), modes.shape[1]))
        lifts[walls.fixed] = modes
    else:
        lifts = extension(grid, walls.fixed, modes, walls.twin)
    blocks = []
    for cell, (values, columns) in zip(grid.cells, basis.blocks, strict=True):
        own = lifts[cell.region.nodes]
        wider = (
            sparse.hstack([values, sparse.csr_array(own)], format="csr")
            if basis.is_nodal
            else np.hstack([values, own])
        )
        blocks.append(Block(wider, np.append(columns, first + np.arange(modes.shape[1]))))
    return replace(basis, blocks=blocks)
