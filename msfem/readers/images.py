"""Images as rasters: x to the right, y up, and z through the pages of a stack."""

from pathlib import Path

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.limits import check_count


def read_image(path: Path) -> Array:
    """The pixel values, unchanged; of a palette image, the indices."""
    pages = _tiff_pages(path) if path.suffix.lower() in (".tif", ".tiff") else None
    stack = _grey(_pillow_pages(path) if pages is None else pages)
    raster = stack[:, ::-1].T
    return raster[:, :, 0] if len(stack) == 1 else raster


def _tiff_pages(path: Path) -> Array | None:
    """`(pages, rows, columns, channels)`; None where Pillow must decode or turn the image."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = [each for each in file.series if not each.keyframe.is_reduced]
        if len({each.shape for each in series}) != 1:
            raise InputError("its pages differ in size")
        first, axes = series[0].keyframe, series[0].axes
        channels = first.samplesperpixel
        check_count([len(series), series[0].size // channels], "the image")
        if first.tags.valueof("Orientation", 1) != 1:
            return None
        if (
            sum(n > 1 for n, axis in zip(series[0].shape, axes, strict=True) if axis not in "YXS")
            > 1
        ):
            raise InputError(f"it has the axes {axes}; save one channel and one time")
        try:
            data = np.array([each.asarray() for each in series])
        except (ValueError, KeyError, ImportError, NotImplementedError):  # a codec such as LZW
            return None
        # tifffile's own writer stores a stack of three or four pages as planes of one colour page.
        if "S" in axes and axes[-1] != "S" and series[0].kind != "shaped":
            data = np.moveaxis(data, 1 + axes.index("S"), -1)
        elif axes[-1] != "S":
            channels = 1
        return data.reshape(-1, first.imagelength, first.imagewidth, channels)


def _pillow_pages(path: Path) -> Array:
    from PIL import Image, ImageOps, ImageSequence

    with Image.open(path) as image:
        check_count([*image.size, getattr(image, "n_frames", 1)], "the image")
        return np.array(
            [
                np.atleast_3d(np.array(ImageOps.exif_transpose(page)))
                for page in ImageSequence.Iterator(image)
            ]
        )


def _grey(pages: Array) -> Array:
    if pages.shape[3] in (2, 4):
        if np.ptp(pages[..., -1].astype(float)) > 0:
            raise InputError("it has transparent pixels; flatten it to one grey channel")
        pages = pages[..., :-1]
    if pages.shape[3] > 1 and (pages != pages[..., :1]).any():
        raise InputError("it is in colour; convert it to grey levels or to a palette of labels")
    return pages[..., 0]
