"""Plain HDF5 files, indexed as h5py does."""

from pathlib import Path
from typing import Any

import numpy as np

from msfem.axes import axis_of, is_time_name
from msfem.exceptions import warn
from msfem.optional import require
from msfem.readers.limits import check_count
from msfem.readers.netcdf_axes import is_numeric
from msfem.readers.orientation import warn_unless_aligned
from msfem.readers.packing import cf_values
from msfem.readers.raster import Raster, Request


def is_hdf5(head: bytes) -> bool:
    """Whether a file that starts so is one, perhaps behind a user block."""
    return any(head.startswith(b"\x89HDF\r\n", at) for at in (0, 512, 1024, 2048))


def read_hdf5(path: Path, request: Request) -> Raster:
    """Return one dataset, by its path or by a unique last name; unpacked as in NetCDF."""
    with require("h5py", "reading an HDF5 file").File(path, "r") as file:
        found = datasets(file)
        keyword = request.keyword and request.keyword.strip("/")
        named = [name for name in found if name.rpartition("/")[2] == keyword]
        request = request._replace(keyword=named[0] if len(named) == 1 else keyword)
        fields = {k: v for k, v in found.items() if not v.is_scale or k == request.keyword}
        chosen = found[request.pick_array({k: v.shape for k, v in (fields or found).items()})]
        check_count(chosen.shape)
        _check_dimensions(chosen)
        return Raster(cf_values(np.asarray(chosen[()]), chosen.attrs))


def _check_dimensions(dataset: Any) -> None:
    """Warn if the labels or scales of the dimensions say that they are not rising x, y and z."""
    axes: list[int] = []
    signs = []
    for dimension, count in zip(dataset.dims, dataset.shape, strict=True):
        scale = dimension[0] if len(dimension) else None
        name = dimension.label or getattr(scale, "name", "").rpartition("/")[2]
        if count > 1 and is_time_name(name):
            warn(f"the dimension {name} of {dataset.name} is a time, but is read as space")
        is_falling = (
            scale and scale.shape == (count,) and is_numeric(scale) and scale[-1] < scale[0]
        )
        signs.append(-1 if is_falling else 1)
        if (axis := axis_of(name)) is not None and axis not in axes:
            axes.append(axis)
    if axes and len(axes) == dataset.ndim:
        source = f"the dimension labels and scales of {dataset.name}"
        warn_unless_aligned(dataset.shape, np.eye(3)[:, axes] * signs, source)


def is_vtkhdf(path: Path) -> bool:
    """Whether an HDF5 file follows VTK's layout."""
    with require("h5py", "reading an HDF5 file").File(path, "r") as file:
        return "VTKHDF" in file


def datasets(file: Any) -> dict[str, Any]:
    """The numeric datasets by path, without those whose values lie in other files."""
    found = {}

    def note(name: str, item: Any) -> None:
        is_array = getattr(item, "shape", None) is not None
        if is_array and is_numeric(item) and not (item.external or item.is_virtual):
            found[name] = item

    file.visititems(note)  # it follows no link
    return found
