"""Small files as other programs write them, with the values that those programs read."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import msfem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CASES = Path(__file__).parent / "cases"
K = np.array([[10, 40], [20, 50], [30, 60]])
COUNTING = np.arange(1, 9).reshape(2, 2, 2, order="F")
FIELDS = {
    "pages.tif": np.broadcast_to([10, 20, 30, 40], (5, 2, 4)),
    "labels.pgm": [[2, 0], [1, 1], [0, 2]],
    "nodata.tif": np.where(K == 50, np.nan, K),
    "r_write_table.txt": [[10.5, 40], [20, 50], [30, 60]],
    "opaque.mat": np.ones((3, 4)),
    "text_after_multiply.DATA": 2 * COUNTING,
    "top_layer.DATA": COUNTING[..., [0, 0]],
    **dict.fromkeys(["white_is_zero_g4.tif", "white_is_zero_plain.tif"], [[1, 0]] * 3),
    **dict.fromkeys(["esri.asc", "legacy.vtk", "grid.sgems", "xyz.csv", "paths.DATA"], K),
    **{
        f"{name}.DATA": COUNTING
        for name in ("skip100", "rptrunsp_permx", "commas", "title_include", "box_partial_other")
    },
}
TOP_ROWS = {
    "f4-be-lzw.tif": 0.5 + 1000 * np.arange(6),
    "rgb16.png": 1000 * np.arange(6),
    "orientation6.tif": [18, 12, 6, 0],
    "bw-palette.bmp": [1, 0, 0, 0, 0, 1],
}
ENDS = {"inlet": 1, "outlet": 1}
MESHES = {  # the cells of each subdomain, and the length of each boundary
    "signed_loop-4.1.msh": ({"rock": 164}, {"wall": 4}),
    "negative_curve.msh": ({"all": 8}, {"inlet": 1}),
    "overlapping_numbers.msh": ({"1": 4, "3": 8}, {"11": 1, "13": 2}),
    "same_name-4.1.msh": ({"rock": 164}, {"rock": 4}),
    "save_all.msh": ({"sand": 4, "clay": 4}, ENDS),
    "groups.med": ({"sand": 4, "clay": 4}, ENDS),
    "meshio_numpy2.msh": ({"1": 1, "2": 1}, {}),
    "elset.inp": ({"clay": 1}, {}),
    "heat_element.inp": ({}, {}),
}


@pytest.mark.parametrize("name", FIELDS)
def test_fields(name):
    np.testing.assert_array_equal(msfem.read_field(CASES / name), FIELDS[name])


@pytest.mark.parametrize("name", TOP_ROWS)
def test_top_rows(name):
    np.testing.assert_array_equal(msfem.read_field(CASES / name)[:, -1], TOP_ROWS[name])


def test_files_that_need_a_shape_or_a_keyword():
    np.testing.assert_array_equal(msfem.read_field(CASES / "eclipse_keyword.txt", shape=(3, 2)), K)
    raw = msfem.read_field(CASES / "volume_3x2.raw", shape=(3, 2))
    assert raw.tolist() == [[0, 0], [1, 0], [1, 1]]
    with pytest.raises(msfem.InputError, match="2 channels"):
        msfem.read_field(CASES / "imagej-2channels.tif")
    second = tifffile.imread(CASES / "imagej-2channels.tif")[1]
    read = msfem.read_field(CASES / "imagej-2channels.tif", keyword=2)
    np.testing.assert_array_equal(read, np.rot90(second, -1))


def test_what_is_ambiguous_gets_a_warning():
    with pytest.warns(UserWarning, match="may be a header"):
        assert msfem.read_field(CASES / "pandas_index_false.csv").shape == (3, 3)
    with pytest.warns(UserWarning, match="simulators differ"):
        layers = msfem.read_field(CASES / "layer_multiply.DATA")
    assert layers.tolist() == [[20, 20], [40, 25], [60, 30]]
    for name, cells in [("unjoined.msh", 8), ("two_parts.inp", 2)]:
        with pytest.warns(UserWarning, match="4 coincident nodes"):
            assert msfem.read_mesh(CASES / name).t.shape[1] == cells


@pytest.mark.parametrize("name", MESHES)
def test_meshes(name):
    mesh, (subdomains, boundaries) = msfem.read_mesh(CASES / name), MESHES[name]
    lengths = np.hypot(*np.diff(mesh.p[:, mesh.facets], axis=1)[:, 0])
    assert {k: len(cells) for k, cells in (mesh.subdomains or {}).items()} == subdomains
    found = {k: lengths[facets].sum() for k, facets in (mesh.boundaries or {}).items()}
    assert found == pytest.approx(boundaries)
    if name == "elset.inp":
        assert mesh.subdomains["clay"].tolist() == [1]
