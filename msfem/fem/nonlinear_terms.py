"""The terms that depend on u: a diffusion, a storage, and the flux through a wall.

Each belongs to one species, and reads the values u of all at its own nodes, `(species, nodes)`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.fem.corners import Corners
from msfem.fem.equation import Equation
from msfem.fem.law import Law
from msfem.fem.region import Region
from msfem.fem.terms import Diffusion
from msfem.lazy import lazy
from msfem.problem.boundary import Robin

_OVERSHOOT = 1.5  # of the amount that Newton's method means a node to take up
_RESISTING = 0.03  # of the coupling, as a node's neighbours move with it
_RISE, _QUARTERINGS = 10.0, 50  # of the largest diffusion in one iteration; and of a correction
_NOTHING = 1e-9  # of its correction; a smaller u is as good as zero
_NARROW, _JUMP = 1e-8, 0.1  # this share of a change within that share of the range of u is a jump
_PARTS, _ROUNDS = 32, 5  # of the search along a node's correction


class NonlinearTerm(ABC):
    """A vector on some fine nodes that depends on u through a law.

    Attributes:
        number: That of its species.
        nodes: Their numbers in the whole mesh, ascending.
    """

    def __init__(self, equation: Equation, number: int, law: Law, nodes: Array) -> None:
        self.equation, self.number, self.law, self.nodes = equation, number, law, nodes
        self._places = np.searchsorted(nodes, law.nodes)  # of the law's points among the nodes

    @abstractmethod
    def vector(self, u: Array, t: float) -> Array:
        """Return the term, tested with each node's hat."""

    @abstractmethod
    def derivatives(self, u: Array, t: float, ranges: Array) -> dict[int, Sparse]:
        """Return the derivative of `vector` by each species that it depends on.

        Args:
            ranges: How far each species varies, for the differences of the law.
        """

    def _values(self, u: Array, t: float) -> Array:
        return self.law.values(u.take(self._places, axis=1), t)

    def _with_slopes(self, u: Array, t: float, ranges: Array) -> tuple[Array, dict[int, Array]]:
        values = self.law.values(at_points := u.take(self._places, axis=1), t)
        slopes = enumerate(self.law.slopes(at_points, t, values, ranges))
        return values, {s: own for s, own in slopes if s == self.number or own.any()}

    def _at_nodes(self, at_points: Array) -> Array:
        return np.bincount(self._places, at_points, len(self.nodes))


class NonlinearDiffusion(NonlinearTerm):
    """∫ k̄ scale ∇u·∇v, where k̄ is the mean of the law over each cell's corners.

    That mean lets a front enter a cell whose far side has k = 0, and is exact for k = u in 1D.
    """

    def __init__(self, equation: Equation, number: int, region: Region) -> None:
        law = self.law_at(equation, Corners.of(equation.fine, region.cells))
        super().__init__(equation, number, law, region.nodes)
        self._points, self._region = law.points.reshape(region.connectivity.shape), region
        self._scale = region.cut(equation.diffusion_at(0.0))

    @staticmethod
    def law_at(equation: Equation, corners: Corners) -> Law:
        """Return the law of an equation's diffusion at some corners."""
        law, label = equation.species.diffusion.law, equation.species.label("diffusion")
        return Law(equation.fine, law, corners, label, "non-negative")

    def means(self, u: Array, t: float) -> Array:
        """Return k̄ in each cell."""
        return self._values(u, t)[self._points].mean(axis=0)

    def coefficient(self, u: Array, t: float) -> Array:
        """Return k̄ scale, `(components, cells, points)`."""
        return self._scale * self.means(u, t)[:, None]

    def vector(self, u: Array, t: float) -> Array:
        shares = self._fluxes(u) * self.means(u, t)
        return np.bincount(self._region.connectivity.ravel(), shares.ravel(), len(self.nodes))

    def derivatives(self, u: Array, t: float, ranges: Array) -> dict[int, Sparse]:
        (values, slopes), fluxes = self._with_slopes(u, t, ranges), self._fluxes(u)
        blocks = {
            s: fluxes.T[:, :, None] * (own[self._points].T[:, None] / len(fluxes))
            for s, own in slopes.items()
        }
        blocks[self.number] += values[self._points].mean(axis=0)[:, None, None] * self._matrices
        return {s: self._region.summed(own) for s, own in blocks.items()}

    def allowed(self, u: Array, t: float, change: Array) -> Array:
        """Return the share of a Newton correction that each node is to take.

        None gets a law far above the largest so far. At a dry front, where nothing flows on, a
        long step would otherwise fill one node with all that arrives. And none moves by much more
        than the size of u, which a bounded law would allow.
        """
        size = np.abs(u[self.number, peak := np.abs(u[self.number]).argmax()])
        if size <= _NOTHING * np.abs(change[peak]):  # then u is no measure of what is to come
            return np.ones(len(change))
        shares, moved = np.minimum(2 * size / np.abs(change), 1.0), u.copy()
        most = _RISE * self._values(u, t).max()
        for _ in range(_QUARTERINGS if most > 0 else 0):
            moved[self.number] = u[self.number] + shares * change
            if not (is_beyond := self._values(moved, t) > most).any():
                break
            shares[self._places[is_beyond]] /= 4
        return shares

    @lazy
    def _matrices(self) -> Array:
        return self._region.cell_matrices([Diffusion(self._scale)])

    def _fluxes(self, u: Array) -> Array:
        """Return each cell's matrix of the scale times u, `(corners, cells)`."""
        corners = u[self.number].take(self._region.connectivity)
        corners -= corners[0]  # a constant then gives no rounding error
        if len(self._matrices) == 1:
            return self._matrices[0] @ corners
        return np.einsum("eij,je->ie", self._matrices, corners)


