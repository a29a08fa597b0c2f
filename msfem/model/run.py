"""One attempt: its steps go to the check, the checkpoint and the audience."""

import time
from collections.abc import Iterable, Iterator
from contextlib import nullcontext

import numpy as np

from msfem.arrays import Array
from msfem.estimators.chatter import Chatter
from msfem.estimators.examiner import Examiner
from msfem.estimators.goal import Attempt, Goal, Verdict
from msfem.estimators.trail import State
from msfem.limits import check_memory
from msfem.multiscale.workers import progress_bar
from msfem.reduction.reconstruction import Reconstruction
from msfem.reduction.reduced_model import ReducedModel
from msfem.results.frame import Frame
from msfem.results.saved_frames import SavedFrames, TemporaryFrames
from msfem.results.step_buffer import StepBuffer
from msfem.results.watchers import Watchers
from msfem.saving.checkpoint import SECONDS_BETWEEN_SAVES, Checkpoint, Progress, reading
from msfem.saving.histories import Histories
from msfem.threads import one_blas_thread
from msfem.timestepping.adaptive import AdaptiveSteps
from msfem.timestepping.clock import Moment
from msfem.timestepping.query import Query
from msfem.timestepping.stepper import Stepper


class Run:
    """Steps one attempt. Unless it is the last, the audience sees nothing of it until `show`.

    Attributes:
        frames: The frames so far.
        steps: The number of steps so far.
    """

    def __init__(
        self,
        offline: ReducedModel,
        query: Query,
        attempt: Attempt,
        goal: Goal | None,
        audience: Watchers,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._query, self._clock = query, attempt.clock
        self._is_last = goal is None or goal.is_last(attempt)
        self._audience, self._checkpoint, self._saved_at = audience, checkpoint, -np.inf
        self.layout = Reconstruction.of(offline, query.offsets, query.initial)
        if not audience.output:
            count = len(attempt.clock.times)
            what = f"keeping {count:,} frames of {self.layout.dofs:,} unknowns"
            check_memory(8 * count * self.layout.dofs, what, "save fewer, or give `output`")
        self.frames = TemporaryFrames(audience.failures) if audience.output else SavedFrames()
        self._stepper = Stepper(offline, query, attempt.clock)
        self._examiner = goal and Examiner(offline, self.layout, query, attempt, goal)
        self._chatter = Chatter(self.layout, query, attempt.clock, self._stepper)
        self._backlog = checkpoint.backlog() if checkpoint else StepBuffer(audience.failures)
        self._verdict: Verdict | None = None
        self._frames_shown = self.steps = 0
        self._ends: list[int] = []  # of adaptive steps

    def finish(self, progress: bool | None) -> Verdict | None:
        """Step to the end, or until that is seen to be in vain; the verdict if there is a check."""
        clock, examiner = self._clock, self._examiner
        with progress_bar(1.0, "time steps", progress) as bar, one_blas_thread():
            saved = self._checkpoint and self._checkpoint.progress
            self._resume(saved) if saved else self._start()
            while self._now.tick < clock.ticks:
                self._take(self._stepper.after(self._now))
                bar.update(self._now.tick / clock.ticks - bar.n)
                if examiner and examiner.objection:
                    return examiner.objection
            if examiner and self._verdict is None:
                verdict = examiner.verdict(self.frames, self._ends, self._stepper.shifts)
                if examiner.objection:  # it leaves the steps unchecked, so it is not kept
                    return verdict
                self._verdict = verdict
                self._save(at_once=True)
        return self._verdict if examiner else None

    @property
    def corrected(self) -> Iterable[Array]:
        """Some of its states plus their estimated errors, which a space can learn from."""
        return self._examiner.corrected if self._examiner else []

    def show(self) -> None:
        """Give the audience all that it has not seen."""
        self._histories.warn_of_gaps()
        with reading() if self._checkpoint else nullcontext():
            for batch in self._backlog.batches():
                for t, coefficients in batch:
                    self._audience.show_frames(self._frames_until(t))
                    self._audience.show_step(self.frame(t, coefficients))
                self._save(at_once=not self._is_last)
        self._audience.show_frames(self._frames_until(np.inf))

    def frame(self, t: float, coefficients: Array) -> Frame:
        """The frame that has these coefficients."""
        return Frame(self.layout, t, coefficients, self._query.reaction)

    def close(self) -> None:
        """Let go of the basis."""
        if self._examiner:
            self._examiner.close()
        self._stepper.close()

    def _start(self) -> None:
        self._audience.begin()
        self._histories = Histories(self._audience.recorders if self._checkpoint else ())
        self._now = self._stepper.start()
        self._take([self._now])

    def _resume(self, saved: Progress) -> None:
        assert self._checkpoint is not None
        for t, coefficients in self._checkpoint.frames():
            self.frames.append(t, coefficients)
        self._audience.begin()
        with reading():
            done = saved.moment.steps + 1 - self._backlog.count()
        self._histories = Histories(self._audience.recorders, saved.notes["recorders"], done)
        self._now = self._stepper.resume(saved.moment, saved.notes["stepper"])
        self._ends, self._verdict = saved.notes["ends"], saved.verdict
        self.steps = saved.moment.steps
        if self._examiner and saved.verdict is None:
            frames = zip(self.frames.times, self.frames, strict=True)
            self._examiner.resume(saved.check, frames, self._now, self._stepper.rates)
        if self._is_last:
            self.show()

    def _take(self, moments: list[Moment]) -> None:
        """Hand on audited steps."""
        steps, is_watched = [], bool(self._examiner or self._audience.observers)
        for moment in moments:
            states = self._states(moment) if is_watched or moment.frames else []
            self._now, self.steps = moment, moment.steps
            for state in states:
                if state.is_frame:
                    self._keep(state.t, state.coefficients)
            if self._audience.observers:
                self._backlog.append(self._clock.time(moment.tick), states[-1].coefficients)
            if isinstance(self._clock, AdaptiveSteps) and moment.tick:
                self._ends.append(moment.tick)
                self._chatter.see(self._ends, moment.state)
            steps.append((moment, states))
        if self._examiner:
            self._examiner.see(steps, self._stepper.rates)
            if self._examiner.objection:
                return
        if self._is_last:
            if self._examiner and self._audience.observers:  # they may call the reaction too
                self._examiner.wait()
            self.show()
        self._save()

    def _states(self, moment: Moment) -> list[State]:
        """The frames within the step that led to `moment`, and its end if that is not the last."""
        start, end = self._clock.time(self._now.tick), self._clock.time(moment.tick)
        reached = [(t, state, True) for t, state in moment.frames]
        if not reached or reached[-1][1] is not moment.state:
            reached.append((end, moment.state, False))
        return [
            State(t, t - start, self._stepper.coefficients(t, c), kept) for t, c, kept in reached
        ]

    def _keep(self, t: float, coefficients: Array) -> None:
        self.frames.append(t, coefficients)
        if self._checkpoint:
            if self._examiner:  # the checkpoint calls the reaction too
                self._examiner.wait()
            self._checkpoint.add_frame(self.frame(t, coefficients))
            self._saved_at = -np.inf

    def _frames_until(self, t: float) -> Iterator[Frame]:
        times = self.frames.times
        while self._frames_shown < len(times) and times[self._frames_shown] <= t * (1 + 1e-12):
            self._frames_shown += 1
            yield self.frame(times[self._frames_shown - 1], self.frames[self._frames_shown - 1])

    def _save(self, at_once: bool = False) -> None:
        due = at_once or time.monotonic() > self._saved_at + SECONDS_BETWEEN_SAVES
        if self._checkpoint and due:
            moment, memory = self._stepper.pause(self._now)
            notes = {"stepper": memory, "ends": self._ends, "backlog": self._backlog.flush()}
            notes["recorders"] = self._histories.entries(self._audience.steps_shown)
            check = self._examiner.memory() if self._examiner and not self._verdict else {}
            if self._examiner and self._examiner.objection:  # the trail has stopped short
                return
            self._checkpoint.save(Progress(moment, notes, check, self._verdict))
            self._saved_at = time.monotonic()
