"""The estimator of a run in time: its errors in space and in time, and when to stop it early."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from math import ceil
from typing import TypeVar

import numpy as np

from msfem.arrays import Array, relative
from msfem.estimators.estimator import Attempt, ErrorEstimate, Estimator
from msfem.estimators.schedule import ErrorState, Snapshot
from msfem.estimators.space_error import AMPLIFIED, SpaceError
from msfem.estimators.time_error import TimeError
from msfem.reduction.reduced_system import ReducedSystem
from msfem.threads import is_worth_threads, on_one_core
from msfem.timestepping.controller import State
from msfem.timestepping.discontinuities import has_jump
from msfem.timestepping.fixed import TimeSteps

T = TypeVar("T")
_GROWN = 12.0  # times the accuracy; an error that has grown so far is not one of resolution
_SATURATED = 0.3  # the error of a front that is in the wrong place altogether
_BATCHES_BEHIND = (3, 8)  # the latter while the run looks well, and so is unlikely to be wasted
_STEPS_BETWEEN_LOOKS = 16  # for stiffness
_GAIN_WITH_A_JUMP = 30  # an implicit step has no solution where u meets a jump of R


class TransientEstimator(Estimator):
    """Follows the error in space beside the run, and measures the error in time after it.

    Args:
        may_leave: Whether another space can follow, so that a poor run is to be stopped early.
        may_enrich: Whether that may be this space with the run's corrected states.
        implicit_cost: The number of the run's steps that a whole implicit run would cost;
            infinite if none can follow.
    """

    def __init__(
        self,
        system: ReducedSystem,
        attempt: Attempt,
        accuracy: float,
        may_leave: bool,
        may_enrich: bool,
        implicit_cost: float,
    ) -> None:
        assert isinstance(attempt.controller, TimeSteps)
        self._system, self._controller, self._accuracy = system, attempt.controller, accuracy
        self._may_leave, self._implicit_cost = may_leave, implicit_cost
        self._to_beat = min(attempt.misses, default=1.0) if may_enrich else accuracy
        self._zeros = np.zeros(len(system.parts))
        self._space: SpaceError | None = None
        if not system.model.is_whole_mesh:
            rounds = len(attempt.misses) or int(getattr(attempt.space, "has_snapshots", False))
            self._space = SpaceError(system, self._controller, accuracy, may_enrich, rounds)
        self._thread, self._pending = ThreadPoolExecutor(1), deque[Future[None]]()

    def see(self, states: Sequence[State]) -> None:
        # Data in time would be read by both threads, and in no fixed order.
        nodes = self._system.reconstruction.fine.node_count
        if self._space and not self._system.query.forcing and is_worth_threads(nodes):
            self._pending.append(self._thread.submit(self._follow, states))
            self.wait(_BATCHES_BEHIND[self._space.looks_well])
        else:
            self._follow(states)

    def wait(self, behind: int = 0) -> None:
        """Block until at most `behind` batches of steps await error estimation."""
        while len(self._pending) > behind:
            self._pending.popleft().result()

    def estimate(self, frames: Sequence[Array], last: State) -> ErrorEstimate:
        with np.errstate(all="ignore"):
            time = self._beside(partial(TimeError, self._system, self._controller, frames))
            in_time = cache(partial(time.estimate, last, self._accuracy))
            is_hopeful = self._space and not self.rejection and self._space.may_pass(time.sizes)
            if self._pending and is_hopeful:
                self._beside(in_time)
            self.wait()
            if self.rejection:
                return self.rejection
            space = relative(self._space.state.worst, time.sizes) if self._space else self._zeros
            if self._may_leave and space.max() > self._accuracy:
                self.rejection = ErrorEstimate(space, self._zeros)
                return self.rejection
            return ErrorEstimate(space, *in_time())

    def corrected_states(self) -> Iterable[Array]:
        self.wait()
        return self._space.corrected_states() if self._space else []

    def saved(self) -> dict[str, Array]:
        self.wait()
        state = self._space.state._asdict() if self._space else {}
        return {name: np.asarray(value) for name, value in state.items()}

    def resume(
        self,
        arrays: dict[str, Array],
        frames: Iterable[tuple[float, Array]],
        state: State,
    ) -> None:
        if self._space and set(arrays) >= set(ErrorState._fields):
            self._space.state = ErrorState._make(arrays[name][()] for name in ErrorState._fields)
        elif self._space and state.rates:
            done = len(self._controller.times) * max(state.tick, 1) / self._controller.ticks
            self._space.catch_up(frames, max(1, ceil(state.steps / done)), state.rates)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _beside(self, work: Callable[[], T]) -> T:
        """Do some work, but leave a core to the error in space while that is behind."""
        return work() if all(each.done() for each in self._pending) else on_one_core(work)

    def _follow(self, states: Sequence[State]) -> None:
        for state in states:
            if self._space and state.rates and not self.rejection:
                for snapshot in self._snapshots(state):
                    self._space.see(snapshot, state.rates)
                if not self._controller.is_finished(state) and self._is_hopeless(self._space.state):
                    self.rejection = ErrorEstimate.failed(len(self._zeros))
            looks = state.steps % _STEPS_BETWEEN_LOOKS == 1 and not self.rejection
            if looks and self._is_stiff(state):
                self.rejection = ErrorEstimate(self._zeros, self._zeros, stiff=True)

    def _snapshots(self, state: State) -> list[Snapshot]:
        """Return the frames within a step, and its end if that is no frame."""
        reached = [(t, c, True) for t, c in state.frames]
        if not reached or reached[-1][1] is not state.c:
            reached.append((state.t, state.c, False))
        coefficients = self._system.coefficients
        return [Snapshot(t, t - state.start, coefficients(c, t), kept) for t, c, kept in reached]

    def _is_hopeless(self, found: ErrorState) -> bool:
        """Return whether the run is heading for an error that only the fine mesh can mend."""
        so_far, t_end = relative(found.worst, found.sizes).max(), self._controller.t_end
        if not self._may_leave or so_far <= self._accuracy:
            return False
        limit = self._to_beat
        if found.amplification > AMPLIFIED:
            if found.kinked and found.growth * (t_end - found.t) > np.log(_SATURATED / so_far):
                return True  # an invasion, which no richer space cures
            limit = min(limit, _GROWN * self._accuracy)
        # The spread may yet grow, though hardly faster than the time.
        return bool(so_far * found.t > limit * t_end)

    def _is_stiff(self, state: State) -> bool:
        """Return whether a fast decay holds the steps so short that implicit ones are cheaper."""
        left, dt = self._controller.t_end - state.t, state.t - state.start
        if left < self._implicit_cost * dt or self._system.query.reaction is None:
            return False
        kinetics, v = self._system.kinetics, self._system.nodal_values(state.c, state.t)
        growth, radius = kinetics.spectrum(v, state.t)
        gain = radius * left / (4 * self._implicit_cost)
        if radius * dt <= 0.1 or radius <= 10 * growth or gain <= 1:
            return False
        return gain > _GAIN_WITH_A_JUMP or not has_jump(kinetics, v, state.t)
