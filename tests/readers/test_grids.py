"""Grids and volumes: each parser gives back what was written, or refuses the file."""

import gzip
import sys
import warnings
import zlib

import h5py
import netCDF4
import nibabel
import numpy as np
import openpyxl
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import msfem
from msfem.readers import limits

FIELD = np.arange(1.0, 25).reshape(2, 3, 4)
SIZE = (0.5, 2.0, 3.0)


def words(values):
    return " ".join(f"{value:g}" for value in np.ravel(values, order="F"))


def esri(field):
    header = f"NCOLS {len(field)}\nnrows {field.shape[1]}\nxllcenter 1\nyllcenter 1\ndx .5\ndy 2\n"
    return header + "\n".join(map(words, field.T[::-1]))


def sgems(field):
    shape = words([*field.shape, 1][:3])
    return f"{shape} {words(SIZE)} 0 0 0\n1\nperm\n" + words(field).replace(" ", "\n")


def gslib(field):
    header = f"SGSIM Realizations\n 1 {words([*field.shape, 1][:3])} 1 1 1 {words(SIZE)} 1\nvalue\n"
    return header + words(field).replace(" ", "\n")


def points(field):
    rows = np.column_stack(
        [
            *np.indices(field.shape).reshape(field.ndim, -1) * np.c_[SIZE[: field.ndim],],
            field.ravel(),
        ]
    )
    order = np.random.default_rng(0).permutation(len(rows))
    names = "k [mD]," + ",".join(f"{axis} (m)" for axis in "XYZ"[: field.ndim])
    return "\n".join([names, *(words(np.roll(row, 1)).replace(" ", ",") for row in rows[order])])


def metaimage(field, packed=False):
    header = (
        f"ObjectType = Image\nNDims = {field.ndim}\nDimSize = {words(field.shape)}\n"
        f"ElementSpacing = {words(SIZE[: field.ndim])}\nElementByteOrderMSB = True\n"
        f"CompressedData = {packed}\nElementType = MET_USHORT\nElementDataFile = LOCAL\n"
    )
    data = field.astype(">u2").tobytes("F")
    return header.encode() + (zlib.compress(data) if packed else data)


def pgm(field):
    return b"P5 # note\n%d %d\n999\n" % field.shape + field.T[::-1].astype(">u2").tobytes()


def plain_pgm(field):
    return f"P2\n{words(field.shape)} 999\n{words(field[:, ::-1])}"


def deck(field):
    sizes = (f"D{axis}\n{field.size}*{size} /\n" for axis, size in zip("XYZ", SIZE, strict=True))
    return f"DIMENS\n{words([*field.shape, 1][:3])} /\n{''.join(sizes)}PERMX\n{words(field)} /"


WRITERS = [
    esri,
    pgm,
    plain_pgm,
    sgems,
    gslib,
    points,
    metaimage,
    lambda f: metaimage(f, True),
    deck,
]


@st.composite
def files(draw):
    writer = draw(st.sampled_from(WRITERS))
    shapes = array_shapes(
        min_dims=2, max_dims=2 + (writer not in WRITERS[:3]), min_side=2, max_side=4
    )
    field = draw(arrays(float, shapes, elements=st.integers(0, 999)))
    content = writer(field)
    return writer, field, content if isinstance(content, bytes) else content.encode() + b"\n"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("grids") / "field.dat"


@settings(max_examples=150)
@given(files(), st.booleans())
def test_round_trip(path, file, zipped):
    writer, field, content = file
    path.write_bytes(gzip.compress(content) if zipped else content)
    np.testing.assert_array_equal(msfem.read_field(path), field)
    assert msfem.read_cell_size(path) == (None if "pgm" in writer.__name__ else SIZE[: field.ndim])


@settings(max_examples=400)
@given(files(), st.floats(0, 1))
def test_a_truncated_file_is_refused(path, file, share):
    writer, field, content = file
    # Text that is cut within its last number, or a list of points, may still be a whole file.
    end = (
        len(content) - 1
        if "P5" in str(content[:2]) or b"NDims" in content
        else len(content.rsplit(None, 1)[0])
    )
    path.write_bytes(content[: int(share * end)])
    try:
        read = msfem.read_field(path)
    except msfem.InputError:
        return
    assert writer is points and read.size < field.size and np.isin(read, field).all()