class FrozenDiffusion(NonlinearDiffusion):
    """A diffusion whose law keeps its values at u and t, for a step of Picard's iteration."""

    def __init__(self, term: NonlinearDiffusion, u: Array, t: float) -> None:
        vars(self).update(vars(term))
        self._kept = term._values(u, t)

    def _values(self, u: Array, t: float) -> Array:
        return self._kept

    def _with_slopes(self, u: Array, t: float, ranges: Array) -> tuple[Array, dict[int, Array]]:
        return self._kept, {self.number: 0 * self._kept}


class Storage(NonlinearTerm):
    """The amount ∫ scale · law φᵢ at each node, lumped (Celia, Bouloutas and Zarba, 1990)."""

    def __init__(self, equation: Equation, number: int, region: Region) -> None:
        fine, species = equation.fine, equation.species
        corners = Corners.of(fine, region.cells)
        law = Law(fine, species.storage.law, corners, species.label("storage"), "rising")
        super().__init__(equation, number, law, region.nodes)
        self._weights = np.bincount(law.points, corners.integrals(fine, equation.capacity))

    def at_corners(self, u: Array, t: float) -> Array:
        """Return the law at each corner of each cell, in the order of `Corners.of`."""
        return self._values(u, t)[self.law.points]

    def vector(self, u: Array, t: float) -> Array:
        return self._at_nodes(self._weights * self._values(u, t))

    def derivatives(self, u: Array, t: float, ranges: Array) -> dict[int, Sparse]:
        slopes = self._with_slopes(u, t, ranges)[1]
        slopes[self.number] = np.maximum(slopes[self.number], 0.0)
        return {s: _diagonal(self._at_nodes(self._weights * own)) for s, own in slopes.items()}

    def allowed(self, u: Array, t: float, change: Array, slopes: Array, coupling: Array) -> Array:
        """Return the share of a Newton correction that each node is to take.

        Node i stops where Sᵢ(u) + couplingᵢ · u has changed as much as its slope had promised. So
        none jumps across a latent heat, or from dry to wet.

        Args:
            slopes: Those of the amounts Sᵢ, as the correction has seen them.
            coupling: The rest of the Newton matrix's diagonal.
        """
        moved, before, coupling = u.copy(), self.vector(u, t), _RESISTING * coupling
        moved[self.number] += change
        promised = (slopes + coupling) * np.abs(change) + 1e-13 * np.abs(before)
        whole = np.abs(self.vector(moved, t) - before)
        taken = whole + coupling * np.abs(change)
        shares, nodes = np.ones(len(change)), np.flatnonzero(taken > _OVERSHOOT * promised)
        if not len(nodes):
            return shares
        points = np.flatnonzero(np.isin(self._places, nodes))
        rows = np.searchsorted(nodes, self._places[points])
        sums = sparse.csr_array((self._weights[points], (rows, np.arange(len(points)))))
        chosen, low = np.repeat(points, _PARTS), np.zeros(len(nodes))
        states = u[:, self._places[chosen]]
        start, way, below = states[self.number].copy(), change[nodes, None], before[nodes]
        for width in float(_PARTS) ** -np.arange(1, _ROUNDS + 1):
            tried = low[:, None] + width * np.arange(1, _PARTS + 1)
            states[self.number] = start + (tried * way)[rows].ravel()
            amounts = sums @ self.law.values(states, t, chosen).reshape(-1, _PARTS)
            taken = np.abs(amounts - before[nodes, None])
            taken += coupling[nodes, None] * np.abs(tried * way)
            passed = (taken[:, :-1] <= promised[nodes, None]).sum(axis=1)
            amounts, each = np.column_stack([below, amounts]), np.arange(len(nodes))
            low, below, above = (
                low + width * passed,
                amounts[each, passed],
                amounts[each, passed + 1],
            )
        is_narrow = width * np.abs(change[nodes]) < _NARROW * np.ptp(u[self.number])
        volumes = self._at_nodes(self._weights)
        least = np.maximum(whole[nodes], _JUMP * volumes[nodes] * np.ptp(before / volumes))
        if (jumps := is_narrow & (np.abs(above - below) > _JUMP * least)).any():
            complaint = "must be continuous, so spread a latent heat over a range of u; it jumps"
            raise self.law.error(
                complaint, np.isin(self._places, nodes[jumps]), u[:, self._places], t
            )
        shares[nodes] = low + width  # just beyond, where the slope is the new one
        return shares


