"""Example 2 with the defaults, against plain SciPy and `fine`: `python speed.py [N [TIMED]]`.

The mesh has N² cells. Only TIMED of the fine solves' 1,024 equal steps are taken, if that is given.
"""

import sys

import numpy as np
from baseline import Baseline
from cases import compile_kernels, example_2, timed

import msfem

STEPS, T_END, TOTAL_ERROR = 1024, example_2.T_END, 1e-3
N, TIMED = [*map(int, sys.argv[1:]), *(512, STEPS)[len(sys.argv) - 1 :]]
problem = example_2.problem(N)
baseline = Baseline(problem)


def values(solve, *arguments, t_end=T_END, steps=STEPS, integrator="imex-euler", **keywords):
    """The nodal values are part of the job."""
    return solve(*arguments, t_end, steps, integrator=integrator, **keywords)["u"][baseline.free]


def median_time(repeats, *arguments, **keywords):
    results, times = zip(
        *(timed(values, *arguments, **keywords) for _ in range(repeats)), strict=True
    )
    return results[0], np.median(times), f"{min(times):.2f} to {max(times):.2f} s"


def report(label, ours, spread, plain, fine, error=None):
    note = "" if error is None else f", ε₀ = {error:.1e}"
    print(f"{label}: {ours:.2f} s ({spread}){note}")
    print(
        f"  SciPy {plain:.1f} s, {plain / ours:.1f} ×; fine {fine:.1f} s, {fine / ours:.1f} ×",
        flush=True,
    )


def fewest_steps(model, integrator, exact):
    """The fewest steps that bring the model within the total error, and their time."""
    for steps in (*range(4, 24), 24, 28, 32, 40, 48, 64, 96, 128):
        u, seconds = timed(values, model.solve, steps=steps, integrator=integrator, accuracy=None)
        if baseline.error(u, exact) <= TOTAL_ERROR:
            return seconds, steps, integrator
    return np.inf, 0, integrator


def to_a_total_error(model, exact):
    # The error in time hardly depends on the space, so the model finds the fine solves' steps.
    converged = values(model.solve, steps=128, integrator="imex-rk3", accuracy=None)
    count = fewest_steps(model, "imex-rk3", converged)[1]
    u, *times = baseline.run("imex-rk3", T_END / count, count)
    print(f"the fine solves take {count} steps of imex-rk3, to {baseline.error(u, exact):.1e}")
    run = {"space": "fine", "accuracy": None}
    fine = timed(values, msfem.solve, problem, steps=count, integrator="imex-rk3", **run)[1]
    _, steps, name = min(fewest_steps(model, each, exact) for each in ("imex-rk3", "etdrk4"))
    u, *ours = median_time(3, msfem.solve, problem, steps=steps, integrator=name)
    plain = baseline.assembling + sum(times)
    report(f"{steps} steps of {name}", *ours, plain, fine, baseline.error(u, exact))


compile_kernels()
plain, factorising, stepping = baseline.run("imex-euler", T_END / STEPS, TIMED)
print(f"{N}² cells: assembly {baseline.assembling:.1f} s, LU {factorising:.1f} s")
fine, building = timed(msfem.discretize, problem, "fine")
part = {"t_end": T_END * TIMED / STEPS, "steps": TIMED, "accuracy": None}
starting = timed(values, fine.solve, t_end=T_END / STEPS, steps=1, accuracy=None)[1]
u, fine_stepping = timed(values, fine.solve, **part)
print(f"fine and SciPy differ by {baseline.error(u, plain):.0e}")
stepping, fine_stepping = (seconds * STEPS / TIMED for seconds in (stepping, fine_stepping))
exact = values(fine.solve, steps=32, integrator="imex-rk3", accuracy=None)
del fine

u, *whole = median_time(3, msfem.solve, problem)
totals = baseline.assembling + factorising + stepping, building + starting + fine_stepping
report("whole run", *whole, *totals, baseline.error(u, plain if TIMED == STEPS else exact))
model, offline = timed(msfem.discretize, problem)
print(f"{model.dofs} unknowns, offline {offline:.2f} s")
other = {
    "initial": {"u": lambda x: 0.2 * np.sin(np.pi * x).prod(axis=0)},
    "reaction": msfem.AllenCahn(0.06),
}
query = median_time(5, model.solve, accuracy=None, **other)[1:]
report("further query", *query, stepping, fine_stepping)
to_a_total_error(model, exact)
