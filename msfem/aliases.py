"""Released names that now have another. Each keeps working, and this is its only mention."""

import sys
from collections.abc import Callable
from operator import attrgetter

from msfem import reduction
from msfem.arrays import Sparse
from msfem.fem.equation import Equation
from msfem.multiscale.adapted.space import AdaptedSpace
from msfem.multiscale.cell import CoarseCell, Nodes
from msfem.multiscale.grid import CoarseGrid
from msfem.reduction import reconstruction
from msfem.studies import convergence

_RENAMED = {
    AdaptedSpace: {"taught": "with_snapshots", "is_taught": "has_snapshots"},
    CoarseCell: {"rim": "interface", "stand_in": "preconditioning_matrix"},
    Equation: {"walls": "boundary"},
    Nodes: {"twin": "master"},
}

for _owner, _names in _RENAMED.items():
    for _released, _current in _names.items():
        setattr(_owner, _released, property(attrgetter(_current), doc=f"`{_current}`."))


def _interior(grid: CoarseGrid, t: float) -> Callable[[CoarseCell], Sparse]:
    """Return `CoarseCell.interior` with the velocity of time t."""
    terms = grid.equation.cell_terms(*grid.equation.coefficients_at(t))
    return lambda cell: cell.region.assemble([term.cut(cell.region) for term in terms])


CoarseGrid.interior = _interior  # type: ignore[attr-defined]

# Users' pickles of `solution.error`, of fluxes and of studies name the modules of their classes.
sys.modules["msfem.projection"] = reduction
sys.modules["msfem.projection.layout"] = reconstruction
sys.modules["msfem.study"] = convergence
