"""What GDAL reads about an image besides its pixels: GeoTIFF tags, and the files beside it."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.limits import check_count
from msfem.readers.packing import is_marked, unpacked
from msfem.readers.text import numbers_in, read_text
from msfem.readers.units import LATITUDE, LONGITUDE, in_one_unit

_MODEL_TYPE, _GEOGRAPHIC = 1024, 2  # a GeoTIFF key, and its value for longitude and latitude


class GdalMetadata(NamedTuple):
    """The place of an image on a map, and the meaning of its stored numbers.

    Attributes:
        transform: The 2 × 3 matrix from (column, row, 1) to (x, y); None if it is no map.
        source: Where the transform is stated, for messages.
        is_geographic: Whether x and y are longitude and latitude; None if that is not stated.
        bands: The "description", "nodatavalue", "scale" and "offset" of each band, by its number.
        mask: Where there is no data, broadcast against `(pages, rows, columns)`.
    """

    transform: Array | None = None
    source: str = "its header"
    is_geographic: bool | None = None
    bands: Mapping[int, Mapping[str, str]] = {}
    mask: Any = np.False_

    def band_named(self, keyword: str | None) -> str | None:
        """The number of the band with this description, or else the keyword itself."""
        named = (k for k, band in self.bands.items() if band.get("description", "") == keyword)
        return next(map(str, named), keyword)

    def is_no_data(self, stored: Array, band: int) -> Array:
        """Where the stored numbers are the band's mark for no data."""
        return is_marked(stored, self._number(band, "nodatavalue", np.nan))

    def unpacked(self, stored: Array, band: int) -> Array:
        """The values of a band, after its scale and offset."""
        return unpacked(stored, self._number(band, "scale", 1), self._number(band, "offset", 0))

    def cell_size(self, shape: Sequence[int]) -> list[float] | None:
        """The steps between the columns and between the rows of a map with this many of each."""
        assert self.transform is not None
        sizes = np.hypot(*self.transform[:, :2]).tolist()
        if not self.is_geographic:
            return sizes
        latitude = self.transform[1] @ [shape[0] / 2, shape[1] / 2, 1]
        return in_one_unit(sizes, [LONGITUDE, LATITUDE], latitude)

    def _number(self, band: int, name: str, default: float) -> float:
        text = self.bands.get(band, {}).get(name, "").strip()
        try:
            return float(text.replace(",", ".")) if text else default
        except ValueError:
            raise InputError(f"the {name} of band {band}, {text!r}, is not a number") from None


def geotiff_metadata(first: Any, pages: Sequence[Any], path: Path) -> GdalMetadata:
    """The metadata in the tags of a TIFF image's first page, with the file's mask pages."""
    bands, full = _tiff_bands(first), [page for page in pages if not page.is_reduced]
    others = (_tiff_bands(page) for page in full if not page.is_mask)
    if any(_packing(other) not in ([], _packing(bands)) for other in others):
        raise InputError("its pages differ in scale, offset or no-data value; save one of them")
    keys = np.reshape(first.tags.valueof("GeoKeyDirectoryTag", ()), (-1, 4))[1:]
    model = next((value for key, _, _, value in keys if key == _MODEL_TYPE), None)
    return GdalMetadata(
        _tiff_transform(first.tags, path),
        f"the GeoTIFF transformation of {path.name}",
        None if model is None else model == _GEOGRAPHIC,
        bands,
        np.array([page.asarray() == 0 for page in full if page.is_mask] or False),
    )


def with_sidecars(path: Path, metadata: GdalMetadata | None = None) -> GdalMetadata:
    """The metadata after the files beside an image, in GDAL's order of precedence.

    An `.aux.xml` file overrides the image's own entries. A world file and a `.prj` file only fill
    in what those leave open.
    """
    metadata, end = metadata or GdalMetadata(), path.suffix[1:]
    worlds = (f"{path.stem}.{each}" for each in (f"{end[:1]}{end[-1:]}w", f"{end}w", "wld"))
    if metadata.transform is None and (world := _beside(path, *worlds)):
        transform = _six_numbers(read_text(world).replace(",", "."), world).reshape(3, 2).T
        metadata = metadata._replace(transform=transform, source=f"the world file {world.name}")
    if metadata.is_geographic is None and (projection := _beside(path, f"{path.stem}.prj")):
        metadata = metadata._replace(is_geographic=_is_geographic(read_text(projection)))
    if mask := _beside(path, f"{path.name}.msk"):
        metadata = metadata._replace(mask=metadata.mask | _mask_in(mask))
    if auxiliary := _beside(path, f"{path.name}.aux.xml"):
        metadata = _with_auxiliary(metadata, auxiliary)
    return metadata


