"""`discretize`, `Model`, `solve` and `steady`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, Never

import numpy as np

from msfem.adjoint.gradient import Gradient
from msfem.arguments import refuse_unknown, unknown_name
from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.fem.offsets import offset_of
from msfem.model import request
from msfem.model.keywords import ACCURACY, Keywords
from msfem.model.mesh_error import MeshError
from msfem.model.probed import ProbedSpaces, at_readings
from msfem.model.spaces import MANY, Spaces
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.problem.problem import Problem
from msfem.reduction.matrices import Matrices
from msfem.results.frame import Frame
from msfem.results.observations import Observations
from msfem.results.solution import Solution
from msfem.timestepping.integrators.base import TimeIntegrator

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
        queries: int = MANY,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, not {problem!r}")
        self.problem, self._executor = problem, executor
        fine = FineMesh.of(problem)
        self._equations = [Equation(fine, species) for species in problem.species]
        self._spaces = Spaces(self._equations, space, sampling, cache, queries)
        self._probed = ProbedSpaces()

    @property
    def space(self) -> CoarseSpace:
        """The space that the next query starts on.

        Under `"auto"` it keeps what earlier queries have added to it. A query that ends on the fine
        mesh leaves it as it was.
        """
        return self._spaces.builder.space

    @property
    def dofs(self) -> int:
        """The number of unknowns, all species together."""
        return self._spaces.builder.model(Workers()).dofs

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
        self._spaces.builder.model(workers)
        model = self._spaces.builder.for_data(self._equations).model(workers)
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
        diffusion: Mapping[str, Any] | None = None,
        capacity: Mapping[str, Any] | None = None,
        velocity: Mapping[str, Any] | None = None,
        frames: int | None = None,
        times: Any = None,
        breaks: Any = None,
        observers: Iterable[Callable[[Frame], object]] = (),
        tolerance: float | None = None,
        output: str | PathLike[str] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        estimate: bool | str = False,
        progress: bool | None = None,
        **unknown: Never,
    ) -> Solution:
        """Step from t = 0 to `t_end`.

        Args:
            t_end: The final time; None for the last of `times`.
            steps: The number of equal steps. With no `tolerance` either, msfem chooses the steps.
            accuracy: The largest `Solution.error` to accept. None turns the check off.
            integrator: A `TimeIntegrator` or its name. None is `exponential-euler`, or
                `backward-euler` under a law, or msfem's choice where it chooses the steps.
            initial: Initial values by species name, in place of the problem's.
            reaction: A reaction in place of the problem's.
            source: Sources by species name, likewise.
            boundary: By species name, conditions of the problem's kinds on its parts, with new
                data. Parts that are left out keep theirs.
            diffusion: By species name, in place of the problem's. The basis stays, and the check
                judges it. Under `"auto"` it learns, and an unrelated field gets another space.
            capacity: Likewise.
            velocity: Likewise.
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
                `"mesh"` solves again on the refined mesh, for the fine mesh's own error.
            progress: Whether to show progress bars; None shows them on long work.
        """
        refuse_unknown(unknown, Model.solve)
        return self._answer(Keywords.among(locals()))

    def steady(
        self,
        *,
        accuracy: float | None = ACCURACY,
        initial: Mapping[str, Any] | None = None,
        reaction: Any = None,
        source: Mapping[str, Any] | None = None,
        boundary: Mapping[str, Any] | None = None,
        diffusion: Mapping[str, Any] | None = None,
        capacity: Mapping[str, Any] | None = None,
        velocity: Mapping[str, Any] | None = None,
        output: str | PathLike[str] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        estimate: bool | str = False,
        progress: bool | None = None,
        **unknown: Never,
    ) -> Solution:
        """Return the steady state that the initial values lead to, as a solution with one frame.

        The arguments are those of `solve`. Data that vary in time are an `InputError`. A problem
        that never settles raises an error that is both that and a `SolverError`.
        """
        refuse_unknown(unknown, Model.steady)
        return self._answer(Keywords.among(locals(), is_steady=True))

    def gradient(
        self,
        observations: Observations,
        t_end: float | None = None,
        steps: int | None = None,
        **run: Any,
    ) -> Gradient:
        """Return the misfit ½ Σ ((u − value) / noise)² and its derivatives, by the adjoint method.

        It costs a few runs, however many values the coefficients have. On the fine mesh, these are
        the exact derivatives of the run's own steps. A multiscale space first learns the response
        to a source at each point, as the adjoint has one there.

        Args:
            observations: The readings. The run meets their times, and by default ends at the last.
            run: The keywords of `solve`; those of `steady` if the readings have no times.

        Examples:
            With u = x / κ, a reading of 0.25 at x = 1 asks for a larger κ.

            >>> ends = {"left": msfem.Dirichlet(0.0), "right": msfem.Neumann(1.0)}
            >>> u = msfem.Species("u", diffusion=2.0, boundary=ends)
            >>> model = msfem.discretize(msfem.Problem(msfem.box((4, 4)), [u]))
            >>> found = model.gradient(msfem.Observations([1.0, 0.5], None, {"u": [0.25]}))
            >>> round(found.misfit, 6), round(found.diffusion["u"], 6)
            (0.03125, -0.0625)
        """
        run |= {k: v for k, v in {"t_end": t_end, "steps": steps}.items() if v is not None}
        keywords = at_readings(observations, run, Model.steady, Model.solve)
        readings = observations.on(self._equations)
        asked = keywords.request(self.problem, self._equations)
        outcome = self._probed.answer(self._spaces, asked, readings.located, self._executor)
        return Gradient.of(outcome.repeatable(), readings, outcome.solution)

    def _answer(self, keywords: Keywords) -> Solution:
        asked = keywords.request(self.problem, self._equations)
        if not isinstance(keywords.estimate, str):
            return self._spaces.answer(asked, self._executor).solution
        if keywords.estimate != "mesh":
            raise InputError(f"estimate must be True, False or 'mesh', not {keywords.estimate!r}")
        of_mesh, plain = MeshError(self.problem, asked), replace(keywords, estimate=False)
        outcome = self._spaces.answer(asked._replace(keywords=plain), self._executor)
        outcome.solution._estimated_error = of_mesh.of(outcome)
        return outcome.solution

    def _prepared(self, workers: Workers) -> "Model":
        """Return this model with its offline stage built, for the problem's own initial values."""
        self._spaces.prepare(np.zeros(1), self._offsets(), workers)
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
