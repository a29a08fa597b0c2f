"""The contract of a linear solver."""

from functools import partial
from typing import Any

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse
from msfem.fem.box import box
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.linalg.elements import Elements
from msfem.linalg.hints import hinted
from msfem.linalg.solver import LocalSolver
from msfem.problem.problem import Problem, Species
from msfem.testing.rules import interleaved, pickled, require, require_close, rule
from msfem.testing.strategies import SEEDS, problems, seeded

_TOLERANCE = 1e-5  # what double precision leaves at a contrast of 1e6 on a graded mesh, with room


def check_local_solver(solver: LocalSolver | str, examples: int = 20) -> None:
    """Check a solver against dense algebra, and raise an `AssertionError` that names a broken rule.

    It must solve symmetric and unsymmetric systems of any scale and size, with unsorted indices,
    for one load or several of any scale, zero included. It must change neither matrix nor load.
    Factorisations must not disturb each other, and each solve must return a new array. An instance
    must pickle, and be safe to call from several threads. `eliminate` and `factorize_sum` must
    agree with dense algebra too.

    Examples:
        >>> from msfem import testing
        >>> testing.check_local_solver("superlu", examples=1)
    """
    chosen = LocalSolver.create(solver)
    _check_independence(chosen)
    _check_forms(chosen)
    _check_condensation(chosen)

    @seeded(examples)
    @given(problems(), st.sampled_from([1.0, 1e-18, 1e12]), SEEDS)
    def holds(case: tuple[Problem, Any], scale: float, seed: int) -> None:
        matrix = _matrix(case[0].mesh, case[0].species[0])
        matrix.data *= scale
        full = matrix.toarray()
        loads = np.random.default_rng(seed).normal(size=(len(full), 3))
        with rule("it must solve at any contrast and scale, with or without symmetry"):
            solve, exact = chosen.factorize(matrix), np.linalg.solve(full, loads)
            for columns in (slice(None), 1):
                require_close(solve(loads[:, columns].copy()), exact[:, columns], _TOLERANCE)
        require(np.array_equal(matrix.toarray(), full), "factorize must not change the matrix")

    holds()


def _check_independence(solver: LocalSolver) -> None:
    """A run holds a factorisation for each species, shift and coarse cell, often of one pattern."""
    matrices = [_matrix(box((6, 5)), Species("u", diffusion=kappa)) for kappa in (1.0, 7.0, 50.0)]
    loads = np.random.default_rng(0).normal(size=(3, matrices[0].shape[0]))
    exact = np.array([np.linalg.solve(each.toarray(), loads.T).T for each in matrices])

    def solved(solve: Solve) -> Array:
        return np.array([np.array(solve(load.copy())) for load in loads])

    def factorized_and_solved(matrix: Sparse, own: LocalSolver = solver) -> Array:
        return solved(own.factorize(_copy(matrix)))

    with rule("it must solve a small symmetric system for one load after another"):
        require_close(factorized_and_solved(matrices[0]), exact[0], _TOLERANCE)
    with rule("each factorisation must be that of its own matrix, also where patterns are equal"):
        require_close(np.array([*map(factorized_and_solved, matrices)]), exact, _TOLERANCE)
    with rule("a factorisation must stay valid after the next; keep none on the solver"):
        solves = [solver.factorize(_copy(each)) for each in matrices]
        require_close(np.array([*map(solved, solves)]), exact, _TOLERANCE)
    with rule("each solve must return a new array"):
        require_close(np.array([solves[0](load.copy()) for load in loads]), exact[0], _TOLERANCE)
        blocks = [solves[0](loads.T * factor) for factor in (1, 2)]
        require_close(blocks[0].T, exact[0], _TOLERANCE)
    with rule("an instance must be safe to call from several threads"):
        tasks = [partial(factorized_and_solved, each) for each in matrices]
        require_close(np.array(interleaved(solver.factorize, tasks)), exact, _TOLERANCE)
    copy = pickled(solver)
    with rule("a pickled copy must solve too"):
        require_close(factorized_and_solved(matrices[1], copy), exact[1], _TOLERANCE)


