"""Tables and flat lists of numbers."""

import csv
import re
from collections.abc import Sequence
from math import prod

import numpy as np

from msfem.axes import axis_of
from msfem.exceptions import InputError
from msfem.readers.point_columns import names_coordinates, without_remarks
from msfem.readers.points import gridded
from msfem.readers.raster import Raster, Request
from msfem.readers.table_layout import (
    Line,
    check_first_row,
    check_stated_shape,
    titles_and_body,
    trimmed,
    warn_of_empty_columns,
)
from msfem.readers.table_numbers import GROUPED_BY_SPACES, numbers_of, without_wide_groups
from msfem.readers.text import plain_spaces

# A spreadsheet's error, such as #DIV/0! or the German #NV, is a bad value and starts no comment.
_HASH = r"#(?!N/A|[^\sa-z#,;]{1,15}[!?]|(?:NV|[^\W\da-z]/\w)\b|##+[,;\t])"
_COMMENT = re.compile(rf"^[ \t]*(?:[%!]|//|```|--(?!\d)).*|{_HASH}.*|[ \t](?:!|//|% ).*", re.M)
_WORD = re.compile(r"[A-Za-z]\w* +[(\[][^)\]]*[)\]]|\S+")  # a name keeps its unit, as in x [km]
_SAMPLE = 300  # lines at each end, from which the delimiter is judged


def read_table(text: str, request: Request) -> Raster:
    """Return the field of a text that is in no other format."""
    lines, comment, delimiter = lines_of(text, request.shape)
    return table_of(lines, request, comment, delimiter)


def lines_of(
    text: str, shape: tuple[int, ...] | None = None
) -> tuple[list[Line], list[str], str | None]:
    """Return the lines split into fields, the words of a comment just above, and the delimiter."""
    text = plain_spaces(without_wide_groups(text))
    raw = _COMMENT.sub("", text).split("\n")
    numbered = [(n, line) for n, line in enumerate(raw, 1) if line.strip(' \t,;|"')]
    delimiter = _delimiter([line for _, line in numbered], shape)
    lines = [_split(number, line, delimiter) for number, line in numbered]
    # NumPy and COMSOL write the names of the columns as a comment.
    above = (
        text.split("\n", lines[0].number)[lines[0].number - 2]
        if lines and lines[0].number > 1
        else ""
    )
    comment = re.findall(r"[^\s,;#%(\[]+(?: ?[(\[].*?[)\]])?", above)
    return lines, comment, delimiter


def table_of(
    lines: list[Line], request: Request, comment: Sequence[str] = (), delimiter: str | None = None
) -> Raster:
    """Return a table as `[row, column]`, the grid that its rows are points of, or a flat list."""
    titles, body = titles_and_body(without_remarks(lines, comment, request))
    shape = request.shape
    values, widths = numbers_of(body, delimiter), np.array([len(line.fields) for line in body])
    if (widths == widths[0]).all():
        table = values.reshape(len(body), -1)
        warn_of_empty_columns(titles, body)
        names, units = _header(titles, comment, widths[0])
        if raster := gridded(table, names, request, units=units):
            return raster
        if table.shape != shape:
            check_first_row(table, body[0])
        # The lines of a table of another shape are a list that was wrapped.
        values = table if table.shape == shape or not (shape or 1 in table.shape) else values
    elif shape is None:
        odd = body[int((widths != widths[0]).argmax())]
        raise InputError(
            f"line {odd.number} has {len(odd.fields)} values, but line {body[0].number} has "
            f"{widths[0]}; if this is a flat list of {len(values)} numbers, give its shape"
        )
    if values.ndim == 2 and shape is None:
        check_stated_shape(titles, values.shape)
    request.refuse_keyword()
    return Raster(values)


def _header(
    titles: list[Line], comment: Sequence[str], width: int
) -> tuple[list[str] | None, list[str]]:
    """Return the names of the columns, if any, and the row of units below them."""
    rows = [line.fields for line in titles]
    fitting = [row for row in (*rows, list(comment)) if len(set(row)) == len(row) == width]
    names = max(fitting, key=lambda each: 0 in map(axis_of, each), default=None)
    return names, rows[rows.index(names) + 1] if names in rows[:-1] else []


def _delimiter(lines: list[str], shape: tuple[int, ...] | None) -> str | None:
    """Return the character between values, judged by the lines of numbers; None is spaces."""
    numeric = re.compile(r"(?:[-+\d\s.,;|\"'ed]|nan|inf)*", re.I)
    ends = lines[:_SAMPLE] + lines[_SAMPLE:][-_SAMPLE:]
    sample = [s.strip() for s in ends if numeric.fullmatch(s) and any(map(str.isdigit, s))]
    if not sample:  # each row has a remark, which may hold any character
        for mark in (";", "|", "\t", ",", None):
            if any(names_coordinates(_split(0, line, mark).fields) for line in lines[:_SAMPLE]):
                return mark
    text = "\n".join(sample := sample or [line.strip() for line in lines[-1:]])
    for mark in ";|":
        if mark in text:
            return mark
    if "\t" in text and not re.search(r"\d,\s*\t", text):
        if not re.search(r"\d +[-+]?\d", text):
            return "\t"  # so two tabs enclose a missing value
        _refuse_groups_between_tabs(sample, shape)
        return None
    if "," not in text or re.search(r"[\d\"] +[-+\"]?\d", text):
        return None
    if "." not in text and all(re.fullmatch(r"[-+]?\d+(,\d+)?([ed].*)?", s, re.I) for s in sample):
        rows = sum(bool(numeric.fullmatch(line)) for line in lines)
        if shape is None or prod(shape) not in (rows, 2 * rows):
            raise InputError(
                f"{sample[0]!r} may be two values, or one with a decimal comma; if this is a flat "
                f"list of {rows} numbers, give its shape, and else give shape=({rows}, 2)"
            )
        return None if prod(shape) == rows else ","
    return ","


def _refuse_groups_between_tabs(lines: list[str], shape: tuple[int, ...] | None) -> None:
    """Refuse lines with tabs and spaces, unless it is certain that both separate values."""
    fields = (field.strip(' "') for line in lines for field in line.split("\t"))
    spaced = [field for field in fields if " " in field]
    if shape is None and all(map(GROUPED_BY_SPACES.fullmatch, spaced)):
        raise InputError(
            f"the space in {spaced[0]!r} may separate thousands or two values; save the table "
            "without thousands separators, or give its shape if these are separate values"
        )


def _split(number: int, line: str, delimiter: str | None) -> Line:
    if delimiter is None:
        words = _WORD.findall(line) if "(" in line or "[" in line else line.split()
        return Line(number, [word.strip("\"'") for word in words], line.startswith('"'))
    fields = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if '"' in line
        else line.split(delimiter)
    )
    given = trimmed([field.strip(" \t'") for field in fields])
    return Line(number, given, line.startswith('"'), len(fields))
