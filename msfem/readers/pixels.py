"""From the pixels of any image to a raster: x to the right, y up, and z through the pages."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.gdal import GdalMetadata
from msfem.readers.orientation import aligned
from msfem.readers.raster import Raster, Request, without

_MOST_COLOURS = 12
_BRIGHTNESS = (0.299, 0.587, 0.114)
_ORIENTATIONS = {  # the steps in x (first row) and y from one stored column, and row, to the next
    1: [[1, 0], [0, -1]],
    2: [[-1, 0], [0, -1]],
    3: [[-1, 0], [0, 1]],
    4: [[1, 0], [0, 1]],
    5: [[0, 1], [-1, 0]],
    6: [[0, -1], [-1, 0]],
    7: [[0, -1], [1, 0]],
    8: [[0, 1], [1, 0]],
}


def image_raster(
    pixels: Array,
    request: Request,
    metadata: GdalMetadata,
    *,
    orientation: int = 1,
    sizes: Sequence[float] | None = None,
    band: int = 1,
    has_alpha: bool = True,
) -> Raster:
    """The raster of an image, placed by its map coordinates, or else as it looks.

    Args:
        pixels: `(pages, rows, columns, channels)`. The channels are grey or red, green and blue,
            and then perhaps the opacity.
        orientation: The value of the TIFF or Exif tag.
        sizes: The steps between stored columns, rows and pages, if the image states them.
        band: The number of the only channel, if the caller has taken it from several.
        has_alpha: Whether a second or fourth channel is the opacity.
    """
    count, no_data = pixels.shape[-1], np.broadcast_to(metadata.mask, pixels.shape[:-1])
    is_transparent = pixels[..., -1] == 0 if has_alpha and count in (2, 4) else None
    if request.keyword is not None:
        band = request.pick({str(k): k for k in range(1, count + 1)}, "channels")
        pixels = pixels[..., band - 1 : band]
    if metadata.transform is not None and is_transparent is not None and band != count:
        no_data = no_data | is_transparent  # on a map, that is how a mask is stored
        pixels = pixels[..., : count - 1]
    no_data = no_data | metadata.is_no_data(pixels, band).all(axis=-1)
    values = without(metadata.unpacked(_one_channel(pixels), band), no_data).T
    if metadata.transform is None:
        steps = np.array(_ORIENTATIONS.get(orientation, _ORIENTATIONS[1]))
    else:
        steps = metadata.transform[:, :2]
        sizes = metadata.cell_size(values.shape) if request.sizes else None
    sizes = [*(sizes or ()), np.nan, np.nan, np.nan]
    if values.shape[2] == 1:
        return aligned(values[..., 0], sizes[:2], steps, metadata.source)
    return aligned(values, sizes[:3], block_diag(steps, 1), metadata.source, fewest=3)


def warn_of_oblong_pixels(densities: Sequence[float], source: str) -> None:
    """Warn if a resolution for printing, which is no cell size, differs between x and y."""
    across, down = densities
    if across > 0 and down > 0 and abs(across / down - 1) > 0.01:
        warn(
            f"by {source}, a pixel is {across / down:.4g} times as high as wide. "
            "A resolution for printing is not taken for a cell size"
        )


def _one_channel(pixels: Array) -> Array:
    """Grey levels, or a label for each colour."""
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
