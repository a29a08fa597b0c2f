"""Telling the values in a table of points from the remarks beside them."""

import re

from msfem.exceptions import InputError, warn
from msfem.readers.points import axis_of
from msfem.readers.raster import Request
from msfem.readers.table_layout import MISSING, NUMERIC, Line, trimmed

_REMARK = re.compile(r"(note|comment|remark|description)s?|", re.I)


def names_coordinates(fields: list[str]) -> bool:
    """Return whether a header has x and y, and at least one more column."""
    return len(fields) > 2 and {0, 1} <= set(map(axis_of, fields))


def without_remarks(lines: list[Line], request: Request) -> list[Line]:
    """Return a table of points without its columns that hold text or nothing; any other as it is.

    Such a column may be the values, exported badly. So it is an error if no other is left, and
    unless it is plainly text, a warning.
    """
    start = next((k for k, line in enumerate(lines) if _has_two_numbers(line)), len(lines))
    at = next((k for k, line in enumerate(lines[:start]) if names_coordinates(line.fields)), None)
    if at is None or start == len(lines):
        return lines
    names = lines[at].fields
    columns = {
        k: [line.fields[k] if k < len(line.fields) else "" for line in lines[start:]]
        for k, name in enumerate(names)
        if name and axis_of(name) is None
    }
    remarks = {k: fields for k, fields in columns.items() if not _is_mostly_numbers(fields)}
    if not remarks or request.shape == (len(lines) - start, len(lines[start].fields)):
        return lines
    if request.keyword in (names[k] for k in remarks):
        raise _no_values(request.keyword)
    left = [name for k, name in enumerate(names) if name and k not in remarks]
    doubtful = [names[k] for k, fields in remarks.items() if not _is_text(names[k], fields)]
    # If only x, y and z are left, z may hold the values, unless constant or beside a spoilt column.
    lacks_values = None not in map(axis_of, left) and not request.keyword
    if len(left) < 3 or (lacks_values and (doubtful or _has_constant_z(names, lines[start:]))):
        raise _no_values(doubtful[0] if doubtful else names[min(remarks)])
    if doubtful and not request.keyword:
        warn(f"the column {doubtful[0]!r} is left out, as most of its rows hold no number")
    # Where spaces are the delimiter, a last remark of several words has several fields.
    end = len(names) if len(names) - 1 in remarks else None
    return lines[:at] + [
        Line(line.number, trimmed([f for k, f in enumerate(line.fields[:end]) if k not in remarks]))
        for line in lines[at:]
    ]


def _no_values(column: str) -> InputError:
    return InputError(f"it lists points, but its column {column!r} holds no values for them")


def _has_two_numbers(line: Line) -> bool:
    return sum(bool(NUMERIC.fullmatch(field)) for field in line.fields) > 1


def _has_constant_z(names: list[str], rows: list[Line]) -> bool:
    columns = [k for k, name in enumerate(names) if axis_of(name) == 2]
    return any(len({tuple(row.fields[k : k + 1]) for row in rows}) == 1 for k in columns)


def _is_mostly_numbers(fields: list[str]) -> bool:
    return 2 * sum(map(bool, map(NUMERIC.fullmatch, fields))) > len(fields)


def _is_text(name: str, fields: list[str]) -> bool:
    """Return whether a column is named as a remark, or has words or dates and nothing else."""
    given = [field for field in set(fields) if not MISSING.fullmatch(field)]
    is_word = [bool(re.match(r"[^\W\d]|\d+([-/.])\d+\1\d", f)) for f in given]
    return bool(_REMARK.fullmatch(name) or (given and all(is_word)))
