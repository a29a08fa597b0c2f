"""NIfTI and Analyze volumes, indexed as nibabel does."""

from pathlib import Path

from msfem.exceptions import InputError
from msfem.optional import require
from msfem.readers.limits import check_count
from msfem.readers.raster import Raster, Request


def read_nifti(path: Path, request: Request) -> Raster:
    """The scaled voxels of one volume, and their size."""
    nibabel = require("nibabel", "reading a NIfTI file")
    with path.open("rb") as file:
        head = file.read(348)
        file.seek(0)
        kind = {b"n+1": nibabel.Nifti1Image}.get(head[344:347])
        kind = nibabel.Nifti2Image if head[4:7] == b"n+2" else kind
        image = kind.from_stream(file) if kind else nibabel.load(path)  # else it is one of a pair
        check_count(image.shape)
        if image.get_data_dtype().kind not in "biuf":
            raise InputError(f"its voxels are {image.get_data_dtype()}, not real numbers")
        values = image.get_fdata().reshape(*image.shape[:3], -1, order="F")
    number = request.pick({str(k + 1): k for k in range(values.shape[-1])}, "volumes")
    sizes = [float(str(size)) for size in image.header.get_zooms()[:3]]  # as they were typed
    return Raster.of(values[..., number].copy(), sizes)
