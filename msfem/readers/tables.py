"""Tables and flat lists of numbers."""

import csv
import re
from collections.abc import Sequence
from math import prod

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.points import axis_of, gridded
from msfem.readers.raster import Raster, Request
from msfem.readers.table_layout import (
    NUMERIC,
    Line,
    check_first_row,
    check_stated_shape,
    not_a_number,
    titles_and_body,
)
from msfem.readers.text import NUMBER, plain_spaces

# A spreadsheet's error, such as #DIV/0!, is a bad value and starts no comment.
_HASH = r"#(?!N/A|NAME\?|[A-Z/0]+!|##+[,;\t])"
_COMMENT = re.compile(rf"^[ \t]*(?:[%!]|//|--(?!\d)).*|{_HASH}.*|[ \t](?:!|//|% ).*", re.M)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(\{0}\d{{3}})+"


def read_table(text: str, request: Request) -> Raster:
    """The field of a text that is in no other format."""
    text = plain_spaces(text)
    raw = _COMMENT.sub("", text).split("\n")
    numbered = [(n, line) for n, line in enumerate(raw, 1) if line.strip(' \t,;|"')]
    delimiter = _delimiter([line for _, line in numbered], request.shape)
    lines = [Line(n, _split(line, delimiter), line.startswith('"')) for n, line in numbered]
    # NumPy and COMSOL write the names of the columns as a comment.
    above = (
        text.split("\n", lines[0].number)[lines[0].number - 2]
        if lines and lines[0].number > 1
        else ""
    )
    return table_of(lines, request, re.findall(r"[^\s,;#%(\[]+(?: ?[(\[].*?[)\]])?", above))


def table_of(lines: list[Line], request: Request, comment: Sequence[str] = ()) -> Raster:
    """A table as `[row, column]`, the grid that its rows are points of, or a flat list."""
    (titles, body), shape = titles_and_body(lines), request.shape
    values, widths = _numbers(body), np.array([len(line.fields) for line in body])
    if (widths == widths[0]).all():
        table = values.reshape(len(body), -1)
        headers = [*(line.fields for line in titles), list(comment)]
        fitting = [fields for fields in headers if len(set(fields)) == len(fields) == widths[0]]
        names = max(fitting, key=lambda each: 0 in map(axis_of, each), default=None)
        if raster := gridded(table, names, request):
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


def _delimiter(lines: list[str], shape: tuple[int, ...] | None) -> str | None:
    """The character between values, judged by the lines that hold only numbers; None is spaces."""
    numeric = re.compile(r"(?:[-+\d\s.,;|\"'ed]|nan|inf)*", re.I)
    sample = [line for line in lines[:300] + lines[300:][-300:] if numeric.fullmatch(line)]
    sample = [line.strip() for line in sample if any(map(str.isdigit, line))] or lines[-1:]
    text = "\n".join(sample)
    for mark in ";|":
        if mark in text:
            return mark
    if "\t" in text and not re.search(r"\d,\s*\t", text):
        # Tabs that only align columns are spaces; else two of them enclose a missing value.
        return None if re.search(r"\d +[-+]?\d", text) else "\t"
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


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [field.strip("\"'") for field in line.split()]
    quoted = '"' in line
    fields = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if quoted
        else line.split(delimiter)
    )
    fields = [field.strip(" \t'") for field in fields]
    while fields and not fields[-1]:  # a delimiter at the end of the line is no column
        fields.pop()
    return fields


def _numbers(lines: list[Line]) -> Array:
    text = "\n".join(field for line in lines for field in line.fields)
    try:
        if not text.isascii() or "_" in text:  # Python would take 1_0, and other scripts' digits
            raise ValueError
        plain = _with_decimal_points(text) if "," in text else text
        return np.array(plain.replace("D", "e").replace("d", "e").split("\n"), dtype=float)
    except InputError:
        raise
    except ValueError:
        pattern = NUMERIC if "," in text else NUMBER
        for line in lines:
            if not all(map(pattern.fullmatch, line.fields)):
                raise not_a_number(line, pattern) from None
        raise InputError("its numbers mix decimal marks and thousands separators") from None


def _with_decimal_points(text: str) -> str:
    """One number per line, of which some have commas, as plain numbers."""
    fields = text.split("\n")
    commas = [field for field in fields if "," in field]
    for group, point in (",.", ".,"):
        grouped = re.compile(_GROUPED.format(group) + rf"(\{point}\d+)?")
        marked = [field for field in fields if group in field]
        certain = any(point in field or field.count(group) > 1 for field in marked)
        if certain and all(map(grouped.fullmatch, marked)):
            return text.replace(group, "").replace(point, ".")
    thousands = all(re.fullmatch(_GROUPED.format(","), field) for field in commas)
    if "." in text or (thousands and len(commas) < len(fields)):
        raise InputError(
            f"the comma in {commas[0]!r} may be a decimal mark or separate thousands; save the "
            "table with decimal points and no thousands separators"
        )
    return text.replace(",", ".")
