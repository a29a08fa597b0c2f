"""The errors on Example 2's geometry, for contrasts from 1e2 to 1e8."""

from example_2 import T_END, problem

import msfem

n, steps = 256, 32
print("contrast  cells  level  unknowns        ε₀        ε₁")
for contrast in (1e2, 1e4, 1e6, 1e8):
    study = msfem.convergence_study(problem(n, contrast), T_END, steps, cells=[16], levels=[2, 3])
    for row in study.rows:
        setting = f"{contrast:8.0e}  {row.cells:5}  {row.level:5}  {row.unknowns:8}"
        print(f"{setting}  {row.l2:.2e}  {row.energy:.2e}", flush=True)
