"""Telling the numbers of a table from its titles, headers and labels."""

import re
from math import prod
from typing import NamedTuple

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.text import NUMBER

NUMERIC = re.compile(rf"[-+]?[.,]?\d[\d.,]*([ed][-+]?\d+)?|{NUMBER.pattern}", re.I | re.A)
MISSING = re.compile(r"|n/?a|null|none|[-?*.]+|#.*", re.I)
_LIKE_A_NUMBER = re.compile(r"\W*\d")
_INDEX = re.compile(r"|index|id|row|no\.?|unnamed: 0", re.I)
_GRID_WORDS = (
    r"n_?[xyzijk]|d[xyz]|[xyz](min|max)|n_?(col|row|lay)\w*|cols|columns|rows|dim(s|ens|ensions?|size)?"
    r"|sizes?|shape|grid|width|height|spacing|origin|cell_?size|no_?data\w*|north|south"
)
# A line that states a grid, as `nx = 60` does, or a keyword of some program with its numbers.
_STATEMENT = re.compile(
    rf"(?i:\W*({_GRID_WORDS})\W+[-+.]?\d.*|.*\bn[xyz]\W*[=:]\W*\d.*)"
    r"|[A-Z]+_[A-Z_]+[ =:]+[-+.\d eE]+"
)


class Line(NamedTuple):
    """A line or a row that holds anything.

    Attributes:
        cells: The number of its fields, with the empty ones at its end that `fields` lacks.
    """

    number: int
    fields: list[str]
    starts_quoted: bool = False
    cells: int = 0


def trimmed(fields: list[str]) -> list[str]:
    """Return the fields without empty ones at the end: a last delimiter starts no column."""
    while fields and not fields[-1]:
        fields.pop()
    return fields


def titles_and_body(lines: list[Line]) -> tuple[list[Line], list[Line]]:
    """The lines above the numbers and those of numbers, without empty or labelling columns."""
    if (
        len(lines) > 1
        and not any(_are_numbers(line) for line in lines[1:3])
        and _has_labels(lines[0], lines[1:])
    ):
        lines = [
            lines[0]._replace(fields=lines[0].fields[-len(lines[1].fields) + 1 :]),
            *_cut(lines[1:]),
        ]
    start = next((k for k, line in enumerate(lines) if _are_numbers(line)), None)
    if start is None:
        culprit = next(
            (line for line in lines if any(map(_LIKE_A_NUMBER.match, line.fields))), None
        )
        raise not_a_number(culprit) if culprit else InputError("it holds no numbers")
    titles, body = lines[:start], lines[start:]
    for above, line in zip([None, *titles], titles, strict=False):
        _check_title(line, above, len(body[0].fields))
    while all(line.fields[:1] == [""] for line in body):
        titles, body = _cut([line for line in titles if line.fields[:1] == [""]]), _cut(body)
    first = body[0].fields
    if first[0] == "" and first[1:] == _counting(len(first) - 1, 0):  # the header of pandas
        titles, body = body[:1], body[1:]
    if not body:
        raise InputError("it holds no numbers")
    if titles and _has_labels(titles[-1], body):
        is_named = len(titles[-1].fields) == len(body[0].fields)
        titles, body = [*titles[:-1], *(_cut(titles[-1:]) if is_named else titles[-1:])], _cut(body)
    return titles, body


def check_first_row(table: Array, first: Line) -> None:
    """Refuse, or warn of, a first row of numbers that may be a header."""
    width = table.shape[1]
    if 2 <= width <= 3 and all(field.isascii() and field.isdigit() for field in first.fields):
        counts = [int(field[:20]) for field in first.fields]
        if min(counts[:2]) > 1 and prod(counts) == table[1:].size:
            raise InputError(
                f"line {first.number} may state the dimensions, {' '.join(first.fields)}, of an "
                f"unknown format; start it with # if so, or give shape={table.shape} if not"
            )
    # Spreadsheets drop the point from whole numbers, so a short row from 1 is likely data.
    starts = (0, 1) if width > 5 else (0,)
    if min(table.shape) > 1 and first.fields in (_counting(width, start) for start in starts):
        doubt = (
            f"line {first.number} counts the columns, so it may be a header; start it with # if so"
        )
        if (table != table.round()).any():
            raise InputError(f"{doubt}, or write its numbers with a decimal point if not")
        if width > 2 or table[1:].max() > 1:  # else it is a row of an image of two labels
            warn(f"{doubt}. It is read as values")


