"""The keywords of an Eclipse deck that say where fluid can flow, besides the permeability."""

import re
from functools import partial
from math import prod

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.deck_arrays import MULTIPLIERS, Deck, first_values, items, targets
from msfem.readers.deck_geometry import Geometry

# These change the flow in ways that a value per cell cannot hold.
_CONNECTIONS = re.compile(
    r"TRAN(X|Y|Z|R|THT)|(EDIT)?NNCR?|HMM?(ULT|LT)[XYZ]-?|PERM[XYZ]{2}|AQUNUM|COARSEN|GDFILE"
    r"|CARFIN|RADFIN4?"
)
_MULTIPLIER_ITEMS = {"MULTFLT": 1, "MULTREGT": 2, "MULTREGP": 1}  # its place in a record
_METRES = {"METRIC": 1.0, "METRES": 1.0, "FIELD": 0.3048, "FEET": 0.3048, "LAB": 0.01, "CM": 0.01}
_CUBIC_METRES = {"METRIC": 1.0, "FIELD": 0.158987294928, "LAB": 1e-6}  # of a pore volume's unit


def inactive_cells(deck: Deck, geometry: Geometry, needs_actnum: bool) -> dict[str, Array]:
    """Return the cells that are switched off, by the keyword that does so.

    As in OPM, a cell is inactive if ACTNUM is 0, or if its pore volume is 0 or below MINPV.
    A keyword that cannot be evaluated gets a warning, or an error if it is a needed ACTNUM.
    """
    found: dict[str, Array] = {}
    for find in (_switched_off, partial(_without_pore_volume, geometry=geometry)):
        try:
            found |= find(deck)
        except InputError as error:
            if needs_actnum and find is _switched_off:
                raise
            warn(f"inactive cells may be taken for active ones: {error}")
    return {name: cells for name, cells in found.items() if cells.any()}


def ignored_keywords(deck: Deck, has_inactive_cells: bool) -> list[str]:
    """Return the keywords that change the flow between cells, and that msfem does not apply."""
    names = {name for each in deck.keywords for name in (each.name, *targets(each))}
    found = set(filter(_CONNECTIONS.fullmatch, names))
    found |= {name for name in names.intersection(MULTIPLIERS) if not _is_one(deck, name)}
    for each in deck.keywords:
        if (place := _MULTIPLIER_ITEMS.get(each.name)) is not None:
            factors = (items(record)[place] for record in each.records if record)
            if not all(re.fullmatch(r"(1\.?0*)?", factor) for factor in factors):
                found.add(each.name)
    if has_inactive_cells and deck.shape[2] > 2:
        found |= names & {"PINCH", "PINCHOUT", "PINCHREG"}  # they bridge thin inactive layers
    return sorted(found)


def _is_one(deck: Deck, name: str) -> bool:
    try:
        return bool((deck.array(name, quiet=True) == 1).all())
    except InputError:
        return False


def _switched_off(deck: Deck) -> dict[str, Array]:
    return {"ACTNUM": deck.array("ACTNUM") == 0} if deck.defines("ACTNUM") else {}


def _without_pore_volume(deck: Deck, geometry: Geometry) -> dict[str, Array]:
    names = filter(deck.defines, ("PORO", "NTG", "MULTPV"))
    factors = {name: deck.array(name, quiet=True) for name in names}
    threshold = deck.last("MINPV", "MINPORV", "MINPVV")
    factors["a size of 0"] = geometry.volumes() * _pore_units_per_cube(deck)
    zeros = {name: np.broadcast_to(each == 0, deck.shape) for name, each in factors.items()}
    pores = np.asarray(prod(factors.values()) if "PORO" in factors else np.nan)
    is_empty = np.any(list(zeros.values()), axis=0)
    if deck.defines("PORV"):  # it replaces or scales what the other arrays give
        pores = deck.array("PORV", start=np.where(is_empty, 0.0, pores))
        zeros = {name: cells & (pores == 0) for name, cells in zeros.items()}
        zeros["PORV"] = (pores == 0) & ~is_empty
    if threshold:
        if np.isnan(pores).all():
            warn(f"{threshold.where}: {threshold.name} is ignored, as the pore volumes are unknown")
        is_array = threshold.name == "MINPVV"
        least = deck.array("MINPVV") if is_array else first_values(threshold, 1).sum()
        zeros[threshold.name] = np.broadcast_to((pores > 0) & (pores < least), deck.shape)
    return zeros


def _pore_units_per_cube(deck: Deck) -> float:
    """Return the cubed unit of length in the unit of pore volume, which in FIELD is barrels."""
    system = stated.name if (stated := deck.last(*_CUBIC_METRES)) else "METRIC"
    length = items(unit.records[0])[0].strip().upper() if (unit := deck.last("GRIDUNIT")) else ""
    metres = _METRES.get(length, _METRES[system])
    return metres**3 / _CUBIC_METRES[system]
