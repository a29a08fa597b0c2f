"""The order in time of the Euler schemes on Example 2, each against 16 times its most steps."""

from example_2 import T_END, problem

import msfem

for integrator in ("exponential-euler", "backward-euler", "imex-euler"):
    study = msfem.convergence_study(problem(128), T_END, [32, 64, 128], integrator=integrator)
    print(f"\n{integrator}\n{study}")
    study.plot(f"out/time_order_{integrator}.png")
