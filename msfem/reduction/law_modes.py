"""The offline part of a hyper-reduced diffusion law: its modes on each coarse cell.

On a cell, the law is replaced by its L² projection Σ aₘ ψₘ. The modes ψₘ are the constant, and the
functions of least energy in the span of the cell's basis. Like u, they are nearly flat wherever the
scale is large. The term is then Σ aₘ Tₘ c, with Tₘ = PᵀA(ψₘ · scale) P: an affine expansion
(Barrault, Maday, Nguyen and Patera, 2004).
"""

from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, orthonormalizer, padded_stack
from msfem.fem.terms import Diffusion
from msfem.linalg.columns import multiply
from msfem.linalg.size import require_memory
from msfem.multiscale.basis import Basis
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.grid import CoarseGrid
from msfem.threads import in_threads

_MODES = 32  # besides the constant; each costs as much as the projection of A


class LawModes(NamedTuple):
    """The tables of all coarse cells, padded to one size. Each has the cells as its first axis.

    Attributes:
        combinations: The modes in terms of 1 and the cell's k functions, `(modes, 1 + k)`. The mean
            of ψₘψₙ over the cell is δₘₙ.
        matrices: Tₘ, `(modes, k, k)`.
    """

    combinations: Array
    matrices: Array

    @classmethod
    def of(cls, grid: CoarseGrid, basis: Basis) -> "LawModes":
        """Return the tables for the grid's diffusion as the scale."""
        cells, blocks, nodes = grid.cells, basis.blocks, grid.equation.fine.node_count
        widest = max(len(block.columns) for block in blocks)
        entries = len(cells) * min(_MODES + 1, widest + 1) * widest**2
        require_memory(16.0 * entries, "the hyper-reduction of a Nonlinear diffusion")
        tables = in_threads(lambda k: _of_cell(cells[k], blocks[k].values), len(cells), nodes)
        return cls(*map(padded_stack, zip(*tables, strict=True)))


def _of_cell(cell: CoarseCell, values: Array) -> tuple[Array, Array]:
    region = cell.region
    of_scale, shares = (
        region.cell_matrices([Diffusion(cell.diffusion)]),
        region.unit_mass.diagonal(),
    )

    def projected(weights: Array) -> Array:
        means = weights[region.connectivity].mean(axis=0)
        return values.T.dot(multiply(region.summed(means[:, None, None] * of_scale), values))

    shares = shares / shares.sum()  # the masses are lumped
    centred, stiffness = values - (means := shares @ values), projected(np.ones(len(values)))
    sizes = np.sqrt(shares @ values**2)
    orthonormal = orthonormalizer(centred.T.dot(shares[:, None] * centred), 1e-5, sizes)
    slow = orthonormal @ np.linalg.eigh(orthonormal.T @ stiffness @ orthonormal)[1][:, :_MODES]
    combinations = np.vstack([np.eye(1, 1 + len(means)), np.vstack([-means @ slow, slow]).T])
    return combinations, np.array([stiffness, *map(projected, (centred @ slow).T)])
