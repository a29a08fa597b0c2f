"""How a whole run grows with the mesh, and its offline stage shrinks with the workers.

python scaling.py 512 1024 128^3 workers
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

from cases import compile_kernels, example_2, example_3, peak_memory, timed

import msfem


def whole_run(size):
    """Example 2, or Example 3 in a cube, with the defaults."""
    n, _, power = size.partition("^")
    example, steps = (example_3, 32) if power == "3" else (example_2, 128)
    problem, meshing = timed(example.problem, int(n))
    solution, seconds = timed(msfem.solve, problem, example.T_END, steps)
    print(
        f"{size}: problem {meshing:.1f} s, run {seconds:.1f} s, {peak_memory():.2f} GB; "
        f"{solution.dofs} unknowns on {solution.space}, error {solution.error['u']:.1e}",
        flush=True,
    )


def workers(_):
    problem, times = example_2.problem(1024), {1: [], 2: []}
    for count in (2, 1, 2, 1):
        with ThreadPoolExecutor(count) as pool:
            times[count].append(timed(msfem.discretize, problem, executor=pool)[1])
    one, two = min(times[1]), min(times[2])
    print(f"1024²: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} ×", flush=True)


if __name__ == "__main__":
    for word in sys.argv[1:]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), compile_kernels) as fresh:
            fresh.submit(workers if word == "workers" else whole_run, word).result()
