"""Example 3: Allen–Cahn in a cube. A generated medium stands in for the paper's κ₃."""

from numpy import pi, sin
from report import FULL, report

import msfem

T_END = 0.016


def problem(n):
    u = msfem.Species(
        "u",
        diffusion=msfem.media.channels((n, n, n), 1e4, seed=3),
        velocity=lambda x: (x[1] - 0.5, 0.5 - x[0], 0),
        initial=lambda x: 0.1 * sin(pi * x).prod(axis=0),
    )
    return msfem.Problem(msfem.box((n, n, n)), [u], msfem.AllenCahn(0.1))


if __name__ == "__main__":
    # The paper gives no step. Its row with 16 coarse cells per side needs too much memory.
    n, steps, cells = (64, 16, [2, 4, 8]) if FULL else (28, 16, [2, 4])
    report(3, problem(n), T_END, steps, cells, levels=[0, 1], snapshots=[0, 1 / 4, 1 / 2, 1])
