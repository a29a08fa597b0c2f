"""Both checks of one attempt, and the decision to give it up."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from math import ceil
from typing import TypeVar

import numpy as np

from msfem.arrays import Array
from msfem.estimators.goal import Attempt, Goal, Verdict
from msfem.estimators.measure import relative
from msfem.estimators.space_check import AMPLIFIED, SpaceCheck
from msfem.estimators.time_check import TimeCheck, TimeError
from msfem.estimators.trail import State, Trail
from msfem.linalg.shifts import Shifts
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ReducedModel
from msfem.threads import is_worth_threads, on_one_core
from msfem.timestepping.adaptive import AdaptiveSteps
from msfem.timestepping.clock import FixedSteps, Moment
from msfem.timestepping.dynamics import Rates
from msfem.timestepping.kinetics import Kinetics
from msfem.timestepping.query import Query

T = TypeVar("T")

_GROWN = 12.0  # times the accuracy; an error that has grown so far is not one of resolution
_SATURATED = 0.3
_STRETCHES_BEHIND = (3, 8)  # the latter while the run looks well
_STEPS_BETWEEN_LOOKS = 16  # for stiffness
_GAIN_WITH_A_JUMP = 30  # an implicit step has no solution where u meets a jump of R

Step = tuple[Moment, list[State]]  # the states are those of the frames within it, and last its end


class Examiner:
    """Watches the steps of an attempt, and gives the verdict on it.

    Attributes:
        objection: The verdict on an attempt that is not worth finishing; else None.
    """

    def __init__(
        self,
        offline: ReducedModel,
        layout: Reconstruction,
        query: Query,
        attempt: Attempt,
        goal: Goal,
    ) -> None:
        self._offline, self._layout, self._query = offline, layout, query
        self._clock, self._goal = attempt.clock, goal
        self._to_beat = min(attempt.misses, default=1.0)
        self._may_leave = goal.may_leave(attempt.space)
        self._may_go_implicit = goal.may_go_implicit(attempt.clock)
        self._zeros = np.zeros(len(query.equations))
        self._space: SpaceCheck | None = None
        if not offline.is_whole_mesh:
            rounds = len(attempt.misses) or int(getattr(attempt.space, "has_snapshots", False))
            given = offline, layout, query, attempt.clock, goal.accuracy
            self._space = SpaceCheck(*given, self._may_leave, rounds)
        self.objection: Verdict | None = None
        self._thread, self._pending = ThreadPoolExecutor(1), deque[Future[None]]()

    def see(self, steps: Sequence[Step], rates: Rates) -> None:
        """Follow a stretch of steps, where it can be on a spare core beside the next ones.

        An objection may then come some steps late, but nothing that it leads to depends on those.
        """
        # Data in time would be read by both threads, and in no fixed order.
        beside = not self._query.signals and is_worth_threads(self._layout.fine.node_count)
        if self._space and beside:
            self._pending.append(self._thread.submit(self._follow, steps, rates))
            self.wait(_STRETCHES_BEHIND[self._space.looks_well])
        else:
            self.wait()
            self._follow(steps, rates)

    def wait(self, behind: int = 0) -> None:
        """Let the check catch up with what it has seen, but for some stretches."""
        while len(self._pending) > behind:
            self._pending.popleft().result()

    def close(self) -> None:
        """Stop following."""
        self._thread.shutdown(cancel_futures=True)

    def verdict(self, frames: Sequence[Array], ends: Sequence[int], shifts: Shifts) -> Verdict:
        """The errors of the finished run.

        Args:
            frames: The coefficients at t = 0 and at each frame.
            ends: The ticks at which adaptive steps ended.
            shifts: Those that the run has factorised.
        """
        with np.errstate(all="ignore"):
            given = self._offline, self._layout, self._query, frames, self._clock.times, shifts
            check = self._beside(partial(TimeCheck, *given))
            in_time = cache(partial(self._in_time, check, ends))
            is_hopeful = self._space and not self.objection and self._space.may_pass(check.sizes)
            if self._pending and is_hopeful:
                self._beside(in_time)
            self.wait()
            if self.objection:
                return self.objection
            space = relative(self._space.trail.worst, check.sizes) if self._space else self._zeros
            if self._may_leave and space.max() > self._goal.accuracy:
                self.objection = Verdict(space, self._zeros)
                return self.objection
            return Verdict(space, *in_time())

    @property
    def corrected(self) -> Iterable[Array]:
        """Some states of a run that may be left, plus their estimated errors."""
        self.wait()
        return self._space.corrected() if self._space else []

    def memory(self) -> dict[str, Array]:
        """What `resume` needs."""
        self.wait()
        trail = self._space.trail._asdict() if self._space else {}
        return {name: np.asarray(value) for name, value in trail.items()}

    def resume(
        self,
        memory: dict[str, Array],
        frames: Iterable[tuple[float, Array]],
        now: Moment,
        rates: Rates,
    ) -> None:
        """Continue from `memory`, or from the frames if the run so far had no such check."""
        if self._space and set(memory) == set(Trail._fields):
            self._space.trail = Trail._make(memory[name][()] for name in Trail._fields)
        elif self._space:
            done = len(self._clock.times) * max(now.tick, 1) / self._clock.ticks
            self._space.catch_up(frames, max(1, ceil(now.steps / done)), rates)

    def _beside(self, work: Callable[[], T]) -> T:
        """Do some work, but leave a core to the check in space while that is behind."""
        return work() if all(each.done() for each in self._pending) else on_one_core(work)

    def _in_time(self, check: TimeCheck, ends: Sequence[int]) -> TimeError:
        if isinstance(self._clock, AdaptiveSteps):
            return check.of_adaptive(self._clock, ends)
        assert isinstance(self._clock, FixedSteps)
        return check.of_fixed(self._clock)

    def _follow(self, steps: Sequence[Step], rates: Rates) -> None:
        for now, states in steps:
            if self._space and not self.objection:
                for state in states:
                    self._space.see(state, rates)
                if now.tick < self._clock.ticks and self._is_hopeless(self._space.trail):
                    self.objection = Verdict.failed(len(self._zeros))
            looks = self._may_go_implicit and now.steps % _STEPS_BETWEEN_LOOKS == 1
            if looks and not self.objection and self._is_stiff(states[-1]):
                self.objection = Verdict(self._zeros, self._zeros, stiff=True)

    def _is_hopeless(self, trail: Trail) -> bool:
        """Whether the run is heading for an error that only the fine mesh can mend."""
        so_far, t_end = relative(trail.worst, trail.sizes).max(), self._clock.t_end
        if not self._may_leave or so_far <= self._goal.accuracy:
            return False
        limit = self._to_beat
        if trail.amplification > AMPLIFIED:
            if trail.kinked and trail.growth * (t_end - trail.t) > np.log(_SATURATED / so_far):
                return True  # an invasion, which no richer space cures
            limit = min(limit, _GROWN * self._goal.accuracy)
        # The spread may yet grow, though hardly faster than the time.
        return bool(so_far * trail.t > limit * t_end)

    def _is_stiff(self, state: State) -> bool:
        """Whether a fast decay holds the steps so short that implicit ones would be cheaper."""
        left, cost = self._clock.t_end - state.t, self._goal.implicit_cost
        if left < cost * state.dt:
            return False
        kinetics = Kinetics(self._layout, self._query.reaction_of_v)
        growth, speed = kinetics.pace(v := self._layout.expand(state.coefficients), state.t)
        gain = speed * left / (4 * cost)
        if speed * state.dt <= 0.1 or speed <= 10 * growth or gain <= 1:
            return False
        return gain > _GAIN_WITH_A_JUMP or not kinetics.jumps(v, state.t)
