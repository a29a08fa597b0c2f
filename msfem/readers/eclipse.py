"""Cell properties from Eclipse keyword files."""

import re
import warnings
from math import prod
from pathlib import Path

import numpy as np

from msfem.arguments import unknown_name
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.deck import OPERATIONS, Keyword, keywords
from msfem.readers.limits import check_count
from msfem.readers.text import NUMBER, to_float

_REPEAT = re.compile(r"(\d{1,30})\*(.*)", re.A)
_OPAQUE = ("IMPORT", "PYINPUT")  # these can set any array, out of our sight

Box = tuple[slice, ...]


def read_eclipse(
    path: Path, shape: tuple[int, ...] | None, keyword: str | None, masks: bool
) -> Array:
    """One property as `[i, j, k]`, without axes of length 1; NaN where inactive if it `masks`."""
    deck, wanted = keywords(path), (keyword or "PERMX").upper()
    needed = _sources(deck, wanted) | (_sources(deck, "ACTNUM") if masks else set())
    if not any(each.name == wanted or wanted in _targets(each) for each in deck):
        arrays = {each.name for each in deck if len(each.records) == 2 and each.records[0]}
        raise unknown_name("keyword", wanted, arrays | {t for each in deck for t in _targets(each)})
    grid = _grid_shape(deck, shape, wanted)
    values = {name: np.full(grid, np.nan) for name in needed}
    box: Box = tuple(slice(0, n) for n in grid)
    for each in deck:
        if each.name in ("BOX", "ENDBOX", "EDIT", "PROPS", "REGIONS", "SOLUTION"):
            whole = tuple(slice(0, n) for n in grid)
            box = _box(_items(each.records[0]), whole, grid, each) if each.name == "BOX" else whole
        elif each.name in needed:
            _assign(values[each.name][box], each)
        elif each.name in OPERATIONS:
            _operate(values, each, box, grid)
        elif each.name in _OPAQUE or needed & {
            t.upper() for r in each.records for t in r[:3] if not each.name.startswith("RPT")
        }:
            raise InputError(f"{each.where}: {each.name} may change {wanted}, and is not supported")
        elif each.name == "ACTNUM" and any(t.rpartition("*")[2] == "0" for t in each.records[0]):
            warnings.warn(
                f"{each.where}: the cells that ACTNUM switches off are read too", stacklevel=2
            )
    inactive = values["ACTNUM"] == 0 if masks else np.False_
    if (unset := np.isnan(values[wanted]) & ~inactive).any():
        first = tuple(int(k) + 1 for k in np.argwhere(unset)[0])
        raise InputError(f"{wanted} has no value in {unset.sum()} cells; the first is {first}")
    return np.where(inactive, np.nan, values[wanted]).squeeze()


def _targets(keyword: Keyword) -> list[str]:
    if keyword.name not in OPERATIONS:
        return []
    place = keyword.name == "COPY"
    return [record[place].upper() for record in keyword.records if len(record) > 1]


def _sources(deck: list[Keyword], wanted: str) -> set[str]:
    """The arrays that are copied, directly or not, into the wanted one."""
    needed = {wanted}
    copies = [r for each in deck if each.name == "COPY" for r in each.records if len(r) > 1]
    for source, target, *_ in reversed(copies):
        if target.upper() in needed:
            needed.add(source.upper())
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
        repeat = _REPEAT.fullmatch(token)
        count, text = (int(repeat[1]), repeat[2]) if repeat else (1, token)
        if count == 0 or not (NUMBER.fullmatch(text) or (repeat and not text)):
            raise InputError(f"{keyword.where}: {token[:40]!r} in {keyword.name} is not a number")
        counts.append(count)
        values.append(to_float(text) if text else np.nan)
    if len(keyword.records) != 2 or keyword.records[1]:
        raise InputError(f"{keyword.where}: {keyword.name} must be numbers that end with one /")
    check_count([sum(counts)], f"{keyword.where}: {keyword.name}")
    return np.array(counts, dtype=int), np.array(values)


def _assign(target: Array, keyword: Keyword) -> None:
    counts, values = _runs(keyword)
    if counts.sum() != prod(target.shape):
        raise InputError(
            f"{keyword.where}: {keyword.name} has {counts.sum()} values, but the shape "
            f"{target.shape} needs {target.size}"
        )
    given = np.repeat(values, counts).reshape(target.shape, order="F")
    np.copyto(target, given, where=~np.isnan(given))


def _items(record: list[str], count: int = 8) -> list[str]:
    """The first items of a record, repeats expanded; an empty string is a default."""
    items: list[str] = []
    for token in record[:count]:
        repeat = _REPEAT.fullmatch("1*" if token == "*" else token)
        items += [repeat[2]] * min(int(repeat[1]), count) if repeat else [token]
    return (items + [""] * count)[:count]


def _box(items: list[str], default: Box, grid: tuple[int, ...], keyword: Keyword) -> Box:
    if not all(re.fullmatch(r"\d{0,12}", item, re.A) for item in items[:6]):
        raise InputError(f"{keyword.where}: the box of {keyword.name} must be integers")
    if any(items[:6]) and not all(items[:6]) and default != tuple(slice(0, n) for n in grid):
        raise InputError(
            f"{keyword.where}: simulators differ on a partly defaulted box; fill it in"
        )
    box = tuple(
        slice(int(low) - 1 if low else own.start, int(high) if high else own.stop)
        for low, high, own in zip(items[0:6:2], items[1:6:2], default, strict=False)
    )
    if not all(0 <= each.start < each.stop <= n for each, n in zip(box, grid, strict=False)):
        raise InputError(f"{keyword.where}: the box of {keyword.name} is outside the grid {grid}")
    return box


def _operate(values: dict[str, Array], keyword: Keyword, box: Box, grid: tuple[int, ...]) -> None:
    if keyword.records[-1]:
        raise InputError(f"{keyword.where}: each record of {keyword.name} must end with /")
    for record in filter(None, keyword.records):
        name, operand, *limits = _items(record)
        box = _box(limits, box, grid, keyword)  # a record without a box keeps the one before
        if keyword.name == "COPY":
            if operand.upper() in values:
                source = values.get(name.upper())
                values[operand.upper()][box] = np.nan if source is None else source[box]
        elif (target := values.get(name.upper())) is not None:
            if not NUMBER.fullmatch(operand):
                raise InputError(f"{keyword.where}: {keyword.name} {name} needs a number")
            number, old = to_float(operand), target[box]
            target[box] = {"MULTIPLY": old * number, "ADD": old + number}.get(keyword.name, number)
