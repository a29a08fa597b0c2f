"""What a reader of fields is asked, and what it gives."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple, TypeVar

import numpy as np

from msfem.arguments import real_array, unknown_name
from msfem.arrays import Array
from msfem.exceptions import InputError

T = TypeVar("T")


class Request(NamedTuple):
    """The arguments of `read_field`, and what else a caller wants.

    Attributes:
        masks: Whether the cells that a deck calls inactive are to be NaN.
        sizes: Whether the cell size is needed, where it takes work or gives warnings of its own.
    """

    shape: Any = None
    keyword: Any = None
    dtype: Any = None
    masks: bool = False
    sizes: bool = False

    def pick(self, choices: Mapping[str, T], what: str = "arrays") -> T:
        """The one that the keyword names, or else the only one."""
        if not choices:
            raise InputError("it holds no numeric array")
        if self.keyword is None and len(choices) > 1:
            raise InputError(
                f"it holds {len(choices)} {what}; give keyword as one of: "
                + ", ".join(sorted(choices))
            )
        if self.keyword is not None and self.keyword not in choices:
            raise unknown_name("keyword", self.keyword, choices)
        return choices[self.keyword] if self.keyword is not None else next(iter(choices.values()))

    def pick_array(self, shapes: Mapping[str, Sequence[int]]) -> str:
        """`pick` for names, among which a lone number needs no keyword to be passed over."""
        arrays = {name: name for name, shape in shapes.items() if prod(shape) > 1}
        return self.pick(arrays if arrays and not self.keyword else {name: name for name in shapes})

    def refuse_keyword(self) -> None:
        """Refuse a keyword, for a file that has only one field."""
        if self.keyword is not None:
            raise InputError("keyword only applies to a file with several arrays, bands or sheets")


class Raster(NamedTuple):
    """A field as a file has it.

    Attributes:
        cell_size: Per axis a width, or an array with one per cell; None if the file gives none.
    """

    values: Array
    cell_size: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, values: Array, cell_size: Sequence[Any] | None, fewest: int = 2) -> "Raster":
        """Return a raster without axes of length 1, down to `fewest`, or impossible sizes."""
        dropped = dropped_axes(values.shape, fewest)
        kept = [
            np.asarray(w, float) for axis, w in enumerate(cell_size or ()) if axis not in dropped
        ]
        values = values.squeeze(tuple(dropped))
        if len(kept) != values.ndim or not all(((w > 0) & (w < np.inf)).all() for w in kept):
            return cls(values)
        return cls(
            values, tuple(w if np.ptp(w) > 1e-6 * w.max() else float(w.flat[0]) for w in kept)
        )

    def shaped(self, shape: tuple[int, ...] | None) -> "Raster":
        """Return the raster as float64 and in a user's shape; x runs fastest in a flat list."""
        values, sizes = real_array(self.values, "it"), self.cell_size
        if shape is None and values.ndim < 2:
            raise InputError(f"it is a flat list of {values.size} numbers; give its shape")
        if values.size != prod(shape := shape or values.shape):
            raise InputError(f"it has {values.size} numbers, but shape {shape} needs {prod(shape)}")
        if values.squeeze().ndim > 1 and values.squeeze().shape != tuple(n for n in shape if n > 1):
            raise InputError(f"it has shape {values.shape}, not {shape}")
        if sizes and shape != values.shape:
            kept = (size for size, n in zip(sizes, values.shape, strict=True) if n > 1)
            sizes = tuple(next(kept, 1.0) if n > 1 else 1.0 for n in shape)
        return Raster(np.ascontiguousarray(values.reshape(shape, order="F")), sizes)


def dropped_axes(shape: Sequence[int], fewest: int = 2) -> list[int]:
    """The axes of length 1 that a raster loses, from the last, until `fewest` axes are left."""
    return [axis for axis, n in enumerate(shape) if n == 1][::-1][: max(len(shape) - fewest, 0)]


def widths_at(centres: Array) -> Any:
    """The cell size along an axis with these ascending centres, which may have been rounded."""
    if len(centres) < 2:
        return np.nan
    gaps = np.diff(centres.astype(float))
    return gaps.mean() if np.ptp(gaps) <= 0.05 * gaps.mean() else np.gradient(centres.astype(float))


def without(values: Array, no_data: Array) -> Array:
    """The values with NaN where a mask is true."""
    return np.where(no_data, np.nan, values) if no_data.any() else values