@settings(max_examples=400)
@given(
    files(), st.floats(0, 0.999), st.sampled_from([b"", b"9" * 12, b"-", b" ", b"\n", b"x", b"."])
)
def test_an_altered_file_gives_a_field_or_a_clear_error(path, file, share, insert):
    _, _, content = file
    at = int(share * len(content))
    path.write_bytes(content[:at] + insert + content[at + 1 :])
    try:
        with warnings.catch_warnings(action="ignore"):
            assert msfem.read_field(path).size <= len(content)
    except msfem.InputError as error:
        assert isinstance(error.__cause__, zlib.error | None)  # no accidental exception


@pytest.mark.parametrize(
    ("text", "keyword", "expected"),
    [
        ("ncols 2\nnrows 2\ncellsize 1\nNODATA_value -9\n2 -9\n1 3", None, [[1, 2], [3, np.nan]]),
        ("grid (2x2x1)\n2\nporo\nperm\n0 1\n0 3\n0 2\n0 -9966699", "perm", [[1, 2], [3, np.nan]]),
        ("wells\n3\nX\nY\nk\n0 0 1\n0 5 2\n5 5 4\n5 0 3", None, [[1, 2], [3, 4]]),
        ("# y x a b\n0 0 1 0\n0 1 3 0\n1 0 2 0\n1 1 4 0", "a", [[1, 2], [3, 4]]),
        ("x;y;z\n0;0;1\n0;1;2\n1;0;3\n1;1;4", None, [[1, 2], [3, 4]]),
        ("0 0 1\n0 .333 2\n0 .667 3\n5 0 4\n5 .333 5\n5 .667 6", None, [[1, 2, 3], [4, 5, 6]]),
        ("a,b\n-,1/s\n1.5,2\n3,4", None, [[1.5, 2], [3, 4]]),
        ("a b\n- -\n1.5 2\n3 4", None, [[1.5, 2], [3, 4]]),
        ('"V1" "V2"\n"top" 1.5 2\n"low" 3 4', None, [[1.5, 2], [3, 4]]),
        ("index,a,b\n0,1.5,2\n1,3,4", None, [[1.5, 2], [3, 4]]),
        ("P1\n2 2\n0110", None, [[1, 0], [0, 1]]),
    ],
)
def test_other_spellings(path, text, keyword, expected):
    path.write_text(text)
    np.testing.assert_array_equal(msfem.read_field(path, keyword=keyword), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("DSAA\n2 2\n0 1\n0 1\n1 4\n1 2\n3 4", "Surfer"),
        ("north: 2\nsouth: 0\nrows: 2\ncols: 3\n1 2 3\n4 5 6", "'north: 2'.*not known"),
        ("nx = 3, ny = 2\n1 2 3\n4 5 6", "nx = 3"),
        ("Permeability, 3 x 2\n1 2 3\n4 5 6", "3 x 2"),
        ("3 2\n1 2\n3 4\n5 6", "dimensions, 3 2"),
        ("x,y,k\n0,0,1\n0,1,2\n1,0,3", "regular grid"),
        ("x,y,k\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n3,0,5\n3,1,6", "regular grid"),
        ("2 2 1\n2\na\nb\n" + "1 2\n" * 4, "2 variables.*a, b"),
        ("2 2 1\n1\na\n" + "1\n" * 8, "realisations"),
        ("ncols 99999\nnrows 99999\n1", "limit"),
        ("99999 99999 1\n1\nk\n1", "limit"),
        ("P5 99999 99999 255 x", "limit"),
        ("NDims = 2\nDimSize = 99999 99999\nElementType = MET_UCHAR\nElementDataFile = a", "limit"),
        (
            "# vtk DataFile\nk\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 99999 99999 1\n",
            "limit",
        ),
        ("# vtk DataFile\nk\nASCII\nDATASET UNSTRUCTURED_GRID\n", "read_mesh"),
    ],
)
def test_refusals(path, text, cause):
    path.write_text(text)
    with pytest.raises(msfem.InputError, match=cause) as raised:
        msfem.read_field(path)
    assert "damaged" not in str(raised.value)


