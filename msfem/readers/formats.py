"""Telling the format of a field from the content of its file."""

import gzip
import re
import tempfile
import zipfile
from collections.abc import Callable
from math import prod
from pathlib import Path

from msfem.exceptions import InputError
from msfem.readers import limits
from msfem.readers.deck import is_deck
from msfem.readers.eclipse import read_eclipse
from msfem.readers.esri import is_esri, read_esri
from msfem.readers.gslib import gslib_header, read_gslib
from msfem.readers.hdf5 import is_hdf5, is_vtkhdf, read_hdf5
from msfem.readers.matlab import read_mat
from msfem.readers.netcdf import is_netcdf, read_netcdf
from msfem.readers.netpbm import read_netpbm
from msfem.readers.nifti import read_nifti
from msfem.readers.numpy_files import read_npy, read_npz
from msfem.readers.pictures import read_picture
from msfem.readers.raster import Raster, Request
from msfem.readers.raw import header_of, read_metaimage, read_raw
from msfem.readers.tables import read_table
from msfem.readers.text import is_text, read_text
from msfem.readers.tiff import read_tiff
from msfem.readers.vtk import read_vtk, read_vtkhdf
from msfem.readers.xlsx import read_xlsx

Reader = Callable[[Path, Request], Raster]

_HEAD = 4096  # bytes
_RAW = (".raw", ".bin", ".vol", ".img", ".ubc")
_DECKS = (".grdecl", ".inc", ".data")
_SIGNATURES: dict[bytes, Reader] = {
    rb"\x93NUMPY": read_npy,
    rb"MATLAB [57]\.\d MAT": read_mat,
    rb"CDF[\x01\x02\x05]": read_netcdf,
    rb"II[*+]\0|MM\0[*+]": read_tiff,
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM.{12}[\x0c-\x7c]\0\0\0": read_picture,
    rb"P[1-6]\s+(#[^\r\n]*+\s+)*+\d": read_netpbm,
    rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}|.{4}n[+i]2\0": read_nifti,
    rb"(\xef\xbb\xbf)?\s*(# vtk DataFile|(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)*<VTKFile)": read_vtk,
    rb"(\xef\xbb\xbf)?(\s*\w+\s*=[^\r\n]*+)*?\s*(?i:NDims|DimSize)\s*=": read_metaimage,
}
_FOREIGN = {
    rb"NRRD000": "a NRRD volume",
    rb".{128}DICM": "a DICOM image",
    rb"\xd0\xcf\x11\xe0": "an old Office file; save it as .xlsx",
    rb"DS(AA\s|BB|RB)": "a Surfer grid",
    rb"ENVI\s": "an ENVI header; read its data with shape and dtype",
    rb"# (AmiraMesh|Avizo)": "an Amira file",
    rb"%%MatrixMarket": "a Matrix Market file",
    rb"\$MeshFormat": "a gmsh mesh, for read_mesh",
    rb"PAR1": "a Parquet table",
    rb"\x80[\x02-\x05][\x95c}\]]": "a pickle, which is never loaded",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "compressed by another program than gzip",
}


def read_any(path: Path, request: Request) -> Raster:
    """The field of a file. A suffix counts only for formats that have no signature."""
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if not head.startswith(b"\x1f\x8b\x08"):
        return _reader(path, head, request)(path, request)
    with gzip.open(path) as stream, tempfile.TemporaryDirectory() as folder:
        head, plain = stream.read(_HEAD), Path(folder, re.sub(r"(?i)(?<=.)\.gz$", "", path.name))
        may_be_raw = request.dtype is not None or plain.suffix.lower() in _RAW
        if is_text(head) and not (_signed(head) or may_be_raw):
            return _read_text(path, request)  # in place, as a deck may include others
        with plain.open("wb") as file:
            while head and file.tell() <= limits.MOST_BYTES:
                file.write(head)
                head = stream.read(2**24)
            limits.check_bytes(file.tell())
        with plain.open("rb") as file:
            return _reader(plain, file.read(_HEAD), request)(plain, request)


def _reader(path: Path, head: bytes, request: Request) -> Reader:
    suffix, size, signed = path.suffix.lower(), path.stat().st_size, _signed(head)
    cells, has_dtype = request.shape and prod(request.shape), request.dtype is not None
    fits = cells and size == cells * (request.dtype.itemsize if has_dtype else 1)
    if fits and (has_dtype or suffix in _RAW or not (signed or is_text(head))):
        return read_raw
    if signed:
        return signed
    if is_hdf5(head):
        return read_mat if suffix == ".mat" else _in_hdf5(path)
    if head.startswith(b"PK\x03\x04"):
        return _in_archive(path)
    for signature, name in _FOREIGN.items():
        if re.match(signature, head, re.S) and suffix not in _RAW:
            raise InputError(f"its format is not supported: it is {name}")
    if suffix == ".mat" and not is_text(head):  # version 4
        return read_mat
    if is_text(head) and not has_dtype:
        return _read_text
    if header := header_of(path):
        return lambda _, given: read_any(header, given)
    if suffix in _RAW or cells or has_dtype:
        return read_raw
    raise InputError(
        "it is not text, and in no known format; a raw volume needs its shape and dtype"
    )


def _signed(head: bytes) -> Reader | None:
    return next((read for mark, read in _SIGNATURES.items() if re.match(mark, head, re.S)), None)


def _in_hdf5(path: Path) -> Reader:
    if is_netcdf(path):
        return read_netcdf
    return read_vtkhdf if is_vtkhdf(path) else read_hdf5


def _in_archive(path: Path) -> Reader:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return read_xlsx
    if "content.xml" in names:
        raise InputError("it is an OpenDocument file; save it as .xlsx or .csv")
    if not any(name.endswith(".npy") for name in names):
        raise InputError("it is a zip archive without NumPy arrays; unpack it")
    return read_npz


def _read_text(path: Path, request: Request) -> Raster:
    text, suffix = read_text(path), Path(path.name.lower().removesuffix(".gz")).suffix
    if is_esri(text):
        return read_esri(text, path, request)
    if is_deck(text, is_named_so=suffix in _DECKS):
        del text
        return read_eclipse(path, request)
    if header := gslib_header(text):
        return read_gslib(header, request)
    return read_table(text, request)
