"""Hierarchical and wavelet edge bases side by side: the error against the unknowns."""

from pathlib import Path

import example_2
import example_4
from matplotlib.figure import Figure

import msfem

n, steps = 128, 128
figure = Figure((9, 3.6), layout="constrained")
for axes, (number, example) in zip(
    figure.subplots(1, 2), {2: example_2, 4: example_4}.items(), strict=True
):
    problem = example.problem(n)
    fine = msfem.solve(problem, example.T_END, steps, space="fine", accuracy=None)
    for name in ("hierarchical", "wavelet"):
        space = msfem.EdgeSpace(8, edge_basis=name)
        study = msfem.convergence_study(
            problem, example.T_END, steps, levels=range(4), space=space, reference=fine
        )
        print(f"\nExample {number}, {name}\n{study}")
        rows = [row for row in study.rows if row.species == problem.names[0]]
        axes.loglog([row.unknowns for row in rows], [row.l2 for row in rows], "o-", label=name)
    axes.set(title=f"Example {number}, ℓ = 0 to 3", xlabel="unknowns", ylabel="ε₀")
    axes.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/edge_bases.png")
