"""Example 1: convective Allen–Cahn, with a velocity that decays in time."""

from numpy import cos, exp, pi, sin
from report import FULL, report

import msfem

T_END = 1.0


def problem(n):
    u = msfem.Species(
        "u",
        velocity=lambda x, t: exp(-t) * cos(2 * pi * x[::-1]),
        initial=lambda x: sin(2 * pi * x[0]) * sin(2 * pi * x[1]),
    )
    return msfem.Problem(msfem.box((n, n), lower=-1, upper=1), [u], msfem.AllenCahn(0.1))


if __name__ == "__main__":
    n, steps, cells = (512, 1024, [2, 4, 8, 16, 32]) if FULL else (96, 256, [2, 4, 8])
    report(1, problem(n), T_END, steps, cells, snapshots=[0, 1 / 16, 1 / 8, 3 / 4], curves=True)
