"""Stepping in stretches, each of which is audited before anyone sees it."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import SolverError
from msfem.linalg.shifts import Shifts
from msfem.reduction.reduced_model import ReducedModel
from msfem.timestepping.clock import Clock, Moment
from msfem.timestepping.dynamics import Dynamics
from msfem.timestepping.query import Query

_WITHIN_BOUNDS = 1e-9  # the L² error of a Krylov method that leaves no node off by 1e-6
_LONGEST = 512  # steps
_MOST_BUFFERED = 20_000_000  # numbers


class Stepper:
    """Takes a stretch of steps, and takes it again if a shortcut in it proves inaccurate.

    Stretches grow while audits pass. Without shortcuts, a stretch is one step.

    Args:
        lent: The shifts of a run that this one only checks. It is then audited less often.

    Attributes:
        rates: M c′ as the latest stretch computed it.
    """

    def __init__(
        self, offline: ReducedModel, query: Query, clock: Clock, lent: Shifts | None = None
    ) -> None:
        monotone, flows = query.equations[0].fine.monotone, query.has_flow
        self.shifts = lent or Shifts(convective=monotone and flows)
        keeps_bounds = monotone and lent is None and offline.is_whole_mesh
        accuracy = min(clock.accuracy, _WITHIN_BOUNDS) if keeps_bounds else clock.accuracy
        self._dynamics, self._clock = Dynamics(offline, query, accuracy, self.shifts), clock
        self._is_own = np.concatenate([np.arange(len(g.loads)) < g.size for g in offline.species])
        self.rates = self._dynamics.rates()
        self._shortest, self._length = (8, 16) if lent is None else (64, 64)
        self._failure: SolverError | None = None

    def start(self, known: Array | None = None) -> Moment:
        """The initial state, audited. `known` are its coefficients, from another run."""
        dynamics = self._dynamics
        state = dynamics.initial_state() if known is None else dynamics.state(self._own(known), 0.0)
        self._audit(now := Moment(state, frames=((0.0, state),)))
        return now

    def coefficients(self, t: float, state: Array) -> Array:
        """The coefficients of the bases and lifts of all species."""
        return np.concatenate(self._dynamics.coefficients(state, t))

    def close(self) -> None:
        """Let go of the basis."""
        self._dynamics.close()
        del self.rates

    def after(self, now: Moment) -> list[Moment]:
        """The steps from `now` to the next audit that passes."""
        if self._failure is not None:
            raise self._failure
        dynamics, clock = self._dynamics, self._clock
        if not dynamics.audits:
            return [clock.advance(dynamics, now)]
        frozen_at = dynamics.frozen_at
        while True:
            self.rates = dynamics.rates()
            moments = self._attempt(now)
            if self._failure is not None:
                reached = clock.time((moments or [now])[-1].tick)
                # A failure only counts once it has happened without sampling.
                if dynamics.guard is None or not dynamics.guard.give_up(reached):
                    return moments or self.after(now)
                self._failure = None
            elif self._audit(moments[-1]):
                # The next audit may take cells off the full load, which is dearer than audits.
                growth = 2 if dynamics.guard and dynamics.guard.full.any() else 8
                self._length = min(growth * self._length, _LONGEST)
                return moments
            else:
                self._length = max(1, len(moments) // 2)
            if dynamics.frozen_at != frozen_at:
                dynamics.freeze(frozen_at)

    def pause(self, now: Moment) -> tuple[Moment, dict[str, Any]]:
        """What `resume` needs. The state becomes plain coefficients, as W a(t) is not unique."""
        dynamics = self._dynamics
        own = self._own(self.coefficients(self._clock.time(now.tick), now.state))
        return replace(now, state=own), {
            "length": self._length,
            "frozen_at": dynamics.frozen_at,
            "shifts": self.shifts.exponential,
            "latest_shift": self.shifts.latest,
            "guard": dynamics.guard and dynamics.guard.memory(),
        }

    def resume(self, paused: Moment, memory: dict[str, Any]) -> Moment:
        """The moment at which `pause` was called."""
        dynamics, t = self._dynamics, self._clock.time(paused.tick)
        self._length, self.shifts.exponential = memory["length"], list(memory["shifts"])
        self.shifts.latest = memory["latest_shift"]
        dynamics.freeze(memory["frozen_at"])
        state = dynamics.state(paused.state, t)
        if dynamics.guard is not None:
            dynamics.guard.restore(memory["guard"], dynamics.coefficients(state, t), t)
        self.rates = dynamics.rates()
        return replace(paused, state=state)

    def _own(self, coefficients: Array) -> Array:
        """The coefficients of the bases, without those of the lifts."""
        return coefficients[self._is_own]

    def _attempt(self, now: Moment) -> list[Moment]:
        dynamics, clock, guard = self._dynamics, self._clock, self._dynamics.guard
        stop = now.tick + max(self._shortest, clock.ticks // dynamics.audits)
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


def frames_of(
    offline: ReducedModel,
    query: Query,
    clock: Clock,
    lent: Shifts | None = None,
    known: Array | None = None,
) -> Iterator[Array]:
    """The coefficients of each frame after t = 0, in a run that nobody watches."""
    with closing(Stepper(offline, query, clock, lent)) as stepper:
        now = stepper.start(known)
        while now.tick < clock.ticks:
            moments = stepper.after(now)
            yield from (stepper.coefficients(*frame) for each in moments for frame in each.frames)
            now = moments[-1]