def _tiff_transform(tags: Any, path: Path) -> Array | None:
    ties = np.reshape(tags.valueof("ModelTiepointTag", ()), (-1, 6))
    if (scale := tags.valueof("ModelPixelScaleTag")) and all(scale[:2]):
        if scale[1] < 0:
            warn(
                f"ModelPixelScale of {path.name} is negative in y. As GeoTIFF specifies, its first "
                "row is read as the southern one; GDAL takes it for the northern one"
            )
        steps, tie = np.diag([scale[0], -scale[1]]), ties[0] if len(ties) else np.zeros(6)
        return np.column_stack([steps, tie[3:5] - steps @ tie[:2]])
    if (matrix := tags.valueof("ModelTransformationTag")) is not None:
        return np.reshape(matrix, (4, 4))[:2, [0, 1, 3]]
    if len(ties) > 1:
        _warn_of_control_points(path)
    return None


def _tiff_bands(page: Any) -> dict[int, dict[str, str]]:
    mark = page.tags.valueof("GDAL_NODATA", "")
    bands = {k + 1: {"nodatavalue": mark} for k in range(page.samplesperpixel)}
    if xml := page.tags.valueof("GDAL_METADATA", "").strip():
        for item in _parsed(xml, "its tag GDAL_METADATA").iterfind("Item[@role][@sample]"):
            band = bands.setdefault(int(item.attrib["sample"]) + 1, {})
            band[item.attrib["role"].lower()] = item.text or ""
    return bands


def _packing(bands: Mapping[int, Mapping[str, str]]) -> list[str]:
    """The entries that change the values."""
    names = ("nodatavalue", "scale", "offset")
    return [f"{k} {n} {band[n]}" for k, band in bands.items() for n in names if band.get(n)]


def _with_auxiliary(metadata: GdalMetadata, path: Path) -> GdalMetadata:
    root, bands = _parsed(read_text(path), path.name), dict(metadata.bands)
    for band in root.iterfind("PAMRasterBand"):
        number, entries = int(band.get("band", 1)), {e.tag.lower(): e.text or "" for e in band}
        bands[number] = {**bands.get(number, {}), **entries}
    if text := root.findtext("GeoTransform"):
        transform = _six_numbers(text, path).reshape(2, 3)[:, [1, 2, 0]]
        metadata = metadata._replace(transform=transform, source=f"the GeoTransform in {path.name}")
    elif metadata.transform is None and root.find("GCPList") is not None:
        _warn_of_control_points(path)
    if system := root.findtext("SRS"):
        metadata = metadata._replace(is_geographic=_is_geographic(system))
    return metadata._replace(bands=bands)


def _mask_in(path: Path) -> Array:
    """Where a `.msk` file, which is a TIFF image, says that there is no data."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        check_count(page.shape, path.name)
        if page.samplesperpixel > 1:
            raise InputError(f"{path.name} has a mask for each band, which is not supported")
        return page.asarray() == 0


def _beside(path: Path, *names: str) -> Path | None:
    """The first of these files that lies beside another, with its suffix in either case."""
    files = (path.with_name(name) for name in names)
    spellings = (
        each.with_suffix(case(each.suffix)) for each in files for case in (str.lower, str.upper)
    )
    return next((each for each in spellings if each != path and each.is_file()), None)


def _is_geographic(system: str) -> bool:
    """Whether a coordinate system, as WKT or in ArcInfo's older form, is in degrees."""
    return not re.search(r"PROJC(RS|S)\[", system) and bool(
        re.search(r"GEOGC(RS|S)\[|(?i:projection\s+geographic)", system)
    )


def _six_numbers(text: str, path: Path) -> Array:
    if len(numbers := numbers_in(text, path.name)) != 6:
        raise InputError(f"the transformation in {path.name} has {len(numbers)} numbers, not 6")
    return numbers


def _parsed(xml: str, name: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(xml)
    except ElementTree.ParseError as error:
        raise InputError(f"{name} is damaged ({error})") from None


def _warn_of_control_points(path: Path) -> None:
    warn(f"the ground control points in {path.name} are not applied; the image is read as it looks")
