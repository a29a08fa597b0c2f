"""TIFF images and stacks, with what ImageJ, OME and GeoTIFF add to them."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.limits import check_count
from msfem.readers.pixels import as_raster, one_channel
from msfem.readers.raster import Raster, Request, without

_NOT_DEPTH = {"C": "channels", "T": "times"}
_COLOUR = (2, 6)  # photometric interpretations that decode to red, green and blue


def read_tiff(path: Path, request: Request) -> Raster:
    """The stored values as they look, with NaN for no data."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        _check_whole(file, pages)
        images = [page for page in pages if not (page.is_reduced or page.is_mask)]
        first, series = (
            images[0],
            [s for s in file.series if not (s.keyframe.is_reduced or s.keyframe.is_mask)],
        )
        if len({page.shape for page in images}) > 1:
            raise InputError("its pages differ in size")
        request = request._replace(
            keyword=_band_numbers(first).get(request.keyword, request.keyword)
        )
        # tifffile sorts unlike pages into series, which loses their order.
        is_sorted = len(series) > 1 and all(each.kind == "generic" for each in series)
        parts = images if is_sorted else series
        check_count([sum(each.size for each in parts) // first.samplesperpixel], "the image")
        if first.samplesperpixel > 4:
            check_count([sum(each.size for each in parts) // 4], "the image")
        stack = np.concatenate([_planes(each, first, request) for each in parts])
        values = stack[..., 0] if stack.shape[-1] == 1 else one_channel(stack, request)
        masks = [page for page in pages if page.is_mask and not page.is_reduced]
        values = without(values, _is_no_data(values, first.tags.valueof("GDAL_NODATA")))
        if len(masks) == 1:
            values = without(values, np.broadcast_to(masks[0].asarray() == 0, values.shape))
        steps, orientation = _steps(file, first), int(first.tags.valueof("Orientation", 1))
    raster = as_raster(values, orientation)
    if steps is None:
        return Raster(raster)
    raster = np.flip(raster, tuple(np.flatnonzero(steps[:2] < 0)))
    steps[:2] = steps[1::-1] if orientation > 4 else steps[:2]
    return Raster.of(raster, np.abs(steps[: raster.ndim]).tolist(), fewest=raster.ndim)


def _check_whole(file: Any, pages: list[Any]) -> None:
    """tifffile only logs that a file ends early, and gives the pages before that."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    is_cut = not pages or handle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize)
    for page in pages:
        spans = zip(page.dataoffsets, page.databytecounts, strict=True)
        is_cut = is_cut or max(map(sum, spans), default=0) > handle.size
    stated = (file.imagej_metadata or {}).get("images", 0) if pages else 0
    if is_cut or (stated > len(pages) and file.series[0].kind != "imagej"):
        raise InputError("it is damaged: it ends before its last page does")


def _planes(part: Any, first: Any, request: Request) -> Array:
    """A page or a series as `(planes, rows, columns, colour channels)`."""
    axes, shape = part.axes, part.shape
    # tifffile's own writer stores a stack of three or four pages as the planes of a colour page.
    if getattr(part, "kind", "") == "shaped" and axes[-1] != "S" and first.photometric in _COLOUR:
        axes = axes.replace("S", "Z")
    has_alpha = first.samplesperpixel == 2 and first.extrasamples in ((1,), (2,))
    is_colour = (first.photometric in _COLOUR and first.samplesperpixel <= 4) or has_alpha
    kinds = _NOT_DEPTH | ({} if is_colour else {"S": "bands"})
    several = [k for k, axis in enumerate(axes) if axis in kinds and shape[k] > 1]
    deep = [axis for axis, n in zip(axes, shape, strict=True) if axis not in "YXSCT" and n > 1]
    if len(several) > 1 or len(deep) > 1 or (several and is_colour and "S" in axes):
        raise InputError(f"it has the axes {axes}; save one channel and one time")
    if several:
        (at,) = several
        numbers = {str(k + 1): k for k in range(shape[at])}
        chosen = request.pick(numbers, kinds[axes[at]])
        data, axes = part.asarray().take(chosen, at), axes[:at] + axes[at + 1 :]
    else:
        if "S" not in axes and request.keyword is not None:
            request.pick({"1": 0})
        data = part.asarray()
    data = np.moveaxis(data, axes.index("S"), -1) if "S" in axes else data[..., None]
    return data.reshape(-1, first.imagelength, first.imagewidth, data.shape[-1])


def _band_numbers(page: Any) -> dict[str, str]:
    """By the names that GDAL has given them."""
    items = re.findall(
        r'sample="(\d+)" role="description">([^<]+)', page.tags.valueof("GDAL_METADATA", "")
    )
    return {name: str(int(number) + 1) for number, name in items}


def _is_no_data(values: Array, mark: str | None) -> Array:
    """The mark is text, so it is rounded as the values are."""
    if mark is None or not mark.strip():
        return np.zeros(0, dtype=bool)
    number = float(mark.replace(",", "."))
    if values.dtype.kind != "f":
        return np.asarray(values == number)
    if np.isclose(abs(number), peak := float(np.finfo(values.dtype).max), rtol=1e-5):
        return np.asarray(values * np.sign(number).astype(values.dtype) >= peak * (1 - 1e-5))
    with np.errstate(over="ignore"):
        return np.asarray(values == values.dtype.type(number))


def _steps(file: Any, page: Any) -> Array | None:
    """How far x rises to the right, y upwards and z by page. Dots per inch are no such thing."""
    tags = page.tags
    if scale := tags.valueof("ModelPixelScaleTag"):
        return np.array([*scale[:2], np.nan])
    if (matrix := tags.valueof("ModelTransformationTag")) is not None:
        turn = np.reshape(matrix, (4, 4))[:2, :2]
        return np.append(np.copysign(np.hypot(*turn), np.diag(turn) * [1, -1]), np.nan)
    if file.is_ome:
        found = (re.search(f'PhysicalSize{axis}="([^"]+)"', file.ome_metadata) for axis in "XYZ")
        units = set(re.findall(r'PhysicalSize.Unit="([^"]+)"', file.ome_metadata))
        return np.array([float(each[1]) if each and len(units) < 2 else np.nan for each in found])
    if {"unit", "spacing"} & set(notes := file.imagej_metadata or {}):
        with suppress(TypeError, ZeroDivisionError):
            per_unit = (tags.valueof(f"{axis}Resolution") for axis in "XY")
            return np.array([*(b / a for a, b in per_unit), abs(notes.get("spacing", 1.0))])
    return None
