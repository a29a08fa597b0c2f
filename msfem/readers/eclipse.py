"""Cell properties from Eclipse keyword files."""

from pathlib import Path

import numpy as np

from msfem.arguments import unknown_name
from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.deck import canonical, keywords
from msfem.readers.deck_arrays import PERMEABILITIES, Deck, defines, targets
from msfem.readers.deck_flow import ignored_keywords, inactive_cells
from msfem.readers.deck_geometry import Geometry
from msfem.readers.raster import Raster, Request

_OTHER_GRIDS = {
    "RADIAL": "its axes are the radius, the angle and the depth",
    "SPIDER": "its axes are the radius, the angle and the depth",
    "DUALPORO": "the upper half of its layers is the matrix, and the lower half the fractures",
    "DUALPERM": "the upper half of its layers is the matrix, and the lower half the fractures",
}


class DeckProperty(Raster):
    """One array of a deck, through which the command line reaches the others."""

    deck: Deck
    inactive: Array

    def shaped(self, shape: tuple[int, ...] | None) -> Raster:
        """The grid has had that shape, and loses its axes of length 1 all the same."""
        return self

    def permeability(self) -> tuple[list[str], Array]:
        """Return the formula and the values of the permeability along each axis of the raster.

        Only the net thickness conducts sideways, so NTG multiplies PERMX and PERMY. As in OPM,
        PERMX stands in for an array that the deck lacks. Inactive cells are 0.
        """
        formulas, values = [], []
        net = _complete(self.deck, "NTG", self.inactive) if self.deck.defines("NTG") else np.ones(1)
        for axis in np.flatnonzero(np.greater(self.deck.shape, 1)):
            name = PERMEABILITIES[axis] if self.deck.defines(PERMEABILITIES[axis]) else "PERMX"
            is_scaled = axis < 2 and (~self.inactive & (net != 1)).any()
            own = _complete(self.deck, name, self.inactive) * (net if is_scaled else 1)
            formulas.append(f"{name} × NTG" if is_scaled else name)
            values.append(np.where(self.inactive, 0.0, own).squeeze())
        return formulas, np.array(values)

    def porosity_varies(self) -> bool:
        """Return whether the deck gives the active cells different shares of pore space."""
        names = filter(self.deck.defines, ("PORO", "NTG", "MULTPV"))
        try:
            shares = (self.deck.array(name, quiet=True)[~self.inactive] for name in names)
            return self.deck.defines("PORV") or any(np.ptp(each) > 0 for each in shares)
        except InputError:
            return True


def read_eclipse(path: Path, request: Request) -> Raster:
    """Return one property as `[i, j, k]`, without axes of length 1."""
    listed, wanted = keywords(path), canonical(request.keyword or "PERMX")
    if not defines(listed, wanted):
        arrays = {each.name for each in listed if len(each.records) == 2 and each.records[0]}
        raise unknown_name("keyword", wanted, arrays.union(*map(targets, listed)))
    deck = Deck(listed, request.shape, wanted)
    geometry = Geometry.of(deck, is_needed=request.sizes)
    causes = inactive_cells(deck, geometry, needs_actnum=request.masks)
    inactive = np.any([np.zeros(deck.shape, dtype=bool), *causes.values()], axis=0)
    values = _complete(deck, wanted, inactive)
    if request.masks:
        values[inactive] = np.nan
    elif names := [name for name, cells in causes.items() if np.nan_to_num(values[cells]).any()]:
        warn(f"the cells that {' or '.join(names)} switches off are read too, with their values")
    if other := deck.last(*_OTHER_GRIDS):
        warn(f"{other.where}: the {other.name} grid is read as a box; {_OTHER_GRIDS[other.name]}")
    if wanted in PERMEABILITIES and (ignored := ignored_keywords(deck, bool(causes))):
        warn(f"the flow also depends on {', '.join(ignored)}, which msfem does not apply")
    sizes = geometry.widths(~inactive) if request.sizes else None
    raster = DeckProperty(*Raster.of(values, sizes, fewest=0))
    raster.deck, raster.inactive = deck, inactive
    return raster


def _complete(deck: Deck, name: str, inactive: Array) -> Array:
    """Return an array, which must have a value in every active cell."""
    values = deck.array(name)
    if (unset := np.isnan(values) & ~inactive).any():
        first = tuple(int(k) + 1 for k in np.argwhere(unset)[0])
        raise InputError(f"{name} has no value in {unset.sum()} cells; the first is {first}")
    return values
