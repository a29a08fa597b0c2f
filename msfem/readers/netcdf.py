"""NetCDF variables, turned by the names and coordinates of their dimensions."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from scipy.io import netcdf_file

from msfem.axes import x_first
from msfem.exceptions import InputError
from msfem.optional import require
from msfem.readers.limits import check_count
from msfem.readers.netcdf_axes import axes_of, cell_size_of, is_numeric, values_of
from msfem.readers.raster import Raster, Request, dropped_axes

_REFERENCES = ("bounds", "edges", "climatology", "coordinates", "cell_measures")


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
    """Return one variable with ascending coordinates, unpacked, and with NaN for no data."""
    with dataset(path, "reading a NetCDF file") as file:
        variable = _chosen(dict(_variables(file, "")), request)
        check_count(variable.shape)
        axes, values = axes_of(variable, request.sizes), values_of(variable)
    for number, axis in enumerate(axes):
        if axis.rising is not None:
            values = values.take(axis.rising, number)
    order = x_first([axis.direction for axis in axes])
    values, axes = values.transpose(order), [axes[number] for number in order]
    dropped = dropped_axes(values.shape)
    values, axes = (
        values.squeeze(tuple(dropped)),
        [a for k, a in enumerate(axes) if k not in dropped],
    )
    if values.ndim > 3:
        raise InputError(f"it has {values.ndim} dimensions; save two or three")
    return Raster.of(values, cell_size_of(axes) if request.sizes else None)


def _chosen(numeric: dict[str, Any], request: Request) -> Any:
    """The variable that the keyword names, or else the only one that describes no other."""
    notes = (getattr(each, key, "") for each in numeric.values() for key in _REFERENCES)
    helpers = " ".join(map(str, notes)).split()
    fields = {k: v for k, v in numeric.items() if v.ndim > 1 and v.name not in helpers}
    return request.pick(
        fields if fields and request.keyword not in numeric else numeric, "variables"
    )


def _variables(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    yield from ((prefix + k, v) for k, v in group.variables.items() if v.ndim and is_numeric(v))
    for name, inner in group.groups.items():
        yield from _variables(inner, f"{prefix}{name}/")
