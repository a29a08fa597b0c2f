"""Turing patterns in a periodic medium: the spots are wider where diffusion is faster."""

import numpy as np

import msfem

SIDE = 40
random = np.random.default_rng(0)


def medium(x):
    waves = np.sin(2 * np.pi * x[0] / SIDE) + np.cos(2 * np.pi * (x[0] + x[1]) / SIDE)
    layers = np.sin(48 * np.pi * x[1] / SIDE + 3 * np.sin(2 * np.pi * x[0] / SIDE))
    return np.exp(0.6 * waves + 0.7 * layers)


activator = msfem.Species(
    "activator",
    diffusion=medium,
    initial=1 + 0.05 * random.normal(size=(20, 20)),
    boundary=msfem.Periodic(),
)
substrate = msfem.Species(
    "substrate", diffusion=lambda x: 20 * medium(x), initial=0.9, boundary=msfem.Periodic()
)
mesh = msfem.box((144, 144), upper=SIDE)
problem = msfem.Problem(mesh, [activator, substrate], msfem.Schnakenberg(a=0.1, b=0.9, gamma=1))
# Where each spot settles is sensitive to any error, and the picture does not depend on that.
space = msfem.AdaptedSpace(cells=12, tolerance=1e-3, time_scale=3)
solution = msfem.solve(
    problem, 40, 480, space=space, integrator="imex-euler", accuracy=None, frames=8
)

print(f"activator in [{solution['activator'].min():.2f}, {solution['activator'].max():.2f}]")
solution.plot("out/turing_patterns.png")
solution.write("out/turing_patterns.gif")
