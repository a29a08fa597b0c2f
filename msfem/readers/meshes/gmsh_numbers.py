"""The numbers in a section of a gmsh file, which is text or binary."""

from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.text import numbers_in, whole


class Numbers:
    """The numbers of one section, in their order.

    Args:
        order: The byte order of a binary file; None for text.
    """

    def __init__(self, data: bytes, name: str, order: str | None, size: int) -> None:
        self.data, self._name, self._order, self._size, self.at = data, name, order, size, 0
        self._parsed = np.zeros(0) if order else numbers_in(data, name)

    @property
    def is_binary(self) -> bool:
        """Whether the file is."""
        return self._order is not None

    def rows(self, count: Any, *layout: str) -> list[Array]:
        """`count` rows of columns such as `"3f"`: f for a real, i for an int, s for a size."""
        widths, count = [int(each[:-1] or 1) for each in layout], int(count)
        if self._order:
            codes = {"f": "f8", "i": "i4", "s": f"i{self._size}"}
            fields = [
                ("", self._order + codes[k[-1]], (n,)) for k, n in zip(layout, widths, strict=True)
            ]
            row = np.dtype(fields)
            table = np.frombuffer(
                self.data, row, count, self._take(count, row.itemsize, len(self.data))
            )
            return [table[name] for name in row.names or ()]
        start = self._take(count, sum(widths), len(self._parsed))
        columns = np.hsplit(
            self._parsed[start : self.at].reshape(count, sum(widths)), np.cumsum(widths)[:-1]
        )
        return [
            c if k[-1] == "f" else whole(c, self._name)
            for k, c in zip(layout, columns, strict=True)
        ]

    def one(self, *layout: str) -> list[Any]:
        """A row as plain numbers."""
        return [number for column in self.rows(1, *layout) for number in column[0].tolist()]

    def counted(self) -> list[int]:
        """A size, and then as many numbers."""
        return self.rows(*self.one("s"), "i")[0].ravel().tolist()

    def leading_count(self) -> int:
        """Return the count that opens a section. In format 2 it is text even in a binary file."""
        if not self._order:
            return int(self.one("s")[0])
        self.at = self.data.index(b"\n") + 1
        return int(self.data[: self.at])

    def finish(self) -> None:
        """Refuse a section that holds more than it states."""
        if self.data[self.at :].strip() if self._order else self.at < len(self._parsed):
            raise InputError(f"it is damaged: {self._name} holds more than it states")

    def _take(self, count: int, width: int, end: int) -> int:
        if count < 0 or self.at + count * width > end:
            raise InputError(f"it is damaged: {self._name} holds less than it states")
        start, self.at = self.at, self.at + count * width
        return start
