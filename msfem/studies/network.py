"""The least energy of weighted copies of an element, between two terminals at 1 and 0."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from msfem.arrays import Array, Sparse
from msfem.compiled import Floats, IntTable, OutFloats, Table, kernel
from msfem.exceptions import SolverError
from msfem.linalg.flexible_cg import FlexibleCG
from msfem.linalg.multigrid import Multigrid

_MOST_ITERATIONS = 500
_LARGE = 200_000  # unknowns
_TOLERANCES = (1e-13, 1e-7)  # of the energy, for a small network and a large one
_SAFETY = 10  # on the estimate of what the iteration has left


class Term(NamedTuple):
    """One part of the energy of every element.

    Attributes:
        weights: The weight of each element.
        matrix: The matrix of an element of weight 1; its rows add up to zero.
        links: Pairs of corners and their weights, which replace that matrix in the multigrid.
    """

    weights: Array
    matrix: Array
    links: Sequence[tuple[int, int, float]]


@dataclass(eq=False)
class Network:
    """The unknowns are numbered from zero, and the two terminals follow.

    Attributes:
        connectivity: `(corners, elements)`.
        start: A guess of the unknowns.
    """

    connectivity: Array
    terms: Sequence[Term]
    start: Array

    def conductance(self) -> tuple[float, float]:
        """The energy that conjugate gradients reach, and by how much it may exceed the least."""
        if all(term.weights.all() for term in self.terms):
            return self._minimum()
        # With links of weight zero, some nodes may float. They carry no current at any value.
        labels = connected_components(self._links() > 0, directed=False)[1]
        if labels[-2] != labels[-1]:
            return 0.0, 0.0
        is_linked = labels == labels[-1]
        number = np.where(is_linked, np.cumsum(is_linked), is_linked.sum()).astype(np.int32) - 1
        return Network(number[self.connectivity], self.terms, self.start[is_linked[:-2]])._minimum()

    def _minimum(self) -> tuple[float, float]:
        currents, energy = self._apply(self.start, 1.0)
        if not len(self.start):
            return energy, 0.0
        cycle, tolerance = (
            Multigrid(self._preconditioning_matrix()),
            _TOLERANCES[len(self.start) > _LARGE],
        )
        descent = FlexibleCG(
            lambda u: self._apply(u[:, 0], 0.0)[0][:, None], -currents[:, None], None, 1
        )
        for _ in range(_MOST_ITERATIONS):
            direction = cycle(descent.rest)
            if (left := abs(np.vdot(direction, descent.rest))) <= tolerance * energy:
                energy = self._apply(self.start + descent.x[:, 0], 1.0)[1]
                if left <= tolerance * energy:
                    return energy, _SAFETY * float(left)
            descent.step(direction)
        raise SolverError("multigrid did not converge; set the pixels that hardly conduct to 0")

    def _apply(self, unknowns: Array, inlet: float) -> tuple[Array, float]:
        u = np.append(unknowns, [inlet, 0.0])
        currents = np.zeros_like(u)
        energy = sum(
            _add_currents(self.connectivity, *each[:2], u, currents) for each in self.terms
        )
        return currents[:-2], energy

    def _links(self) -> Sparse:
        """Return the conductance between each pair of nodes, the terminals included."""
        size = len(self.start)
        links = sparse.csr_array((size + 2, size + 2))
        for term in self.terms:
            for i, j, share in term.links:
                ends = self.connectivity[i], self.connectivity[j]
                links += sparse.csr_array((share * term.weights, ends), links.shape)
        links += links.T
        return links

    def _preconditioning_matrix(self) -> Sparse:
        links, size = self._links(), len(self.start)
        matrix = sparse.diags_array(links.sum(axis=1), format="csr") - links
        matrix.resize((size, size))
        return matrix


@kernel
def _add_currents(
    connectivity: IntTable, weights: Floats, matrix: Table, u: Floats, currents: OutFloats
) -> float:
    """Add the currents and return the energy, both from differences so as to keep their digits."""
    corners, energy = len(connectivity), 0.0
    rises = np.zeros(corners)
    for element in range(len(weights)):
        base, total = u[np.uint32(connectivity[0, element])], 0.0
        for i in range(1, corners):
            rises[i] = u[np.uint32(connectivity[i, element])] - base
        for i in range(1, corners):
            current = 0.0
            for j in range(1, corners):
                current += matrix[i, j] * rises[j]
            current *= weights[element]
            currents[np.uint32(connectivity[i, element])] += current
            energy, total = energy + current * rises[i], total + current
        currents[np.uint32(connectivity[0, element])] -= total
    return energy
