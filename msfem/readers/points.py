"""Tables with a row for each point of a regular grid, in any order."""

import re
from collections.abc import Sequence
from math import prod

import numpy as np

from msfem.arrays import Array
from msfem.axes import axis_of
from msfem.exceptions import InputError
from msfem.readers.raster import Raster, Request, dropped_axes, widths_at
from msfem.readers.units import LATITUDE, LONGITUDE, in_one_unit, metres_in


def gridded(
    table: Array,
    names: Sequence[str] | None,
    request: Request,
    needs_names: bool = False,
    units: Sequence[str] = (),
) -> Raster | None:
    """The raster of a table whose column names, or else whose first columns, show it to be one."""
    names = list(names or map(str, range(1, table.shape[1] + 1)))
    if request.shape == table.shape:
        return None
    if _is_only_points(table, names, needs_names):
        raise InputError(
            "it lists the points of a grid, but has no column of values; if these are values, "
            f"give shape={table.shape}"
        )
    if not (columns := _named_coordinates(table, names)) and not needs_names:
        # As values, such columns would be too much of a coincidence.
        columns = next(([*range(n)] for n in (3, 2) if _is_lattice(table, n)), [])
    if not columns:
        return None
    if not np.isfinite(table[:, columns]).all():
        raise InputError("some of its coordinates are not finite")
    ticks, places = zip(*(_ticks(table[:, column]) for column in columns), strict=True)
    shape, sizes = [len(each) for each in ticks], [widths_at(each) for each in ticks]
    cells = np.unique(np.ravel_multi_index(places, shape)) if prod(shape) <= 2 * len(table) else ()
    if not len(cells) == len(table) == prod(shape) or any(map(np.ndim, sizes)):
        raise InputError(
            f"columns {', '.join(names[k] for k in columns)} hold coordinates, but its "
            f"{len(table):,} rows are not the {' × '.join(map(str, shape))} points of a regular "
            f"grid, each once; if they are values, give shape={table.shape}"
        )
    others = {name: table[:, k] for k, name in enumerate(names) if k not in columns}
    values = np.empty(shape)
    values[places] = request.pick(others, "columns of values")
    if not request.sizes:
        return Raster.of(values, sizes)
    kept = [axis for axis in range(len(shape)) if axis not in dropped_axes(shape)]
    below = dict(enumerate(units))
    stated = [_unit_of(names[columns[axis]], below.get(columns[axis], "")) for axis in kept]
    latitude = float(ticks[kept[stated.index(LATITUDE)]].mean()) if LATITUDE in stated else 0.0
    widths = in_one_unit([sizes[axis] for axis in kept], stated, latitude)
    return Raster.of(values.reshape([shape[axis] for axis in kept]), widths)


def _unit_of(name: str, below: str) -> str:
    """Return the unit of a coordinate from a name like `x [km]`, `y_ft` or `lat`, or `below` it."""
    for word in [re.split(r"[ _/(\[]", name.strip(" )]"))[-1], below.strip("()[]")]:
        if metres_in(word):
            return word
    return {"lon": LONGITUDE, "lat": LATITUDE}.get(name.strip().lower()[:3], "")


def _is_only_points(table: Array, names: list[str], needs_names: bool) -> bool:
    """Return whether all columns are coordinates, as when that of the values is empty."""
    width = table.shape[1]
    is_named = {axis_of(name) for name in names} == set(range(width))
    # An image of two labels can have 2 ** width distinct rows.
    is_likely = is_named or (not needs_names and len(table) > 2**width)
    if width not in (2, 3) or not is_likely or not _is_lattice(np.c_[table, table[:, 0]], width):
        return False
    return width == 2 or not _is_lattice(table, 2)


def _named_coordinates(table: Array, names: list[str]) -> list[int]:
    """Return the columns of x, y and perhaps z, or those of a vertical section.

    Where nothing else is left, z holds the values.
    """
    axes = [axis_of(name) for name in names]
    if [name.lower() for name in names[:3]] == ["i", "j", "k"] and 0 not in axes[3:]:
        axes[2] = 2
    columns = [axes.index(axis) for axis in range(3) if axis in axes]
    if len(names) < 3 or len(columns) < 2:
        return []
    if 0 in axes and 1 in axes:
        return columns[: len(names) - 1]
    return columns if _is_lattice(table[:, [*columns, 0]], 2) else []


def _is_lattice(table: Array, count: int) -> bool:
    """Whether the first columns are distinct points that fill a grid, or most of a larger one."""
    points = table[:, :count]
    if not count < table.shape[1] <= count + 4 or not np.isfinite(points).all():
        return False
    ticks, places = zip(*map(_ticks, points.T), strict=True)
    shape = [len(each) for each in ticks]
    is_full = prod(shape) == len(table) and (len(table) > 4 or table.shape[1] == 3)
    if min(shape[:2]) < 2 or not (is_full or (len(table) >= 12 and prod(shape) < 2 * len(table))):
        return False
    return len(np.unique(np.ravel_multi_index(places, shape))) == len(table)


def _ticks(coordinates: Array) -> tuple[Array, Array]:
    """The distinct values apart from rounding, and the place of each coordinate among them."""
    values, place = np.unique(coordinates, return_inverse=True)
    with np.errstate(over="ignore"):
        gaps = np.diff(values)
    is_new = np.append(True, gaps > 1e-4 * gaps.max(initial=0.0))
    return values[is_new], (np.cumsum(is_new) - 1)[place]
