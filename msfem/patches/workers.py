"""Running independent tasks on threads, on an executor or on a Dask cluster."""

import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from itertools import chain
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from msfem.exceptions import InputError

T = TypeVar("T")

_BATCHES = 96  # enough to balance the load, few enough to hide the cost of a submission
_SMALLEST_THREADED_WORK = 100_000
_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = 0


class Workers:
    """Maps a function over local problems, with one BLAS thread per worker.

    The default is a thread per core. The work is in BLAS and LAPACK, which release the GIL, and
    threads need no pickling, no `__main__` guard and no copy of the basis.
    """

    def __init__(self, executor: Any = None, progress: bool | None = None) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if not (executor is None or isinstance(executor, Executor)):
            raise InputError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}"
            )
        self._executor, self._progress = executor, progress

    @property
    def local(self) -> "Workers":
        """Workers in this process, for tasks that cost less than sending their data."""
        threaded = isinstance(self._executor, ThreadPoolExecutor)
        return self if threaded else Workers(None, self._progress)

    def map(
        self, function: Callable[..., T], *arguments: Iterable[Any], label: str = "local problems"
    ) -> list[T]:
        """`list(map(function, *arguments))` in parallel. Processes need all of it to pickle."""
        calls = list(zip(*arguments, strict=True))
        size = max(1, -(-len(calls) // _BATCHES))
        with ExitStack() as stack:
            stack.enter_context(one_blas_thread())
            executor = self._executor or stack.enter_context(ThreadPoolExecutor(_cores()))
            bar = stack.enter_context(progress_bar(len(calls), label, self._progress))
            with warnings.catch_warnings():
                # Scattered data would die with its worker; data in the graph is sent again.
                warnings.filterwarnings("ignore", "Sending large graph")
                futures = [
                    executor.submit(_Batch(function, calls[start : start + size]))
                    for start in range(0, len(calls), size)
                ]
            try:
                for future in futures:
                    bar.update(len(future.result()))
            except BaseException:
                for future in futures:
                    future.cancel()
                raise
        return list(chain.from_iterable(future.result() for future in futures))


class _Batch:
    def __init__(self, function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> None:
        self.function, self.calls = function, calls

    def __call__(self) -> list[Any]:
        with one_blas_thread():
            return [self.function(*arguments) for arguments in self.calls]


def in_threads(function: Callable[[int], T], count: int, work: int) -> list[T]:
    """`function` of 0 to `count` − 1, on all cores if `work`, in fine nodes, repays that."""
    if count == 1 or work < _SMALLEST_THREADED_WORK:
        return [function(number) for number in range(count)]
    size = -(-count // _cores())
    calls = [(number,) for number in range(count)]
    with one_blas_thread(), ThreadPoolExecutor(_cores()) as pool:
        # The context carries NumPy's error state to the threads.
        futures = [
            pool.submit(copy_context().run, _Batch(function, calls[start : start + size]))
            for start in range(0, count, size)
        ]
        return list(chain.from_iterable(future.result() for future in futures))


def in_background(function: Callable[[], T], work: int) -> Callable[[], T]:
    """Start `function` on a spare core if `work` repays that; the result waits for its value."""
    if work < _SMALLEST_THREADED_WORK or _cores() == 1:
        return function
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function)
    pool.shutdown(wait=False)
    return future.result


def progress_bar(total: float, label: str, progress: bool | None) -> Any:
    """A bar that, unless `progress` forces it on or off, shows on a terminal after two seconds."""
    return tqdm(
        total=total,
        desc=label,
        disable=None if progress is None else not progress,
        delay=0 if progress else 2,
        mininterval=0.5,
        leave=bool(progress),
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )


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


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
