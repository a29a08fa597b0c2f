"""PBM, PGM and PPM. Other decoders stretch the values to 255, which spoils labels."""

import re
from pathlib import Path

import numpy as np

from msfem.exceptions import InputError
from msfem.readers.gdal import with_sidecars
from msfem.readers.limits import check_count
from msfem.readers.pixels import image_raster
from msfem.readers.raster import Raster, Request
from msfem.readers.text import numbers_in

_COMMENT = rb"#[^\r\n]*+"
_COUNT = rb"(?:\s|" + _COMMENT + rb")++(\d{1,12})"


def read_netpbm(path: Path, request: Request) -> Raster:
    """The stored values of one image."""
    data = path.read_bytes()
    kind = data[1] - ord("0")
    header = re.match(rb"P." + _COUNT * (2 if kind in (1, 4) else 3) + rb"\s", data)
    if not header or not all(counts := [*map(int, header.groups()), 1]):
        raise InputError("its header is damaged")
    (width, height, peak), body = counts[:3], data[header.end() :]
    check_count(shape := (1, height, width, 3 if kind in (3, 6) else 1), "the image")
    expected = height * (-(-width // 8) if kind == 4 else width * shape[3])
    if kind <= 3:
        text = re.sub(_COMMENT, b"", body)
        values = numbers_in(re.sub(rb"(\d)", rb"\1 ", text) if kind == 1 else text, "its pixels")
    else:
        size = 1 + (peak > 255)
        body = body if body[size * expected :].strip() else body[: size * expected]
        values = np.frombuffer(body, f">u{size}", len(body) // size)
    if len(values) != expected:
        raise InputError(f"it has {len(values):,} values, but its header states {expected:,}")
    if kind == 4:
        values = np.unpackbits(values.reshape(height, -1), axis=1, count=width)
    if not (values.min() >= 0 and values.max() <= peak):
        raise InputError(f"it has values outside 0 to {peak}, which its header states")
    return image_raster(values.reshape(shape), request, with_sidecars(path))
