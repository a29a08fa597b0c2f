"""Long runs lose nothing."""

import gc
import runpy
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from support import bump, frames_of, single, thorough

import msfem

SCRIPT = """
import os, sys
import numpy as np
import msfem

def run(kappa=1.0, rate=200.0, **arguments):
    u = msfem.Species(
        "u",
        diffusion=kappa * msfem.media.inclusions((32, 32), 100),
        velocity=lambda x, t: (3e3 * t * x[1], 0),
        initial=lambda x: 0.5 * np.sin(np.pi * x).prod(axis=0),
        boundary={"left": msfem.Dirichlet(lambda x, t: 10 * t * x[1])},
    )
    problem = msfem.Problem(msfem.box((64, 64)), [u], lambda u: rate * u * u * (1 - u))
    # Without the check, each frame is written as soon as it is computed.
    arguments = {"space": msfem.EdgeSpace(3), "frames": 10, "accuracy": None} | arguments
    return msfem.solve(problem, 0.02, **arguments)

if __name__ == "__main__":
    def stop(frame):
        if frame.time > 0.013:
            os.kill(os.getpid(), int(sys.argv[1]))

    run(observers=[msfem.Mass(), stop], checkpoint="saved", output="run.pvd", **eval(sys.argv[2]))
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "script.py").write_text(SCRIPT)
    return runpy.run_path("script.py")["run"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sign", "stepping"),
    [
        thorough(signal.SIGKILL, {"steps": 100}),
        (signal.SIGINT, {"steps": 100, "integrator": "imex-euler"}),
        (signal.SIGKILL, {"tolerance": 1e-3, "integrator": "etdrk2"}),
    ],
)
def test_a_killed_run_leaves_a_series_and_resumes_to_the_same_result(run, sign, stepping):
    command = [sys.executable, "script.py", str(int(sign)), repr(stepping)]
    default = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    assert subprocess.run(command, capture_output=True, preexec_fn=default).returncode == -sign
    masses, seen = (msfem.Mass(), msfem.Mass()), []
    whole = run(observers=masses[:1], **stepping)
    left = dict(frames_of("run.pvd"))
    assert list(left) == pytest.approx(np.arange(7) * 0.002)
    np.testing.assert_allclose(left[whole.times[6]], whole.at(0.012)["u"], atol=1e-9)

    resumed = run(
        observers=[masses[1], seen.append], checkpoint="saved", output="run.pvd", **stepping
    )
    assert 0.005 < seen[0].time < 0.014
    assert resumed.steps == whole.steps
    np.testing.assert_allclose(masses[1]["u"], masses[0]["u"], atol=1e-9)
    for t, (written_at, written) in zip(whole.times, frames_of("run.pvd"), strict=True):
        assert written_at == t
        np.testing.assert_allclose(resumed.at(t)["u"], whole.at(t)["u"], atol=1e-9)
        np.testing.assert_array_equal(written, resumed.at(t)["u"])


def test_a_checkpoint_of_another_run_is_refused_and_kept(run, tmp_path):
    first = run(steps=10, checkpoint="saved")["u"]
    others = [{"kappa": 1.01}, {"rate": 201.0}, {"steps": 20}, {"integrator": "imex-euler"}]
    for change in [*others, {"initial": {"u": 0.1}}, {"sampling": None}]:
        with pytest.raises(msfem.InputError, match="another problem"):
            run(checkpoint="saved", **{"steps": 10} | change)
    np.testing.assert_allclose(run(steps=10, checkpoint="saved")["u"], first, atol=1e-12)
    (tmp_path / "saved" / "run.npz").write_bytes(b"PK")
    with pytest.raises(msfem.InputError, match="checkpoint.*damaged"):
        run(steps=10, checkpoint="saved")


@pytest.mark.slow
def test_streamed_frames_are_not_kept_in_memory(tmp_path):
    model = msfem.discretize(single(msfem.box((64, 64)), initial=bump), "fine")
    held = []
    for frames in (2, 2, 60):
        tracemalloc.start()
        solution = model.solve(0.1, 60, frames=frames, output=tmp_path / "run.xdmf")
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert held[2] - held[1] < 5 * solution["u"].nbytes
    assert solution.at(0.05)["u"].max() == pytest.approx(np.exp(-0.1 * np.pi**2), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run.pvd", "run.xdmf"])
def test_a_kill_while_writing_leaves_the_old_series(name, tmp_path):
    solution = msfem.solve(single(msfem.box((4, 4)), initial=bump), 0.1, 4, space="fine")
    solution.write(tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    script = (
        "import os, sys, msfem\n"
        "problem = msfem.Problem(msfem.box((6, 6)), [msfem.Species('v')])\n"
        "calls = iter(range(3))\n"
        "os.fsync = lambda _: next(calls, None) is None and os.kill(os.getpid(), 9)\n"
        "msfem.solve(problem, 1, 9, space='fine').write(sys.argv[1])\n"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / name]).returncode == -9
    assert all(path.read_bytes() == content for path, content in before.items())
    solution.write(tmp_path / name)
    assert [path.name for path in before if path.exists()] == [name]  # replaced frames are deleted


def test_a_checkpoint_does_not_depend_on_how_the_lift_is_treated(tmp_path):
    def run(inlet, **arguments):
        problem = single(msfem.box((24, 24)), boundary={"left": msfem.Dirichlet(inlet)})
        arguments |= {"space": "adapted", "integrator": "imex-euler", "accuracy": None}
        return msfem.solve(problem, 0.01, 4, **arguments)

    def stop(frame):
        if frame.time > 0.006:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(1.0, checkpoint=tmp_path, observers=[stop])
    seen = []
    resumed = run(lambda x, t: 1.0, checkpoint=tmp_path, observers=[seen.append])
    assert len(seen) == 2
    np.testing.assert_allclose(resumed["u"], run(1.0)["u"], atol=1e-8)
