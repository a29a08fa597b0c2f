"""Plain HDF5 files, indexed as h5py does."""

from pathlib import Path
from typing import Any

from msfem.optional import require
from msfem.readers.limits import check_count
from msfem.readers.raster import Raster, Request


def is_hdf5(head: bytes) -> bool:
    """Whether a file that starts so is one, perhaps behind a user block."""
    return any(head.startswith(b"\x89HDF\r\n", at) for at in (0, 512, 1024, 2048))


def read_hdf5(path: Path, request: Request) -> Raster:
    """One dataset, by its path or, if that is unique, by its last name."""
    with require("h5py", "reading an HDF5 file").File(path, "r") as file:
        found = datasets(file)
        keyword = request.keyword and request.keyword.strip("/")
        named = [name for name in found if name.rpartition("/")[2] == keyword]
        request = request._replace(keyword=named[0] if len(named) == 1 else keyword)
        chosen = found[request.pick_array({name: each.shape for name, each in found.items()})]
        check_count(chosen.shape)
        return Raster(chosen[()])


def datasets(file: Any) -> dict[str, Any]:
    """The numeric ones by path, without those whose values lie in other files."""
    found = {}

    def note(name: str, item: Any) -> None:
        is_numeric = getattr(item, "shape", None) is not None and item.dtype.kind in "biuf"
        if is_numeric and not (item.external or item.is_virtual):
            found[name] = item

    file.visititems(note)  # it follows no link
    return found
