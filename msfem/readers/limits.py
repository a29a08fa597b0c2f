"""The largest input that the readers take. All are far above real use."""

from collections.abc import Sequence
from math import prod

from msfem.exceptions import InputError

MOST_VALUES = 2**28  # 2 GiB as float64; a cube of side 645
MOST_BYTES = 2**32  # of any other file, after decompression
MOST_TEXT_BYTES = 2**30  # after decompression, and with all included files
MOST_INCLUDES = 1000


def check_count(shape: Sequence[int], what: str = "the array") -> None:
    """Refuse an array of this shape before any memory is set aside for it."""
    if (count := prod(map(int, shape))) > MOST_VALUES:
        raise InputError(f"{what} has {count:,} values, above the limit of {MOST_VALUES:,}")


def check_bytes(size: int) -> None:
    """Refuse a compressed file that would unpack to this size."""
    if size > MOST_BYTES:
        raise InputError(f"unpacked, it is above the limit of {MOST_BYTES:,} bytes")
