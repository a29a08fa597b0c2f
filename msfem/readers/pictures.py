"""PNG, BMP, GIF and JPEG: the stored values, which are indices if there is a palette."""

import struct
from pathlib import Path

import numpy as np

from msfem.arrays import Array
from msfem.readers.limits import check_count
from msfem.readers.pixels import as_raster, one_channel
from msfem.readers.raster import Raster, Request

_ORIENTATION = 274


def read_picture(path: Path, request: Request) -> Raster:
    """The raster as it looks."""
    from PIL import Image, ImageSequence

    data = path.read_bytes()
    if is_png := data.startswith(b"\x89PNG"):
        check_count(struct.unpack_from(">II", data, 16), "the image")
    elif data.startswith(b"BM") and (indices := _bitmap_indices(data)) is not None:
        return Raster(as_raster(one_channel(indices[None, ..., None], request)))
    with Image.open(path) as image:
        image.verify()  # the checksums
    with Image.open(path) as image:
        check_count([*image.size, getattr(image, "n_frames", 1)], "the image")
        depth, is_grey = (data[24], data[25] == 0) if is_png else (8, False)
        if depth == 16 and not is_grey:  # Pillow would keep only the high bytes
            import imagecodecs

            pages = imagecodecs.png_decode(data)[None]
        else:
            mode = "RGB" if image.mode == "CMYK" or _is_animated_palette(image) else image.mode
            frames = (np.asarray(each.convert(mode)) for each in ImageSequence.Iterator(image))
            pages = np.array([np.atleast_3d(frame) for frame in frames])
        if is_grey and depth in (2, 4):  # Pillow stretches them to 255
            pages = pages // (255 // (2**depth - 1))
        orientation = image.getexif().get(_ORIENTATION, 1)
    return Raster(as_raster(one_channel(pages, request), orientation))


def _is_animated_palette(image: object) -> bool:
    """Each frame may then have its own, so indices would mean nothing."""
    return getattr(image, "format", "") == "GIF" and getattr(image, "n_frames", 1) > 1


def _bitmap_indices(data: bytes) -> Array | None:
    """Those of an uncompressed BMP with a palette. Pillow misreads them if that is grey."""
    start, header, width, height, _, bits, compression = struct.unpack_from("<IIiiHHI", data, 10)
    if header < 40 or compression or bits not in (1, 2, 4, 8):
        return None
    check_count([abs(width), abs(height)], "the image")
    stride = -(-width * bits // 32) * 4
    rows = np.frombuffer(data, np.uint8, stride * abs(height), start).reshape(abs(height), stride)
    shifts = np.arange(8 - bits, -1, -bits, dtype=np.uint8)
    indices = (rows[..., None] >> shifts & np.uint8(2**bits - 1)).reshape(len(rows), -1)
    return indices[:: -1 if height > 0 else 1, :width]
