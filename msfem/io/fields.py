"""Reading coefficient fields."""

from collections.abc import Sequence
from os import PathLike

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.io.atomic import as_path
from msfem.problem.coefficients import real_array


def read_field(
    path: str | PathLike[str], *, shape: Sequence[int] | None = None, keyword: str | None = None
) -> Array:
    """A raster from a `.npy` file or a text table; a flat list needs `shape`, x fastest."""
    file = as_path(path, "path")
    try:
        values = np.load(file) if file.suffix == ".npy" else np.loadtxt(file)
        if shape is not None:
            values = values.reshape(shape, order="F")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if values.ndim < 2:
        raise InputError(f"{path} is a flat list of {values.size} numbers; give its shape")
    return real_array(values, str(path))
