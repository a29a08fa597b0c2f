"""A table with a row per reading: where it was taken, when, and the value of each species."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.axes import axis_of, is_time_name
from msfem.exceptions import InputError
from msfem.readers.raster import Request
from msfem.readers.table_layout import MISSING, NUMERIC, Line, not_a_number
from msfem.readers.table_numbers import numbers_of
from msfem.readers.tables import lines_of
from msfem.readers.text import read_text
from msfem.readers.xlsx import sheet_lines

_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_INDEX = re.compile(r"|index|unnamed: 0", re.I)  # as pandas and R write it


class Table(NamedTuple):
    """The columns of such a table. A gap is NaN."""

    points: Array  # (dim, rows)
    times: Array | None
    values: dict[str, Array]


def read_readings(path: Path) -> Table:
    """Return the readings in a text or a workbook. Columns of text, such as names, are left out."""
    comment: list[str]
    if path.suffix.lower() == ".xlsx":
        lines, comment, delimiter = sheet_lines(path, Request())[0], [], None
    else:
        lines, comment, delimiter = lines_of(read_text(path))
    start = next((k for k, line in enumerate(lines) if _is_row(line)), len(lines))
    titles, rows = [comment, *(line.fields for line in lines[:start])], lines[start:]
    header = next((each for each in titles[::-1] if 0 in map(axis_of, each)), None)
    if header is None or not rows:
        raise InputError("it needs a header such as x, y, t, h, and then a row for each reading")
    names = [_UNIT.sub("", each) for each in header]
    for row in rows:
        # Without a delimiter, or one at its end, a short row does not show which value it lacks.
        if not len(row.fields) <= len(names) <= max(row.cells, len(row.fields)):
            raise InputError(
                f"line {row.number} has {len(row.fields)} values, but the header has {len(names)} "
                "names; write a gap as NaN"
            )
    rows = [row._replace(fields=row.fields + [""] * (len(names) - len(row.fields))) for row in rows]
    axes, time = _axes(names), [k for k, name in enumerate(names) if is_time_name(name)][:1]
    others = [
        k for k in range(len(names)) if k not in axes + time and _holds_values(k, names, rows)
    ]
    if len({names[k] for k in axes + time + others}) < len(axes + time + others):
        raise InputError(f"two of its columns have one name: {', '.join(names)}")
    if not others:
        raise InputError(f"none of its columns holds values of a species: {', '.join(names)}")
    table = _numbers(rows, axes + time, others, delimiter).T
    values = {names[k]: own for k, own in zip(others, table[-len(others) :], strict=True)}
    return Table(table[: len(axes)], table[len(axes)] if time else None, values)


def _is_row(line: Line) -> bool:
    is_number = [bool(NUMERIC.fullmatch(field)) for field in line.fields]
    return sum(is_number) > 1 and (line.cells > 0 or 2 * sum(is_number) > len(is_number))


def _axes(names: list[str]) -> list[int]:
    """Return the columns of x, y and z. Only its letter names z, as a level may be a reading."""
    found: list[int] = []
    for axis, letter in enumerate("xyz"):
        exact = [k for k, name in enumerate(names) if name.lower() == letter]
        other = [k for k, name in enumerate(names) if axis_of(name) == axis < 2]
        if len(found) == axis:
            found += (exact or other)[:1]
    return found


def _holds_values(column: int, names: list[str], rows: list[Line]) -> bool:
    has_numbers = any(NUMERIC.fullmatch(row.fields[column]) for row in rows)
    return has_numbers and not _INDEX.fullmatch(names[column])


def _numbers(
    rows: list[Line], needed: list[int], others: list[int], delimiter: str | None
) -> Array:
    """Return these columns as `(rows, columns)`; only the `others` may have gaps."""
    kept, present = [], []
    for row in rows:
        has = needed + [k for k in others if not MISSING.fullmatch(row.fields[k])]
        if not all(NUMERIC.fullmatch(row.fields[k]) for k in has):
            fields = [field if k in has else "0" for k, field in enumerate(row.fields)]
            raise not_a_number(row._replace(fields=fields))
        kept.append(row._replace(fields=[row.fields[k] for k in has]))
        present.append([k in has for k in needed + others])
    table = np.full(np.shape(present), np.nan)
    table[np.array(present)] = numbers_of(kept, delimiter)
    return table
