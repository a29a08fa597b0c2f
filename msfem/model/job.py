"""One call of `solve`: attempts until one is accurate, and the solution made from that."""

import time
from collections import deque
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from msfem.arrays import Array
from msfem.estimators.bounds import warn_of_overshoots
from msfem.estimators.goal import Attempt, Goal, Verdict
from msfem.exceptions import AccuracyWarning, InputError, SolverError, TooLargeError, warn
from msfem.model.builder import Builder
from msfem.model.run import Run
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.workers import Workers
from msfem.reduction.reconstruction import Reconstruction
from msfem.results.frame import Frame
from msfem.results.norms import errors
from msfem.results.solution import Solution
from msfem.results.watchers import Watchers
from msfem.saving.checkpoint import Checkpoint
from msfem.threads import one_blas_thread
from msfem.timestepping.query import Query
from msfem.timestepping.stepper import frames_of

_NO_ROOM = "Nothing richer fits in memory; use a coarser mesh, or a larger machine"


@dataclass(eq=False)
class Job:
    """What all attempts of one call share.

    Attributes:
        builder: That of the latest attempt.
    """

    builder: Builder
    query: Query
    goal: Goal | None
    audience: Watchers
    checkpoint: Checkpoint | None
    workers: Workers
    progress: bool | None
    estimate: bool

    def __post_init__(self) -> None:
        self._started = 0.0  # at the end of the first offline stage

    def solve(self, first: Attempt) -> Solution:
        """The solution of the first attempt that meets the goal, or else of the best that fits."""
        choices, best, least = [first], None, np.inf
        while True:
            attempt, *others = choices
            try:
                outcome = self._try(attempt)
            except (TooLargeError, MemoryError):
                if not others and not (best and self.goal and self.goal.may_leave(best.space)):
                    raise
                if not others:  # it is run again, as holding it would have taken more memory
                    assert best and self.goal
                    self.goal, others = self.goal.on_one_space(_NO_ROOM), [best]
                choices = others
                continue
            if isinstance(outcome, Solution):
                return outcome
            verdict, choices = outcome
            if verdict.space.max() <= least:
                best, least = attempt, verdict.space.max()

    def _try(self, attempt: Attempt) -> Solution | tuple[Verdict, list[Attempt]]:
        """The solution if the attempt is to stand; else its verdict, and what to try next."""
        goal, query = self.goal, self.query
        with ExitStack() as stack:
            run = None
            try:
                run = stack.enter_context(closing(self._open(attempt)))
                verdict = run.finish(self.progress)
            except (SolverError, np.linalg.LinAlgError) as error:
                if goal and goal.may_leave(attempt.space):
                    verdict = Verdict.failed(len(self.query.equations))
                    return verdict, goal.after(attempt, verdict, query)
                if run and run.frames and isinstance(error, SolverError):
                    run.show()
                    error.solution = self._solution(run)
                raise
            if goal and verdict and (choices := goal.after(attempt, verdict, query, run.corrected)):
                return verdict, choices
            run.show()
        found = goal.errors(attempt, verdict) if goal and verdict else None
        solution = self._solution(run, found)
        if self.estimate:
            solution = self._solution(run, found, self._estimated(solution, attempt, found))
        complaints = goal.complaints(attempt, verdict, solution.names) if goal and verdict else []
        for complaint in complaints:
            warn(complaint, AccuracyWarning)
        # An unchecked multiscale run never visits the fine mesh.
        if not complaints and (goal or isinstance(attempt.space, FineSpace)):
            frames = map(solution.at, np.unique(solution.times[[len(solution.times) // 2, -1]]))
            fields = ((frame.time, np.array(list(frame.values()))) for frame in frames)
            warn_of_overshoots(query, fields, attempt.clock.scan_times())
        return solution

    def _open(self, attempt: Attempt) -> Run:
        """A run on the attempt's offline stage, which is the checkpoint's own if it resumes."""
        self.builder, checkpoint = self.builder.on(attempt.space), self.checkpoint
        if checkpoint and checkpoint.progress and checkpoint.attempt is attempt:
            offline = checkpoint.load_offline(self.workers)
        else:
            offline = self.builder.offline(self.workers, self.query.t_end if self.goal else None)
            if checkpoint:
                checkpoint.begin(attempt, offline)
        self._started = self._started or time.perf_counter()
        return Run(offline, self.query, attempt, self.goal, self.audience, checkpoint)

    def _solution(self, run: Run, *found: Array | None) -> Solution:
        seconds = time.perf_counter() - self._started - self.audience.seconds
        given = run.layout, run.frames, self.query.reaction, self.builder.space, run.steps
        return Solution(*given, seconds, *found)

    def _estimated(self, solution: Solution, attempt: Attempt, checked: Array | None) -> Array:
        """ε₀ against a richer space, which may share the fault of a run that the check doubts."""
        query, builder = self.query, self.builder.enriched()
        if builder is self.builder:  # the fine space is its own reference
            return np.zeros(len(solution.names))
        try:
            offline = builder.offline(self.workers)
            with one_blas_thread():
                (last,) = deque(frames_of(offline, query, attempt.clock), maxlen=1)
        except (InputError, SolverError) as cause:
            error = SolverError(f"the run succeeded, but its error estimate failed: {cause}")
            error.solution = solution
            raise error from cause
        richer = Frame(
            Reconstruction.of(offline, query.offsets, query.initial), query.t_end, last, None
        )
        distances = np.array([each.l2 for each in errors(solution, richer).values()])
        if self.goal is None or checked is None:
            return distances
        return np.where(checked > self.goal.accuracy, np.maximum(distances, checked), distances)
