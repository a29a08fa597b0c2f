"""Wells, a flow that comes from a pressure, and the dispersion that a flow causes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msfem.arrays import Array


@dataclass(frozen=True, eq=False)
class PointSources:
    """A `source` that is concentrated in wells.

    Attributes:
        points: Where they are, `(dim, n)`: anywhere in the mesh.
        rates: The amount per time that each adds, as a number or `f(t)`; negative to pump. A
            single one serves every well.

    Examples:
        >>> wells = msfem.PointSources([[0.25, 0.75], [0.5, 0.5]], rates=[3.0, -1.0])
        >>> u = msfem.Species("u", source=wells, boundary=msfem.Neumann())
        >>> solution = msfem.solve(msfem.Problem(msfem.box((8, 8)), [u]), 1.0, 1)
        >>> round(solution.at(1.0).mass("u"), 4)
        2.0
    """

    points: Any
    rates: Any

    @property
    def timed(self) -> list[Callable[[float], Any]]:
        """The rates that are functions, once a `Species` has listed them."""
        return [rate for rate in self.rates if callable(rate)]


@dataclass(frozen=True, eq=False)
class Dispersion:
    """A `diffusion` made from the species' velocity v. Each parameter is any scalar coefficient.

    It is (molecular + transverse · |v|) I + (longitudinal − transverse) v vᵀ / |v|.

    Attributes:
        longitudinal: The dispersivity along the flow, a length.
        transverse: The dispersivity across the flow.
        molecular: The diffusion at rest.

    Examples:
        >>> kappa = msfem.Dispersion(longitudinal=0.5, transverse=0.1)
        >>> ends = {"bottom": msfem.Dirichlet(1.0), "top": msfem.Dirichlet(0.0)}
        >>> u = msfem.Species("u", diffusion=kappa, velocity=(2, 0), boundary=ends)
        >>> round(msfem.steady(msfem.Problem(msfem.box((4, 4)), [u])).flux("top")["u"], 6)
        0.2
    """

    longitudinal: Any
    transverse: Any = 0.0
    molecular: Any = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class DarcyVelocity:
    """−κ∇p on one mesh, with the amounts of water per time that balance at each node.

    Attributes:
        values: At the quadrature points, `(dim, cells, points)`.
        fluxes: Along each edge of each cell, `(edges, cells)`.
        dilution: What enters each node from within the domain, as through a well.
        facets: The facets that water may pass.
        outflow: What leaves through each at its corners, `(corners, facets)`.
        drained: What leaves at each node whose pressure is given at a point; None if none is.
    """

    mesh: Any
    values: Array
    fluxes: Array
    dilution: Array
    facets: Array
    outflow: Array
    drained: Array | None = None

    def __repr__(self) -> str:
        return f"<Darcy velocity on {self.values.shape[1]} cells>"
