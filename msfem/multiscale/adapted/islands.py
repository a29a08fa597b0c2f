"""A constant on each connected piece of the mesh without Dirichlet nodes, to conserve its mass."""

import numpy as np

from msfem.fem.pieces import pieces, reaching
from msfem.multiscale.basis import Basis, Block
from msfem.multiscale.grid import CoarseGrid


def with_islands(basis: Basis, grid: CoarseGrid) -> Basis:
    """Return the basis plus the function that is 1 on each such piece."""
    boundary = grid.equation.boundary
    piece = pieces(grid.equation.fine.mesh.t, boundary.master)
    # Without Dirichlet nodes the basis holds the constant, which serves the largest piece.
    largest = np.argmax(piece == np.bincount(piece).argmax())
    held = boundary.fixed if len(boundary.fixed) else largest
    islands = np.unique(piece[~reaching(piece, np.asarray(held))])
    if not len(islands):
        return basis
    blocks = []
    for cell in grid.cells:
        own = piece[cell.region.nodes]
        present = np.intersect1d(own, islands)
        blocks.append(Block(own[:, None] == present, np.searchsorted(islands, present)))
    return basis.plus(blocks, len(islands), basis.error)
