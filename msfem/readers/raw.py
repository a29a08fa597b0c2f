"""Raw volumes, in which x runs fastest, and MetaImage headers (`.mhd`, `.mha`) for them."""

import re
import zlib
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.limits import check_count
from msfem.readers.raster import Raster, Request
from msfem.readers.text import numbers_in, whole

_TYPES = {"CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4"}
_TYPES |= {"LONG": "i4", "ULONG": "u4", "LONG_LONG": "i8", "ULONG_LONG": "u8"}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_LONGEST_HEADER = 2**16


def read_raw(path: Path, request: Request) -> Raster:
    """A file of nothing but values."""
    request.refuse_keyword()
    size, dtype = path.stat().st_size, np.dtype("u1" if request.dtype is None else request.dtype)
    if request.shape is None:
        raise InputError(f"it is a raw volume of {size:,} bytes; give its shape, and its dtype")
    return Raster(_values(path, 0, dtype, request.shape))


def header_of(path: Path) -> Path | None:
    """The file beside a raw volume that describes it, if there is one."""
    for header in map(path.with_suffix, (".mhd", ".hdr") if path.suffix == ".img" else [".mhd"]):
        if header == path or not header.is_file():
            continue
        if header.suffix == ".hdr" or _entries(header)[0].get("ElementDataFile") == path.name:
            return header
    return None


def read_metaimage(path: Path, request: Request) -> Raster:
    """The volume that a header describes, and its spacing."""
    entries, end = _entries(path)
    if missing := {"DimSize", "ElementType", "ElementDataFile"} - set(entries):
        raise InputError(f"its MetaImage header lacks {', '.join(sorted(missing))}")

    def integers(key: str, default: str = "") -> list[int]:
        return whole(numbers_in(entries.get(key, default), key), key).tolist()

    def is_set(key: str, default: str = "") -> bool:
        return entries.get(key, default).lower().startswith(("t", "1"))

    name, kind = entries["ElementDataFile"], entries["ElementType"].removeprefix("MET_")
    shape, counts = integers("DimSize"), integers("ElementNumberOfChannels", "1")
    if name.startswith("LIST") or "%" in name or kind not in _TYPES:
        raise InputError(f"ElementType {kind} in ElementDataFile {name} is not supported")
    if (
        len(counts) != 1
        or integers("NDims", str(len(shape))) != [len(shape)]
        or min(shape + counts) < 1
    ):
        raise InputError("its NDims, DimSize and ElementNumberOfChannels do not fit together")
    check_count(shape := counts + shape)
    channel = request.pick({str(k + 1): k for k in range(min(counts[0], 1000))}, "channels")
    data, start = (path, end) if name.upper() == "LOCAL" else (path.parent / name, 0)
    if not data.is_file():
        raise InputError(f"its data file {name!r} was not found")
    is_big = is_set("BinaryDataByteOrderMSB") or is_set("ElementByteOrderMSB")
    dtype, skipped = np.dtype("<>"[is_big] + _TYPES[kind]), sum(integers("HeaderSize", "0"))
    start = (
        max(data.stat().st_size - prod(shape) * dtype.itemsize, 0)
        if skipped < 0
        else start + skipped
    )
    if is_set("CompressedData"):
        values = _inflated(data.read_bytes()[start:], dtype, shape)
    elif is_set("BinaryData", "True"):
        values = _values(data, start, dtype, shape)
    else:
        values = numbers_in(data.read_bytes()[start:], "its data").reshape(shape, order="F")
    spacing = entries.get("ElementSpacing") or entries.get("ElementSize", "")
    return Raster.of(values[channel], numbers_in(spacing, "ElementSpacing").tolist())


def _entries(path: Path) -> tuple[dict[str, str], int]:
    """Those of a header, and where it ends."""
    with path.open("rb") as file:
        head = file.read(_LONGEST_HEADER)
    last = re.search(rb"^\s*ElementDataFile[^\n]*\n?", head, re.M)
    text = head[: last.end() if last else None].decode("utf-8-sig", "replace")
    pairs = (line.partition("=")[::2] for line in text.splitlines())
    return {key.strip(): value.strip() for key, value in pairs}, last.end() if last else 0


def _values(path: Path, start: int, dtype: Any, shape: Any) -> Array:
    _check_size(path.stat().st_size - start, dtype, shape)
    return np.fromfile(path, dtype, offset=start).reshape(shape, order="F")


def _inflated(packed: bytes, dtype: Any, shape: Any) -> Array:
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
    data = stream.decompress(packed, prod(shape) * dtype.itemsize + 1)
    _check_size(len(data), dtype, shape)
    if not stream.eof:
        raise InputError("it is damaged: its compressed data end early")
    return np.frombuffer(data, dtype).reshape(shape, order="F")


def _check_size(size: int, dtype: Any, shape: Any) -> None:
    if size != (needed := prod(shape) * dtype.itemsize):
        each, rest = divmod(size, prod(shape))
        hint = f"; a dtype of {each} bytes would fit" * (each in (1, 2, 4, 8) and not rest)
        raise InputError(
            f"it has {size:,} bytes, but {prod(shape):,} values of {dtype} need {needed:,}{hint}"
        )
