"""MATLAB files, indexed as in MATLAB."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import matlab

from msfem.optional import require
from msfem.readers.hdf5 import datasets, is_hdf5
from msfem.readers.limits import check_count
from msfem.readers.raster import Raster, Request

_NUMBERS = ("double", "single", "logical", "int", "uint")


def read_mat(path: Path, request: Request) -> Raster:
    """Return one numeric variable."""
    with path.open("rb") as file:
        if is_hdf5(file.read(4096)):
            return _read_version_7_3(path, request)
        file.seek(0)
        is_old = matlab.matfile_version(file)[0] == 0
        parts: list[Any] = [file] if is_old else [part for _, part in matlab.varmats_from_mat(file)]
        shapes, holders = {}, {}
        for part in parts:
            with suppress(TypeError):  # SciPy cannot list an object, such as a string or a table
                for name, shape, kind in matlab.whosmat(part):
                    if kind.startswith(_NUMBERS) and not name.startswith("__"):
                        shapes[name], holders[name] = shape, part
        check_count(shapes[name := request.pick_array(shapes)])
        values = matlab.loadmat(holders[name], variable_names=[name])[name]
    return Raster(values.toarray() if sparse.issparse(values) else values)


def _read_version_7_3(path: Path, request: Request) -> Raster:
    with require("h5py", "reading a v7.3 .mat file").File(path, "r") as file:
        numeric = {
            name: item
            for name, item in datasets(file).items()
            if "/" not in name
            and "MATLAB_empty" not in item.attrs
            and np.bytes_(item.attrs.get("MATLAB_class", "double")).decode().startswith(_NUMBERS)
        }
        chosen = numeric[request.pick_array({name: each.shape for name, each in numeric.items()})]
        check_count(chosen.shape)
        return Raster(chosen[()].T)  # MATLAB stores the axes in reverse
