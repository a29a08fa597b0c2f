"""One species' equation, projected on its basis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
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
from msfem.reduction.law_modes import LawModes
from msfem.threads import in_threads

_ROUGH_ITERATIONS = 10  # for a rough W; conjugate gradients reach the nearly dependent part later
_ROUNDING = 1e-14  # of a coefficient that was computed as a multiple of another
_OF_LOADS = "capacity", "source", "flux_modes"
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

    def on(self, grid: CoarseGrid) -> "Galerkin":
        """Return the projection of another grid's equation on this basis.

        A cell is not projected again if its terms are the same, or a multiple of what they were.
        """
        pairs, matrices = list(zip(self.grid.cells, grid.cells, strict=True)), []
        for kind, old in enumerate([self.mass, self.stiffness]):
            factors = [_factor(*(_coefficients(cell, kind) for cell in pair)) for pair in pairs]
            is_same = all(factor == 1 for factor in factors)
            matrices.append(old if is_same else self._summed(grid, kind, factors))
        was, now, loads = self.grid.equation, grid.equation, self.loads
        data = [(getattr(was, name), getattr(now, name)) for name in _OF_LOADS]
        if not all(np.array_equal(*pair) for pair in data):
            shares = self._by_cell(grid, _loads)
            loads = _added(self.basis, shares, len(self.loads))
        mass, stiffness = matrices
        is_like = (
            mass is self.mass and stiffness is self.stiffness and was.is_closed == now.is_closed
        )
        return Galerkin(
            grid, self.basis, self.solver, mass, stiffness, loads, self if is_like else None
        )

    def _summed(self, grid: CoarseGrid, kind: int, factors: list[float | None]) -> Sparse:
        """Return M or A on another grid, from the factor by which each cell's has changed."""
        old, blocks = [], self.basis.blocks
        if any(factors) and not self.basis.is_nodal:  # whose blocks are as large as the mesh
            old = self._cell_stiffnesses if kind else self._cell_masses

        def share(k: int) -> Matrix:
            return (
                factors[k] * old[k]
                if old and factors[k]
                else _block(grid.cells[k], blocks[k], kind)
            )

        shares = in_threads(share, len(blocks), grid.equation.fine.node_count)
        return sum_blocks(shares, [block.columns for block in blocks], len(self.loads))

    @lazy
    def _cell_masses(self) -> list[Matrix]:
        return self._by_cell(self.grid, partial(_block, kind=0))

    @lazy
    def _cell_stiffnesses(self) -> list[Matrix]:
        return self._by_cell(self.grid, partial(_block, kind=1))

    def _by_cell(self, grid: CoarseGrid, of: Callable[[CoarseCell, Block], Any]) -> list[Any]:
        blocks, nodes = self.basis.blocks, grid.equation.fine.node_count
        return in_threads(lambda k: of(grid.cells[k], blocks[k]), len(blocks), nodes)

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

        load = np.zeros(self.size)
        if values.any():
            load = self.basis.collect(in_threads(share, len(self.grid.cells), len(values)))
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
    def law_modes(self) -> LawModes:
        """The tables for a hyper-reduced law whose scale is the diffusion."""
        is_like = self.like and self.like.basis is self.basis
        return self.like.law_modes if self.like and is_like else LawModes.of(self.grid, self.basis)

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
    cell.region.unit_mass  # noqa: B018, as both threads would make its pattern
    stiffness, mass = in_threads(lambda k: _block(cell, block, 1 - k), 2, len(cell))
    return mass, stiffness, _loads(cell, block)


def _block(cell: CoarseCell, block: Block, kind: int) -> Matrix:
    """Return a cell's block of M for kind 0, and of A for kind 1."""
    values, (matrix, factor) = block.values, (cell.stiffness(), 1.0) if kind else cell.scaled_mass()
    if sparse.issparse(values):
        product = sparse.csr_array(values.T) @ (matrix @ values)
    else:  # for a small result, dot releases the GIL and @ does not
        product = values.T.dot(multiply(matrix, values))
    return product if factor == 1 else factor * product


def _coefficients(cell: CoarseCell, kind: int) -> list[tuple[type, Array]]:
    """Return the kind and the coefficient of each term of a cell's M or A."""
    if not kind:
        return [(Term, cell.capacity)]
    return [(type(term), term.coefficient) for term in cell.terms]


def _factor(old: list[tuple[type, Array]], new: list[tuple[type, Array]]) -> float | None:
    """Return the number that takes all old coefficients to the new ones; None if there is none."""
    if [(kind, each.shape) for kind, each in old] != [(kind, each.shape) for kind, each in new]:
        return None
    pairs = [(a, b) for (_, a), (_, b) in zip(old, new, strict=True)]
    if all(a is b or np.array_equal(a, b) for a, b in pairs):
        return 1.0
    factor = float(pairs[0][1].flat[0] / (pairs[0][0].flat[0] or np.inf))
    is_multiple = all((np.abs(b - factor * a) <= _ROUNDING * np.abs(b)).all() for a, b in pairs)
    return factor if is_multiple and factor else None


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
