"""The diffusion and the convection of one species at one time."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array, Sparse
from msfem.exceptions import warn
from msfem.fem.edges import fitted
from msfem.fem.mesh import FineMesh
from msfem.fem.region import Region
from msfem.fem.tensors import diagonal, dispersed, is_full
from msfem.problem.flow import DarcyVelocity, Dispersion
from msfem.problem.problem import Species

_PECLET_LIMIT, _WORTH_REFINING = 3.0, 20.0
_HARMLESS = 1e-9  # a positive entry off the diagonal, relative to the one on it


class Transport(NamedTuple):
    """The coefficients of A, without its walls and wells.

    Attributes:
        links: Where convection goes along the cells' edges, what `link_matrices` takes.
    """

    diffusion: Array
    velocity: Array | None
    links: Array | None

    def cut(self, region: Region) -> "Transport":
        """A region's part."""
        velocity, links = (each if each is None else region.cut(each) for each in self[1:])
        return Transport(region.cut(self.diffusion), velocity, links)

    def matrix(self, region: Region) -> Sparse:
        """That of a region. Its rows add up to zero."""
        return region.stiffness(*self.cut(region))


def diffusion_of(fine: FineMesh, species: Species, velocity: Array | None) -> Array:
    """The diffusion, which a `Dispersion` makes from this velocity."""
    read = partial(fine.evaluate, name=species.label("diffusion"), sign="non-negative")
    if not isinstance(given := species.diffusion, Dispersion):
        return read(given, required=True)
    assert velocity is not None
    lengths = read(given.longitudinal, required=True), read(given.transverse)
    return dispersed(*lengths, read(given.molecular), velocity)


def links_of(
    fine: FineMesh, species: Species, diffusion: Array, velocity: Array | None
) -> Array | None:
    """The added conductances and the fluxes of the edges; None for plain Galerkin convection."""
    is_darcy = isinstance(species.velocity, DarcyVelocity)
    if velocity is None or not (fine.monotone or is_darcy):
        return None
    whole = fine.region()
    fluxes = (
        species.velocity.fluxes if is_darcy else replace(whole, monotone=False).fluxes(velocity)
    )
    if not fine.monotone:
        return np.vstack([0 * fluxes, fluxes])
    # An edge is fitted as a whole: what one of its cells conducts may make up for another's.
    numbers, signs = fine.links
    conductance, net, gross = (
        np.bincount(numbers.ravel(), each.ravel())
        for each in (whole.conductances(diffusion), signs * fluxes, np.abs(fluxes))
    )
    added = fitted(conductance, net) / np.where(gross > 0, gross, 1.0)
    return np.vstack([added[numbers] * np.abs(fluxes), fluxes])


def warn_of_peclet(fine: FineMesh, name: str, diffusion: Array, velocity: Array) -> bool:
    """Warn, and return True, if the mesh is too coarse for plain Galerkin convection."""
    # One quadrature point per cell is enough for a warning.
    speed, damping = np.abs(velocity[:, :, 0]), 2 * diagonal(diffusion)[:, :, 0]
    if speed.max() * fine.widths.max() < _PECLET_LIMIT * damping.min():
        return False
    with np.errstate(divide="ignore"):
        ratios = speed / np.where(speed > 1e-9 * speed.max(axis=0), damping, np.inf)
    if (peak := (ratios * fine.widths).max()) > _PECLET_LIMIT:
        refine = f"Refine the mesh {peak:.0f} times along the flow, or state"
        warn(
            f"the cell Péclet number |β|h/(2κ) of species {name!r} reaches {peak:.3g}: convection "
            "dominates on the fine mesh, so the solution may oscillate. "
            f"{refine if peak < _WORTH_REFINING else 'State'} the problem with monotone=True"
        )
    return bool(peak > _PECLET_LIMIT)


def warn_of_lost_bounds(fine: FineMesh, name: str, diffusion: Array, fixed: Array) -> bool:
    """Warn, and return True, if a rise at one node lowers a free neighbour by diffusion."""
    matrix = fine.region().stiffness(diffusion).tocoo()
    against = (matrix.row != matrix.col) & (matrix.data > _HARMLESS * matrix.diagonal()[matrix.row])
    if len(nodes := np.setdiff1d(matrix.row[against], fixed)):
        cause = "its diffusion tensor is oblique to the mesh, or " * is_full(diffusion)
        warn(
            f"monotone=True cannot keep species {name!r} within bounds at {len(nodes):,} nodes, "
            f"the first at x = {fine.mesh.p[:, nodes[0]].round(6).tolist()}: {cause}cells are "
            "obtuse or skewed there. Bounds hold for a diffusion along the axes of rectangular "
            "cells, and for an isotropic one on simplices with no obtuse angle"
        )
    return bool(len(nodes))
