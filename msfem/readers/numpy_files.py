"""NumPy's files. Nothing here unpickles."""

import zipfile
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from msfem.exceptions import InputError
from msfem.readers.limits import check_count
from msfem.readers.raster import Raster, Request


def read_npy(path: Path, request: Request) -> Raster:
    """The array of a `.npy` file."""
    request.refuse_keyword()
    with path.open("rb") as file:
        return _read(file)


def read_npz(path: Path, request: Request) -> Raster:
    """Return one array of an `.npz` file."""
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    shapes[name.removesuffix(".npy")] = _header(file)[0]
        with archive.open(f"{request.pick_array(shapes)}.npy") as file:
            return _read(file)


def _header(file: IO[bytes]) -> Any:
    old = npy.read_magic(file) == (1, 0)
    return npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)


def _read(file: IO[bytes]) -> Raster:
    shape, _, dtype = _header(file)
    if dtype.kind not in "biuf":
        raise InputError(f"it holds {dtype} values, not real numbers; pickles are never loaded")
    check_count(shape)
    file.seek(0)
    return Raster(npy.read_array(file, allow_pickle=False))
