"""One coarse cell, with everything that local problems need to know of it."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.fem.region import Region
from msfem.fem.surface import Surface
from msfem.fem.terms import CellTerm, Term, boundary_terms, transport_terms
from msfem.lazy import lazy


@dataclass(frozen=True, eq=False)
class Nodes:
    """What joins the nodes of a coarse cell to those of others. The last axis runs over nodes.

    Attributes:
        master: The number in the whole mesh, the same for periodic images.
        lap: 1 along each axis on whose upper periodic side the node lies, `(dim, nodes)`.
        holders: How many coarse cells hold the node, periodic images included.
        position: The coordinates in units of coarse boxes, `(dim, nodes)`.
        fixed: Whether it is a Dirichlet node.
    """

    master: Array
    lap: Array
    holders: Array
    position: Array
    fixed: Array

    def __getitem__(self, chosen: Array) -> "Nodes":
        places = np.arange(len(self.master))[chosen]  # a mask is slow on a last axis
        return Nodes(*(values.take(places, axis=-1) for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class CoarseCell:
    """The fine cells of one box and one species' data on them. It refers to nothing outside.

    Attributes:
        region: The fine cells, their nodes and their coordinates.
        box: The index of the box in the grid.
        bounds: The lowest and highest corner of the box, `(2, dim)`.
        nodes: How the nodes join those of other cells.
        interface: Whether each node is on the cell's boundary or under a boundary condition.
        diffusion: `(components, fine cells, points)`, as are capacity, velocity and source. It
            has one component, one per axis, or all of a tensor row by row. It includes the
            diffusion in the species' `form`.
        surface: The Neumann, Robin and closed facets.
        exchange: Robin's coefficient on them; −velocity·n on closed ones.
        flux_modes: The shapes of the flux on them, `(facets, points, modes)`.
        dirichlet_modes: The shapes of the Dirichlet data, `(fixed nodes, modes)`.
        links: If convection goes along the fine cells' edges, their conductances and fluxes.
        dilution: The cell's share of the clean water that enters each node, if there is any.
        wells: Likewise of the shapes of point sources, as a sparse `(nodes, k)`.
        forms: The rest of the species' `form`, as terms that `region.assemble` takes.

    Examples:
        A space gets its cells from the grid in `build`:

        >>> class Inspected(msfem.MsFEMSpace):
        ...     def build(self, grid, workers):
        ...         cell = grid.cells[0]
        ...         print(len(grid.cells), cell.stiffness().shape, round(cell.mass().sum(), 6))
        ...         return super().build(grid, workers)
        >>> problem = msfem.Problem(msfem.box((8, 8)), [msfem.Species("u")])
        >>> model = msfem.discretize(problem, Inspected(cells=2))
        4 (25, 25) 0.25
    """

    region: Region
    box: Array
    bounds: Array
    nodes: Nodes
    interface: Array
    diffusion: Array
    capacity: Array
    velocity: Array | None
    source: Array
    surface: Surface
    exchange: Array
    flux_modes: Array
    dirichlet_modes: Array
    links: Array | None
    dilution: Array | None
    wells: Sparse | None
    forms: tuple[CellTerm, ...] = ()

    def __len__(self) -> int:
        return len(self.interface)

    @property
    def cell_terms(self) -> list[CellTerm]:
        """The terms of A that are integrals over cells."""
        return [*transport_terms(self.diffusion, self.velocity, self.links), *self.forms]

    @property
    def terms(self) -> list[Term]:
        """All terms of A at t = 0."""
        return [*self.cell_terms, *boundary_terms(self.surface, self.exchange, self.dilution)]

    def mass(self) -> Sparse:
        """Return M = ∫ capacity u v."""
        return self.region.mass(self.capacity)

    def scaled_mass(self) -> tuple[Sparse, float]:
        """Return M as a matrix and a factor, so that equal cells share the matrix."""
        is_uniform = self.capacity.size == 1
        return (self.region.unit_mass, self.capacity.item()) if is_uniform else (self.mass(), 1.0)

    def stiffness(self) -> Sparse:
        """Return A = ∫ κ∇u·∇v + (β·∇u) v + ∮ exchange · u v, plus the form and the dilution."""
        return self.region.assemble(self.terms)

    def interior(self) -> Sparse:
        """Return the sum of the `cell_terms`, with a diagonal such that its rows add up to zero."""
        return self.region.assemble_differences(self.cell_terms)

    def leaks(self) -> Array:
        """Return the exact row sums of A."""
        return self.region.row_sums(self.terms)

    def preconditioning_matrix(self, shift: float) -> Sparse:
        """Return a matrix near M + `shift` · A without convection, which suits multigrid."""
        diagonal = self.region.load(self.capacity) + shift * np.maximum(self.leaks(), 0.0)
        masses = sparse.diags_array(diagonal, format="csr")
        return self.region.link_stiffness(self.diffusion) * shift + masses

    def source_loads(self) -> Array:
        """Return ∫ source v at t = 0, then the load of each other shape of the wells; `(nodes, k)`.

        The first column holds the spread source together with the wells of constant rate.
        """
        loads = np.zeros((len(self), 1)) if self.wells is None else self.wells.toarray()
        loads[:, 0] += self.region.load(self.source)
        return loads

    def flux_loads(self) -> Array:
        """Return ∮ flux v for each mode, `(nodes, modes)`."""
        return self.surface.loads(self.flux_modes, len(self))

    def hats(self, corners: Array, nodes: Array | slice = slice(None)) -> Array:
        """Return the multilinear hats of some coarse nodes at some nodes, `(nodes, corners)`."""
        offsets = self.nodes.position[:, nodes, None] - corners.T[:, None, :]
        return np.maximum(0.0, 1 - np.abs(offsets)).prod(axis=0)

    @lazy
    def corners(self) -> Array:
        """The coarse nodes whose hats do not vanish on the interface, `(corners, dim)`.

        They are the corners of the box, unless it is partly empty or fine cells outgrow it.
        """
        position = self.nodes.position[:, self.interface]
        spans = (range(int(axis.min()), int(np.ceil(axis.max())) + 1) for axis in position)
        candidates = np.array(list(product(*spans)))
        return candidates[self.hats(candidates, self.interface).any(axis=0)]
