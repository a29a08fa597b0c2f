"""Errors on a disc, and on reservoir layers: `python real_data.py [LAYER ...]`."""

import sys

import skfem
from cases import layer

import msfem


def compare(title, problem, t_end, steps, spaces):
    fine = msfem.solve(problem, t_end, steps, space="fine", accuracy=None)
    print(title)
    for label, space in spaces.items():
        solution = msfem.solve(problem, t_end, steps, space=space, accuracy=None)
        u, (l2, energy) = solution["u"], msfem.errors(solution, fine)["u"]
        print(f"  {label:12} {solution.dofs:5} unknowns  ε₀ = {l2:.1e}  ε₁ = {energy:.1e}", end="")
        print(f"  u in [{u.min():.3f}, {u.max():.3f}]")


u = msfem.Species(
    "u",
    diffusion=msfem.media.inclusions((256, 256), 1e3),
    initial=lambda x: 0.3 * (1 - x[0] ** 2 - x[1] ** 2),
)
disc = msfem.Problem(skfem.MeshTri.init_circle(7), [u], msfem.AllenCahn(0.1))
compare("disc", disc, 0.05, 50, {"edge, ℓ = 2": msfem.EdgeSpace(12)})

for path in sys.argv[1:]:
    spaces = {"polynomial": msfem.PolynomialSpace((6, 22)), "msfem": msfem.MsFEMSpace((6, 22))}
    spaces |= {f"edge, ℓ = {level}": msfem.EdgeSpace((6, 22), level) for level in range(4)}
    compare(path, layer(msfem.read_field(path)), 2e4, 200, spaces)
