"""Running independent tasks on threads, on an executor or on a Dask cluster."""

import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, ref

from tqdm.auto import tqdm

from msfem.exceptions import InputError
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.machine import cores
from msfem.threads import Batch, one_blas_thread

T = TypeVar("T")

_BATCHES = 96  # enough to balance the load, few enough to hide the cost of a submission


class Workers(DropsCachesWhenPickled):
    """Maps a function over local problems, with one BLAS thread per worker.

    The default is a thread per core. The work is in BLAS and LAPACK, which release the GIL, and
    threads need no pickling, no `__main__` guard and no copy of the basis.

    Examples:
        >>> msfem.Workers().map(pow, [2, 3], [2, 2])
        [4, 9]
    """

    def __init__(self, executor: Any = None, progress: bool | None = None) -> None:
        self._executor, self._progress = as_executor(executor), progress

    @lazy
    def memo(self) -> WeakKeyDictionary[Any, Any]:
        """Results that a later build may reuse, by the grid or the cell that they belong to.

        Workers serve one call of `solve`, so no model or solution holds this memory.
        """
        return WeakKeyDictionary()

    @property
    def local(self) -> "Workers":
        """Workers in this process, for tasks that cost less than sending their data."""
        return self if self._is_local else Workers(None, self._progress)

    def map(
        self,
        function: Callable[..., T],
        *arguments: Iterable[Any],
        label: str | None = "local problems",
    ) -> list[T]:
        """Return `list(map(function, *arguments))`, computed in parallel.

        Processes need all of it to pickle. `label` names the progress bar; None shows none.
        """
        return list(self._results(function, arguments, label, _BATCHES))

    @property
    def _is_local(self) -> bool:
        return self._executor is None or isinstance(self._executor, ThreadPoolExecutor)

    def _results(
        self,
        function: Callable[..., T],
        arguments: Iterable[Iterable[Any]],
        label: str | None,
        at_once: int,
    ) -> Generator[T, None, None]:
        calls = list(zip(*arguments, strict=True))
        size = max(1, -(-len(calls) // _BATCHES))
        batches = (Batch(function, calls[at : at + size]) for at in range(0, len(calls), size))
        futures = deque[Future[list[T]]]()
        with ExitStack() as stack:
            stack.enter_context(one_blas_thread())
            executor = self._executor or stack.enter_context(ThreadPoolExecutor(cores()))
            submit = partial(send, executor)
            shown = self._progress if label else False
            bar = stack.enter_context(progress_bar(len(calls), label or "", shown))
            try:
                while True:
                    futures.extend(map(submit, islice(batches, at_once - len(futures))))
                    if not futures:
                        return
                    bar.update(len(futures[0].result()))
                    yield from futures.popleft().result()
            finally:
                for future in futures:
                    future.cancel()


def as_executor(given: Any) -> Executor | None:
    """Return a user's `executor` argument, checked."""
    executor = given.get_executor(pure=False) if hasattr(given, "get_executor") else given
    if not (executor is None or isinstance(executor, Executor)):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}"
        )
    return executor


def send(executor: Executor, batch: Batch) -> Future[list[Any]]:
    """Submit a task together with its data."""
    if isinstance(executor, ThreadPoolExecutor):
        return executor.submit(batch)
    with warnings.catch_warnings():
        # Scattered data would die with its worker; data in the graph is sent again.
        warnings.filterwarnings("ignore", "Sending large graph")
        return executor.submit(batch)


def in_turn(
    workers: Workers, function: Callable[..., T], *arguments: Iterable[Any], label: str
) -> Generator[T, None, None]:
    """Yield the results of `Workers.map`. Threads stay just ahead, which bounds the memory."""
    at_once = cores() + 1 if workers._is_local else _BATCHES
    return workers._results(function, arguments, label, at_once)


def map_changed(
    workers: Workers,
    function: Callable[..., T],
    blocks: Sequence[Sequence[Any]],
    cells: Sequence[Any],
    *arguments: Iterable[Any],
    label: str,
) -> list[T]:
    """Return `Workers.map` over cells, without the calls whose result these workers have.

    They have it for a cell whose `blocks` are the very arrays of its last call.
    """
    calls, memo = list(zip(cells, *arguments, strict=True)), workers.memo

    def is_known(cell: Any, arrays: Sequence[Any]) -> bool:
        return cell in memo and all(a() is b for a, b in zip(memo[cell][0], arrays, strict=True))

    new = [k for k in range(len(cells)) if not is_known(cells[k], blocks[k])]
    results = workers.map(function, *zip(*(calls[k] for k in new), strict=True), label=label)
    for k, result in zip(new, results, strict=True):
        memo[cells[k]] = list(map(ref, blocks[k])), result
    return [memo[cell][1] for cell in cells]


def progress_bar(total: float | None, label: str, progress: bool | None) -> Any:
    """Return a bar that shows on a terminal after two seconds, unless `progress` decides."""
    return tqdm(
        total=total,
        desc=label,
        disable=None if progress is None else not progress,
        delay=0 if progress else 2,
        mininterval=0.5,
        leave=bool(progress),
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: {n} in {elapsed}",
    )
