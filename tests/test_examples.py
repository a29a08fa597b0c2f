"""The examples run, and the paper's keep their errors at a small size."""

import importlib
import re
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, thorough

import msfem

pytestmark = pytest.mark.slow

# By example: fine cells, steps, and ε₀ of the first species for ℓ = 0, 1 by 4, 8 cells (3D: 2, 4).
PINNED = {
    1: (64, 200, [9.05e-3, 2.62e-3, 6.54e-3, 5.96e-4]),
    2: (96, 32, [6.27e-3, 9.01e-4, 5.52e-3, 6.73e-4]),
    3: (20, 8, [4.11e-3, 9.82e-4, 3.75e-3, 5.71e-4]),
    4: (64, 128, [1.32e-1, 4.42e-2, 9.69e-2, 1.88e-2]),
    5: (96, 16, [2.28e-2, 9.41e-3, 1.30e-2, 1.19e-3]),
}


@pytest.fixture
def paper(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples" / "paper")
    monkeypatch.chdir(tmp_path)
    return importlib.import_module


@pytest.mark.parametrize("number", PINNED)
def test_pinned_errors(paper, number):
    example, (n, steps, pinned) = paper(f"example_{number}"), PINNED[number]
    cells = [2, 4] if number == 3 else [4, 8]
    study = msfem.convergence_study(
        example.problem(n), example.T_END, steps, cells=cells, levels=[0, 1]
    )
    rows = study.rows[:4]
    assert [row.l2 for row in rows] == pytest.approx(pinned, rel=0.05)
    energy = np.reshape([row.energy for row in rows], (2, 2))
    assert (np.diff(energy, axis=0) < 0).all() and (np.diff(energy, axis=1) < 0).all()
    if number in (1, 4):  # the same problem as the paper's, on a coarser mesh
        published = paper("report").published
        assert all(row.l2 < float(published(number, row)) for row in rows if row.cells == 8)


@pytest.mark.parametrize(("number", "steps"), [(1, 256), (2, 32)])
def test_the_free_energy_decays(paper, number, steps):
    example, energy = paper(f"example_{number}"), msfem.FreeEnergy()
    run = {"space": "adapted", "accuracy": None, "observers": [energy]}
    msfem.solve(example.problem(64), example.T_END, steps, **run)
    assert (np.diff(energy.values) < 0).all()


def test_the_report_writes_its_tables_and_figures(paper, tmp_path, capsys):
    example = paper("example_2")
    paper("report").report(
        2, example.problem(24), example.T_END, 16, [2, 4], [0, 1], [1], curves=True
    )
    assert "3.46e-02" in capsys.readouterr().out  # the paper's figure beside ours
    written = {path.name for path in (tmp_path / "out" / "example_2").iterdir()}
    assert {"errors.csv", "snapshots.png", "curves.png", "solution.pvd"} <= written


@pytest.mark.parametrize(
    ("script", "pattern", "expected"),
    [
        ("reservoir_layer", r", (\S+)\]", 1.0),
        ("between_wells", r"peaks at (\S+)", 0.25),
        ("two_phase_image", r"diffusivity (\S+)", 0.22),
        ("two_tissues", r"area (\S+)", 5990),
        ("added_term", r"polynomial +16 +1 +289 +\S+ +\S+ +(\S+)", 1.89),
        ("unconfined_aquifer", r"gives (\S+)", 0.657),
        ("dask_ensemble", r"outflow (\S+)", 1.93),
        thorough("field_from_wells", r"off by (\S+)", 0.36),
        thorough("excitable_medium", r"speed (\S+)", 4.17),
        thorough("turing_patterns", r", (\S+)\]", 3.13),
        thorough("dask_sweep", r"800: mass (\S+)", 0.828),
    ],
)
def test_script(script, pattern, expected, tmp_path):
    command = [sys.executable, ROOT / "examples" / f"{script}.py"]
    printed = subprocess.check_output(
        command, cwd=tmp_path, encoding="utf-8", stderr=subprocess.STDOUT
    )
    assert "AccuracyWarning" not in printed, printed
    assert float(re.search(pattern, printed)[1]) == pytest.approx(expected, rel=0.03)
