"""Measured values, and how a run is compared with them."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from msfem.arguments import check_values, real_array, unknown_name
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.locator import Located, Locator
from msfem.readers.reading import reading
from msfem.readers.readings import read_readings
from msfem.reduction.reconstruction import BySpecies

_SAME_TIME = 2e-10  # relative; a run refuses frames that are nearer to each other


class Observations:
    """Readings of some species at some points and times.

    Args:
        points: Where they were taken, `(dim, points)`.
        times: When, in any order. None stands for the steady state.
        values: By species name, an array `(times, points)`, or `(points,)` if steady. NaN is a gap.
        noise: The standard deviation of a reading's error. It broadcasts to the values, and may be
            a dict by species name.

    Attributes:
        noise: By species name, shaped like its values.

    Examples:
        >>> heads = [[1.0, np.nan], [0.8, 0.9]]
        >>> msfem.Observations([[0.2, 0.7], [0.5, 0.5]], [1, 2], {"h": heads}, noise=0.01)
        <Observations: 3 readings of h at 2 points and 2 times>
    """

    def __init__(self, points: Any, times: Any, values: Mapping[str, Any], noise: Any = 1) -> None:
        self.points = real_array(points, "points").copy()
        if self.points.ndim == 1:  # one point, or with readings for each entry, several in 1D
            tables = values.values() if isinstance(values, Mapping) else ()
            is_row = any(np.shape(each)[-1:] == self.points.shape for each in tables)
            self.points = self.points[None] if is_row else self.points[:, None]
        if self.points.ndim != 2 or len(self.points) > 3:
            raise InputError(f"points must have shape (dim, n), not {self.points.shape}")
        check_values(self.points, "points", "finite")
        self.times = None if times is None else _checked_times(times)
        shape = (*(() if self.times is None else self.times.shape), self.points.shape[1])
        if not (isinstance(values, Mapping) and values):
            raise InputError("values must be a dict by species name, as in {'h': heads}")
        self.values, self.noise = BySpecies[Array](), BySpecies[Array]()
        for name, given in values.items():
            own = self.values[name] = real_array(given, f"the values of {name!r}").copy()
            if own.shape != shape:
                what = "(points,)" if times is None else "(times, points)"
                raise InputError(f"the values of {name!r} must be {what}, {shape}; not {own.shape}")
            check_values(np.where(np.isnan(own), 0.0, own), f"the values of {name!r}", "finite")
            self.noise[name] = _checked_noise(noise, name, own)
        if not len(self):
            raise InputError("the observations hold no finite reading")

    @classmethod
    def read(cls, path: str | PathLike[str], noise: Any = 1) -> "Observations":
        """Return the readings in a text table or an `.xlsx` file, which has a row for each.

        Its header names the columns x, y and z as needed, t unless they are steady, and one for
        each species. Points keep the order in which they first appear, and times ascend.

        Examples:
            >>> rows = [[0.2, 0.5, 1, 7.0], [0.2, 0.5, 2, 6.5], [0.7, 0.5, 2, 6.9]]
            >>> np.savetxt("heads.csv", rows, delimiter=",", header="x,y,t,h")
            >>> msfem.Observations.read("heads.csv").values["h"].tolist()
            [[7.0, nan], [6.5, 6.9]]
        """
        with reading(path) as file:
            points, times, columns = read_readings(file)
            point = _numbered(points.T)
            # A second reading at one point and time gets another row; if steady, another point.
            keys = np.column_stack([np.zeros(len(point)) if times is None else times, point])
            keys[:, 1] = _repeats(_numbered(keys))
            if times is None:
                point, row = _numbered(np.column_stack([point, keys[:, 1]])), np.zeros_like(point)
            else:
                moments, row = np.unique(keys, axis=0, return_inverse=True)
            values = {name: np.full((row.max() + 1, point.max() + 1), np.nan) for name in columns}
            for name, table in values.items():
                table[row.ravel(), point] = columns[name]
            points = points[:, np.unique(point, return_index=True)[1]]
            if times is None:
                return cls(points, None, {name: own[0] for name, own in values.items()}, noise)
            return cls(points, moments[:, 0], values, noise)

    def __len__(self) -> int:
        return sum(int(np.isfinite(own).sum()) for own in self.values.values())

    def __repr__(self) -> str:
        when = "steady" if self.times is None else f"{len(self.times)} times"
        where = f"{self.points.shape[1]} points and {when}"
        return f"<Observations: {len(self)} readings of {', '.join(self.values)} at {where}>"

    def on(self, equations: Sequence[Equation]) -> "Readings":
        """Return the readings on a problem's mesh, and refuse species and points that it lacks."""
        names, times = [each.name for each in equations], frame_times(self.times)
        for name in self.values.keys() - set(names):
            raise unknown_name("species in the observations:", name, names)
        located = Locator(equations[0].fine).locate_all(self.points)
        values, weights = np.zeros((2, len(times), len(names), self.points.shape[1]))
        for name, own in self.values.items():
            values[:, names.index(name)] = np.nan_to_num(own)
            weights[:, names.index(name)] = np.where(np.isnan(own), 0.0, 1 / self.noise[name])
        return Readings(located, times, values, weights)


class Readings(NamedTuple):
    """Observations on a mesh. The arrays are `(times, species, points)`, for all of its species.

    Attributes:
        times: That of the frame which each row is compared with; zero if steady.
        weights: One over the noise; zero at a gap.
    """

    located: Located
    times: Array
    values: Array
    weights: Array

    def rows_at(self, t: float) -> Array:
        """Return the rows that belong to the frame at time t."""
        return np.flatnonzero(np.abs(self.times - t) <= _SAME_TIME / 2 * t)

    def frames(self, times: Array) -> Array:
        """Return the number of each row's frame, among frames at these times."""
        return times.searchsorted(self.times * (1 - _SAME_TIME / 2))

    def residuals(self, u: Array, rows: Array | slice = slice(None)) -> Array:
        """Return (u − value) / noise in some rows, with zeros at the gaps."""
        return (u - self.values[rows]) * self.weights[rows]


def frame_times(times: Array | None) -> Array:
    """Return the time of each reading's frame: times that differ only by rounding share one."""
    if times is None:
        return np.zeros(1)
    distinct = np.unique(times)
    distinct = distinct[np.diff(distinct, append=np.inf) > _SAME_TIME * distinct]
    return distinct[distinct.searchsorted(times)]


def _checked_times(times: Any) -> Array:
    listed = real_array(times, "times").copy()
    check_values(listed, "times", "non-negative")
    if listed.ndim != 1:
        raise InputError(f"times must be a list of times, or None if steady; not {times!r}")
    return listed


def _checked_noise(noise: Any, name: str, values: Array) -> Array:
    if isinstance(noise, Mapping) and name not in noise:
        raise InputError(f"noise has no entry for species {name!r}")
    own = real_array(noise[name] if isinstance(noise, Mapping) else noise, "noise")
    try:
        own = np.where(np.isnan(values), 1.0, np.broadcast_to(own, values.shape))
    except ValueError:
        raise InputError(f"noise of shape {own.shape} does not fit {values.shape} values") from None
    check_values(own, "noise", "positive")
    return own


def _numbered(rows: Array) -> Array:
    """Return a number for each row: the same for equal ones, in the order of their appearance."""
    _, first, numbers = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[numbers.ravel()]


def _repeats(numbers: Array) -> Array:
    """Return how often each number has occurred before."""
    order = np.argsort(numbers, kind="stable")
    counts = np.arange(len(numbers)) - np.searchsorted(numbers[order], numbers[order])
    return counts[np.argsort(order)]
