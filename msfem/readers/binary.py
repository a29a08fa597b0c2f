"""NumPy and MATLAB files. Nothing here unpickles."""

import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import io as scipy_io

from msfem.arguments import unknown_name
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.optional import require
from msfem.readers.limits import check_count

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def read_npy(path: Path) -> Array:
    """The array of a `.npy` file."""
    with path.open("rb") as file:
        return _read_array(file)


def read_npz(path: Path, keyword: str | None) -> Array:
    """One array of an `.npz` file."""
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        with archive.open(f"{_pick(names, keyword)}.npy") as file:
            return _read_array(file)


def read_mat(path: Path, keyword: str | None) -> Array:
    """One numeric variable of a `.mat` file, indexed as in MATLAB."""
    with path.open("rb") as file:
        start = file.read(520)
    if b"\x89HDF" in (start[:4], start[512:516]):
        return _read_hdf5(path, keyword)
    listed = scipy_io.whosmat(path)
    shapes = {name: shape for name, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}
    name = _pick(shapes, keyword)
    check_count(shapes[name])
    return scipy_io.loadmat(path, variable_names=[name])[name]


def _read_hdf5(path: Path, keyword: str | None) -> Array:
    h5py = require("h5py", "reading a v7.3 .mat file")
    with h5py.File(path, "r") as file:
        # Links and external storage would read other files.
        own = {k: file[k] for k in file if isinstance(file.get(k, getlink=True), h5py.HardLink)}
        numeric = {
            name: item
            for name, item in own.items()
            if isinstance(item, h5py.Dataset)
            and not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs)
            and np.bytes_(item.attrs.get("MATLAB_class", "double"))
            .decode()
            .startswith(_MATLAB_NUMBERS)
        }
        chosen = numeric[_pick(numeric, keyword)]
        check_count(chosen.shape)
        return chosen[()].T  # MATLAB stores the axes in reverse


def _read_array(file: IO[bytes]) -> Array:
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)
    if dtype.kind not in "biuf":
        raise InputError(f"it holds {dtype} values, not real numbers; pickles are never loaded")
    check_count(shape)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _pick(names: Collection[str], keyword: str | None) -> str:
    if not names:
        raise InputError("it holds no numeric array")
    if keyword is None and len(names) > 1:
        raise InputError(
            f"it holds several arrays; give keyword as one of: {', '.join(sorted(names))}"
        )
    if keyword is not None and keyword not in names:
        raise unknown_name("keyword", keyword, names)
    return keyword or next(iter(names))
