"""Example 4: the Schnakenberg system, which forms a Turing pattern."""

import numpy as np
from report import FULL, report

import msfem

T_END, A, B = 5.0, 0.1, 0.9


def dip(x, centre):
    return np.exp(-2 * np.square(x - centre).sum(axis=0))


def problem(n):
    u1 = msfem.Species("u1", velocity=(-1, -1), initial=lambda x: 1 - dip(x, 30 / 2.15))
    u2 = msfem.Species(
        "u2", diffusion=10, velocity=(-1, -1), initial=lambda x: B / (A + B) ** 2 - dip(x, 15)
    )
    return msfem.Problem(msfem.box((n, n), upper=30), [u1, u2], msfem.Schnakenberg(A, B, gamma=3))


if __name__ == "__main__":
    n, steps, cells = (256, 512, [2, 4, 8, 16, 32]) if FULL else (96, 192, [2, 4, 8])
    report(4, problem(n), T_END, steps, cells, snapshots=[0, 1 / 4, 1 / 2, 1])
