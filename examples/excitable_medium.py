"""A wave of Barkley's model passes between scars, which neither conduct nor fire."""

import numpy as np

import msfem

mesh = msfem.box((120, 80), upper=(30, 20))
healthy = msfem.media.inclusions((120, 80), count=9, radius=0.07, seed=4) == 1
excitable = msfem.lookup(mesh, healthy)


def barkley(state, x):
    u, gate = state
    return 50 * excitable(x) * u * (1 - u) * (u - (gate + 0.02) / 0.75), u - gate


voltage = msfem.Species(
    "voltage", diffusion=1.0 * healthy, initial=lambda x: np.exp(-(x[0] ** 2)), boundary={}
)
gate = msfem.Species("gate", diffusion=0)
electrodes = msfem.Probe([[8, 18], [0.5, 19.5]], every=2)
solution = msfem.solve(
    msfem.Problem(mesh, [voltage, gate], barkley, monotone=True),  # no undershoot beside scars
    t_end=4.8,
    steps=200,
    integrator="imex-rk3",
    observers=[electrodes],
)
arrivals = electrodes.times[(electrodes["voltage"] > 0.5).argmax(axis=0)]
print(f"speed {10 / (arrivals[1] - arrivals[0]):.2f}")
electrodes.plot("out/electrodes.png")
solution.write("out/excitable_medium.pvd")
solution.plot("out/excitable_medium.png")
