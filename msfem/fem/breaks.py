"""The times at which data jump or bend, and how to find those of a plain function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from msfem.arrays import Array, scattered
from msfem.exceptions import warn

_MARGIN = 1e-12  # of the run; far above the rounding of a step's times
_FIRST_TIMES, _MOST_TIMES = 1024, 2**16
_MOST_JUMPS = 50_000  # so that the search ends on noise
_NOISE = 1e-6  # of the data's range; this is above the steps of single precision
_KEPT = 0.75  # of a change, in one half of an interval; smooth data have a half there

Datum = Callable[[float], Array]


@dataclass(frozen=True, eq=False)
class Breaks:
    """Times that no step is to cross. On either side of one, data are read `margin` away from it.

    So it does not matter to which side a function gives the instant of its jump.
    """

    times: Array = field(default_factory=lambda: np.zeros(0))
    margin: float = 0.0

    @classmethod
    def of(cls, t_end: float, *lists: Array) -> "Breaks":
        """Return those of all these times that lie in the run; any that nearly coincide as one."""
        times, margin = np.unique(np.concatenate([np.zeros(0), *lists])), _MARGIN * t_end
        times = times[(times >= 0) & (times <= t_end + margin)]
        return cls(times[np.diff(times, prepend=-np.inf) > 4 * margin], margin)

    def __len__(self) -> int:
        return len(self.times)

    def within(self, start: float, end: float) -> Array:
        """Return the breaks between two times, but none that is at either."""
        return self.times[slice(*self.times.searchsorted([start + self.margin, end - self.margin]))]

    def beside(self, t: float, towards: float = -np.inf) -> float:
        """Return t; or if that is a break, the time just beside it on the side of `towards`."""
        number = self.times.searchsorted(t - self.margin) if len(self.times) else 0
        if number == len(self.times) or (at := float(self.times[number])) > t + self.margin:
            return t
        return at + self.margin if towards > at else max(at - self.margin, 0.0)

    def samples(self, t_end: float) -> Array:
        """Return the times beside each break, and in the middle of each stretch between them."""
        if not len(self):
            return self.times
        ends = np.concatenate([[0.0], self.within(0.0, t_end), [t_end]])
        sides = np.clip([self.times - self.margin, self.times + self.margin], 0, t_end)
        return np.union1d(sides, (ends[1:] + ends[:-1]) / 2)

    def separate(self, times: Array) -> Array:
        """Return whether a break lies between each two neighbouring times; none may be at one."""
        passed = self.times.searchsorted(times, "right")
        passed[times == 0], passed[-1:] = 0, len(self.times)  # those at the ends of the run
        return np.diff(passed) > 0


def first_times(t_end: float) -> Array:
    """Return irregular times, so that they cannot all meet the zeros of a wave."""
    return t_end * (np.arange(_FIRST_TIMES) + scattered(_FIRST_TIMES)) / _FIRST_TIMES


def with_jumps(known: Breaks, datum: Datum, t_end: float, for_pulses: int) -> Breaks:
    """Return the known breaks and the times at which a function of t jumps.

    1. Read it at `first_times`. If it is constant anywhere, as a pump's rate is, it may have
       pulses between those, so read it at `for_pulses` equally spaced times too.
    2. Bisect each interval whose change its neighbours' slopes do not explain, for as long as one
       half keeps most of that change.
    3. Repeat while new jumps turn up, with two times for the shortest stretch between any.

    A pulse that falls between all these times is missed.
    """
    read, found, count = cache(datum), np.zeros(0), 1
    if not np.diff([read(t) for t in first_times(t_end).tolist()], axis=0).any(axis=1).all():
        count = for_pulses
    while True:
        breaks = Breaks.of(t_end, known.times, found)
        equal = t_end * (np.arange(count + 1) / count)
        times = np.union1d(first_times(t_end), equal)
        times = times[[breaks.beside(t, np.inf) == t for t in times.tolist()]]
        times = np.union1d(times, breaks.samples(t_end))
        values = np.array([read(t) for t in times.tolist()])
        suspects = np.flatnonzero(_is_abrupt(times, values, breaks.separate(times)))
        located = (
            _jump(datum, times[n], times[n + 1], values[n : n + 2], breaks) for n in suspects
        )
        found = np.union1d(found, [t for t in located if t is not None])
        if len(Breaks.of(t_end, known.times, found)) == len(breaks):
            return breaks
        if len(found) > _MOST_JUMPS:
            warn(
                f"a source or boundary value jumps over {_MOST_JUMPS:,} times, or is noise, so the "
                "steps cannot be sure to follow it. Give it as a msfem.Series, or list its `breaks`"
            )
            return known
        shortest = np.diff(found).min(initial=t_end)
        while count < min(2 * t_end / shortest, _MOST_TIMES):
            count *= 2


def _is_abrupt(times: Array, values: Array, is_known: Array) -> Array:
    """Return whether the change in each interval is unlike that of a smooth function."""
    changes, lengths = np.diff(values, axis=0), np.diff(times)[:, None]
    changes[is_known] = 0.0
    sizes, slopes = np.linalg.norm(changes, axis=1), np.pad(changes / lengths, ((1, 1), (0, 0)))
    misses = np.linalg.norm(
        [changes - lengths * slopes[:-2], changes - lengths * slopes[2:]], axis=2
    )
    return (misses.max(axis=0) > sizes / 4) & (sizes > _NOISE * np.ptp(values, axis=0).max())


def _jump(datum: Datum, start: float, end: float, values: Array, breaks: Breaks) -> float | None:
    """Return the time of a jump between two times, at which the datum has these values; or None."""
    first, last = values
    change = np.abs(last - first).sum()
    while end - start > breaks.margin / 4:
        middle = float(start + end) / 2
        value = datum(middle)
        before, after = np.abs(value - first).sum(), np.abs(last - value).sum()
        if not max(before, after) > _KEPT * change:
            return None
        if before > after:
            end, last, change = middle, value, before
        else:
            start, first, change = middle, value, after
    return float(start + end) / 2
