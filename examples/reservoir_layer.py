"""A reacting front enters a reservoir layer from below.

    python examples/reservoir_layer.py [FIELD]

FIELD is a permeability raster, such as a layer of SPE10; without it, a generated one is used.
"""

import sys

import msfem

if len(sys.argv) > 1:
    permeability = msfem.read_field(sys.argv[1])
else:
    permeability = 10 * msfem.media.lognormal((60, 220), sigma=2.5, correlation_length=0.025)

mesh = msfem.box((120, 440), lower=(0, 0), upper=(1200, 2200))
tracer = msfem.Species(
    "u",
    diffusion=permeability,
    initial=0.0,
    boundary={"bottom": msfem.Dirichlet(1.0)},
)
problem = msfem.Problem(mesh, [tracer], reaction=lambda u: 2e-4 * u * (1 - u))
solution = msfem.solve(problem, t_end=2e4, steps=200, integrator="imex-euler")

print(f"{solution.dofs} unknowns; u in [{solution['u'].min():.3f}, {solution['u'].max():.3f}]")
print(f"estimated error {solution.error['u']:.1e}, on the space {solution.space.name}")
solution.write("out/reservoir_layer.pvd")
solution.plot("out/reservoir_layer.png")
