"""The contract of a coarse space."""

import copy
import pickle
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any

import numpy as np
from hypothesis import given

from msfem.arrays import Array
from msfem.fem.box import box
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.model.model import solve
from msfem.multiscale.basis import Basis
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.partition import Partition
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.problem.boundary import Dirichlet, Neumann, Periodic, Robin
from msfem.problem.problem import Problem, Species
from msfem.results.norms import errors
from msfem.results.solution import Solution
from msfem.testing.rules import require, require_close, rule
from msfem.testing.solver_contract import check_local_solver
from msfem.testing.strategies import problems, seeded

_LARGEST_ERROR = 0.05  # coarse hats, the poorest of spaces, stay well below it on these problems
_FLOOR = 1e-5  # of the time step's Krylov iteration; no convergence shows below it


class _Pickling(Executor):
    """An executor that sends each task and its result through pickle, as a process pool does."""

    def submit(self, task: Callable[..., Any], /, *_: Any, **__: Any) -> "Future[Any]":
        try:
            sent = pickle.dumps(task)
        except Exception as error:
            raise AssertionError(f"what goes to workers.map must pickle: {error}") from error
        future: Future[Any] = Future()
        future.set_result(pickle.loads(pickle.dumps(pickle.loads(sent)())))
        return future


def check_space(space: CoarseSpace | str, examples: int = 12) -> None:
    """Check a coarse space, and raise an `AssertionError` that names the rule it breaks.

    Its functions must be finite, continuous, periodic where the problem is, and zero at Dirichlet
    nodes, with a lift for each mode of the data. They must hold constants between no-flux walls,
    and converge as `cells` grows, under every kind of boundary. `build` must work on any executor,
    leave the grid alone, and give the same basis whatever it built before. The space that
    `enriched` returns must be more accurate, and a solver of its own must keep that contract.

    Examples:
        >>> from msfem import testing
        >>> class Empty(msfem.CoarseSpace):
        ...     def build(self, grid, workers):
        ...         return msfem.Basis([], 1)
        >>> testing.check_space(Empty())
        Traceback (most recent call last):
        AssertionError: there must be one block per coarse cell
    """
    template = CoarseSpace.create(space)
    _check_builds(template.with_cells(3))

    @seeded(examples)
    @given(problems(boundaries=(Dirichlet(lambda x: 1 + x[0]), Neumann())))
    def is_conforming(case: tuple[Problem, tuple[int, ...]]) -> None:
        problem, counts = case
        chosen = template.with_cells(tuple(max(2, n) for n in counts))
        _check_basis(*_built(chosen, problem.mesh, problem.species[0]))
        if isinstance(problem.species[0].boundary, Neumann):
            # Made by a source, since a run keeps a constant initial value apart from the space.
            filled = Problem(problem.mesh, [replace(problem.species[0], source=100.0)])
            with rule("between no-flux walls, a constant must stay constant"):
                u = solve(filled, 0.01, 2, space=chosen, accuracy=None)["u"]
                require_close(u, np.ones(len(u)), 1e-3)

    is_conforming()
    _check_convergence(template)
    _check_boundaries(template.with_cells(6))
    if type(template).coarse_solver not in (CoarseSpace.coarse_solver, FineSpace.coarse_solver):
        with rule("coarse_solver must return a solver that keeps its contract"):
            check_local_solver(template.coarse_solver(), examples)


def _grid(space: CoarseSpace, mesh: Any, species: Species) -> CoarseGrid:
    fine, workers = FineMesh(mesh), Workers(_Pickling(), progress=False)
    partition = Partition(fine, space.cell_counts(fine), workers)
    return CoarseGrid(partition, Equation(fine, species), workers)


def _built(space: CoarseSpace, mesh: Any, species: Species) -> tuple[CoarseGrid, Basis]:
    grid, workers = _grid(space, mesh, species), Workers(_Pickling(), progress=False)
    with rule("build must return a Basis, on any mesh and executor"):
        require(isinstance(basis := space.build(grid, workers), Basis))
    return grid, basis


def _check_builds(space: CoarseSpace) -> None:
    """One instance serves all species of a problem, and the cache takes two builds to be equal."""
    mesh, random = box((12, 12)), np.random.default_rng(0)
    first, second = (Species("u", diffusion=10 ** random.uniform(0, 2, (12, 12))) for _ in "ab")
    grid, basis = _built(copy.deepcopy(space), mesh, second)
    _check_basis(grid, basis)
    with rule("build must not change the grid"):
        untouched = _grid(space, mesh, second)
        for cell, other in zip(grid.cells, untouched.cells, strict=True):
            for matrix in (CoarseCell.stiffness, CoarseCell.mass):
                require(abs(matrix(cell) - matrix(other)).max() <= 1e-12 * matrix(other).max())
    with rule("build must give the same basis for the same grid, whatever it built before"):
        expected = _squares(grid, basis)
        _built(space, mesh, first)
        require_close(_squares(*_built(space, mesh, second)), expected, 1e-6)


