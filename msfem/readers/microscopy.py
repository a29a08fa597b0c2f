"""What OME and ImageJ state in a TIFF file: the voxel size, and a calibration of the values."""

import re
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import warn
from msfem.readers.units import in_one_unit

_POLYNOMIALS, _UNCALIBRATED = (0, 1, 2, 3), 20  # ImageJ's `cf`; the degree is one more


def voxel_size(file: Any, page: Any, image: int, planes: int) -> list[float] | None:
    """The steps between the columns, rows and planes of the image with this index, in one unit."""
    if file.is_ome:
        sizes, units = _ome_sizes(file, image)
    elif {"unit", "spacing"} & set(notes := file.imagej_metadata or {}):
        sizes, units = _imagej_sizes(page, notes)
    else:
        return None
    count = 3 if planes > 1 else 2
    return in_one_unit(sizes[:count], units[:count])


def imagej_calibrated(values: Array, notes: Mapping[str, Any]) -> Array:
    """The values after ImageJ's calibration function, by which it also stores signed integers."""
    function = notes.get("cf", _UNCALIBRATED)
    if function in _POLYNOMIALS:
        coefficients = [float(notes.get(f"c{k}", 0)) for k in range(int(function) + 2)]
        return np.polynomial.polynomial.polyval(values.astype(float), coefficients)
    if function != _UNCALIBRATED:
        warn(f"ImageJ's calibration function cf={function} is not applied; values are as stored")
    return values


def _ome_sizes(file: Any, image: int) -> tuple[list[float], list[str]]:
    found = ElementTree.fromstring(file.ome_metadata).findall("{*}Image/{*}Pixels")
    # tifffile leaves out an image with no planes, after which the numbers no longer match.
    pixels = found[image].attrib if len(found) == len(file.series) else {}
    sizes = [float(pixels.get(f"PhysicalSize{axis}", "nan")) for axis in "XYZ"]
    return sizes, [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]


def _imagej_sizes(page: Any, notes: Mapping[str, Any]) -> tuple[list[float], list[str]]:
    per_unit = (page.tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "XY")
    sizes = [*(b / a if a else np.nan for a, b in per_unit), abs(float(notes.get("spacing", 1)))]
    units = (str(notes.get(f"{axis}unit", notes.get("unit", ""))) for axis in ("", "y", "z"))
    # ImageJ writes µ as the six characters \u00B5.
    return sizes, [re.sub(r"\\u(\w{4})", lambda code: chr(int(code[1], 16)), u) for u in units]
