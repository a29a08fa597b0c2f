"""What a workbook holds besides plain numbers."""

import datetime
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

import msfem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FORMULAS = Path(__file__).parent / "cases" / "formulas.xlsx"
ROWS = [[1.5, 2, 3], [4, 5, 6]]


def workbook(path, rows, merged=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merged:
        book.active.merge_cells(merged)
    book.create_sheet("Read me").append(["Measured in the laboratory"])
    book.save(path)
    return path


def edited(path, *replacements):
    with zipfile.ZipFile(FORMULAS) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for before, after in replacements:
                content = content.replace(before, after)
            new.writestr(name, content)
    return path


def test_formulas_count_only_if_they_were_calculated(tmp_path):
    path, zeros = tmp_path / "k.xlsx", (b"<v />", b"<v>0</v>")
    for unsaved in (FORMULAS, edited(path, zeros)):
        with pytest.raises(msfem.InputError, match="3 formulas have no saved value.*C1"):
            msfem.read_field(unsaved)
    assert not msfem.read_field(edited(path, zeros, (b' fullCalcOnLoad="1"', b"")))[:, 2].any()
    assert msfem.read_field(edited(path, (b"<v />", b"<v>7</v>")))[0].tolist() == [1.5, 1.25, 7]
    edited(path, (b"<v />", b"<v>7</v>"), (b'fullCalcOnLoad="1"', b'calcOnSave="0"'))
    with pytest.warns(UserWarning, match="may be old"):
        msfem.read_field(path)


def test_a_merged_title_and_a_sheet_of_text_are_passed_over(tmp_path):
    path = workbook(tmp_path / "k.xlsx", [["Permeability"], *ROWS], "A1:C1")
    assert msfem.read_field(path).tolist() == ROWS


@pytest.mark.parametrize(
    ("rows", "merged", "cause"),
    [
        ([[1.5, 2], [4, 5]], "B1:C1", "B1:C1 are merged"),
        ([[1.5, datetime.date(2024, 5, 1)], [4, 5]], None, "column 2.*date"),
        ([[ArrayFormula("A1:B2", "=C1:D2")]], None, "no saved value"),
        ([["#DIV/0!", 2], [4, 5], [6, 7]], None, "#DIV/0!"),
        ([["x", "y", "k"], [0, 0], [0, 1], [1, 0], [1, 1]], None, "'k' holds no values"),
    ],
)
def test_refusals(tmp_path, rows, merged, cause):
    with pytest.raises(msfem.InputError, match=cause):
        msfem.read_field(workbook(tmp_path / "k.xlsx", rows, merged))
