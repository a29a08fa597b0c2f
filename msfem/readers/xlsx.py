"""Excel workbooks, whose sheets are read as tables."""

import warnings
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from msfem.optional import require
from msfem.readers.limits import check_bytes, check_count
from msfem.readers.raster import Raster, Request
from msfem.readers.table_layout import Line
from msfem.readers.tables import table_of


def read_xlsx(path: Path, request: Request) -> Raster:
    """The sheet that the keyword names. In the only sheet with content, it may name a column."""
    openpyxl = require("openpyxl", "reading an .xlsx file")
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(each.file_size for each in archive.infolist()))
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it leaves out
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheets = {each.title: each for each in book.worksheets if next(_lines(each), None)}
            is_column = len(sheets) == 1 and request.keyword not in sheets
            sheet = next(iter(sheets.values())) if is_column else request.pick(sheets, "sheets")
            lines = list(_lines(sheet))
    return table_of(lines, request if is_column else request._replace(keyword=None))


def _lines(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs state wrong ones
    count = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        check_count([count := count + len(row)], "the sheet")
        fields = [
            "" if cell is None else str(cell * 1 if isinstance(cell, bool) else cell).strip()
            for cell in row
        ]
        while fields and not fields[-1]:
            fields.pop()
        if fields and not fields[0].startswith("# "):
            yield Line(number, fields)
