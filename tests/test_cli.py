import re
from pathlib import Path

import numpy as np
import pytest
import pyvista
from PIL import Image

import msfem
from msfem.cli import main

CASES = Path(__file__).parent / "readers" / "cases"


@pytest.fixture
def field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("field.txt", msfem.media.lognormal((16, 24), correlation_length=0.1))
    return "field.txt"


def test_run_reports_and_writes(field, capsys, tmp_path):
    assert main(["run", field, "--refine", "2", "--space", "edge:cells=4x6", "--compare"]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("unknowns", "offline", "range", "ratio", "(4, 6)"))
    estimate, true = (
        float(re.search(f"{text} (\\S+)[,;]", printed)[1]) for text in ("≈", "error +u:")
    )
    assert 0.5 < estimate / true < 2
    assert float(re.search(r"ε₀ = (\S+)", printed)[1]) < 2e-3
    reader = pyvista.get_reader(tmp_path / "out" / "solution.pvd")
    reader.set_active_time_value(reader.time_values[-1])
    u = reader.read()[0]["u"]
    assert u.min() < 0.1 < u.mean() < 0.9  # a front, neither empty nor full
    assert (tmp_path / "out" / "solution.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("reaction", ["allen-cahn:epsilon=0.05", "schnakenberg", "gray-scott"])
def test_run_takes_every_reaction(field, reaction, capsys):
    assert main(["run", field, "--refine", "1", "--reaction", reaction]) == 0
    low, high = map(float, re.search(r"in \[(\S+), (\S+)\]", capsys.readouterr().out).groups())
    assert -0.1 < low < high < 3


@pytest.mark.slow
def test_a_miss_is_one_line_unless_the_check_is_off(field, capsys):
    command = ["run", field, "--refine", "1", "--space", "polynomial", "--steps", "20"]
    assert main(command) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("msfem: warning: on PolynomialSpace")
    assert main([*command, "--accuracy", "none"]) == 0
    assert not capsys.readouterr().err


def test_list(capsys):
    assert main(["list"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"space +adapted, edge, fine", printed)
    assert re.search(r"integrator .*tr-bdf2", printed)
    assert re.search(r"local_solver +amg, auto, banded, multifrontal, superlu", printed)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.txt", "missing.txt"),
        ("zero.txt", "no positive"),
        ("minus.txt", "non-negative"),
        ("field.txt --t-end -1", "--t-end"),
        ("field.txt --steps many", "--steps"),
        ("field.txt --accuracy tight", "--accuracy"),
        ("field.txt --refine 0", "--refine"),
        ("field.txt --space edge:lvl=2", "lvl"),
        ("field.txt --space edge:2", "key=value"),
        ("field.txt --reaction allen", "allen-cahn"),
        ("field.txt --out field.txt", "--out"),
    ],
)
def test_bad_input_is_one_line(field, arguments, cause, capsys):
    np.savetxt("zero.txt", np.zeros((3, 3)))
    np.savetxt("minus.txt", -np.eye(3))
    assert main(["run", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.slow
def test_run_takes_images_decks_and_flat_lists(field, capsys, tmp_path):
    Image.fromarray(np.eye(12, dtype=np.uint8)).save("rock.png")
    (tmp_path / "k.grdecl").write_text("PERMY\n 60*2 60*30 /")
    for arguments, expected in [
        ("rock.png --values 0=0.5,1=20 --estimate", "12 × 12, from 0.5 to 20.*estimate"),
        ("k.grdecl --shape 10x1x12 --keyword PERMY", "10 × 12, from 2 to 30"),
        ("field.txt --shape 8x8x6", "8 × 8 × 6"),
    ]:
        assert main(["run", "--refine", "1", *arguments.split()]) == 0
        assert re.search(expected, capsys.readouterr().out, re.S)
    assert main(["run", "rock.png", "--values", "0=1"]) == 2
    assert "no value for 1 labels: 1" in capsys.readouterr().err


@pytest.mark.slow
def test_run_masks_zeros_nan_and_inactive_cells(field, capsys, tmp_path):
    np.savetxt("holes.txt", [[0, 0, 0, 0], [1, np.nan, 2, 1], [1, 1, 1, 1]])
    (tmp_path / "k.data").write_text("DIMENS\n 4 3 1 /\nACTNUM\n 0 1 0 9*1 /\nPERMX\n 12*5 /")
    for name, solid in [("holes.txt", 5), ("k.data", 2)]:
        assert main(["run", name, "--refine", "2", "--steps", "40"]) == 0
        printed = capsys.readouterr()
        assert f"{solid} of 12 pixels" in printed.out and not printed.err
        assert pyvista.read(tmp_path / "out" / "solution.pvd")[0].n_cells == 4 * (12 - solid)


def test_effective(field, capsys):
    Image.fromarray(np.uint8([[0] * 4, [255] * 4, [0] * 4, [0] * 4])).save("slot.png")
    assert main(["effective", "slot.png"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"porosity +0.25", printed)
    assert re.search(r"x +63.75 to 63.75; tortuosity 1 to 1\n.*y +0 to 0; no path", printed)


def test_two_conducting_phases_have_no_tortuosity_below_one(field, capsys):
    np.save("layers.npy", np.tile([0.5, 0.5, 1, 1], (4, 1)))
    assert main(["effective", "layers.npy"]) == 0
    assert re.findall(r"tortuosity (\S+)", capsys.readouterr().out) == ["1", "1.125"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["permz.DATA"], [100, 100, 1]),
        (["ntg.DATA"], [25, 25, 100]),
        (["poro0.DATA"], [0, 200 / 3, 200 / 3]),
        (["permz.DATA", "--keyword", "PERMZ"], [1, 1, 1]),
        (["ntg.DATA", "--keyword", "PERMX"], [100, 100, 100]),
    ],
)
def test_each_axis_of_a_deck_has_its_own_permeability(arguments, expected, capsys):
    assert main(["effective", str(CASES / arguments[0]), *arguments[1:]]) == 0
    printed = capsys.readouterr()
    bounds = np.array(re.findall(r"^along . +(\S+) to ([\d.]+)", printed.out, re.M), dtype=float)
    np.testing.assert_allclose(bounds.T, [expected] * 2, rtol=1e-5)
    assert not printed.err


@pytest.mark.slow
def test_a_run_on_a_vertical_section_of_a_deck(field, capsys, tmp_path):
    deck = "DIMENS\n 2 1 4 /\nPERMX\n 8*100 /\nNTG\n 8*0.25 /\nPERMZ\n 8*3 /\n"
    (tmp_path / "k.data").write_text(deck)
    assert main(["run", "k.data", "--refine", "2", "--steps", "20", "--accuracy", "none"]) == 0
    diffusion = pyvista.read(tmp_path / "out" / "solution.pvd")[0]["diffusion_u"]
    assert np.unique(diffusion[:, :2], axis=0).tolist() == [[25, 3]]
    assert main(["run", "k.data", "--refine", "2", "--steps", "20", "--flow"]) == 0
    assert "drives 1.5 per time" in capsys.readouterr().out  # PERMZ × width / length
    (tmp_path / "k.data").write_text(deck + "EQUALS\n PERMZ 0 4* 2 2 /\n/\nPORO\n 0.1 7*0.2 /")
    assert main(["run", "k.data", "--refine", "2", "--flow"]) == 2
    assert re.search("porosity of 1.*no path leads", capsys.readouterr().err, re.S)


@pytest.mark.parametrize(
    "arguments",
    [
        "run --refine 100000",
        "run field.txt --refine 100000 --flow",
        "run field.txt --steps 1000000000000",
        "run field.txt --t-end 1e9",
        "run field.txt --t-end 1e308",
        "run field.txt --t-end 1e9 --flow",
        "run field.txt --space edge:cells=100000",
        "run field.txt --shape 100000x100000",
        "effective field.txt --refine 100000",
        f"effective field.txt --refine {10**400}",
    ],
    ids=lambda arguments: arguments[:55],
)
def test_a_request_beyond_the_limits_is_refused_before_meshing(
    field, arguments, capsys, monkeypatch
):
    monkeypatch.delattr("msfem.cli.domain.box")
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert "limit" in line and not printed.out


def test_flow(field, capsys, tmp_path):
    np.savetxt("layers.txt", np.tile([[1.0], [4.0]], 8))
    assert main(["run", "layers.txt", "--flow", "--refine", "8", "--steps", "20"]) == 0
    assert not capsys.readouterr().err
    _, volumes, shares = np.loadtxt("out/breakthrough.csv", delimiter=",", skiprows=1).T
    # The fast layer carries 4/5 of the water, and is full after 5/8 of a pore volume.
    assert volumes[-1] == pytest.approx(1) and shares[6] < 1e-3
    assert np.interp(0.4, shares, volumes) == pytest.approx(5 / 8, abs=0.03)
    assert shares[-1] == pytest.approx(0.8, abs=0.04)
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert {"solution.pvd", "solution.png", "breakthrough.png", "pressure.vtu"} <= written
    np.savetxt("cut.txt", [[1, 0, 1]] * 2)
    assert main(["run", "cut.txt", "--flow", "--refine", "2"]) == 2
    assert "no path leads from the bottom" in capsys.readouterr().err


def test_both_commands_use_the_cell_size(field, capsys, tmp_path):
    sizes = "DXV\n 30 10 /\nDYV\n 3*2 /\n"
    (tmp_path / "k.data").write_text(f"DIMENS\n 2 3 1 /\n{sizes}PERMX\n 1 4 1 4 1 4 /")
    assert main(["effective", "k.data"]) == 0
    assert re.search(r"x +1.23077 to 1.23077.*\n.*y +1.75 to 1.75", capsys.readouterr().out)
    assert main(["run", "k.data", "--refine", "4", "--steps", "40"]) == 0
    assert "left side" in capsys.readouterr().out
    grid = pyvista.read(tmp_path / "out" / "solution.pvd")[0]
    assert grid.bounds[:4] == (0, 40, 0, 6)
    np.testing.assert_array_equal(grid["diffusion_u"] == 4, grid.cell_centers().points[:, 0] > 30)
