"""The ratios on a system, a reservoir layer and a cube: `python other_cases.py [LAYER]`.

The baseline is `FineSpace` with `imex-euler`, which reuses its LU, or its AMG hierarchy in 3D.
"""

import sys

from cases import example_3, example_4, layer, timed

import msfem

if len(sys.argv) > 1:
    kappa = msfem.read_field(sys.argv[1])
else:
    kappa = 10 * msfem.media.lognormal((60, 220), sigma=2.5, correlation_length=0.025)

CASES = {
    "Schnakenberg, 256²": (example_4.problem(256), example_4.T_END, 512, msfem.EdgeSpace(12)),
    "layer, 480 × 1760": (layer(kappa, (480, 1760)), 2e4, 200, msfem.EdgeSpace((6, 22))),
    "Example 3, 64³": (example_3.problem(64), example_3.T_END, 32, msfem.EdgeSpace(6, 1)),
}

for name, (problem, t_end, steps, space) in CASES.items():
    imex = {"t_end": t_end, "steps": steps, "integrator": "imex-euler", "accuracy": None}
    fine, baseline = timed(msfem.solve, problem, space="fine", **imex)
    model, offline = timed(msfem.discretize, problem, space)
    solution, online = timed(model.solve, **imex)
    query = timed(model.solve, **imex)[1]
    error = max(each.l2 for each in msfem.errors(solution, fine).values())
    unknowns = model.dofs
    del model, solution
    exponential = timed(msfem.solve, problem, t_end, steps, space=space, accuracy=None)[1]
    print(f"{name}: {unknowns} unknowns, ε₀ = {error:.1e}")
    print(f"  baseline {baseline:.1f} s, offline {offline:.1f} s, first run {online:.1f} s")
    for label, seconds in (
        ("whole", offline + online),
        ("query", query),
        ("exponential", exponential),
    ):
        print(f"  {label:12} {seconds:6.1f} s {baseline / seconds:5.1f} ×", flush=True)
