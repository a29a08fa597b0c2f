"""Text as editors and spreadsheets save it, and the numbers in it."""

import codecs
import gzip
import re
import unicodedata
from pathlib import Path

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers import limits

NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.I | re.A)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None, "\r": "\n"}
)


def read_text(path: Path) -> str:
    """The text of a file, gzipped or not, in any common encoding, with `\\n` line ends."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    pieces, size = [], 0 if zipped else path.stat().st_size
    with gzip.open(path) if zipped else path.open("rb") as stream:
        while size <= limits.MOST_TEXT_BYTES and (piece := stream.read(2**24)):
            pieces.append(piece)
            size = max(size, stream.tell())
    if size > limits.MOST_TEXT_BYTES:
        raise InputError(f"the text is above the limit of {limits.MOST_TEXT_BYTES:,} bytes")
    text = _decode(b"".join(pieces))
    if "\0" in text:
        raise InputError("it is not text throughout")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").translate(_LOOKALIKES)


def is_text(head: bytes) -> bool:
    """Whether a file that starts with these bytes is text; a raw volume of labels is not."""
    text = _decode(head[: len(head) // 4 * 4 or None]).replace("\ufffd", "")
    plain = sum(" " <= c <= "~" or c in "\t\r\n" for c in text)
    return not re.search(r"[\0-\x08\x0e-\x19\x1c-\x1f]", text) and 2 * plain >= len(text)


def numbers_in(text: str | bytes, what: str) -> Array:
    """All the numbers of a text, between spaces or commas."""
    text = text.decode("latin-1") if isinstance(text, bytes) else plain_spaces(text)
    tokens = text.replace(",", " ").replace("D", "e").replace("d", "e").split()
    try:
        if not text.isascii() or "_" in text:  # Python would take 1_0, and other scripts' digits
            raise ValueError
        return np.array(tokens, dtype=float)
    except ValueError:
        found = next((t for t in text.replace(",", " ").split() if not NUMBER.fullmatch(t)), "")
        raise InputError(f"{found[:40]!r} in {what} is not a number") from None


def whole(numbers: Array, what: str) -> Array:
    """Return the numbers as integers, and refuse any that is not whole."""
    if not (np.abs(numbers) < 2**53).all() or (numbers != numbers.round()).any():
        raise InputError(f"{what} must be whole numbers")
    return numbers.astype(np.int64)


def to_float(token: str) -> float:
    """A token that matches `NUMBER`; Fortran writes D for E."""
    return float(token.replace("D", "e").replace("d", "e"))


def plain_spaces(text: str) -> str:
    """`text` with no-break and other wide spaces as plain ones."""
    if text.isascii():
        return text
    return text.translate({ord(c): " " for c in set(text) if unicodedata.category(c) == "Zs"})


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:512].count(0) > len(data[:512]) / 4:
        encoding = "utf-16-le" if data[1:512:2].count(0) > data[:512:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8", "replace" if encoding else "strict")
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, and only titles have other characters.
        return data.decode("latin-1")
