"""Arrays that say what they hold: an xarray's named axes, and scikit-fem's quadrature values."""

from functools import cache
from typing import Any

import numpy as np
from skfem.element import DiscreteField
from skfem.quadrature import get_quadrature

from msfem.arguments import real_array
from msfem.arrays import Array
from msfem.axes import axis_of_coordinate, is_time_name, text_of, x_first
from msfem.exceptions import InputError, warn

_HIGHEST_ORDER = 8  # of the quadrature rules that are recognised by their number of points
_UNEVEN = 0.01  # of a pixel; coordinates in single precision are off by less


class OrientedRaster(np.ndarray):
    """A raster `[ix, iy(, iz)]` whose axes are known to be in that order."""


class QuadratureValues(np.ndarray):
    """Values `(cells, points)` at the points of one of scikit-fem's quadrature rules."""


def field_array(value: Any, name: str) -> Array:
    """Return a user's field as a float array, of one of the classes above if it says what it is."""
    if isinstance(value, OrientedRaster | QuadratureValues):
        return value
    if isinstance(value, DiscreteField):
        return real_array(value, name).view(QuadratureValues)
    if all(hasattr(value, each) for each in ("dims", "coords", "attrs")) and np.ndim(value) > 1:
        return _by_named_axes(value, name)
    return real_array(value, name)


def is_at_quadrature_points(array: Array, mesh: Any) -> bool:
    """Return whether an array holds values `(cells, points)` of a rule, and so is no raster.

    Arithmetic on scikit-fem's fields, as in `np.exp(basis.interpolate(k))`, gives a plain array.
    That is known by its shape, except on a mesh so small that a raster might have the same.
    """
    if array.ndim != 2 or isinstance(array, OrientedRaster):
        return False
    cells, points = array.shape
    if cells != mesh.t.shape[1] or points not in quadrature_rules(mesh.refdom):
        return False
    return isinstance(array, QuadratureValues) or len(mesh.p) == 3 or cells > 4 * points > 4


@cache
def quadrature_rules(reference_cell: Any) -> dict[int, tuple[Array, Array]]:
    """Return the points and weights of scikit-fem's rules on a cell, by their number of points."""
    rules = (get_quadrature(reference_cell, order) for order in range(_HIGHEST_ORDER, -1, -1))
    return {len(weights): (points, weights) for points, weights in rules}


def _by_named_axes(array: Any, name: str) -> Array:
    """An xarray's values, with its dimensions ascending and in the order x, y, z."""
    values, dims = _unmasked(array, name), list(array.dims)
    coordinates = dict(array.coords)  # xarray's own `get` makes up those that are missing
    ticks = [coordinates.get(dim) for dim in dims]
    notes = [getattr(each, "attrs", {}) for each in ticks]
    axes = list(map(axis_of_coordinate, map(str, dims), notes))
    for dim, own, axis, count in zip(dims, ticks, axes, values.shape, strict=True):
        has_dates = own is not None and own.dtype.kind in "mM"
        if count > 1 and axis is None and (has_dates or is_time_name(str(dim))):
            raise InputError(f"{name} has {count} times along {dim!r}; select one of them")
    if all(axis is None for axis in axes):
        return values
    for number, own in enumerate(ticks):
        if own is not None and own.dtype.kind in "iuf" and own.size > 1:
            values = values.take(_rising(own, name), number)
    kept = [k for k, count in enumerate(values.shape) if count > 1 or axes[k] is not None]
    values = values.reshape([values.shape[k] for k in kept])
    return values.transpose(x_first([axes[k] for k in kept])).view(OrientedRaster)


def _unmasked(array: Any, name: str) -> Array:
    """Return an xarray's values, with NaN for any mark for no data that it has not decoded."""
    values, notes = real_array(array, name), array.attrs
    if notes.get("scale_factor", 1) != 1 or notes.get("add_offset", 0) != 0:
        warn(
            f"{name} has the attribute scale_factor or add_offset, which is not applied. If its "
            "values are still packed, open the file with mask_and_scale=True"
        )
    marks = [notes[key] for key in ("_FillValue", "missing_value", "nodata") if key in notes]
    return np.where(np.isin(values, np.hstack(marks)), np.nan, values) if marks else values


def _rising(coordinate: Any, name: str) -> Array:
    """The indices that sort a coordinate."""
    centres = np.asarray(coordinate, dtype=float)
    steps = np.diff(np.sort(centres))
    rounding = 4 * np.spacing(np.float32(np.abs(centres).max())) * (coordinate.dtype == np.float32)
    if np.ptp(steps) > _UNEVEN * steps.mean() + rounding:
        warn(
            f"the coordinate {coordinate.name!r} of {name} has uneven steps, but a raster is "
            "stretched evenly over the mesh. Interpolate it to even steps, or give a value per cell"
        )
    if text_of(coordinate.attrs, "positive") == "down":
        warn(
            f'the coordinate {coordinate.name!r} of {name} has positive="down". The raster is in '
            "its ascending order, so the mesh's axis counts downwards too"
        )
    return np.argsort(centres)
