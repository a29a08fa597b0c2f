"""The checkpoints of every released format resume."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import released
import released_materials
import released_steady

import msfem
from msfem.writers.archive import read_archive, write_archive

FORMATS = sorted(Path(__file__).with_name("checkpoints").glob("format-*.zip"))


@pytest.fixture(params=FORMATS, ids=lambda path: path.stem)
def saved(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


@pytest.mark.filterwarnings("error:.*has a gap")
@pytest.mark.filterwarnings("ignore::msfem.AccuracyWarning")  # the spaces are tiny
@pytest.mark.parametrize("name", released.RUNS)
def test_a_half_finished_run_ends_as_it_did_in_its_own_release(saved, name):
    mass, seen, expected = msfem.Mass(), [], np.load(saved / f"{name}.npz")
    solution = released.run(name, checkpoint=saved / name, observers=[mass, seen.append])
    assert seen[0].time > released.T_END / 2
    frames = [solution.at(t)["u"] for t in solution.times[1:]]
    np.testing.assert_allclose(frames, expected["frames"], atol=1e-6)
    np.testing.assert_allclose(mass["u"], expected["mass"], atol=1e-6)
    again = released.run(name, checkpoint=saved / name)
    np.testing.assert_allclose(again["u"], solution["u"], atol=1e-12)


@pytest.mark.filterwarnings("ignore::msfem.AccuracyWarning")
def test_a_new_recorder_and_a_users_file_cost_nothing(saved):
    (own := saved / "nodal" / "frame-000004.npz").write_text("mine")
    mass, norm = msfem.Mass(), msfem.MaxNorm()
    with pytest.warns(UserWarning, match="history of MaxNorm has a gap"):
        released.run("nodal", checkpoint=saved / "nodal", observers=[norm, mass])
    np.testing.assert_allclose(mass["u"], np.load(saved / "nodal.npz")["mass"], atol=1e-6)
    assert own.read_text() == "mine"


@pytest.mark.parametrize("name", released.RUNS)
def test_another_run_is_refused(saved, name):
    before = (saved / name / "run.npz").read_bytes()
    with pytest.raises(msfem.InputError, match="another problem"):
        released.run(name, checkpoint=saved / name, initial={"u": 0.5})
    assert (saved / name / "run.npz").read_bytes() == before


@pytest.mark.parametrize("name", ["uniform", "graded", "steady"])
def test_one_from_before_the_weighted_means_resumes_and_says_if_they_matter(tmp_path, name):
    shutil.unpack_archive(Path(__file__).with_name("checkpoints") / "materials-3.zip", tmp_path)
    with pytest.raises(msfem.InputError, match="initial"):
        released_materials.run(name, tmp_path / name, hot=400.0)
    seen = []
    with warnings.catch_warnings(record=True, action="always") as said:
        solution = released_materials.run(name, tmp_path / name, observers=[seen.append])
    assert any("did not weigh" in str(each.message) for each in said) == (name != "uniform")
    assert name == "steady" or seen[0].time > released.T_END / 2
    np.testing.assert_allclose(released_materials.run(name, tmp_path / name)["u"], solution["u"])
    if name == "uniform":
        np.testing.assert_allclose(released_materials.run(name, None)["u"], solution["u"])


@pytest.mark.filterwarnings("ignore::msfem.AccuracyWarning")
@pytest.mark.parametrize("name", released_steady.SPACES)
def test_a_search_for_a_steady_state_goes_on_from_format_3(tmp_path, name):
    shutil.unpack_archive(Path(__file__).with_name("checkpoints") / "steady-3.zip", tmp_path)
    header, arrays = read_archive(tmp_path / name / "steady.npz")
    assert header["dt"] > 0
    # Steps that no fresh search takes show that it did go on.
    write_archive(tmp_path / name / "steady.npz", header | {"steps": 1000}, arrays)
    solution = released_steady.run(name, tmp_path / name)
    np.testing.assert_allclose(solution["u"], np.load(tmp_path / f"{name}.npy"), atol=1e-6)
    assert (
        solution.steps > 1000 and released_steady.run(name, tmp_path / name).steps == solution.steps
    )
