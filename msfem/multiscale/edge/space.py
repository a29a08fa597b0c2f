"""The edge multiscale space."""

import copy
import math

import numpy as np

from msfem.arguments import whole_number
from msfem.arrays import Array, stacked_orthonormalizer
from msfem.limits import MOST_BUBBLE_DEGREE, MOST_LEVEL, check_limit, check_memory
from msfem.linalg.automatic import BySize
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.basis import Basis, Block
from msfem.multiscale.edge.bodies import conductive_bodies
from msfem.multiscale.edge.bubbles import Bubbles
from msfem.multiscale.edge.interior import Interior, Traces
from msfem.multiscale.edge.local_problem import LocalProblem
from msfem.multiscale.edge_bases.base import EdgeBasis
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.space import Cells, CoarseSpace
from msfem.multiscale.workers import Workers

# A relative singular value just above the noise of local solves at contrast 1e6. At high contrast,
# a direction this weak can still hold much energy.
_DEPENDENT = 3e-9
_LARGEST_INTERFACE = 2600  # nodes; the dense matrices of an elimination grow with its square


class EdgeSpace(CoarseSpace, name="edge"):
    """The span of χᵢ·v and χᵢ·w over all neighbourhoods ωᵢ, with L = −∇·(κ∇) + β·∇.

    Each v solves L v = 0 in ωᵢ and is an edge function on ∂ωᵢ. Each bubble w solves L w = p, for
    a monomial p, and is zero on ∂ωᵢ. This is the space of Poveda, Fu, Li and Chung.

    Args:
        cells: The number of coarse cells per axis, or one number for all axes; None chooses.
        level: Each side of a neighbourhood has 2^level intervals.
        edge_basis: An `EdgeBasis` or its name.
        bubble_degree: The highest degree of p. None is the space exactly as the paper writes it:
            no bubbles, and no further edge functions for channels and inclusions.
        local_solver: A `LocalSolver` or its name, which then gets each neighbourhood whole. None
            eliminates each coarse cell's interior once, and solves on the cells' boundaries.

    Examples:
        >>> problem = msfem.Problem(msfem.box((16, 16)), [msfem.Species("u", source=1.0)])
        >>> [msfem.discretize(problem, msfem.EdgeSpace(2, level)).dofs for level in (0, 1)]
        [31, 43]
    """

    def __init__(
        self,
        cells: Cells = None,
        level: int = 2,
        *,
        edge_basis: EdgeBasis | str = "hierarchical",
        bubble_degree: int | None = 1,
        local_solver: LocalSolver | str | None = None,
    ) -> None:
        super().__init__(cells)
        self.level = whole_number(level, "level", minimum=0)
        self.edge_basis = EdgeBasis.create(edge_basis)
        self.bubble_degree = (
            None if bubble_degree is None else whole_number(bubble_degree, "bubble_degree", 0)
        )
        self.local_solver = None if local_solver is None else LocalSolver.create(local_solver)
        check_limit(self.level, MOST_LEVEL, "level")
        check_limit(self.bubble_degree or 0, MOST_BUBBLE_DEGREE, "bubble_degree")

    def enriched(self) -> "EdgeSpace":
        richer = copy.copy(self)
        richer.level = self.level + 1
        richer.bubble_degree = 1 if self.bubble_degree is None else self.bubble_degree + 1
        return richer

    def build(self, grid: CoarseGrid, workers: Workers) -> Basis:
        problem = self._local_problem(grid)
        self._check_memory(grid)
        body = np.full(grid.equation.fine.node_count, -1)
        if self.bubble_degree is not None:
            body = conductive_bodies(grid.equation)
        solver, eliminates = problem.solver or BySize(many_solves=True), problem.solver is None
        interiors = [
            Interior(cell, problem.bubbles, solver, eliminates, body[cell.region.nodes])
            for cell in grid.cells
        ]
        traces = _traces(grid, problem, interiors, workers)
        extended = workers.map(Interior.extend, interiors, traces, label="basis functions")
        return _orthonormal_basis(grid, extended, workers.local)

    def _local_problem(self, grid: CoarseGrid) -> LocalProblem:
        equation, fine, wells = grid.equation, grid.equation.fine, grid.equation.wells
        # A side has 2^level intervals along each of its axes.
        check_limit(self.level, MOST_LEVEL // max(fine.dim - 1, 1), f"in {fine.dim}D, level")
        bubbles = Bubbles(
            self.bubble_degree,
            unit=(fine.upper - fine.lower) / grid.partition.shape,
            capacity=bool(np.ptp(equation.capacity)),
            sources=wells.shapes.shape[1] if wells else int(np.ptp(equation.source) > 0),
        )
        solver = self.local_solver
        if solver is None and max(cell.interface.sum() for cell in grid.cells) > _LARGEST_INTERFACE:
            solver = BySize()
        constant = self.bubble_degree is not None and bool(np.ptp(equation.diffusion))
        return LocalProblem(self.edge_basis, self.level, bubbles, solver, constant)

    def _check_memory(self, grid: CoarseGrid) -> None:
        """Refuse a basis that cannot fit. A node holds bubbles and edge functions per corner."""
        dim, nodes = grid.equation.fine.dim, grid.equation.fine.node_count
        bubbles = 0 if self.bubble_degree is None else math.comb(self.bubble_degree + dim, dim)
        side = min(2**self.level, (nodes / len(grid.cells)) ** (1 / dim)) ** (dim - 1)
        has_inner_sides = min(grid.partition.shape) > 2
        needed = 8 * nodes * 2**dim * (bubbles + side * has_inner_sides)
        check_memory(needed, f"the basis of {self!r}", "lower `level` or `bubble_degree`")


def _traces(
    grid: CoarseGrid, problem: LocalProblem, interiors: list[Interior], workers: Workers
) -> list[list[Traces]]:
    """Return, for each cell, the local solutions of each of its corners."""
    condensed = workers.map(Interior.condense, interiors, label="cell interiors")
    members = [[condensed[cell] for cell in around.cells] for around in grid.neighbourhoods]
    solved = workers.map(problem, grid.neighbourhoods, members, label="neighbourhoods")
    found = {
        (cell, slot): traces
        for around, solutions in zip(grid.neighbourhoods, solved, strict=True)
        for cell, slot, traces in zip(around.cells, around.slots, solutions, strict=True)
    }
    return [[found[k, slot] for slot in range(len(c.corners))] for k, c in enumerate(grid.cells)]


def _orthonormal_basis(
    grid: CoarseGrid, extended: list[tuple[list[Array], Array]], workers: Workers
) -> Basis:
    """Orthonormalise each neighbourhood's functions, using up `extended` to save memory."""

    def transform(number: int) -> Array:
        around = grid.neighbourhoods[number]
        parts = [extended[c][0][slot] for c, slot in zip(around.cells, around.slots, strict=True)]
        return stacked_orthonormalizer(parts, _DEPENDENT)

    transforms = workers.map(transform, range(len(grid.neighbourhoods)), label="orthonormal basis")
    starts = np.cumsum([0, *(matrix.shape[1] for matrix in transforms)])

    def block(number: int) -> Block:
        (functions, lift), nodes = extended[number], grid.corner_numbers[number]
        values = np.hstack([f @ transforms[i] for f, i in zip(functions, nodes, strict=True)])
        functions.clear()
        columns = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in nodes])
        return Block.lifted(values, columns, lift, starts[-1])

    blocks = workers.map(block, range(len(grid.cells)), label="orthonormal basis")
    return Basis(blocks, int(starts[-1]))
