"""Transmissivity and storativity from a pumping test: `python pumping_test.py DRAWDOWNS.csv`."""

import sys

import numpy as np
import skfem

import msfem

x = 10 * np.sinh(np.linspace(0, 8, 41))  # in m; a quarter of the aquifer, graded towards the well
mesh, well = skfem.MeshQuad.init_tensor(x, x), msfem.PointSources([0, 0], 788 / 4)


def aquifer(theta):
    s = msfem.Species("s", diffusion=theta[0], capacity=theta[1], source=well, boundary={})
    return msfem.Problem(mesh, [s])


best = msfem.fit(aquifer, [4600, 1.8e-5], msfem.Observations.read(sys.argv[1], noise=0.05))
print(best.parameters, "±", np.sqrt(best.covariance.diagonal()))
best.plot("out/pumping_test.png")
