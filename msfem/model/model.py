"""`discretize`, `Model`, `solve` and `steady`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, Never

import numpy as np

from msfem.arguments import positive_number, refuse_unknown, unknown_name
from msfem.arrays import Array
from msfem.estimators.goal import Attempt
from msfem.estimators.ladder import first_space
from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.model import request
from msfem.model.builder import Builder
from msfem.model.job import Job
from msfem.model.steady import SteadyJob, check_constant, fine_space_for
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.problem.problem import Problem
from msfem.registry import available
from msfem.results.frame import Frame
from msfem.results.solution import Solution
from msfem.saving.checkpoint import Checkpoint
from msfem.saving.lock import claimed
from msfem.saving.steady_checkpoint import SteadyCheckpoint
from msfem.timestepping.balance import settling_time
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.timestepping.levels import level_of
from msfem.timestepping.query import Query
from msfem.writers.atomic import writable_folder

ACCURACY = 1e-2
SAMPLING = 2e-4


class Model:
    """A problem projected on a space, ready for any number of runs. `discretize` makes one.

    Attributes:
        problem: The problem.
    """

    def __init__(
        self,
        problem: Problem,
        space: CoarseSpace | str,
        sampling: float | None,
        cache: Any,
        executor: Any = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, not {problem!r}")
        if sampling is not None and (sampling := positive_number(sampling, "sampling")) > 0.1:
            raise InputError(f"sampling must be None or a tolerance up to 0.1, not {sampling!r}")
        self.problem, self._executor = problem, executor
        if isinstance(space, str) and space not in (names := ["auto", *available("space")]):
            raise unknown_name("space", space, names)
        self._named = None if space == "auto" else CoarseSpace.create(space)
        folder = None if cache is None else writable_folder(cache, "cache")
        fine = FineMesh(problem.mesh, problem.monotone)
        self._equations = [Equation(fine, species) for species in problem.species]
        self._steady_builder: Builder | None = None  # on the fine mesh, once `auto` has gone there
        # The one thing that a query changes: it leaves the builder that served it.
        self._builder = Builder(self._equations, self._named or first_space(fine), sampling, folder)

    @property
    def space(self) -> CoarseSpace:
        """The space that the next query starts on: under `"auto"`, where the last one ended."""
        return self._builder.space

    @property
    def dofs(self) -> int:
        """The number of unknowns, all species together."""
        return self._builder.offline(Workers()).dofs

    def solve(
        self,
        t_end: float | None = None,
        steps: int | None = None,
        *,
        accuracy: float | None = ACCURACY,
        integrator: TimeIntegrator | str | None = None,
        initial: Mapping[str, Any] | None = None,
        reaction: Any = None,
        source: Mapping[str, Any] | None = None,
        boundary: Mapping[str, Any] | None = None,
        frames: int | None = None,
        times: Any = None,
        observers: Iterable[Callable[[Frame], object]] = (),
        tolerance: float | None = None,
        output: str | PathLike[str] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        estimate: bool = False,
        progress: bool | None = None,
        **unknown: Never,
    ) -> Solution:
        """Step from t = 0 to `t_end`.

        Args:
            t_end: The final time; None for the last of `times`.
            steps: The number of equal steps. With no `tolerance` either, msfem chooses the steps.
            accuracy: The largest `Solution.error` to accept. None turns the check off.
            integrator: A `TimeIntegrator` or its name. None is `exponential-euler`, or msfem's
                choice where it chooses the steps.
            initial: Initial values by species name, in place of the problem's.
            reaction: A reaction in place of the problem's.
            source: Sources by species name, likewise.
            boundary: By species name, conditions of the problem's kinds on its parts, with new
                data. Parts that are left out keep theirs.
            frames: The number of equally spaced saved times after t = 0; None chooses up to 20.
            times: In place of `frames`, the saved times after t = 0. `t_end` is always saved.
            observers: Functions that get a `Frame` at t = 0 and after every step.
            tolerance: In place of `steps`, the relative L² error in time to aim for.
            output: A `.pvd` or `.xdmf` series that gets each frame as soon as the run is known
                to stand. Frames are then kept on disk, not in memory.
            checkpoint: A folder that keeps the run's progress. The same call continues from it.
            estimate: Whether to solve again on a richer space, for `Solution.estimated_error`.
            progress: Whether to show progress bars; None shows them on long work.
        """
        refuse_unknown(unknown, Model.solve)
        goal = request.goal_of(
            accuracy, self._named is None, steps, tolerance, integrator, self.problem.monotone
        )
        t_end, saves = request.span_of(t_end, frames, times)
        clock = request.clock_of(t_end, steps, tolerance, integrator, saves, goal)
        equations = request.equations_of(self._equations, source, boundary)
        query = request.query_of(self.problem, equations, clock.t_end, initial, reaction)
        request.warn_of_data(equations, clock.scan_times()[::4])
        audience = request.audience_of(observers, output, equations[0].fine)
        workers = Workers(self._executor, progress)
        first, keeper = Attempt(self.space, clock), None
        with claimed(checkpoint) as folder:
            if folder:
                choices = request.choices_of(self._named, self._builder.sampling, clock, goal)
                keeper = Checkpoint(folder, query, choices, first, audience.failures)
                query, first = keeper.query, keeper.attempt
            if goal and keeper and keeper.pinned:
                goal = goal.on_one_space("The checkpoint holds the run to that space; delete it")
            settings = goal, audience, keeper, workers, progress, estimate
            job = Job(_builder_for(self._builder, query, clock.scan_times()), query, *settings)
            solution = job.solve(first)
        self._builder = self._builder if job.builder.earlier else job.builder
        audience.failures.raise_any(solution)
        return solution

    def steady(
        self,
        *,
        accuracy: float | None = ACCURACY,
        initial: Mapping[str, Any] | None = None,
        reaction: Any = None,
        source: Mapping[str, Any] | None = None,
        boundary: Mapping[str, Any] | None = None,
        output: str | PathLike[str] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool | None = None,
        **unknown: Never,
    ) -> Solution:
        """The steady state that the initial values lead to, as a solution with one frame.

        The arguments are those of `solve`. Data that vary in time are an `InputError`. A problem
        that never settles raises an error that is both that and a `SolverError`.
        """
        refuse_unknown(unknown, Model.steady)
        accuracy = None if accuracy is None else positive_number(accuracy, "accuracy")
        equations = request.equations_of(self._equations, source, boundary)
        query = request.query_of(
            self.problem, equations, settling_time(equations), initial, reaction
        )
        check_constant(query)
        request.warn_of_data(equations, np.zeros(1))
        audience = request.audience_of((), output, equations[0].fine)
        with claimed(checkpoint) as folder:
            given = query, self._named, audience.failures
            keeper = SteadyCheckpoint(folder, *given) if folder else None
            workers = Workers(self._executor, progress)
            solution = self._steady_state(SteadyJob(query, accuracy, workers, keeper))
        audience.show_frames([solution.at(0.0)])
        audience.failures.raise_any(solution)
        return solution

    def _steady_state(self, job: SteadyJob) -> Solution:
        """The job's solution on this model's space, or else on the fine mesh."""
        query, accuracy = job.query, job.accuracy
        solution, may_leave = None, not (self._named or isinstance(self.space, FineSpace))
        # No multiscale space repays its offline stage in one solve.
        if not may_leave or (self._builder.built and not (accuracy and self._steady_builder)):
            builder = _builder_for(self._builder, query, np.zeros(1))
            solution = job.solve(builder, may_leave)
            self._builder = self._builder if builder.earlier else builder
        if solution is None:
            kept = self._steady_builder or self._builder.on(fine_space_for(query))
            solution = job.solve(builder := _builder_for(kept, query, np.zeros(1)), False)
            self._steady_builder = kept if builder.earlier else builder
        assert solution is not None
        return solution

    def _prepared(self, workers: Workers) -> "Model":
        """This model with its offline stage built, for the problem's own initial values."""
        initial = request.initial_values(self._equations, [s.initial for s in self.problem.species])
        levels = list(map(level_of, self._equations, initial))
        self._builder = self._builder.scanned(np.zeros(1), levels)
        self._builder.offline(workers)
        return self


