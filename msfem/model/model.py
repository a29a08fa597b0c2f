"""`discretize`, `Model` and `solve`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

from msfem.arguments import positive_number
from msfem.exceptions import InputError, SolverError
from msfem.fine.equation import Equation
from msfem.fine.mesh import FineMesh
from msfem.integrators.base import TimeIntegrator
from msfem.model.builder import Builder
from msfem.model.query import Query, choose_clock
from msfem.model.run import Run
from msfem.patches.workers import Workers
from msfem.problem.problem import Problem
from msfem.projection.layout import BySpecies
from msfem.results.frame import Frame
from msfem.results.norms import errors
from msfem.results.solution import Solution
from msfem.saving.checkpoint import Checkpoint
from msfem.saving.format_2 import format_2_key
from msfem.spaces.base import CoarseSpace
from msfem.writers.atomic import writable_folder

SAMPLING = 2e-4


class Model:
    """A problem projected on a space, ready for any number of runs. `discretize` makes one.

    Attributes:
        problem: The problem.
        space: The space.
    """

    def __init__(
        self, problem: Problem, space: CoarseSpace | str, sampling: float | None, cache: Any
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, not {problem!r}")
        if sampling is not None and (sampling := positive_number(sampling, "sampling")) > 0.1:
            raise InputError(f"sampling must be None or a tolerance up to 0.1, not {sampling!r}")
        self.problem, self.space = problem, CoarseSpace.create(space)
        folder = None if cache is None else writable_folder(cache, "cache")
        self._fine = FineMesh(problem.mesh)
        equations = [Equation(self._fine, species) for species in problem.species]
        self._builder = Builder(equations, self.space, sampling, folder)
        self._executor: Any = None  # only while `msfem.solve` runs; a model may outlive one

    @property
    def dofs(self) -> int:
        """The number of unknowns, all species together."""
        return self._builder.offline(Workers()).layout.dofs

    def solve(
        self,
        t_end: float,
        steps: int | None = None,
        *,
        integrator: TimeIntegrator | str = "exponential-euler",
        initial: Mapping[str, Any] | None = None,
        reaction: Any = None,
        frames: int | None = None,
        observers: Iterable[Callable[[Frame], object]] = (),
        tolerance: float | None = None,
        output: str | PathLike[str] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        estimate: bool = False,
        progress: bool | None = None,
    ) -> Solution:
        """Step from t = 0 to `t_end`.

        Args:
            t_end: The final time.
            steps: The number of equal steps.
            integrator: A `TimeIntegrator` or its name.
            initial: Initial values by species name, in place of the problem's.
            reaction: A reaction in place of the problem's.
            frames: The number of equally spaced saved times after t = 0; None chooses up to 20.
            observers: Functions that get a `Frame` at t = 0 and after every step.
            tolerance: In place of `steps`, the relative L² error in time to aim for.
            output: A `.pvd` or `.xdmf` series that gets each frame at once. Frames are then kept
                on disk, not in memory.
            checkpoint: A folder that keeps the run's progress. The same call continues from it.
            estimate: Whether to solve again on a richer space, for `Solution.estimated_error`.
            progress: Whether to show progress bars; None shows them on long work.
        """
        clock = choose_clock(t_end, steps, tolerance, integrator, frames)
        query = Query.of(
            self.problem, self._fine, clock, initial, reaction, observers, output, progress
        )
        workers = Workers(self._executor, progress)
        # Boundary data are only known once t_end is, and each new shape of them needs a lift.
        if any(equation.walls.data_vary for equation in self._builder.equations):
            self._builder = self._builder.scanned(clock.scan_times())
        builder, keeper = self._builder, None
        if checkpoint is not None:
            folder = writable_folder(checkpoint, "checkpoint")
            key = format_2_key(
                builder.equations,
                builder.space,
                builder.sampling,
                clock,
                query.initial,
                query.reaction,
            )
            keeper = Checkpoint(folder, key)
        solution = Run(builder.offline_for(keeper, workers), query, keeper).finish()
        if estimate:
            _estimate(solution, builder, replace(query, observers=(), output=None), workers)
        return solution


def _estimate(solution: Solution, builder: Builder, query: Query, workers: Workers) -> None:
    richer = solution  # the fine space is its own reference
    try:
        enriched = builder.enriched()
        if enriched.space is not builder.space:
            richer = Run(enriched.offline(workers), query, None).finish()
    except (InputError, SolverError) as cause:
        error = SolverError(f"the run succeeded, but its error estimate failed: {cause}")
        error.solution = solution
        raise error from cause
    found = errors(solution, richer)
    solution._estimated_error = BySpecies((name, each.l2) for name, each in found.items())


def discretize(
    problem: Problem,
    space: CoarseSpace | str = "edge",
    *,
    sampling: float | None = SAMPLING,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    progress: bool | None = None,
) -> Model:
    """The offline stage: solve the local problems, and project the problem on their span.

    Args:
        problem: The problem.
        space: A `CoarseSpace` or its name.
        sampling: The relative error that evaluating the reaction at a few nodes may add; less is
            allowed where the space is more accurate. None evaluates it at every fine node.
        executor: A `concurrent.futures.Executor` or a Dask `Client`; None is a thread per core.
        cache: A folder that keeps the result, for the next call with the same input.
        progress: Whether to show progress bars; None shows them on long work.
    """
    workers = Workers(executor, progress)
    model = Model(problem, space, sampling, cache)
    model._builder.offline(workers)
    return model


def solve(
    problem: Problem,
    t_end: float,
    steps: int | None = None,
    *,
    space: CoarseSpace | str = "edge",
    sampling: float | None = SAMPLING,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    **run: Any,
) -> Solution:
    """`discretize` and `Model.solve` in one call; it takes the keywords of both."""
    model = Model(problem, space, sampling, cache)
    model._executor = executor
    return model.solve(t_end, steps, **run)
