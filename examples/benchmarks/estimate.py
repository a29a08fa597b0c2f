"""The estimated against the true ε₀: `python estimate.py [LAYER ...]`."""

import sys
from pathlib import Path

from cases import example_2, example_4, layer

import msfem

cases = {
    "channels": (example_2.problem(256), example_2.T_END, 64, 8),
    "Schnakenberg": (example_4.problem(128), example_4.T_END, 256, 8),
}
for path in sys.argv[1:]:
    cases[Path(path).stem] = layer(msfem.read_field(path)), 2e4, 100, (6, 22)

for name, (problem, t_end, steps, cells) in cases.items():
    run = {"t_end": t_end, "steps": steps, "integrator": "imex-euler", "accuracy": None}
    fine = msfem.solve(problem, space="fine", **run)
    for level in range(3):
        solution = msfem.solve(problem, space=msfem.EdgeSpace(cells, level), estimate=True, **run)
        for species, error in msfem.errors(solution, fine).items():
            ratio = solution.estimated_error[species] / error.l2
            print(f"{name:14} ℓ = {level} {species:2}  ε₀ = {error.l2:.1e}, ratio {ratio:.2f}")
