"""The numbers of a table, whose decimal mark and thousands separator depend on the locale."""

import re

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import InputError, warn
from msfem.readers.table_layout import NUMERIC, Line, not_a_number
from msfem.readers.text import NUMBER

_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:\{0}\d{{3}})+"
_WIDE_SPACE = "[\u00a0\u2007\u2009\u202f]"  # no-break and thin spaces
_WIDELY_GROUPED = re.compile(rf"(?<![\d.])[1-9]\d{{0,2}}(?:{_WIDE_SPACE}\d{{3}})+(?!\d)")
_ADVICE = "save the table with decimal points and no thousands separators"

GROUPED_BY_SPACES = re.compile(_GROUPED.format(" ") + r"(?:[.,]\d+)?")


def without_wide_groups(text: str) -> str:
    """Return the text without no-break spaces in numbers, if all of those separate thousands."""
    if text.isascii():
        return text
    joined = _WIDELY_GROUPED.sub(lambda number: "".join(number[0].split()), text)
    return text if re.search(rf"\d{_WIDE_SPACE}+[-+]?\d", joined) else joined


def numbers_of(lines: list[Line], delimiter: str | None) -> Array:
    """Return all fields of the lines as one flat array."""
    text = "\n".join(field for line in lines for field in line.fields)
    try:
        if not text.isascii() or "_" in text:  # Python would take 1_0, and other scripts' digits
            raise ValueError
        plain = _with_decimal_points(text) if "," in text else text
        numbers = np.array(plain.replace("D", "e").replace("d", "e").split("\n"), dtype=float)
    except InputError:
        raise
    except ValueError:
        pattern = NUMERIC if "," in text else NUMBER
        for line in lines:
            if not all(map(pattern.fullmatch, line.fields)):
                raise not_a_number(line, pattern) from None
        raise InputError(f"its numbers have thousands separators; {_ADVICE}") from None
    # Locales that separate values by semicolons are those that separate thousands by points.
    _warn_of_thousands(text, "." if delimiter == ";" else ",")
    if delimiter == "\t" and _mixes_formats(lines, text):
        _warn_of_thousands(text, ".")
    return numbers


def _with_decimal_points(text: str) -> str:
    """Return one number per line, of which some have commas, as plain numbers."""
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
            f"the comma in {commas[0]!r} may be a decimal mark or separate thousands; {_ADVICE}"
        )
    return text.replace(",", ".")


def _mixes_formats(lines: list[Line], text: str) -> bool:
    """Return whether a column has numbers like 12 and 3.400, as no format with decimals writes."""
    columns = zip(*(line.fields for line in lines), strict=False)
    is_padded = bool(re.search(r"\.\d\d0$", text, re.M))
    return is_padded and any(len({"." in field for field in column}) > 1 for column in columns)


def _warn_of_thousands(text: str, mark: str) -> None:
    """Warn if every number could also be an integer whose thousands the mark separates."""
    otherwise = rf"^(?![-+]?(\d{{1,3}}|[1-9]\d{{0,2}}\{mark}\d{{3}})$)"
    if mark in text and not re.search(otherwise, text, re.M):
        first = next(field for field in text.split("\n") if mark in field)
        warn(
            f"{first!r} is read as {float(first.replace(',', '.')):g}, but in all of the table "
            f"{mark!r} could also separate thousands; if it does, save it without them"
        )
