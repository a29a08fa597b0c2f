"""Using all cores within one process."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar, cast

from threadpoolctl import ThreadpoolController

from msfem.machine import cores

T = TypeVar("T")

_SMALLEST_THREADED_WORK = 100_000
_MOST_THREADS = 4096
_in_a_task = ContextVar("in_a_task", default=False)
_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = 0


class Batch:
    """Some calls of one function, as a task."""

    def __init__(self, function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> None:
        self.function, self.calls = function, calls

    def __call__(self) -> list[Any]:
        outside = _in_a_task.set(True)
        try:
            with one_blas_thread():
                return [self.function(*arguments) for arguments in self.calls]
        finally:
            _in_a_task.reset(outside)


def is_worth_threads(work: float) -> bool:
    """Return whether that much work, in fine nodes, repays a thread; never within a task."""
    return work >= _SMALLEST_THREADED_WORK and cores() > 1 and not _in_a_task.get()


def in_threads(function: Callable[[int], T], count: int, work: float) -> list[T]:
    """Return `function` of 0 to `count` − 1, computed on all cores if `work` repays that.

    Each thread takes the next number, so none waits long for one whose core is busy.
    """
    if count == 1 or not is_worth_threads(work):
        return [function(number) for number in range(count)]
    numbers, results, failures = iter(range(count)), dict[int, T](), dict[int, Exception]()

    def take() -> None:
        while not failures and (number := next(numbers, None)) is not None:
            try:
                results[number] = function(number)
            except Exception as failure:
                failures[number] = failure

    with one_blas_thread():
        # The context carries NumPy's error state to the threads.
        helpers = [
            _pool().submit(copy_context().run, on_one_core, take)
            for _ in range(1, min(count, cores()))
        ]
        try:
            on_one_core(take)
        finally:
            deque(numbers, maxlen=0)  # after an interrupt, the others are to stop too
            for each in helpers:
                each.cancel() or each.result()
    if failures:
        raise failures[min(failures)]
    return [results.pop(number) for number in range(count)]


def in_ranges(function: Callable[[int, int], object], length: int, work: float) -> None:
    """Call `function(start, end)` on ranges that make up `length`, in threads if that pays."""
    if not is_worth_threads(work):
        function(0, length)
        return
    count = cores()
    in_threads(lambda k: function(k * length // count, (k + 1) * length // count), count, work)


def on_one_core(function: Callable[[], T]) -> T:
    """Call `function` with no threads of its own, as the other cores have more urgent work."""
    return cast(T, Batch(function, [()])()[0])


def in_background(function: Callable[[], T], work: int) -> Callable[[], T]:
    """Start `function` on a spare core if `work` repays that; the result waits for its value."""
    return _pool().submit(function).result if is_worth_threads(work) else function


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread until the last overlapping user leaves."""
    global _blas_users
    with _blas_lock:
        if _blas_users == 0:
            _blas_limit.enter_context(_blas().limit(limits=1))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.close()


@cache
def _pool() -> ThreadPoolExecutor:
    """Return threads that stay, as starting one takes as long as many a task. No task queues."""
    return ThreadPoolExecutor(_MOST_THREADS, "msfem")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@cache
def _blas() -> Any:
    return ThreadpoolController()
