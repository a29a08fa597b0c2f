"""Stepping in stretches, each of which is audited before anyone sees it."""

from typing import Any

import numpy as np

from msfem.exceptions import SolverError
from msfem.stepping.clock import Clock, Moment
from msfem.stepping.dynamics import Dynamics

_LONGEST = 512  # steps
_MOST_BUFFERED = 20_000_000  # numbers


class Stretches:
    """Takes a stretch of steps, and takes it again if a shortcut in it proves inaccurate.

    Stretches grow while audits pass. Without shortcuts, a stretch is one step.
    """

    def __init__(self, dynamics: Dynamics, clock: Clock) -> None:
        self._dynamics, self._clock = dynamics, clock
        self._length = 16
        self._failure: SolverError | None = None

    def begin(self, now: Moment) -> None:
        """Audit the initial state."""
        self._audit(now)

    def after(self, now: Moment) -> list[Moment]:
        """The steps from `now` to the next audit that passes."""
        if self._failure is not None:
            raise self._failure
        dynamics, clock = self._dynamics, self._clock
        if not dynamics.audits:
            return [clock.advance(dynamics, now)]
        frozen_at = dynamics.frozen_at
        while True:
            moments = self._attempt(now)
            if self._failure is not None:
                reached = clock.time((moments or [now])[-1].tick)
                # A failure only counts once it has happened without sampling.
                if dynamics.guard is None or not dynamics.guard.give_up(reached):
                    return moments or self.after(now)
                self._failure = None
            elif self._audit(moments[-1]):
                self._length = min(8 * self._length, _LONGEST)
                return moments
            else:
                self._length = max(1, len(moments) // 2)
            if dynamics.frozen_at != frozen_at:
                dynamics.freeze(frozen_at)

    def memory(self) -> dict[str, Any]:
        """What `restore` needs, in JSON's types."""
        dynamics = self._dynamics
        return {
            "length": self._length,
            "frozen_at": dynamics.frozen_at,
            "shifts": dynamics.shifts,
            "guard": dynamics.guard and dynamics.guard.memory(),
        }

    def restore(self, memory: dict[str, Any], now: Moment) -> None:
        """Continue at `now`, where `memory` was taken."""
        dynamics, t = self._dynamics, self._clock.time(now.tick)
        self._length, dynamics.shifts[:] = memory["length"], memory["shifts"]
        dynamics.freeze(memory["frozen_at"])
        if dynamics.guard is not None:
            dynamics.guard.restore(memory["guard"], dynamics.coefficients(now.state, t), t)

    def _attempt(self, now: Moment) -> list[Moment]:
        dynamics, clock, guard = self._dynamics, self._clock, self._dynamics.guard
        stop = now.tick + max(8, clock.ticks // dynamics.audits)
        if clock.ticks - stop < (stop - now.tick) / 2:  # no short stretch at the end
            stop = clock.ticks
        moments: list[Moment] = []
        for _ in range(max(1, min(self._length, _MOST_BUFFERED // len(now.state)))):
            try:
                now = clock.advance(dynamics, now)
            except SolverError as error:
                self._failure = error
                break
            moments.append(now)
            if guard is not None:
                with np.errstate(all="ignore"):
                    guard.sweep(clock.time(now.tick))
            if now.tick >= stop or (guard is not None and guard.alarmed):
                break
        return moments

    def _audit(self, now: Moment) -> bool:
        with np.errstate(all="ignore"):
            return self._dynamics.audit(now.state, self._clock.time(now.tick))
