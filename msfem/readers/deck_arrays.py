"""The cell arrays of an Eclipse deck, after all the operations that the deck applies to them."""

import re
from math import prod

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.deck import OPERATIONS, REPEAT, Keyword, canonical
from msfem.readers.limits import check_count
from msfem.readers.text import NUMBER, numbers_in, to_float

SIZES = ("DX", "DY", "DZ")
PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
MULTIPLIERS = ("MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-", "MULTR", "MULTTHT")

_OPAQUE = ("IMPORT", "PYINPUT")  # these can set any array, out of our sight
_SECTIONS = ("ENDBOX", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION")
_FROM_THE_TOP = (*PERMEABILITIES, "PORO", *SIZES)  # lower layers may be left out
_CUMULATIVE = ("MULTPV", *MULTIPLIERS)  # those of the EDIT section multiply those of GRID
_DEFAULTS = dict.fromkeys(("ACTNUM", "NTG", *_CUMULATIVE), 1.0)

Box = tuple[slice, ...]


class Deck:
    """The keywords of a deck, and the shape of its grid.

    Args:
        shape: The shape that the user has given, if any.
        wanted: The array whose length is reported if the shape is unknown.
    """

    def __init__(self, keywords: list[Keyword], shape: tuple[int, ...] | None, wanted: str) -> None:
        self.keywords = keywords
        self.shape = self._stated_shape(shape) or self._given_shape(shape, wanted)

    def last(self, *names: str) -> Keyword | None:
        """Return the last keyword with one of these names."""
        return next((each for each in reversed(self.keywords) if each.name in names), None)

    def defines(self, name: str) -> bool:
        """Return whether any keyword sets or changes the array."""
        return defines(self.keywords, name)

    def array(self, wanted: str, start: Array | None = None, quiet: bool = False) -> Array:
        """Return an array as the deck leaves it, with NaN where it has no value.

        Args:
            start: The values before the first keyword, in place of the format's default.
            quiet: Whether to omit the warning about boxes on which simulators differ.
        """
        names = self._sources(wanted)
        values = {name: np.full(self.shape, _DEFAULTS.get(name, np.nan)) for name in names}
        if start is not None:
            values[wanted][:] = start
        box = whole = tuple(slice(0, n) for n in self.shape)
        factor: Array | float = 1.0
        for each in self.keywords:
            if each.name == "EDIT" and wanted in _CUMULATIVE:
                factor, values[wanted] = factor * values[wanted], np.ones(self.shape)
            if each.name in _SECTIONS:
                box = whole
            elif each.name == "BOX":
                box = _box(items(each.records[0]), box, self.shape, each)
            elif each.name in values:
                _assign(values[each.name], box, each)
            elif each.name in OPERATIONS:
                _operate(values, each, box, self.shape, quiet)
            elif each.name in _OPAQUE or (names & set(targets(each))):
                raise InputError(
                    f"{each.where}: {each.name} may change {wanted}, and is not supported"
                )
        return factor * values[wanted]

    def _sources(self, wanted: str) -> set[str]:
        """Return the names of the arrays that are copied, directly or not, into the wanted one."""
        needed = {wanted}
        copies = (each for each in self.keywords if each.name == "COPY")
        for source, target, *_ in reversed([r for k in copies for r in k.records if len(r) > 1]):
            if canonical(target) in needed:
                needed.add(canonical(source))
        return needed

    def _stated_shape(self, shape: tuple[int, ...] | None) -> tuple[int, ...] | None:
        stated = next((each for each in self.keywords if each.name in ("DIMENS", "SPECGRID")), None)
        if stated is None:
            return None
        counts = items(stated.records[0])[:3]
        if not all(item.isascii() and item.isdigit() and int(item[:20]) > 0 for item in counts):
            raise InputError(f"{stated.where}: {stated.name} needs three positive integers")
        grid = tuple(int(item[:20]) for item in counts)
        check_count(grid, stated.name)
        if shape is not None and [n for n in shape if n > 1] != [n for n in grid if n > 1]:
            raise InputError(f"shape is {shape}, but {stated.name} gives {grid}")
        return grid

    def _given_shape(self, shape: tuple[int, ...] | None, wanted: str) -> tuple[int, ...]:
        if shape is None:
            count = _runs(listed)[0].sum() if (listed := self.last(wanted)) else 0
            raise InputError(
                f"{wanted} has {count} values, and no DIMENS or SPECGRID; give its shape"
            )
        return (*shape, 1, 1)[: max(3, len(shape))]


def defines(keywords: list[Keyword], name: str) -> bool:
    """Return whether any of the keywords sets or changes the array."""
    return any(each.name == name or name in targets(each) for each in keywords)


def targets(keyword: Keyword) -> list[str]:
    """Return the arrays that a keyword's records would change, if it is an operation."""
    if keyword.name.startswith(("RPT", "FAULTS", "MULTFLT", "PATHS")):
        return []
    place = int(keyword.name in ("COPY", "COPYREG"))
    records = (record for record in keyword.records if len(record) > 1)
    return [canonical(record[place]) for record in records if record[place][:1].isalpha()]


def listed_values(keyword: Keyword, shape: tuple[int, ...]) -> Array:
    """Return the numbers of a keyword in this shape, with the first axis running fastest."""
    return _expanded(keyword, *_runs(keyword), shape)


def first_values(keyword: Keyword, count: int | None) -> Array:
    """Return the values among a keyword's first `count` numbers, without their repeats."""
    counts, values = _runs(keyword)
    return values if count is None else values[np.cumsum(counts) - counts < count]


def items(record: list[str], count: int = 8) -> list[str]:
    """Return the first items of a record, repeats expanded; an empty string is a default."""
    found: list[str] = []
    for token in record[:count]:
        repeat = REPEAT.fullmatch("1*" if token == "*" else token)
        found += [repeat[2]] * min(int(repeat[1]), count) if repeat else [token]
    return (found + [""] * count)[:count]


def _runs(keyword: Keyword) -> tuple[Array, Array]:
    """Return the repeat counts and values of an array; NaN stands for a default, as in `3*`."""
    tokens = list(keyword.records[0])
    counts = [1] * len(tokens)
    for place in [place for place, token in enumerate(tokens) if "*" in token]:
        if (repeat := REPEAT.fullmatch(tokens[place])) and int(repeat[1]):
            counts[place], tokens[place] = int(repeat[1]), repeat[2] or "nan"
    try:
        values = numbers_in(" ".join(tokens), keyword.name)
    except InputError as error:
        raise InputError(f"{keyword.where}: {error}") from None
    if len(values) != len(tokens) or len(keyword.records) != 2 or keyword.records[1]:
        raise InputError(f"{keyword.where}: {keyword.name} must be numbers that end with one /")
    check_count([sum(counts)], f"{keyword.where}: {keyword.name}")
    return np.array(counts, dtype=int), values


def _expanded(keyword: Keyword, counts: Array, values: Array, shape: tuple[int, ...]) -> Array:
    if counts.sum() != prod(shape):
        raise InputError(
            f"{keyword.where}: {keyword.name} has {counts.sum()} values, but the shape "
            f"{shape} needs {prod(shape)}; a comma separates values, and is no decimal mark"
        )
    return np.repeat(values, counts).reshape(shape, order="F")


def _assign(array: Array, box: Box, keyword: Keyword) -> None:
    (counts, values), target = _runs(keyword), array[box]
    if keyword.name in SIZES and counts.sum() < target.size:  # they need no box for that
        target = target[..., : max(counts.sum() // prod(target.shape[:2]), 1)]
    given = _expanded(keyword, counts, values, target.shape)
    np.copyto(target, given, where=~np.isnan(given))
    if keyword.name in _FROM_THE_TOP and box[2].start == 0:
        columns, source = array[box[:2]], -1 if keyword.name in SIZES else 0
        np.copyto(columns, given[..., source, None], where=np.isnan(columns))


def _box(limits: list[str], before: Box, grid: tuple[int, ...], keyword: Keyword) -> Box:
    """Return the box of a record: the one before if it has no limits; the grid fills in gaps."""
    if not all(re.fullmatch(r"\d{0,12}", item, re.A) for item in limits[:6]):
        raise InputError(f"{keyword.where}: the box of {keyword.name} must be integers")
    if not any(limits[:6]):
        return before
    box = tuple(
        slice(int(low or 1) - 1, int(high or n))
        for low, high, n in zip(limits[0:6:2], limits[1:6:2], grid, strict=False)
    )
    if not all(0 <= each.start < each.stop <= n for each, n in zip(box, grid, strict=False)):
        raise InputError(f"{keyword.where}: the box of {keyword.name} is outside the grid {grid}")
    return box


def _operate(
    values: dict[str, Array], keyword: Keyword, box: Box, grid: tuple[int, ...], quiet: bool
) -> None:
    if keyword.records[-1] or len(keyword.records) == 1:
        raise InputError(f"{keyword.where}: each record of {keyword.name} must end with /")
    whole = tuple(slice(0, n) for n in grid)
    for record in filter(None, keyword.records):
        name, operand, *limits = items(record)
        before, box = box, _box(limits, box, grid, keyword)
        source, target = canonical(name), canonical(operand if keyword.name == "COPY" else name)
        if target not in values:
            continue
        if any(limits) and not all(limits) and before != whole and not quiet:
            quiet = True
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
