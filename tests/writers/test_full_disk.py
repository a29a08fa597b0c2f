"""A full disk costs neither the run nor an older file."""

import errno
import pickle
from contextlib import contextmanager

import numpy as np
import pytest
from support import frames_of, single

import msfem

resource = pytest.importorskip("resource")

RISING = single(msfem.box((12, 12)), source=1, boundary={})  # u = t


@contextmanager
def room_for(size):
    """`ulimit -f`; what the block yields fills the disk, unless `size` has done so at once."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    def limit(size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))

    try:
        limit(before[0] if size is None else size)
        yield lambda frame: frame.time > 0.55 and limit(700)
    finally:
        limit(before[0])


def run(**options):
    return msfem.solve(RISING, 1, 8, space="fine", **options)


def assert_finished(error):
    solution = pickle.loads(pickle.dumps(error)).solution
    found = [solution.at(t)["u"].mean() for t in solution.times]
    np.testing.assert_allclose(found, np.linspace(0, 1, 9), atol=1e-6)
    assert solution.error["u"] < 1e-5


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("size", [0, 700])
@pytest.mark.parametrize("name", ["run.pvd", "run.xdmf"])
def test_a_series_that_cannot_start_leaves_the_older_one(name, size, tmp_path):
    run(output=tmp_path / name)
    before = contents(tmp_path)
    with (
        pytest.warns(match="goes on"),
        pytest.raises(OSError, match=name) as caught,
        room_for(size),
    ):
        run(output=tmp_path / name)
    assert_finished(caught.value)
    assert caught.value.errno == errno.EFBIG
    assert contents(tmp_path) == before


def test_a_disk_that_fills_midway(tmp_path, monkeypatch):
    monkeypatch.setattr("msfem.results.step_buffer._MOST_IN_MEMORY", 0)
    places = {"output": tmp_path / "run.pvd", "checkpoint": tmp_path / "saved"}
    mass = msfem.Mass()
    with pytest.warns(match="goes on"), pytest.raises(OSError) as caught, room_for(None) as fill:
        run(observers=[mass, fill], **places)
    assert_finished(caught.value)
    assert "checkpoint" in str(caught.value) and "output" in str(caught.value)
    np.testing.assert_allclose(mass["u"], np.linspace(0, 1, 9), atol=1e-6)
    for t, u in frames_of(places["output"]):
        np.testing.assert_allclose(u, t, atol=1e-6)
    assert 0.5 <= t < 1
    seen = []
    run(observers=[mass, seen.append], **places)
    assert seen[0].time > 0
    np.testing.assert_allclose(mass["u"], np.linspace(0, 1, 9), atol=1e-6)


def test_frames_and_steps_that_cannot_be_spilled(tmp_path, monkeypatch):
    monkeypatch.setattr("msfem.results.step_buffer._MOST_IN_MEMORY", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with pytest.warns(match="goes on"), pytest.raises(OSError, match="temporary folder") as caught:
        run(output=tmp_path / "run.pvd", observers=[mass := msfem.Mass()])
    assert_finished(caught.value)
    assert len(mass.times) == len(list(frames_of(tmp_path / "run.pvd"))) == 9


@pytest.mark.parametrize("place", ["output", "checkpoint"])
def test_a_steady_state(place, tmp_path):
    problem = single(RISING.mesh, boundary={"left": msfem.Dirichlet(2)})
    with pytest.warns(), pytest.raises(OSError, match=place) as caught, room_for(700):
        msfem.steady(problem, **{place: tmp_path / "a.xdmf"})
    np.testing.assert_allclose(caught.value.solution["u"], 2)


def test_a_cache_costs_only_a_warning(tmp_path):
    with pytest.warns(match="cache entry.*could not be written"), room_for(700):
        solution = run(cache=tmp_path)
    np.testing.assert_allclose(solution["u"], 1, atol=1e-6)
    assert not contents(tmp_path)


@pytest.mark.parametrize("name", ["a.csv", "a.png", "a.jpg", "a.vtu"])
def test_an_older_file_stays_whole_though_only_one_byte_is_lacking(name, tmp_path):
    solution, path = run(observers=[mass := msfem.Mass()]), tmp_path / name
    write = {".csv": mass.write, ".vtu": solution.write}.get(path.suffix, mass.plot)
    write(path)
    before = contents(tmp_path)
    with pytest.raises(OSError), room_for(len(before[path]) - 1):
        write(path)
    assert contents(tmp_path) == before
