"""The matrix of a linearly implicit step, W = M + Δt (A − PᵀM_h J P), with J = ∂R/∂u."""

from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Solve, Sparse
from msfem.exceptions import SolverError
from msfem.linalg.amg import AMG
from msfem.linalg.arnoldi import arnoldi
from msfem.linalg.automatic import BySize
from msfem.linalg.flexible_cg import FlexibleCG
from msfem.linalg.hints import hinted
from msfem.linalg.multigrid import Multigrid
from msfem.reduction.galerkin import Galerkin
from msfem.reduction.system import System

# Of an iterative solve, without a reaction and with one. The next step makes up for the rest.
_TOLERANCE, _REACTING = 1e-6, 1e-4
_MOST_ITERATIONS = 200
_KRYLOV_VECTORS = 14


class Linearised:
    """W for one step length, and its solver.

    Args:
        jacobian: `(species, species, nodes)`; None without a reaction.
    """

    def __init__(
        self, species: Sequence[Galerkin], system: System, dt: float, jacobian: Array | None
    ) -> None:
        self.dt, self.jacobian, self._species, self._system = dt, jacobian, species, system
        self._coupling: Sparse | None = None
        if jacobian is None:
            self.solve = self._by_species([g.operator.shifted(dt, _TOLERANCE) for g in species])
            return
        self._coupling = sparse.block_array(
            [
                [_projected(test, trial, entry) for trial, entry in zip(species, row, strict=True)]
                for test, row in zip(species, jacobian, strict=True)
            ],
            format="csr",
        )
        self.solve = self._solver(self._coupling)

    def times(self, c: Array) -> Array:
        """W c, free of the ridges and the rounding that `solve` has."""
        reacted = 0.0 if self._coupling is None else self._coupling @ c
        return self._system.mass(c) + self.dt * (self._system.stiffness(c) - reacted)

    def growth_rates(self, start: Array, sizes: Array) -> Array:
        """The eigenvalues of M⁻¹(J − A) with a positive real part that show in steps of Δt."""
        operators = [each.operator.apply_definite_mass for each in self._species]
        masses = self._by_species(operators)
        scales = np.repeat(np.where(sizes > 0, sizes, 1.0) ** -2.0, [g.size for g in self._species])
        steps = arnoldi(
            lambda v, _: self.solve(masses(v)),
            lambda v: scales * masses(v),
            self.solve(masses(start)),
        )
        hessenberg = np.zeros((1, 0))
        for _, _, hessenberg in islice(steps, _KRYLOV_VECTORS):
            if not hessenberg[-1, -1] > 1e-8:
                break
        if not (hessenberg.size and np.isfinite(hessenberg).all()):
            return np.zeros(0)
        # A step multiplies a mode by 1 / (1 − Δt λ), which is outside this circle if it grows.
        factors, vectors = np.linalg.eig(hessenberg[:-1])
        grows = np.abs(factors - 0.5) - 0.5 > 1e-3 + hessenberg[-1, -1] * np.abs(vectors[-1])
        return (1 - 1 / factors[grows]) / self.dt

    def _by_species(self, maps: Sequence[Solve]) -> Solve:
        pairs = list(zip(maps, self._system.parts, strict=True))
        return partial(_each_part, pairs)

    def _solver(self, coupling: Sparse) -> Solve:
        operators, solver = [each.operator for each in self._species], self._species[0].solver
        blocks = [each.matrix(self.dt) for each in operators]
        matrix = sparse.csr_array(sparse.block_diag(blocks) - self.dt * coupling)
        matrix = hinted(matrix, np.hstack([np.asarray(each.points) for each in operators]))
        is_iterative = isinstance(solver, BySize) and not solver.is_direct(matrix)
        if not ((is_iterative or isinstance(solver, AMG)) and operators[0].preconditioning_matrix):
            return solver.factorize(matrix)
        cycles = []
        for galerkin, block, part in zip(self._species, blocks, self._system.parts, strict=True):
            assert galerkin.operator.preconditioning_matrix is not None
            decay = sparse.diags_array(np.maximum(-self.dt * coupling[part, part].sum(axis=1), 0))
            flows = galerkin.grid.equation.species.velocity is not None
            cycles.append(
                Multigrid(
                    block + decay, galerkin.operator.preconditioning_matrix(self.dt) + decay, flows
                )
            )
        return partial(_iterate, matrix, self._by_species(cycles))


def _each_part(pairs: Sequence[tuple[Solve, slice]], vector: Array) -> Array:
    return np.concatenate([apply(vector[part]) for apply, part in pairs])


def _iterate(matrix: Sparse, cycles: Solve, load: Array) -> Array:
    descent = FlexibleCG(matrix.dot, load[:, None], None, 30, 1 / np.abs(matrix.diagonal()))
    for _ in range(_MOST_ITERATIONS):
        if np.linalg.norm(descent.rest) <= _REACTING * np.linalg.norm(load):
            return descent.x[:, 0]
        descent.step(cycles(descent.rest))
    raise SolverError("multigrid did not converge; try FineSpace(solver='superlu')")


def _projected(test: Galerkin, trial: Galerkin, weights: Array) -> Sparse:
    """PᵀM_h diag(weights) P, between the bases of two species."""
    shares = []
    for cell, own, other in zip(
        test.grid.cells, test.basis.blocks, trial.basis.blocks, strict=True
    ):
        weighted = sparse.diags_array(weights[cell.region.nodes]) @ other.values
        share = sparse.coo_array(own.values.T @ (cell.region.unit_mass @ weighted))
        shares.append((share.data, own.columns[share.row], other.columns[share.col]))
    data, *places = (np.concatenate(each) for each in zip(*shares, strict=True))
    whole = sparse.csr_array((data, tuple(places)), (len(test.loads), len(trial.loads)))
    return whole[: test.size, : trial.size]
