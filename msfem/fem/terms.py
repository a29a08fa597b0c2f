"""The terms of the weak form. The operator A of an equation is their sum.

A term holds its coefficient as an array, so it pickles and never calls a user's function. The
coefficient covers one region: the whole mesh at first, and a part of it after `cut`. Terms that
depend on t are in `time_dependent_terms`, which gives one of these for each time.

In the formulas, u is the trial function and v the test function.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.fem.edges import edge_matrices
from msfem.fem.quadrature import ShapeFunctions
from msfem.fem.surface import Surface
from msfem.fem.tensors import applied, paired

if TYPE_CHECKING:
    from msfem.fem.region import Region


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One part of the weak form. `Region.assemble` adds several up."""

    coefficient: Array

    @abstractmethod
    def cut(self, region: "Region") -> Self:
        """Return the part in a region of a term on the whole mesh."""

    @abstractmethod
    def matrix(self, region: "Region") -> Sparse:
        """Return the matrix on the region that the coefficient covers, `(nodes, nodes)`."""

    @abstractmethod
    def row_sums(self, region: "Region") -> Array:
        """Return `matrix` times u = 1, without the rounding error of adding its entries."""


class CellTerm(Term):
    """An integral over cells. The coefficient is `(components, cells, points)`, or broadcasts.

    All such terms of a region are assembled in one pass, into the pattern of its mass matrix.
    """

    @abstractmethod
    def cell_matrices(self, coefficient: Array, phi: ShapeFunctions) -> Array:
        """Return the matrices `(cells or 1, corners²)` of the cells that both arguments cover."""

    def cut(self, region: "Region") -> Self:
        return replace(self, coefficient=region.cut(self.coefficient))

    def matrix(self, region: "Region") -> Sparse:
        return region.assemble([self])

    def row_sums(self, region: "Region") -> Array:
        return np.zeros(len(region.nodes))  # right for any term that sees only ∇u

    def flux(self, region: "Region", u: Array) -> Array | float:
        """Return q in the part −∫ q·∇v of this term, `(dim, cells, points)`, for nodal values u."""
        return 0.0


class Diffusion(CellTerm):
    """∫ κ∇u·∇v, where κ is a scalar, a diagonal or a full tensor."""

    def cell_matrices(self, coefficient: Array, phi: ShapeFunctions) -> Array:
        return phi.integral(coefficient, *paired(coefficient, phi.gradient, phi.gradient))

    def flux(self, region: "Region", u: Array) -> Array:
        return -applied(self.coefficient, region.gradient(u))


class Convection(CellTerm):
    """∫ (β·∇u) v."""

    def cell_matrices(self, coefficient: Array, phi: ShapeFunctions) -> Array:
        return phi.integral(coefficient, phi.value, phi.gradient)


class EdgeConvection(CellTerm):
    """Σ (σ δu δv + F δu v̄) over the edges of each cell.

    δu is the difference along an edge, and v̄ the mean of its ends. The coefficient holds the added
    conductances σ and then the fluxes F, as `(2 · edges, cells)`.
    """

    def cell_matrices(self, coefficient: Array, phi: ShapeFunctions) -> Array:
        return edge_matrices(phi.element, coefficient)


@dataclass(frozen=True, eq=False)
class Form(CellTerm):
    """Σₖ ∫ cₖ ∂ⱼu ∂ᵢv with i = `test[k]` and j = `trial[k]`: any bilinear form of first order.

    ∂₀ is the value itself, and ∂₁, ∂₂, ∂₃ are the derivatives along the axes.
    """

    test: Array
    trial: Array

    def cell_matrices(self, coefficient: Array, phi: ShapeFunctions) -> Array:
        value = np.broadcast_to(phi.value, phi.gradient[:1].shape)
        derivatives = np.concatenate([value, phi.gradient])
        return phi.integral(coefficient, derivatives[self.test], derivatives[self.trial])

    def row_sums(self, region: "Region") -> Array:
        if (of_value := self.trial == 0).any():
            part = Form(self.coefficient[of_value], self.test[of_value], self.trial[of_value])
            return part.matrix(region).sum(axis=1)
        return super().row_sums(region)

    def flux(self, region: "Region", u: Array) -> Array:
        derivatives = np.concatenate([region.values(u)[None], region.gradient(u)])
        result = np.zeros_like(derivatives)
        for c, i, j in zip(self.coefficient, self.test, self.trial, strict=True):
            result[i] -= c * derivatives[j]
        return result[1:]

    def velocity(self, dim: int) -> Array:
        """Return β − γ of its parts ∫ (β·∇u) v + u γ·∇v, shaped like the coefficient."""
        result = np.zeros((dim, *self.coefficient.shape[1:]))
        for c, i, j in zip(self.coefficient, self.test, self.trial, strict=True):
            if (i == 0) != (j == 0):
                result[i + j - 1] += c if j else -c
        return result


@dataclass(frozen=True, eq=False)
class Exchange(Term):
    """∮ α u v over a surface, as on a Robin boundary. α is `(facets, points)`."""

    surface: Surface

    def cut(self, region: "Region") -> Self:
        facets = np.flatnonzero(region.holds(self.surface.cells))
        surface = self.surface.cut(facets, region.nodes)
        return replace(self, coefficient=self.coefficient[facets], surface=surface)

    def matrix(self, region: "Region") -> Sparse:
        return self.surface.mass(self.coefficient, len(region.nodes))

    def row_sums(self, region: "Region") -> Array:
        return self.surface.load(self.coefficient, len(region.nodes))


class Dilution(Term):
    """Σᵢ qᵢ uᵢ vᵢ, where qᵢ is the clean water per time that enters node i, as through a well.

    `cut` gives a shared node's q to each of its regions, so divide q by their number first.
    """

    def cut(self, region: "Region") -> Self:
        return replace(self, coefficient=self.coefficient[region.nodes])

    def matrix(self, region: "Region") -> Sparse:
        return sparse.diags_array(self.coefficient, format="csr")

    def row_sums(self, region: "Region") -> Array:
        return self.coefficient


def transport_terms(
    diffusion: Array | None, velocity: Array | None, on_edges: Array | None
) -> list[CellTerm]:
    """Return diffusion and convection. None leaves a term out.

    Args:
        on_edges: The coefficient of an `EdgeConvection`, which then replaces the velocity.
    """
    terms: list[CellTerm] = [] if diffusion is None else [Diffusion(diffusion)]
    if on_edges is not None:
        terms.append(EdgeConvection(on_edges))
    elif velocity is not None:
        terms.append(Convection(velocity))
    return terms


def boundary_terms(surface: Surface, exchange: Array, dilution: Array | None) -> list[Term]:
    """Return the terms by which u leaves through the boundary and at wells, unless they vanish."""
    terms: list[Term] = [] if dilution is None else [Dilution(dilution)]
    return [*terms, Exchange(exchange, surface)] if exchange.any() else terms
