"""`discretize`, `Model`, `solve` and `steady`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Never

import numpy as np

from msfem.arguments import positive_number, refuse_unknown, unknown_name
from msfem.arrays import Array
from msfem.estimators.estimator import Attempt
from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.fem.offsets import offset_of
from msfem.fem.query import Query
from msfem.linalg.automatic import BySize
from msfem.model import request
from msfem.model.adapt import Call, adapt
from msfem.model.builder import Builder
from msfem.model.costs import Costs
from msfem.model.goal import Goal, first_space, space_for
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.problem.problem import Problem
from msfem.reduction.matrices import Matrices
from msfem.registry import available
from msfem.results.frame import Frame
from msfem.results.solution import Solution
from msfem.results.watchers import Watchers
from msfem.saving.checkpoint import Checkpoint
from msfem.saving.lock import claimed
from msfem.timestepping.balance import balance_of, settling_time
from msfem.timestepping.integrators.base import TimeIntegrator
from msfem.timestepping.pseudo_transient import PseudoTransient
from msfem.writers.atomic import writable_folder

ACCURACY = 1e-2
SAMPLING = 2e-4
MANY = 20  # the queries that are expected of a model, or of a cache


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
        queries: int = MANY,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, not {problem!r}")
        if sampling is not None and (sampling := positive_number(sampling, "sampling")) > 0.1:
            raise InputError(f"sampling must be None or a tolerance up to 0.1, not {sampling!r}")
        self.problem, self._executor, self._queries = problem, executor, queries
        if isinstance(space, str) and space not in (names := ["auto", *available("space")]):
            raise unknown_name("space", space, names)
        self._named = None if space == "auto" else CoarseSpace.create(space)
        folder = None if cache is None else writable_folder(cache, "cache")
        fine = FineMesh(problem.mesh, problem.monotone)
        self._equations = [Equation(fine, species) for species in problem.species]
        # Queries leave their builders here, for the next: the one to start on, and the fine ones.
        self._builder = Builder(self._equations, self._named or first_space(fine), sampling, folder)
        self._fine_builders: dict[FineSpace, Builder] = {}
        # For one solve of pure diffusion, multigrid overtakes the LU far sooner.
        self._fine, self._fine_for_one_solve = FineSpace(), FineSpace(solver=BySize())

    @property
    def space(self) -> CoarseSpace:
        """The space that the next query starts on.

        Under `"auto"` it keeps what earlier queries have added to it. A query that ends on the fine
        mesh leaves it as it was.
        """
        return self._builder.space

    @property
    def dofs(self) -> int:
        """The number of unknowns, all species together."""
        return self._builder.model(Workers()).dofs

    def matrices(self, name: str) -> Matrices:
        """Return one species' matrices on `space`, for use with SciPy.

        The result has the sparse `mass`, `stiffness` and `basis` (nodes × unknowns), `fine_mass`
        and `fine_stiffness`, and the functions `lift(t)` and `load(t)`. Without a reaction,
        u = basis @ c + lift(t), where mass c′ + stiffness c = load(t).

        Examples:
            >>> from scipy.sparse.linalg import spsolve
            >>> ends = {"left": msfem.Dirichlet(0.0), "right": msfem.Dirichlet(2.0)}
            >>> problem = msfem.Problem(msfem.box((4, 4)), [msfem.Species("u", boundary=ends)])
            >>> m = msfem.discretize(problem).matrices("u")
            >>> u = m.basis @ spsolve(m.stiffness, m.load(0.0)) + m.lift(0.0)
            >>> np.allclose(u, 2 * problem.mesh.p[0])
            True
        """
        if name not in self.problem.names:
            raise unknown_name("species", name, self.problem.names)
        workers, s = Workers(self._executor), self.problem.names.index(name)
        self._builder.model(workers)
        model = self._builder.for_data(self._equations).model(workers)
        return Matrices(model.species[s], self._offsets()[s])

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
        breaks: Any = None,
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
            breaks: Times at which the problem's own functions jump. Steps end at them, as at
                the times of a `Series`.
            observers: Functions that get a `Frame` at t = 0 and after every step.
            tolerance: In place of `steps`, the relative L² error in time to aim for.
            output: A `.pvd` or `.xdmf` series that gets each frame as soon as the run is known
                to stand. Frames are then kept on disk, not in memory.
            checkpoint: A folder that keeps the run's progress. The same call continues from it.
            estimate: Whether to solve again on a richer space, for `Solution.estimated_error`.
            progress: Whether to show progress bars; None shows them on long work.
        """
        refuse_unknown(unknown, Model.solve)
        fine, chooses_steps = (
            None if self._named else self._fine,
            steps is None and tolerance is None,
        )
        keeps_bounds = self._equations[0].fine.scheme.keeps_bounds
        goal = request.goal_of(accuracy, fine, chooses_steps, integrator, keeps_bounds)
        t_end, saves = request.span_of(t_end, frames, times)
        equations = request.equations_of(self._equations, source, boundary)
        query = request.query_of(self.problem, equations, t_end, initial, reaction, breaks)
        controller = request.controller_of(query, steps, tolerance, integrator, saves, goal)
        breaks = (query.forcing.breaks if goal else controller.breaks(query)).samples(query.t_end)
        request.warn_of_data(equations, np.union1d(controller.scan_times()[::4], breaks))
        watchers = request.watchers_of(observers, output, equations[0].fine)
        space = self.space
        if self._queries < MANY and not (self._named or isinstance(space, FineSpace)):
            costs = Costs.of(query, controller, goal is not None, self._queries)
            goal = goal and replace(goal, may_enrich=costs.repays())
            if not self._builder.built:
                space = space_for(query, goal.accuracy if goal else None, costs) or self._fine
        first = Attempt(space, controller)
        return self._answer(query, first, goal, watchers, checkpoint, progress, estimate)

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
        """Return the steady state that the initial values lead to, as a solution with one frame.

        The arguments are those of `solve`. Data that vary in time are an `InputError`. A problem
        that never settles raises an error that is both that and a `SolverError`.
        """
        refuse_unknown(unknown, Model.steady)
        equations = request.equations_of(self._equations, source, boundary)
        horizon = settling_time(equations)
        query = request.query_of(self.problem, equations, horizon, initial, reaction)
        is_pure = query.reaction is None and not query.has_flow
        fine = self._fine_for_one_solve if is_pure else self._fine
        goal = request.goal_of(accuracy, None if self._named else fine, False, None, False)
        request.require_constant(query)
        request.warn_of_data(equations, np.zeros(1))
        watchers = request.watchers_of((), output, equations[0].fine)
        balances = [balance_of(each, query.reaction is not None) for each in equations]
        # No multiscale space repays its offline stage in one solve.
        is_ready = self._named or self._builder.built or isinstance(self.space, FineSpace)
        first = Attempt(self.space if is_ready else fine, PseudoTransient(horizon, balances))
        return self._answer(query, first, goal, watchers, checkpoint, progress)

    def _answer(
        self,
        query: Query,
        first: Attempt,
        goal: Goal | None,
        watchers: Watchers,
        checkpoint: Any,
        progress: bool | None,
        estimate: bool = False,
    ) -> Solution:
        """Return the solution of a query, and keep the builder that gave it."""
        with claimed(checkpoint) as folder:
            keeper, breaks = None, first.controller.breaks(query).samples(query.t_end)
            times = np.union1d(first.controller.scan_times(), breaks)
            if folder:
                choices = {"space": self._named, "sampling": self._builder.sampling}
                choices |= request.choices_of(first.controller, goal)
                keeper = Checkpoint(folder, query, choices, first, watchers.failures)
                query, first = keeper.query, keeper.attempt
            if goal and keeper and keeper.pinned:
                goal = goal.on_one_space("The checkpoint holds the run to that space; delete it")
            builders = partial(self._builder_for, query, times)
            settings = watchers, keeper, Workers(self._executor, progress), progress, estimate
            solution, builder = adapt(Call(query, goal, builders, *settings), first)
        if builder.built and not builder.earlier:
            if isinstance(builder.space, FineSpace) and builder.space is not self.space:
                self._fine_builders = {builder.space: builder}
            else:
                self._builder = builder
        watchers.failures.raise_any(solution)
        return solution

    def _builder_for(
        self, query: Query, times: Array, space: CoarseSpace, previous: Builder | None
    ) -> Builder:
        """Return the builder of an attempt; `previous` is that of the attempt before it."""
        kept = self._fine_builders.get(space) if isinstance(space, FineSpace) else None
        if previous and (previous.space is space or not kept):
            return previous.on(space)
        # Boundary data are only known once the times are, and each new shape of them needs a lift.
        builder = (kept or self._builder.on(space)).for_data(query.equations)
        builder = builder.scanned(times, query.offsets)
        # A copy, so that a basis which is built and given up is freed at once.
        return builder if builder.built else replace(builder)

    def _prepared(self, workers: Workers) -> "Model":
        """Return this model with its offline stage built, for the problem's own initial values."""
        self._builder = self._builder.scanned(np.zeros(1), self._offsets())
        self._builder.model(workers)
        return self

    def _offsets(self) -> list[float]:
        initial = request.initial_values(self._equations, [s.initial for s in self.problem.species])
        return list(map(offset_of, self._equations, initial))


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
            space, and if a run misses its accuracy, enriches that or takes the fine mesh.
        sampling: The relative error that evaluating the reaction at a few nodes may add; less is
            allowed where the space is more accurate. None evaluates it at every fine node.
        executor: A `concurrent.futures.Executor` or a Dask `Client`; None is a thread per core.
        cache: A folder that keeps the result, for the next call with the same input.
        progress: Whether to show progress bars; None shows them on long work.

    Examples:
        >>> problem = msfem.Problem(msfem.box((24, 24)), [msfem.Species("u", source=1.0)])
        >>> model = msfem.discretize(problem, msfem.AdaptedSpace(cells=3))
        >>> one, two = (model.solve(0.1, 1, source={"u": rate})["u"] for rate in (1.0, 2.0))
        >>> np.allclose(two, 2 * one)
        True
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
    """Step a problem from t = 0 to `t_end`, with the keywords of `discretize` and `Model.solve`.

    Examples:
        The slowest mode of the unit square decays as exp(−2π²t), to 0.139 here.

        >>> u = msfem.Species("u", initial=lambda x: np.sin(np.pi * x).prod(axis=0))
        >>> solution = msfem.solve(msfem.Problem(msfem.box((32, 32)), [u]), t_end=0.1)
        >>> print(solution["u"].max().round(3))
        0.139
    """
    refuse_unknown(run, solve, Model.solve)
    queries = 1 if cache is None else MANY
    return Model(problem, space, sampling, cache, executor, queries).solve(t_end, steps, **run)


def steady(
    problem: Problem,
    *,
    space: CoarseSpace | str = "auto",
    sampling: float | None = None,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    **run: Any,
) -> Solution:
    """Return a problem's steady state. It takes the keywords of `discretize` and `Model.steady`.

    For one solve the fine mesh is the fastest, so `"auto"` takes that.

    Examples:
        Two layers in series conduct as their harmonic mean.

        >>> ends = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}
        >>> u = msfem.Species("u", diffusion=np.array([[1.0], [3.0]]), boundary=ends)
        >>> round(msfem.steady(msfem.Problem(msfem.box((8, 8)), [u])).flux("right")["u"], 6)
        1.5
    """
    refuse_unknown(run, steady, Model.steady)
    return Model(problem, space, sampling, cache, executor).steady(**run)
