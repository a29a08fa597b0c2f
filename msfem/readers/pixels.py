"""From the pixels of any image to a raster: x to the right, y up, and z through the pages."""

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.raster import Request

_MOST_COLOURS = 12
_BRIGHTNESS = (0.299, 0.587, 0.114)


def as_raster(pages: Array, orientation: int = 1) -> Array:
    """From `(pages, rows, columns)`, as a TIFF or Exif orientation says that they look."""
    if orientation in (5, 6, 7, 8):
        pages = pages.swapaxes(1, 2)
    rows, columns = (-1 if orientation in each else 1 for each in ((3, 4, 7, 8), (2, 3, 6, 7)))
    raster = pages[:, ::-rows, ::columns].T
    return raster[:, :, 0] if len(pages) == 1 else raster


def one_channel(pixels: Array, request: Request) -> Array:
    """The channel that the keyword numbers; or else grey levels, or a label for each colour.

    The last axis is grey or red, green and blue, and then perhaps the opacity.
    """
    if request.keyword is not None:
        return pixels[..., request.pick({str(k + 1): k for k in range(pixels.shape[-1])})]
    if pixels.shape[-1] in (2, 4):
        if (pixels[..., -1] != pixels[..., -1].flat[0]).any():
            raise InputError("it has transparent pixels; flatten it, or give a channel as keyword")
        pixels = pixels[..., :-1]
    is_grey = pixels.shape[-1] == 1 or np.array_equal(
        pixels, pixels[..., [0, 0, 0]], equal_nan=True
    )
    return pixels[..., 0] if is_grey else _labels(pixels)


def _labels(pixels: Array) -> Array:
    found, left = np.zeros(pixels.shape[:-1], np.uint8), np.ones(pixels.shape[:-1], dtype=bool)
    colours: list[Array] = []
    while left.any() and len(colours) < _MOST_COLOURS:
        colours.append(colour := pixels[np.unravel_index(left.argmax(), left.shape)])
        found[own := (pixels == colour).all(axis=-1)] = len(colours) - 1
        left &= ~own
    if left.any() or len(colours) == 1 or 3 < len(colours) == found.size:
        raise InputError(
            f"it is in colour, and no image of 2 to {_MOST_COLOURS} labels; convert it to grey "
            "levels, or give keyword=1, 2 or 3 for one channel"
        )
    order = np.argsort(np.dot(colours, _BRIGHTNESS), kind="stable")
    listed = (f"{label} for {tuple(colours[k].tolist())}" for label, k in enumerate(order))
    warn(f"the image's colours are read as labels, by rising brightness: {', '.join(listed)}")
    return np.argsort(order)[found]
