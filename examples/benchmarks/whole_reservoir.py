"""A front through all of SPE10 model 2: `python whole_reservoir.py FILE`.

FILE is an `.npz` with the permeabilities `kx` and `kz`. The time of `fine` is extended from the
last five of ten steps.
"""

import sys

import numpy as np
from cases import compile_kernels, extended, peak_memory, timed
from hard_problems import clipped, one

import msfem

T_END, STEPS = 2e4, 200
kx, kz = (msfem.read_field(sys.argv[1], keyword=name) for name in ("kx", "kz"))
problem = one(
    msfem.box(kx.shape, upper=(1200, 2200, 170)),
    clipped(2e-4),
    diffusion=msfem.Diagonal(kx, kx, kz),
    boundary={"bottom": msfem.Dirichlet(1.0)},
)

compile_kernels()
solution, seconds = timed(msfem.solve, problem, T_END, STEPS)
print(f"{solution.dofs} unknowns on {solution.space}, error {solution.error['u']:.1e}")
print(f"{seconds:.0f} s, {peak_memory():.1f} GB", flush=True)
solution.plot("out/whole_reservoir.png", t=T_END / 4)
first = solution.at(T_END / 20)["u"]
del solution

fine, total = extended(problem, T_END, STEPS, 10, space="fine")
print(f"fine: {total:.0f} s, {total / seconds:.1f} ×")
print(f"root mean square of the error at the first frame: {np.std(first - fine['u']):.1e}")
