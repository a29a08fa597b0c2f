"""A basis, stored as one block per coarse cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Matrix, Sparse
from msfem.exceptions import InputError
from msfem.fem.locator import Located
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.linalg.blocks import BlockDiagonal
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.patch import Patch


class Block(NamedTuple):
    """The functions that live in one coarse cell.

    Attributes:
        values: `(nodes, k)`; dense, but for the identity of the fine space.
        columns: Their numbers in the basis; the values of a repeated number add up.

    Examples:
        >>> block = msfem.Block(np.ones((3, 1)), columns=np.array([0]))
        >>> block.integrate(np.array([1.0, 2.0, 3.0]))
        array([6.])
    """

    values: Matrix
    columns: Array

    @classmethod
    def lifted(cls, values: Array, columns: Array, lift: Array, size: int) -> "Block":
        """Return a dense block with the nonzero columns of `lift`, numbered from `size`."""
        present = np.flatnonzero(lift.any(axis=0))
        by_rows = np.ascontiguousarray(np.hstack([values, lift[:, present]]))
        return cls(by_rows, np.append(columns, size + present))

    def integrate(self, loads: Array) -> Array:
        """Return `loads @ values`: integrals against the functions, from those against hats."""
        # For a small result, dot releases the GIL and @ does not.
        return self.values.T.dot(loads.T).T


@dataclass(frozen=True, eq=False)
class Basis(DropsCachesWhenPickled):
    """`size` continuous functions that vanish at Dirichlet nodes, then a lift per data mode.

    The functions may be linearly dependent. Build one with `from_patches`, or from blocks.

    Attributes:
        blocks: One per coarse cell. Lift k has the number `size + k`.
        size: The number of functions.
        error: For a basis with few functions per cell, a low estimate of its relative L² error.
            The sampled reaction then gets a richer span than the basis, and may add this error.

    Examples:
        >>> class Constant(msfem.CoarseSpace):
        ...     def build(self, grid, workers):
        ...         blocks = [msfem.Block(np.ones((len(c), 1)), np.array([0])) for c in grid.cells]
        ...         return msfem.Basis(blocks, size=1)
        >>> problem = msfem.Problem(msfem.box((8, 8)), [msfem.Species("u", boundary={})])
        >>> msfem.discretize(problem, Constant(cells=2)).dofs
        1
    """

    blocks: Sequence[Block]
    size: int
    error: float | None = None

    def __post_init__(self) -> None:
        if self.size == 0:
            raise InputError("space has no unknowns off the Dirichlet boundary; use more cells")

    @property
    def is_nodal(self) -> bool:
        """Whether the functions are fine hats, whose matrices are sparse and well conditioned."""
        return bool(sparse.issparse(self.blocks[0].values))

    @classmethod
    def from_patches(
        cls,
        grid: CoarseGrid,
        patches: Sequence[Patch],
        functions: Sequence[Array],
        lift: Sequence[Array],
    ) -> "Basis":
        """Return the basis of functions that each live on a patch of any size.

        Args:
            grid: The grid that the patches come from.
            patches: The supports. Neighbours should be close in this order.
            functions: For each patch `(patch.size, k)`, zero wherever `patch.free` is False.
            lift: For each cell `(nodes, modes)`, as `dirichlet_lift` gives.
        """
        values = [[np.zeros((len(cell), 0))] for cell in grid.cells]
        columns = [[np.zeros(0, dtype=int)] for _ in grid.cells]
        size = 0
        for patch, block in zip(patches, functions, strict=True):
            if block.ndim != 2 or len(block) != patch.size or not np.isfinite(block).all():
                raise InputError(f"functions must be finite, ({patch.size}, k); not {block.shape}")
            if block[~patch.free].any():
                raise InputError("functions must vanish on a patch's ring and Dirichlet nodes")
            block = block[:, block.any(axis=0)]
            for number, index in zip(patch.numbers, patch.index, strict=True):
                values[number].append(block[index])
                columns[number].append(size + np.arange(block.shape[1]))
            size += block.shape[1]
        parts = zip(values, columns, lift, strict=True)
        return cls([Block.lifted(np.hstack(v), np.hstack(c), g, size) for v, c, g in parts], size)

    def plus(self, blocks: Sequence[Block], count: int, error: float | None) -> "Basis":
        """Return the basis with `count` more functions, which `blocks` number from zero."""
        if not count:
            return Basis(self.blocks, self.size, error)
        joined = []
        for (values, columns), more in zip(self.blocks, blocks, strict=True):
            dense = sparse.csr_array(values).toarray() if self.is_nodal else values
            moved = columns + count * (columns >= self.size)  # the lifts stay last
            both = np.ascontiguousarray(np.hstack([dense, more.values]))
            joined.append(Block(both, np.append(moved, self.size + more.columns)))
        return Basis(joined, self.size + count, error)

    def width(self, grid: CoarseGrid) -> int:
        """Return the number of functions and lifts."""
        return self.size + grid.equation.dirichlet_modes.shape[1]

    def expand(self, grid: CoarseGrid, coefficients: Array) -> Array:
        """Return the values at all fine nodes of a combination of the functions and the lifts."""
        return grid.partition.joined(self._values @ coefficients[self._columns])

    def rows(self, grid: CoarseGrid, nodes: Array) -> Sparse:
        """Return the matrix that gives those values at some distinct nodes alone."""
        place, parts = np.full(grid.equation.fine.node_count, -1), []
        place[nodes] = np.arange(len(nodes))
        for cell, (values, columns) in zip(grid.cells, self.blocks, strict=True):
            wanted = np.flatnonzero(place[cell.region.nodes] >= 0)
            own, entries = cell.region.nodes[wanted], sparse.coo_array(values[wanted])
            parts.append((entries.data, place[own][entries.row], columns[entries.col]))
            place[own] = -1  # the next cell may hold them too
        data, *at = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((data, at), (len(nodes), self.width(grid)))

    def at(self, grid: CoarseGrid, located: Located) -> Sparse:
        """Return the matrix that gives those values at some points, `(points, width)`."""
        nodes, places = np.unique(located.nodes, return_inverse=True)
        return located.matrix(len(nodes), places) @ self.rows(grid, nodes)

    def points(self, grid: CoarseGrid) -> Array:
        """Return each function's place, `(dim, size)`: its node, or the middle of its boxes."""
        first = np.full((grid.equation.fine.dim, self.width(grid)), np.inf)
        last = -first
        for cell, (values, columns) in zip(grid.cells, self.blocks, strict=True):
            if self.is_nodal:
                entries = sparse.coo_array(values)
                first[:, columns[entries.col]] = cell.region.points[:, entries.row]
            else:
                first[:, columns] = np.minimum(first[:, columns], cell.box[:, None])
                last[:, columns] = np.maximum(last[:, columns], cell.box[:, None])
        first, last = first[:, : self.size], last[:, : self.size]
        return first if self.is_nodal else (first + last) / 2

    def collect(self, shares: Sequence[Array], size: int | None = None) -> Array:
        """Return the sum of a vector over `block.columns` per cell, cut to `size` (or no lifts)."""
        size = self.size if size is None else size
        return np.bincount(self._columns, np.concatenate(shares), size)[:size]

    @lazy
    def _values(self) -> BlockDiagonal:
        return BlockDiagonal([block.values for block in self.blocks])

    @lazy
    def _columns(self) -> Array:
        return np.concatenate([block.columns for block in self.blocks])
