"""Telling the values in a table of points from the remarks beside them."""

import re
from collections.abc import Sequence

from msfem.axes import axis_of
from msfem.exceptions import InputError, warn
from msfem.readers.raster import Request
from msfem.readers.table_layout import MISSING, NUMERIC, Line

_REMARK = re.compile(r"(note|comment|remark|description)s?|", re.I)
_WORD_OR_DATE = re.compile(r"[^\W\d]|\d+([-/.])\d+\1\d")

Column = list[str]


def names_coordinates(fields: Sequence[str]) -> bool:
    """Return whether a header has x and y, and at least one more column."""
    return len(fields) > 2 and {0, 1} <= set(map(axis_of, fields))


def without_remarks(lines: list[Line], comment: Sequence[str], request: Request) -> list[Line]:
    """Return a table of points without its columns of text or of nothing; any other as it is.

    Args:
        comment: The words of a comment above the table, which may be its header.
    """
    start = next((k for k, line in enumerate(lines) if _has_two_numbers(line)), len(lines))
    titles, rows = [Line(0, list(comment)), *lines[:start]], lines[start:]
    header = next((line for line in titles[::-1] if names_coordinates(line.fields)), None)
    if header is None or not rows or request.shape == (len(rows), len(rows[0].fields)):
        return lines
    names, width = header.fields, max(len(row.fields) for row in rows)
    if header.cells:
        names = names + [""] * (width - len(names))
    elif len(names) > width:  # spaces are the delimiter, and some name has several words
        return lines
    columns = [[(row.fields[k:] or [""])[0] for row in rows] for k in range(len(names))]
    remarks = {k for k, name in enumerate(names) if _is_remark(name, columns[k])}
    if not remarks or not _are_grid_points(names, columns):
        return lines
    _check_what_is_left(names, columns, remarks, request.keyword)
    # Where spaces are the delimiter, a last remark of several words has several fields.
    end = len(names) if len(names) - 1 in remarks else None
    return [
        Line(line.number, [field for k, field in enumerate(line.fields[:end]) if k not in remarks])
        for line in [*titles[titles.index(header) :], *rows]
    ]


def _has_two_numbers(line: Line) -> bool:
    return sum(bool(NUMERIC.fullmatch(field)) for field in line.fields) > 1


def _is_remark(name: str, column: Column) -> bool:
    """Return whether a column is no coordinate, and has a number in at most half of its rows."""
    if axis_of(name) is not None:
        return False
    return 2 * sum(map(bool, map(NUMERIC.fullmatch, column))) <= len(column)


def _are_grid_points(names: list[str], columns: list[Column]) -> bool:
    """Return whether the points are distinct and share coordinates; else the header is a title."""
    axes = [own for name, own in zip(names, columns, strict=True) if axis_of(name) is not None]
    count = len(set(zip(*axes, strict=True)))
    return count == len(axes[0]) and any(1 < len(set(axis)) < count for axis in axes)


def _check_what_is_left(
    names: list[str], columns: list[Column], remarks: set[int], keyword: str | None
) -> None:
    """Refuse, or warn of, a column that is left out although it may be the values, spoilt."""
    dropped = [names[k] for k in sorted(remarks)]
    spoilt = [names[k] for k in sorted(remarks) if not _is_text(names[k], columns[k])]
    left = {k: axis_of(name) for k, name in enumerate(names) if name and k not in remarks}
    # If only x, y and z are left, z may hold the values, unless it is constant.
    z_varies = any(axis == 2 and len(set(columns[k])) > 1 for k, axis in left.items())
    has_values = None in left.values() or keyword or (z_varies and not spoilt)
    if keyword in dropped or len(left) < 3 or not has_values:
        name = keyword if keyword in dropped else (spoilt or dropped)[0]
        raise InputError(f"it lists points, but its column {name!r} holds no values for them")
    if spoilt and not keyword:
        warn(f"the column {spoilt[0]!r} is left out, as most of its rows hold no number")


def _is_text(name: str, column: Column) -> bool:
    """Return whether a column is named as a remark, or has words or dates and nothing else."""
    given = [field for field in set(column) if not MISSING.fullmatch(field)]
    return bool(_REMARK.fullmatch(name) or (given and all(map(_WORD_OR_DATE.match, given))))