def _check_forms(solver: LocalSolver) -> None:
    """Matrices and loads come in every layout that SciPy and NumPy allow."""
    matrix = _matrix(box((7, 6)), Species("u", velocity=(12.0, -9.0)))
    full, size = matrix.toarray(), matrix.shape[0]
    loads = np.random.default_rng(0).normal(size=(size, 3))
    exact = np.linalg.solve(full, loads)
    with rule("it must solve an unsymmetric system"):
        solve = solver.factorize(_copy(matrix))
        require_close(solve(loads[:, 0].copy()), exact[:, 0], _TOLERANCE)
    for columns in (slice(None), slice(1), 1):
        for order in ("C", "F"):
            load = np.array(loads[:, columns], order=order)
            with rule(f"it must take a load of shape {load.shape} in {order} order"):
                require_close(solve(load), exact[:, columns], _TOLERANCE)
            require(np.array_equal(load, loads[:, columns]), "a solve must not change its load")
    with rule("each column of a load must be solved to its own scale, and zero must give zero"):
        scales = np.array([1e-14, 1e10, 0.0])
        for found, expected in zip(solve(loads * scales).T, (exact * scales).T, strict=True):
            require_close(found, expected, _TOLERANCE)
        require(not solve(np.zeros(size)).any())
    with rule("it must take a matrix whose indices are not sorted"):
        entries = matrix.tocoo()
        places = np.lexsort((-entries.col, entries.row))
        arrays = entries.data[places], entries.col[places], matrix.indptr.copy()
        unsorted = sparse.csr_array(arrays, matrix.shape)
        require_close(solver.factorize(unsorted)(loads.copy()), exact, _TOLERANCE)
    require(np.array_equal(unsorted.toarray(), full), "factorize must not change the matrix")
    with rule("it must take a matrix that is not banded, as periodic sides make"):
        places = np.random.default_rng(0).permutation(size)
        shuffled = sparse.csr_array(full[np.ix_(places, places)])
        require_close(solver.factorize(shuffled)(loads[places]), exact[places], _TOLERANCE)
    with rule("it must take a matrix with one unknown"):
        found = solver.factorize(sparse.csr_array([[4.0]]))(np.full((1, 2), 2.0))
        require_close(found, np.full((1, 2), 0.5), _TOLERANCE)


def _check_condensation(solver: LocalSolver) -> None:
    """The multiscale spaces call these methods, which a solver may override."""
    mesh, random = box((9, 8)), np.random.default_rng(0)
    matrix = _matrix(mesh, Species("u", velocity=(12.0, -9.0)))
    full, kept = matrix.toarray(), (mesh.p % 1 == 0).any(axis=0)
    loads = random.normal(size=(len(full), 3))
    with rule("eliminate must give the Schur complement, and its condense and extend the solution"):
        condensation = solver.eliminate(matrix, kept)
        solver.eliminate(2 * matrix, kept)  # which must not disturb the first
        schur = np.linalg.inv(np.linalg.inv(full)[np.ix_(kept, kept)])
        require_close(condensation.schur, schur, _TOLERANCE)
        condensed = condensation.condense(loads.copy())
        found = condensation.extend(np.linalg.solve(schur, condensed[kept]), condensed)
        require_close(found, np.linalg.solve(full, loads), _TOLERANCE)
        harmonic = condensation.extend(loads[kept])
        require_close(full @ harmonic, np.eye(len(full))[:, kept] @ schur @ loads[kept], _TOLERANCE)
    with rule("factorize_sum must solve with the sum of the blocks"):
        blocks = [8 * np.eye(4) + random.random((4, 4)) for _ in mesh.t.T]
        centres = mesh.p[:, mesh.t].mean(axis=1).T
        elements = Elements(blocks, list(mesh.t.T - 1), len(full) - 1, centres)
        exact = np.linalg.solve(elements.assembled().toarray(), loads[1:])
        require_close(solver.factorize_sum(elements)(loads[1:].copy()), exact, _TOLERANCE)


def _matrix(mesh: Any, species: Species) -> Sparse:
    """Return 100 M + A without boundary conditions, and with the coordinates as in a run."""
    fine = FineMesh(mesh)
    equation, region = Equation(fine, species), fine.region()
    return hinted(
        100 * region.unit_mass + region.stiffness(equation.diffusion, equation.velocity), mesh.p
    )


def _copy(matrix: Any) -> Sparse:
    return hinted(matrix.copy(), matrix.points)
