"""NetCDF variables, turned by the names and coordinates of their dimensions."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.optional import require
from msfem.readers.limits import check_count
from msfem.readers.points import axis_of
from msfem.readers.raster import Raster, Request, widths_at


def is_netcdf(path: Path) -> bool:
    """Whether an HDF5 file follows NetCDF's model."""
    if path.suffix.lower() in (".nc", ".nc4", ".cdf"):
        return True
    with require("h5py", "reading an HDF5 file").File(path, "r") as file:
        return "_NCProperties" in file.attrs


@contextmanager
def dataset(path: Path, purpose: str) -> Iterator[Any]:
    """An open file."""
    library = require("netCDF4", purpose)
    with path.open("rb") as file:
        if file.read(4) in (b"CDF\x01", b"CDF\x02"):  # the library reads a lost end as zeros
            netcdf_file(path, mmap=True).close()
    with library.Dataset(path) as file:
        yield file


def read_netcdf(path: Path, request: Request) -> Raster:
    """One variable with ascending coordinates, unpacked, and NaN for its fill value."""
    with dataset(path, "reading a NetCDF file") as file:
        numeric = dict(_variables(file, ""))
        notes = (getattr(v, key, "") for v in numeric.values() for key in ("bounds", "coordinates"))
        helpers = " ".join(map(str, notes)).split()
        fields = {k: v for k, v in numeric.items() if v.ndim > 1 and v.name not in helpers}
        variable = request.pick(
            fields if fields and request.keyword not in numeric else numeric, "variables"
        )
        check_count(variable.shape)
        values: Array = np.ma.filled(np.ma.asarray(variable[...], dtype=float), np.nan)
        sizes, axes = [], []
        for number, dimension in enumerate(variable.get_dims()):
            ticks = dimension.group().variables.get(dimension.name)
            label = str(getattr(ticks, "axis", dimension.name))
            if label.lower() in ("t", "time") and len(dimension) > 1:
                raise InputError(f"{variable.name} has {len(dimension)} times; save one of them")
            axes.append(axis_of(label) if len(dimension) > 1 else None)
            sizes.append(np.nan)
            if ticks is not None and ticks.shape == (len(dimension),) and _is_numeric(ticks):
                rising = np.argsort(centres := np.asarray(ticks[:]), kind="stable")
                values, sizes[-1] = values.take(rising, number), widths_at(centres[rising])
    order = _x_first(axes)
    raster = Raster.of(values.transpose(order), [sizes[axis] for axis in order])
    if raster.values.ndim > 3:
        raise InputError(f"it has {raster.values.ndim} dimensions; save two or three")
    return raster


def _x_first(axes: list[int | None]) -> list[int]:
    """The dimensions in the order x, y, z. If none has a telling name, they stay as they are."""
    if all(axis is None for axis in axes):
        return list(range(len(axes)))
    spare = (axis for axis in range(len(axes) + 3) if axis not in axes)
    ranks = [next(spare) if axis is None else axis for axis in reversed(axes)]
    return np.argsort(ranks[::-1]).tolist()


def _variables(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    yield from ((prefix + k, v) for k, v in group.variables.items() if v.ndim and _is_numeric(v))
    for name, inner in group.groups.items():
        yield from _variables(inner, f"{prefix}{name}/")


def _is_numeric(variable: Any) -> bool:
    return getattr(variable.dtype, "kind", "O") in "biuf"
