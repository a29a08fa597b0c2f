"""The arrays of VTK's XML files: as text or base64, inline or appended, and perhaps compressed."""

import base64
import lzma
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.limits import check_bytes
from msfem.readers.text import numbers_in

_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")


class VtkXml:
    """A file whose arrays are decoded only on request, so that unneeded ones cannot stop it.

    Attributes:
        root: The element `VTKFile`.
    """

    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        appended = _APPENDED.search(content)  # raw bytes may follow, which are no XML
        try:
            self.root = ElementTree.fromstring(
                content[: appended.start()] + b"</VTKFile>" if appended else content
            )
        except ElementTree.ParseError as error:
            raise InputError(f"it is damaged, or no XML file of VTK ({error})") from None
        self._appended = memoryview(content)[appended.end() if appended else len(content) :]
        self._is_raw = bool(appended and b"raw" in appended[1])
        self._is_big_endian = self.root.get("byte_order") == "BigEndian"
        self._header = self._dtype(self.root.get("header_type", "UInt32"))

    def array(self, element: Any) -> Array:
        """Return the flat values of a `DataArray`."""
        name, form = f"the array {element.get('Name', '')}".strip(), element.get("format", "ascii")
        text = "".join([element.text or "", *(child.tail or "" for child in element)])
        dtype = self._dtype(element.get("type", ""))
        if form == "ascii":
            return numbers_in(text, name).astype(dtype)
        if form == "appended":
            data, is_raw = self._appended[int(element.get("offset")) :], self._is_raw
        else:
            data, is_raw = memoryview("".join(text.split()).encode()), False
        return np.frombuffer(self._decoded(data, is_raw, name), dtype)

    def _dtype(self, name: str) -> np.dtype:
        if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", name):
            raise InputError(f"its arrays of type {name!r} are not supported")
        return np.dtype(name.lower()).newbyteorder(">" if self._is_big_endian else "<")

    def _decoded(self, data: memoryview, is_raw: bool, name: str) -> bytes:
        """Return the bytes after a header, which has their count or else the blocks' sizes."""
        width = self._header.itemsize

        def read(count: int) -> bytes:
            found = bytes(data[:count]) if is_raw else _from_base64(data, count)
            if len(found) < count:
                raise InputError(f"it is damaged: {name} holds less than it states")
            return found

        first = int(np.frombuffer(read(width), self._header)[0])
        if not (compressor := self.root.get("compressor")):
            return read(width + first)[width:]
        start = width * (3 + first)
        _, block, _, *sizes = np.frombuffer(read(start), self._header).tolist()
        check_bytes(first * block)
        ends = np.cumsum([start, *sizes]).tolist()
        packed = read(ends[-1])
        blocks = (packed[low:high] for low, high in zip(ends, ends[1:], strict=False))
        return b"".join(_unpacked(each, compressor, block) for each in blocks)


def _from_base64(data: memoryview, count: int) -> bytes:
    """Return the first bytes of base64 text, in which a header may have padding of its own."""
    text = bytes(data[: 4 * (count // 3 + 3)])
    pieces = re.findall(rb"[A-Za-z0-9+/]+=*", text)[:2]
    return b"".join(base64.b64decode(each[: len(each) // 4 * 4]) for each in pieces)[:count]


def _unpacked(data: bytes, compressor: str, size: int) -> bytes:
    if compressor == "vtkZLibDataCompressor":
        return zlib.decompressobj().decompress(data, size or 1)
    if compressor == "vtkLZMADataCompressor":
        return lzma.LZMADecompressor().decompress(data, size)
    if compressor == "vtkLZ4DataCompressor":
        import imagecodecs

        return bytes(imagecodecs.lz4_decode(data, out=size))
    raise InputError(f"its compressor {compressor} is not supported")
