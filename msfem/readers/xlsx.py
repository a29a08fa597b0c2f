"""Excel workbooks, whose sheets are read as tables."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from msfem.exceptions import InputError, warn
from msfem.optional import require
from msfem.readers.limits import check_bytes, check_count
from msfem.readers.raster import Raster, Request
from msfem.readers.table_layout import NUMERIC, Line, trimmed
from msfem.readers.table_numbers import without_wide_groups
from msfem.readers.tables import table_of

_MOST_COLUMNS = 16_384  # of any sheet


def read_xlsx(path: Path, request: Request) -> Raster:
    """Return the sheet that the keyword names. If only one has numbers, it may name a column."""
    lines, is_column = sheet_lines(path, request)
    return table_of(lines, request if is_column else request._replace(keyword=None))


def sheet_lines(path: Path, request: Request) -> tuple[list[Line], bool]:
    """Return the rows of that sheet, and whether the keyword is left to name a column.

    A formula counts with the value that was saved beside it.
    """
    openpyxl = require("openpyxl", "reading an .xlsx file")
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(each.file_size for each in archive.infolist()))
        settings = archive.read("xl/workbook.xml")
    with (
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),  # of the styles that openpyxl leaves out
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
        closing(openpyxl.load_workbook(file, read_only=True)) as with_formulas,
    ):
        names = {each.title: each.title for each in with_formulas.worksheets if _has_data(each)}
        is_column = len(names) == 1 and request.keyword not in names
        name = next(iter(names)) if is_column else request.pick(names, "sheets")
        with book[name]._get_source() as source:  # a read-only sheet does not list merged cells
            content = source.read()
        has_formulas = bool(re.search(rb"<(\w+:)?f[\s>/]", content))
        if has_formulas:
            _check_formulas(with_formulas[name], book[name], settings)
        lines = list(_lines(book[name]))
    for first, last in re.findall(rb"""mergeCell\s+ref=["'](\w+):(\w+)""", content):
        _check_merged(first.decode(), last.decode(), lines)
    if has_formulas and re.search(rb"""calcOnSave=["'](0|false)""", settings):
        warn("the workbook does not calculate its formulas on saving, so their values may be old")
    return lines, is_column


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state wrong ones
    count = 0
    for row in sheet.iter_rows():
        check_count([count := count + len(row)], "the sheet")
        yield row


def _lines(sheet: Any) -> Iterator[Line]:
    for number, row in enumerate(_rows(sheet), 1):
        fields = trimmed([_text(cell.value) for cell in row])
        if fields and not fields[0].startswith("# "):
            yield Line(number, fields, cells=_MOST_COLUMNS)


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return f"{value} (a date or time)"
    if isinstance(value, str):
        return without_wide_groups(value.strip())
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)


def _has_data(sheet: Any) -> bool:
    cells = (cell for row in _rows(sheet) for cell in row)
    return any(cell.data_type == "f" or NUMERIC.fullmatch(_text(cell.value)) for cell in cells)


def _check_formulas(formulas: Any, values: Any, settings: bytes) -> None:
    """Refuse formulas that no program has calculated.

    openpyxl saves no value with them. XlsxWriter saves 0, and asks for a calculation on loading.
    """
    saved = [
        cell
        for stated, cells in zip(_rows(formulas), _rows(values), strict=True)
        for formula, cell in zip(stated, cells, strict=True)
        if formula.data_type == "f"
    ]
    missing = [cell for cell in saved if cell.value is None and cell.data_type != "str"]
    if re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings) and not any(c.value for c in saved):
        missing = saved
    if missing:
        raise InputError(
            f"{len(missing)} formulas have no saved value, the first in {missing[0].coordinate}; "
            "open the workbook in Excel or LibreOffice, and save it again"
        )


def _check_merged(first: str, last: str, lines: list[Line]) -> None:
    """Refuse a number in merged cells: it may count once, or once for each of them."""
    row, column = require("openpyxl", "reading an .xlsx file").utils.coordinate_to_tuple(first)
    fields = next((line.fields for line in lines if line.number == row), [])
    if column <= len(fields) and NUMERIC.fullmatch(fields[column - 1]):
        raise InputError(f"the cells {first}:{last} are merged; give each its own number")
