"""From stored numbers to values: marks for no data, valid ranges, scale and offset."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.raster import without

_MARKS, _LIMITS = ("_FillValue", "missing_value"), ("valid_range", "valid_min", "valid_max")


def is_marked(stored: Array, mark: float) -> Array:
    """Where the numbers equal a mark for no data, which may be stated in another precision."""
    if 1e30 < abs(huge := float(mark)) < np.inf:  # such a mark is often written with few digits
        low, high = np.sort([huge * (1 - 1e-5), huge * (1 + 1e-5)])
        return (stored >= low) & (stored <= high)
    return np.asarray(stored == _rounded_like(stored, mark))


def unpacked(stored: Array, scale: float, offset: float) -> Array:
    """`stored * scale + offset`, in floating point."""
    if not np.isfinite([scale, offset]).all() or scale == 0:
        raise InputError(f"it states a scale of {scale} and an offset of {offset}")
    return stored if (scale, offset) == (1, 0) else stored.astype(float) * scale + offset


def cf_values(stored: Array, attributes: Mapping[str, Any]) -> Array:
    """The values that the attributes of the CF conventions (sections 2.5.1 and 8.1) define.

    netCDF4 can do this too, but it passes over a mark of another type than the variable's, and
    some of its releases take 255 in an array of bytes for no data.
    """
    scale = [*_numbers(attributes, "scale_factor"), 1][0]
    offset = [*_numbers(attributes, "add_offset"), 0][0]
    stated = {name: _numbers(attributes, name) for name in _MARKS + _LIMITS}
    if is_unsigned(attributes) and stored.dtype.kind == "i":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        stated = {
            k: v.astype(stored.dtype) if v.dtype.kind == "i" else v for k, v in stated.items()
        }
    values, no_data = unpacked(stored, scale, offset), np.zeros(stored.shape, dtype=bool)
    for mark in (*stated["_FillValue"], *stated["missing_value"]):
        no_data |= is_marked(stored, mark)
    for sign, limits in (
        (-1, [*stated["valid_range"][:1], *stated["valid_min"]]),
        (1, [*stated["valid_range"][1:], *stated["valid_max"]]),
    ):
        for limit in limits[:1]:
            is_beyond = np.greater if sign > 0 else np.less
            if values is not stored and limit.dtype.kind == "f" and stored.dtype.kind != "f":
                # Such a limit is meant for the unpacked values, which packing has rounded.
                no_data |= is_beyond(values, limit + sign * abs(scale) / 2)
            else:
                no_data |= is_beyond(stored, _rounded_like(stored, limit))
    if values is not stored and np.result_type(scale, offset, stored.dtype) == np.float32:
        values = values.astype(np.float32)  # the values have the type of these attributes
    return without(values, no_data)


def is_unsigned(attributes: Mapping[str, Any]) -> bool:
    """Whether signed integers stand for unsigned ones, a type that classic NetCDF lacks."""
    return "true" in str(attributes.get("_Unsigned")).lower()


def _numbers(attributes: Mapping[str, Any], name: str) -> Array:
    found = np.ravel(attributes.get(name, []))
    try:
        return found if found.dtype.kind in "iuf" else found.astype(float)
    except ValueError:
        raise InputError(f"its attribute {name} is not a number") from None


def _rounded_like(stored: Array, number: Any) -> Any:
    with np.errstate(over="ignore"):
        return stored.dtype.type(number) if stored.dtype.kind == "f" else number
