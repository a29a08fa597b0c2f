"""Tables and flat lists of numbers."""

import csv
import re
from math import prod
from typing import NamedTuple

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.readers.text import NUMBER, plain_spaces

# A spreadsheet's error, such as #DIV/0!, is a bad value and starts no comment.
_HASH = r"#(?!N/A|NAME\?|[A-Z/0]+!|##+[,;\t])"
_COMMENT = re.compile(rf"^[ \t]*(?:[%!]|//|--(?!\d)).*|{_HASH}.*|[ \t](?:!|//|% ).*", re.M)
_NUMERIC = re.compile(rf"[-+]?[.,]?\d[\d.,]*([ed][-+]?\d+)?|{NUMBER.pattern}", re.I | re.A)
_MISSING = re.compile(r"|n/?a|null|none|[-?*.]+|#.*", re.I)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(\{0}\d{{3}})+"


class _Line(NamedTuple):
    number: int
    fields: list[str]


def parse_table(text: str, shape: tuple[int, ...] | None) -> Array:
    """A table as `[row, column]`, or a flat array if the rows are a wrapped list."""
    raw = _COMMENT.sub("", plain_spaces(text)).split("\n")
    numbered = [(n, line) for n, line in enumerate(raw, 1) if line.strip(' \t,;|"')]
    delimiter = _delimiter([line for _, line in numbered], shape)
    lines = _body([_Line(n, _split(line, delimiter)) for n, line in numbered])
    values = _numbers(lines)
    widths = np.array([len(line.fields) for line in lines])
    if (widths == widths[0]).all():
        table = values.reshape(len(lines), -1)
        if _looks_like_column_numbers(table, lines[0]):
            raise InputError(
                f"line {lines[0].number} counts the columns, so it may be a header; start it "
                "with # if so, or write its numbers with a decimal point if not"
            )
        return table
    if shape is None:
        odd = lines[int((widths != widths[0]).argmax())]
        raise InputError(
            f"line {odd.number} has {len(odd.fields)} values, but line {lines[0].number} has "
            f"{widths[0]}; if this is a flat list of {len(values)} numbers, give its shape"
        )
    return values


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


def _body(lines: list[_Line]) -> list[_Line]:
    """The lines of numbers, without titles, headers, and empty or labelling first columns."""

    def numbers(line: _Line) -> list[bool]:
        return [bool(_NUMERIC.fullmatch(field)) for field in line.fields if field]

    start = next((k for k, line in enumerate(lines) if numbers(line) and all(numbers(line))), None)
    if start is None:
        culprit = next((line for line in lines if any(numbers(line))), None)
        raise _not_a_number(culprit) if culprit else InputError("it holds no numbers")
    titles, body = lines[:start], lines[start:]
    width = len(body[0].fields)
    for line in titles:
        # A damaged first row must not pass for a title.
        digits = [bool(re.match(r"[-+.,]*\d", field)) for field in line.fields]
        gaps = [bool(_MISSING.fullmatch(field)) for field in line.fields]
        valueless = all(digit or gap for digit, gap in zip(digits, gaps, strict=True))
        if len(line.fields) == width and (valueless or digits[0] or 2 * sum(digits) > width):
            raise _not_a_number(line)
    while all(line.fields[:1] == [""] for line in body):
        titles = [_Line(n, fields[1:]) for n, fields in titles if fields[:1] == [""]]
        body = [_Line(n, fields[1:]) for n, fields in body]
    # pandas and R write row labels under an empty first header.
    if body[0].fields[0] == "" and body[0].fields[1:] == [
        str(k) for k in range(len(body[0].fields) - 1)
    ]:
        titles, body = body[:1], body[1:]
    if (
        body
        and titles
        and titles[-1].fields[:1] == [""]
        and len(titles[-1].fields) == len(body[0].fields)
    ):
        body = [_Line(n, fields[1:]) for n, fields in body]
    if not body:
        raise InputError("it holds no numbers")
    return body


def _numbers(lines: list[_Line]) -> Array:
    text = "\n".join(field for line in lines for field in line.fields)
    try:
        if not text.isascii() or "_" in text:  # Python would take 1_0, and other scripts' digits
            raise ValueError
        plain = _with_decimal_points(text) if "," in text else text
        return np.array(plain.replace("D", "e").replace("d", "e").split("\n"), dtype=float)
    except InputError:
        raise
    except ValueError:
        pattern = _NUMERIC if "," in text else NUMBER
        for line in lines:
            if not all(map(pattern.fullmatch, line.fields)):
                raise _not_a_number(line, pattern) from None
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


def _looks_like_column_numbers(table: Array, first: _Line) -> bool:
    counted = [[str(k + start) for k in range(table.shape[1])] for start in (0, 1)]
    # Spreadsheets drop the point from whole numbers, so a short row from 1 is likely data.
    likely = first.fields == counted[0] or (first.fields == counted[1] and table.shape[1] > 5)
    return likely and table.shape[1] > 1 and bool((table != table.round()).any())


def _not_a_number(line: _Line, pattern: re.Pattern[str] = _NUMERIC) -> InputError:
    column, field = next((k, f) for k, f in enumerate(line.fields, 1) if not pattern.fullmatch(f))
    found = f"{field[:40]!r} is not a number" if field else "the value is missing"
    return InputError(f"line {line.number}, column {column}: {found}; comments start with #")
