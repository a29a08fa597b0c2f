"""The largest input that the readers take. All are far above real use."""

from collections.abc import Sequence
from math import prod

from msfem.exceptions import InputError

MOST_VALUES = 2**28  # 2 GiB as float64; a cube of side 645
MOST_TEXT_BYTES = 2**30  # after decompression, and with all included files
MOST_INCLUDES = 1000


def check_count(shape: Sequence[int], what: str = "the array") -> None:
    """Refuse an array of this shape before any memory is set aside for it."""
    if (count := prod(map(int, shape))) > MOST_VALUES:
        raise InputError(f"{what} has {count:,} values, above the limit of {MOST_VALUES:,}")
