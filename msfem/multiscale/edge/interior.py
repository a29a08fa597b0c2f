"""A coarse cell's part in the local problems of all the neighbourhoods that hold it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from msfem.arrays import Array, Matrix, Sparse
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.linalg.solver import LocalSolver
from msfem.multiscale.cell import CoarseCell, Nodes
from msfem.multiscale.condensation import Elimination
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


class _Kept:
    """The stand-in for an `Elimination` that eliminates nothing."""

    def __init__(self, matrix: Sparse, loads: Array) -> None:
        self.matrix, self.loads = matrix, loads

    def extend(self, values: Array, weights: Array) -> Array:
        return values


@dataclass(eq=False)
class Interior(DropsCachesWhenPickled):
    """Condenses a cell once, and later extends every neighbourhood's solutions into it.

    With a `solver`, nothing is eliminated, and that solver gets each neighbourhood whole.
    """

    cell: CoarseCell
    bubbles: Bubbles
    solver: LocalSolver | None
    body: Array

    def condense(self) -> Condensed:
        """The cell's operator and loads on the nodes that remain."""
        cell = self.cell
        kept = cell.interface if self.solver is None else np.ones(len(cell), dtype=bool)
        anchored = np.zeros(len(cell), dtype=bool)
        anchored[cell.surface.nodes[:, cell.exchange.any(axis=1)]] = True
        return Condensed(
            cell.nodes[kept],
            cell.bounds[0],
            self._elimination.matrix,
            self._elimination.loads,
            cell.flux_loads()[kept],
            cell.dirichlet_modes,
            anchored[kept],
            self._piece[kept],
            self.body[kept],
        )

    def extend(self, traces: list[Traces]) -> tuple[list[Array], Array]:
        """χᵢ · (local solutions) for each corner i, and the lift Σ χᵢ · (extended data)."""
        chi = partition_of_unity(self.cell, self.solver)
        modes = self.cell.dirichlet_modes
        lift = np.zeros((len(self.cell), modes.shape[1]))
        functions = []
        for weight, (values, weights, piece, pieces) in zip(chi.T, traces, strict=True):
            products = self._elimination.extend(values, weights) * weight[:, None]
            own, data = np.hsplit(products, [products.shape[1] - modes.shape[1]])
            lift += data
            if pieces > 1:  # pieces that do not touch get functions of their own
                own = np.hstack([own * (piece[self._piece] == k)[:, None] for k in range(pieces)])
            functions.append(own)
        del self._elimination
        lift[self.cell.nodes.fixed] = modes
        return functions, lift

    @lazy
    def _elimination(self) -> Elimination | _Kept:
        matrix, loads = self.cell.stiffness(), self.bubbles.loads(self.cell)
        if self.solver is None:
            return Elimination(matrix, loads, self.cell.interface, self.cell.region.points)
        return _Kept(matrix, loads)

    @lazy
    def _piece(self) -> Array:
        return connected_components(self.cell.region.unit_mass, connection="strong")[1]
