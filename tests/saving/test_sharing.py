"""Nothing is lost to a second run, to a forked child, or to a user's files in the folder."""

import gc
import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import single

import msfem
from msfem.saving.lock import claimed

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

RISING = single(msfem.box((3, 3)), source=1, boundary={})  # u = t
STEADY = single(msfem.box((3, 3)), boundary={"left": msfem.Dirichlet(2)})


def run(folder, *observers, **options):
    return msfem.solve(
        RISING, 1, 8, space="fine", checkpoint=folder, observers=observers, **options
    )


def assert_whole(solution):
    found = [solution.at(t)["u"].mean() for t in solution.times]
    np.testing.assert_allclose(found, np.linspace(0, 1, 9), atol=1e-6)


def in_a_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join()
    return child.exitcode


def in_a_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result() or 0


@pytest.mark.parametrize("elsewhere", [in_a_thread, pytest.param(in_a_child, marks=needs_fork)])
def test_a_second_run_is_refused(elsewhere, tmp_path):
    def second():
        with pytest.raises(msfem.InputError, match="in use by another run"):
            run(tmp_path)
        with pytest.raises(msfem.InputError, match="in use by another run"):
            msfem.steady(STEADY, checkpoint=tmp_path)

    outcomes = []
    assert_whole(
        run(tmp_path, lambda frame: frame.time < 0.2 and outcomes.append(elsewhere(second)))
    )
    assert outcomes == [0, 0]
    assert_whole(run(tmp_path))


def test_steady_holds_its_folder_too(tmp_path, monkeypatch):
    from msfem.model.run import Run

    def solve(*arguments, original=Run.finish):
        with pytest.raises(msfem.InputError, match="in use"), claimed(tmp_path):
            pass
        return original(*arguments)

    monkeypatch.setattr(Run, "finish", solve)
    np.testing.assert_allclose(msfem.steady(STEADY, checkpoint=tmp_path)["u"], 2)
    assert not list(tmp_path.glob(".*")) and (tmp_path / "run.npz").exists()


@needs_fork
def test_a_killed_run_is_taken_over_even_if_its_worker_lives_on(tmp_path):
    read, write = os.pipe()
    started, tell = os.pipe()

    def die(frame):
        if frame.time > 0.6:
            if os.fork() == 0:
                os.write(tell, b"!")
                os.read(read, 1)
                os._exit(0)
            os.read(started, 1)
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        assert in_a_child(lambda: run(tmp_path, die)) == -signal.SIGKILL
        seen = []
        assert_whole(run(tmp_path, seen.append))
        assert seen[0].time > 0.4
    finally:
        os.write(write, b"!")


def test_a_users_files_are_kept(tmp_path):
    names = ["frame-000500", "frame-000001", "steps-000000000100", "offline", "frame-my-own"]
    for name in names:
        np.savez(tmp_path / name, mine=7)

    def own_frames(frame):
        np.savez(tmp_path / f"frame-{round(8 * frame.time) + 2:06d}", mine=7)

    run(tmp_path, own_frames)
    assert_whole(run(tmp_path))
    for name in [*names, "frame-000002", "frame-000010"]:
        with np.load(tmp_path / f"{name}.npz") as file:
            assert file["mine"] == 7


@needs_fork
def test_a_child_that_drops_a_streamed_solution_deletes_nothing(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    held = [run(None, output=tmp_path / "run.pvd")]

    def drop():
        held.clear()
        gc.collect()

    assert in_a_child(drop) == 0
    assert_whole(held[0])
    drop()
    assert not list(scratch.iterdir())
