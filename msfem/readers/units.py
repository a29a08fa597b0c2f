"""Cell sizes in one unit, from a file that states a unit for each axis."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from msfem.exceptions import warn

LONGITUDE, LATITUDE = "degrees of longitude", "degrees of latitude"

_METRES_PER_DEGREE = 111_195.0  # on a sphere of the Earth's mean radius
_METRES = {
    "pm|picometer": 1e-12,
    "å|angstrom|ångström": 1e-10,
    "nm|nanometer": 1e-9,
    "um|μm|micron|micrometer": 1e-6,
    "mm|millimeter": 1e-3,
    "cm|centimeter": 1e-2,
    "dm|decimeter": 0.1,
    "m|meter": 1.0,
    "dam|decameter": 10.0,
    "hm|hectometer": 100.0,
    "km|kilometer": 1e3,
    "in|inch|inches": 0.0254,
    "ft|foot|feet|international foot|international feet": 0.3048,
    "us survey foot|us survey feet|us-ft|ftus|foot us": 1200 / 3937,
    "yd|yard": 0.9144,
    "mi|mile": 1609.344,
}


def metres_in(unit: str) -> float | None:
    """The length of a unit such as `km`, `microns` or `100 m`; None if it is no known length."""
    text = unicodedata.normalize("NFKC", unit).strip().replace("_", " ")
    if not (parts := re.fullmatch(r"(\d+\.?\d*(?:[eE][-+]?\d+)?)?[ *]*(.+)", text)):
        return None
    if parts[2] == "Mm":  # the only unit here that its case tells from another
        return 1e6 * float(parts[1] or 1)
    name = parts[2].lower().replace("metre", "meter")
    name = name.removesuffix("s") if name.endswith("s") and len(name) > 4 else name
    for names, metres in _METRES.items():
        if {name, parts[2].lower()} & set(names.split("|")):
            return metres * float(parts[1] or 1)
    return None


def in_one_unit(
    sizes: Sequence[Any], units: Sequence[str], latitude: float = 0.0
) -> list[Any] | None:
    """The sizes in metres if an axis is in metres, and otherwise in the unit of the first axis.

    An axis whose unit is "" states none. Degrees become lengths, as they are at `latitude`, only
    beside an axis that is a length. Units that cannot be compared give a warning, and None.
    """
    if not all(np.isfinite(size).all() for size in sizes):
        return None
    east = _METRES_PER_DEGREE * float(np.cos(np.radians(latitude)))
    angles = {LONGITUDE: east, LATITUDE: _METRES_PER_DEGREE}
    stated, listed = set(units) - {""}, ", ".join(unit or "no unit" for unit in units)
    lengths = [metres for unit in units if (metres := metres_in(unit))]
    if len(set(units)) == 1:
        return list(sizes)
    if any(unit not in angles and not metres_in(unit) for unit in stated):
        warn(f"the axes have units that cannot be compared ({listed}), so there is no cell size")
        return None
    if stated & set(angles):
        warn(
            f"the axes have the units {listed}. At latitude {latitude:.4g}, a degree is {east:,.0f}"
            f" m to the east and {_METRES_PER_DEGREE:,.0f} m to the north; the cell size is "
            + ("converted accordingly" if lengths else "left in degrees, which are no lengths")
        )
    elif "" in units:
        warn(f"the axes have the units {listed}; one with no unit is taken to be like the others")
    if not lengths:
        return list(sizes)
    common = 1.0 if 1.0 in lengths else lengths[0]
    factors = [(angles.get(unit) or metres_in(unit) or common) / common for unit in units]
    return [_scaled(size, factor) for size, factor in zip(sizes, factors, strict=True)]


def _scaled(size: Any, factor: float) -> Any:
    """The product, without the rounding error that would make 0.1 km differ from 100 m."""
    return size * factor if np.ndim(size) or factor == 1 else float(f"{size * factor:.14g}")
