import multiprocessing
import threading

import numpy as np
import pytest

from msfem.threads import in_background, in_threads

MUCH = 10**9


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr("msfem.threads.cores", lambda: 2)


def meet():
    """Two calls that only end if they run side by side."""
    both = threading.Barrier(2, timeout=30)
    assert sorted(in_threads(lambda _: both.wait(), 2, MUCH)) == [0, 1]


def test_a_free_thread_takes_all_that_a_held_one_leaves():
    done = threading.Event()

    def square(number):
        if number == 0:
            assert done.wait(30)
        if number == 9:
            done.set()
        return number**2

    assert in_threads(square, 10, MUCH) == [k**2 for k in range(10)]


def test_the_first_failure_in_order_is_raised_and_the_rest_is_left():
    failed, started = threading.Event(), []

    def fail(number):
        started.append(number)
        if number == 0:
            failed.wait(30)
        failed.set()
        raise KeyError(number)

    with pytest.raises(KeyError, match="0"):
        in_threads(fail, 50, MUCH)
    assert sorted(started) == [0, 1]


def test_no_task_queues_behind_work_in_the_background():
    release = threading.Event()
    waiting = [in_background(lambda: release.wait(60), MUCH) for _ in range(5)]
    meet()
    release.set()
    assert all(result() for result in waiting)


def test_a_callers_error_state_does_not_stay_with_a_thread():
    both = threading.Barrier(2, timeout=30)

    def state(_):
        both.wait()
        return np.geterr()["under"]

    with np.errstate(under="raise"):
        assert in_threads(state, 2, MUCH) == ["raise"] * 2
    assert in_threads(state, 2, MUCH) == ["ignore"] * 2


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_child_gets_threads_of_its_own():
    meet()
    child = multiprocessing.get_context("fork").Process(target=meet)
    child.start()
    child.join()
    assert child.exitcode == 0
