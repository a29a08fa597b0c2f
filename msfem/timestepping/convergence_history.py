"""Telling from the steps towards a steady state whether it is reached, or never will be."""

from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import NoSteadyStateError
from msfem.reduction.linearization import COUPLED_ROUNDING

SETTLED = 1e-8  # a step, relative to the largest state so far
_MOST_STALLS = 12  # steps in a row that shrink by less than 5%
_WINDINGS = 50  # a path this much longer than its reach goes in circles
_LARGEST = 1e100  # squares of it would soon overflow


class History(NamedTuple):
    """The norms of the steps so far, by species.

    Attributes:
        peaks: The largest norms of the state.
        path: The sum of the norms of the steps.
        reach: The largest distance from the first state.
        size: The latest step relative to `peaks`, for the species where that is greatest.
        before: The size of the step before.
        least: The least size among the steps that could grow no longer.
        stalls: How many of those in a row have hardly got below it.
    """

    peaks: Array
    path: Array | float = 0.0
    reach: Array | float = 0.0
    size: float = 0.0
    before: float = 0.0
    least: float = np.inf
    stalls: int = 0

    @property
    def contraction(self) -> float:
        """The ratio of the latest step to the one before, up to 1."""
        return min(self.size / self.before, 1.0) if self.before else float(self.size > 0)

    def after(self, step: Array, state: Array, distance: Array, coupled: bool) -> "History":
        """Return the history with the norms of a step, of its result, and of that less the first.

        Args:
            coupled: Whether one species can pass its rounding errors to another.
        """
        peaks, path = np.maximum(self.peaks, state), self.path + step
        reach = np.maximum(self.reach, distance)
        if peaks.max() > _LARGEST:
            raise unsettled("grows without bound")
        if (path > _WINDINGS * reach + 1e-3 * peaks).any():
            raise unsettled("keeps oscillating")
        scales = np.maximum(peaks, coupled * COUPLED_ROUNDING * peaks.max())
        size = float(np.max(step / np.where(scales > 0, scales, 1.0)))
        return History(peaks, path, reach, size, self.size, self.least, self.stalls)

    def with_progress_required(self) -> "History":
        """Return the history of a step that could grow no longer; an error if such steps stall."""
        if self.size < 0.95 * self.least:
            return self._replace(least=self.size, stalls=0)
        if self.stalls >= _MOST_STALLS and self.size > SETTLED:
            raise unsettled("keeps changing")
        return self._replace(stalls=self.stalls + 1)


def unsettled(how: str) -> NoSteadyStateError:
    """Return the error for a solution that does that."""
    return NoSteadyStateError(
        f"the initial values lead to no steady state: the solution {how}. Follow it in time with "
        "`solve`; on a multiscale space, try space='fine' too"
    )
