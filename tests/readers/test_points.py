"""Tables with a row for each point."""

import pytest

import msfem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = [[10.5, 40.5], [20.5, 50.5], [30.5, 60.5]]


@pytest.fixture
def table(tmp_path):
    def table(header, row):
        rows = (row.format(x=i, y=2 * j, k=K[i][j]) for j in range(2) for i in range(3))
        (tmp_path / "k.csv").write_text("\n".join([header, *rows]))
        return tmp_path / "k.csv"

    return table


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("x,y,perm,facies", "{x},{y},{k},sand"),
        ("well,perm,y,x", '"W{x}; north, 2",{k},{y},{x}'),
        ("perm,x,y,note", "{k},{x},{y},"),
        ("Survey\nx;y;date;perm\nm;m;;mD", "{x};{y};2024-01-31;{k}"),
        ("x y perm rock", "{x} {y} {k} fine sand"),
        (",x,y,perm,rock", "{x}{y},{x},{y},{k},clay"),
        ("x,y,z,rock", "{x},{y},{k},clay"),
        ("x y hydraulic conductivity", "{x} {y} {k}"),
        ("x,y,perm,", "{x},{y},{k},sand"),
        ("# y x perm rock", "{y} {x} {k} sand"),
        ("perm,depth,x", "{k},{y},{x}"),
    ],
)
def test_the_values_are_found_among_other_columns(table, header, row):
    assert msfem.read_field(table(header, row)).tolist() == K
    assert msfem.read_cell_size(table(header, row)) == (1, 2)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("x,y,perm", "{x}.5,{y}.5,", "'perm' holds no values"),
        ("x,y,z,perm", "{x},{y},7,", "'perm' holds no values"),
        ("x,y,z,perm", "{x},{y},7,#N/A", "'perm' holds no values"),
        ("x,y,z,rock", "{x},{y},7,clay", "'rock' holds no values"),
        ("x,y,rock", "{x},{y},clay", "'rock' holds no values"),
        ("# x,y,perm", "{x}.5,{y}.5,", "no column of values"),
    ],
)
def test_points_without_values_are_refused(table, header, row, cause):
    with pytest.raises(msfem.InputError, match=cause):
        msfem.read_field(table(header, row))


@pytest.mark.parametrize("perm", ["", "5 mD"])
def test_a_spoilt_column_is_not_replaced_in_silence(table, perm):
    path = table("x,y,poro,perm", "{x},{y},{k}," + perm)
    with pytest.warns(UserWarning, match="'perm' is left out"):
        msfem.read_field(path)
    assert msfem.read_field(path, keyword="poro").tolist() == K
    with pytest.raises(msfem.InputError, match="'perm' holds no values"):
        msfem.read_field(path, keyword="perm")


@pytest.mark.parametrize("header", ["x [km] y (m) k", "x_km y_metres k", "x y k\n[km] [m] [mD]"])
def test_coordinates_get_one_unit(table, header):
    assert msfem.read_cell_size(table(header, "{x} {y} {k}")) == (1000, 2)


def test_degrees_get_a_warning(table):
    with pytest.warns(UserWarning, match="degrees"):
        assert msfem.read_cell_size(table("lon,lat,k", "{x},{y},{k}")) == (1, 2)
