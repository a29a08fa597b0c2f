"""GSLIB and SGeMS files: a title, the number of variables, their names, and a row per cell."""

import re
from math import prod
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.limits import check_count
from msfem.readers.points import gridded
from msfem.readers.raster import Raster, Request, without
from msfem.readers.text import NUMBER, numbers_in

_SGEMS_NO_DATA, _GSLIB_NO_DATA = -9966699, 1e21
_UNESTIMATED = (-9999, -999, -99)  # kriging programs write -999, and simulations -99


class Header(NamedTuple):
    """The parts of a file."""

    title: str
    grid: Array  # what follows the number of variables
    names: list[str]
    body: str


def gslib_header(text: str) -> Header | None:
    """The parts of a text; None if it does not start as a GSLIB file."""
    start = re.match(r"(?:#[^\n]*\n)*?([^\n]*)\n[ \t]*0*([1-9]\d{0,3})((?:[ \t][^\n]*)?)\n", text)
    if not start or not all(map(NUMBER.fullmatch, start[3].split())):
        return None
    *names, body = text[start.end() :].split("\n", int(start[2]))
    names = [name.strip() for name in names]
    if len(names) < int(start[2]) or not all(map(_is_name, names)):
        return None
    return Header(start[1].strip(), numbers_in(start[3], "its second line"), names, body)


def read_gslib(header: Header, request: Request) -> Raster:
    """Return one variable, with NaN for no data; x runs fastest."""
    values, sizes = _variable(header, request)
    return Raster(without(values, _is_unestimated(values)), sizes)


def _is_unestimated(values: Array) -> Array:
    """Where the values are marks. A file declares none, so they must lie far below the data."""
    lowest = np.nanmin(values[~np.isin(values, _UNESTIMATED)], initial=0)
    marks = [mark for mark in _UNESTIMATED if mark < 2 * lowest]
    if -999 not in marks and (count := np.count_nonzero(values == -999)):
        warn(
            f"{count:,} values are -999, GSLIB's mark for no estimate; they are kept as values, "
            f"since others are as low as {lowest:g}"
        )
    return np.isin(values, marks)


def _variable(header: Header, request: Request) -> Raster:
    (shape, sizes), names = _grid(header), header.names
    check_count(shape or [1])
    values = numbers_in(header.body, "its values")
    if not len(values) or len(values) % len(names):
        raise InputError(f"it has {len(values):,} values for its {len(names)} variables")
    values = without(values, (values == _SGEMS_NO_DATA) | (np.abs(values) >= _GSLIB_NO_DATA))
    table = values.reshape(-1, len(names))
    if raster := gridded(table, names, request, needs_names=True):
        return raster
    if len(set(names)) < len(names):
        names = [str(number + 1) for number in range(len(names))]
    column = request.pick(dict(zip(names, table.T, strict=True)), "variables")
    if shape is None or (len(column) != prod(shape) and request.shape):
        return Raster(column)
    if len(column) != prod(shape):
        raise InputError(
            f"it has {len(column):,} rows, but its header states {' × '.join(map(str, shape))} "
            "cells; if it holds several realisations, give a shape with them along z"
        )
    return Raster.of(column.reshape(shape, order="F"), sizes)


def _is_name(line: str) -> bool:
    words = line.replace(",", " ").split()
    return bool(words) and not line.startswith("#") and not all(map(NUMBER.fullmatch, words))


def _grid(header: Header) -> tuple[list[int] | None, list[float] | None]:
    """The counts and the cell size, from where GSLIB, SGeMS and their successors put them."""
    if len(header.grid) >= 3 and _are_counts(header.grid[:3]):  # counts, origin, sizes
        return header.grid[:3].astype(int).tolist(), header.grid[6:9].tolist()
    words = header.title.replace(",", " ").split()
    count = next((k for k, word in enumerate(words) if not NUMBER.fullmatch(word)), len(words))
    numbers = numbers_in(" ".join(words[:count]), "its title")
    if (count >= 3 or count == len(words) == 2) and _are_counts(numbers[:3]):
        # Programs differ on whether the origin or the size comes first; only a size is positive.
        triples = {tuple(t) for t in (numbers[3:6], numbers[6:9]) if len(t) == 3 and t.min() > 0}
        is_clear = len(triples) == 1 and count >= 9
        return numbers[:3].astype(int).tolist(), list(triples.pop()) if is_clear else None
    found = re.search(r"(?<![\d.])(\d{1,9}) ?x ?(\d{1,9})(?: ?x ?(\d{1,9}))?", header.title, re.I)
    return [int(n) for n in found.groups("1")] if found else None, None


def _are_counts(numbers: Array) -> bool:
    return bool(((numbers >= 1) & (numbers < 2**53) & (numbers == numbers.round())).all())