def _builder_for(builder: Builder, query: Query, times: Array) -> Builder:
    """Boundary data are only known once the times are, and each new shape of them needs a lift."""
    builder = builder.for_data(query.equations).scanned(times, query.offsets)
    # A copy, so that a basis which the job builds and gives up is freed at once.
    return builder if builder.built else replace(builder)


def discretize(
    problem: Problem,
    space: CoarseSpace | str = "auto",
    *,
    sampling: float | None = SAMPLING,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    progress: bool | None = None,
    **unknown: Never,
) -> Model:
    """The offline stage: solve the local problems, and project the problem on their span.

    Args:
        problem: The problem.
        space: A `CoarseSpace` or its name, which is used as given. `"auto"` starts on a multiscale
            space, which learns from a run that misses its accuracy, or gives way to the fine mesh.
        sampling: The relative error that evaluating the reaction at a few nodes may add; less is
            allowed where the space is more accurate. None evaluates it at every fine node.
        executor: A `concurrent.futures.Executor` or a Dask `Client`; None is a thread per core.
        cache: A folder that keeps the result, for the next call with the same input.
        progress: Whether to show progress bars; None shows them on long work.
    """
    refuse_unknown(unknown, discretize)
    workers = Workers(executor, progress)
    # The model gets no executor, as it may outlive this one.
    return Model(problem, space, sampling, cache)._prepared(workers)


def solve(
    problem: Problem,
    t_end: float | None = None,
    steps: int | None = None,
    *,
    space: CoarseSpace | str = "auto",
    sampling: float | None = SAMPLING,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    **run: Any,
) -> Solution:
    """`discretize` and `Model.solve` in one call; it takes the keywords of both."""
    refuse_unknown(run, solve, Model.solve)
    return Model(problem, space, sampling, cache, executor).solve(t_end, steps, **run)


def steady(
    problem: Problem,
    *,
    space: CoarseSpace | str = "auto",
    sampling: float | None = None,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    **run: Any,
) -> Solution:
    """`discretize` and `Model.steady` in one call; it takes the keywords of both.

    For one solve the fine mesh is the fastest, so `"auto"` takes that.
    """
    refuse_unknown(run, steady, Model.steady)
    return Model(problem, space, sampling, cache, executor).steady(**run)
