"""A coarse cell's part in the local problems of all the neighbourhoods that hold it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from msfem.arrays import Array, Matrix
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.linalg.hints import hinted
from msfem.linalg.solver import Condensation, LocalSolver
from msfem.multiscale.cell import CoarseCell, Nodes
from msfem.multiscale.edge.bubbles import Bubbles
from msfem.multiscale.unity import partition_of_unity


class Condensed(NamedTuple):
    """A cell as its neighbourhoods see it: on the interface alone, or whole."""

    nodes: Nodes
    corner: Array  # the lowest corner of its box
    matrix: Matrix  # L; dense on the interface, sparse on the whole cell
    bubble_loads: Array
    flux_loads: Array
    dirichlet_modes: Array
    anchored: Array  # whether each node is on a Robin wall
    piece: Array  # the connected piece of the cell that each node is in
    body: Array  # the conductive body that each node is in, or −1


class Traces(NamedTuple):
    """The local solutions of one neighbourhood on one condensed cell."""

    values: Array  # (nodes, functions + lifts)
    weights: Array  # how much of each bubble load each solution carries
    piece: Array  # the piece of the neighbourhood that each piece of the cell is in
    pieces: int


@dataclass(eq=False)
class Interior(DropsCachesWhenPickled):
    """Condenses a cell once, and later extends every neighbourhood's solutions into it.

    Attributes:
        eliminates: If not, the cell keeps all its nodes, and each neighbourhood is solved whole.
        body: The conductive body that each node is in, or −1.
    """

    cell: CoarseCell
    bubbles: Bubbles
    solver: LocalSolver
    eliminates: bool
    body: Array

    def condense(self) -> Condensed:
        """Return the cell's operator and loads on the nodes that remain."""
        cell = self.cell
        if self.eliminates:
            (factors, loads), kept = self._elimination, cell.interface
            matrix = factors.schur
        else:
            matrix, loads = cell.stiffness(), self.bubbles.loads(cell)
            kept = np.ones(len(cell), dtype=bool)
        anchored = np.zeros(len(cell), dtype=bool)
        anchored[cell.surface.nodes[:, cell.exchange.any(axis=1)]] = True
        return Condensed(
            cell.nodes[kept],
            cell.bounds[0],
            matrix,
            loads[kept],
            cell.flux_loads()[kept],
            cell.dirichlet_modes,
            anchored[kept],
            self._piece[kept],
            self.body[kept],
        )

    def extend(self, traces: list[Traces]) -> tuple[list[Array], Array]:
        """Return χᵢ · (local solutions) for each corner i, and the lift Σ χᵢ · (extended data)."""
        chi = partition_of_unity(self.cell, self.solver)
        modes = self.cell.dirichlet_modes
        lift = np.zeros((len(self.cell), modes.shape[1]))
        functions = []
        for weight, (values, weights, piece, pieces) in zip(chi.T, traces, strict=True):
            products = self.solutions(values, weights) * weight[:, None]
            own, data = np.hsplit(products, [products.shape[1] - modes.shape[1]])
            lift += data
            if pieces > 1:  # pieces that do not touch get functions of their own
                own = np.hstack([own * (piece[self._piece] == k)[:, None] for k in range(pieces)])
            functions.append(own)
        vars(self).pop("_elimination", None)
        lift[self.cell.nodes.fixed] = modes
        return functions, lift

    def solutions(self, values: Array, weights: Array) -> Array:
        """Return local solutions at all nodes, from the values and weights of their `Traces`."""
        if not self.eliminates:
            return values
        factors, loads = self._elimination
        return factors.extend(values, np.dot(loads, weights))

    @lazy
    def _elimination(self) -> tuple[Condensation, Array]:
        """The static condensation of L, and the condensed loads of the bubbles."""
        cell = self.cell
        matrix = hinted(cell.stiffness(), cell.region.points)
        factors = self.solver.eliminate(matrix, cell.interface)
        return factors, factors.condense(np.array(self.bubbles.loads(cell), order="C"))

    @lazy
    def _piece(self) -> Array:
        return connected_components(self.cell.region.unit_mass, connection="strong")[1]
