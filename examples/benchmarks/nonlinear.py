"""A diffusion κ(x) k(u) in channels, against the fine mesh: `python nonlinear.py [N [STEPS]]`.

Both calls are checked. With 0 steps, they are left to msfem.
"""

import sys

import numpy as np
from cases import compile_kernels, timed

import msfem
from msfem import Dirichlet, Nonlinear

T_END = 0.05


def problems(n):
    """Yield a name and a problem. In both, k spans a factor of about 3."""
    mesh, ends = msfem.box((n, n)), {"left": Dirichlet(1.0), "right": Dirichlet(0.0)}
    for name, seed, law, data in [
        ("1 + 2u, a source", 0, lambda u: 1 + 2 * u, {"source": 60.0}),
        ("exp(u), between walls", 1, np.exp, {"initial": lambda x: 1 - x[0], "boundary": ends}),
    ]:
        diffusion = Nonlinear(law, msfem.media.channels((n, n), 1e4, seed=seed))
        yield name, msfem.Problem(mesh, [msfem.Species("u", diffusion=diffusion, **data)])


def main(n=512, steps=200):
    compile_kernels()
    print("| Law | Space | Error | Estimate | Time | `fine` | Ratio |")
    for name, problem in problems(n):
        ours, seconds = timed(msfem.solve, problem, T_END, steps or None)
        fine, longer = timed(msfem.solve, problem, T_END, steps or None, space="fine")
        errors = f"{msfem.errors(ours, fine)['u'].worst:.1e} | {ours.error['u']:.1e}"
        times = f"{seconds:.1f} s | {longer:.1f} s | {longer / seconds:.1f} ×"
        print(f"| {name} | `{ours.space.name}` | {errors} | {times} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
