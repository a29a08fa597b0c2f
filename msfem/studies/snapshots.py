"""The frames of a run on the fine mesh that a study's basis learns from."""

import numpy as np

from msfem.arrays import Array
from msfem.model.adapt import Outcome

_FRAMES = 4


def snapshots_of(outcome: Outcome) -> dict[str, Array]:
    """Return some frames less their offsets, by species; most are early, where u changes fast."""
    solution, layout = outcome.solution, outcome.system.reconstruction
    later = solution.times[len(solution.times) > 1 :]
    numbers = np.unique(np.geomspace(1, len(later), _FRAMES).round()).astype(int) - 1
    fields = layout.expand_all([solution.at(t).coefficients for t in later[numbers]])
    return dict(zip(solution.names, fields.swapaxes(0, 1), strict=True))
