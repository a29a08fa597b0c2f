"""Calling one function on many items, on workers that may be lost."""

import pickle
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any, TypeVar, cast

import cloudpickle

from msfem.machine import cores
from msfem.multiscale.workers import as_executor, send
from msfem.threads import Batch

T = TypeVar("T")

_MOST_ITEMS = 4  # in a task for another process; they share the cost of sending the function
_FEWEST_TASKS = 4


class Dispatcher:
    """Runs tasks on an executor, a Dask client, or a thread per core."""

    def __init__(self, executor: Any) -> None:
        self._own = ExitStack()
        self._executor = as_executor(executor) or self._own.enter_context(
            ThreadPoolExecutor(cores())
        )
        self._is_local = isinstance(self._executor, ThreadPoolExecutor)
        threads = sum(executor.nthreads().values()) if hasattr(executor, "nthreads") else 0
        self._at_once = 1 + (threads or getattr(self._executor, "_max_workers", cores()))

    def close(self) -> None:
        """Stop the workers that were started here."""
        self._own.close()

    def map(
        self, function: Callable[[Any], T], items: Sequence[Any], lost: Callable[[Exception], T]
    ) -> Iterator[T]:
        """Yield the results in order. Few tasks are ahead, so that few results wait in memory.

        The items of a task that is lost are tried again, each alone.

        Args:
            lost: Gives the result of an item that is lost alone too.
        """
        size, call = 1, cast(Any, function)
        if not self._is_local:  # cloudpickle also takes the lambdas in a problem
            call = partial(_call_pickled, cloudpickle.dumps(function))
            size = min(-(-len(items) // max(self._at_once, _FEWEST_TASKS)), _MOST_ITEMS)
        tasks = (items[at : at + size] for at in range(0, len(items), size))
        ahead = deque[tuple[Sequence[Any], Future[list[Any]]]]()
        try:
            while True:
                more = islice(tasks, self._at_once - len(ahead))
                ahead.extend((task, self._submit(call, task)) for task in more)
                if not ahead:
                    return
                task, future = ahead.popleft()
                if future.cancelled() or future.exception():
                    yield from (self._alone(call, item, lost) for item in task)
                else:
                    yield from self._results(future)
                del future
        finally:
            for _, future in ahead:
                future.cancel()

    def _submit(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Future[list[Any]]:
        batch = Batch(function, [(items[0] if self._is_local else list(items),)])
        try:
            return send(self._executor, batch)
        except BrokenExecutor:
            if not isinstance(broken := self._executor, ProcessPoolExecutor):
                raise
        # A pool of processes is of no more use once it has lost one.
        like: Any = (getattr(broken, f"_{name}", None) for name in ("max_workers", "mp_context"))
        self._executor = self._own.enter_context(ProcessPoolExecutor(*like))
        return send(self._executor, batch)

    def _results(self, future: Future[list[Any]]) -> list[Any]:
        (results,) = future.result()
        return [results] if self._is_local else pickle.loads(results)

    def _alone(
        self, function: Callable[[Any], T], item: Any, lost: Callable[[Exception], T]
    ) -> Any:
        for _ in range(2):  # the first try may share the fate of another task in its pool
            try:
                return self._results(self._submit(function, [item]))[0]
            except Exception as error:
                failure = error
        return lost(failure)


def _call_pickled(function: bytes, items: list[Any]) -> bytes:
    return bytes(cloudpickle.dumps(list(map(pickle.loads(function), items))))
