"""Where the time of Example 2 goes: `python breakdown.py [N]`, on N² fine cells."""

import sys
from collections import Counter
from functools import partial

from cases import compile_kernels, example_2, timed

import msfem

STEPS, seconds = 1024, Counter()
plain_map, plain_build = msfem.Workers.map, msfem.AdaptedSpace.build


def stopwatch(label, function, *arguments, **keywords):
    result, taken = timed(function, *arguments, **keywords)
    seconds[label] += taken
    return result


def timed_map(workers, *arguments, label="coarse matrices"):
    run = partial(plain_map, workers, *arguments)
    return stopwatch(label, run) if label else run()  # the basis labels none of its own


class TimedImexEuler(msfem.TimeIntegrator):
    order = 1

    def step(self, system, c, t, dt):
        load = stopwatch("sampled reaction", system.load, c, t)
        load -= stopwatch("product with A", system.stiffness, c)
        return c + stopwatch("coarse solve", system.solve, dt, dt * load)


def report(title, total, rest):
    print(f"{title}: {total:.2f} s")
    for label, taken in [*seconds.items(), (rest, total - seconds.total())]:
        print(f"  {label:30} {taken / total:4.0%}")
    seconds.clear()


problem = example_2.problem(int(sys.argv[1]) if len(sys.argv) > 1 else 512)
compile_kernels()
msfem.Workers.map = timed_map
msfem.AdaptedSpace.build = lambda *arguments: stopwatch("basis", plain_build, *arguments)
model, total = timed(msfem.discretize, problem)
report("offline", total, "coefficients")

_, total = timed(
    lambda: model.solve(example_2.T_END, STEPS, integrator=TimedImexEuler(), accuracy=None)["u"]
)
report("a query with imex-euler", total, "tests of the sampled reaction, first and last values")
