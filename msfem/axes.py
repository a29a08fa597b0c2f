"""Which dimension of an array is x, y, z or a time, by its name and the CF conventions."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_AXES = (
    "x|i|ix|nx|xc|col|cols|column|columns|lon|long|longitude|rlon|east|easting|points:0",
    "y|j|iy|ny|yc|row|rows|lat|latitude|rlat|north|northing|points:1",
    "z|iz|nz|zc|layer|lev|level|depth|points:2",
)
_AFTER_NAME = r"([ _.-]*(coord\w*|loc\w*|pos\w*|cent\w*|index|dim))?(_?\s*[(\[].*|[ _/]+\w{1,2})?"
_STANDARD_NAMES = (
    r"(grid_)?longitude|projection_x_\w+",
    r"(grid_)?latitude|projection_y_\w+",
    r"(depth|height|altitude)\w*|air_pressure|model_level_number",
)
_DEGREES = (r"degrees?_?e(ast)?", r"degrees?_?n(orth)?")
_TIME_NAMES = (
    r"n?t|(\w*_|[nx])?time(s|_\w*|\d+|step)?|date(time)?|year|season|month|day(ofyear)?|hour"
)


def axis_of(name: str) -> int | None:
    """Return the axis that a name such as `x`, `Y [m]` or `lat` stands for."""
    matches = (re.fullmatch(f"(?:{each}){_AFTER_NAME}", name.strip(), re.I) for each in _AXES)
    return next((axis for axis, match in enumerate(matches) if match), None)


def axis_of_coordinate(name: str, attributes: Mapping[str, Any]) -> int | None:
    """Return the axis that a coordinate's attributes name, or else its own name."""
    axis = text_of(attributes, "axis") or text_of(attributes, "cartesian_axis")
    if axis in ("x", "y", "z"):
        return "xyz".index(axis)
    for key, patterns in (("standard_name", _STANDARD_NAMES), ("units", _DEGREES)):
        for number, pattern in enumerate(patterns):
            if re.fullmatch(pattern, text_of(attributes, key)):
                return number
    return 2 if text_of(attributes, "positive") in ("up", "down") else axis_of(name)


def is_time_name(name: str) -> bool:
    """Return whether a dimension with this name is a time."""
    return bool(re.fullmatch(_TIME_NAMES, name, re.I))


def x_first(axes: Sequence[int | None]) -> list[int]:
    """Return the dimensions in the order x, y, z; as they are, if none has a telling name."""
    if all(axis is None for axis in axes):
        return list(range(len(axes)))
    spare = (axis for axis in range(len(axes) + 3) if axis not in axes)
    ranks = [next(spare) if axis is None else axis for axis in reversed(axes)]
    return np.argsort(ranks[::-1]).tolist()


def text_of(attributes: Mapping[str, Any], key: str) -> str:
    """Return an attribute as text in lower case; "" if there is none."""
    return str(attributes.get(key, "")).strip().lower()
