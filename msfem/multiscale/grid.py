"""The coarse grid of one species."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from msfem.arrays import Array
from msfem.fem.equation import Equation
from msfem.fem.region import Region
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.multiscale.cell import CoarseCell, Nodes
from msfem.multiscale.partition import Partition
from msfem.multiscale.patch import Patch
from msfem.multiscale.workers import Workers
from msfem.threads import in_threads


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The coarse cells around one coarse node.

    Attributes:
        cells: The cells' numbers in the grid.
        slots: The node's place among the corners of each.
        corners: The node's grid index as each cell sees it, `(cells, dim)`; these differ across
            a periodic side.
        origins: The node's coordinates as each cell sees it, `(cells, dim)`.
        reach: The widths of the boxes below and above the node, `(2, dim)`; zero at a wall.
    """

    cells: list[int]
    slots: list[int]
    corners: Array
    origins: Array
    reach: Array


class CoarseGrid(DropsCachesWhenPickled):
    """What a `CoarseSpace` builds on: the coarse cells with one species' data.

    Attributes:
        cells: The coarse cells. `CoarseCell` has an example.
    """

    def __init__(self, partition: Partition, equation: Equation, workers: Workers) -> None:
        self.partition, self.equation = partition, equation
        walls = equation.boundary
        self._holders = np.bincount(walls.master, partition.holders).astype(np.int16)
        self._fixed = np.zeros(equation.fine.node_count, dtype=bool)
        self._fixed[walls.fixed] = True
        self._interface = partition.on_wall | (partition.holders > 1) | self._fixed
        self._interface[walls.surface.nodes] = True
        numbers = range(len(partition.regions))
        cut = partial(self._cell, *self._flow())
        self.cells: list[CoarseCell] = workers.local.map(cut, numbers, label="coarse cells")
        equation.forget_velocity()

    @lazy
    def neighbourhoods(self) -> list[Neighbourhood]:
        """One per coarse node, in an order that keeps the coarse matrices narrow."""
        shape, periodic = np.array(self.partition.shape), self.equation.boundary.periodic
        longest_first = np.argsort(-shape, kind="stable")
        members = defaultdict(list)
        for number, cell in enumerate(self.cells):
            wrapped = np.where(periodic, cell.corners % shape, cell.corners)[:, longest_first]
            for slot, node in enumerate(wrapped.tolist()):
                members[tuple(node)].append((number, slot))
        return [self._neighbourhood(members[node]) for node in sorted(members)]

    @lazy
    def corner_numbers(self) -> list[Array]:
        """For each cell, the number of the neighbourhood of each of its corners."""
        numbers = [np.zeros(len(cell.corners), dtype=int) for cell in self.cells]
        for number, neighbourhood in enumerate(self.neighbourhoods):
            for cell, slot in zip(neighbourhood.cells, neighbourhood.slots, strict=True):
                numbers[cell][slot] = number
        return numbers

    @lazy
    def nodal_capacity(self) -> Array:
        """∫ capacity φᵢ for each fine node."""
        cells, size = self.cells, self.equation.fine.node_count
        loads = in_threads(lambda k: cells[k].region.load(cells[k].capacity), len(cells), size)
        return self.partition.gather(loads)

    @lazy
    def total_capacity(self) -> float:
        """∫ capacity."""
        return float(self.nodal_capacity.sum())

    def patch(self, numbers: Iterable[int], layers: int = 0) -> Patch:
        """Return the union of some cells and of `layers` rings of cells around them."""
        chosen = set(numbers)
        for _ in range(layers):
            nodes = {node for cell in chosen for node in self.corner_numbers[cell]}
            chosen = {cell for node in nodes for cell in self.neighbourhoods[node].cells}
        return Patch(sorted(chosen), [self.cells[number] for number in sorted(chosen)])

    def with_equation(self, equation: Equation) -> "CoarseGrid":
        """Return the grid of an equation whose boundary conditions are laid as this one's are."""
        if equation is self.equation:
            return self
        other, is_copy = copy.copy(self), equation.shares_operator(self.equation)
        other.equation = equation
        flow = None if is_copy else other._flow()

        def cell(number: int) -> CoarseCell:
            old, changes = self.cells[number], other._data(number)
            if flow:
                changes |= other._coefficients(*flow, old.region)
            elif equation.diffusion is not self.equation.diffusion:
                changes["diffusion"] = old.region.cut(equation.diffusion)
            return replace(old, **changes)

        other.cells = list(map(cell, range(len(self.cells))))
        equation.forget_velocity()
        return other

    def first_velocity(self) -> Array | None:
        """Return the velocity at t = 0 from the cells' parts, without calling a user's function."""
        if (first := self.cells[0].velocity) is None:
            return None
        whole = np.empty((len(first), len(self.partition.owner), first.shape[2]))
        for cell in self.cells:
            whole[:, cell.region.cells] = cell.velocity
        return whole

    def source_load(self, t: float) -> Array:
        """Return ∫ source φᵢ for each fine node, wells included."""
        equation = self.equation
        spread = self.spread_load(equation.source_at(t) if equation.spread_source_varies else None)
        return spread + equation.wells.load(t) if equation.wells else spread

    def spread_load(self, density: Array | None) -> Array:
        """Return ∫ density φᵢ for each fine node; None stands for the spread source at t = 0."""
        if density is None:
            return self._first_source_load
        regions = self.partition.regions
        return self.partition.gather([region.load(region.cut(density)) for region in regions])

    @lazy
    def _first_source_load(self) -> Array:
        if not self.equation.source.any():
            return np.zeros(self.equation.fine.node_count)
        return self.partition.gather([cell.region.load(cell.source) for cell in self.cells])

    def facets_of(self, number: int) -> Array:
        """Return the numbers of the Neumann, Robin and closed facets that belong to a cell."""
        return np.flatnonzero(self.partition.owner[self.equation.boundary.surface.cells] == number)

    def _cell(self, velocity: Array | None, on_edges: Array | None, number: int) -> CoarseCell:
        partition, walls = self.partition, self.equation.boundary
        region, box = partition.regions[number], partition.boxes[number]
        position = partition.grid_coordinates(region)
        master = walls.master[region.nodes] if walls.periodic.any() else region.nodes
        fixed = self._fixed[region.nodes]
        wraps = walls.periodic[:, None] & (position == np.array(partition.shape)[:, None])
        lap = (wraps & (master != region.nodes)).astype(np.int8)
        return CoarseCell(
            region=region,
            box=box,
            bounds=np.array(
                [line[i : i + 2] for line, i in zip(partition.lines, box, strict=True)]
            ).T,
            nodes=Nodes(master, lap, self._holders[master], position, fixed),
            interface=self._interface[region.nodes],
            surface=walls.surface.cut(self.facets_of(number), region.nodes),
            **self._coefficients(velocity, on_edges, region),
            **self._data(number),
        )

    def _flow(self) -> tuple[Array | None, Array | None]:
        """Return the velocity, and the coefficient of convection along the edges."""
        equation = self.equation
        return equation.velocity, equation.edge_coefficient(equation.diffusion, equation.velocity)

    def _coefficients(
        self, velocity: Array | None, on_edges: Array | None, region: Region
    ) -> dict[str, Any]:
        """Return the fields of a cell that make up M and the interior of A."""
        equation = self.equation
        return {
            "capacity": region.cut(equation.capacity),
            "dilution": self._share(equation.dilution, region.nodes),
            "diffusion": region.cut(equation.diffusion),
            "velocity": None if velocity is None else region.cut(velocity),
            "links": None if on_edges is None else region.cut(on_edges),
            "forms": tuple(form.cut(region) for form in equation.forms),
        }

    def _data(self, number: int) -> dict[str, Any]:
        """Return the fields of a cell that hold sources and boundary data."""
        equation, region, facets = (
            self.equation,
            self.partition.regions[number],
            self.facets_of(number),
        )
        flux_modes, fixed = equation.flux_modes, region.nodes[self._fixed[region.nodes]]
        return {
            "source": region.cut(equation.source),
            "wells": self._share(equation.wells and equation.wells.shapes, region.nodes),
            "exchange": equation.exchange[facets],
            "flux_modes": flux_modes.reshape(*equation.exchange.shape, flux_modes.shape[1])[facets],
            "dirichlet_modes": equation.dirichlet_modes[
                np.searchsorted(equation.boundary.fixed, fixed)
            ],
        }

    def _share(self, loads: Any, nodes: Array) -> Any:
        """Return a cell's part of loads on the whole mesh, if there are any."""
        if loads is None:
            return None
        own, shares = loads[nodes], 1 / self.partition.holders[nodes]
        if not sparse.issparse(own):
            return shares * own
        own.data *= np.repeat(shares, np.diff(own.indptr))
        return own

    def _neighbourhood(self, members: list[tuple[int, int]]) -> Neighbourhood:
        corners = np.array([self.cells[cell].corners[slot] for cell, slot in members])
        origins, reach = [], []
        for line, index, periodic in zip(
            self.partition.lines, corners.T, self.equation.boundary.periodic, strict=True
        ):
            widths = np.diff(line)
            padded = np.concatenate([widths[-1:] * periodic, widths, widths[:1] * periodic])
            origins.append(line[index])
            reach.append(padded[index[0] : index[0] + 2])
        cells, slots = (list(column) for column in zip(*members, strict=True))
        return Neighbourhood(cells, slots, corners, np.array(origins).T, np.array(reach).T)


def coarse_grids(
    equations: Sequence[Equation], counts: Sequence[int], workers: Workers
) -> list[CoarseGrid]:
    """Return the grid of each species, with `counts` boxes along the axes."""
    partition = Partition(equations[0].fine, counts, workers)
    return [CoarseGrid(partition, equation, workers) for equation in equations]
