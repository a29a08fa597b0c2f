"""Reading coefficient fields."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from msfem.arguments import whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.formats import read_any
from msfem.readers.limits import check_count
from msfem.readers.raster import Raster, Request
from msfem.readers.reading import reading


def read_field(
    path: str | PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    keyword: str | int | None = None,
    dtype: Any = None,
) -> Array:
    """Return a file's float64 raster, indexed `[ix, iy(, iz)]`, with NaN where it has no data.

    Args:
        path: An array, image, grid, volume, deck or table, gzipped or not. Its content tells which.
        shape: The shape of a flat list or a raw volume, in which x runs fastest.
        keyword: Which of several arrays, bands, columns or sheets; in a deck, None is `PERMX`.
        dtype: The type of a raw volume's values, such as `">u2"`; None is `uint8`.

    Examples:
        >>> np.savetxt("kappa.txt", [1, 2, 3, 4, 5, 6])
        >>> msfem.read_field("kappa.txt", shape=(3, 2)).tolist()
        [[1.0, 4.0], [2.0, 5.0], [3.0, 6.0]]
    """
    return read_raster(path, Request(shape, keyword, dtype)).values


def read_cell_size(
    path: str | PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    keyword: str | int | None = None,
    dtype: Any = None,
) -> tuple[Any, ...] | None:
    """Return the cell size along each axis of what `read_field` gives; None if the file has none.

    Each is a number in the file's own unit, or an array of widths where they vary along that axis.

    Examples:
        >>> header = "ncols 2\\nnrows 2\\nxllcorner 0\\nyllcorner 0\\ncellsize 25"
        >>> np.savetxt("kappa.asc", [[1, 2], [3, 4]], header=header, comments="")
        >>> msfem.read_cell_size("kappa.asc")
        (25.0, 25.0)
    """
    return read_raster(path, Request(shape, keyword, dtype, masks=True, sizes=True)).cell_size


def read_raster(path: Any, request: Request) -> Raster:
    """Return the values and the cell size in a file, for a request as a user has stated it."""
    request = _checked(request)
    with reading(path) as file:
        return read_any(file, request).shaped(request.shape)


def _checked(request: Request) -> Request:
    shape, keyword, dtype = request[:3]
    if shape is not None:
        if np.ndim(shape) != 1 or len(shape) not in (2, 3):
            raise InputError(f"shape must give two or three counts, not {shape!r}")
        check_count(shape := tuple(whole_number(count, "shape") for count in shape), "shape")
    if not isinstance(keyword, str | int | None):
        raise InputError(f"keyword must be a name or the number of a band, not {keyword!r}")
    try:
        dtype = None if dtype is None else np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype is not None and dtype.kind not in "biuf":
        raise InputError(f"dtype must be a real type, such as 'uint16', not {request.dtype!r}")
    return request._replace(
        shape=shape, keyword=keyword if keyword is None else str(keyword), dtype=dtype
    )
