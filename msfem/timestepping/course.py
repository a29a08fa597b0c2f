"""Telling from the steps towards a steady state whether it is reached, or never will be."""

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import NoSteadyStateError

_SETTLED, _NOISE = 1e-8, 1e-12  # steps, relative to the largest state so far
_MOST_STALLS = 12
_WINDINGS = 50  # a path this much longer than its reach goes in circles
_LARGEST = 1e100


class Course:
    """The norms of the steps so far, by species.

    Args:
        coupled: Whether one species can pass its rounding errors to another.

    Attributes:
        peaks: The largest norms of the state.
        size: The latest step, relative to those.
        gain: Its ratio to the one before, up to 1.
    """

    def __init__(self, peaks: Array, coupled: bool) -> None:
        self.peaks, self.size, self.gain, self._coupled = peaks, 0.0, 1.0, coupled
        self._path = self._reach = np.zeros(len(peaks))
        self._before, self._least, self._stalls = 0.0, np.inf, 0

    def add(self, step: Array, state: Array, distance: Array) -> None:
        """Take the norms of a step, of the state that it reached, and of that less the first."""
        self.peaks = np.maximum(self.peaks, state)
        self._path, self._reach = self._path + step, np.maximum(self._reach, distance)
        if self.peaks.max() > _LARGEST:
            raise unsettled("grows without bound")
        if (self._path > _WINDINGS * self._reach + 1e-3 * self.peaks).any():
            raise unsettled("keeps oscillating")
        sizes = np.maximum(self.peaks, self._coupled * _NOISE * self.peaks.max())
        self._before, self.size = self.size, float(np.max(step / np.where(sizes > 0, sizes, 1.0)))
        self.gain = min(self.size / self._before, 1.0) if self._before else 1.0

    def has_settled(self, rounding: float) -> bool:
        """For steps that outlast diffusion, in which rounding may change u by that share."""
        is_quiet = self._before <= _SETTLED and self.gain < 1
        return (
            is_quiet
            or self.size * self.gain <= _NOISE
            or (self.gain > 0.5 and self.size <= rounding)
        )

    def is_at_rest(self, share: float) -> bool:
        """For steps that are only this share of the time that diffusion needs."""
        return self.gain < 1 and self._before <= _SETTLED * share

    def require_progress(self) -> None:
        """For steps that can grow no longer: an error if they have stopped shrinking."""
        self._least, self._stalls = (
            (self.size, 0) if self.size < 0.95 * self._least else (self._least, self._stalls + 1)
        )
        if self._stalls > _MOST_STALLS and self.size > _SETTLED:
            raise unsettled("keeps changing")


def unsettled(how: str) -> NoSteadyStateError:
    """The error for a solution that does that."""
    return NoSteadyStateError(
        f"the initial values lead to no steady state: the solution {how}. Follow it in time with "
        "`solve`; on a multiscale space, try space='fine' too"
    )
