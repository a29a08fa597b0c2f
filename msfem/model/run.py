"""One attempt: the time loop's states go to the estimator, the checkpoint and the observers."""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.estimators.estimator import Attempt, ErrorEstimate, Estimator
from msfem.limits import check_memory
from msfem.model.goal import Goal
from msfem.multiscale.workers import progress_bar
from msfem.reduction.reconstruction import BySpecies
from msfem.reduction.reduced_system import ReducedSystem
from msfem.results.frame import Frame
from msfem.results.saved_frames import SavedFrames, TemporaryFrames
from msfem.results.step_buffer import StepBuffer
from msfem.results.watchers import Watchers
from msfem.saving.checkpoint import SECONDS_BETWEEN_SAVES, Checkpoint, Progress, reading
from msfem.saving.histories import Histories
from msfem.threads import one_blas_thread
from msfem.timestepping.controller import State
from msfem.timestepping.integrate import initial_state, integrate, resumed_state, saved_state


class Run:
    """Steps one attempt. Unless no other can follow, users see nothing of it until `show`.

    Attributes:
        system: What it advances.
        reconstruction: The map from the frames' coefficients to nodal values.
        frames: The frames so far.
        state: The latest state that stands.
        steps: The number of steps so far.
    """

    def __init__(
        self,
        system: ReducedSystem,
        attempt: Attempt,
        goal: Goal | None,
        watchers: Watchers,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.system, self._controller = system, attempt.controller
        self._is_last = goal is None or goal.is_last(attempt)
        self._watchers, self._checkpoint, self._saved_at = watchers, checkpoint, -np.inf
        self.reconstruction = system.reconstruction
        if not watchers.output:
            count, dofs = len(self._controller.times), system.model.dofs
            what = f"keeping {count:,} frames of {dofs:,} unknowns"
            check_memory(8 * count * dofs, what, "save fewer, or give `output`")
        self.frames = TemporaryFrames(watchers.failures) if watchers.output else SavedFrames()
        self.estimator = goal.estimator(system, attempt) if goal else Estimator()
        self._unseen = checkpoint.step_buffer() if checkpoint else StepBuffer(watchers.failures)
        self._found: ErrorEstimate | None = None
        self._frames_shown = self.steps = 0

    def finish(self, progress: bool | None) -> ErrorEstimate | None:
        """Step to the end, or until that is seen to be in vain; return the errors if checked."""
        controller, estimator = self._controller, self.estimator
        shown = False if controller.is_steady else progress
        with progress_bar(1.0, "time steps", shown) as bar, one_blas_thread():
            saved = self._checkpoint and self._checkpoint.progress
            self._resume(saved) if saved else self._start()
            for states in integrate(self.system, controller, self.state):
                self._take(states)
                bar.update(self.state.tick / controller.ticks - bar.n)
                if estimator.rejection:
                    return estimator.rejection
            if self._found is None and (found := estimator.estimate(self.frames, self.state)):
                if estimator.rejection:  # it leaves the steps unchecked, so it is not kept
                    return found
                self._found = found
                self._save(at_once=True)
        return self._found

    def show(self) -> None:
        """Give the observers and the output all that they have not seen."""
        self._histories.warn_of_gaps()
        with reading() if self._checkpoint else nullcontext():
            for batch in self._unseen.batches():
                for t, coefficients in batch:
                    self._watchers.show_frames(self._frames_until(t))
                    self._watchers.show_step(self._frame(t, coefficients))
                self._save(at_once=not self._is_last)
        self._watchers.show_frames(self._frames_until(np.inf))

    def close(self) -> None:
        """Stop the estimator."""
        self.estimator.close()

    def _start(self) -> None:
        system, controller, checkpoint = self.system, self._controller, self._checkpoint
        self._watchers.begin()
        self._histories = Histories(self._watchers.recorders if checkpoint else ())
        v, control = checkpoint.nodal_start() if checkpoint else (None, None)
        c = system.projected(system.query.start if v is None else v)
        self._take([initial_state(system, controller, c, control=control)])

    def _resume(self, saved: Progress) -> None:
        assert self._checkpoint is not None
        for t, coefficients in self._checkpoint.frames():
            self._add_frame(t, coefficients)
        self._watchers.begin()
        given = saved.coefficients, saved.control, saved.notes["stepper"]
        self.state = resumed_state(self.system, self._controller, *given)
        self.steps, self._found = self.state.steps, saved.estimate
        with reading():
            done = self.steps + 1 - self._unseen.count()
        self._histories = Histories(self._watchers.recorders, saved.notes["recorders"], done)
        if saved.estimate is None:
            frames = zip(self.frames.times, self.frames, strict=True)
            self.estimator.resume(saved.estimator, frames, self.state)
        if self._is_last:
            self.show()

    def _take(self, states: list[State]) -> None:
        """Hand on the steps that stand."""
        for state in states:
            for t, c in state.frames:
                self._keep(t, self.system.coefficients(c, t))
            if self._watchers.observers:
                self._unseen.append(state.t, self.system.coefficients(state.c, state.t))
        self.state, self.steps = states[-1], states[-1].steps
        self.estimator.see(states)
        if self.estimator.rejection:
            return
        if self._is_last:
            if self._watchers.observers:  # they may call the reaction too
                self.estimator.wait()
            self.show()
        self._save()

    def _keep(self, t: float, coefficients: Array) -> None:
        self._add_frame(t, coefficients)
        if self._checkpoint:
            self.estimator.wait()  # the checkpoint calls the reaction too
            self._checkpoint.add_frame(self._frame(t, coefficients))
            self._saved_at = -np.inf

    def _add_frame(self, t: float, coefficients: Array) -> None:
        self.frames.append(t, coefficients)
        if self._controller.is_steady:  # its one frame takes the place of the initial values
            fields = self.system.reconstruction
            u = fields.expand(coefficients) + self.system.query.offsets[:, None]
            initial = BySpecies(zip(fields.grids, u, strict=True))
            self.reconstruction = replace(fields, initial=initial, is_steady=True)

    def _frame(self, t: float, coefficients: Array) -> Frame:
        return Frame(self.reconstruction, t, coefficients, self.system.query.reaction)

    def _frames_until(self, t: float) -> Iterator[Frame]:
        times = self.frames.times
        while self._frames_shown < len(times) and times[self._frames_shown] <= t * (1 + 1e-12):
            self._frames_shown += 1
            yield self._frame(times[self._frames_shown - 1], self.frames[self._frames_shown - 1])

    def _save(self, at_once: bool = False) -> None:
        is_due = at_once or time.monotonic() > self._saved_at + SECONDS_BETWEEN_SAVES
        # The steps just before a failure were never validated, so no run resumes from them.
        if not (self._checkpoint and is_due and self.state.settings):
            return
        coefficients, control, settings = saved_state(self.system, self._controller, self.state)
        arrays = {} if self._found else self.estimator.saved()
        if self.estimator.rejection:  # it has stopped short of this state
            return
        notes: dict[str, Any] = {"stepper": settings, "backlog": self._unseen.flush()}
        notes["recorders"] = self._histories.entries(self._watchers.steps_shown)
        self._checkpoint.save(Progress(coefficients, control, notes, arrays, self._found))
        self._saved_at = time.monotonic()
