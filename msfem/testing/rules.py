"""What the contracts share: naming a rule, pickling, and calls from several threads."""

import io
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from typing import Any, TypeVar

import numpy as np

from msfem.arrays import Array

T = TypeVar("T")

_PAUSE = 1e-4  # seconds; enough for another thread to take over
_LONGEST_WAIT = 1.0  # seconds, for the other tasks to reach their next line
_MOST_PAUSES = 200  # per thread, so that a long loop stays quick


@contextmanager
def rule(text: str) -> Iterator[None]:
    """Turn any failure within into an `AssertionError` that begins with the rule."""
    try:
        yield
    except Exception as error:
        detail = str(error) if isinstance(error, AssertionError) else repr(error)
        raise AssertionError(f"{text}: {detail}" if detail else text) from error


def require(condition: Any, text: str = "") -> None:
    """Raise an `AssertionError` unless the condition holds; `assert` does not under `python -O`."""
    if not condition:
        raise AssertionError(text)


def require_close(found: Array, expected: Array, tolerance: float, text: str = "") -> None:
    """Require one shape, and a largest difference within `tolerance` of the largest value."""
    prefix = f"{text}: " if text else ""
    require(
        np.shape(found) == np.shape(expected),
        f"{prefix}the shape is {np.shape(found)}, not {np.shape(expected)}",
    )
    miss, size = (np.abs(each).max(initial=0.0) for each in (found - expected, expected))
    require(miss <= tolerance * size, f"{prefix}it is off by a relative {miss / (size or 1):.1e}")


def pickled(strategy: T) -> T:
    """Return a copy made by pickle. Classes go by reference, so one may be local to a test."""
    classes: list[type] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, type):
                return None
            classes.append(value)
            return len(classes) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> type:
            return classes[number]

    with rule("an instance must pickle, also after use, since it is sent to workers"):
        Writer(file := io.BytesIO()).dump(strategy)
        return Reader(io.BytesIO(file.getvalue())).load()


def interleaved(method: Any, tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Return the results of tasks that run in a thread each, and take turns line by line.

    They do so within the source file of `method`. A race there then shows at once, not by chance.
    """
    file = getattr(getattr(method, "__code__", None), "co_filename", None)
    start, line = threading.Barrier(len(tasks)), threading.Barrier(len(tasks))

    def run(task: Callable[[], T]) -> T:
        lines = count()

        def pause(frame: Any, event: str, _: Any) -> Any:
            if frame.f_code.co_filename != file or next(lines) > _MOST_PAUSES:
                return None
            try:
                line.wait(_LONGEST_WAIT)
            except threading.BrokenBarrierError:  # another task has ended, or waits for a lock
                time.sleep(_PAUSE)
            return pause

        start.wait()
        earlier = sys.gettrace()
        sys.settrace(pause)
        try:
            return task()
        finally:
            sys.settrace(earlier)
            line.abort()

    with ThreadPoolExecutor(len(tasks)) as pool:
        return list(pool.map(run, tasks))
