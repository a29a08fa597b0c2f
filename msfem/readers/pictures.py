"""PNG, BMP, GIF and JPEG: the stored values, which are indices if there is a palette."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import warn
from msfem.readers.gdal import with_sidecars
from msfem.readers.limits import check_count
from msfem.readers.pixels import image_raster, warn_of_oblong_pixels
from msfem.readers.raster import Raster, Request

_ORIENTATION = 274


def read_picture(path: Path, request: Request) -> Raster:
    """The raster as it looks."""
    from PIL import Image, ImageSequence

    data, metadata = path.read_bytes(), with_sidecars(path)
    if is_png := data.startswith(b"\x89PNG"):
        check_count(struct.unpack_from(">II", data, 16), "the image")
    elif data.startswith(b"BM") and (indices := _bitmap_indices(data)) is not None:
        return image_raster(indices[None, ..., None], request, metadata)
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
        densities = image.info.get("aspect") or image.info.get("dpi") or (1, 1)
        is_transparent = _has_transparent_colour(image, pages)
    if metadata.transform is not None:
        metadata = metadata._replace(mask=metadata.mask | is_transparent)
    elif count := np.count_nonzero(is_transparent):
        warn(f"{count:,} pixels of {path.name} have a transparent colour; they keep their values")
    sizes = _png_scale(data, path) if is_png else None
    if request.sizes and not sizes and metadata.transform is None:
        warn_of_oblong_pixels(densities, f"the resolution of {path.name}")
    return image_raster(pages, request, metadata, orientation=orientation, sizes=sizes)


def _has_transparent_colour(image: Any, pages: Array) -> Any:
    """Where a still image has the colour or palette entry that it declares transparent."""
    colour = image.info.get("transparency")
    if colour is None or len(pages) > 1:  # in an animation it means: as in the frame before
        return np.False_
    if isinstance(colour, bytes):  # the opacity of each palette entry
        return np.isin(pages[..., 0], np.flatnonzero(np.frombuffer(colour, np.uint8) == 0))
    return (pages[..., : np.size(colour)] == colour).all(axis=-1)


def _png_scale(data: bytes, path: Path) -> list[float] | None:
    """The pixel size in the chunk sCAL. A calibration of the values, pCAL, gets a warning."""
    sizes, at = None, 8
    while (chunk := struct.unpack_from(">I4s", data, at))[1] != b"IDAT":  # both come before it
        if chunk[1] == b"sCAL":
            sizes = [float(size) for size in data[at + 9 : at + 8 + chunk[0]].split(b"\0")]
        elif chunk[1] == b"pCAL":
            warn(f"the calibration pCAL of {path.name} is not applied; the values are as stored")
        at += chunk[0] + 12
    return sizes


def _is_animated_palette(image: object) -> bool:
    """Whether each frame may have a palette of its own, so that indices would mean nothing."""
    return getattr(image, "format", "") == "GIF" and getattr(image, "n_frames", 1) > 1


def _bitmap_indices(data: bytes) -> Array | None:
    """The indices of an uncompressed BMP with a palette. Pillow misreads them if that is grey."""
    start, header, width, height, _, bits, compression = struct.unpack_from("<IIiiHHI", data, 10)
    if header < 40 or compression or bits not in (1, 2, 4, 8):
        return None
    check_count([abs(width), abs(height)], "the image")
    stride = -(-width * bits // 32) * 4
    rows = np.frombuffer(data, np.uint8, stride * abs(height), start).reshape(abs(height), stride)
    shifts = np.arange(8 - bits, -1, -bits, dtype=np.uint8)
    indices = (rows[..., None] >> shifts & np.uint8(2**bits - 1)).reshape(len(rows), -1)
    return indices[:: -1 if height > 0 else 1, :width]
