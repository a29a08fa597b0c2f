"""What the CF conventions say about the dimensions of a NetCDF variable (chapters 4, 5 and 7)."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.axes import axis_of, axis_of_coordinate, is_time_name, text_of
from msfem.exceptions import InputError, warn
from msfem.readers.packing import cf_values, is_unsigned
from msfem.readers.raster import widths_at
from msfem.readers.units import LATITUDE, LONGITUDE, in_one_unit

_DURATIONS = r"s|h|d|(sec|nanosecond|second|min|minute|hr|hour|day|week|month|year|yr)s?"
_OTHER_NAMES = r"(band|channel|component|reali[sz]ation|member|ensemble|sample|scenario)s?|number"


class Axis(NamedTuple):
    """A dimension of a variable.

    Attributes:
        direction: 0, 1 or 2 for x, y or z; None if nothing tells.
        rising: The indices that sort its coordinates; None if it has none.
        widths: The cell size in that order, a number or an array; NaN if it is not known.
        middle: The coordinate halfway along it.
    """

    direction: int | None
    rising: Array | None = None
    widths: Any = np.nan
    unit: str = ""
    middle: float = 0.0


def is_numeric(variable: Any) -> bool:
    """Whether a variable holds real numbers."""
    return getattr(variable.dtype, "kind", "O") in "biuf"


def values_of(variable: Any) -> Array:
    """The values of a variable, unpacked, and with NaN where it has no data."""
    from netCDF4 import default_fillvals

    variable.set_auto_maskandscale(False)
    stored, attributes = np.asarray(variable[...]), dict(variable.__dict__)
    # What was never written holds the type's default, but bytes have no value to spare.
    if stored.dtype.itemsize > 1 and not is_unsigned(attributes):
        attributes.setdefault("_FillValue", default_fillvals[stored.dtype.str[1:]])
    return cf_values(stored, attributes)


def axes_of(variable: Any, with_widths: bool) -> list[Axis]:
    """The dimensions of a variable. Several times are refused."""
    names = str(getattr(variable, "coordinates", "")).split()
    auxiliary = [each for name in names if (each := _find(variable, name)) is not None]
    axes = [_axis(variable, dimension, auxiliary, with_widths) for dimension in variable.get_dims()]
    bare = {name for name, a in zip(variable.dimensions, axes, strict=True) if a.rising is None}
    curved = [
        each.name for each in auxiliary if len(bare & set(each.dimensions)) > 1 and is_numeric(each)
    ]
    mapping = _find(variable, str(getattr(variable, "grid_mapping", "crs")))
    if curved:
        warn(
            f"the coordinates {', '.join(curved)} of {variable.name} vary along several "
            "dimensions, as on an oblique or curvilinear grid. They are not applied, and the field "
            "keeps the file's own direction along those dimensions"
        )
    elif len(bare) > 1 and hasattr(mapping, "GeoTransform"):
        warn(
            f"{variable.name} has no coordinates, and the GeoTransform of its grid_mapping is not "
            "applied. The field keeps the file's own direction, with y perhaps to the south"
        )
    return axes


def cell_size_of(axes: Sequence[Axis]) -> list[Any] | None:
    """The cell size along these axes, in one unit."""
    latitude = next((axis.middle for axis in axes if axis.unit == LATITUDE), 0.0)
    return in_one_unit([axis.widths for axis in axes], [axis.unit for axis in axes], latitude)


def _axis(variable: Any, dimension: Any, auxiliary: list[Any], with_widths: bool) -> Axis:
    name, count = dimension.name, len(dimension)
    along = [dimension.group().variables.get(name), *auxiliary]
    along = [each for each in along if each is not None and each.dimensions == (name,)]
    # A coordinate under another name counts only if it says that it is one in space.
    usable = (e for e in along if is_numeric(e) and (e.name == name or _direction(e) is not None))
    ticks = next(usable, None)
    direction = None if ticks is None else _direction(ticks)
    direction = axis_of(name) if direction is None else direction
    if count > 1:
        _check_spatial(variable, dimension, along, is_named=direction is not None)
    if ticks is None:
        return Axis(direction if count > 1 else None)
    centres = values_of(ticks).astype(float)
    if count > 1 and not (np.isfinite(centres).all() and len(np.unique(centres)) == count):
        warn(f"the coordinate {ticks.name} has missing or repeated values, so it is not applied")
        return Axis(direction)
    if count > 1 and _text(ticks, "positive") == "down":
        warn(
            f'the coordinate {ticks.name} has positive="down". The field is in its ascending '
            "order, so z counts downwards from the top; np.flip along z makes it count upwards"
        )
    unit = _unit(ticks, centres, direction)
    centres = _across_meridian(centres) if unit == LONGITUDE else centres
    rising = np.argsort(centres)
    widths = _widths(ticks, centres, rising, unit) if with_widths else np.nan
    middle = (centres.min() + centres.max()) / 2
    return Axis(direction if count > 1 else None, rising, widths, unit, middle)


def _check_spatial(variable: Any, dimension: Any, along: list[Any], is_named: bool) -> None:
    """Refuse a time, and warn of any other dimension that is evidently no axis in space."""
    name = dimension.name
    if is_named:  # as x, y or z; a duration is then a seismic depth
        is_time = any(each.name == name and _is_time(each) for each in along)
    else:
        durations = (re.fullmatch(_DURATIONS, _text(each, "units")) for each in along)
        is_time = is_time_name(name) or any(map(_is_time, along)) or any(durations)
    if is_time:
        raise InputError(
            f"{variable.name} has {len(dimension)} times along {name}; save one of them"
        )
    has_labels = not all(map(is_numeric, along))
    if not is_named and (has_labels or re.fullmatch(_OTHER_NAMES, name, re.I)):
        warn(f"the dimension {name} of {variable.name} is no axis in space, but is read as one")


def _direction(ticks: Any) -> int | None:
    """The axis that a coordinate's attributes name, or else its own name."""
    return axis_of_coordinate(ticks.name, ticks.__dict__)


