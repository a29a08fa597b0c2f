"""Example 5: two species, each with its own medium and space. κ₁ and κ₂ are stand-ins."""

from example_2 import vortices
from numpy import cos, pi, sin
from report import FULL, report

import msfem

T_END = 0.01


def reaction(u):
    u1, u2 = u
    return u2 * (1 - u1), u1 * (1 - u2**2)


def problem(n):
    u1 = msfem.Species(
        "u1",
        diffusion=msfem.media.channels((n, n), 1e2, seed=1),
        velocity=vortices,
        initial=lambda x: sin(3 * pi * x[0]) * sin(2 * pi * x[1]),
    )
    u2 = msfem.Species(
        "u2",
        diffusion=msfem.media.channels((n, n), 1e2, seed=2),
        velocity=vortices,
        initial=lambda x: sin(2 * pi * x[0]) * cos(3 * pi * x[1]),
    )
    return msfem.Problem(msfem.box((n, n)), [u1, u2], reaction)


if __name__ == "__main__":
    n, steps, cells = (512, 512, [2, 4, 8, 16, 32]) if FULL else (192, 128, [2, 4, 8])
    report(5, problem(n), T_END, steps, cells, snapshots=[0, 1 / 4, 1 / 2, 1])
