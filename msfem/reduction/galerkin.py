"""One species' equation, projected on its basis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import matmul
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from msfem.arrays import Array, Matrix, Solve, Sparse, by_columns, sum_blocks
from msfem.exceptions import InputError
from msfem.fem.terms import Term
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.linalg.columns import multiply
from msfem.linalg.multifrontal import Multifrontal
from msfem.linalg.operator import Operator
from msfem.linalg.rounding import HARMLESS_ROUNDING, Constant, NodalConstant
from msfem.linalg.size import require_memory
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.basis import Basis, Block
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.workers import Workers, map_changed
from msfem.threads import in_threads

_ROUGH_ITERATIONS = 10  # for a rough W; conjugate gradients reach the nearly dependent part later
_BYTES_PER_BLOCK_ENTRY = 40  # two matrices, as blocks and added up


@dataclass(eq=False)
class Galerkin(DropsCachesWhenPickled):
    """PᵀM_hP, PᵀA_hP and the loads, where P holds the basis and then the lift G.

    With Dirichlet data G a(t), the state c is the L² projection of u on the basis:

        u = P (c − W a) + G a,    W = M⁻¹PᵀM_hG.

    So a′(t) never enters, and data that jump in time need no special care. For constant data any
    W gives the same u, and a rough one is used: the exact one is huge where the basis is nearly
    dependent, and A c − A W a would then cancel to rounding noise.

    Attributes:
        mass: PᵀM_hP, with the rows and columns of the lift.
        stiffness: PᵀA_hP at t = 0, likewise.
        loads: The columns ∫ capacity φ, ∫ spread source φ at t = 0, then ∮ flux φ per mode.
        like: A projection with the same M and A on the basis, whose factorisations serve this one.
    """

    grid: CoarseGrid
    basis: Basis
    solver: LocalSolver
    mass: Sparse
    stiffness: Sparse
    loads: Array
    like: "Galerkin | None" = None

    @classmethod
    def build(
        cls, grid: CoarseGrid, basis: Basis, solver: LocalSolver, workers: Workers
    ) -> tuple["Galerkin", list[tuple[Matrix, Matrix]]]:
        """Return the projection, and each cell's blocks of M and A. It works cell by cell."""
        for cell, (values, numbers) in zip(grid.cells, basis.blocks, strict=True):
            if values.shape != (shape := (len(cell), len(numbers))):
                raise InputError(f"a block must be (nodes, columns), {shape}; not {values.shape}")
        if basis.is_nodal:
            corners = grid.equation.fine.mesh.t
            entries = len(corners) * corners.size
        else:
            entries = sum(len(block.columns) ** 2 for block in basis.blocks)
        require_memory(_BYTES_PER_BLOCK_ENTRY * entries, f"a space of {basis.size:,} unknowns")
        if basis.is_nodal:  # one cell, as a rule, whose two matrices then get a thread each
            shares = list(map(_project, grid.cells, basis.blocks))
        else:
            given = [[block.values] for block in basis.blocks], grid.cells, basis.blocks
            shares = map_changed(workers, _project, *given, label="coarse matrices")
        masses, stiffnesses, loads = zip(*shares, strict=True)
        width = basis.width(grid)
        columns = [block.columns for block in basis.blocks]
        matrices = workers.local.map(sum_blocks, [masses, stiffnesses], [columns] * 2, [width] * 2)
        galerkin = cls(grid, basis, solver, matrices[0], matrices[1], _added(basis, loads, width))
        return galerkin, list(zip(masses, stiffnesses, strict=True))

    @classmethod
    def of(cls, grid: CoarseGrid, basis: Basis) -> "Galerkin":
        """Return the projection alone, for a result that has kept only its basis."""
        return cls.build(grid, basis, Multifrontal(), Workers(progress=False))[0]

    def with_loads(self, grid: CoarseGrid, workers: Workers) -> "Galerkin":
        """Return the projection on a grid that differs only in source and boundary fluxes."""
        shares = workers.local.map(_loads, grid.cells, self.basis.blocks, label="loads")
        loads = _added(self.basis, shares, len(self.loads))
        return replace(self, grid=grid, loads=loads, like=self)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.basis.size

    @property
    def is_whole_mesh(self) -> bool:
        """Whether the basis has a fine hat for every free node."""
        return self.basis.is_nodal and self.size == self.grid.equation.boundary.is_unknown.sum()

    @lazy
    def operator(self) -> Operator:
        """M and A on the basis alone."""
        if self.like:
            return self.like.operator
        constant = self._constant if self.grid.equation.is_closed else None
        return replace(self._plain_operator, constant=constant)

    def operator_for(self, t_end: float) -> Operator:
        """Return `operator`, or one with exact row sums if rounding would add up by `t_end`."""
        operator = self.operator
        harmful = operator.rounding_rate > HARMLESS_ROUNDING / t_end and self.is_whole_mesh
        return self._exact_operator if harmful else operator

    @lazy
    def solve_mass(self) -> Solve:
        """The function from a load to M⁻¹ load."""
        if self.basis.is_nodal:  # well conditioned, so not worth a factorisation
            return self._iterate(None)
        return self._plain_operator.shifted(0.0)

    @lazy
    def _plain_operator(self) -> Operator:
        if self.like:
            return self.like._plain_operator
        own = slice(self.size)
        mass, stiffness = (
            matrix if matrix.shape[0] == self.size else matrix[own, own]
            for matrix in (self.mass, self.stiffness)
        )
        grid, basis = self.grid, self.basis
        preconditioning_matrix = (
            partial(_preconditioning_matrix, grid, basis) if basis.is_nodal else None
        )
        hints: dict[str, Any] = {
            "points": basis.points(grid),
            "preconditioning_matrix": preconditioning_matrix,
        }
        return Operator(mass, stiffness, self.solver, not basis.is_nodal, **hints)

    def project(self, values: Array, dirichlet: Array) -> Array:
        """Return the state of a nodal field: its L² projection, weighted by the capacity."""

        def share(number: int) -> Array:
            cell = self.grid.cells[number]
            mass, factor = cell.scaled_mass()
            return factor * self.basis.blocks[number].integrate(mass @ values[cell.region.nodes])

        shares = in_threads(share, len(self.grid.cells), len(values))
        load = self.basis.collect(shares)
        if self._needs_exact_overlap:
            return self.solve_mass(load)
        return self.solve_mass(load - self._lift_mass @ dirichlet) + self._overlap @ dirichlet

    def restrict(self, loads: Array) -> Array:
        """Return Pᵀ `loads` without the lifts, for loads on the fine nodes."""
        each = loads / self.grid.partition.holders
        pairs = zip(self.grid.cells, self.basis.blocks, strict=True)
        return self.basis.collect([b.integrate(each[cell.region.nodes]) for cell, b in pairs])

    def field(self, loads: Array) -> Array:
        """Return the nodal values of P M⁻¹Pᵀ `loads`, for loads on the fine nodes."""
        own = self.solve_mass(self.restrict(loads))
        return self.basis.expand(self.grid, np.pad(own, (0, len(self.loads) - self.size)))

    def coefficients(self, state: Array, dirichlet: Array) -> Array:
        """Return the coefficients of basis and lift, from a state and the data's amplitudes."""
        return np.concatenate([state - self._overlap.dot(dirichlet), dirichlet])

    def state(self, own: Array, dirichlet: Array) -> Array:
        """Return the state, from the coefficients of the basis and the data's amplitudes."""
        return own + self._overlap @ dirichlet

    def boundary_load(self, dirichlet: Array, flux: Array) -> Array:
        """Return the load of boundary data with these amplitudes."""
        return self.loads[: self.size, 2:] @ flux - self._lift_load @ dirichlet

    @lazy
    def well_loads(self) -> Sparse:
        """The load of each shape of the point sources, `(size, k)`."""
        pairs = zip(self.grid.cells, self.basis.blocks, strict=True)
        shares = sparse.vstack(
            [sparse.csr_array(b.values.T @ cell.wells) for cell, b in pairs]
        ).tocoo()
        rows = np.concatenate([block.columns for block in self.basis.blocks])[shares.row]
        shape = len(self.loads), shares.shape[1]
        return sparse.csr_array((shares.data, (rows, shares.col)), shape)[: self.size]

    def projected(self, matrix: Callable[[int], Sparse]) -> Sparse:
        """Return PᵀBP with the lifts, from the matrix B of each coarse cell."""
        blocks = self.basis.blocks

        def share(number: int) -> Matrix:
            values = blocks[number].values
            return values.T @ (matrix(number) @ values)

        shares = in_threads(share, len(blocks), self.grid.equation.fine.node_count)
        return sum_blocks(shares, [block.columns for block in blocks], len(self.loads))

    def project_terms(self, terms: Sequence[Term]) -> Sparse:
        """Return PᵀBP with the lifts, where B is the sum of some terms on the whole mesh."""
        regions = self.grid.partition.regions
        return self.projected(lambda k: regions[k].assemble([t.cut(regions[k]) for t in terms]))

    @lazy
    def _constant(self) -> Constant | None:
        """The function 1, if the space holds it."""
        contents = self.loads[: self.size, 0]
        if self.is_whole_mesh:
            return NodalConstant(np.ones(self.size), contents)
        one = self.solve_mass(contents)
        missing = 1 - contents @ one / self.grid.total_capacity
        return Constant(one, contents) if abs(missing) < 1e-6 else None

    @lazy
    def _exact_operator(self) -> Operator:
        """The operator of the fine space, with the exact row sums of the terms."""
        if self.like:
            return self.like._exact_operator
        shares = [
            block.integrate(cell.leaks() - cell.stiffness() @ cell.nodes.fixed.astype(float))
            for cell, block in zip(self.grid.cells, self.basis.blocks, strict=True)
        ]
        return replace(self.operator, row_sums=self.basis.collect(shares))

    @property
    def _needs_exact_overlap(self) -> bool:
        return self.basis.is_nodal or self.grid.equation.boundary.data_vary

    @lazy
    def _overlap(self) -> Array:
        """W, of shape `(size, modes)`."""
        solve = self.solve_mass if self._needs_exact_overlap else self._iterate(_ROUGH_ITERATIONS)
        return by_columns(solve)(self._lift_mass)

    @lazy
    def _lift_mass(self) -> Array:
        return self.mass[: self.size, self.size :].toarray()

    @lazy
    def _lift_load(self) -> Array:
        lifts = self.stiffness[: self.size, self.size :].toarray()
        return lifts - self._plain_operator.stiffness @ self._overlap

    def _iterate(self, limit: int | None) -> Solve:
        """Return M⁻¹ by at most `limit` conjugate gradient steps."""
        mass = self._plain_operator.mass
        jacobi = sparse.diags_array(1 / mass.diagonal())
        return lambda load: cg(mass, load, rtol=1e-14, maxiter=limit, M=jacobi)[0]


