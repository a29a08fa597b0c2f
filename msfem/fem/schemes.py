"""The discretisations in space: plain Galerkin, with lumped masses, and the monotone scheme.

A scheme chooses the quadrature and the convection term, and says when a mesh does not suit it.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import warn
from msfem.fem.edges import fitted_conductances
from msfem.fem.quadrature import GAUSS, CornerQuadrature, LumpedQuadrature
from msfem.fem.tensors import diagonal, is_full
from msfem.fem.terms import Diffusion, Term
from msfem.problem.flow import DarcyVelocity

if TYPE_CHECKING:
    from msfem.fem.equation import Equation

_PECLET_LIMIT = 3.0  # oscillations start at 1, but stay small up to about this
_WORTH_REFINING = 20.0  # beyond this Péclet number, a fine enough mesh is out of reach
_HARMLESS = 1e-9  # a positive entry off the diagonal, relative to the one on it


class GalerkinScheme:
    """Linear or multilinear finite elements with Gauss quadrature.

    Attributes:
        keeps_bounds: Whether M is diagonal and A is meant to be an M-matrix.
    """

    keeps_bounds = False
    quadrature = GAUSS

    def edge_coefficient(
        self, equation: "Equation", diffusion: Array, velocity: Array | None
    ) -> Array | None:
        """Return the coefficient of an `EdgeConvection`; None where `Convection` serves.

        A Darcy velocity needs the former, as only its fluxes along the edges balance at the nodes.
        """
        if not isinstance(flow := equation.species.velocity, DarcyVelocity):
            return None
        return np.vstack([0 * flow.fluxes, flow.fluxes])

    def added_per_conductance(self, equation: "Equation") -> Array | None:
        """Return the derivative of each edge's added conductance by its own, `(edges, cells)`."""
        return None

    def warn_of_mesh(self, equation: "Equation", diffusion: Array, velocity: Array | None) -> bool:
        """Warn, and return True, if the mesh does not suit these coefficients."""
        fine = equation.fine
        # One quadrature point per cell is enough for a warning.
        velocities = [] if velocity is None else [velocity[:, :, 0]]
        velocities += [form.velocity(fine.dim)[:, :, 0] for form in equation.forms]
        if not velocities:
            return False
        speed, damping = np.abs(sum(velocities)), 2 * diagonal(diffusion)[:, :, 0]
        if speed.max() * fine.widths.max() < _PECLET_LIMIT * damping.min():
            return False
        with np.errstate(divide="ignore"):
            ratios = speed / np.where(speed > 1e-9 * speed.max(axis=0), damping, np.inf)
        if (peak := (ratios * fine.widths).max()) > _PECLET_LIMIT:
            refine = f"Refine the mesh {peak:.0f} times along the flow, or state"
            warn(
                f"the cell Péclet number |β|h/(2κ) of species {equation.name!r} reaches "
                f"{peak:.3g}: convection dominates on the fine mesh, so the solution may "
                f"oscillate. {refine if peak < _WORTH_REFINING else 'State'} the problem with "
                "monotone=True" + ", and its convection as `velocity`" * (velocity is None)
            )
        return bool(peak > _PECLET_LIMIT)


class LumpedScheme(GalerkinScheme):
    """Lumped masses, for a problem with laws. Consistent ones undershoot before a dry front."""

    quadrature = LumpedQuadrature()


class MonotoneScheme(GalerkinScheme):
    """Lumped masses, quadrature at the corners, and exponentially fitted convection.

    The fitting is that of Scharfetter and Gummel (1969), applied along each edge of the mesh as by
    Xu and Zikatanov (1999).
    """

    keeps_bounds = True
    quadrature = CornerQuadrature()

    def edge_coefficient(
        self, equation: "Equation", diffusion: Array, velocity: Array | None
    ) -> Array | None:
        if velocity is None:
            return None
        fluxes, conductance, net, gross = _along_edges(equation, diffusion, velocity)
        added = fitted_conductances(conductance, net) / np.where(gross > 0, gross, 1.0)
        return np.vstack([added[equation.fine.edge_numbers[0]] * np.abs(fluxes), fluxes])

    def added_per_conductance(self, equation: "Equation") -> Array | None:
        if equation.species.velocity is None:
            return None
        _, conductance, net, _ = _along_edges(equation, equation.diffusion, equation.velocity_at(0))
        # σ = (F/2) coth(Pe) − D with Pe = F / 2D has the slope (Pe / sinh Pe)² − 1.
        with np.errstate(all="ignore"):
            peclet = np.clip(np.nan_to_num(np.abs(net) / (2 * conductance)), 1e-9, 100.0)
        return ((peclet / np.sinh(peclet)) ** 2 - 1)[equation.fine.edge_numbers[0]]

    def warn_of_mesh(self, equation: "Equation", diffusion: Array, velocity: Array | None) -> bool:
        # Fitted convection adds no positive entry off the diagonal, so it is left out.
        if len(nodes := _against_bounds(equation, [Diffusion(diffusion)])):
            oblique = "its diffusion tensor is oblique to the mesh, or " * is_full(diffusion)
            cause = (
                f"{oblique}cells are obtuse or skewed there. Bounds hold for a diffusion along the "
                "axes of rectangular cells, and for an isotropic one on simplices with no obtuse "
                "angle"
            )
        elif equation.forms:
            nodes = _against_bounds(equation, [Diffusion(diffusion), *equation.forms])
            cause = (
                "its form puts positive entries off the diagonal, so that A is no M-matrix. Only "
                "convection that is stated as `velocity` is fitted"
            )
        if len(nodes):
            x = equation.fine.mesh.p[:, nodes[0]].round(6).tolist()
            warn(
                f"monotone=True cannot keep species {equation.name!r} within bounds at "
                f"{len(nodes):,} nodes, the first at x = {x}: {cause}"
            )
        return bool(len(nodes))


def _along_edges(equation: "Equation", diffusion: Array, velocity: Array) -> tuple[Array, ...]:
    """Return each cell's fluxes; and each whole edge's conductance, net flux and gross flux.

    An edge is fitted as a whole: what one of its cells conducts may make up for another's.
    """
    whole, flow = equation.fine.region(), equation.species.velocity
    if isinstance(flow, DarcyVelocity):
        fluxes = flow.fluxes
    else:
        fluxes = replace(whole, quadrature=GAUSS).fluxes(velocity)
    numbers, signs = equation.fine.edge_numbers
    by_cell = whole.conductances(diffusion), signs * fluxes, np.abs(fluxes)
    return fluxes, *(np.bincount(numbers.ravel(), each.ravel()) for each in by_cell)


def _against_bounds(equation: "Equation", terms: list[Term]) -> Array:
    """Return the free nodes whose value these terms lower when that of a neighbour rises."""
    matrix = equation.fine.region().assemble(terms).tocoo()
    is_positive = matrix.data > _HARMLESS * np.abs(matrix.diagonal())[matrix.row]
    rows = matrix.row[is_positive & (matrix.row != matrix.col)]
    return np.setdiff1d(rows, equation.boundary.fixed)
