"""`ensemble` against a plain loop of runs."""

import multiprocessing
import os
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
from support import single

import msfem

pytestmark = pytest.mark.filterwarnings("ignore:.*steps of:msfem.AccuracyWarning")
RUN = {"t_end": 0.05, "steps": 8, "integrator": "imex-euler"}
ENDS = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}


def aquifer(seed, n=8, dim=2):
    x, (a, b, c) = np.indices((n,) * dim) / n, np.random.default_rng(abs(seed)).uniform(3, 9, 3)
    factor = np.sign(seed + 0.5) * np.exp(1.5 * np.sin(a * x[0] + c) * np.cos(b * x[1]))
    kappa = factor * msfem.media.lognormal((n,) * dim, 1.5)
    return single(msfem.box(kappa.shape), diffusion=kappa, source=lambda x: x[0], boundary=ENDS)


def outflow(solution):
    return solution.flux("right")["u"]


@pytest.mark.parametrize("run", [RUN, {}, {"times": [0.01, 0.1]}], ids=["steps", "steady", "times"])
def test_against_a_loop(run, tmp_path):
    import pyvista

    runs = msfem.ensemble(aquifer, range(5), measure=outflow, **run)
    each = [(msfem.solve if run else msfem.steady)(aquifer(seed), **run) for seed in range(5)]
    np.testing.assert_allclose(runs.values, list(map(outflow, each)), rtol=1e-6)
    np.testing.assert_allclose(runs.mean["u"], np.mean([s["u"] for s in each], axis=0), atol=1e-7)
    np.testing.assert_allclose(
        runs.std["u"], np.std([s["u"] for s in each], axis=0, ddof=1), atol=1e-7
    )
    runs.write(tmp_path / "runs.pvd")
    reader = pyvista.get_reader(tmp_path / "runs.pvd")
    assert reader.time_values == pytest.approx(each[0].times)
    reader.set_active_time_value(t := reader.time_values[len(reader.time_values) // 2])
    expected = np.mean([s.at(t)["u"] for s in each], axis=0)
    np.testing.assert_allclose(reader.read()[0]["mean_u"], expected, atol=1e-7)


def test_failed_samples_are_noted_and_left_out():
    with pytest.warns(UserWarning, match="2 of 5 samples have failed"):
        runs = msfem.ensemble(aquifer, [-1, 1, -2, 2, 3], measure=outflow, **RUN)
    rest = msfem.ensemble(aquifer, [1, 2, 3], measure=outflow, **RUN)
    assert list(runs.failures) == [0, 2] and "non-negative" in str(runs.failures[2])
    np.testing.assert_array_equal(np.isnan([runs.values, runs.errors]), [[1, 0, 1, 0, 0]] * 2)
    np.testing.assert_allclose(runs.std["u"], rest.std["u"])


def test_the_warnings_of_the_runs_come_once():
    with pytest.warns(msfem.AccuracyWarning, match="in sample 0 and 2 more: 2 steps") as caught:
        msfem.ensemble(aquifer, range(3), 0.05, 2, integrator="imex-euler")
    assert len(caught) == 1


def interrupted(make_problem, seeds, folder, stop, **run):
    def until(seed):
        if seed == stop:
            raise KeyboardInterrupt
        return make_problem(seed)

    with pytest.raises(KeyboardInterrupt):
        msfem.ensemble(until, seeds, checkpoint=folder, **run)


def test_a_checkpoint_resumes_takes_more_samples_and_refuses_others(tmp_path):
    def measure(solution):
        return {"flux": outflow(solution), "at": (solution.probe([0.5, 0.5])["u"], "middle")}

    run, seen = RUN | {"measure": measure}, []
    interrupted(aquifer, range(7), tmp_path, 5, **run)
    resumed = msfem.ensemble(
        lambda k: seen.append(k) or aquifer(k), range(9), checkpoint=tmp_path, **run
    )
    whole = msfem.ensemble(aquifer, range(9), **run)
    assert sorted(seen) == [0, 1, 5, 6, 7, 8] and resumed.values == whole.values
    np.testing.assert_array_equal(resumed.std["u"], whole.std["u"])
    for change in [{"samples": [0, 2, 1]}, {"steps": 9}, {"measure": outflow}]:
        with pytest.raises(msfem.InputError, match="belongs to another"):
            msfem.ensemble(aquifer, **{"samples": range(9), "checkpoint": tmp_path} | run | change)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_samples():
    peaks = []
    for count in (2, 6, 30):
        tracemalloc.start()
        msfem.ensemble(
            partial(aquifer, n=24), range(count), 0.1, 20, accuracy=None, integrator="imex-euler"
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 12 * 21 * 25**2 * 8


@pytest.mark.slow
@pytest.mark.usefixtures("coarse_first")
@pytest.mark.parametrize(
    ("n", "dim", "space", "accuracy"),
    [(80, 2, "auto", 3e-4), (48, 2, msfem.MsFEMSpace(6), 5e-3), (16, 3, "adapted", 0.02)],
    ids=str,
)
def test_the_basis_learns_and_a_resumed_ensemble_is_the_same(n, dim, space, accuracy, tmp_path):
    def measure(solution):
        return np.array([outflow(solution), solution.space.name == "fine"])

    make, run = partial(aquifer, n=n, dim=dim), RUN | {"measure": measure, "accuracy": accuracy}
    runs, fine = (msfem.ensemble(make, range(16), space=s, **run) for s in (space, "fine"))
    assert (
        runs.values[:4, 1].any() and runs.values[8:, 1].sum() <= 4 and runs.errors.max() <= accuracy
    )
    np.testing.assert_allclose(runs.values[:, 0], fine.values[:, 0], rtol=accuracy)
    assert np.std(runs.std["u"] - fine.std["u"]) < 0.02 * fine.std["u"].mean()
    if space == "auto":
        interrupted(make, range(16), tmp_path, 6, **run)
        resumed = msfem.ensemble(make, range(16), checkpoint=tmp_path, **run)
        np.testing.assert_allclose(resumed.values, runs.values, rtol=1e-9)


def deadly(once):
    def make(seed):
        is_worker = multiprocessing.parent_process() is not None
        if is_worker and (seed == 4 or (seed == 2 and not once.exists())):
            once.touch()
            os._exit(1)
        return aquifer(seed, 24)

    return make


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_processes_give_the_same_and_may_be_lost(tmp_path):
    run = RUN | {"space": msfem.AdaptedSpace(3), "measure": lambda s: s.flux("right")["u"]}
    with ProcessPoolExecutor(2) as pool, pytest.warns(UserWarning, match="1 of 8 samples"):
        runs = msfem.ensemble(deadly(tmp_path / "once"), range(8), executor=pool, **run)
    expected = msfem.ensemble(partial(aquifer, n=24), range(8), **run).values
    assert list(runs.failures) == [4]
    np.testing.assert_allclose(np.delete(runs.values, 4), np.delete(expected, 4), rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"make_problem": lambda n: single(msfem.box((n, n)))}, "another mesh"),
        ({"samples": [-1, -2]}, "non-negative"),
        ({"samples": []}, "at least one"),
        ({"samples": 5}, "at least one"),
        ({"measure": lambda s: s.probe([2.0, 0.5])}, "outside the mesh"),
        ({"measure": 3}, "must be a function"),
        ({"steps": 3}, "needs `t_end`"),
        ({"t_end": 1.0, "output": "a.pvd"}, "takes no `output`"),
        ({"frames": 3}, "unknown keyword"),
        ({"executor": 2}, "executor must be"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(msfem.InputError, match=message):
        msfem.ensemble(**{"make_problem": aquifer, "samples": [2, 3]} | change)
