"""Process pools, old consoles, locked files, and mistyped keywords."""

import gc
import io
import pickle
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from support import single

import msfem
from msfem.cli import main

PROBLEM = single(msfem.box((8, 8)), source=1.0)


def test_a_streamed_solution_outlives_its_process(tmp_path):
    solution = msfem.solve(PROBLEM, 1, 4, output=tmp_path / "run.pvd")
    sent, expected = pickle.dumps(solution), solution.at(0.5)["u"]
    del solution
    gc.collect()
    np.testing.assert_array_equal(pickle.loads(sent).at(0.5)["u"], expected)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_an_old_console(encoding):
    study = msfem.convergence_study(PROBLEM, 1, 2, cells=[2], space="msfem")
    with redirect_stdout(console := io.TextIOWrapper(io.BytesIO(), encoding)):
        print(study)
        with pytest.raises(SystemExit):
            main(["--help"])
    console.seek(0)
    text = console.read()
    assert "e0" in text and "usage" in text and "?" not in text


def test_a_file_that_is_held_open_for_a_moment(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(13, "in use")] * 2, Path.replace

    def busy(*paths):
        if refusals:
            raise refusals.pop()
        return replace(*paths)

    monkeypatch.setattr(Path, "replace", busy)
    msfem.solve(PROBLEM, 1, 1).write(tmp_path / "u.vtu")
    assert [path.name for path in tmp_path.iterdir()] == ["u.vtu"]


def test_an_unknown_keyword_lists_the_valid_ones():
    with pytest.raises(TypeError, match="keyword of solve: 'dt'.*cache.*integrator.*steps"):
        msfem.solve(PROBLEM, 1, dt=0.1)
    with pytest.raises(msfem.InputError, match="'space'.*accuracy"):
        msfem.discretize(PROBLEM).steady(space="fine")
