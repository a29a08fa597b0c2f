"""Compiling all kernels on several cores, as `make` does after an installation.

A run would compile each when it first needs it, and numba uses only one core of a process.
"""

import gc
import time
from concurrent.futures import ProcessPoolExecutor

from msfem.compiled import LOADERS
from msfem.machine import cores

_MOST_PROCESSES = 4  # more would wait for the slowest module


def main() -> None:
    """Leave every kernel in numba's cache."""
    start = time.perf_counter()
    # Collecting would take a tenth of the time of these short-lived processes.
    with ProcessPoolExecutor(min(cores(), _MOST_PROCESSES), initializer=gc.disable) as pool:
        count = sum(pool.map(_compile, LOADERS))
    print(f"compiled {count} loops in {time.perf_counter() - start:.0f} s")


def _compile(module: str) -> int:
    """The kernels of a module stay together, as they share their helpers."""
    for load in LOADERS[module]:
        load()
    return len(LOADERS[module])


if __name__ == "__main__":
    main()
