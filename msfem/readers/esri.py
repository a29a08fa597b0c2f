"""ESRI ASCII grids, whose first row is the northern one."""

import re
from pathlib import Path

import numpy as np

from msfem.exceptions import InputError, warn
from msfem.readers.gdal import GdalMetadata, with_sidecars
from msfem.readers.limits import check_count
from msfem.readers.pixels import image_raster
from msfem.readers.raster import Raster, Request
from msfem.readers.text import numbers_in, plain_spaces, whole

_DEFAULT_NO_DATA = -9999
_KEYS = "ncols|nrows|[xy]llcorner|[xy]llcent(?:er|re)|cellsize|dx|dy|nodata_value"
_DECIMAL_COMMA = re.compile(r",(?!\d{3}\b)|\b0,|\d{4},")  # one that cannot separate thousands
_ENTRY = re.compile(rf"\s*({_KEYS})[ \t]+(\S+)[ \t]*\n", re.I)


def is_esri(text: str) -> bool:
    """Whether its header starts as one does."""
    return {"ncols", "nrows"} <= set(_header(plain_spaces(text[:4096]))[0])


def read_esri(text: str, path: Path, request: Request) -> Raster:
    """The grid with NaN for no data, and its cell size."""
    request.refuse_keyword()
    entries, end = _header(text := plain_spaces(text))
    # A program that writes decimal commas separates by spaces, as all do.
    header = {key: numbers_in(value.replace(",", "."), key) for key, value in entries.items()}
    shape = whole(np.append(header["nrows"], header["ncols"]), "nrows and ncols").tolist()
    check_count(shape)
    if "," in (body := text[end:]) and "." in body:
        raise InputError("its grid has both commas and points; save it with decimal points only")
    values = numbers_in(body.replace(",", "."), "its grid")
    if "," in body and not _DECIMAL_COMMA.search(text):
        warn(f"the commas in {path.name} are read as decimal marks, not as separating thousands")
    if min(shape) < 1 or len(values) != shape[0] * shape[1]:
        raise InputError(f"it has {len(values):,} values, but nrows and ncols are {shape}")
    entry = {key: number.item() for key, number in header.items()}
    dx, dy = (entry.get(key, entry.get("cellsize", np.nan)) for key in ("dx", "dy"))
    if dx <= 0 or dy <= 0:
        raise InputError("its cellsize is not positive")
    south = next((entry[key] for key in entry if key.startswith("yll")), 0.0)
    stated = GdalMetadata(
        transform=np.array([[dx, 0, 0], [0, -dy, south + shape[0] * dy]]) if dx + dy > 0 else None,
        bands={1: {"nodatavalue": str(entry.get("nodata_value", _DEFAULT_NO_DATA))}},
    )
    return image_raster(values.reshape(1, *shape, 1), request, with_sidecars(path, stated))


def _header(text: str) -> tuple[dict[str, str], int]:
    entries, end = {}, 0
    while entry := _ENTRY.match(text, end):
        entries[entry[1].lower()], end = entry[2], entry.end()
    return entries, end
