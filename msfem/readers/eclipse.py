"""Cell properties from Eclipse keyword files."""

import re
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from msfem.arguments import unknown_name
from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.deck import OPERATIONS, REPEAT, Keyword, canonical, keywords
from msfem.readers.limits import check_count
from msfem.readers.raster import Raster, Request
from msfem.readers.text import NUMBER, to_float

_OPAQUE = ("IMPORT", "PYINPUT")  # these can set any array, out of our sight
_SECTIONS = ("ENDBOX", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION")
_SIZES = ("DX", "DY", "DZ")
_FROM_THE_TOP = ("PERMX", "PERMY", "PERMZ", "PORO", *_SIZES)  # lower layers may be left out

Box = tuple[slice, ...]


class _Property(Raster):
    def shaped(self, shape: tuple[int, ...] | None) -> Raster:
        """The grid has had that shape, and loses its axes of length 1 all the same."""
        return self


def read_eclipse(path: Path, request: Request) -> Raster:
    """One property as `[i, j, k]`, without axes of length 1."""
    deck, wanted = keywords(path), canonical(request.keyword or "PERMX")
    if not _defines(deck, wanted):
        arrays = {each.name for each in deck if len(each.records) == 2 and each.records[0]}
        raise unknown_name("keyword", wanted, arrays | {t for each in deck for t in _targets(each)})
    grid = _grid_shape(deck, request.shape, wanted)
    values, inactive = _array(deck, wanted, grid), np.zeros(grid, dtype=bool)
    if request.masks:
        inactive = _array(deck, "ACTNUM", grid) == 0
    elif switch := next((each for each in deck if _switches_off(each)), None):
        warn(f"{switch.where}: the cells that ACTNUM switches off are read too")
    if (unset := np.isnan(values) & ~inactive).any():
        first = tuple(int(k) + 1 for k in np.argwhere(unset)[0])
        raise InputError(f"{wanted} has no value in {unset.sum()} cells; the first is {first}")
    sizes = [_widths(deck, axis, grid) for axis in range(3)] if request.sizes else None
    return _Property.of(np.where(inactive, np.nan, values), sizes, fewest=0)


def _array(deck: list[Keyword], wanted: str, grid: tuple[int, ...]) -> Array:
    """One array after all that the deck does to it; NaN where it has no value."""
    values = {name: np.full(grid, np.nan) for name in _sources(deck, wanted)}
    box = whole = tuple(slice(0, n) for n in grid)
    for each in deck:
        if each.name in _SECTIONS:
            box = whole
        elif each.name == "BOX":
            box = _box(_items(each.records[0]), box, grid, each)
        elif each.name in values:
            _assign(values[each.name], box, each)
        elif each.name in OPERATIONS:
            _operate(values, each, box, grid)
        elif each.name in _OPAQUE or (set(values) & set(_targets(each))):
            raise InputError(f"{each.where}: {each.name} may change {wanted}, and is not supported")
    return values[wanted]


def _widths(deck: list[Keyword], axis: int, grid: tuple[int, ...]) -> Any:
    """The cell size along an axis, from DX or DXV and the like; NaN if there is none."""
    name = _SIZES[axis]
    if listed := [each for each in deck if each.name == f"{name}V"]:
        _assign(widths := np.full(grid[axis], np.nan), (), listed[-1])
        return widths
    if (grid[axis] == 1 and grid.count(1) == 1) or not _defines(deck, name):
        return np.nan
    sizes = np.moveaxis(_array(deck, name, grid), axis, 0).reshape(grid[axis], -1)
    if (np.ptp(sizes, axis=1) > 1e-6 * sizes.max(axis=1)).any():
        warn(f"{name} also varies across its own axis, so each slice gets its mean")
    return sizes.mean(axis=1)


def _defines(deck: list[Keyword], name: str) -> bool:
    return any(each.name == name or name in _targets(each) for each in deck)


def _switches_off(keyword: Keyword) -> bool:
    if keyword.name == "ACTNUM":
        return any(token.rpartition("*")[2] == "0" for token in keyword.records[0])
    return keyword.name == "EQUALS" and ["ACTNUM", "0"] in (r[:2] for r in keyword.records)


def _targets(keyword: Keyword) -> list[str]:
    """The arrays that its records would change, if it is an operation."""
    if keyword.name.startswith(("RPT", "FAULTS", "MULTFLT", "PATHS")):
        return []
    place = int(keyword.name in ("COPY", "COPYREG"))
    records = (record for record in keyword.records if len(record) > 1)
    return [canonical(record[place]) for record in records if record[place][:1].isalpha()]


def _sources(deck: list[Keyword], wanted: str) -> set[str]:
    """The arrays that are copied, directly or not, into the wanted one."""
    needed = {wanted}
    copies = [r for each in deck if each.name == "COPY" for r in each.records if len(r) > 1]
    for source, target, *_ in reversed(copies):
        if canonical(target) in needed:
            needed.add(canonical(source))
    return needed


def _grid_shape(deck: list[Keyword], shape: tuple[int, ...] | None, wanted: str) -> tuple[int, ...]:
    stated = next((each for each in deck if each.name in ("DIMENS", "SPECGRID")), None)
    if stated is None:
        if shape is None:
            count = sum(_runs(each)[0].sum() for each in [e for e in deck if e.name == wanted][:1])
            raise InputError(
                f"{wanted} has {count} values, and no DIMENS or SPECGRID; give its shape"
            )
        return (*shape, 1, 1)[: max(3, len(shape))]
    items = _items(stated.records[0])[:3]
    if not all(item.isascii() and item.isdigit() and int(item[:20]) > 0 for item in items):
        raise InputError(f"{stated.where}: {stated.name} needs three positive integers")
    grid = tuple(int(item[:20]) for item in items)
    check_count(grid, stated.name)
    if shape is not None and [n for n in shape if n > 1] != [n for n in grid if n > 1]:
        raise InputError(f"shape is {shape}, but {stated.name} gives {grid}")
    return grid


def _runs(keyword: Keyword) -> tuple[Array, Array]:
    """The repeat counts and values of an array; NaN stands for a default, as in `3*`."""
    counts, values = [], []
    for token in keyword.records[0]:
        repeat = REPEAT.fullmatch(token)
        count, text = (int(repeat[1]), repeat[2]) if repeat else (1, token)
        if count == 0 or not (NUMBER.fullmatch(text) or (repeat and not text)):
            raise InputError(f"{keyword.where}: {token[:40]!r} in {keyword.name} is not a number")
        counts.append(count)
        values.append(to_float(text) if text else np.nan)
    if len(keyword.records) != 2 or keyword.records[1]:
        raise InputError(f"{keyword.where}: {keyword.name} must be numbers that end with one /")
    check_count([sum(counts)], f"{keyword.where}: {keyword.name}")
    return np.array(counts, dtype=int), np.array(values)


def _assign(array: Array, box: Box, keyword: Keyword) -> None:
    (counts, values), target = _runs(keyword), array[box]
    if keyword.name in _SIZES and counts.sum() < target.size:  # they need no box for that
        target = target[..., : max(counts.sum() // prod(target.shape[:2]), 1)]
    if counts.sum() != target.size:
        raise InputError(
            f"{keyword.where}: {keyword.name} has {counts.sum()} values, but the shape "
            f"{target.shape} needs {target.size}; a comma separates values, and is no decimal mark"
        )
    given = np.repeat(values, counts).reshape(target.shape, order="F")
    np.copyto(target, given, where=~np.isnan(given))
    if keyword.name in _FROM_THE_TOP and box[2].start == 0:
        columns, source = array[box[:2]], -1 if keyword.name in _SIZES else 0
        np.copyto(columns, given[..., source, None], where=np.isnan(columns))


def _items(record: list[str], count: int = 8) -> list[str]:
    """The first items of a record, repeats expanded; an empty string is a default."""
    items: list[str] = []
    for token in record[:count]:
        repeat = REPEAT.fullmatch("1*" if token == "*" else token)
        items += [repeat[2]] * min(int(repeat[1]), count) if repeat else [token]
    return (items + [""] * count)[:count]


def _box(items: list[str], before: Box, grid: tuple[int, ...], keyword: Keyword) -> Box:
    """That of a record. With no limits it is the one before; else the grid fills in the rest."""
    if not all(re.fullmatch(r"\d{0,12}", item, re.A) for item in items[:6]):
        raise InputError(f"{keyword.where}: the box of {keyword.name} must be integers")
    if not any(items[:6]):
        return before
    box = tuple(
        slice(int(low or 1) - 1, int(high or n))
        for low, high, n in zip(items[0:6:2], items[1:6:2], grid, strict=False)
    )
    if not all(0 <= each.start < each.stop <= n for each, n in zip(box, grid, strict=False)):
        raise InputError(f"{keyword.where}: the box of {keyword.name} is outside the grid {grid}")
    return box


def _operate(values: dict[str, Array], keyword: Keyword, box: Box, grid: tuple[int, ...]) -> None:
    if keyword.records[-1] or len(keyword.records) == 1:
        raise InputError(f"{keyword.where}: each record of {keyword.name} must end with /")
    whole, warned = tuple(slice(0, n) for n in grid), False
    for record in filter(None, keyword.records):
        name, operand, *limits = _items(record)
        before, box = box, _box(limits, box, grid, keyword)
        source, target = canonical(name), canonical(operand if keyword.name == "COPY" else name)
        if target not in values:
            continue
        if any(limits) and not all(limits) and before != whole and not warned:
            warned = True
            warn(
                f"{keyword.where}: simulators differ on a partly defaulted box of {keyword.name}. "
                "As in OPM, the missing limits are those of the grid, not of the box before"
            )
        if keyword.name == "COPY":
            values[target][box] = values[source][box] if source in values else np.nan
        elif NUMBER.fullmatch(operand):
            number, old = to_float(operand), values[target][box]
            old[:] = {"MULTIPLY": old * number, "ADD": old + number}.get(keyword.name, number)
        else:
            raise InputError(f"{keyword.where}: {keyword.name} {name} needs a number")
