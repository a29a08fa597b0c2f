"""ESRI ASCII grids, whose first row is the northern one."""

import re

import numpy as np

from msfem.exceptions import InputError
from msfem.readers.limits import check_count
from msfem.readers.raster import Raster, Request, without
from msfem.readers.text import numbers_in, plain_spaces, whole

_KEYS = "ncols|nrows|[xy]llcorner|[xy]llcent(?:er|re)|cellsize|dx|dy|nodata_value"
_ENTRY = re.compile(rf"\s*({_KEYS})[ \t]+(\S+)[ \t]*\n", re.I)


def is_esri(text: str) -> bool:
    """Whether its header starts as one does."""
    return {"ncols", "nrows"} <= set(_header(plain_spaces(text[:4096]))[0])


def read_esri(text: str, request: Request) -> Raster:
    """The grid with NaN for no data, and its cell size."""
    request.refuse_keyword()
    entries, end = _header(text := plain_spaces(text))
    # A program that writes decimal commas separates by spaces, as all do.
    header = {key: numbers_in(value.replace(",", "."), key) for key, value in entries.items()}
    shape = whole(np.append(header["nrows"], header["ncols"]), "nrows and ncols").tolist()
    check_count(shape)
    values = numbers_in(text[end:].replace(",", "."), "its grid")
    if min(shape) < 1 or len(values) != shape[0] * shape[1]:
        raise InputError(f"it has {len(values):,} values, but nrows and ncols are {shape}")
    mark = header.get("nodata_value", np.array(np.nan))
    # A mark of many digits may be written with fewer in the header.
    values = without(values, np.isclose(values, mark, 1e-6 * (abs(mark.item()) > 1e30), 0))
    sizes = [
        header.get(key, header.get("cellsize", np.array(np.nan))).item() for key in ("dx", "dy")
    ]
    return Raster.of(values.reshape(shape)[::-1].T, sizes)


def _header(text: str) -> tuple[dict[str, str], int]:
    entries, end = {}, 0
    while entry := _ENTRY.match(text, end):
        entries[entry[1].lower()], end = entry[2], entry.end()
    return entries, end
