"""`Observations`, their table, and `probe` at times."""

import numpy as np
import openpyxl
import pytest
from support import bump, single

import msfem

NAN = np.nan
ROWS = [
    ["x", "y", "t", "h"],
    [3, 1, 0.5, 2.25],
    [1, 1, 0.5, ""],
    [1, 1, 0.25, 7.5],
    [3, 1, 0.25, -1],
]
TEXTS = {
    "plain": "x,y,t,h\n3,1,0.5,2.25\n1,1,0.5,\n1,1,0.25,7.5\n3,1,0.25,-1\n",
    "German": "\ufeffX [m];Y [m];Time (d);h [m]\r\n"
    "3;1;0,5;2,25\r\n1;1;0,5;\r\n1;1;0,25;7,5\r\n3;1;0,25;-1",
    "NumPy's": "# x y t h\n3 1 0.5 2.25\n1 1 0.5 nan\n1 1 0.25 7.5\n3 1 0.25 -1\n",
    "with names": "well,h,t,y,x\nA 1,2.25,0.5,1,3\nB,NA,0.5,1,1\nB,7.5,0.25,1,1\nA 1,-1,0.25,1,3\n",
    "pandas'": ",x,y,t,h\n0,3,1,0.5,2.25\n1,1,1,0.5,\n2,1,1,0.25,7.5\n3,3,1,0.25,-1\n",
    "with units": "A test\nx\ty\tt\th\nm\tm\td\tm\n"
    "3\t1\t.5\t2.25\n1\t1\t.5\t\n1\t1\t.25\t7.5\n3\t1\t.25\t-1",
}


def read(folder, text, **options):
    (folder / "data.csv").write_text(text, encoding="utf-8", newline="")
    return msfem.Observations.read(folder / "data.csv", **options)


@pytest.mark.parametrize("kind", [*TEXTS, "workbook"])
def test_tables_as_people_save_them(kind, tmp_path):
    if kind in TEXTS:
        data = read(tmp_path, TEXTS[kind], noise=0.5)
    else:
        book = openpyxl.Workbook()
        for row in ROWS:
            book.active.append(row)
        book.save(tmp_path / "data.xlsx")
        data = msfem.Observations.read(tmp_path / "data.xlsx", noise=0.5)
    assert data.points.tolist() == [[3, 1], [1, 1]] and data.times.tolist() == [0.25, 0.5]
    assert list(data.values) == ["h"] and len(data) == 3 and data.noise["h"][0, 0] == 0.5
    np.testing.assert_array_equal(data.values["h"], [[-1, 7.5], [2.25, NAN]])


def test_repeated_readings_are_all_kept_and_a_level_is_no_axis(tmp_path):
    data = read(tmp_path, "x,y,t,level,c\n1,2,1,5,\n1,2,1,6,0.1\n")
    assert data.times.tolist() == [1, 1] and data.values["level"].tolist() == [[5], [6]]
    steady = read(tmp_path, "x,y,z,h\n1,2,3,5\n0,0,0,4\n1,2,3,6\n")
    assert steady.times is None and steady.points.shape == (3, 3)
    assert steady.values["h"].tolist() == [5, 4, 6]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3,4\n", "needs a header"),
        ("x,y,t,h\n", "needs a header"),
        ("x,y,t\n1,2,3\n", "none of its columns"),
        ("x,y,t,h\n1,2,3,4\n1,,3,4\n", "line 3, column 2: the value is missing"),
        ("x,y,t,h\n1,2,3,4\n1,2,4,dry\n", "'dry' is not a number"),
        ("x,y,t,h\n1,2,2024-01-03,4\n", "is not a number"),
        ("x y t h\n1 2 3 4\n1 2 4\n", "line 3 has 3 values"),
        ("x,y,t,h,h\n1,2,3,4,5\n", "one name"),
        ("x,y,t,h\n1,2,3,nan\n", "no finite reading"),
        ("x,y,t,h\n1,2,-3,1\n", "non-negative"),
    ],
)
def test_bad_tables_are_refused(text, message, tmp_path):
    with pytest.raises(msfem.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": [[0.5, 1.5], [0.5, 0.5]]}, "outside the mesh"),
        ({"points": np.full((3, 2), 0.5)}, r"shape \(2, n\)"),
        ({"values": {"u": [1.0, 2.0]}}, r"must be \(times, points\)"),
        ({"values": {"h": [[1.0, 2.0]]}}, "unknown species"),
        ({"values": {"u": [[NAN, NAN]]}}, "no finite reading"),
        ({"values": {"u": [[np.inf, 1.0]]}}, "finite"),
        ({"values": [[1.0, 2.0]]}, "dict by species"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": [1, 2, 3]}, "does not fit"),
        ({"times": [0.0]}, "all readings are at t = 0"),
    ],
)
def test_bad_observations_are_refused(change, message):
    given = {"points": np.full((2, 2), 0.5), "times": [1.0], "values": {"u": [[1.0, 2.0]]}}
    with pytest.raises(msfem.InputError, match=message):
        msfem.discretize(single(msfem.box((2, 2)))).gradient(msfem.Observations(**given | change))


@pytest.mark.parametrize("space", ["fine", msfem.AdaptedSpace(2)], ids=str)
def test_probe_at_times(space):
    problem = single(
        msfem.box((16, 16)), initial=lambda x: 300 + bump(x), boundary=msfem.Dirichlet(300)
    )
    solution, points = msfem.solve(problem, times=[0.01, 0.05], space=space), [[0.3, 1], [0.4, 0.5]]
    expected = [solution.at(t).probe(points)["u"] for t in (0.05, 0, 0.01)]
    np.testing.assert_allclose(
        solution.probe(points, times=[0.05, 0, 0.01])["u"], expected, rtol=1e-13
    )
    with pytest.raises(msfem.InputError, match="no frame was saved at t = 0.02"):
        solution.probe(points, times=[0.02])
