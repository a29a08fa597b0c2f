"""A reduced model for other data or other coefficients, on the bases that it has."""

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
from msfem.reduction.reduced_model import ORIGIN, ReducedModel, sampled


def with_data(model: ReducedModel, equations: Sequence[Equation], workers: Workers) -> ReducedModel:
    """Return the model for equations whose Dirichlet modes begin with the model's own.

    Only what has changed is projected again, unless there are new modes.
    """
    grids = list(map(CoarseGrid.with_equation, (each.grid for each in model.species), equations))
    pairs = list(zip(model.species, grids, strict=True))
    if all(old.basis.width(grid) == len(old.loads) for old, grid in pairs):
        species, deim = [old.on(grid) for old, grid in pairs], model.deim
    else:
        built = [Galerkin.build(g, _lifted(old, g), old.solver, workers) for old, g in pairs]
        species, deim = sampled(built, model.deim.tolerance if model.deim else None, workers)
    fine, fluxes = list(model.fine_matrices), model.flux_cache
    for s, (old, grid) in enumerate(pairs):
        is_copy = old.grid.equation.shares_operator(grid.equation)
        if is_copy and _has_same_exchange(old.grid.equation, grid.equation):
            species[s] = replace(species[s], like=old)
        else:
            fine[s] = FineMatrices(grid)
        if not is_copy:
            fluxes = {ORIGIN: model}
    return ReducedModel(species, deim, fine, fluxes)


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
