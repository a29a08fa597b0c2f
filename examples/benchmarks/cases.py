"""What the benchmarks share: the paper's problems, and a stopwatch."""

import sys
import time
from pathlib import Path

import msfem

sys.path.append(str(Path(__file__).resolve().parents[1] / "paper"))
import example_2  # noqa: E402
import example_3  # noqa: E402
import example_4  # noqa: E402

__all__ = [
    "compile_kernels",
    "example_2",
    "example_3",
    "example_4",
    "extended",
    "layer",
    "peak_memory",
    "timed",
]


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def extended(problem, t_end, steps, taken, **run):
    """The first `taken` steps of an unchecked run, and the time of all from the latter half."""
    ends, half = [time.perf_counter()], taken // 2
    watch = {"observers": [lambda _: ends.append(time.perf_counter())], "accuracy": None}
    solution = msfem.solve(problem, t_end * taken / steps, taken, **watch, **run)
    return solution, ends[-1] - ends[0] + (steps - taken) * (ends[-1] - ends[-1 - half]) / half


def layer(kappa, shape=(120, 440)):
    """A front that enters a reservoir layer from below; it runs to t = 2e4."""
    u = msfem.Species("u", diffusion=kappa, boundary={"bottom": msfem.Dirichlet(1.0)})
    return msfem.Problem(msfem.box(shape, upper=(1200, 2200)), [u], msfem.Fisher(2e-4))


def peak_memory():
    """Return the peak memory of this process so far, in GB. Linux or macOS."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def compile_kernels():
    """Use every compiled loop once, so that no later time holds a compilation."""
    seconds = timed(msfem.solve, example_2.problem(96), example_2.T_END, space="adapted")[1]
    print(f"a first small run, with any compilation: {seconds:.1f} s", flush=True)
