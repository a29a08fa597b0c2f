"""A tumour grows in a slice of brain, and spreads faster along the white matter.

    python examples/two_tissues.py [LABELS]

LABELS is a 2D raster of 1 mm pixels, with 0 outside, 1 in grey and 2 in white matter; without it,
a generated one is used. Times are in days.
"""

import sys

import numpy as np

import msfem

if len(sys.argv) > 1:
    labels = msfem.read_field(sys.argv[1])
else:
    x, y = np.indices((140, 170)) - np.array([70, 85])[:, None, None]
    radius, angle = np.hypot(x / 66, y / 82), np.arctan2(y, x)
    labels = (radius < 1) * (1 + (radius < 0.68 + 0.17 * np.sin(11 * angle)))
    labels[np.hypot((abs(x) - 13) / 7, y / 26) < 1] = 0  # the ventricles

white = labels == 2
pixels = np.argwhere(white)
seed = pixels[len(pixels) // 6] + 0.5
tumour = msfem.Species(
    "density",
    diffusion=np.where(white, 0.65, 0.13),
    initial=lambda x: 0.5 * np.exp(-((x[0] - seed[0]) ** 2 + (x[1] - seed[1]) ** 2) / 10),
    boundary=msfem.Neumann(),
)
mesh = msfem.box(labels.shape, upper=labels.shape, mask=labels > 0)
problem = msfem.Problem(mesh, [tumour], msfem.Fisher(np.where(white, 0.012, 0.02)))

size = msfem.Mass()
solution = msfem.solve(
    problem,
    t_end=600,
    steps=60,
    times=[30, 91, 182, 365],
    space="fine",  # an invasion belongs there
    integrator="imex-rk3",
    observers=[size],
)
print(f"area {size['density'][-1]:.0f} mm2")
size.write("out/two_tissues.csv")
solution.write("out/two_tissues.pvd")
solution.plot("out/two_tissues.png")
