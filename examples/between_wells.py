"""An oxidant is injected into a contaminated layer, and reacts on its way to a producer.

    python examples/between_wells.py [FIELD]

FIELD is a permeability raster, such as a layer of SPE10; without it, a generated one is used.
Lengths are in feet, and times in days.
"""

import sys

import msfem

if len(sys.argv) > 1:
    permeability = msfem.read_field(sys.argv[1])
else:
    permeability = msfem.media.lognormal((40, 80), sigma=2, correlation_length=0.04)

mesh = msfem.box(permeability.shape, upper=(1200, 2200))
injector, producer, rate = (305, 205), (895, 1995), 500.0
wells = msfem.PointSources(list(zip(injector, producer, strict=True)), [rate, -rate])
pressure = msfem.Species("p", diffusion=permeability, source=wells, boundary={})
flow = msfem.steady(msfem.Problem(mesh, [pressure], monotone=True)).darcy_velocity("p")

water = {"velocity": flow, "diffusion": msfem.Dispersion(3, 3), "capacity": 0.2, "boundary": {}}
slug = msfem.PointSources(injector, lambda t: rate * (t < 400))
oxidant = msfem.Species("oxidant", source=slug, **water)
contaminant = msfem.Species("contaminant", initial=0.5, **water)


def oxidation(c):
    return [-0.01 * c[0] * c[1]] * 2


produced = msfem.Probe(producer)
solution = msfem.solve(
    msfem.Problem(mesh, [oxidant, contaminant], oxidation, monotone=True),
    t_end=1200,
    steps=240,
    integrator="imex-euler",
    accuracy=0.02,
    observers=[produced],
)
print(f"the producer's oxidant peaks at {produced['oxidant'].max():.3f}")
produced.write("out/breakthrough.csv")
produced.plot("out/breakthrough.png")
solution.write("out/between_wells.pvd")
solution.plot("out/between_wells.png", t=360)
