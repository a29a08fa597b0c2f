"""How the offline stage grows with the mesh and shrinks with the workers. Linux or macOS."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
from cases import example_2, timed

import msfem


def offline(n, workers, repeats):
    """The best time, and the peak memory of this process in GB."""
    problem = example_2.problem(n)
    with ThreadPoolExecutor(workers) as pool:
        seconds = min(timed(msfem.discretize, problem, executor=pool)[1] for _ in range(repeats))
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def in_a_fresh_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(offline, *arguments).result()


if __name__ == "__main__":
    results = {n: np.array(in_a_fresh_process(n, 2, 1)) for n in (512, 1024, 2048)}
    for n, (seconds, memory) in results.items():
        growth, allowed = results[n] / results[512], n**2 * np.log(n) / (512**2 * np.log(512))
        print(f"{n:4}²: {seconds:5.1f} s, {memory:.2f} GB", end="; ")
        print(f"growth {growth.round(1)}, n log n {allowed:.1f}")
    for n in (512, 1024):
        one, two = (in_a_fresh_process(n, workers, 4)[0] for workers in (1, 2))
        print(f"{n:4}²: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} ×")
