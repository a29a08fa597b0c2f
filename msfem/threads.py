"""Using all cores within one process."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import chain
from typing import Any, TypeVar, cast

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_SMALLEST_THREADED_WORK = 100_000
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
    """Whether that much work, in fine nodes, repays a thread; never within a task."""
    return work >= _SMALLEST_THREADED_WORK and cores() > 1 and not _in_a_task.get()


def in_threads(function: Callable[[int], T], count: int, work: float) -> list[T]:
    """`function` of 0 to `count` − 1, on all cores if `work` repays that."""
    if count == 1 or not is_worth_threads(work):
        return [function(number) for number in range(count)]
    size, calls = -(-count // cores()), [(number,) for number in range(count)]
    first, *others = (Batch(function, calls[at : at + size]) for at in range(0, count, size))
    with one_blas_thread(), ThreadPoolExecutor(len(others)) as pool:
        # The context carries NumPy's error state to the threads.
        futures = [pool.submit(copy_context().run, batch) for batch in others]
        return list(chain(first(), *(future.result() for future in futures)))


def on_one_core(function: Callable[[], T]) -> T:
    """`function`, with no threads of its own, as the other cores have more urgent work."""
    return cast(T, Batch(function, [()])()[0])


def in_background(function: Callable[[], T], work: int) -> Callable[[], T]:
    """Start `function` on a spare core if `work` repays that; the result waits for its value."""
    if not is_worth_threads(work):
        return function
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function)
    pool.shutdown(wait=False)
    return future.result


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
def _blas() -> Any:
    return ThreadpoolController()


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
