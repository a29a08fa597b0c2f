"""The spaces that `space="auto"` goes through."""

import numpy as np

from msfem.fine.mesh import FineMesh
from msfem.spaces.base import CoarseSpace
from msfem.spaces.edge.space import EdgeSpace
from msfem.spaces.fine import FineSpace

_TINY = 5000  # nodes; a multiscale space would have a third as many unknowns
_FEWEST_FINE_CELLS_ACROSS = 10
_LEAST_FACTOR = 1.4  # by which the coarse cells per axis grow
_ORDER = 3  # of the error in H, at the least
_LARGEST_MISS = 12.0  # an error further above the accuracy is not one of resolution


def first_space(fine: FineMesh) -> CoarseSpace:
    """The space to start on."""
    return FineSpace() if fine.node_count <= _TINY else EdgeSpace()


def next_spaces(space: CoarseSpace, fine: FineMesh, miss: float) -> list[CoarseSpace]:
    """What to try after an error of `miss` times the accuracy: the first of these that fits."""
    if isinstance(space, FineSpace):
        return []
    counts, room = np.array(space.cell_counts(fine)), _room(space, fine)
    factor = min(np.clip((2 * miss) ** (1 / _ORDER), _LEAST_FACTOR, 3), room)
    most = (fine.cells_across / _FEWEST_FINE_CELLS_ACROSS).round()
    finer = np.maximum(counts, np.minimum((factor * counts).round(), most)).astype(int)
    if room < _LEAST_FACTOR or np.array_equal(finer, counts):
        return [FineSpace()]
    richer = space.with_cells(tuple(finer.tolist()))
    return [richer, FineSpace()] if miss <= largest_miss(space, fine) else [FineSpace(), richer]


def largest_miss(space: CoarseSpace, fine: FineMesh) -> float:
    """The miss beyond which only the fine mesh will do, so that a run may as well stop."""
    room = _room(space, fine)
    return min(room**_ORDER, _LARGEST_MISS) if room >= _LEAST_FACTOR else 1.0


def _room(space: CoarseSpace, fine: FineMesh) -> float:
    """How many times finer the coarse grid can get, and still stand for something."""
    sides = fine.cells_across / space.cell_counts(fine)
    return float(sides.max() / _FEWEST_FINE_CELLS_ACROSS)
