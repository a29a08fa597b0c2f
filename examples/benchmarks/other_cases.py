"""A system and a reservoir layer, with the defaults: `python other_cases.py [LAYER]`.

The baselines are `fine` with the check off and one reused LU: our own, and SciPy's, whose time is
extended from 20 steps. All take `imex-euler`.
"""

import sys

from cases import compile_kernels, example_4, extended, layer, timed

import msfem

if len(sys.argv) > 1:
    kappa = msfem.read_field(sys.argv[1])
else:
    kappa = 10 * msfem.media.lognormal((60, 220), sigma=2.5, correlation_length=0.025)

CASES = {
    "layer, 480 × 1760": (layer(kappa, (480, 1760)), 2e4, 200),
    "Schnakenberg, 512²": (example_4.problem(512), example_4.T_END, 512),
}

compile_kernels()
for name, case in CASES.items():
    fine, baseline = timed(msfem.solve, *case, space="fine", integrator="imex-euler", accuracy=None)
    superlu = msfem.FineSpace(solver="superlu")
    plain = extended(*case, 20, space=superlu, integrator="imex-euler")[1]
    solution, seconds = timed(msfem.solve, *case, integrator="imex-euler")
    error = max(each.worst for each in msfem.errors(solution, fine).values())
    print(f"{name}: {solution.dofs} unknowns on {solution.space}, error {error:.1e}")
    print(f"  {seconds:.1f} s; SciPy {plain:.1f} s, {plain / seconds:.1f} ×; ", end="")
    print(f"fine {baseline:.1f} s, {baseline / seconds:.1f} ×", flush=True)