def warn_of_empty_columns(titles: list[Line], body: list[Line]) -> None:
    """Warn if the header names last columns that are empty in every row."""
    names, width = titles[-1].fields if titles else [], len(body[0].fields)
    if width < len(names) <= min(line.cells for line in body) and all(names):
        warn(f"the column {names[width]!r} holds no values, and is left out")


def check_stated_shape(titles: list[Line], shape: tuple[int, ...]) -> None:
    """Refuse a table whose title gives other dimensions, such as 60 x 220, for as many values."""
    for line in titles:
        text = " ".join(line.fields)
        for found in re.findall(r"\d{1,9}(?: ?[x×] ?\d{1,9})+", text):
            counts = tuple(map(int, re.findall(r"\d+", found)))
            if prod(counts) == prod(shape) and tuple(n for n in counts if n > 1) != shape:
                raise InputError(
                    f"line {line.number} states the dimensions {found}, but the table has the "
                    f"shape {shape}; give the shape that is meant"
                )


def not_a_number(line: Line, pattern: re.Pattern[str] = NUMERIC) -> InputError:
    """The error for the first field that is none."""
    column, field = next((k, f) for k, f in enumerate(line.fields, 1) if not pattern.fullmatch(f))
    found = f"{field[:40]!r} is not a number" if field else "the value is missing"
    return InputError(f"line {line.number}, column {column}: {found}; comments start with #")


def _are_numbers(line: Line) -> bool:
    return any(line.fields) and all(NUMERIC.fullmatch(field) for field in line.fields if field)


def _check_title(line: Line, above: Line | None, width: int) -> None:
    if _STATEMENT.fullmatch(text := " ".join(line.fields)[:200]):
        raise InputError(
            f"line {line.number}, {text[:60]!r}, belongs to the header of a format that is not "
            "known; to read the numbers as a plain table or list, start such lines with #"
        )
    if len(line.fields) != width:
        return
    is_word = [
        not (NUMERIC.fullmatch(f) or MISSING.fullmatch(f)) or f in ("", "-") for f in line.fields
    ]
    if above and len(above.fields) == width and all(is_word):  # units, under the names
        return
    # A damaged first row must not pass for a title.
    digits = [bool(_LIKE_A_NUMBER.match(field)) for field in line.fields]
    gaps = [bool(MISSING.fullmatch(field)) for field in line.fields]
    valueless = all(digit or gap for digit, gap in zip(digits, gaps, strict=True))
    if valueless or digits[0] or 2 * sum(digits) > width:
        raise not_a_number(line)


def _has_labels(header: Line, body: list[Line]) -> bool:
    """Whether the first column names the rows, as pandas and R write them."""
    width, labels = len(body[0].fields), [line.fields[0] for line in body if line.fields]
    if width < 2:
        return False
    counts = labels in (_counting(len(body), 0), _counting(len(body), 1))
    if len(header.fields) == width:
        return not header.fields[0] or (counts and bool(_INDEX.fullmatch(header.fields[0])))
    is_from_r = header.starts_quoted and all(line.starts_quoted for line in body)
    is_from_r |= counts and (len(body) > 3 or header.fields[0] in ("V1", "X1"))
    return len(header.fields) == width - 1 and is_from_r


def _cut(lines: list[Line]) -> list[Line]:
    return [Line(line.number, line.fields[1:], cells=line.cells - 1) for line in lines]


def _counting(count: int, start: int) -> list[str]:
    return list(map(str, range(start, start + count)))
