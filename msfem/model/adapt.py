"""The outer loop of `solve` and `steady`: run, estimate the error, and improve what missed."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.estimators.bounds import overshoots
from msfem.estimators.estimator import Attempt, ErrorEstimate
from msfem.estimators.time_error import ROUGH
from msfem.exceptions import AccuracyWarning, InputError, SolverError, TooLargeError, warn
from msfem.fem.query import Query
from msfem.model.builder import Builder
from msfem.model.goal import Goal
from msfem.model.run import Run
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.reduction.reduced_system import ReducedSystem
from msfem.results.frame import Frame
from msfem.results.norms import errors
from msfem.results.solution import Solution
from msfem.results.watchers import Watchers
from msfem.saving.checkpoint import Checkpoint
from msfem.threads import one_blas_thread
from msfem.timestepping.controller import State, StepController
from msfem.timestepping.integrate import FinishedRun, frames_of

_NO_ROOM = "Nothing richer fits in memory; use a coarser mesh, or a larger machine"


@dataclass(frozen=True, eq=False)
class Call:
    """What all attempts of one call share.

    Attributes:
        goal: None if the run is not checked.
        builder_for: From a space, and the builder of the attempt before, to that space's builder.
        estimate: Whether to compare the result with that on a richer space.
    """

    query: Query
    goal: Goal | None
    builder_for: Callable[[CoarseSpace, Builder | None], Builder]
    watchers: Watchers
    checkpoint: Checkpoint | None
    workers: Workers
    progress: bool | None
    estimate: bool = False


class Outcome(NamedTuple):
    """The attempt that stands: its result, its offline stage, and how it was run."""

    solution: Solution
    builder: Builder
    system: ReducedSystem
    controller: StepController
    last: State

    def repeatable(self) -> FinishedRun:
        """Return what is needed to take the same steps again."""
        return FinishedRun(self.system, self.controller, self.last)


def adapt(call: Call, first: Attempt) -> Outcome:
    """Return the first attempt that meets the goal.

    If no better attempt fits in memory, the best one so far stands, with a warning.
    """
    attempts, builder, started = [first], None, list[float]()
    best, least = None, np.inf
    while True:
        attempt, *others = attempts
        builder = call.builder_for(attempt.space, builder)
        try:
            outcome = _try(call, builder, attempt, started)
        except (TooLargeError, MemoryError):
            if not others:
                if not (best and call.goal and call.goal.may_leave(best.space)):
                    raise
                # It is run again, as holding it would have taken more memory.
                call, others = replace(call, goal=call.goal.on_one_space(_NO_ROOM)), [best]
            attempts = others
            continue
        if isinstance(outcome, Outcome):
            return outcome
        found, attempts = outcome
        if found.space.max() <= least:
            best, least = attempt, found.space.max()


def _try(
    call: Call, builder: Builder, attempt: Attempt, started: list[float]
) -> Outcome | tuple[ErrorEstimate, list[Attempt]]:
    """Return the outcome if the attempt stands; else its errors, and what to try next.

    Args:
        started: The times at which the attempts so far had their offline stage; this adds one.
    """
    query, goal = call.query, call.goal

    def solution(run: Run, *found: Array | None) -> Solution:
        seconds = time.perf_counter() - started[0] - call.watchers.seconds
        given = run.reconstruction, run.frames, query.reaction, builder.space, run.steps
        return Solution(*given, seconds, *found)

    with ExitStack() as stack:
        run = None
        try:
            run = stack.enter_context(closing(_open(call, builder, attempt)))
            started.append(time.perf_counter())
            found = run.finish(call.progress)
        except (SolverError, np.linalg.LinAlgError) as error:
            if goal and goal.may_leave(attempt.space):
                found = ErrorEstimate.failed(len(query.equations))
                return found, goal.after(attempt, found, query)
            if run and run.frames and isinstance(error, SolverError):
                run.show()
                error.solution = solution(run)
            raise
        corrected = run.estimator.corrected_states()
        if goal and found and (attempts := goal.after(attempt, found, query, corrected, run.state)):
            return found, attempts
        run.show()
    total = goal.errors(attempt, found) if goal and found else None
    result = solution(run, total, in_time := found.time if found else None)
    if call.estimate:
        distances = _against_richer(call, builder, attempt, result, total)
        result = solution(run, total, in_time, distances)
    _warn(call, attempt, found, result)
    return Outcome(result, builder, run.system, attempt.controller, run.state)


def _open(call: Call, builder: Builder, attempt: Attempt) -> Run:
    """Return a run on the attempt's reduced model, which is the checkpoint's own if it resumes."""
    checkpoint, controller = call.checkpoint, attempt.controller
    if checkpoint and checkpoint.progress and checkpoint.attempt is attempt:
        model = checkpoint.load_model(call.workers)
    else:
        is_followed = call.goal and not controller.is_steady
        model = builder.model(call.workers, call.query.t_end if is_followed else None)
        if checkpoint:
            checkpoint.begin(attempt, model)
    return Run(controller.system(model, call.query), attempt, call.goal, call.watchers, checkpoint)


def _warn(call: Call, attempt: Attempt, found: ErrorEstimate | None, solution: Solution) -> None:
    """Warn of a missed accuracy, and of values out of bounds that it does not explain."""
    is_off = False
    if call.goal and found:
        for message in call.goal.warnings(attempt, found, solution.names):
            warn(message, AccuracyWarning)
        is_off = call.goal.errors(attempt, found).max() > call.goal.accuracy
        is_off |= found.time.max() > ROUGH
    # An unchecked multiscale run in time never visits the fine mesh.
    is_on_mesh = call.goal or attempt.controller.is_steady or isinstance(attempt.space, FineSpace)
    if is_on_mesh and not is_off:
        frames = map(solution.at, np.unique(solution.times[[len(solution.times) // 2, -1]]))
        fields = ((frame.time, np.array(list(frame.values()))) for frame in frames)
        for message in overshoots(call.query, fields, attempt.controller.scan_times()):
            warn(message)


def _against_richer(
    call: Call, builder: Builder, attempt: Attempt, solution: Solution, checked: Array | None
) -> Array:
    """Return the relative L² distance to the run on a richer space, at the end.

    That space may share the fault of a run that misses its accuracy, so the miss then counts too.
    """
    query, richer = call.query, builder.enriched()
    if richer is builder:  # the fine space is its own reference
        return np.zeros(len(solution.names))
    try:
        system = attempt.controller.system(richer.model(call.workers), query)
        with one_blas_thread():
            frames = frames_of(system, attempt.controller, system.projected(query.start))
            (last,) = deque(frames, maxlen=1)
    except (InputError, SolverError) as cause:
        error = SolverError(f"the run succeeded, but its error estimate failed: {cause}")
        error.solution = solution
        raise error from cause
    reference = Frame(system.reconstruction, query.t_end, last, None)
    distances = np.array([each.l2 for each in errors(solution, reference).values()])
    if call.goal is None or checked is None:
        return distances
    return np.where(checked > call.goal.accuracy, np.maximum(distances, checked), distances)
