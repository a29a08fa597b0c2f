"""Diffusion through a two-phase image, and the effective diffusivity that it gives.

    python examples/two_phase_image.py [IMAGE]

IMAGE is a segmented picture whose pores are 0; without it, a generated grain pack is used.
"""

import sys

import numpy as np

import msfem

if len(sys.argv) > 1:
    solid = msfem.read_field(sys.argv[1]) > 0
else:
    solid = msfem.media.inclusions((384, 384), count=170, radius=0.034) > 1

WIDTH, IN_WATER = 1e-3, 2e-9  # m and m²/s
mesh = msfem.box(solid.shape, upper=WIDTH * np.array(solid.shape) / solid.shape[0])
solute = msfem.Species(
    "concentration",
    diffusion=np.where(solid, 1e-4 * IN_WATER, IN_WATER),
    capacity=np.where(solid, 0.01, 1.0),
    boundary={"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)},
)
model = msfem.discretize(msfem.Problem(mesh, [solute]))

# Without a reaction, each exponential step is exact however long it is.
solution = model.solve(t_end=0.2 * WIDTH**2 / IN_WATER, steps=20)
solution.write("out/two_phase_image.pvd")
solution.plot("out/two_phase_image.png")
print(f"estimated error {solution.error['concentration']:.1e}")

# At the steady state, ∫ κ|∇u|² is the flux through the sample times the drop of 1.
energy = msfem.FreeEnergy()
model.solve(t_end=1e3 * WIDTH**2 / IN_WATER, steps=1, observers=[energy])
relative = 2 * energy.values[-1] * WIDTH / mesh.p[1].max() / IN_WATER
print(f"porosity {1 - solid.mean():.3f}, effective diffusivity {relative:.3f} of that in water")
