"""Reading coefficient fields."""

from collections.abc import Sequence
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arguments import whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.problem.coefficients import real_array
from msfem.readers.binary import read_mat, read_npy, read_npz
from msfem.readers.eclipse import read_eclipse
from msfem.readers.images import read_image
from msfem.readers.limits import check_count
from msfem.readers.reading import reading
from msfem.readers.tables import parse_table
from msfem.readers.text import read_text

_ECLIPSE = (".grdecl", ".inc", ".data")
_IMAGES = (".png", ".tif", ".tiff", ".bmp", ".pgm", ".jpg", ".jpeg")


def read_field(
    path: str | PathLike[str], *, shape: Sequence[int] | None = None, keyword: str | None = None
) -> Array:
    """A float64 raster indexed `[ix, iy(, iz)]`, from a file whose suffix gives its format.

    Args:
        path: `.npy`, `.npz`, `.mat`, an image, an Eclipse file (`.GRDECL`, `.INC`, `.DATA`), or
            else a text table. Text may be gzipped.
        shape: The shape of a flat list, in which x runs fastest.
        keyword: Which of several arrays to read; in an Eclipse file, None is `PERMX`.
    """
    return read_raster(path, shape, keyword, masks=False)


def read_raster(path: Any, shape: Sequence[int] | None, keyword: str | None, masks: bool) -> Array:
    """`read_field`. If it `masks`, the cells that the file calls inactive are NaN."""
    counts = None
    if shape is not None:
        if np.ndim(shape) != 1 or len(shape) not in (2, 3):
            raise InputError(f"shape must give two or three counts, not {shape!r}")
        counts = tuple(whole_number(count, "shape") for count in shape)
        check_count(counts, "shape")
    if not isinstance(keyword, str | None):
        raise InputError(f"keyword must be a name, not {keyword!r}")
    with reading(path) as file:
        return np.ascontiguousarray(_read(file, counts, keyword, masks))


def _read(file: Path, shape: tuple[int, ...] | None, keyword: str | None, masks: bool) -> Array:
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    if suffix in _ECLIPSE:
        return read_eclipse(file, shape, keyword, masks)
    if suffix in (".npz", ".mat"):
        values = (read_npz if suffix == ".npz" else read_mat)(file, keyword)
    elif keyword is not None:
        raise InputError("keyword only applies to .npz, .mat and Eclipse files")
    elif suffix in _IMAGES:
        values = read_image(file)
    elif suffix == ".npy":
        values = read_npy(file)
    else:
        table = parse_table(read_text(file), shape)
        # The lines of a table of another shape are a list that was wrapped.
        values = (
            table
            if table.shape == shape or (shape is None and 1 not in table.shape)
            else table.ravel()
        )
    return _shaped(real_array(values, "it"), shape)


def _shaped(values: Array, shape: tuple[int, ...] | None) -> Array:
    if shape is None:
        if values.ndim < 2:
            raise InputError(f"it is a flat list of {values.size} numbers; give its shape")
        return values
    if values.size != prod(shape):
        raise InputError(f"it has {values.size} numbers, but shape {shape} needs {prod(shape)}")
    if values.squeeze().ndim > 1 and values.squeeze().shape != tuple(n for n in shape if n > 1):
        raise InputError(f"it has shape {values.shape}, not {shape}")
    return values.reshape(shape, order="F")
