"""The contract of a coarse space."""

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
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.partition import Partition
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.workers import Workers
from msfem.problem.boundary import Dirichlet, Neumann
from msfem.problem.problem import Problem, Species
from msfem.results.norms import errors
from msfem.testing.strategies import problems, seeded


class _Pickling(Executor):
    """Sends each task and its result through pickle, as a process pool does."""

    def submit(self, task: Callable[..., Any], /, *_: Any, **__: Any) -> "Future[Any]":
        try:
            sent = pickle.dumps(task)
        except Exception as error:
            raise AssertionError(f"what goes to workers.map must pickle: {error}") from error
        future: Future[Any] = Future()
        future.set_result(pickle.loads(pickle.dumps(pickle.loads(sent)())))
        return future


def check_space(space: CoarseSpace | str, examples: int = 12) -> None:
    """Check that a space is conforming, runs on any executor, holds the constants and converges."""
    template = CoarseSpace.create(space)

    @seeded(examples)
    @given(problems(boundaries=(Dirichlet(lambda x: 1 + x[0]), Neumann())))
    def is_conforming(case: tuple[Problem, tuple[int, ...]]) -> None:
        problem, counts = case
        chosen = template.with_cells(tuple(max(2, n) for n in counts))
        fine, workers = FineMesh(problem.mesh), Workers(_Pickling(), progress=False)
        partition = Partition(fine, chosen.cell_counts(fine), workers)
        grid = CoarseGrid(partition, Equation(fine, problem.species[0]), workers)
        _check_basis(grid, chosen.build(grid, workers))
        if isinstance(problem.species[0].boundary, Neumann):
            # Made by a source, since a run keeps a constant initial value apart from the space.
            filled = Problem(problem.mesh, [replace(problem.species[0], source=100.0)])
            u = solve(filled, 0.01, 2, space=chosen, accuracy=None)["u"]
            assert np.abs(u - 1).max() < 1e-3, (
                "between no-flux walls, a constant must stay constant"
            )

    is_conforming()
    problem = Problem(box((36, 36)), [Species("u", source=1.0, velocity=(1.0, 0.0))])
    reference = solve(problem, 0.1, 1, space="fine", accuracy=None)
    coarse, fine = (
        errors(solve(problem, 0.1, 1, space=template.with_cells(n), accuracy=None), reference)[
            "u"
        ].l2
        for n in (3, 9)
    )
    assert fine <= min(0.05, max(coarse / 2, 1e-5)), (
        f"no convergence: errors {coarse:.1e}, {fine:.1e}"
    )


def _check_basis(grid: CoarseGrid, basis: Basis) -> None:
    equation = grid.equation
    modes = equation.dirichlet_modes
    assert len(basis.blocks) == len(grid.cells), "there must be one block per coarse cell"
    coefficients = np.random.default_rng(0).normal(size=basis.size + modes.shape[1])
    parts: list[Array] = []
    for cell, (values, columns) in zip(grid.cells, basis.blocks, strict=True):
        assert values.shape == (len(cell), len(columns)), "a block must be (nodes, columns)"
        parts.append(values @ coefficients[columns])
    whole = basis.expand(grid, coefficients)
    assert np.isfinite(whole).all(), "the functions must be finite"
    slack = 1e-7 * np.abs(whole).max()
    for cell, part in zip(grid.cells, parts, strict=True):
        jump = np.abs(whole[cell.region.nodes] - part).max()
        assert jump <= slack, "the functions must be continuous across coarse cells"
    miss = np.abs(whole[equation.boundary.fixed] - modes @ coefficients[basis.size :])
    assert np.all(miss <= slack), "at Dirichlet nodes, functions must be zero and lifts the data"
