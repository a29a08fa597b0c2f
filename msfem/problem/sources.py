"""The forms that a source may take: a coefficient, wells, or a list of these."""

from typing import Any

import numpy as np

from msfem.arguments import check_values, finite_number, real_array, warn_of_time_argument
from msfem.exceptions import InputError
from msfem.problem.coefficients import Coefficient, Sum, freeze
from msfem.problem.flow import PointSources

_MOST_NUMBERS = 3  # a longer list of plain numbers is a value per cell, whether or not that fits


def freeze_source(value: Any, name: str) -> Coefficient:
    """Return a checked, read-only copy of a source."""
    if isinstance(value, Sum):
        return value
    if isinstance(value, PointSources):
        return _freeze_wells(value, name)
    if isinstance(value, list | tuple):
        return _freeze_list(value, name)
    return freeze(value, name, timed=True)


def spread_and_wells(source: Coefficient, mesh: Any) -> tuple[Coefficient, PointSources | None]:
    """Return the part of a frozen source that is a density, and its wells if it has any."""
    if isinstance(source, PointSources):
        return 0.0, source
    if isinstance(source, Sum):
        return Sum(source.on(mesh).terms), source.wells
    return source, None


def _freeze_list(entries: Any, name: str) -> Coefficient:
    """A list of numbers or of equal arrays may also be one array, which only the mesh can tell."""
    try:
        is_numeric = bool(entries) and np.asarray(entries).dtype.kind in "biuf"
    except ValueError:  # the entries have different shapes
        is_numeric = False
    stacked = freeze(entries, name) if is_numeric else None
    if stacked is not None:
        is_written_out = stacked.ndim < 3 and isinstance(entries[0], list | tuple)
        if is_written_out or (stacked.ndim == 1 and len(stacked) > _MOST_NUMBERS):
            return stacked
    terms, wells = list[Coefficient](), list[PointSources]()
    for entry in (freeze_source(each, name) for each in entries):
        if isinstance(entry, Sum) and entry.wells:
            wells.append(entry.wells)
            entry = Sum(entry.terms)
        (wells if isinstance(entry, PointSources) else terms).append(entry)
    return Sum(tuple(terms), _joined(wells, name), stacked)


def _joined(wells: list[PointSources], name: str) -> PointSources | None:
    if not wells:
        return None
    if len({len(each.points) for each in wells}) > 1:
        raise InputError(f"{name} has PointSources in different dimensions")
    rates = tuple(rate for each in wells for rate in each.rates)
    return PointSources(np.hstack([each.points for each in wells]), rates)


def _freeze_wells(wells: PointSources, name: str) -> PointSources:
    """The result has points of shape `(dim, n)`, and n rates."""
    points = real_array(wells.points, f"the points in the {name}").copy()
    check_values(points, f"the points in the {name}", "finite")
    given = wells.rates.tolist() if isinstance(wells.rates, np.ndarray) else wells.rates
    if points.ndim < 2:  # one point, or with a rate for each entry, several in 1D
        is_row = isinstance(given, list | tuple) and len(given) == points.size
        points = points.reshape((1, -1) if is_row else (-1, 1))
    rates = given if isinstance(given, list | tuple) else [given] * np.atleast_2d(points).shape[1]
    if points.ndim != 2 or len(points) not in (1, 2, 3) or len(rates) != points.shape[1]:
        raise InputError(
            f"{name}: PointSources needs points of shape (dim, n), a row per axis, and n rates; "
            f"not shape {points.shape} and {len(rates)} rates"
        )
    label = f"a rate in the {name}"
    for rate in filter(callable, rates):
        warn_of_time_argument(rate, ("t",), label)
    return PointSources(points, tuple(r if callable(r) else finite_number(r, label) for r in rates))
