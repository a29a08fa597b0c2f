"""The spaces that `space="auto"` goes through."""

from collections.abc import Sequence

import numpy as np

from msfem.arrays import Array
from msfem.fem.mesh import FineMesh
from msfem.multiscale.adapted.space import AdaptedSpace
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.space import CoarseSpace
from msfem.timestepping.query import Query

_TINY = 5000  # nodes; the fine mesh is then faster for any run
_MOST_ROUNDS = 3
_LEAST_GAIN = 3.0  # of a round, for another to follow unless the miss is smaller still
_LESSON_TOLERANCE = 0.1  # of the accuracy


def first_space(fine: FineMesh) -> CoarseSpace:
    """The space to start on. No multiscale one keeps bounds."""
    return FineSpace() if fine.node_count <= _TINY or fine.monotone else AdaptedSpace()


def next_spaces(
    space: CoarseSpace,
    query: Query,
    corrected: Sequence[Array],
    errors: Sequence[float],
    aim: float,
) -> list[CoarseSpace]:
    """What to try next: the first of these that fits.

    Args:
        corrected: Some states of the run plus their estimated errors, each `(species, nodes)`.
        errors: Those of the query's attempts so far; infinite for one that was given up.
        aim: The error to reach.
    """
    if not corrected or len(errors) > _MOST_ROUNDS:
        return [FineSpace()]
    fields = {
        equation.name: np.array([state[number] for state in corrected])
        for number, equation in enumerate(query.equations)
    }
    pupil = space if isinstance(space, AdaptedSpace) else AdaptedSpace(space.cells)
    taught = pupil.with_snapshots(fields, query.t_end, _LESSON_TOLERANCE * aim)
    gain = errors[-2] / errors[-1] if len(errors) > 1 else np.inf
    is_promising = np.isfinite(errors[-1]) and gain >= min(_LEAST_GAIN, errors[-1] / aim)
    return [taught, FineSpace()] if is_promising else [FineSpace(), taught]