def _is_time(ticks: Any) -> bool:
    return bool(
        _text(ticks, "axis") == "t"
        or re.fullmatch(r"time|forecast_(reference_time|period)", _text(ticks, "standard_name"))
        or " since " in _text(ticks, "units")
        or _text(ticks, "calendar")
    )


def _unit(ticks: Any, centres: Array, direction: int | None) -> str:
    unit = str(getattr(ticks, "units", "")).strip()
    if direction in (0, 1):
        is_named = re.fullmatch("lon|long|longitude|lat|latitude", ticks.name, re.I)
        if unit.lower().startswith("deg") or (not unit and is_named and abs(centres).max() <= 360):
            return (LONGITUDE, LATITUDE)[direction]
    if hasattr(ticks, "formula_terms"):
        return "a parametric coordinate"
    is_counted = re.fullmatch("layer|lev|level", ticks.name, re.I) and ticks.dtype.kind in "iu"
    if not unit and is_counted and np.ptp(centres) == len(centres) - 1:
        return "layer numbers"
    return unit


def _across_meridian(longitudes: Array) -> Array:
    """Longitudes without the jump of a region that crosses 0 or 180 degrees."""
    ordered = np.sort(longitudes)
    gaps = np.diff(ordered)
    if gaps.max(initial=0) <= 180 or np.ptp(ordered) >= 360:
        return longitudes
    return np.where(longitudes <= ordered[gaps.argmax()], longitudes + 360, longitudes)


def _widths(ticks: Any, centres: Array, rising: Array, unit: str) -> Any:
    """The widths between the bounds of the cells, or else halfway between their centres."""
    if not (name := str(getattr(ticks, "bounds", "") or getattr(ticks, "edges", "")).strip()):
        return widths_at(centres[rising])
    bounds, count = _find(ticks, name), len(centres)
    if bounds is None or bounds.shape not in ((count, 2), (count + 1,)):
        if np.ndim(widths := widths_at(centres[rising])):  # even steps need no bounds
            warn(f"the bounds {name} are missing; cells end halfway between the {ticks.name}")
        return widths
    ends = values_of(bounds)
    rounding = 4 * np.spacing(np.abs(ends).max()) if ends.dtype.kind == "f" else 0
    ends = np.column_stack([ends[:-1], ends[1:]]) if ends.ndim == 1 else ends
    ends = ends[rising].astype(float)
    if unit == LONGITUDE:  # to the same turn of the globe as the centres
        ends -= 360 * np.round((ends - centres[rising, None]) / 360.001)
    lower, upper = np.sort(ends).T
    widths = upper - lower
    if (np.abs(lower[1:] - upper[:-1]) > 0.01 * widths[1:] + rounding).any():
        warn(f"the bounds {name} leave gaps or overlap; the cells are read as if they touched")
    return widths.mean() if np.ptp(widths) <= rounding else widths


def _find(variable: Any, name: str) -> Any:
    """The variable that an attribute refers to, in the same group or in one around it."""
    group = variable.group()
    while group is not None:
        with suppress(IndexError, KeyError):
            return group[name]
        group = group.parent
    return None


def _text(variable: Any, attribute: str) -> str:
    return text_of(variable.__dict__, attribute)
