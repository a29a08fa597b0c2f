import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import bump, single
from threadpoolctl import threadpool_info, threadpool_limits

import msfem
from msfem.multiscale.workers import Workers

pytestmark = pytest.mark.slow
# These tests bring their own truth. Without the error estimate, a run stays on the space it names.
solve = partial(msfem.solve, accuracy=None)


def run(executor, space=None, n=64):
    problem = single(
        msfem.box((n, n)),
        lambda u: 50 * u * (1 - u),
        diffusion=msfem.media.channels((32, 32), width=0.04),
        velocity=lambda x, t: x * np.cos(t),
        initial=bump,
        boundary={"left": msfem.Dirichlet(lambda x, t: t * x[1])},
    )
    return solve(problem, 0.01, 8, space=space or msfem.EdgeSpace(4), executor=executor)["u"]


def serial(space=None):
    with ThreadPoolExecutor(1) as executor:
        return run(executor, space)


def blas_threads(_):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_threads_and_processes_give_the_serial_result_with_one_blas_thread_each():
    np.testing.assert_allclose(run(None), serial(), atol=1e-10)
    with threadpool_limits(2):
        assert Workers().map(blas_threads, range(3)) == [{1}] * 3
        assert blas_threads(None) == {2}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert Workers(executor).map(blas_threads, range(3)) == [{1}] * 3
        for space in (None, msfem.EdgeSpace(4, local_solver="superlu")):
            np.testing.assert_allclose(run(executor, space), serial(space), atol=1e-10)


def test_a_script_with_lambdas_and_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import msfem\n"
        "u = msfem.Species('u', diffusion=lambda x: 1 + x[0], initial=1, boundary={})\n"
        "problem = msfem.Problem(msfem.box((32, 32)), [u], lambda u: 1 + 0 * u)\n"
        "print(round(msfem.solve(problem, 1, 2, space='adapted')['u'].mean(), 5))\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True) == "2.0\n"


def test_a_task_holds_only_its_own_cells():
    class Weighing(ProcessPoolExecutor):
        def submit(self, task):
            sizes.append(len(pickle.dumps(task)) / len(task.calls))
            return threads.submit(task)

    largest = []
    with ThreadPoolExecutor(1) as threads, Weighing() as executor:
        for cells in (5, 15):
            sizes = []
            run(executor, msfem.EdgeSpace(cells), n=12 * cells)
            largest.append(max(sizes))
    assert largest[1] < 1.2 * largest[0]


def test_dask_gives_the_serial_result_also_when_a_worker_is_killed(tmp_path):
    marker = str(tmp_path / "killed")

    class Fatal(type(msfem.EdgeBasis.create("hierarchical"))):
        def traces(self, points, level):
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                return super().traces(points, level)
            return os.kill(os.getpid(), signal.SIGKILL)

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        np.testing.assert_allclose(run(client), serial(), atol=1e-10)
        survivor = run(client, msfem.EdgeSpace(4, edge_basis=Fatal()))
    assert (tmp_path / "killed").exists()
    np.testing.assert_allclose(survivor, serial(), atol=1e-10)


def test_an_error_in_a_task_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        Workers().map(lambda n: 1 / n, range(200))
