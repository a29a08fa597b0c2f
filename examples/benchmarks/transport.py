"""What a multiscale space gains on transport, and how much upwinding smears a front.

python examples/benchmarks/transport.py LAYER60
"""

import sys
import warnings

import numpy as np
from cases import timed

import msfem

INLET = {"bottom": msfem.Dirichlet(1.0)}
RUN = {"steps": 400, "integrator": "imex-euler", "accuracy": None}


def gains(permeability):
    mesh = msfem.box((240, 880), upper=(1200, 2200))
    walls = INLET | {"top": msfem.Dirichlet(0.0)}
    water = msfem.Species("p", diffusion=permeability, boundary=walls)
    pressure = msfem.steady(msfem.Problem(mesh, [water], monotone=True))
    flow, t_end = pressure.darcy_velocity("p"), 0.5 * 1200 * 2200 / pressure.flux("top")["p"]
    for length in (100, 10, 1):
        spread = msfem.Dispersion(length, length)
        tracer = msfem.Species("c", velocity=flow, diffusion=spread, boundary=INLET)
        problem = msfem.Problem(mesh, [tracer], monotone=True)
        fine, reference = timed(msfem.solve, problem, t_end, space="fine", **RUN)
        for space in (msfem.AdaptedSpace(time_scale=t_end / 10), msfem.EdgeSpace()):
            solution, seconds = timed(msfem.solve, problem, t_end, space=space, **RUN)
            values = np.array([solution.at(t)["c"] for t in solution.times])
            print(
                f"{length:3} ft, {space.name:7}: {solution.dofs} unknowns, "
                f"{reference / seconds:.1f} x fine ({reference:.0f} s), "
                f"error {msfem.errors(solution, fine)['c'].worst:.1e}, "
                f"range {values.min():.2f} to {values.max():.2f}",
                flush=True,
            )


def smearing(cells, integrator, steps):
    """The width from 10% to 90% of a front that has crossed `cells` cells, in cells."""
    mesh = msfem.box((1, 2 * cells), upper=(1, 2 * cells))
    tracer = msfem.Species("c", velocity=(0, 1), diffusion=0, boundary=INLET)
    problem = msfem.Problem(mesh, [tracer], monotone=True)
    solution = msfem.solve(problem, cells, steps, integrator=integrator, accuracy=None)
    y = np.linspace(2 * cells, 0, 20 * cells)
    return np.ptp(np.interp([0.1, 0.9], solution.probe([0 * y, y])["c"], y))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for cells in (100, 400):
        runs = [("exponential-euler", 10), ("imex-euler", cells), ("imex-euler", cells // 10)]
        print(cells, "cells:", *(f"{run}: {smearing(cells, *run):.1f}" for run in runs))
    gains(msfem.read_field(sys.argv[1]))