class WallLaw(NonlinearTerm):
    """What leaves through a `Nonlinear` wall, lumped at the corners of its facets.

    That is −∮ scale · law v for `Neumann`, and ∮ scale · law (u − ambient) v for `Robin`.

    Attributes:
        facets: Those of the wall.
    """

    def __init__(self, equation: Equation, number: int, condition: Any, facets: Array) -> None:
        fine, self._label = equation.fine, equation.species.label("boundary")
        self.facets, self._surface = facets, fine.surface(facets)
        nodes, cells = self._surface.nodes, self._surface.cells
        places = (fine.mesh.t[:, None, cells] == nodes).argmax(axis=0)
        corners = Corners(np.tile(cells, len(nodes)), places.ravel(), nodes.ravel())
        is_robin = isinstance(condition, Robin)
        given = condition.coefficient if is_robin else condition.flux
        self._ambient = condition.ambient if is_robin else None
        law = Law(fine, given.law, corners, self._label, "non-negative" if is_robin else "finite")
        super().__init__(equation, number, law, np.unique(nodes))
        self._points = law.points.reshape(nodes.shape)
        self._corners = self._places[self._points]
        self._weights = self._shares(given.scale, 0.0)

    def shares(self, u: Array, t: float) -> Array:
        """Return what leaves at each corner of each facet, `(corners, facets)`."""
        return self._values(u, t)[self._points] * self._factors(u, t)

    def vector(self, u: Array, t: float) -> Array:
        return self._gathered(self.shares(u, t))

    def derivatives(self, u: Array, t: float, ranges: Array) -> dict[int, Sparse]:
        values, slopes = self._with_slopes(u, t, ranges)
        shares = {s: own[self._points] * self._factors(u, t) for s, own in slopes.items()}
        if self._ambient is not None:
            shares[self.number] += values[self._points] * self._weights
        return {s: _diagonal(self._gathered(own)) for s, own in shares.items()}

    def _factors(self, u: Array, t: float) -> Array:
        """Return what the law is multiplied by at each corner."""
        if self._ambient is None:
            return -self._weights
        ambient = self._shares(self._ambient, t) / self._shares(1.0, t)
        return self._weights * (u[self.number][self._corners] - ambient)

    def _shares(self, value: Any, t: float) -> Array:
        surface = self._surface
        data = self.equation.fine.evaluate(
            value, self._label, t=t, cells=surface.cells, x=surface.x
        )
        return surface.shares(data[0])

    def _gathered(self, shares: Array) -> Array:
        return np.bincount(self._corners.ravel(), shares.ravel(), len(self.nodes))


def _diagonal(entries: Array) -> Sparse:
    places = np.arange(len(entries) + 1, dtype=np.int32)
    return sparse.csr_array((entries, places[:-1], places), (len(entries),) * 2)
