"""What can be known of a steady state before it is solved for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import NoSteadyStateError
from msfem.fem.equation import Equation
from msfem.fem.pieces import pieces, reaching
from msfem.fem.tensors import diagonal

_QUADRATURE = 1e-5  # of what flows in and out; a smaller net gain is taken for its error


class Balance(NamedTuple):
    """How one species exchanges with the outside.

    Attributes:
        is_anchored: Whether diffusion ties every node to a wall's value, so that A is regular.
        drift: The nodal rate at which quadrature errors would fill closed pieces for ever.
    """

    is_anchored: bool
    drift: Array


def balance_of(equation: Equation, reacts: bool) -> Balance:
    """That of a species; an error if a closed piece of the mesh gains or loses mass for ever."""
    fine, walls, flows = equation.fine, equation.boundary, equation.species.velocity is not None
    mobile = np.broadcast_to(equation.diffusion.any(axis=(0, 2)), fine.cell_count)
    piece = pieces(fine.mesh.t if mobile.all() else fine.mesh.t[:, mobile], walls.master)
    robin = walls.surface.nodes[:, equation.exchange.any(axis=1) & ~walls.is_closed]
    is_open = reaching(piece, np.append(walls.fixed, robin))
    drift = np.zeros(fine.node_count)
    if not (is_open.all() or reacts or flows):
        whole, wells = fine.region(), equation.wells
        sources = whole.load(equation.source) + (wells.load(0.0) if wells else 0.0)
        loads = np.where(is_open, 0.0, sources + walls.inflow(0.0))
        net, gross = np.bincount(piece, loads), np.bincount(piece, np.abs(loads))
        if (filling := np.abs(net) > _QUADRATURE * gross).any():
            first = int(filling.argmax())
            raise NoSteadyStateError(
                f"species {equation.name!r} has no steady state: its source and boundary fluxes "
                f"add {net[first]:.3g} per time to the closed part of the mesh around "
                f"x = {fine.mesh.p[:, np.argmax(piece == first)].round(6).tolist()}. Balance them, "
                "give that part a Dirichlet or Robin wall, or use `solve`"
            )
        drift = (net / np.bincount(piece, whole.load(equation.capacity)))[piece]
    along = diagonal(equation.diffusion)  # a cell that conducts one way only may join nothing
    return Balance(bool(is_open.all() and (along.all(axis=(0, 2)) == mobile).all()), drift)


def settling_time(equations: Sequence[Equation]) -> float:
    """A time that outlasts diffusion, the flow and the exchange through Robin walls; or else 1."""
    times = []
    for equation in equations:
        fine, walls, along = equation.fine, equation.boundary, diagonal(equation.diffusion)
        extents, capacity = fine.upper - fine.lower, equation.capacity.max()
        if along.any():
            times.append(capacity * extents.max() ** 2 / along[along > 0].min())
        if equation.species.velocity is not None:
            speeds = np.linalg.norm(equation.velocity_at(0.0), axis=0)
            times += [capacity * extents.max() / speeds.mean()] if speeds.any() else []
        if exchange := (equation.exchange * walls.surface.ds)[~walls.is_closed].sum():
            times.append(capacity * extents.prod() / exchange)
    return float(10 * max(times, default=0.1))
