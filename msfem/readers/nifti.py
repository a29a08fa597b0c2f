"""NIfTI and Analyze volumes, indexed as nibabel does."""

from pathlib import Path
from typing import Any

import numpy as np

from msfem.exceptions import InputError, warn
from msfem.optional import require
from msfem.readers.limits import check_count
from msfem.readers.orientation import warn_unless_aligned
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
    values, header = values[..., number].copy(), image.header
    sizes = np.array(header.get_zooms()[: values.ndim], dtype=np.float32)
    if _states_affine(image):
        steps = image.affine[:3, : values.ndim]
        warn_unless_aligned(values.shape, steps, f"the affine of {path.name}")
        lengths = np.linalg.norm(steps, axis=0).astype(np.float32)
        if request.sizes and not np.allclose(lengths, sizes, rtol=1e-4, atol=0):
            warn(f"pixdim of {path.name} is {sizes}, but its affine has {lengths}, which is used")
            sizes = lengths
    elif (orient := header.get("orient", np.array(b"")).item()) not in (b"", b"0"):
        warn(f"orient of {path.name} is {orient[0]}; the field keeps the file's own order")
    return Raster.of(values, [float(str(size)) for size in sizes])  # as they were typed


def _states_affine(image: Any) -> bool:
    """Whether the affine is in the header or in SPM's `.mat` file; if not, nibabel guesses it."""
    if image.header.get("sform_code", 0) or image.header.get("qform_code", 0):
        return True
    return "mat" in image.file_map and Path(image.file_map["mat"].filename).is_file()