def _squares(grid: CoarseGrid, basis: Basis) -> Array:
    """Return Σ φₖ² at the nodes, which neither the order nor the signs of the functions change."""
    matrix = basis.rows(grid, np.arange(grid.equation.fine.node_count))
    return np.asarray((matrix * matrix).sum(axis=1))


def _check_convergence(template: CoarseSpace) -> None:
    problem = Problem(box((36, 36)), [Species("u", source=1.0, velocity=(1.0, 0.0))])
    reference = solve(problem, 0.1, 1, space="fine", accuracy=None)

    def error(space: CoarseSpace) -> float:
        return errors(solve(problem, 0.1, 1, space=space, accuracy=None), reference)["u"].l2

    with rule("more cells must lower the error"):
        coarse, fine = (error(template.with_cells(n)) for n in (3, 9))
        require(
            fine <= min(_LARGEST_ERROR, max(coarse / 2, _FLOOR)),
            f"no convergence, with errors {coarse:.1e} and {fine:.1e}",
        )
    with rule("enriched must return None or a clearly more accurate space"):
        if (richer := template.with_cells(3).enriched()) is not None:
            better = error(richer)
            require(better <= max(0.9 * coarse, _FLOOR), f"errors {coarse:.1e} and {better:.1e}")


def _check_boundaries(space: CoarseSpace) -> None:
    """Solve with each kind of boundary that the basis has a part in."""
    mesh = box((24, 24))
    x, y = mesh.p

    def inlet(x: Array, t: float) -> Array:
        return 1 + 10 * t * x[1] + np.sin(20 * t) * x[1] ** 2

    def run(**data: Any) -> Solution:
        problem = Problem(mesh, [Species("u", **data)])
        ours, fine = (solve(problem, 0.1, 4, space=s, accuracy=None) for s in (space, "fine"))
        error = errors(ours, fine)["u"].l2
        require(error < _LARGEST_ERROR, f"the error is {error:.1e}")
        return ours

    with rule("there must be a lift for each mode of Dirichlet data that change in time"):
        solution = run(boundary={"left": Dirichlet(inlet), "right": Dirichlet(2.0)})
        for t in solution.times[1:]:
            u = solution.at(t)["u"]
            require_close(u[x == 0], inlet(mesh.p[:, x == 0], t), 1e-7)
            require_close(u[x == 1], np.full(25, 2.0), 1e-7)
    with rule("the functions must be free on Neumann and Robin walls"):
        run(boundary={"left": Neumann(1.0), "top": Robin(2.0, 1.0), "right": Dirichlet(0.0)})
    with rule("the functions must join across periodic sides"):
        waves = {"source": lambda x: 4 + np.sin(2 * np.pi * x + 1).sum(axis=0)}
        u = run(boundary=Periodic(), **waves)["u"]
        require_close(u[x == 0], u[x == 1], 1e-7)
        require_close(u[y == 0], u[y == 1], 1e-7)


def _check_basis(grid: CoarseGrid, basis: Basis) -> None:
    equation = grid.equation
    modes = equation.dirichlet_modes
    require(len(basis.blocks) == len(grid.cells), "there must be one block per coarse cell")
    coefficients = np.random.default_rng(0).normal(size=basis.size + modes.shape[1])
    parts: list[Array] = []
    for cell, (values, columns) in zip(grid.cells, basis.blocks, strict=True):
        require(values.shape == (len(cell), len(columns)), "a block must be (nodes, columns)")
        parts.append(values @ coefficients[columns])
    whole = basis.expand(grid, coefficients)
    require(np.isfinite(whole).all(), "the functions must be finite")
    slack = 1e-7 * np.abs(whole).max()
    for cell, part in zip(grid.cells, parts, strict=True):
        jump = np.abs(whole[cell.region.nodes] - part).max()
        require(jump <= slack, "the functions must be continuous across coarse cells")
    miss = np.abs(whole[equation.boundary.fixed] - modes @ coefficients[basis.size :])
    require(np.all(miss <= slack), "at Dirichlet nodes, functions must be zero and lifts the data")
