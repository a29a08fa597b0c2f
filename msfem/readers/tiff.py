"""TIFF images and stacks, with what ImageJ, OME and GeoTIFF add to them."""

from pathlib import Path
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.gdal import geotiff_metadata, with_sidecars
from msfem.readers.limits import check_count
from msfem.readers.microscopy import imagej_calibrated, voxel_size
from msfem.readers.pixels import image_raster, warn_of_oblong_pixels
from msfem.readers.raster import Raster, Request

_NOT_DEPTH = {  # by tifffile's letters for the axes
    "C": "channels",
    "T": "times",
    "A": "angles",
    "E": "wavelengths",
    "H": "lifetimes",
    "L": "exposures",
    "M": "tiles",
    "P": "phases",
    "R": "tiles",
}
_COLOUR = (2, 6)  # photometric interpretations that decode to red, green and blue
_ALPHA = ((1,), (2,))  # values of the tag ExtraSamples


def read_tiff(path: Path, request: Request) -> Raster:
    """Return one band, channel or time of one image, unpacked, and with NaN for no data."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        _check_whole(file, pages)
        series = [s for s in file.series if not (s.keyframe.is_reduced or s.keyframe.is_mask)]
        if series[0].kind == "ome":
            number, request = _ome_image(series, request)
            parts, first = [series[number]], series[number].keyframe
        else:
            number, (parts, first) = 0, _stack(series, pages, path)
        metadata = with_sidecars(path, geotiff_metadata(first, pages, path))
        request = request._replace(keyword=metadata.band_named(request.keyword))
        size = sum(each.size for each in parts)
        check_count([size // min(first.samplesperpixel, 4)], "the image")
        planes, chosen_from = zip(*(_planes(each, first, request) for each in parts), strict=True)
        sizes = voxel_size(file, first, number, sum(map(len, planes))) if request.sizes else None
        if request.sizes and not sizes and metadata.transform is None:
            densities = [first.tags.valueof(f"{axis}Resolution", (1, 1)) for axis in "XY"]
            warn_of_oblong_pixels(
                [a / (b or 1) for a, b in densities], f"the resolution of {path.name}"
            )
        raster = image_raster(
            np.concatenate(planes),
            request._replace(keyword=None) if chosen_from[0] else request,
            metadata,
            orientation=int(first.tags.valueof("Orientation", 1)),
            sizes=sizes,
            band=int(request.keyword) if chosen_from[0] == "S" else 1,
            has_alpha=first.extrasamples in _ALPHA,
        )
        return raster._replace(values=imagej_calibrated(raster.values, file.imagej_metadata or {}))


def _ome_image(series: list[Any], request: Request) -> tuple[int, Request]:
    """The index of the image that the keyword numbers or names, and what is left of the request."""
    number = 0
    if len(series) > 1:
        numbers, names = {str(k + 1): k for k in range(len(series))}, [s.name for s in series]
        is_name = request.keyword not in numbers and names.count(request.keyword) == 1
        number = names.index(request.keyword) if is_name else request.pick(numbers, "images")
        request = request._replace(keyword=None)
        axes = zip(series[number].axes, series[number].shape, strict=True)
        if several := [_NOT_DEPTH[axis] for axis, n in axes if axis in _NOT_DEPTH and n > 1]:
            raise InputError(f"it has several images with several {several[0]}; save one image")
    if any(page is None for page in series[number].pages):  # tifffile would give zeros
        raise InputError("some planes that its OME metadata list are missing")
    return number, request


def _stack(series: list[Any], pages: list[Any], path: Path) -> tuple[list[Any], Any]:
    """The series or pages that follow each other along z, and the first page."""
    images = [page for page in pages if not (page.is_reduced or page.is_mask)]
    if len({page.shape for page in images}) > 1:
        raise InputError("its pages differ in size")
    if len(series) > 1 and all(each.kind == "generic" for each in series):
        return images, images[0]  # tifffile sorts unlike pages into series, which loses their order
    if len(series) > 1 and len(images) > len(series):
        warn(f"{path.name} holds {len(series)} separate stacks of images; they are joined along z")
    return series, images[0]


def _check_whole(file: Any, pages: list[Any]) -> None:
    """Refuse a file that ends early, of which tifffile would give the first pages."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    is_cut = not pages or handle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize)
    for page in pages:
        spans = zip(page.dataoffsets, page.databytecounts, strict=True)
        is_cut = is_cut or max(map(sum, spans), default=0) > handle.size
    stated = (file.imagej_metadata or {}).get("images", 0) if pages else 0
    if is_cut or (stated > len(pages) and file.series[0].kind != "imagej"):
        raise InputError("it is damaged: it ends before its last page does")


def _planes(part: Any, first: Any, request: Request) -> tuple[Array, str]:
    """A page or a series as `(planes, rows, columns, channels)`.

    With it comes the letter of the axis along which the keyword chose, or else "".
    """
    axes, shape = part.axes, part.shape
    # tifffile's own writer stores a stack of three or four pages as the planes of a colour page.
    if getattr(part, "kind", "") == "shaped" and axes[-1] != "S" and first.photometric in _COLOUR:
        axes = axes.replace("S", "Z")
    has_alpha = first.samplesperpixel == 2 and first.extrasamples in _ALPHA
    is_colour = (first.photometric in _COLOUR and first.samplesperpixel <= 4) or has_alpha
    kinds = _NOT_DEPTH | ({} if is_colour else {"S": "bands"})
    several = [k for k, axis in enumerate(axes) if axis in kinds and shape[k] > 1]
    deep = [
        axis
        for axis, n in zip(axes, shape, strict=True)
        if axis not in ("Y", "X", "S", *kinds) and n > 1
    ]
    if len(several) > 1 or len(deep) > 1 or (several and is_colour and "S" in axes):
        raise InputError(f"it has the axes {axes}; save one channel and one time")
    if several:
        (at,) = several
        numbers = {str(k + 1): k for k in range(shape[at])}
        chosen = request.pick(numbers, kinds[axes[at]])
        data, used, axes = part.asarray().take(chosen, at), axes[at], axes[:at] + axes[at + 1 :]
    else:
        data, used = part.asarray(), ""
    data = np.moveaxis(data, axes.index("S"), -1) if "S" in axes else data[..., None]
    return data.reshape(-1, first.imagelength, first.imagewidth, data.shape[-1]), used
