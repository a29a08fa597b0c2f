"""Data that are given at a list of times, as measured ones are."""

from typing import Any

import numpy as np

from msfem.arguments import check_values, length_of, real_array, unknown_name
from msfem.arrays import Array
from msfem.exceptions import InputError

_INTERPOLATIONS = ("previous", "linear")


class Series:
    """A function of t from a table. It may be a source, a well's rate or a boundary value.

    The steps of a run end at its times. Before the first time it has the first value, and after the
    last time the last one.

    Args:
        times: Increasing numbers, in the problem's unit of time.
        values: A number for each time.
        interpolation: `"previous"` holds each value until the next time, and `"linear"` joins them.

    Examples:
        >>> rain = msfem.Series([0, 2, 3], [0.0, 5.0, 0.0])
        >>> rain(2.5), rain(3)
        (5.0, 0.0)
        >>> h = msfem.Species("h", source=rain, boundary={})
        >>> solution = msfem.solve(msfem.Problem(msfem.box((4, 4)), [h]), 365.0)
        >>> round(solution.at(365.0).mass("h"), 4)
        5.0
    """

    def __init__(self, times: Any, values: Any, interpolation: str = "previous") -> None:
        if interpolation not in _INTERPOLATIONS:
            raise unknown_name("interpolation", interpolation, _INTERPOLATIONS)
        self.times = _increasing(times, "the times of a Series")
        self.values, self.interpolation = _column(values, "the values of a Series"), interpolation
        if len(self.values) != len(self.times):
            raise InputError(
                f"a Series needs a value for each time, not {len(self.values)} values for "
                f"{len(self.times)} times"
            )

    def __call__(self, t: Any) -> Any:
        """Return the value at a time, or at each of an array of times."""
        if self.interpolation == "linear":
            values = np.interp(t, self.times, self.values)
        else:
            values = self.values[np.maximum(self.times.searchsorted(t, "right") - 1, 0)]
        return values if np.ndim(t) else float(values)

    def __repr__(self) -> str:
        span = f"t = {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Series of {len(self.times)} values, {span}, {self.interpolation}>"


def _increasing(times: Any, name: str) -> Array:
    """Return a read-only array of times; an error unless each is later than the one before."""
    column = _column(times, name)
    if len(late := np.flatnonzero(np.diff(column) <= 0)):
        raise InputError(
            f"{name} must be sorted and increasing, but {column[late[0] + 1]:g} at index "
            f"{late[0] + 1} follows {column[late[0]]:g}"
        )
    return column


def _column(given: Any, name: str) -> Array:
    if not length_of(given):
        raise InputError(f"{name} must not be empty")
    column = np.array(real_array(given, name))
    if column.ndim != 1:
        raise InputError(f"{name} must be a list of numbers, not of shape {column.shape}")
    check_values(column, name, "finite")
    column.flags.writeable = False
    return column