def _project(cell: CoarseCell, block: Block) -> tuple[Matrix, Matrix, Array]:
    values, (mass, factor) = block.values, cell.scaled_mass()
    is_nodal = sparse.issparse(values)
    transposed, apply = (sparse.csr_array(values.T), matmul) if is_nodal else (values.T, multiply)

    def projected(k: int) -> Matrix:
        # For a small result, dot releases the GIL and @ does not.
        return transposed.dot(apply(mass if k else cell.stiffness(), values))

    stiffnesses, masses = in_threads(projected, 2, len(cell))
    return masses if factor == 1 else factor * masses, stiffnesses, _loads(cell, block)


def _loads(cell: CoarseCell, block: Block) -> Array:
    densities = map(cell.region.load, (cell.capacity, cell.source))
    return block.integrate(np.column_stack([*densities, cell.flux_loads()]).T)


def _added(basis: Basis, shares: Sequence[Array], width: int) -> Array:
    return np.column_stack([basis.collect(each, width) for each in zip(*shares, strict=True)])


def _preconditioning_matrix(grid: CoarseGrid, basis: Basis, shift: float) -> Sparse:
    pairs = zip(grid.cells, basis.blocks, strict=True)
    shares = [
        block.values.T @ (cell.preconditioning_matrix(shift) @ block.values)
        for cell, block in pairs
    ]
    columns, own = [block.columns for block in basis.blocks], slice(basis.size)
    return sum_blocks(shares, columns, basis.width(grid))[own, own]
