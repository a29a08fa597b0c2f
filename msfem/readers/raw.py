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
from msfem.readers.orientation import warn_unless_aligned
from msfem.readers.packing import unpacked
from msfem.readers.raster import Raster, Request
from msfem.readers.text import numbers_in, plain_spaces, whole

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
        if header.suffix == ".hdr" or _Header(header).text("ElementDataFile") == path.name:
            return header
    return None


def read_metaimage(path: Path, request: Request) -> Raster:
    """The volume that a header describes, in its stored order, and its spacing."""
    header = _Header(path)
    if missing := [k for k in ("DimSize", "ElementDataFile", "ElementType") if not header.text(k)]:
        raise InputError(f"its MetaImage header lacks {', '.join(missing)}")
    shape, channels = header.integers("DimSize"), header.integers("ElementNumberOfChannels") or [1]
    if len(channels) != 1 or header.integers("NDims") not in ([], [len(shape)]):
        raise InputError("its NDims, DimSize and ElementNumberOfChannels do not fit together")
    if min(shape + channels) < 1:
        raise InputError("its DimSize and ElementNumberOfChannels must be positive")
    check_count(channels + shape)
    times = prod(shape[3:])
    if channels[0] > 1 and times > 1:
        raise InputError("it has several channels and several times; save one of either")
    numbers = {str(k + 1): k for k in range(min(channels[0] * times, 10_000))}
    number = request.pick(numbers, "times" if times > 1 else "channels")
    stored = _elements(path, header, [*channels, *shape[:3], times])
    stored = stored[0, ..., number] if times > 1 else stored[number, ..., 0]
    slope, offset = (f"ElementToIntensityFunction{each}" for each in ("Slope", "Offset"))
    values = unpacked(stored, header.number(slope, 1), header.number(offset, 0))
    spacing = header.numbers("ElementSpacing", "ElementSize", count=len(shape))[:3]
    key, directions = _directions(header, len(shape))
    signs = np.where(spacing < 0, -1, 1) if len(spacing) else 1
    warn_unless_aligned(values.shape, directions[:3, :3] * signs, f"the {key} of {path.name}")
    return Raster.of(values, np.abs(spacing).tolist())


class _Header:
    """The entries of a MetaImage header, in any case, and the byte at which it ends."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            head = file.read(_LONGEST_HEADER)
        last = re.search(rb"(?<![^\r\n])\s*ElementDataFile[^\r\n]*(\r*\n|\r)?", head, re.I)
        self.end = last.end() if last else 0
        text = plain_spaces(head[: self.end or None].decode("utf-8-sig", "replace"))
        pairs = re.findall(r"^\s*(\w+)[ \t]*[=:](.*)", "\n".join(text.splitlines()), re.M)
        self._entries = {key.lower(): value.strip() for key, value in pairs}

    def text(self, *synonyms: str) -> str:
        return next(filter(None, (self._entries.get(key.lower()) for key in synonyms)), "")

    def numbers(self, *synonyms: str, count: int | None = None) -> Array:
        found = numbers_in(self.text(*synonyms), synonyms[0])
        if count and len(found) not in (0, count):
            raise InputError(f"its {synonyms[0]} has {len(found)} numbers, not {count}")
        return found

    def number(self, key: str, default: float) -> float:
        return float([*self.numbers(key, count=1), default][0])

    def integers(self, key: str) -> list[int]:
        return whole(self.numbers(key), key).tolist()

    def is_set(self, *synonyms: str, default: str = "False") -> bool:
        word = self.text(*synonyms) or default
        if word[0] not in "TtFf01":
            raise InputError(f"its {synonyms[0]} is {word!r}, neither True nor False")
        return word[0] in "Tt1"


def _directions(header: _Header, count: int) -> tuple[str, Array]:
    """The entry that states the directions of the axes, and a column for each axis."""
    matrix = header.numbers("TransformMatrix", "Rotation", "Orientation", count=count**2)
    if matrix.any():  # old writers leave it zero
        return "TransformMatrix", matrix.reshape(count, count).T
    sides = header.text("AnatomicalOrientation").upper()
    if count == len(sides) == 3 and set(sides) <= set("RAILPS"):  # where each axis starts
        starts = ["RAILPS".index(side) for side in sides]
        return "AnatomicalOrientation", np.hstack([np.eye(3), -np.eye(3)])[:, starts]
    return "ElementSpacing", np.eye(count)


def _elements(path: Path, header: _Header, shape: list[int]) -> Array:
    """The stored numbers, from behind the header or from the file that it names."""
    name, kind = header.text("ElementDataFile"), header.text("ElementType").upper()
    kind = kind.removeprefix("MET_")
    if name.startswith("LIST") or "%" in name or kind not in _TYPES:
        raise InputError(f"ElementType {kind} in ElementDataFile {name} is not supported")
    data, start = (path, header.end) if name.upper() == "LOCAL" else (path.parent / name, 0)
    if not data.is_file():
        raise InputError(f"its data file {name!r} was not found")
    is_big = header.is_set("BinaryDataByteOrderMSB") or header.is_set("ElementByteOrderMSB")
    dtype, skipped = np.dtype("<>"[is_big] + _TYPES[kind]), sum(header.integers("HeaderSize"))
    last = max(data.stat().st_size - prod(shape) * dtype.itemsize, 0)
    start = last if skipped < 0 else start + skipped
    if header.is_set("CompressedData"):
        return _inflated(data.read_bytes()[start:], dtype, shape)
    if header.is_set("BinaryData", default="True"):
        return _values(data, start, dtype, shape)
    values = numbers_in(data.read_bytes()[start:], "its data")
    if len(values) != prod(shape):
        raise InputError(f"it has {len(values):,} values, but its header states {prod(shape):,}")
    return values.reshape(shape, order="F")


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
