"""`discretize`, `Model` and `solve`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from msfem.arguments import positive_number
from msfem.exceptions import InputError
from msfem.fine.equation import Equation
from msfem.fine.mesh import FineMesh
from msfem.integrators.base import TimeIntegrator
from msfem.model.offline import Offline
from msfem.model.query import Query
from msfem.model.run import Run
from msfem.patches.grid import CoarseGrid
from msfem.patches.partition import Partition
from msfem.patches.workers import Workers
from msfem.problem.problem import Problem
from msfem.results.frame import Frame
from msfem.results.solution import Solution
from msfem.spaces.base import CoarseSpace

SAMPLING = 2e-4


class Model:
    """A problem projected on a space, ready for any number of runs. `discretize` makes one.

    Attributes:
        problem: The problem.
        space: The space.
    """

    def __init__(self, problem: Problem, space: CoarseSpace | str, sampling: float | None) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, not {problem!r}")
        self.problem, self.space = problem, CoarseSpace.create(space)
        if sampling is not None and positive_number(sampling, "sampling") > 0.1:
            raise InputError(f"sampling must be None or a tolerance up to 0.1, not {sampling!r}")
        self._sampling = sampling
        self._fine = FineMesh(problem.mesh)
        self._equations = [Equation(self._fine, species) for species in problem.species]
        self._built: Offline | None = None

    @property
    def dofs(self) -> int:
        """The number of unknowns, all species together."""
        return self._offline(Workers()).layout.dofs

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
            progress: Whether to show a progress bar; None shows one on long work.
        """
        query = Query.of(
            self.problem,
            self._fine,
            t_end,
            steps,
            integrator=integrator,
            initial=initial,
            reaction=reaction,
            frames=frames,
            observers=observers,
            progress=progress,
        )
        return self._run(query, Workers(None, progress))

    def _run(self, query: Query, workers: Workers) -> Solution:
        # Boundary data are only known once t_end is, and each new shape of them needs a lift.
        if any(equation.walls.data_vary for equation in self._equations):
            times = query.clock.scan_times()
            scanned = [equation.scanned(times) for equation in self._equations]
            if scanned != self._equations:
                self._equations, self._built = scanned, None
        return Run(self._offline(workers), query).finish()

    def _offline(self, workers: Workers) -> Offline:
        if self._built is None:
            partition = Partition(self._fine, self.space.cell_counts(self._fine), workers)
            grids = [CoarseGrid(partition, equation, workers) for equation in self._equations]
            self._built = Offline.build(grids, self.space, self._sampling, workers)
        return self._built


def discretize(
    problem: Problem,
    space: CoarseSpace | str = "edge",
    *,
    sampling: float | None = SAMPLING,
    executor: Any = None,
    progress: bool | None = None,
) -> Model:
    """The offline stage: solve the local problems, and project the problem on their span.

    Args:
        problem: The problem.
        space: A `CoarseSpace` or its name.
        sampling: The relative error that evaluating the reaction at a few nodes may add, at
            most; less is allowed where the space is more accurate. None uses every fine node.
        executor: A `concurrent.futures.Executor` or a Dask `Client`; None is a thread per core.
        progress: Whether to show progress bars; None shows them on long work.
    """
    workers = Workers(executor, progress)
    model = Model(problem, space, sampling)
    model._offline(workers)
    return model


def solve(
    problem: Problem,
    t_end: float,
    steps: int | None = None,
    *,
    space: CoarseSpace | str = "edge",
    sampling: float | None = SAMPLING,
    executor: Any = None,
    integrator: TimeIntegrator | str = "exponential-euler",
    initial: Mapping[str, Any] | None = None,
    reaction: Any = None,
    frames: int | None = None,
    observers: Iterable[Callable[[Frame], object]] = (),
    progress: bool | None = None,
) -> Solution:
    """`discretize` and `Model.solve` in one call; it takes the keywords of both."""
    workers = Workers(executor, progress)
    model = Model(problem, space, sampling)
    query = Query.of(
        problem,
        model._fine,
        t_end,
        steps,
        integrator=integrator,
        initial=initial,
        reaction=reaction,
        frames=frames,
        observers=observers,
        progress=progress,
    )
    return model._run(query, workers)
