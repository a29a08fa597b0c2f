"""Inactive cells, geometry and connections in Eclipse decks."""

from pathlib import Path

import numpy as np
import pytest

import msfem
from msfem.readers.fields import read_raster
from msfem.readers.raster import Request

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CASES = Path(__file__).parent / "cases"
# Cells of 10 × 10 × 2, with a pore volume of 40.
BASE = "DIMENS\n 3 1 2 /\nDX\n 6*10 /\nDY\n 6*10 /\nDZ\n 6*2 /\nPERMX\n 6*100 /\nPORO\n 6*0.2 /\n"


@pytest.fixture
def deck(tmp_path):
    def deck(text):
        (tmp_path / "k.DATA").write_text(text)
        return tmp_path / "k.DATA"

    return deck


def test_cells_without_pores_are_read_with_a_warning():
    with pytest.warns(UserWarning, match="PORO switches off"):
        assert (msfem.read_field(CASES / "poro0.DATA") == 100).all()
    assert msfem.read_field(CASES / "poro0.DATA", keyword="PORO")[:, 0, 0].tolist() == [0.2, 0, 0.2]
    assert (msfem.read_field(CASES / "ntg.DATA") == 100).all()


@pytest.mark.parametrize(
    ("text", "cause", "inactive"),
    [
        ("ACTNUM\n 1 0.0 4*1 /", "ACTNUM", [1]),
        ("EQUALS\n 'actnum' 0 3 3 /\n/", "ACTNUM", [2, 5]),
        ("EQUALS\n NTG 0 2 2 /\n/", "NTG", [1, 4]),
        ("MULTPV\n 0 5*1 /\nEDIT\nMULTPV\n 6*2 /", "MULTPV", [0]),
        ("EDIT\nMULTIPLY\n PORV 0 1 1 /\n/", "PORV", [0, 3]),
        ("PORO\n 0 0 4*0.2 /\nEDIT\nEQUALS\n PORV 5 1 1 /\n/", "PORO", [1]),
        ("DZ\n 3*2 3*0 /", "size of 0", [3, 4, 5]),
        ("NTG\n 0.5 5*1 /\nMINPV\n 30 /", "MINPV", [0]),
        ("MINPVV\n 5*39 41 /", "MINPVV", [5]),
        ("FIELD\nNTG\n 0.9 5*1 /\nMINPORV\n 7 /", "MINPORV", [0]),  # 40 ft³ are 7.12 barrels
        ("GRIDUNIT\n FEET /\nNTG\n 0.9 5*1 /\nMINPV\n 1.1 /", "MINPV", [0]),  # or 1.13 m³
    ],
)
def test_inactive_cells(deck, text, cause, inactive):
    masked = read_raster(deck(BASE + text), Request(masks=True)).values
    assert np.flatnonzero(np.isnan(masked.ravel("F"))).tolist() == inactive
    with pytest.warns(UserWarning, match=f"{cause} switches off"):
        msfem.read_field(deck(BASE + text))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("MULTX\n 0 5*1 /", "MULTX"),
        ("EQUALS\n MULTZ- 0.1 /\n/", "MULTZ-"),
        ("FAULTS\n F 1 1 1 1 1 2 X /\n/\nMULTFLT\n F 0.01 /\n/", "MULTFLT"),
        ("MULTREGT\n 1 2 0 /\n/", "MULTREGT"),
        ("EDIT\nMULTIPLY\n TRANX 2 /\n/", "TRANX"),
        ("NNC\n 1 1 1 3 1 2 5 /\n/", "NNC"),
        ("CARFIN\n L 1 1 1 1 1 1 /\nENDFIN", "CARFIN"),
        ("RADIAL", "RADIAL"),
        ("DUALPORO", "DUALPORO"),
        ("MULTIREG\n PORO 0 1 /\n/", "MULTIREG may change PORO"),
    ],
)
def test_what_is_not_applied_is_named(deck, text, name):
    with pytest.warns(UserWarning, match=name):
        assert (msfem.read_field(deck(BASE + text)) == 100).all()


def test_keywords_without_effect_need_no_warning(deck):
    text = "MULTX\n 6*1 /\nMULTFLT\n F 1.0 /\n/\nMINPV\n 1 /\nPINCH\n/\nTOPS\n 3*50 3*52 /\nNONNC"
    assert msfem.read_field(deck(BASE + text)).shape == (3, 2)
    assert msfem.read_cell_size(deck(BASE + text)) == (10, 2)


@pytest.mark.parametrize(("text", "cause"), [("TOPS\n 5 6 7 /", "TOPS"), ("DY\n 1 2 3 /", "DY")])
def test_a_grid_that_is_no_box_gets_a_warning(deck, text, cause):
    with pytest.warns(UserWarning, match=cause):
        assert msfem.read_cell_size(deck(BASE + text)) == (10, 2)


def test_corner_points_give_the_cell_size(deck):
    def corner_point(throw):
        turn = np.array([[0.6, -0.8], [0.8, 0.6]])
        places = [turn @ [x, y] for y in (0, 5, 10) for x in (0, 1, 4)]
        pillars = [value for place in places for z in (0, 99) for value in (*place, z)]
        depths = np.add.outer([10, 12, 12, 19], np.tile([0, 0, throw, throw], 4))
        coord, zcorn = (" ".join(map(str, np.ravel(each))) for each in (pillars, depths))
        return deck(f"SPECGRID\n 2 2 2 1 F /\nCOORD\n{coord} /\nZCORN\n{zcorn} /\nPERMX\n 8*1 /")

    sizes = np.hstack(msfem.read_cell_size(corner_point(0)))
    np.testing.assert_allclose(sizes, [1, 3, 5, 2, 7])
    with pytest.warns(UserWarning, match="faults in COORD and ZCORN"):
        msfem.read_cell_size(corner_point(1))
