"""A reduced model for another source or other boundary data, on the bases that it has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from msfem.fem.equation import Equation
from msfem.multiscale.basis import Basis, Block
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.workers import Workers
from msfem.reduction.extension import HarmonicExtension
from msfem.reduction.fine_matrices import FineMatrices
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.reduced_model import ReducedModel, sampled


def with_data(model: ReducedModel, equations: Sequence[Equation], workers: Workers) -> ReducedModel:
    """Return the model for equations whose Dirichlet modes begin with the model's own.

    Only new modes or a new Robin coefficient make it project the matrices again.
    """
    pairs = list(zip(model.species, equations, strict=True))
    grids = [old.grid.with_equation(equation) for old, equation in pairs]
    same = [_has_same_exchange(old.grid.equation, equation) for old, equation in pairs]
    given = list(zip(model.species, grids, same, strict=True))
    if all(kept and old.basis.width(grid) == len(old.loads) for old, grid, kept in given):
        return replace(model, species=[old.with_loads(grid, workers) for old, grid, _ in given])
    built = []
    for old, grid, kept in given:
        galerkin, blocks = Galerkin.build(grid, _lifted(old, grid), old.solver, workers)
        built.append((replace(galerkin, like=old if kept else None), blocks))
    fine = model.fine_matrices if all(same) else list(map(FineMatrices, grids))
    tolerance = model.deim.tolerance if model.deim else None
    return ReducedModel(*sampled(built, tolerance, workers), fine, model.flux_cache)


def _has_same_exchange(old: Equation, new: Equation) -> bool:
    varies = old.boundary.exchange_varies or new.boundary.exchange_varies
    return old.boundary is new.boundary or (
        not varies and np.array_equal(old.exchange, new.exchange)
    )


def _lifted(old: Galerkin, grid: CoarseGrid) -> Basis:
    """Return the old basis, with a lift for each further Dirichlet mode of the grid."""
    basis, walls, first = old.basis, grid.equation.boundary, len(old.loads)
    modes = grid.equation.dirichlet_modes[:, first - basis.size :]
    if not modes.size:
        return basis
    if basis.is_nodal:
        lifts = np.zeros((len(walls.master), modes.shape[1]))
        lifts[walls.fixed] = modes
    else:
        lifts = HarmonicExtension(grid, walls.fixed, walls.master)(modes)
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
