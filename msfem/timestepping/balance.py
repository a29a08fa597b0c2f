"""What can be known of a steady state before it is solved for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import NoSteadyStateError, warn
from msfem.fem.equation import Equation
from msfem.fem.pieces import pieces, reaching
from msfem.fem.tensors import diagonal

# A net gain, as a share of all that flows in and out.
_QUADRATURE = 1e-5  # one that is too small to mention
_POLYGON, _LARGEST = 10.0, 0.02  # a curved wall's is up to the former times (h/L)²


class Balance(NamedTuple):
    """How one species exchanges with the outside.

    Attributes:
        is_anchored: Whether diffusion ties every node to a wall's value, so that A is regular.
        drift: The nodal rate at which a small imbalance would fill closed pieces for ever.
    """

    is_anchored: bool
    drift: Array


def balance_of(equation: Equation, reacts: bool) -> Balance:
    """Return a species' balance; an error if a closed piece of the mesh fills or drains for ever.

    An imbalance that the mesh's own error can explain is spread over the piece.
    """
    fine, walls, flows = equation.fine, equation.boundary, equation.species.velocity is not None
    mobile = np.broadcast_to(equation.diffusion.any(axis=(0, 2)), fine.cell_count)
    piece = pieces(fine.mesh.t if mobile.all() else fine.mesh.t[:, mobile], walls.master)
    robin = walls.surface.nodes[:, equation.exchange.any(axis=1) & ~walls.is_closed]
    is_open = reaching(piece, np.append(walls.fixed, robin))
    drift = np.zeros(fine.node_count)
    if not (is_open.all() or reacts or flows or equation.has_form or walls.with_laws()):
        whole, wells = fine.region(), equation.wells
        sources = whole.load(equation.source) + (wells.load(0.0) if wells else 0.0)
        loads = np.where(is_open, 0.0, sources + walls.inflow(0.0))
        net, gross = np.bincount(piece, loads), np.bincount(piece, np.abs(loads))
        explained = np.clip(_POLYGON / fine.cells_across.max() ** 2, _QUADRATURE, _LARGEST)
        if (filling := np.abs(net) > explained * gross).any():
            first = int(filling.argmax())
            raise NoSteadyStateError(
                f"species {equation.name!r} has no steady state: its source and boundary fluxes "
                f"add {net[first]:.3g} per time to the closed part of the mesh around "
                f"x = {fine.mesh.p[:, np.argmax(piece == first)].round(6).tolist()}. Balance them, "
                "give that part a Dirichlet or Robin wall, or use `solve`"
            )
        if (share := np.abs(net / np.where(gross > 0, gross, 1.0)).max()) > _QUADRATURE:
            warn(
                f"the source and the boundary fluxes of species {equation.name!r} miss their "
                f"balance by {share:.2%}, which the mesh's own error can explain, as on a curved "
                "wall. That rest is spread evenly; if it is real, there is no steady state"
            )
        drift = (net / np.bincount(piece, whole.load(equation.capacity)))[piece]
    along = diagonal(equation.diffusion)  # a cell that conducts one way only may join nothing
    is_anchored = is_open.all() and (along.all(axis=(0, 2)) == mobile).all()
    return Balance(bool(is_anchored), drift)


def settling_time(equations: Sequence[Equation]) -> float:
    """Return a time that outlasts diffusion, the flow and the exchange at Robin walls; or 1."""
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
            volume = extents.prod() * (2 * np.pi * fine.upper[0] if fine.axisymmetric else 1.0)
            times.append(capacity * volume / exchange)
    return float(10 * max(times, default=0.1))
