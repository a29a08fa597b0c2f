"""Example 2: Allen–Cahn at high contrast. A generated medium stands in for the paper's κ₂."""

from numpy import cos, pi, sin
from report import FULL, report

import msfem

T_END = 0.016


def vortices(x):
    sx, sy, cx, cy = *sin(24 * pi * x), *cos(24 * pi * x)
    return 2 * cy * sx, -2 * cx * sy


def problem(n, contrast=1e4, seed=2):
    u = msfem.Species(
        "u",
        diffusion=msfem.media.channels((n, n), contrast, seed=seed),
        velocity=vortices,
        initial=lambda x: 0.1 * sin(pi * x[0]) * sin(pi * x[1]),
    )
    return msfem.Problem(msfem.box((n, n)), [u], msfem.AllenCahn(0.05))


if __name__ == "__main__":
    n, steps, cells = (512, 1024, [2, 4, 8, 16, 32]) if FULL else (160, 128, [2, 4, 8, 16])
    report(2, problem(n), T_END, steps, cells, snapshots=[0, 1 / 16, 1 / 4, 3 / 4], curves=True)