def test_raw_volumes(tmp_path, monkeypatch):
    (raw := tmp_path / "ct.raw").write_bytes((FIELD + 0x3030).astype("<u2").tobytes("F"))
    np.testing.assert_array_equal(
        msfem.read_field(raw, shape=(2, 3, 4), dtype="u2"), FIELD + 0x3030
    )
    raw.write_bytes(FIELD.astype("<f4").tobytes("F"))
    with pytest.raises(msfem.InputError, match="96 bytes.*dtype of 4 bytes"):
        msfem.read_field(raw, shape=(2, 3, 4))
    with pytest.raises(msfem.InputError, match="give its shape"):
        msfem.read_field(raw)
    header = "NDims = 3\nDimSize = 2 3 4\nElementType = MET_FLOAT\nElementDataFile = ct.raw\n"
    (tmp_path / "ct.mhd").write_text(header)
    for name in ("ct.mhd", "ct.raw"):
        np.testing.assert_array_equal(msfem.read_field(tmp_path / name), FIELD)
    (tmp_path / "big.gz").write_bytes(gzip.compress(bytes(10_000)))
    monkeypatch.setattr(limits, "MOST_BYTES", 5000)
    with pytest.raises(msfem.InputError, match="limit"):
        msfem.read_field(tmp_path / "big.gz", shape=(100, 100))


def save_vtk(path, on_cells=True, **options):
    grid = pyvista.ImageData(dimensions=np.add(FIELD.shape, on_cells), spacing=SIZE)
    (grid.cell_data if on_cells else grid.point_data).update(
        {"k": FIELD.ravel("F"), "p": np.ones(24)}
    )
    grid.save(path, **options)


def save_netcdf(path, kind):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, count, step in zip(
            "xyz", FIELD.shape, np.multiply(SIZE, [1, -1, 1]), strict=True
        ):
            file.createDimension(name, count)
            file.createVariable(name, "f8", name)[:] = step * np.arange(count)
        file.createDimension("time", 1)
        file.createVariable("p", "f4", ("y", "x"))
        packed = file.createVariable("k", "i2", ("time", "z", "y", "x"))
        packed.scale_factor = 0.5
        packed[0] = FIELD[:, ::-1].T


def save_nifti(path):
    nibabel.save(nibabel.Nifti1Image(FIELD.astype("i2"), np.diag([*SIZE, 1])), path)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["rock/k"], file["rock/p"], file["note"] = FIELD, 0 * FIELD, "text"


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("k.vti", save_vtk),
        ("k.vtk", save_vtk),
        ("k.vtk", lambda path: save_vtk(path, False, binary=False)),
        ("k.nc", lambda path: save_netcdf(path, "NETCDF4")),
        ("k.nc", lambda path: save_netcdf(path, "NETCDF3_CLASSIC")),
        ("k.nii", save_nifti),
        ("k.nii.gz", save_nifti),
        ("k.h5", save_hdf5),
    ],
)
def test_formats_with_a_library(name, save, tmp_path):
    save(tmp_path / name)
    path, keyword = (tmp_path / name).rename(tmp_path / "unnamed"), None if "nii" in name else "k"
    np.testing.assert_array_equal(msfem.read_field(path, keyword=keyword), FIELD)
    assert msfem.read_cell_size(path, keyword=keyword) == (None if "h5" in name else SIZE)
    if keyword:
        with pytest.raises(msfem.InputError, match="give keyword.*k, .*p"):
            msfem.read_field(path)
    path.write_bytes(path.read_bytes()[:-40] if "vt" not in name else path.read_bytes()[:260])
    with pytest.raises(msfem.InputError, match="damaged"):
        msfem.read_field(path, keyword=keyword)


def test_workbooks(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in [["Layer 1"], [], [None, "a", "b"], [None, 1.5, 2], [None, 3, 4e-20]]:
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path := tmp_path / "k.xlsx")
    assert msfem.read_field(path).tolist() == [[1.5, 2], [3, 4e-20]]
    for row in [["x", "y", "k"], *([x, y, x + y] for x in (0, 2) for y in (0, 1))]:
        book["empty"].append(row)
    book.save(path)
    assert msfem.read_field(path, keyword="empty").tolist() == [[0, 1], [2, 3]]
    with pytest.raises(msfem.InputError, match="2 sheets"):
        msfem.read_field(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(msfem.InputError, match="pip install openpyxl"):
        msfem.read_field(path)
